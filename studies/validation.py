"""How often `validate` catches a planted bug, and how often it fails a right algorithm. It resumes if stopped."""

import json
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import count, product
from typing import Any, NamedTuple

import pandas as pd
import planted
import planted_paths as paths
from scipy.stats import beta
from tables import ROOT, markdown, publish

import sealpop
from sealpop.compare.validate.stress import shortened

FOLDER = ROOT / "sealpop-results/studies/validation"
FIRST_SEED = 3000
# Each preset's first rows, and its parameters.
MODELS = {
    "local-level": (30, {"sigma": 40, "tau": 120}),
    "ricker": (20, {"log_r": 3.8, "sigma": 0.3, "phi": 10}),
    "growth": (15, {"sigma": 3.16, "tau": 1}),
    "volatility": (30, {"mu": -1, "phi": 0.95, "sigma": 0.25}),
}
ORKNEY = 6, {"phi_a": 0.95, "phi_pmax": 0.5, "alpha": 0.9, "rho": 6, "psi": 110, "omega": 1.7, "chi": 18500}
LONG = ("local-level", "volatility")
# Right algorithms get less than the default 60 s, to keep the study short. That can only make them inconclusive.
SECONDS = {"filter": 10, "kernel": 15, "chain": 30}
# What a right cause says, for the bugs that `validate` has planted too. For any other, a cause that is named is wrong.
CAUSES = {
    "weights lost without resampling": "weights are lost",
    "weights kept after resampling": "keep their weights",
    "look-ahead not divided out": "look-ahead is not divided out",
    "proposal not corrected for": "not corrected for a proposal",
    "data read one row late": "data shifted, one row late",
    "means one row late": "means are shifted, one row late",
    "means taken before weighing": "taken before the row is weighed",
    "first term missing": "first term is missing",
    "first value counted": "weighs the first value",
    "no step across a gap": "not stepped across a gap",
    "gap read as the value before": "filled with the value before",
    "process parameter 5% low": "as if sigma were",
    "observation parameter 10% high": "were 1.",
    "N - 1 for N": "N − 1",
    "Jacobian missing": "Jacobian is missing",
    "lognormal proposal taken as symmetric": "Jacobian is missing",
    "prior missing": "prior is missing",
    "variances given as SDs": "variances in place of SDs",
    "reference path forgotten": "does not keep the reference path",
    "reference path's parent not kept": "parent is resampled like any other",
}
for bug in (*paths.SMOOTHER_BUGS, *paths.GIBBS_BUGS):
    if " without the" in bug and not bug.startswith("SDs"):
        CAUSES[bug] = f"leave out the{bug.partition(' without the')[2]}"


class Case(NamedTuple):
    """`free` leaves sigma free."""

    name: str
    algorithm: Any
    model: str
    kind: str = "filter"
    free: bool = False
    seed: int = 0
    seconds: float = 60


@cache
def model_of(name, rows):
    model = sealpop.load_model(name) if name in MODELS else sealpop.load_model(regions=["Orkney"], survey=False)
    return shortened(model, rows)


def validated(case):
    path = FOLDER / f"{case.name}, {case.model}, {case.kind}, {case.seed}.json"
    if not path.exists():
        rows, fixed = MODELS.get(case.model, ORKNEY)
        rows = 12 if case.free and case.kind == "filter" else rows
        fixed = {name: value for name, value in fixed.items() if name != "sigma" or not case.free}
        options = {"kind": case.kind, "seconds": case.seconds, "seed": FIRST_SEED + case.seed, "workers": 1}
        started = time.process_time()
        result = sealpop.validate(case.algorithm, model_of(case.model, rows), parameters=fixed, **options)
        row = {"name": case.name, "model": case.model, "kind": case.kind, "rows": rows, "verdict": result.verdict}
        row |= {"time": result.first_bad_time, "cause": result.cause, "findings": result.findings}
        path.write_text(json.dumps(row | {"seconds": time.process_time() - started}))
        print(f"{path.stem}: {result.verdict}. {result.cause}", flush=True)
    return json.loads(path.read_text())


