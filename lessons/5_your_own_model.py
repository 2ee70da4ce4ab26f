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
# # 5. A model of your own, and how to break a filter with it
#
# A model is a first state, a step and an observation. Ours is of voles, which grow logistically towards a capacity
# K, with good years and bad:
#
# $$x_t \sim \mathrm{Normal}(x_{t-1} + r\,(1 - e^{x_{t-1}}/K),\ \sigma^2), \quad y_t \sim \mathrm{Normal}(x_t, \tau^2)$$
#
# Here x is the log of their number, and y the log of a count.
#
# ## Write it
#
# Take every random number from `draw`, so that each engine can read the step in its own way.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

import sealpop
from sealpop.models import LogNormal, NormalErrors, Uniform, state_space


def step(x, p, draw):
    return draw.normal(x + p.r * (1 - np.exp(x) / p.K), p.sigma)


def voles(data, tau):
    return state_space(
        data,
        priors={"r": Uniform(0, 1.5), "K": LogNormal(np.log(100), 0.5), "sigma": Uniform(0.05, 1)},
        first=lambda p, draw: draw.normal(np.log(50), 0.5),
        step=step,
        errors=NormalErrors(tau),
    )


# %% [markdown]
# Simulate 20 years, and observe them twice: by rough trapping, with errors of 30%, and by a census good to 0.3%.
# The ones only say how many years there are.

# %%
truth = {"r": 0.6, "K": 100, "sigma": 0.4}
taus = {"trapping": 0.3, "census": 0.003}
models = {name: sealpop.simulate(voles(np.ones(20), tau), parameters=truth, seed=1).model for name, tau in taus.items()}
sealpop.fit(models["trapping"], ess=500).plot("state")

# %% [markdown]
# ## Break the filter
#
# Which data will the filter find easier? Decide before you run these.

# %%
effort = {"particles": 5000, "runs": 8, "initial_rejection": 0, "ess": 1000}
sealpop.compare_engines(models["trapping"], engines=["exact", "liu-west"], **effort)

# %%
sealpop.compare_engines(models["census"], engines=["exact", "liu-west"], **effort)

# %% [markdown]
# Better data, and a far worse answer: the errors were about a tenth of an SD at most, and now they are whole SDs.
#
# ## Find out why
#
# Is it the smoothing? Then the filter's limit would be wrong too, as in lesson 4.

# %%
sealpop.compare_engines(models["census"], engines=["exact", "limit"], ess=300)

# %% [markdown]
# The limit is close to the truth, so the fault is in the particles. Strip the filter down until nothing else is left:
# fix the parameters at the truth, and estimate only the likelihood. Ignore `guided` for now.


# %%
def my_filter(name, size=500, seed=0, guided=False):
    """The log likelihood of the counts, and each year's ESS."""
    rng, tau = np.random.default_rng(seed), taus[name]
    mean, sd, total, ess = np.full(size, np.log(50)), 0.5, 0.0, []
    for y in models[name].counts.values[:, 0]:
        x = rng.normal(y, tau, size) if guided else rng.normal(mean, sd)
        log_weights = stats.norm.logpdf(x, mean, sd) if guided else stats.norm.logpdf(y, x, tau)
        total += logsumexp(log_weights) - np.log(size)
        weights = softmax(log_weights)
        ess.append(1 / np.square(weights).sum())
        x = rng.choice(x, size, p=weights)
        mean, sd = x + truth["r"] * (1 - np.exp(x) / truth["K"]), truth["sigma"]
    return total, ess


figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
for name, style in zip(models, ("o-", "s--"), strict=True):
    axes.semilogy(range(1, 21), my_filter(name)[1], style, label=name)
axes.set(xlabel="Year", ylabel="ESS of 500 particles", xticks=[1, 5, 10, 15, 20])
axes.legend()
plt.show()

# %% [markdown]
# There it is. The filter steps its particles forward *blind*, so they scatter by σ = 0.4, and a census then accepts
# only those within about τ = 0.003. About √2·τ/σ of them survive, one in a hundred, and fewer after a surprising
# year. When parameters ride on the particles, they die with them. Seals are the opposite case: their process is far
# less noisy than their counts.
#
# ## Mend it
#
# Look before stepping. With `guided`, the filter draws each state near the *count*, and weights it by how likely the
# step to it was. Both versions estimate the likelihood without bias, but only one is any use.


# %%
def errors(name, **options):
    """Of the log likelihood, over 20 runs."""
    return pd.Series([my_filter(name, seed=seed, **options)[0] for seed in range(20)]) - exact[name]


exact = {name: sealpop.likelihood(model, parameters=truth).log_likelihood for name, model in models.items()}
both = {"blind": errors("census"), "guided": errors("census", guided=True)}
pd.DataFrame(both).agg(["mean", "std"]).round(2)

# %% [markdown]
# The `exact` engine steers its paths by the counts in the same spirit, which is why the census did not trouble it.
#
# ## Exercises
#
# 1. The published filter has a look-ahead. Why did that not save it?
# 2. How many blind particles bring the SD of the census's log likelihood under 1?
# 3. Is the guided filter always the better one? Try τ = 3.
