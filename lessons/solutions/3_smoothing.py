# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Solutions to lesson 3
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../3_smoothing.py"

# %% [markdown]
# **1.** Both sums are products of a matrix and a vector.

# %%
def smoother(task):
    sigma, tau = task.parameters["sigma"], task.parameters["tau"]
    x, weights, _ = filtered(task.data[:, 0], sigma, tau, task.particles, task.rng)
    for t in reversed(range(len(x) - 1)):
        # steps[i, j] is in proportion to the density of a step from x[t, i] to x[t + 1, j].
        steps = np.exp(-0.5 * (np.subtract.outer(x[t], x[t + 1]) / sigma) ** 2)
        predicted = weights[t] @ steps
        weights[t] = weights[t] * (steps @ (weights[t + 1] / predicted))
    means = (weights * x).sum(axis=1)
    sds = np.sqrt((weights * (x - means[:, None]) ** 2).sum(axis=1))
    return {"smoothing": {"state": means}, "smoothing_sd": {"state": sds}}


# Slow: up to 20 seconds.
result = mark(smoother)
result.assert_passes()
print(result.findings[0])

# %% [markdown]
# **2.** Without those weights, each year's own observation is left out of its smoothed state.


# %%
def forgetful(task):
    sigma, tau = task.parameters["sigma"], task.parameters["tau"]
    x, weights, _ = filtered(task.data[:, 0], sigma, tau, task.particles, task.rng)
    for t in reversed(range(len(x) - 1)):
        steps = np.exp(-0.5 * (np.subtract.outer(x[t], x[t + 1]) / sigma) ** 2)
        weights[t] = steps @ (weights[t + 1] / steps.sum(axis=0))
    return {"smoothing": {"state": (weights * x).sum(axis=1)}}


# Slow: up to 20 seconds.
wrong = mark(forgetful)
assert wrong.verdict == "fails"
print(wrong.findings[0])

# %% [markdown]
# **3.** The family tree has only a few ancestors in 1871, and the backward pass uses all 200 particles.

# %%
from types import SimpleNamespace

estimates = []
for _ in range(20):
    x, weights, parents = filtered(flows[:50], sigma, tau, 200, rng)
    task = SimpleNamespace(data=flows[:50, None], parameters={"sigma": sigma, "tau": tau}, particles=200, rng=rng)
    estimates.append((weights[-1] @ x[0, ancestors(parents)[0]], smoother(task)["smoothing"]["state"][0]))
pd.DataFrame(estimates, columns=["family tree", "backward pass"]).agg(["mean", "std"]).round(1)
