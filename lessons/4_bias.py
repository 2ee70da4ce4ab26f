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
# # 4. Bias or noise? The filter's limit, and a filter of your own
#
# A filter's answer can be off for two reasons. It has *too few particles*, which more computing cures. Or its
# smoothing has changed the question, and that *smoothing bias* no computing cures. One run cannot tell you which.
#
# The filter's **limit** can. It is what the filter would give with infinitely many particles, and it can be worked
# out without running the filter. So
#
# > filter − truth = (limit − truth) + (filter − limit) = smoothing bias + too few particles.
#
# ## The bias alone
#
# We find the true posterior for the Outer Hebrides, and then at three discounts the limit and two sizes of filter.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import sealpop

study = sealpop.measure_bias(
    regions=["Outer Hebrides"], discounts=[1, 0.997, 0.95], particle_counts=[2000, 50_000], runs=12, limit_ess=400
)
study.limit

# %% [markdown]
# Errors are in SDs of the true posterior. At discount 1 nothing is smoothed, so the limit *is* the truth, and that
# row shows only the limit's own small Monte Carlo error. Below 1, smoothing moves each particle's parameters without
# moving its population, so the filter slowly forgets what the early counts said.
#
# ## The particles' share
#
# Here is the split for one quantity. `limit_sd` and `too_few_sd` add up to `bias_sd`, the whole error in the mean.

# %%
rows = study.table[study.table["quantity"] == "chi[Outer Hebrides]"]
rows.set_index(["discount", "particles"])[["bias_sd", "limit_sd", "too_few_sd", "mcse", "run_noise_sd"]].round(2)

# %%
figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for axes, (discount, own) in zip(panels, rows.groupby("discount", sort=False), strict=True):
    axes.axhline(0, color="grey", label="truth")
    axes.axhline(own["limit_sd"].iloc[0], color="C1", linestyle="--", label="limit")
    axes.errorbar(own["particles"], own["bias_sd"], 2 * own["mcse"], fmt="o", label="filter, ± 2 errors")
    axes.set(xscale="log", xlim=(1e3, 1e5), title=f"Discount {discount:g}", xlabel="Particles in a run")
panels[0].set(ylabel="Error in capacity (SDs)")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.show()

# %% [markdown]
# More particles bring the filter to the dashed line, not to the grey one. Note the scales. At 0.95 the larger filter
# has plenty of ancestors and passes its own checks, yet it is several SDs out. **A filter's checks measure its
# noise, and say nothing of its bias.**
#
# So the best discount depends on the budget. Here are both kinds of error, over all the headline quantities:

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
# 3. At discount 0.95, would a hundred times as many particles be worth the wait?
#
# ## Worked solutions
#
# **1.** The jitter turns a fixed parameter into a random walk, which is another model. Its posterior is too wide, and
# that is bias: it is in this filter's limit too.

# %%
check(20, jitter=0.2)

# %% [markdown]
# **2.** Agreement has to be shown. With errors this large, a bias could hide inside them, so the verdict is
# `inconclusive`.

# %%
check(3, size=100)

# %% [markdown]
# **3.** No. More particles only take the error to the limit's, and it is there already. Spend them on a
# discount nearer 1, where the error is mostly noise.

# %%
study.overview.set_index(["discount", "particles"])[["total_error", "total_error_mcse"]].sort_index().round(2)
