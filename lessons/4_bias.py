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
# # 4. Bias or noise? The filter's limit, and the particles that it needs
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
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sealpop
from sealpop.reference import filter as papers_filter
from sealpop.reference import model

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
# is many SDs out, and many times its own Monte Carlo error. **A filter's error bars measure its noise, and say nothing
# of its bias.**
#
# So the best discount depends on the budget. Here are both kinds of error, over all the headline quantities:

# %%
study.plot()

# %% [markdown]
# ## The particles needed
#
# Noise can be worked out without running the filter, too. With N particles in all, the variance of an estimate is
# about C/N, where C is a constant of the model, the data and the filter. In units of the posterior variance, C is the
# number of *particles for each effective draw*:
#
# $$\mathrm{ESS} \approx N / C, \quad \mathrm{Var}(\log \hat{Z}) \approx C_Z / N$$
#
# `budget` finds C by asking, of paths from the true posterior, how rare the filter would have made them.

# %%
budget = sealpop.budget(regions=["Outer Hebrides"])
budget

# %%
budget.plot()

# %% [markdown]
# The cost is in the first years. There the filter must choose among its draws from the prior, and it cannot yet know
# which of them the later counts will favour.
#
# That figure was never measured by running a filter, so let us test it on a case small enough for brute force. Here
# are 100 runs of `sealpop/reference/filter.py` on the first six years.

# %%
early, size, rng = model.COUNTS.loc[:1989, ["Outer Hebrides"]], 4000, np.random.default_rng(1)
logs = np.array([papers_filter.run(early, size, rng, discount=1).log_evidence for _ in range(100)])
squares = pd.Series(size * (logs - logs.mean()) ** 2)
predicted = sealpop.budget(pups=early.reset_index(names="year"), discount=1, final_rejection=0).table
both = {
    "measured": (squares.mean(), squares.sem()),
    "predicted": predicted.set_index("quantity").loc["log_evidence"].to_numpy(),
}
pd.DataFrame(both, index=["N × variance of the log evidence", "Monte Carlo error"]).T.round(1)

# %% [markdown]
# The two agree within their errors. Six years need a few tens of particles for each draw, and 27 years need a thousand
# times as many.
#
# ## Exercises
#
# 1. At discount 0.95, would a hundred times as many particles be worth the wait?
# 2. Lesson 2 ran 600,000 particles on the Outer Hebrides. What ESS does the budget predict for that? How many
#    particles would bring the Monte Carlo errors down to 0.05 of a posterior SD?
# 3. Guess the particles for each draw when the Inner and Outer Hebrides are fitted together. Then find out.