def bugs():
    for model in list(MODELS)[:3]:
        for name, algorithm in planted.BUGS.items():
            # The other models do weigh their first value.
            if name != "first value counted" or model == "local-level":
                yield Case(name, algorithm, model)
        for name, algorithm in planted.SAMPLER_BUGS.items():
            # A uniform prior can be left out.
            if (name, model) != ("prior missing", "ricker"):
                yield Case(name, algorithm, model, free=True)
    yield from (Case(*bug, "local-level") for bug in (paths.LINEAR_BUGS | paths.SMOOTHER_BUGS).items())
    yield from (Case(*bug, "local-level", "kernel") for bug in paths.GIBBS_BUGS.items())
    yield from (Case(*bug, "local-level", "chain", free=True) for bug in paths.PMMH_BUGS.items())


def right():
    def cases(algorithms, models, repeats, kind="filter", free=False):
        for _, model, (name, algorithm) in product(range(repeats), models, algorithms.items()):
            yield Case(name, algorithm, model, kind, free, next(seeds), SECONDS[kind])

    seeds = count(1)
    yield from cases(planted.FILTERS, MODELS, 6)
    yield from cases(paths.LINEAR, ["local-level"], 20)
    yield from cases({"particle smoother": paths.smoother}, MODELS, 3)
    yield from cases(paths.GIBBS, MODELS, 1, "kernel")
    yield from cases(paths.GIBBS, LONG, 1, "chain")
    yield from cases({"PMMH": paths.pmmh}, LONG, 3, "chain", free=True)
    yield from cases({"PMMH of a fixed length": planted.particle_mcmc}, list(MODELS)[:3], 1, free=True)
    yield from cases({"the reference filter": planted.reference_filter}, ["british"], 1)


def publish_bugs(table):
    named = table[table["cause"] != ""]
    is_right = [CAUSES.get(name, "none") in cause for name, cause in zip(named["name"], named["cause"], strict=True)]
    why = pd.Series(["named" if right else "**misnamed**" for right in is_right], named.index)
    shown = table["verdict"].map({"fails": "caught", "passes": "**missed**", "inconclusive": "**inconclusive**"})
    table = table.assign(shown=why.reindex(table.index).fillna(shown))
    wide = table.pivot(index="name", columns="model", values="shown")
    wide = wide.loc[table["name"].unique(), list(MODELS)[:3]].fillna("–").rename_axis("Bug").reset_index()
    total = (
        f"It caught {(table['verdict'] == 'fails').sum()} of {len(table)}. It named a cause for {len(named)}, and "
        f"was wrong about {len(named) - sum(is_right)} of those. {timing(table)}"
    )
    publish("bugs", markdown(wide))
    return total


def publish_right(table):
    names = table["name"] + " (" + table["kind"] + ")"
    counts = pd.crosstab(names, table["verdict"]).loc[names.unique()]
    counts = counts.reindex(columns=["passes", "inconclusive", "fails"], fill_value=0).rename_axis("Algorithm")
    failed, size = counts["fails"].sum(), len(table)
    total = (
        f"Of {size} validations, {(table['rows'] >= 30).sum()} were on 30 rows. {counts['inconclusive'].sum()} were "
        f"inconclusive and {failed} failed, so the rate of false alarms is under "
        f"{beta.ppf(0.95, failed + 1, size - failed):.1%} with 95% confidence. {timing(table)}"
    )
    publish("right", markdown(counts.reset_index()))
    return total


def timing(table):
    seconds = table["seconds"]
    return f"The median validation took {seconds.median():.1f} processor seconds, and the longest {seconds.max():.0f}."


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(2) as pool:
        wrong, sound = [pool.map(validated, cases) for cases in (bugs(), right())]
        totals = publish_bugs(pd.DataFrame(wrong)), publish_right(pd.DataFrame(sound))
    publish("validation-totals", "- **Bugs.** {}\n- **Right algorithms.** {}".format(*totals))
