"""The models of studies/in_pymc.py, by `pm.sample`, through `from_pymc`, and as written in `state_space`.

Run as `pymc_models.py NAME WAY`, it makes one fit and prints what it reached.
"""

import json
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "studies"))


def one_fit(name: str, way: str) -> dict:
    import in_pymc

    import sealpop

    started = time.perf_counter()
    if way != "twin":
        import pymc as pm
    record = {"importing": time.perf_counter() - started}
    model = getattr(in_pymc, f"{name}_twin" if way == "twin" else name)()
    if way != "pm.sample":
        fit = sealpop.fit(model)
        return record | {"ess": fit.posterior.least_ess, "converged": fit.converged}
    import arviz as az

    # PyMC's default step would propose a third regime, and stop with an error.
    step = pm.BinaryGibbsMetropolis([model["regime"]], model=model) if name == "chain" else None
    trace = pm.sample(model=model, step=step, chains=4, cores=2, random_seed=1, progressbar=False)
    names = [rv.name for rv in model.free_RVs if trace["posterior"][rv.name][0, 0].size <= 2 and "y_" not in rv.name]
    summary = az.summary(trace, var_names=names, round_to="none")
    sound = summary["r_hat"].max() < 1.01 and not trace["sample_stats"].get("diverging", 0 * summary["r_hat"]).any()
    return record | {"ess": float(summary["ess_bulk"].min()), "converged": bool(sound)}


def from_pymc():
    from in_pymc import NAMES
    from own import Run, timed, warmed

    @warmed
    def run(name: str, way: str) -> Run:
        *used, printed = timed([sys.executable, __file__, name, way])
        return Run(*used, record := json.loads(printed.splitlines()[-1]), record["ess"])

    def rate(one: Run) -> str:
        return f"{one.ess / one.seconds:.3g}" + ("" if one.record["converged"] else " (unconverged)")

    yield "Model", "`pm.sample`, ESS a second", "`exact`, ESS a second", "Ratio", "Time over `state_space`'s"
    for name in NAMES:
        theirs, ours, twin = (run(name, way) for way in ("pm.sample", "from_pymc", "twin"))
        ratio = ours.ess / ours.seconds / (theirs.ess / theirs.seconds)
        yield name, rate(theirs), rate(ours), ratio, (ours.seconds - ours.record["importing"]) / twin.seconds


if __name__ == "__main__":
    print(json.dumps(one_fit(*sys.argv[1:])))
