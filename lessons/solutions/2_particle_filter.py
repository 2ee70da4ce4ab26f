# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Solutions to lesson 2
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../2_particle_filter.py"

# %% [markdown]
# **1.** A missing observation gives every particle the same weight.

# %%
def bootstrap(task):
    sigma, tau, size, rng = task.parameters["sigma"], task.parameters["tau"], task.particles, task.rng
    first, *later = task.data[:, 0]
    x = rng.normal(first, tau, size)
    log_evidence, means = 0.0, [x.mean()]
    for y in later:
        x = rng.normal(x, sigma)
        log_weights = np.zeros(size) if np.isnan(y) else stats.norm.logpdf(y, x, tau)
        log_evidence += logsumexp(log_weights) - np.log(size)
        means.append(softmax(log_weights) @ x)
        x = x[rng.choice(size, size, p=softmax(log_weights))]
    return {"log_evidence": log_evidence, "filtering": {"state": means}}


result = mark(bootstrap)
result.assert_passes()
result.plot()

# %% [markdown]
# **2.** Adding up the weights puts log N too much into the evidence for each observation. The means are still right, so
# no plot of the states would show this bug. `validate` finds it, and knows it by its size.


# %%
def summed(task):
    output = bootstrap(task)
    output["log_evidence"] += np.isfinite(task.data[1:]).sum() * np.log(task.particles)
    return output


wrong = mark(summed)
assert wrong.verdict == "fails"
print(wrong.cause)

# %% [markdown]
# **3.** A particle is a state with no variance, so its gain is σ²/(σ² + τ²). With that proposal, the weight is the
# density of the observation given the particle's state *before* the step.


# %%
def guided(task):
    sigma, tau, size, rng = task.parameters["sigma"], task.parameters["tau"], task.particles, task.rng
    first, *later = task.data[:, 0]
    x, gain = rng.normal(first, tau, size), sigma**2 / (sigma**2 + tau**2)
    log_evidence, means = 0.0, [x.mean()]
    for y in later:
        if np.isnan(y):
            x = rng.normal(x, sigma)
        else:
            log_weights = stats.norm.logpdf(y, x, np.hypot(sigma, tau))
            log_evidence += logsumexp(log_weights) - np.log(size)
            x = x[rng.choice(size, size, p=softmax(log_weights))]
            x = rng.normal(x + gain * (y - x), np.sqrt(gain) * tau)
        means.append(x.mean())
    return {"log_evidence": log_evidence, "filtering": {"state": means}}


result = mark(guided, simulated(1).counts.values, tau=1)
result.assert_passes()
print(result.findings[0])
