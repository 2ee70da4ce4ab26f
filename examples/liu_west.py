"""Liu and West's filter as a user's own algorithm, with its discount as a setting to study."""

import numpy as np


def liu_west(task):
    model, size, rng, discount = task.model, task.particles, task.rng, task.settings.get("discount", 0.99)
    shrinkage = (3 * discount - 1) / (2 * discount)
    theta = model.prior(size)
    x = model.start(size, theta)
    log_weight = model.weigh(0, x, theta)
    for t in range(1, len(task.data)):
        # Like sealpop's own, it weighs the first two rows together, and passes over a row with no data.
        if t > 1 and model.used[t].any():
            weights = np.exp(log_weight - log_weight.max())
            weights /= weights.sum()
            u = model.unbound(theta)
            mean, covariance = weights @ u, np.atleast_2d(np.cov(u.T, aweights=weights, bias=True))
            parents = np.searchsorted(weights.cumsum(), (np.arange(size) + rng.random()) / size).clip(max=size - 1)
            jitter = rng.multivariate_normal(0 * mean, (1 - shrinkage**2) * covariance, size, method="eigh")
            moved = model.bound(shrinkage * u[parents] + (1 - shrinkage) * mean + jitter)
            # A particle that would leave a truncated prior stays where it is.
            theta = np.where(np.isfinite(model.log_prior(moved))[:, None], moved, theta[parents])
            x, log_weight = x[parents], np.zeros(size)
        x = model.step(t, x, theta)
        log_weight = log_weight + model.weigh(t, x, theta)
    return {"draws": dict(zip(model.names, theta.T, strict=True)) | {"log_weight": log_weight}}
