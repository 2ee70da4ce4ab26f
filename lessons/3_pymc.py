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
# # 3. The same model in PyMC, and when the relaxation breaks
#
# NUTS follows gradients, and whole numbers of seals have none. So each binomial draw is *relaxed* to its mean
# plus its SD times a standard normal variable z, and NUTS samples the parameters together with every z. How good
# is that?

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import sealpop

z = np.linspace(-3, 3, 400)
figure, panels = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
for axes, n in zip(panels, (1000, 8), strict=True):
    survivors = stats.binom(n, 0.95)
    axes.plot(z, survivors.ppf(stats.norm.cdf(z)), label="binomial")
    axes.plot(z, survivors.mean() + survivors.std() * z, "--", label="relaxed")
    axes.set(title=f"{n} females", xlabel="z", ylabel="Survivors")
panels[0].legend()
plt.show()

# %% [markdown]
# For a thousand females the two are all but the same. For eight, the relaxation can have more survivors than
# females.
#
# ## NUTS against the exact answer

# %%
model = sealpop.load_model(regions=["Outer Hebrides"])
comparison = sealpop.compare_engines(model, engines=["exact", "nuts"])
comparison

# %%
comparison.plot("phi_pmax")

# %% [markdown]
# Those differences are mostly Monte Carlo error. There is a sharper test. The figure at the top shows that each z
# also gives an exact binomial, so each NUTS draw has an exact twin, and the ratio of their likelihoods is an
# importance weight. If the weights are even, the relaxation is sound.


# %%
def relaxation(fit):
    found = fit.diagnostics["relaxation"]
    return pd.Series(
        {name: found[name] for name in ("reliable", "ess_share", "log_weight_sd")} | {"converged": fit.converged}
    )


relaxation(comparison.fits["nuts"])

# %% [markdown]
# ## A colony of a few seals
#
# These counts are simulated, for a colony that starts with six pups.

# %%
first_counts = pd.DataFrame({"year": range(2000, 2012), "pups": 6})
small = sealpop.simulate(pups=first_counts, parameters={"phi_a": 0.95, "phi_pmax": 0.5, "psi": 100}, seed=1).model
relaxation(sealpop.fit(small, engine="nuts", ess=200))

# %% [markdown]
# Now the weights are very uneven: a count of six is much less likely if the truth is 5 than if it is 5.8. The fit
# says that it cannot vouch for itself, and the exact engine is the one to use.
#
# ## Exercises
#
# 1. A tagging study puts adult survival at 0.93, with a standard error of 0.01. Add it to the Outer Hebrides model.
# 2. Check your answer without sampling again.
#
# ## Worked solutions
#
# **1.** `to_pymc` gives an ordinary `pm.Model`, so the study is one more observed variable. PyMC takes a little while
# to compile it the first time.

# %%
with sealpop.to_pymc(model) as extended:
    pm.Normal("tagging", mu=extended["phi_a"], sigma=0.01, observed=0.93)
    trace = pm.sample(
        500, tune=400, chains=2, nuts_sampler="nutpie", target_accept=0.95, random_seed=1, progressbar=False
    )
az.summary(trace, var_names=["phi_a", "phi_pmax"], round_to=4)

# %% [markdown]
# **2.** New data only multiply the posterior by their likelihood, so re-weight the exact draws.

# %%
posterior = comparison.reference.posterior
weights = posterior.weights.normalised * stats.norm.pdf(0.93, posterior["phi_a"], 0.01)
pd.Series({name: np.average(posterior[name], weights=weights) for name in ("phi_a", "phi_pmax")})
