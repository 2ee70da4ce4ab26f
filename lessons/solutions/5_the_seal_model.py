# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Solutions to lesson 5
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../5_the_seal_model.py"

# %% [markdown]
# **1.** Crowding kills pups, but a pup takes six years to become a mother. When production reaches the capacity, the
# large cohorts of the years before are still to recruit, so it goes on rising. At ρ = 1 crowding sets in early and
# gently, and the population creeps up from below. The more abrupt the crowding, the larger the overshoot. At
# ρ = 6 it is over a tenth, and dies away. At ρ = 12 the population goes on cycling.

# %%
paths = pd.DataFrame({f"ρ = {rho}": simulate(truth | {"rho": rho}, years=80)["pups"] for rho in (1, 6, 12)})
relative = paths / truth["chi[Orkney]"]
relative.plot(style=[":", "-", "--"], xlabel="Year", ylabel="Pups over the capacity", figsize=(6, 3), grid=True)
plt.show()
relative.max().to_frame("peak over the capacity").round(2)

# %% [markdown]
# **2.** In a steady state there are χ/α mothers, and a share 1 − φa of them die each year. They are replaced by the
# female pups that survive their first year and five more:
#
# $$(1 - \phi_a)\,\chi/\alpha = 0.5\,\chi\,\phi_p\,\phi_a^5$$
#
# At the capacity, φp = φpmax/(1 + g). Substitute that, and solve for g. As a check, the mean dynamics do settle at χ:

# %%
simulate(truth, years=300, chance=False).tail(2).round()

# %% [markdown]
# **3.** The first 12 years show only growth. They say that the capacity is not far below the last count, and little
# more, so above that its posterior follows the prior.

# %%
sealpop.fit(pups=data.head(12), ess=1000).plot("chi[Orkney]")

# %% [markdown]
# **4.** It is lesson 2's loop. `model.log_likelihood` is zero for a missing count, so a gap needs no special care.

# %%
from scipy.special import logsumexp, softmax


def seal_filter(task):
    size, rng = task.particles, task.rng
    theta = np.array([np.full(size, task.parameters[name]) for name in model.priors(["Orkney"])])
    n = model.first_state(task.data[0], theta, rng)
    log_evidence, pups = 0.0, [n[0, 0].mean()]
    for y in task.data[1:]:
        n = model.next_state(n, theta, rng.binomial)
        log_weights = model.log_likelihood(y, n, theta)
        log_evidence += logsumexp(log_weights) - np.log(size)
        pups.append(softmax(log_weights) @ n[0, 0])
        n = n[:, :, rng.choice(size, size, p=softmax(log_weights))]
    return {"log_evidence": log_evidence, "filtering": {"pups": pups}}


# Slow: up to 15 seconds.
result = sealpop.validate(seal_filter, pups=counts.loc[:1989], parameters=truth, seconds=15)
result.assert_passes()
print(result.findings[0])
