# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Solutions to lesson 1
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../1_kalman_filter.py"

# %% [markdown]
# **1.** The three gaps are the three equations.

# %%
def kalman(task):
    sigma, tau = task.parameters["sigma"], task.parameters["tau"]
    first, *later = task.data[:, 0]
    means, variances, log_evidence = [first], [tau**2], 0.0
    for y in later:
        m, v = means[-1], variances[-1] + sigma**2
        if not np.isnan(y):
            log_evidence += stats.norm.logpdf(y, m, np.sqrt(v + tau**2))
            gain = v / (v + tau**2)
            m, v = m + gain * (y - m), (1 - gain) * v
        means.append(m)
        variances.append(v)
    return {"log_evidence": log_evidence, "filtering": {"state": means}, "filtering_sd": {"state": np.sqrt(variances)}}


result = sealpop.validate(kalman, early, parameters=known, seconds=10)
result.assert_passes()
result

# %% [markdown]
# **2.** The updated variance is K·τ². If it is the same each year, then K solves K² = q·(1 − K), where q = σ²/τ².

# %%
from types import SimpleNamespace


def run(sigma, tau):
    return kalman(SimpleNamespace(data=counts.values, parameters={"sigma": sigma, "tau": tau}))


q = (40 / 120) ** 2
gain = (np.sqrt(q * q + 4 * q) - q) / 2
assert np.isclose(gain * 120**2, run(40, 120)["filtering_sd"]["state"][-1] ** 2)
print(f"The gain is {gain:.3f}.")

# %% [markdown]
# **3.** Each point of the grid has the prior times the likelihood. The mean of σ is then a weighted mean.

# %%
from scipy.special import softmax

sigmas, taus = np.meshgrid(np.linspace(2, 130, 24), np.linspace(60, 180, 16))
log_posterior = np.vectorize(lambda sigma, tau: run(sigma, tau)["log_evidence"])(sigmas, taus)
for prior, values in zip(fit.model.priors.distributions, (sigmas, taus), strict=True):
    log_posterior += prior.log_density(values)
weights, drawn = softmax(log_posterior), fit.summary.set_index("quantity").loc["sigma"]
assert abs((weights * sigmas).sum() - drawn["mean"]) < 4 * drawn["mcse"]

figure, axes = plt.subplots(figsize=(4.5, 3), layout="constrained")
axes.contourf(sigmas, taus, weights, cmap="Blues")
axes.set(xlabel="σ", ylabel="τ", title=f"The mean of σ is {(weights * sigmas).sum():.1f}")
plt.show()
