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
# # Solutions to lesson 2
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../2_the_filter.py"

# %% [markdown]
# **1.** `model.log_likelihood` is zero for a missing count, so a gap needs no special care.


# %%
def my_filter(task):
    size, rng = task.particles, task.rng
    theta = np.array([np.full(size, task.parameters[name]) for name in model.priors(["Orkney"])])
    n = model.first_state(task.data[0], theta, rng)
    log_evidence, pups = 0.0, [n[0, 0].mean()]
    for counts in task.data[1:]:
        n = model.next_state(n, theta, rng.binomial)
        log_weights = model.log_likelihood(counts, n, theta)
        log_evidence += logsumexp(log_weights) - np.log(size)
        pups.append(softmax(log_weights) @ n[0, 0])
        n = n[:, :, rng.choice(size, size, p=softmax(log_weights))]
    return {"log_evidence": log_evidence, "filtering": {"pups": pups}}


result = mark(my_filter)
result

# %%
result.assert_passes()
result.plot()

# %% [markdown]
# **2.** Adding up the weights puts log N too much into the evidence for each count. The means are still right, so
# no plot of the states would show this bug. `validate` finds it, and knows it by its size.


# %%
def summed(task):
    output = my_filter(task)
    output["log_evidence"] += np.isfinite(task.data[1:]).sum() * np.log(task.particles)
    return output


wrong = mark(summed)
print(wrong.verdict, wrong.first_bad_time, wrong.cause)

# %% [markdown]
# **3.** No. Without smoothing, the filter's estimate of the evidence is unbiased, so by Jensen's inequality its log is
# too low. Average first, and take the log afterwards. Even that is usually a little low from so few particles, since
# the average depends on rare, lucky runs.

# %%
rng = np.random.default_rng(1)
logs = pd.Series([papers_filter.run(hebrides, 2000, rng, discount=1).log_evidence for _ in range(20)])
ratios, exact = np.exp(logs - logs.max()), sealpop.fit(regions=["Outer Hebrides"], ess=1000)
estimates = {
    "mean of the logs": (logs.mean(), logs.sem()),
    "log of the mean": (logs.max() + np.log(ratios.mean()), ratios.sem() / ratios.mean()),
    "exact engine": (exact.log_evidence, exact.log_evidence_mcse),
}
pd.DataFrame(estimates, index=["log evidence", "Monte Carlo error"]).T.round(2)
