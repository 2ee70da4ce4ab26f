# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # 8. Priors, checks and forecasts
#
# A fit is the start of an assessment. Before anyone acts on it, we should know how much of it came from the priors,
# and whether the model describes the data. Then we can look ahead, and ask what to measure next.
#
# ## What the priors say
#
# Priors that look harmless one at a time can together say something odd. So simulate from them, with
# `sealpop/reference/model.py`, before looking at any count but the first.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

import sealpop
from sealpop.reference import model

rng, orkney = np.random.default_rng(1), model.COUNTS[["Orkney"]]
theta = np.array([prior.rvs(10_000, rng) for prior in model.priors(["Orkney"]).values()])
grows = model.crowding(theta) > 0
print(f"The population cannot grow in {1 - grows.mean():.0%} of the draws, and the prior leaves those out.")

theta = theta[:, grows][:, :100]
states = [model.first_state(orkney.to_numpy()[0], theta, rng)]
for _ in orkney.index[1:]:
    states.append(model.next_state(states[-1], theta, rng.binomial))
figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.semilogy(orkney.index, [n[0, 0] for n in states], color="grey", linewidth=0.4)
axes.semilogy(orkney, "ko", markersize=3)
axes.set(xlabel="Year", ylabel="Pups born in Orkney")
plt.show()

# %% [markdown]
# The counts lie among the grey paths, so the priors do not rule them out. But no path falls for long. This model
# takes it for granted that seals increase until they are crowded, and it would be the wrong one for a decline.
#
# ## How much of the answer is the priors?
#
# Now fit all four regions, with the independent survey of adults in 2008 and without it. `prior_share` is the share
# of the posterior variance that comes from the priors.

# %%
fits = {"pups alone": sealpop.fit(survey=False, ess=2000), "with the survey": sealpop.fit(ess=2000)}
rows = {name: one.summary.merge(one.tables["sensitivity"], on="quantity").iloc[-1] for name, one in fits.items()}
shown = ["quantity", "mean", "sd", "mcse", "prior_share", "strongest_prior"]
pd.DataFrame(rows).T[shown].infer_objects().round({"mean": -2, "sd": -2, "mcse": -1, "prior_share": 2})

# %% [markdown]
# Without the survey, the number of adults is almost wholly a statement about the priors, and above all about the one
# on fecundity. Lesson 5 showed why: pups do not fix the adults.
#
# ## Does the model describe the counts?
#
# A *posterior predictive check* simulates new counts from each posterior draw, and asks how often they show some
# pattern as strongly as the real counts do. A small p-value means that the model seldom makes that pattern.

# %%
fit = fits["with the survey"]
print(fit.verdict)
fit.checks[["check", "p_value", "mcse", "threshold", "passed"]].round(3)

# %%
residuals = fit.tables["residuals"].pivot(index="year", columns="region", values="residual")[model.COUNTS.columns]
figure, panels = plt.subplots(1, 4, figsize=(10, 2.6), sharey=True, layout="constrained")
for axes, region in zip(panels, residuals, strict=True):
    axes.plot(residuals[region], "o", markersize=4)
    axes.axhline(0, color="grey")
    axes.set(title=region, xlabel="Year")
panels[0].set(ylabel="Residual (SDs)")
plt.show()

# %% [markdown]
# The published model fails. Orkney's counts lie below the fit for years, and then above it for years, which
# independent errors would seldom do. One set of rates, the same in every region and year, cannot follow them. The fit
# has converged, so this is a fault of the model and not of the computing. A real assessment would now try rates that
# vary, with the option `drift`. We go on with this model, and remember that its intervals are too confident.
#
# ## Forecasts
#
# A forecast carries each posterior draw on from its own last state, with its own parameters. So it holds both what we
# do not know and what is left to chance. Here are ten years, with no removals and with two levels of them.

# %%
forecast = sealpop.forecast(fit, years=10, removals=[0, 3000, 6000])
forecast.plot("adults", "North Sea")

# %%
columns = ["removals", "median", "lower", "upper", "probability_of_decline", "probability_of_decline_mcse"]
forecast.scenarios[columns].round(dict.fromkeys(columns[:4], -2) | dict.fromkeys(columns[4:], 3))

# %% [markdown]
# The table is of seals of all ages, in all four regions, in 2020. The North Sea's band fans out because that region
# is still growing, and the counts cannot yet say where it will stop.
#
# ## Which survey next?
#
# Suppose that there is money for one study, and that we want to know the number of adults N in 2020. New data z only
# multiply each draw's weight by their likelihood. So we can try a survey before paying for it: take one draw as the
# truth, simulate z, re-weight all the draws, and note the variance of N that is left. The average over many such
# trials is what the survey can be expected to leave:
#
# $$\mathrm{E}_z\left[\mathrm{Var}(N \mid y, z)\right]$$

# %%
future = forecast.posterior


def sd_after(label, cv, target="adults_2020", trials=500):
    """The SD of `target` to expect after measuring `label` with this coefficient of variation."""
    rng, weights = np.random.default_rng(1), future.weights.normalised
    measured, wanted = future[label], future[target]
    results = rng.choice(measured, trials, p=weights) * rng.normal(1, cv, trials)
    log_likelihood = stats.norm.logpdf(results[:, None], measured, cv * measured)  # (trial, draw)
    updated = softmax(future.log_weight + log_likelihood, axis=1)
    variances = updated @ wanted**2 - (updated @ wanted) ** 2
    sd = np.sqrt(variances.mean())
    return {
        "SD": sd,
        "error from the trials": stats.sem(variances) / (2 * sd),
        "typical ESS": np.median(1 / (updated**2).sum(axis=1)),
    }


surveys = {
    "Orkney's pups in 2020, to 8%": ("pups_2020[Orkney]", 0.08),
    "North Sea pups in 2020, to 8%": ("pups_2020[North Sea]", 0.08),
    "all adults in 2020, to 10%": ("adults_2020", 0.10),
    "North Sea adults in 2020, to 10%": ("adults_2020[North Sea]", 0.10),
    "fecundity, to 3%": ("alpha", 0.03),
    "adult survival, to 0.5%": ("phi_a", 0.005),
}
now = future.sd(future["adults_2020"])
print(f"With no new study, the SD is {now:,.0f} ± {now * future.sd_mcse(future['adults_2020']):,.0f}.")
pd.DataFrame({name: sd_after(*survey) for name, survey in surveys.items()}).T.sort_values("SD").round().astype(int)

# %% [markdown]
# Most of the doubt about 2020 is about where the North Sea will stop, so the best study is of the adults there, and
# even a count of its pups helps. Another count of Orkney's pups would tell us almost nothing, though it is the largest
# colony: we know already what it would find.
#
# Re-weighting can be trusted only while it leaves many draws, so watch the ESS. All the rows use the same draws, and
# share the Monte Carlo error that is printed above the table.
#
# ## Exercises
#
# 1. A colleague thinks that fecundity is 0.75, with an SD of 0.05. Find her estimate of the adults in 2010 without
#    fitting again, and then check it with a fit.
# 2. Which study would best narrow the number of adults in 2010, and not in 2020? Why is the order different?
# 3. How precise must a survey of all adults be to halve the SD in 2020?
