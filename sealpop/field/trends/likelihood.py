"""The negative binomial likelihood of a log-linear model, and its maximum. The variance is mean + mean²/θ.

The usual reweighted least squares can cycle for ever on a series with a run of zeros. For a given θ the likelihood is
concave in the coefficients, so Newton's method with halved steps cannot.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

LOG_THETA = (-4.0, 16.0)
MOST_STEPS = 200
# In units of log likelihood.
SETTLED = 1e-9


class Unconverged(ArithmeticError):
    pass


def log_likelihood(counts: np.ndarray, mean: np.ndarray, theta: float) -> float:
    ways = -special.betaln(theta, counts + 1) - np.log(counts + theta)
    return float((ways + special.xlogy(counts, mean / theta) - (counts + theta) * np.log1p(mean / theta)).sum())


def information(design: np.ndarray, mean: np.ndarray, theta: float) -> np.ndarray:
    """Fisher's, for the coefficients."""
    return (design.T * (mean / (1 + mean / theta))) @ design


def maximise(design: np.ndarray, counts: np.ndarray, theta: float, penalty: np.ndarray | None = None) -> np.ndarray:
    """The coefficients that maximise the log likelihood less Σ penalty·coefficient²/2."""
    ridge = np.diag(np.zeros(design.shape[1]) if penalty is None else penalty)

    def gain(step: np.ndarray) -> float:
        # Taken as a difference term by term, as the likelihood of large counts has few digits to spare.
        change = design @ step
        rise = counts @ change - (counts + theta) @ np.log1p(mean / (theta + mean) * np.expm1(change))
        return rise - step @ ridge @ (found + step / 2)

    found = np.linalg.solve(design.T @ design + ridge, design.T @ np.log(counts + 0.5))
    for _ in range(MOST_STEPS):
        mean = np.exp(design @ found)
        slope = design.T @ ((counts - mean) / (1 + mean / theta)) - ridge @ found
        curvature = (design.T * (mean * (1 + counts / theta) / (1 + mean / theta) ** 2)) @ design + ridge
        step = np.linalg.solve(curvature, slope)
        if abs(slope @ step) < SETTLED:
            return found + step
        step /= max(1, np.abs(design @ step).max() / 10)
        while not gain(step) > 0 and np.abs(step).max() > 1e-14:
            step /= 2
        found = found + step
    raise Unconverged


def least(cost: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Where `cost` is least. A coarse grid comes first, as it may have several dips."""
    grid = np.linspace(low, high, 7)
    costs = np.nan_to_num([cost(x) for x in grid], nan=np.inf)
    near = grid[max(costs.argmin() - 1, 0) : costs.argmin() + 2]
    found = optimize.minimize_scalar(cost, bounds=(near[0], near[-1]), options={"xatol": tolerance})
    if not (found.success and np.isfinite(found.fun)):
        raise Unconverged
    return float(found.x if found.fun <= costs.min() else grid[costs.argmin()])


def best_theta(log_likelihood: Callable[[float], float]) -> float:
    return float(np.exp(least(lambda x: -log_likelihood(np.exp(x)), *LOG_THETA, 1e-4)))
