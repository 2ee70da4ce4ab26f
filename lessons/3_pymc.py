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
# plus its SD times a standard normal variable z:
#
# $$\mathrm{Binomial}(n, p) \approx n\,p + z\,\sqrt{n\,p\,(1 - p)}$$
#
# Every state is then a smooth function of the parameters and the z's, and NUTS samples them all together. How good is
# the relaxation?

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import sealpop
from sealpop.reference import pymc_model
from sealpop.reference.model import COUNTS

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
# ## The model in PyMC
#
# `sealpop/reference/pymc_model.py` is lesson 1's model with that one change. Read it beside `model.py`. These are the
# variables that NUTS must sample for one region, with their shapes:

# %%
written = pymc_model.build(COUNTS[["Outer Hebrides"]])
pd.DataFrame({"shape": {variable.name: variable.type.shape for variable in written.free_RVs}})

# %% [markdown]
# Seven are parameters, and the rest make the population: there is a z for each age in each year. The engine `nuts`
# samples this same density, in coordinates that suit it better than the paper's.
#
# ## NUTS against the exact answer

# %%
model = sealpop.load_model(regions=["Outer Hebrides"])
comparison = sealpop.compare_engines(model, engines=["exact", "nuts"])
comparison

# %%
comparison.plot("phi_pmax")

# %% [markdown]
# The figure below shows why the coordinates matter. The counts constrain the rate of growth, so high adult survival
# must go with low pup survival. The better growth is known, the more this cloud narrows to a curved ridge, which NUTS
# can follow only in many small steps, unless it is straightened first.

# %%
posterior = comparison.reference.posterior
draws = posterior.take(posterior.evenly(1000))
figure, axes = plt.subplots(figsize=(4.5, 3), layout="constrained")
axes.plot(draws["phi_a"], draws["phi_pmax"], ".", markersize=2)
axes.set(xlabel="Adult survival", ylabel="Pup survival without crowding")
plt.show()

# %% [markdown]
# ## A sharper test
#
# The differences between the two engines are mostly Monte Carlo error. There is a sharper test. The first figure
# shows that each z also gives an exact binomial, so each NUTS draw has an exact twin, and the ratio of their
# likelihoods is an importance weight. If the weights are even, the relaxation is sound.


# %%
def relaxation(fit):
    check = pd.Series(fit.diagnostics["relaxation"] | {"converged": fit.converged})
    return check[["reliable", "ess_share", "log_weight_sd", "converged"]]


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
#    `sealpop.to_pymc(model)` gives a PyMC model in the better coordinates.
# 2. Check your answer without sampling again.
