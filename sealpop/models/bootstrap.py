"""Turns a survey's bootstrap replicates into the shifted gamma that a model takes."""

from typing import Any

import numpy as np

from sealpop.arguments import checked
from sealpop.errors import InputError
from sealpop.models.distributions import Gamma


@checked
def fit_shifted_gamma(replicates: Any) -> Gamma:
    """Maximum likelihood for κ0 + Ga(κ1, κ2) with κ0 ≥ 0, by profiling over the shift κ0."""
    from scipy import optimize, stats

    try:
        values = np.asarray(replicates, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError("The replicates must be a list or array of numbers.") from None
    if len(values) < 20 or not (np.isfinite(values) & (values > 0)).all() or np.ptp(values) == 0:
        raise InputError("A shifted gamma needs at least 20 replicates, all positive and not all the same.")

    def given(shift: float) -> Gamma:
        shape, _, scale = stats.gamma.fit(values, floc=shift)
        return Gamma(float(shape), float(scale), float(shift))

    # The likelihood is unbounded as the shift reaches the least replicate, so the search stops short.
    limit = max(values.min() - 0.01 * values.std(), 0.0)
    best = optimize.minimize_scalar(lambda shift: -given(shift).log_density(values).sum(), bounds=(0, limit))
    if not (best.success and np.isfinite(best.fun)):
        raise InputError("The shifted gamma's fit did not converge. Check the replicates for outliers.")
    return given(best.x)
