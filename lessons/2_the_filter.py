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
# # 2. The particle filter, a stage at a time
#
# A *particle* is one guess at the parameters, with a population simulated from them. The filter moves many
# particles forward a year, and weights each by how well it explains that year's count. We start with nothing
# else, and add the published filter's stages one by one.
#
# ## Weights alone

# %%
import matplotlib.pyplot as plt
import pandas as pd
from scipy.special import logsumexp

import sealpop

model = sealpop.load_model(regions=["Outer Hebrides"])
bare = {"particles": 50_000, "initial_rejection": 0, "look_ahead": False, "tempering": 0, "discount": 1}
particle_filter = sealpop.ParticleFilter(model, sealpop.FilterSettings(**bare), seed=1)
pd.DataFrame([particle_filter.step() for _ in range(10)])

# %% [markdown]
# `ess`, the effective sample size, is how many equally weighted particles these are worth. It soon collapses,
# because a few particles come to hold all the weight.
#
# ## Resampling, and its cost
#
# Resampling drops the light particles and copies the heavy ones. The other stages all try to lose fewer good
# ones:
#
# - **initial rejection control** discards hopeless draws from the prior, and draws more in their place;
# - the **look-ahead** resamples by next year's count as well, at each particle's expected state;
# - **tempering** resamples by the weights to the power 0.25, and carries the rest of the weight forward.

# %%
stages = {
    "weights alone": {},
    "+ resampling": {"tempering": 1},
    "+ rejection control": {"initial_rejection": 1},
    "+ look-ahead": {"look_ahead": True},
    "+ tempering": {"tempering": 0.25},
}
settings, runs = dict(bare), {}
for name, change in stages.items():
    settings |= change
    runs[name] = pd.DataFrame(sealpop.ParticleFilter(model, sealpop.FilterSettings(**settings), seed=1))

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for axes, column in zip(panels, ("ess", "ancestors", "ancestral_ess"), strict=True):
    for (name, years), style in zip(runs.items(), (":", "-", "--", "-.", ".-"), strict=True):
        axes.semilogy(years["year"], years[column], style, label=name)
    axes.set(xlabel="Year", ylabel=column)
panels[0].legend(fontsize=8)
plt.show()

# %% [markdown]
# With resampling the ESS looks healthy. But parameters never change, so every copy has its ancestor's, and the
# ancestors are dying out. The ancestral ESS, which adds up each family's weight, is what the filter is really
# worth.
#
# None of the stages stops its fall.
#
# ## Kernel smoothing
#
# Smoothing jitters the copies' parameters so that they differ again. The discount says how little: 1 is not at
# all.

# %%
figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), sharex=True, sharey=True, layout="constrained")
for axes, discount in zip(panels, (1, 0.9997, 0.99), strict=True):
    sample = sealpop.ParticleFilter(model, sealpop.FilterSettings(particles=20_000, discount=discount), seed=1).finish()
    axes.plot(sample.theta[0], sample.theta[1], ".", markersize=2)
    axes.set(title=f"discount {discount}", xlabel=model.priors.labels[0], ylabel=model.priors.labels[1])

# %% [markdown]
# The cloud on the right looks best, but its variety was made up by the jitter. Lesson 4 measures what that costs.
#
# ## Honest errors come from independent runs
#
# Particles within a run are relatives, so only the differences between whole runs show the Monte Carlo error.
# Even 600,000 particles leave few ancestors here, and the fit says so.

# %%
sealpop.fit(model, engine="liu-west", particles=50_000, runs=12)

# %% [markdown]
# ## Exercises
#
# 1. How many ancestors are left when all four regions are fitted together? Why so few?
# 2. Estimate the log evidence from ten runs of 2,000 particles. Should you average the logs?
#
# ## Worked solutions
#
# **1.** A particle must now be right about four capacities and four populations at once, and the share of the
# prior that manages this is roughly the product of four small shares.

# %%
pd.DataFrame(sealpop.ParticleFilter(sealpop.load_model(), sealpop.FilterSettings(particles=50_000), seed=1)).tail(3)

# %% [markdown]
# **2.** No. Without smoothing, the filter's estimate of the evidence is unbiased, so by Jensen's inequality its
# log is too low. Average first, and take the log afterwards.

# %%
small = sealpop.FilterSettings(particles=2000, discount=1)
logs = pd.Series([list(sealpop.ParticleFilter(model, small, seed))[-1].log_evidence for seed in range(10)])
exact = sealpop.fit(model, ess=1000).log_evidence
pd.Series({"mean of logs": logs.mean(), "log of mean": logsumexp(logs, b=1 / len(logs)), "exact": exact})
