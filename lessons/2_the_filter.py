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
# # 2. Write a particle filter
#
# The likelihood of the counts is a sum over every history that the population could have had, and there are far too
# many to list. A particle filter simulates some of them instead, and keeps those that agree with the counts. In this
# lesson you write one, have it marked, and then see what goes wrong when it must learn the parameters too.
#
# ## The bootstrap filter
#
# For now the parameters θ are known. A *particle* is one guess at the state, and there are N of them. Draw them from
# the first year's prior, and then repeat four steps for each later year t.
#
# **Propagate.** Each particle lives through the year at random:
#
# $$n_t^{(i)} \sim p(n_t \mid n_{t-1}^{(i)}, \theta)$$
#
# **Weigh.** Its weight is the likelihood of that year's count:
#
# $$w_t^{(i)} = p(y_t \mid n_t^{(i)}, \theta)$$
#
# **Estimate.** The weighted mean of the particles estimates the *filtering mean*, which is that of the state given
# the counts so far. The mean weight estimates the chance of this count given the earlier ones, so the product of the
# mean weights estimates the *evidence*, p(y | θ):
#
# $$\hat{Z} = \prod_t \left(\dfrac{1}{N} \sum_i w_t^{(i)}\right)$$
#
# **Resample.** Draw N new particles from the old ones, with chances in proportion to their weights.
#
# ## Your turn
#
# This filter propagates its particles, and does nothing else. Fill in the three gaps. You will need
# `model.log_likelihood`, `logsumexp` and `rng.choice`. Work with the logarithms of the weights, since the weights
# themselves can be too small for a computer to hold.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp, softmax

import sealpop
from sealpop.reference import filter as papers_filter
from sealpop.reference import model


def my_filter(task):
    size, rng = task.particles, task.rng
    theta = np.array([np.full(size, task.parameters[name]) for name in model.priors(["Orkney"])])
    n = model.first_state(task.data[0], theta, rng)  # (age, region, particle)
    log_evidence, pups = 0.0, [n[0, 0].mean()]
    for counts in task.data[1:]:
        n = model.next_state(n, theta, rng.binomial)
        log_weights = np.zeros(size)  # 1. Weigh each particle by `counts`.
        log_evidence += 0.0  # 2. Add the log of the mean weight.
        pups.append(softmax(log_weights) @ n[0, 0])
        n = n[:, :, np.arange(size)]  # 3. Resample.
    return {"log_evidence": log_evidence, "filtering": {"pups": pups}}


# %% [markdown]
# `validate` marks it. It runs your filter many times on Orkney's first six years, and tests the results against the
# exact answer. It also makes up awkward data, with gaps and outliers, since those reach bugs that easy data miss.

# %%
known = {"phi_a": 0.95, "phi_pmax": 0.5, "alpha": 0.9, "rho": 6, "psi": 110, "omega": 1.7, "chi[Orkney]": 18_500}
six_years = model.COUNTS.loc[:1989, ["Orkney"]].reset_index(names="year")


def mark(a_filter):
    return sealpop.validate(a_filter, pups=six_years, parameters=known, seconds=15)


result = mark(my_filter)
print(result.findings[0])
result.plot()

# %% [markdown]
# As it stands the filter ignores the counts, so it fails. Go on until `result.verdict` is `passes`.
#
# ## Unknown parameters
#
# The obvious way to learn θ is to give each particle its own, drawn from the prior. This is the same loop, built from
# the steps in `sealpop/reference/filter.py`. It has three options, from the filter of Thomas et al. (2019):
#
# - **tempering** resamples by the weights to a power, and carries the rest of each weight forward. A power of 0
#   is no resampling at all;
# - the **look-ahead** resamples by next year's count as well, at each particle's expected state;
# - a **discount** below 1 jitters the parameters, as the next section explains.

# %%
hebrides = model.COUNTS[["Outer Hebrides"]]
priors = model.priors(hebrides.columns)


