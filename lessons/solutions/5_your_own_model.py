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
# # Solutions to lesson 5
#
# These cells carry on from the end of the lesson.

# %% tags=["lesson"]
# %%capture
# %run -i "../5_your_own_model.py"

# %% [markdown]
# **1.** The look-ahead chooses *which* particles to step, by where they are expected to land. The step itself is
# still blind, and here its noise is nearly all that matters. With it or without, the ancestors are gone in a few years.

# %%
settings = {on: sealpop.FilterSettings(particles=5000, initial_rejection=0, look_ahead=on) for on in (True, False)}
runs = {on: pd.DataFrame(sealpop.ParticleFilter(models["census"], one, seed=1)) for on, one in settings.items()}
pd.DataFrame({f"look_ahead={on}": run.set_index("year")["ancestors"] for on, run in runs.items()}).head(8)

# %% [markdown]
# **2.** Once every year has some survivors, the variance is about the sum of 1/ESS over the years, so it falls as
# 1/size. It takes thousands, where ten guided particles would do.

# %%
pd.Series({size: errors("census", size=size).std() for size in (500, 2000, 8000)}, name="SD").round(2)

# %% [markdown]
# **3.** No. It has the same fault the other way round: it draws from the counts' errors, so it fails when those are
# much wider than the process noise. Draw from the narrower of the two, or better, from their product.

# %%
taus["vague"] = 3.0
models["vague"] = sealpop.simulate(voles(np.ones(20), 3.0), parameters=truth, seed=1).model
exact["vague"] = sealpop.likelihood(models["vague"], parameters=truth).log_likelihood
pd.DataFrame({"blind": errors("vague"), "guided": errors("vague", guided=True)}).agg(["mean", "std"]).round(2)
