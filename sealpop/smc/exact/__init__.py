"""The exact method: adaptive importance sampling of the parameters, over a twisted particle filter.

Every binomial is its exact quantile at some normal noise z, so a path is a function of the parameters and z. Both are
proposed by approximations, and weighed by the model itself, so the approximations decide only how quick it is.

- `fitting` is the whole control flow: search, tune, adapt, sample and check;
- `proposal` draws parameters, weighs them, and fits itself to the posterior, with `regional` for many regions.

The rest of the package uses only the names below.
"""

from sealpop.smc.exact.fitting import fit_exact, pilot_fit, second_opinion
from sealpop.smc.exact.proposal import ImportanceSampler, search

__all__ = ["ImportanceSampler", "fit_exact", "pilot_fit", "search", "second_opinion"]
