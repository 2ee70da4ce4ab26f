# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # 4. Particle MCMC
#
# So far the particle filter has been given its parameters. To learn them, we can run it inside a Markov chain.
#
# ## A noisy likelihood
#
# A filter estimates the likelihood at any σ. Here are its estimates for the Nile, at τ = 120.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sealpop

flows = sealpop.load_model("local-level").counts.values[:, 0]
tau, rng = 120, np.random.default_rng(1)


def log_likelihood(y, sigma, tau, size, rng):
    """Lesson 2's filter, written for speed, with only its estimate of the evidence."""
    x, total = rng.normal(y[0], tau, size), 0.0
    for flow in y[1:]:
        x = x + sigma * rng.standard_normal(size)
        if not np.isnan(flow):
            log_weights = -0.5 * ((flow - x) / tau) ** 2
            sums = np.exp(log_weights - (top := log_weights.max())).cumsum()
            total += top + np.log(sums[-1] / (size * tau * np.sqrt(2 * np.pi)))
            x = x[sums[:-1].searchsorted(sums[-1] * rng.random(size))]
    return total


sigmas = np.linspace(15, 100, 150)
exact = sealpop.likelihood_profile("local-level", "sigma", sigmas[::15], parameters={"tau": tau}).table
figure, panels = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for axes, size in zip(panels, (20, 500), strict=True):
    axes.plot(sigmas, [log_likelihood(flows, sigma, tau, size, rng) for sigma in sigmas], ".", label="estimates")
    axes.plot(exact["sigma"], exact["log_likelihood"], "k", label="exact")
    axes.set(title=f"{size} particles", xlabel="σ", ylim=(-652, -625))
panels[0].set(ylabel="Log likelihood")
panels[1].legend()
plt.show()

# %% [markdown]
# Most of the estimates are too low, and a few are much too high. On the scale of the likelihood itself, and not of its
# logarithm, these balance exactly.
#
# ## An exact chain from noisy estimates
#
# The Metropolis algorithm proposes a new value, and accepts it with a probability that is the ratio of the new
# posterior density to the current one, or 1 if that is less. *Particle marginal Metropolis-Hastings* (PMMH; Andrieu,
# Doucet and Holenstein 2010) puts the filter's estimates in that ratio:
#
# $$\min\left(1,\ \dfrac{\hat{Z}(\theta')\ p(\theta')}{\hat{Z}(\theta)\ p(\theta)}\right)$$
#
# The chain then has exactly the right posterior, **with any number of particles**, on one condition. The current
# value's estimate must be kept until a proposal is accepted, and never made afresh. A value with a lucky estimate then
# holds the chain for longer, which is just what makes up for all the unlucky ones.
#
# ## Your turn
#
# This chain accepts every other proposal, whatever the data say. Fill in the three gaps.


# %%
def pmmh(task):
    y, tau, size, rng = task.data[:, 0], task.parameters["tau"], task.particles, task.rng

    def log_target(log_sigma):
        """An estimate of the log posterior of log σ. The last term is for the change of variable."""
        sigma = np.exp(log_sigma)
        return log_likelihood(y, sigma, tau, size, rng) + task.model.log_prior({"sigma": sigma})[0] + log_sigma

    current = np.log(task.model.prior(1)[0, 0])
    estimate, chain = log_target(current), []
    for _ in range(task.iterations):
        proposed = rng.normal(current, 1.5)
        new_estimate = 0.0  # 1. Estimate the target at the proposal.
        if rng.random() < 0.5:  # 2. Accept with the right probability.
            current = np.clip(proposed, 0, 6)  # 3. Move to the proposal, and keep its estimate.
        chain.append(np.exp(current))
    return {"draws": {"sigma": chain}, "chain": True}


def mark(a_chain):
    return sealpop.validate(a_chain, "local-level", data=flows[:10], parameters={"tau": 120}, kind="chain", seconds=20)


# Slow: up to 20 seconds.
result = mark(pmmh)
print(result.findings[0])

# %% [markdown]
# Since a right chain is exact at any size, `validate` also tests yours with only two and four particles. Bugs are at
# their largest there.
#
# ## How many particles?
#
# Few particles make each step cheap, but the chain sticks wherever it gets a lucky estimate. A good rule is to use
# enough for the log likelihood to have an SD near 1. Here is sealpop's own PMMH with too few, and with the number that
# it chooses.

# %%
# Slow: about 10 seconds.
fits = {size: sealpop.fit("local-level", engine="pmmh", particles=size, ess=100) for size in (10, None)}
figure, panels = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for axes, fit in zip(panels, fits.values(), strict=True):
    for run in (0, 1):
        axes.plot(fit.posterior["sigma"][fit.posterior.run == run], linewidth=0.7)
    axes.set(title=f"{fit.settings['particles']} particles", xlabel="Iteration")
panels[0].set(ylabel="σ")
plt.show()
print(*fits[10].problems, sep="\n")
pd.DataFrame(
    {"particles": fit.settings["particles"], "ESS": fit.posterior.least_ess, "R-hat": fit.diagnostics["max_rhat"]}
    for fit in fits.values()
).round({"ESS": 0, "R-hat": 3})

# %% [markdown]
# A chain's draws depend on each other, so they are worth fewer independent ones: that number is again called the ESS.
# *R-hat* compares several chains, and is near 1 only if they all cover the same ground. Never trust a single chain.
#
# ## Exercises
#
# 1. Complete `pmmh`, so that it passes.
# 2. It is tempting to estimate the current likelihood afresh at each step, since that stops the chain from sticking.
#    Try it, and have it marked.
# 3. How many particles give an SD of 1 for the first 25 years, and for all 100? How does the cost of a step grow?
