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
# # Solutions to lesson 4
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../4_bias.py"

# %% [markdown]
# **1.** No. More particles only take the error to the limit's, and it is nearly there already. Spend them on a
# discount nearer 1, where the error is mostly noise. An error of `NaN` marks a filter so poor that its own Monte Carlo
# error cannot be trusted.

# %%
study.overview.set_index(["discount", "particles"])[["total_error", "total_error_mcse"]].sort_index().round(2)

# %% [markdown]
# **2.** The ESS is N/C. A mean's Monte Carlo error is the posterior SD over the square root of the ESS, so an error of
# 0.05 SD needs an ESS of 400. The first figure is close to the ancestral ESS that the fit in lesson 2 reported.

# %%
print(f"600,000 particles are worth about {600_000 / budget.particles(ess=1):.0f} draws.")
print(f"An ESS of 400 needs about {budget.particles(ess=400) / 1e6:.0f} million particles.")

# %% [markdown]
# **3.** A particle must now be right about two capacities and two populations at once. The chances of that multiply,
# so each region multiplies the cost, where one might have hoped that it would add to it. With all four regions, even
# one effective draw is out of reach.

# %%
sealpop.budget(regions=["Inner Hebrides", "Outer Hebrides"]).overview.round(-3)
