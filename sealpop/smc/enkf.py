"""The ensemble Kalman smoother with perturbed observations, and the parameters in the state (Evensen 2009).

Each member is simulated from the model. It is then shifted towards the data by a linear regression across the
ensemble, where a particle filter would weigh it. With many members that is exact for a linear-Gaussian model at
fixed parameters, and only there. A parameter is learnt through its correlation with the predicted data, so one
that only sets a variance keeps its prior.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from sealpop.errors import FitError

if TYPE_CHECKING:
    from sealpop.engines.algorithm import Task


@np.errstate(all="ignore")
def enkf(task: "Task") -> dict[str, Any]:
    model, size, rows = task.model, task.particles, len(task.data)
    theta = model.prior(size)
    x = model.start(size, theta)
    paths, log_likelihood, filtered = np.zeros((size, rows, x.shape[1])), 0.0, []
    for t in range(rows):
        paths[:, t] = model.step(t, x, theta) if t else x
        data, mean, sd = model.observed(t, paths[:, t], theta)
        if not np.isfinite(np.square(np.hstack([paths[:, t], mean, sd])).sum()):
            raise FitError(
                f"At time {model.times[t]}, a member's state or prediction is undefined or infinite: linear updates "
                "have taken it where the model does not hold. Use --engine exact or smc2."
            )
        if len(data):
            spread = mean - mean.mean(axis=0)
            covariance = spread.T @ spread / (size - 1) + np.diag(np.mean(sd**2, axis=0))
            # Each value is taken in its own SDs, or one in small units would pass for rounding error and be dropped.
            units = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
            spread, correlation = spread / units, covariance / np.outer(units, units)
            predicted = stats.multivariate_normal(cov=correlation, allow_singular=True)
            log_likelihood += predicted.logpdf((data - mean.mean(axis=0)) / units) - np.log(units).sum()
            innovations = (data - task.rng.normal(mean, sd)) / units
            # The gain, but for the covariance with whatever is updated, which `spread` supplies.
            pulls = innovations @ np.linalg.pinv(correlation, hermitian=True) / (size - 1)
            paths[:, : t + 1] += np.tensordot(pulls, np.tensordot(spread.T, paths[:, : t + 1], 1), 1)
            unbounded = model.unbound(theta)
            shifted = model.bound(unbounded + pulls @ (spread.T @ unbounded))
            theta = np.where(model.log_prior(shifted)[:, None] > -np.inf, shifted, theta)
        x = paths[:, t] = model.nearest(paths[:, t])
        filtered.append({name: values.mean(axis=0) for name, values in model.quantities(x, theta).items()})
    return {
        # A normal approximation. With free parameters it is not near the evidence.
        "log_evidence": None if model.names else log_likelihood,
        "filtering": {name: [means[name] for means in filtered] for name in filtered[0]},
        "draws": model.draws(theta, model.nearest(paths)) if model.names else None,
    }
