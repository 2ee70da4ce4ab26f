# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # 6. The same in PyMC, with its diagnostics
#
# PyMC does not filter. Its sampler, NUTS, moves the parameters and all the states together, along the gradient of their
# joint density. When it works it is very efficient, and when it does not, it usually says so. This lesson is about
# reading what it says.
#
# ## The Nile in PyMC
#
# A local level is one line. We take only the first 20 flows, which leave σ poorly known.

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import sealpop

flows = sealpop.load_model("local-level").counts.values[:20, 0]
sampling = {"chains": 4, "cores": 2, "nuts_sampler": "nutpie", "random_seed": 1, "progressbar": False}

# Slow: about 10 seconds, most of it compiling.
with pm.Model() as nile:
    sigma, tau = pm.HalfNormal("sigma", 50), pm.HalfNormal("tau", 150)
    level = pm.GaussianRandomWalk("level", 0, sigma, init_dist=pm.Normal.dist(1100, 200), shape=20)
    pm.Normal("flow", level, tau, observed=flows)
    trace = pm.sample(**sampling)
print(int(trace.sample_stats["diverging"].sum()), "divergences")
az.summary(trace, var_names=["sigma", "tau"])

# %% [markdown]
# Read three things before any estimate.
#
# - **`r_hat`** compares the chains with each other. It should be under 1.01.
# - **`ess_bulk`** is how many independent draws they are worth. It should be at least 400.
# - **A divergence** is a trajectory that flew off, because the density curved too sharply for its steps. There should
#   be none, since they mark a region that the sampler cannot enter.
#
# This fit fails. When σ is small, the states must all be nearly equal, so the posterior narrows to a funnel.
# `from_pymc` translates the same `pm.Model` for the exact engine, which shows what NUTS has missed.

# %%
exact = sealpop.fit(sealpop.from_pymc(nile)).to_arviz()["posterior"]
figure, panels = plt.subplots(1, 2, figsize=(9, 3), sharex=True, sharey=True, layout="constrained")
for axes, (title, draws) in zip(panels, {"NUTS": trace.posterior, "Exact": exact}.items(), strict=True):
    steps = draws["level"].values[..., 10] - draws["level"].values[..., 9]
    axes.semilogy(steps.ravel(), draws["sigma"].values.ravel(), ".", markersize=2)
    axes.set(title=title, xlabel="The step into the eleventh year")
panels[0].set(ylabel="σ")
plt.show()

# %% [markdown]
# The cure is a *non-centred* form. Sample standard normal variables z, and let each step be σ·z. The model is the same,
# but z does not narrow with σ. That is the first exercise.
#
# ## The seals in PyMC
#
# Whole numbers of seals have no gradient. So each binomial draw is *relaxed* to its mean plus its SD times a standard
# normal z, which is non-centred as well:
#
# $$\mathrm{Binomial}(n, p) \approx n\,p + z\,\sqrt{n\,p\,(1 - p)}$$

# %%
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
# For a thousand females the two are all but the same. For eight, the relaxation can have more survivors than females.
#
# `sealpop/reference/pymc_model.py` is lesson 5's model with that one change, written out to be read. `to_pymc` builds
# the same for any model, in coordinates that suit NUTS better.

# %%
# Slow: about 30 seconds, most of it compiling.
model = sealpop.load_model(regions=["Outer Hebrides"])
with sealpop.to_pymc(model):
    seals = pm.sample(600, tune=300, target_accept=0.95, **sampling)
print(int(seals.sample_stats["diverging"].sum()), "divergences")
az.summary(seals, var_names=["phi_a", "phi_pmax", "chi"], round_to=3)

# %% [markdown]
# Diagnostics can only show that something is wrong. An independent answer can show that it is right.

# %%
comparison = sealpop.compare_engines(model, draws=seals)
comparison

# %%
comparison.plot("phi_pmax")

# %% [markdown]
# ## When the relaxation breaks
#
# Each z also gives an exact binomial, so each draw of NUTS has an exact twin, and the ratio of their likelihoods is an
# importance weight. sealpop's `nuts` engine checks those weights. These counts are simulated, for a colony that starts
# with six pups.

# %%
first_counts = pd.DataFrame({"year": range(2000, 2012), "pups": 6})
small = sealpop.simulate(pups=first_counts, parameters={"phi_a": 0.95, "phi_pmax": 0.5, "psi": 100}, seed=1).model
print(sealpop.fit(small, engine="nuts", ess=100).problems[-1])

# %% [markdown]
# A count of six is much less likely if the truth is 5 than if it is 5.8. No diagnostic of the chain itself would show
# that.
#
# ## Exercises
#
# 1. Write the Nile's model in non-centred form, and sample it. Mark it with `sealpop.compare_engines(nile, draws=...)`,
#    which should say that your draws agree.
# 2. A tagging study puts adult survival at 0.93, with a standard error of 0.01. Find the new posterior for the seals
#    without sampling again. How would you add the study to the PyMC model?