def learn(size=20_000, tempering=1.0, look_ahead=False, discount=1.0):
    """The particles after each year."""
    rng, (first, *later) = np.random.default_rng(1), hebrides.to_numpy()
    theta = np.array([prior.rvs(size, rng) for prior in priors.values()])
    theta = theta[:, model.crowding(theta) > 0]  # The prior ends where the population cannot grow.
    n = model.first_state(first, theta, rng)
    particles = papers_filter.Particles(theta, n, papers_filter.census(n), np.zeros(theta.shape[1]))
    for counts in later:
        log_q = particles.log_w
        if look_ahead:
            expected = model.next_state(particles.n, particles.theta, np.multiply)
            log_q = log_q + model.log_likelihood(counts, expected, particles.theta)
        if np.ptp(tempering * log_q) > 0:  # With equal chances, there is nothing to choose.
            particles = papers_filter.resample(particles, log_softmax(tempering * log_q), rng)
        if discount < 1:
            bounds = dict(enumerate(prior.support() for prior in priors.values()))
            particles = papers_filter.smooth(particles, bounds, discount, rng)
        particles = papers_filter.propagate(particles, counts, rng)
        yield particles


# %% [markdown]
# The *effective sample size* says how many equally weighted particles a weighted set is worth:
#
# $$\mathrm{ESS} = \left(\sum_i w^{(i)}\right)^2 \ /\ \sum_i \left(w^{(i)}\right)^2$$
#
# But copies of a particle all have its parameters. The *ancestral* ESS first adds up the weight of each such family.


# %%
def health(particles):
    weights = softmax(particles.log_w)
    families = pd.Series(weights).groupby(particles.theta[0]).sum()
    return {"ESS": 1 / (weights**2).sum(), "Ancestors": len(families), "Ancestral ESS": 1 / (families**2).sum()}


stages = {
    "no resampling": {"tempering": 0},
    "resampling": {},
    "+ look-ahead": {"look_ahead": True},
    "+ tempering": {"look_ahead": True, "tempering": 0.25},
}
figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for (name, options), style in zip(stages.items(), (":", "-", "--", "-."), strict=True):
    years = pd.DataFrame(map(health, learn(**options)), index=hebrides.index[1:])
    for axes, column in zip(panels, years, strict=True):
        years[column].plot(ax=axes, style=style, logy=True, label=name, xlabel="Year", ylabel=column)
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
plt.show()

# %% [markdown]
# Without resampling, every particle is kept, but a few come to hold all the weight. With it the ESS looks healthy, but
# the ancestors are dying out. The ancestral ESS is what the filter really knows about θ, and none of the options stops
# its fall.
#
# ## Kernel smoothing
#
# Liu and West's smoothing makes the copies differ again. It pulls each θ towards the mean, and adds just enough noise
# to restore the variance V. With a discount δ of 1, it does nothing:
#
# $$\theta' = a\,\theta + (1 - a)\,\bar{\theta} + \sqrt{1 - a^2}\ V^{1/2}\,\epsilon,
# \quad a = \dfrac{3\delta - 1}{2\delta}$$

# %%
figure, panels = plt.subplots(1, 3, figsize=(10, 3), sharex=True, sharey=True, layout="constrained")
for axes, discount in zip(panels, (1, 0.9997, 0.99), strict=True):
    for particles in learn(discount=discount):
        phi_a, phi_pmax, *_ = particles.theta
    axes.plot(phi_a, phi_pmax, ".", markersize=2)
    axes.set(title=f"Discount {discount}", xlabel="Adult survival")
panels[0].set(ylabel="Pup survival without crowding")
plt.show()

# %% [markdown]
# The cloud on the right looks best, but its variety was made up by the jitter. Lesson 4 measures what that costs.
#
# ## Honest errors come from independent runs
#
# Particles within a run are relatives, so only the differences between whole runs show the Monte Carlo error. The
# engine `liu-west` is the whole published filter, compiled for speed. Even 600,000 particles leave few ancestors here,
# and the fit says so.

# %%
sealpop.fit(regions=["Outer Hebrides"], engine="liu-west", particles=50_000, runs=12)

# %% [markdown]
# ## Exercises
#
# 1. Complete `my_filter`, so that it passes.
# 2. Plant a bug in it: add up the weights in place of averaging them. What does `validate` make of that?
# 3. `papers_filter.run(hebrides, 2000, rng, discount=1)` is the whole published filter. Estimate the log evidence from
#    20 runs of it. Should you average the logs?
