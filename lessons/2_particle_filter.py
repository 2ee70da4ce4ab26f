# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # 2. Importance sampling and the bootstrap filter
#
# The Kalman filter needs a model that is linear and Gaussian. A particle filter needs only to simulate the state and to
# score the data. We try it first on lesson 1's model, where we know the right answer.
#
# ## Importance sampling
#
# To learn about a posterior, draw from the prior, and give each draw a *weight* in proportion to its likelihood.
# Weighted means of the draws then estimate posterior means, and the mean weight estimates the evidence. The draws are
# called *particles*. The *effective sample size* (ESS) says how many equally weighted draws they are worth:
#
# $$\mathrm{ESS} = \left(\sum_i w^{(i)}\right)^2 \ /\ \sum_i \left(w^{(i)}\right)^2$$
#
# Here each particle is a whole path of the Nile's level, and its weight is the product of the likelihoods so far.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

import sealpop

flows = sealpop.load_model("local-level").counts.values[:, 0]
sigma, tau, rng = 40, 120, np.random.default_rng(1)

paths = rng.normal(flows[0], tau, 10_000) + rng.normal(0, sigma, (99, 10_000)).cumsum(axis=0)
weights = softmax(stats.norm.logpdf(flows[1:, None], paths, tau).cumsum(axis=0), axis=1)
ess = pd.Series(1 / (weights**2).sum(axis=1), index=range(1872, 1971))
ess.plot(logy=True, xlabel="Year", ylabel="ESS of 10,000 paths", figsize=(6, 3))
plt.show()

# %% [markdown]
# Within a few decades, one path holds nearly all the weight. The rest went wrong at some point, and we went on
# simulating them anyway.
#
# ## Resampling
#
# The **bootstrap filter** drops such paths as it goes. Each year it takes three steps.
#
# 1. **Propagate.** Each particle takes a random step, as the model says.
# 2. **Weigh.** Its weight is the likelihood of that year's observation.
# 3. **Resample.** N new particles are drawn from the old ones, with chances in proportion to their weights.
#
# The product of the years' mean weights estimates the evidence, and that estimate is unbiased for any N:
#
# $$\hat{Z} = \prod_t \left(\dfrac{1}{N} \sum_i w_t^{(i)}\right)$$
#
# The figure follows twelve particles through one year. A dot's area is its weight.

# %%
before = np.sort(rng.normal(1080, 90, 12))
moved = rng.normal(before, sigma)
weights = softmax(stats.norm.logpdf(813, moved, tau))
parents = np.sort(rng.choice(12, 12, p=weights))
# Copies of one particle are drawn side by side.
beside = 3 + 0.1 * pd.Series(parents).groupby(parents).cumcount()

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot([0, 1, 2], [before, moved, moved], color="lightgrey", zorder=0)
axes.plot([2, 3], [moved[parents]] * 2, color="lightgrey", zorder=0)
for place, x, shares in (
    (0, before, 1 / 12),
    (1, moved, 1 / 12),
    (2, moved, weights),
    (beside, moved[parents], 1 / 12),
):
    axes.scatter(place + np.zeros(12), x, 700 * shares, color="C0", alpha=0.7)
axes.plot(2, 813, "k*", markersize=12)
axes.annotate("the observed flow", (2.08, 813), va="center")
axes.set_xticks(range(4), ["last year", "propagated", "weighed", "resampled"])
axes.set(ylabel="Level")
plt.show()

# %% [markdown]
# ## Your turn
#
# This filter propagates its particles, and does nothing else. Fill in the three gaps. Work with the logarithms of the
# weights, since the weights themselves can be too small for a computer to hold. A missing `y` is NaN.


# %%
def bootstrap(task):
    sigma, tau, size, rng = task.parameters["sigma"], task.parameters["tau"], task.particles, task.rng
    first, *later = task.data[:, 0]
    x = rng.normal(first, tau, size)
    log_evidence, means = 0.0, [x.mean()]
    for y in later:
        x = rng.normal(x, sigma)
        log_weights = np.zeros(size)  # 1. Weigh each particle by y.
        log_evidence += 0.0  # 2. Add the log of the mean weight.
        means.append(softmax(log_weights) @ x)
        x = x[np.arange(size)]  # 3. Resample.
    return {"log_evidence": log_evidence, "filtering": {"state": means}}


def mark(a_filter, data=flows[:15], tau=tau):
    return sealpop.validate(a_filter, "local-level", data=data, parameters={"sigma": 40, "tau": tau}, seconds=15)


result = mark(bootstrap)
print(result.findings[0])
result.plot()

# %% [markdown]
# Your filter is random, so `validate` runs it many times, and looks for an error that its noise cannot explain.
#
# ## Better data can break it
#
# Suppose that the level were measured almost exactly. The particles still scatter by σ, but an observation now accepts
# only those within about τ of it. Here is the noise of a filter of 200 particles, on simulated data.


# %%
def simulated(tau, years=15):
    blank = sealpop.load_model("local-level", data=flows[:years])
    return sealpop.simulate(blank, parameters={"sigma": 40, "tau": tau}, seed=1).model


noise = {
    tau: sealpop.likelihood(simulated(tau), parameters={"sigma": 40, "tau": tau}, particles=200).runs.std()
    for tau in (120, 40, 10, 3, 1)
}
pd.Series(noise).rename_axis("τ").to_frame("SD of the log likelihood").round(2)

# %% [markdown]
# The cure is a *guided* filter, which looks at the observation before it steps. It may draw from any *proposal* q, if
# the weight makes up for that:
#
# $$w_t = \dfrac{p(y_t \mid x_t)\ p(x_t \mid x_{t-1})}{q(x_t \mid x_{t-1}, y_t)}$$
#
# sealpop's `exact` engine goes further, and steers each step towards all the later data.
#
# ## Exercises
#
# 1. Complete `bootstrap`, so that it passes.
# 2. Plant a bug in it: add up the weights in place of averaging them. What does `validate` make of that?
# 3. Write a guided filter whose proposal is the Kalman update of each particle, and have it marked at τ = 1.
