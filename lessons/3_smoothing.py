# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # 3. Smoothing, and ancestors dying out
#
# A filter estimates each state from the data up to its own time. *Smoothing* uses the later data as well, and is what
# we want when we look back over a whole series.
#
# ## The particles' family tree
#
# Each particle has a parent, so it also stands for a whole path. This is lesson 2's filter, made to keep its history.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

import sealpop

flows = sealpop.load_model("local-level").counts.values[:, 0]
sigma, tau, rng = 40, 120, np.random.default_rng(1)


def filtered(y, sigma, tau, size, rng):
    """The particles, their weights, and their parents' places in the year before. Each is (year, particle)."""
    x, weights, parents = [rng.normal(y[0], tau, size)], [np.full(size, 1 / size)], [np.arange(size)]
    for flow in y[1:]:
        parents.append(rng.choice(size, size, p=weights[-1]))
        x.append(rng.normal(x[-1][parents[-1]], sigma))
        weights.append(softmax(np.zeros(size) if np.isnan(flow) else stats.norm.logpdf(flow, x[-1], tau)))
    return np.array(x), np.array(weights), np.array(parents)


def ancestors(parents):
    """The place, in each year, of each last particle's ancestor."""
    places = [np.arange(parents.shape[1])]
    for row in parents[:0:-1]:
        places.insert(0, row[places[0]])
    return np.array(places)


years = np.arange(1871, 1921)
x, weights, parents = filtered(flows[:50], sigma, tau, 30, rng)
figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
for t in range(1, 50):
    axes.plot(years[t - 1 : t + 1], [x[t - 1, parents[t]], x[t]], color="lightgrey", linewidth=0.6)
axes.plot(years, np.take_along_axis(x, ancestors(parents), axis=1), color="C0", linewidth=1)
axes.plot(years, flows[:50], "k.")
axes.set(xlabel="Year", ylabel="Level")
plt.show()

# %% [markdown]
# Grey lines have died out, and blue ones lead to the 30 particles of 1920. Going back, the blue lines merge. Every
# resampling loses some families, and none is ever regained, so the early years are represented by a single path. This
# is *path degeneracy*. More particles only put it off:

# %%
figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
for size, style in zip((100, 1000, 10_000), (":", "--", "-"), strict=True):
    places = ancestors(filtered(flows, sigma, tau, size, rng)[2])
    axes.semilogy(range(1871, 1971), [len(set(row)) for row in places], style, label=f"{size:,} particles")
axes.set(xlabel="Year", ylabel="Ancestors of 1970's particles")
axes.legend()
plt.show()

# %% [markdown]
# The ESS of the last year's weights gives no hint of this. To judge an estimate of the past, count its ancestors, or
# better, compare independent runs.
#
# ## Smoothing backwards
#
# The filter did have plenty of good particles in each early year. We need only weigh them again, by how well they lead
# to what came next. In the last year, the smoothing weights s are the filter's weights w. Then, going back a year at a
# time, each later particle j shares its weight among all the particles i that could have been its parent:
#
# $$s_t^{(i)} = \sum_j s_{t+1}^{(j)}\ \dfrac{w_t^{(i)}\ p(x_{t+1}^{(j)} \mid x_t^{(i)})}
# {\sum_k w_t^{(k)}\ p(x_{t+1}^{(j)} \mid x_t^{(k)})}$$
#
# This is *forward filtering, backward smoothing*. It needs the density of a step, which the filter did not, and it
# takes N² operations a year.
#
# ## Your turn
#
# This smoother leaves the filter's weights as they are. Fill in the two gaps.


# %%
def smoother(task):
    sigma, tau = task.parameters["sigma"], task.parameters["tau"]
    x, weights, _ = filtered(task.data[:, 0], sigma, tau, task.particles, task.rng)
    for t in reversed(range(len(x) - 1)):
        # steps[i, j] is in proportion to the density of a step from x[t, i] to x[t + 1, j].
        steps = np.exp(-0.5 * (np.subtract.outer(x[t], x[t + 1]) / sigma) ** 2)
        predicted = 1.0  # 1. The denominator, for each j.
        weights[t] = weights[t]  # 2. The smoothing weights. Those of year t + 1 are in weights[t + 1].
    means = (weights * x).sum(axis=1)
    sds = np.sqrt((weights * (x - means[:, None]) ** 2).sum(axis=1))
    return {"smoothing": {"state": means}, "smoothing_sd": {"state": sds}}


def mark(a_smoother):
    return sealpop.validate(a_smoother, "local-level", data=flows[:8], parameters={"sigma": 40, "tau": 120}, seconds=20)


# Slow: up to 20 seconds.
result = mark(smoother)
print(result.findings[0])

# %% [markdown]
# ## What smoothing gains
#
# With every parameter fixed, `fit` gives the exact smoothed states. Here they are beside a large filter's means.

# %%
exact = sealpop.fit(sealpop.load_model("local-level").with_priors(sigma=sigma, tau=tau))
x, weights, _ = filtered(flows, sigma, tau, 10_000, rng)
figure = exact.plot("state")
figure.axes[0].plot(range(1871, 1971), (weights * x).sum(axis=1), "C1--", label="filtering mean")
figure.axes[0].legend()
figure.set_size_inches(8, 3.5)
figure

# %% [markdown]
# The flow fell sharply in 1899. The filter needs some years to believe it, but the smoother has seen those years
# already.
#
# ## Exercises
#
# 1. Complete `smoother`, so that it passes.
# 2. Leave the filter's weights out of the denominator and the numerator. Does `validate` notice?
# 3. Estimate the level in 1871 from 50 years of data with 200 particles, by the family tree and by your smoother. Which
#    is the less noisy, over 20 runs?
