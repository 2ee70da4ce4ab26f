"""How often `validate` catches a planted bug, and how often it fails a right algorithm. It resumes if stopped."""

import json
import time
from functools import cache

import pandas as pd
import planted
from scipy.stats import beta
from tables import ROOT, markdown, publish

import sealpop
from sealpop.commands.validating import TIMEOUT
from sealpop.compare.validate.procedure import Bench, Procedure
from sealpop.compare.validate.stress import shortened
from sealpop.engines.algorithm import as_algorithm
from sealpop.options import VALIDATION_SECONDS as SECONDS
from sealpop.runs import Runner

FOLDER = ROOT / "sealpop-results/studies/validation"
FIRST_SEED = 1000
# Each preset's first rows, and its parameters.
MODELS = {
    "local-level": (30, {"sigma": 40, "tau": 120}),
    "ricker": (20, {"log_r": 3.8, "sigma": 0.3, "phi": 10}),
    "growth": (15, {"sigma": 3.16, "tau": 1}),
}
ORKNEY = 6, {"phi_a": 0.95, "phi_pmax": 0.5, "alpha": 0.9, "rho": 6, "psi": 110, "omega": 1.7, "chi": 18500}
SAMPLER_ROWS = 12
FILTER_SEEDS, SAMPLER_SEEDS, REFERENCE_SEEDS = 17, 1, 1
# Later seeds use only the first few rows, which halves their cost.
FULL_SEEDS, FEW_ROWS = 2, 5


@cache
def bench(name, seed, sampler):
    """What `validate` builds. Algorithms with one model and seed share it, which saves repeating the reference."""
    if name == "british":
        (rows, fixed), model = ORKNEY, sealpop.load_model(regions=["Orkney"], survey=False)
    else:
        (rows, fixed), model = MODELS[name], sealpop.load_model(name)
    if sampler:
        rows, fixed = SAMPLER_ROWS, {key: value for key, value in fixed.items() if key != "sigma"}
    return Bench(shortened(model, rows if seed < FULL_SEEDS else FEW_ROWS), fixed, FIRST_SEED + seed, Runner(1))


def validated(name, algorithm, model, seed, sampler=False):
    path = FOLDER / f"{name}, {model}, {seed}.json"
    if not path.exists():
        started = time.process_time()
        result = Procedure(as_algorithm(algorithm, TIMEOUT), bench(model, seed, sampler), SECONDS).run()
        row = {"name": name, "model": model, "verdict": result.verdict, "seconds": time.process_time() - started}
        path.write_text(json.dumps(row | {"time": result.first_bad_time, "findings": result.findings}))
        print(f"{path.stem}: {result.verdict}", flush=True)
    return json.loads(path.read_text())


def bugs():
    for model in MODELS:
        for name, algorithm in planted.BUGS.items():
            # The other models do weigh their first value.
            if name != "first value counted" or model == "local-level":
                yield validated(name, algorithm, model, 0)
        for name, algorithm in planted.SAMPLER_BUGS.items():
            # A uniform prior can be left out.
            if (name, model) != ("prior missing", "ricker"):
                yield validated(name, algorithm, model, 0, sampler=True)


def right():
    for seed in range(FILTER_SEEDS):
        for model in MODELS:
            yield from (validated(name, algorithm, model, seed) for name, algorithm in planted.FILTERS.items())
            if seed < SAMPLER_SEEDS:
                yield validated("particle MCMC", planted.particle_mcmc, model, seed, sampler=True)
        if seed < REFERENCE_SEEDS:
            yield validated("the reference filter", planted.reference_filter, "british", seed)


def publish_bugs(table):
    when = [f", at {int(time)}" if pd.notna(time) else "" for time in table["time"]]
    shown = table["verdict"].map({"fails": "caught", "passes": "**missed**", "inconclusive": "**inconclusive**"}) + when
    wide = table.assign(shown=shown).pivot(index="name", columns="model", values="shown")
    wide = wide.loc[table["name"].unique(), list(MODELS)].fillna("no bug").rename_axis("Bug").reset_index()
    total = f"It caught {(table['verdict'] == 'fails').sum()} of {len(table)}. {timing(table)}"
    publish("validate.md", "bugs", f"{markdown(wide)}\n\n{total}")


def publish_right(table):
    counts = pd.crosstab(table["name"], table["verdict"]).loc[table["name"].unique()]
    counts = counts.reindex(columns=["passes", "inconclusive", "fails"], fill_value=0).rename_axis("Algorithm")
    failed, size = counts["fails"].sum(), len(table)
    bound = beta.ppf(0.95, failed + 1, size - failed)
    total = f"It failed {failed} of {size}, so the rate is under {bound:.1%} with 95% confidence. {timing(table)}"
    publish("validate.md", "right", f"{markdown(counts.reset_index())}\n\n{total}")


def timing(table):
    seconds = table["seconds"]
    return f"The median validation took {seconds.median():.1f} processor seconds, and the longest {seconds.max():.0f}."


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    publish_bugs(pd.DataFrame(bugs()))
    publish_right(pd.DataFrame(right()))
