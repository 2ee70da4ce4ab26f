# ---
# jupyter:
#   jupytext: {text_representation: {extension: .py, format_name: percent}}
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Solutions to lesson 8
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../8_priors_and_forecasts.py"

# %% [markdown]
# **1.** Changing a prior multiplies each draw's weight by the new density over the old one. Her prior is a beta
# distribution between 0.6 and 1, like ours, with the mean and SD that she gave.

# %%
from dataclasses import replace

hers, ours = stats.beta(5.25, 8.75, loc=0.6, scale=0.4), model.priors([])["alpha"]
draws = fit.posterior
log_weight = draws.log_weight + hers.logpdf(draws["alpha"]) - ours.logpdf(draws["alpha"])
refit = sealpop.fit(sealpop.load_model().with_priors(alpha=hers), ess=1000).posterior
posteriors = {"our prior": draws, "hers, re-weighted": replace(draws, log_weight=log_weight), "hers, fitted": refit}
pd.DataFrame({name: one.estimate(one["adults_2010"]) for name, one in posteriors.items()}).T.round().astype(int)

# %% [markdown]
# The two means agree within their Monte Carlo errors. Fewer pups for each mother means more mothers. Re-weighting
# costs effective draws, because it leans on a tail of our posterior.
#
# **2.** A study of fecundity now does about as well as a survey of all the adults. The pups of 2010 are known, so what
# is in doubt is the number of adults for each pup. The North Sea's capacity, which dominates the forecast, had hardly
# begun to matter by then. The best survey depends on the question.

# %%
past = {name: sd_after(*survey, target="adults_2010") for name, survey in surveys.items()}
pd.DataFrame(past).T.sort_values("SD").round().astype(int)

# %% [markdown]
# **3.** If everything were normal, precisions would add. Halving the SD takes four times the precision, so the survey
# must bring three times what we have: its standard error must be our SD over √3. Re-weighting agrees.

# %%
cv = now / np.sqrt(3) / future.mean(future["adults_2020"])
print(f"A CV of {cv:.1%} leaves {sd_after('adults_2020', cv)['SD'] / now:.0%} of the SD.")
