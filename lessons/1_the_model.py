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
# # 1. The state-space model, by simulation
#
# Grey seals are ashore together only to breed, so only their pups are counted. To say how many adults there are,
# we need a model of the seals that nobody counts. It has two parts:
#
# - the **process**: how the true numbers, the *states*, change from one year to the next;
# - the **observation**: how a count scatters about the true number of pups.
#
# Here are the counts for Orkney.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import sealpop

model = sealpop.load_model(regions=["Orkney"])
model.counts.to_frame().plot.scatter(x="year", y="pups", figsize=(5, 3))
plt.show()

# %% [markdown]
# Production grows by about a tenth each year, and then levels off. In the model, females survive a year with
# probability φa and, from age 6, have a pup with probability α. A pup survives with probability φpmax in an empty
# colony, and less in a crowded one, so that production settles at the capacity χ. ρ says how abruptly that
# happens. A count has a CV of 1/√ψ, and there are ω adults for each female.
#
# ## One simulated population
#
# `simulate` starts from the real first count, and draws every birth and death.

# %%
truth = {"phi_a": 0.95, "phi_pmax": 0.5, "alpha": 0.9, "rho": 6, "psi": 150, "omega": 1.7, "chi[Orkney]": 18_000}
simulation = sealpop.simulate(model, parameters=truth, seed=1)
simulation.plot("pups")

# %% [markdown]
# The line is the true number of pups, and the points are what a survey would report. The line is nearly smooth:
# with thousands of seals, chance in births and deaths matters far less than error in the counts.
#
# ## Pups do not fix the adults
#
# Lower the fecundity, and raise pup survival to keep the growth the same.

# %%
other = sealpop.simulate(model, parameters=truth | {"alpha": 0.65, "phi_pmax": 0.5 * 0.9 / 0.65}, seed=1)
figure, panels = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
for axes, quantity in zip(panels, ("pups", "adults"), strict=True):
    for name, one, style in (("α = 0.9", simulation, "-"), ("α = 0.65", other, "--")):
        axes.plot(model.counts.years, one.truth.population[quantity][:, 0, 0], style, label=name)
    axes.set(xlabel="Year", ylabel=quantity.capitalize())
panels[0].legend()
plt.show()

# %% [markdown]
# The pups are almost the same and the adults are not. No amount of pup counting can tell these two apart, so the
# answer leans on the priors, and on any independent survey of adults.
#
# ## Fitting runs the simulation backwards
#
# Given only the simulated counts, the posterior should hold the truth, and be honest about what it cannot know.

# %%
fit = sealpop.fit(simulation.model, ess=1000)
fit.summary.set_index("quantity").assign(truth=pd.Series(truth))[["truth", "mean", "lower", "upper", "prior_overlap"]]

# %%
fit.plot("adults")

# %% [markdown]
# A `prior_overlap` near 1 marks a parameter that the data have left alone.
#
# ## Exercises
#
# 1. With ρ = 12 instead of 6, does the population approach its capacity smoothly? Why not?
# 2. Fit only the first 12 simulated years. What happens to χ, and why?
#
# ## Worked solutions
#
# **1.** Crowding kills pups, but a pup takes six years to become a mother. For six years after capacity is
# reached, large cohorts keep recruiting, so production overshoots. The more abrupt the crowding, the sharper the
# turn.

# %%
abrupt = sealpop.simulate(model, parameters=truth | {"rho": 12}, seed=1)
print(f"The peak is {abrupt.truth.population['pups'].max() / 18_000:.2f} times the capacity.")
abrupt.plot("pups")

# %% [markdown]
# **2.** The first 12 years show only growth. They say that the capacity is above the last count, and nothing
# more, so its posterior is little more than the prior.

# %%
early = sealpop.fit(pups=simulation.model.counts.to_frame().head(12), ess=1000)
early.plot("chi[Orkney]")
