# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Solutions to lesson 4
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../4_particle_mcmc.py"

# %% [markdown]
# **1.** On the log scale, the ratio is a difference.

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
        new_estimate = log_target(proposed)
        if np.log(rng.random()) < new_estimate - estimate:
            current, estimate = proposed, new_estimate
        chain.append(np.exp(current))
    return {"draws": {"sigma": chain}, "chain": True}


# Slow: up to 20 seconds.
result = mark(pmmh)
result.assert_passes()
print(result.findings[0])

# %% [markdown]
# **2.** That chain mixes well, and has the wrong posterior. With hundreds of particles the error would be too small to
# see, which is why the test uses so few.


# %%
def afresh(task):
    y, tau, size, rng = task.data[:, 0], task.parameters["tau"], task.particles, task.rng

    def log_target(sigma):
        return log_likelihood(y, sigma, tau, size, rng) + task.model.log_prior({"sigma": sigma})[0] + np.log(sigma)

    chain = [task.model.prior(1)[0, 0]]
    for _ in range(task.iterations):
        proposed = chain[-1] * rng.lognormal(0, 1.5)
        chain.append(proposed if np.log(rng.random()) < log_target(proposed) - log_target(chain[-1]) else chain[-1])
    return {"draws": {"sigma": chain[1:]}, "chain": True}


# Slow: up to 20 seconds.
print(mark(afresh).findings[0])

# %% [markdown]
# **3.** The variance of the log likelihood is about C/N, so C is the number needed. Each year adds to C, and a
# surprising year adds far more than a usual one: the fall of 1899 and the drought of 1913 make most of it here. On data
# that follow the model, C grows in proportion to the years, and so the cost of a step grows with their square.

# %%
variances = {
    n: np.var([log_likelihood(flows[:n], 40, tau, 200, rng) for _ in range(200)]) for n in (25, 35, 50, 75, 100)
}
pd.Series(variances).mul(200).rename_axis("Years").plot(style="o-", ylabel="Particles for an SD of 1", figsize=(5, 3))
plt.show()
