# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 4. Measuring smoothing bias, and checking a filter of your own
#
# A filter can be wrong in three ways: by *noise*, which differs from run to run; by *finite-particle bias*, which
# more particles remove; and by *smoothing bias*, which they do not. To see a bias we need the true posterior, and
# a Monte Carlo error smaller than the bias.
#
# ## The Outer Hebrides

# %%
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import sealpop

study = sealpop.measure_bias(regions=["Outer Hebrides"], discounts=[1, 0.997, 0.95], particles=150_000, runs=16)
study

# %%
study.plot("chi[Outer Hebrides]")

# %% [markdown]
# Errors are in SDs of the true posterior, and the bars are two Monte Carlo errors each way. Smoothing moves each
# particle's parameters towards the mean without moving its population, so the filter slowly forgets what the
# early counts said. A little buys less noise with some bias, and a lot is all loss:

# %%
study.plot()

# %% [markdown]
# ## A filter of your own
#
# Start on a model whose answer is certain. Here xₜ = drift + persistence·xₜ₋₁ + N(0, 0.5²), and yₜ = xₜ + N(0,
# 1). The series is made up, and this is about the shortest filter that could fit it.

# %%
series = np.array([0.3, 1.4, 0.2, 2.1, 1.5, 1.2, 2.9, 1.7, 2.2, 1.0, 0.4, 1.9])


def my_filter(run, size=3000, jitter=0.0):
    rng = np.random.default_rng(run)
    persistence, drift, x = rng.beta(2, 2, size), rng.normal(size=size), rng.normal(size=size)
    log_evidence = 0.0
    for t, y in enumerate(series):
        if t:
            drift = drift + jitter * rng.normal(size=size)
            x = rng.normal(drift + persistence * x, 0.5)
        weights = stats.norm.pdf(y, x)
        log_evidence += np.log(weights.mean())
        keep = rng.choice(size, size, p=weights / weights.sum())
        persistence, drift, x = persistence[keep], drift[keep], x[keep]
    return pd.DataFrame(
        {"persistence": persistence, "drift": drift, "state_11": x, "log_weight": log_evidence, "run": run}
    )


# %% [markdown]
# Write the draws to a CSV file, with a column for each quantity. `run` marks the independent runs, which give the
# Monte Carlo error, and `log_weight` lets a run with more evidence count for more.


# %%
def check(runs, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mine.csv"
        pd.concat(my_filter(run, **options) for run in range(runs)).to_csv(path, index=False)
        return sealpop.compare_engines(sealpop.linear_gaussian(series), draws=[path])


check(20)

# %% [markdown]
# The same works for the seal models, with columns such as `phi_a`, `chi[Orkney]` and `adults_2010`.
#
# ## Exercises
#
# 1. The simplest cure for dying ancestors is to add noise to the parameters, with no shrinkage. Try `jitter=0.2`.
# 2. Check the correct filter with only three runs of 100 particles. Why is the verdict not `agrees`?
#
# ## Worked solutions
#
# **1.** The jitter turns a fixed parameter into a random walk, which is another model. Its posterior is too wide.

# %%
check(20, jitter=0.2)

# %% [markdown]
# **2.** Agreement has to be shown. With errors this large, a bias could hide inside them, so the verdict is
# `inconclusive`, and the comparison says how many more runs would settle it.

# %%
check(3, size=100)
