# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # 1. A local level and its Kalman filter
#
# A state-space model has a *state* that changes over time and is never seen, and *observations* that measure it with
# error. This lesson takes the simplest such model, for which every answer can be worked out exactly. Later lessons
# are about what to do when it cannot.
#
# The data are the yearly flows of the Nile at Aswan (Cobb 1978).

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import sealpop

counts = sealpop.load_model("local-level").counts
nile = pd.Series(counts.values[:, 0], index=counts.years)
nile.plot(style="k.", xlabel="Year", ylabel="Flow", figsize=(6, 3))
plt.show()

# %% [markdown]
# ## The model
#
# The state x is the river's underlying level. It takes a random step each year, and the flow y scatters about it:
#
# $$x_t \sim \mathrm{Normal}(x_{t-1}, \sigma^2), \quad y_t \sim \mathrm{Normal}(x_t, \tau^2)$$
#
# We know nothing of the level before the first flow, so after it the level is normal about that flow, with SD τ. For
# now, suppose that σ = 40 and τ = 120.
#
# ## Filtering
#
# The *filtering distribution* is that of this year's state, given the data so far. Here it is always normal, with some
# mean m and variance v. The **Kalman filter** carries those two numbers from one year to the next.
#
# **Predict.** The step adds its own variance, and leaves the mean as it was:
#
# $$v \leftarrow v + \sigma^2$$
#
# **Score.** Before it is seen, the flow is normal with mean m and variance v + τ². The product of these densities over
# the years is the *likelihood* of σ and τ. sealpop calls any such probability of the data the *evidence*.
#
# **Update.** By Bayes' theorem, the mean moves towards the flow by a share K, which is called the gain:
#
# $$K = \dfrac{v}{v + \tau^2}, \quad m \leftarrow m + K\,(y_t - m), \quad v \leftarrow (1 - K)\,v$$
#
# A year with no observation has only the first step. Here is one update, for a flow of 1,300.

# %%
level = np.linspace(700, 1700, 400)
predicted, likelihood = stats.norm.pdf(level, 1050, 90), stats.norm.pdf(1300, level, 120)
updated = predicted * likelihood / np.trapezoid(predicted * likelihood, level)
curves = pd.DataFrame({"predicted": predicted, "likelihood of the flow": likelihood, "updated": updated}, level)
curves.plot(style=["--", ":", "-"], xlabel="Level", ylabel="Density", figsize=(6, 3))
plt.show()

# %% [markdown]
# ## Your turn
#
# This filter predicts, but it ignores the data. Fill in the three gaps. A `task` brings the data and the parameters.


# %%
def kalman(task):
    sigma, tau = task.parameters["sigma"], task.parameters["tau"]
    first, *later = task.data[:, 0]
    means, variances, log_evidence = [first], [tau**2], 0.0
    for y in later:
        m, v = means[-1], variances[-1] + sigma**2
        if not np.isnan(y):
            log_evidence += 0.0  # 1. Add the log density of y.
            gain = 0.0  # 2. Work out the gain.
            m, v = m + gain * 0.0, v  # 3. Update the mean and the variance.
        means.append(m)
        variances.append(v)
    return {"log_evidence": log_evidence, "filtering": {"state": means}, "filtering_sd": {"state": np.sqrt(variances)}}


# %% [markdown]
# `validate` marks it against the exact answer. It uses the first 20 flows, and also makes up awkward data, with gaps
# and outliers, since those reach bugs that easy data miss.

# %%
known = {"sigma": 40, "tau": 120}
early = sealpop.load_model("local-level", data=nile.head(20))
result = sealpop.validate(kalman, early, parameters=known, seconds=10)
print(result.findings[0])

# %% [markdown]
# Go on until `result.verdict` is `passes`.
#
# ## Unknown parameters
#
# We do not really know σ and τ. Their *posterior* is their prior times the likelihood that the filter gives.
# `sealpop.fit` draws from the posterior of the parameters and all the states.

# %%
fit = sealpop.fit("local-level")
fit.summary.set_index("quantity")[["mean", "sd", "lower", "upper", "mcse"]].round(1)

# %%
fit.plot("state")

# %% [markdown]
# `lower` and `upper` are the 95% interval. `mcse` is the *Monte Carlo standard error* of the mean: how much it would
# change if the fit were run again with other random numbers. It is not the same as `sd`, which is what the data leave
# unknown, and which no amount of computing reduces.
#
# ## Exercises
#
# 1. Complete `kalman`, so that it passes.
# 2. The gain soon settles to a constant. Find it from σ and τ, and check it against your filter's last variance.
# 3. Use your filter to find the posterior mean of σ on a grid, and check it against `fit`. `fit.model.priors` has the
#    priors, which are half-normal.
