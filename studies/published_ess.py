"""The ESS that each reading of the 2019 filter would report, for docs/measurements.md.

Each row is kept in sealpop-results/studies/published_ess, so an interrupted run resumes.
"""

from functools import partial

import numpy as np
from tables import kept, markdown, publish

import sealpop
from sealpop.results.wording import many
from sealpop.smc.weights import Weights

# Section 3.5 of the paper, before the survey is weighed in.
PUBLISHED_ESS, PUBLISHED_RUNS, PARTICLES = 1669, 400, 1_000_000
RUNS = 4
READINGS = {"Corrected": {}, "Uncorrected": {"correct_tempering": False}, "Dropped": {"drop_weights": True}}
MODEL = sealpop.load_model(survey=False)


def predicted(options: dict) -> list[float]:
    """The particles for each ancestor's worth, which is the evidence's figure, and their error."""
    budget = sealpop.budget(MODEL, particles=PARTICLES, paths=3072, **options)
    print(*budget.problems, budget.costliest)
    return list(budget.demand["log_evidence"])


def as_run(options: dict) -> dict[str, float]:
    """A few of the paper's runs, pooled. Its ESS may or may not add up each ancestor's weights."""
    settings, log_weights, ancestors = sealpop.FilterSettings(particles=PARTICLES, **options), [], []
    for run in range(RUNS):
        sample = sealpop.ParticleFilter(MODEL, settings, run=run).finish()
        log_weights.append(sample.log_weight)
        ancestors.append(run * PARTICLES + sample.ancestor)
    weights = Weights(np.concatenate(log_weights))
    unique, lineage = np.unique(np.concatenate(ancestors), return_inverse=True)
    # The paper's k/(1 + CV²), with k the unique ancestors but the CV that of the particles' own weights.
    unsummed = len(unique) * weights.ess / len(lineage)
    return {"unique": len(unique), "summed": weights.grouped_ess(lineage), "unsummed": unsummed}


def row(name: str, particles: str, ess: str, *few_runs: str) -> dict[str, str]:
    headings = "Particles for each ancestor's worth", "ESS from 400 million", "Unique ancestors", "ESS, summed"
    return dict(zip(("", *headings, "ESS, not summed"), (name, particles, ess, *few_runs), strict=True))


if __name__ == "__main__":
    total, share = PUBLISHED_RUNS * PARTICLES, many(PUBLISHED_ESS * RUNS / PUBLISHED_RUNS)
    rows = [row("Published", many(total / PUBLISHED_ESS), f"{PUBLISHED_ESS:,}", "", f"({share})", f"({share})")]
    for name, options in READINGS.items():
        particles, mcse = kept("published_ess", f"{name} predicted", partial(predicted, options))
        runs = kept("published_ess", f"{name} as run", partial(as_run, options))
        ess = total / particles
        figures = f"{many(particles)} ± {many(mcse)}", many(ess) if ess > 1 else "about 1"
        rows.append(row(name, *figures, f"{runs['unique']:,}", many(runs["summed"]), many(runs["unsummed"])))
    publish("ess", markdown(rows))
