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
# # Solutions to lesson 3
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../3_pymc.py"

# %% [markdown]
# **1.** `to_pymc` gives an ordinary `pm.Model`, so the study is one more observed variable. PyMC takes a little while
# to compile it the first time.

# %%
import arviz as az
import pymc as pm

with sealpop.to_pymc(model) as extended:
    pm.Normal("tagging", mu=extended["phi_a"], sigma=0.01, observed=0.93)
    trace = pm.sample(
        500, tune=400, chains=2, nuts_sampler="nutpie", target_accept=0.95, random_seed=1, progressbar=False
    )
az.summary(trace, var_names=["phi_a", "phi_pmax"], round_to=4)

# %% [markdown]
# **2.** New data only multiply the posterior by their likelihood, so re-weight the exact draws.

# %%
from dataclasses import replace

log_weight = posterior.log_weight + stats.norm.logpdf(0.93, posterior["phi_a"], 0.01)
replace(posterior, log_weight=log_weight).table(["phi_a", "phi_pmax"]).round(4)
