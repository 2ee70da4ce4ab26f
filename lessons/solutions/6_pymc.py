# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Solutions to lesson 6
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../6_pymc.py"

# %% [markdown]
# **1.** The level is the first one plus the running sum of the steps. This form is hardest where σ is large, and a few
# trajectories still diverge there at the default step size. A higher `target_accept` makes the steps smaller.

# %%
# Slow: about 10 seconds, most of it compiling.
with pm.Model():
    sigma, tau = pm.HalfNormal("sigma", 50), pm.HalfNormal("tau", 150)
    steps = pm.math.concatenate([pm.Normal("start", 1100, 200, shape=1), sigma * pm.Normal("z", shape=19)])
    pm.Normal("flow", steps.cumsum(), tau, observed=flows)
    mended = pm.sample(target_accept=0.99, **sampling)
marked = sealpop.compare_engines(nile, draws=mended)
assert (marked.table["verdict"] == "agrees").all()
az.summary(mended, var_names=["sigma", "tau"])

# %% [markdown]
# **2.** New data only multiply the posterior by their likelihood, so weigh the exact draws again. In PyMC the study is
# one more observed variable: `pm.Normal("tagging", pm.modelcontext(None)["phi_a"], 0.01, observed=0.93)`.

# %%
from dataclasses import replace

posterior = comparison.reference.posterior
log_weight = posterior.log_weight + stats.norm.logpdf(0.93, posterior["phi_a"], 0.01)
replace(posterior, log_weight=log_weight).table(["phi_a", "phi_pmax"]).round(4)
