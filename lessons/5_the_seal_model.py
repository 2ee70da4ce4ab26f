# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # 5. The seal model
#
# Grey seals are ashore together only to breed, so only their pups are counted. To say how many adults there are,
# we need a model of the seals that nobody counts. It has the same two parts as the Nile's, but its state is the number
# of seals of each age, and its steps are neither linear nor Gaussian.
#
# The model is that of Thomas et al. (2019). Its code is `sealpop/reference/model.py`, which is two pages long:
# keep it open beside this lesson. Here are the counts for Orkney.

# %%
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sealpop
from sealpop.reference import model

counts = model.COUNTS["Orkney"]
counts.plot(style="o", xlabel="Year", ylabel="Pups born", figsize=(5, 3))
plt.show()

# %% [markdown]
# Production grows by about a tenth each year, and then levels off.
#
# ## The equations
#
# The state in year t is seven numbers: the pups n₀, the females n₁ to n₅ of ages 1 to 5, and the females n₆ of age 6
# and over. A year has three steps. First, a pup survives with probability φp, and half of the survivors are female:
#
# $$n_{1,t} \sim \mathrm{Binomial}(n_{0,t-1},\ 0.5\,\phi_{p,t})$$
#
# Next, each older female survives with probability φa, and moves up an age:
#
# $$n_{k,t} \sim \mathrm{Binomial}(n_{k-1,t-1},\ \phi_a), \quad k = 2, \ldots, 5$$
#
# $$n_{6,t} \sim \mathrm{Binomial}(n_{5,t-1} + n_{6,t-1},\ \phi_a)$$
#
# Last, each female of 6 or over has a pup with probability α, the fecundity:
#
# $$n_{0,t} \sim \mathrm{Binomial}(n_{6,t},\ \alpha)$$
#
# Growth stops because pups die on crowded beaches. Their survival falls from φpmax in an empty colony, and ρ says how
# abruptly:
#
# $$\phi_{p,t} = \dfrac{\phi_{p\,\max}}{1 + g\,(n_{0,t-1}/\chi)^{\rho}}$$
#
# The constant g is chosen so that recruits just replace the mothers that die when χ pups are born. So χ is the
# carrying capacity, and a small population can grow only if g is positive:
#
# $$g = \dfrac{0.5\,\alpha\,\phi_{p\,\max}\,\phi_a^5}{1 - \phi_a} - 1$$
#
# That is the process. The observation is a count y with a coefficient of variation of 1/√ψ:
#
# $$y_t \sim \mathrm{Normal}(n_{0,t},\ n_{0,t}^2/\psi)$$
#
# Males play no part, so the number of adults is ω times the number of females. In code, the process is this:

# %%
print(inspect.getsource(model.next_state))

# %% [markdown]
# ## One simulated population
#
# The first state is drawn around the real first count. With `rng.binomial`, every later birth and death is left to
# chance. With `np.multiply`, each binomial is replaced by its mean.

# %%
truth = {"phi_a": 0.95, "phi_pmax": 0.5, "alpha": 0.9, "rho": 6, "psi": 150, "omega": 1.7, "chi[Orkney]": 18_000}


def simulate(parameters, years=27, chance=True):
    """The true pups and adults in each year. Arrays are (age, region, particle), with one region and one particle."""
    rng, theta = np.random.default_rng(1), np.array([[parameters[name]] for name in model.priors(["Orkney"])])
    n, rows = model.first_state(counts.to_numpy()[:1], theta, rng), {}
    for year in range(1984, 1984 + years):
        rows[year] = {"pups": n[0].item(), "adults": model.adults(n[1:].sum(), theta).item()}
        n = model.next_state(n, theta, rng.binomial if chance else np.multiply)
    return pd.DataFrame(rows).T


true = simulate(truth)
observed = true["pups"] * np.random.default_rng(2).normal(1, 1 / np.sqrt(truth["psi"]), len(true))

axes = true["pups"].plot(label="true pups", xlabel="Year", ylabel="Pups born", figsize=(5, 3))
simulate(truth, chance=False)["pups"].plot(style=":", label="without chance")
observed.plot(style="k.", label="simulated counts")
axes.axhline(truth["chi[Orkney]"], color="grey", linestyle="--", label="capacity")
axes.legend()
plt.show()
print(f"The peak is {true['pups'].max() / truth['chi[Orkney]'] - 1:.0%} above the capacity.")

# %% [markdown]
# The two lines are almost one. With thousands of seals, chance in births and deaths matters far less than error in the
# counts. Notice also that production does not stop at the capacity: it overshoots, and then falls back.
#
# ## Pups do not fix the adults
#
# Lower the fecundity, and raise pup survival so that their product, and hence g, stays the same.

# %%
other = simulate(truth | {"alpha": 0.65, "phi_pmax": 0.5 * 0.9 / 0.65})
figure, panels = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
for axes, quantity in zip(panels, ("pups", "adults"), strict=True):
    axes.plot(true[quantity], label="α = 0.9")
    axes.plot(other[quantity], "--", label="α = 0.65")
    axes.set(xlabel="Year", ylabel=quantity.capitalize())
panels[0].legend()
plt.show()

# %% [markdown]
# The pups are almost the same and the adults are not. No amount of pup counting can tell these two apart, so the
# answer leans on the priors, and on any independent survey of adults.
#
# ## Fitting runs the simulation backwards
#
# Write θ for the parameters, n for all the states and y for all the counts. The posterior is the prior, times the
# process, times the observation:
#
# $$p(\theta, n \mid y) \propto p(\theta)\ p(n_{1984} \mid \theta)
# \prod_t p(n_t \mid n_{t-1}, \theta)\ p(y_t \mid n_t, \theta)$$
#
# `sealpop.fit` computes it by importance sampling of the parameters, with a guided filter for each draw. Given only the
# simulated counts, the posterior should hold the truth, and be honest about what it cannot know.

# %%
data = pd.DataFrame({"year": observed.index, "Orkney": observed.round()})
fit = sealpop.fit(pups=data, ess=1000)
table = fit.summary.set_index("quantity").assign(truth=pd.Series(truth)).dropna(subset="truth")
table[["truth", "mean", "mcse", "lower", "upper", "prior_overlap"]].round(3)

# %%
figure = fit.plot("adults")
figure.axes[0].plot(true["adults"], "k--", label="truth")
figure.axes[0].legend()
figure

# %% [markdown]
# A `prior_overlap` near 1 marks a parameter that the data have left alone.
#
# ## Exercises
#
# 1. Why does production overshoot the capacity at ρ = 6? Predict what happens at ρ = 1 and at ρ = 12, and then
#    simulate 80 years of each.
# 2. Derive the equation for g. Start from a steady state in which χ pups are born each year.
# 3. Fit only the first 12 simulated years. What happens to χ, and why?
# 4. Write a bootstrap filter for this model, from `model.first_state`, `model.next_state` and `model.log_likelihood`.
#    Have `validate` mark it on Orkney's first six years.
