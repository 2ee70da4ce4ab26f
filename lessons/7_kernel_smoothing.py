# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # 7. Kernel smoothing: bias against noise
#
# Particle MCMC runs a whole filter for each value of the parameters. A cheaper idea is to give each particle its own
# parameters, and learn them in a single pass. The published fit of the British seals did that. This lesson is about
# what goes wrong, what the usual remedy costs, and how to tell the two apart.
#
# ## The parameters die out
#
# A parameter never changes, so it is like the first state in lesson 3: each resampling loses some of its values. Liu
# and West's *kernel smoothing* makes the copies differ again. It pulls each θ towards the mean, and adds just enough
# noise to restore the variance V. With a *discount* δ of 1, it does nothing:
#
# $$\theta' = a\,\theta + (1 - a)\,\bar{\theta} + \sqrt{1 - a^2}\ V^{1/2}\,\epsilon,
# \quad a = \dfrac{3\delta - 1}{2\delta}$$
#
# Here is the published filter, from `sealpop/reference/filter.py`, with 20,000 particles on the Outer Hebrides.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import softmax

import sealpop
from sealpop.models import Normal, NormalErrors
from sealpop.reference import filter as papers_filter
from sealpop.reference.model import COUNTS

rng = np.random.default_rng(1)
figure, panels = plt.subplots(1, 3, figsize=(10, 3), sharex=True, sharey=True, layout="constrained")
for axes, discount in zip(panels, (1, 0.9997, 0.99), strict=True):
    draws = papers_filter.run(COUNTS[["Outer Hebrides"]], 20_000, rng, discount=discount).draws
    draws = draws.sample(2000, weights=softmax(draws["log_weight"]), replace=True, random_state=1)
    axes.plot(draws["phi_a"], draws["phi_pmax"], ".", markersize=3)
    axes.set(title=f"Discount {discount}", xlabel="Adult survival")
panels[0].set(ylabel="Pup survival at low density")
plt.show()

# %% [markdown]
# The cloud on the right looks best, but its variety was made up by the jitter.
#
# ## Your turn
#
# This filter adds noise to its parameters without pulling them in, so it spreads them a little more each year. Mend
# that. It uses `task.model`, so it serves any model.


# %%
def liu_west(task):
    model, size, rng, discount = task.model, task.particles, task.rng, task.settings.get("discount", 0.8)
    a = (3 * discount - 1) / (2 * discount)
    theta = model.prior(size)
    x = model.start(size, theta)
    for t in range(len(task.data)):
        if t:
            u = model.unbound(theta)  # (particle, parameter), on a scale with no bounds
            noise = rng.multivariate_normal(np.zeros(u.shape[1]), np.atleast_2d(np.cov(u.T, bias=True)), size)
            theta = model.bound(u + np.sqrt(1 - a * a) * noise)  # Pull u towards its mean too.
            x = model.step(t, x, theta)
        parents = rng.choice(size, size, p=softmax(model.weigh(t, x, theta)))
        x, theta = x[parents], theta[parents]
    return {"draws": dict(zip(model.names, theta.T, strict=True))}


# %% [markdown]
# The kernel keeps only the parameters' mean and variance, and it breaks their link with the state. So we mark it on a
# model for which that loses nothing: the posterior of `mu` is normal, and each state forgets the last.

# %%
forgetful = sealpop.state_space(
    [0.9, 1.6, 0.2, 1.1, 2.0, 0.7, 1.4, 0.8],
    priors={"mu": Normal(0, 1)},
    first=lambda p, draw: draw.normal(p.mu, 0.5),
    step=lambda x, p, draw: draw.normal(p.mu, 0.5),
    errors=NormalErrors(1),
)
# Slow: up to 15 seconds.
result = sealpop.validate(liu_west, forgetful, seconds=15)
print(result.findings[0])

# %% [markdown]
# ## Bias or noise?
#
# On any other model, even a right Liu-West filter has two errors. It has *too few particles*, which more computing
# cures. And its smoothing has changed the question, which no computing cures. The filter's *limit* separates them. It
# is what the filter would give with infinitely many particles, and it can be worked out without running the filter:
#
# > filter − truth = (limit − truth) + (filter − limit) = smoothing bias + too few particles.

# %%
# Slow: about 30 seconds.
study = sealpop.measure_bias(
    regions=["Outer Hebrides"], discounts=[1, 0.997, 0.95], particle_counts=[2000, 50_000], runs=12, limit_ess=400
)
rows = study.table[study.table["quantity"] == "chi[Outer Hebrides]"]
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
# More particles bring the filter to the dashed line, and not to the grey one. Note the scales. At 0.95 the larger
# filter is many posterior SDs out, and many times its own Monte Carlo error. **A filter's error bars measure its noise,
# and say nothing of its bias.**
#
# ## The particles needed
#
# Noise can be worked out without running the filter, too. With N particles in all, the variance of an estimate is about
# C/N posterior variances. The constant C is the number of *particles for each effective draw*. `budget` finds it by
# asking, of paths from the true posterior, how rare the filter would have made them.

# %%
budget = sealpop.budget(regions=["Outer Hebrides"])
print(budget.findings[0])
budget.plot()

# %% [markdown]
# The cost is in the first years. There the filter must choose among its draws from the prior, and it cannot yet know
# which of them the later counts will favour.
#
# ## Exercises
#
# 1. Mend `liu_west`, so that it passes.
# 2. Measure your filter's bias on the Nile at two discounts, with `sealpop.study`.
# 3. Guess the particles for each effective draw when the Inner and Outer Hebrides are fitted together. Then find out.
# 4. The published filter has a *look-ahead*: it resamples by the likelihood of the next observation at each particle's
#    expected state. Does that help on lesson 2's precise data, with τ = 3? Ask `budget`.
