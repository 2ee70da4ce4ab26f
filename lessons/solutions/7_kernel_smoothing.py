# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Solutions to lesson 7
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../7_kernel_smoothing.py"

# %% [markdown]
# **1.** The pull and the noise together keep the mean and the variance.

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
            theta = model.bound(a * u + (1 - a) * u.mean(axis=0) + np.sqrt(1 - a * a) * noise)
            x = model.step(t, x, theta)
        parents = rng.choice(size, size, p=softmax(model.weigh(t, x, theta)))
        x, theta = x[parents], theta[parents]
    return {"draws": dict(zip(model.names, theta.T, strict=True))}


# Slow: up to 15 seconds.
result = sealpop.validate(liu_west, forgetful, seconds=15)
result.assert_passes()
print(result.findings[0])

# %% [markdown]
# **2.** The filter has passed its test, and it is biased all the same. The Nile's level remembers its past, so it
# matters which parameters made each particle's state.

# %%
methods = {"mine": {"engine": liu_west, "discount": [0.99, 0.9], "particles": 4000}}
mine = sealpop.study("local-level", methods, runs=12).table
mine.query("quantity == 'tau'")[["discount", "bias_sd", "bias_mcse", "noise_sd"]].round(2)

# %% [markdown]
# **3.** A particle must now be right about two capacities and two populations at once. The chances of that multiply, so
# each region multiplies the cost, where one might have hoped that it would add to it. With all four regions, even one
# effective draw is out of reach.

# %%
print(sealpop.budget(regions=["Inner Hebrides", "Outer Hebrides"]).findings[0])

# %% [markdown]
# **4.** It does great harm. The look-ahead ignores the step's own noise, so it is far narrower than the true chance of
# the next observation. It discards nearly every particle that would have done well, and the few that it keeps by luck
# get huge weights. Without it the filter is merely poor, as in lesson 2. A look-ahead suits the seals because their
# process is much less noisy than their counts.

# %%
blank = sealpop.load_model("local-level", data=sealpop.load_model("local-level").counts.values[:15])
known = {"sigma": 40, "tau": 3}
precise = sealpop.simulate(blank, parameters=known, seed=1).model
needs = {
    on: sealpop.budget(precise, parameters=known, look_ahead=on).table["particles_per_draw"][0] for on in (True, False)
}
assert needs[True] > 100 * needs[False]
plt.figure(figsize=(6, 1.6), layout="constrained")
plt.barh(["with the look-ahead", "without"], np.log10(list(needs.values())))
plt.xlabel("Particles for each effective draw, as a power of ten")
plt.show()
