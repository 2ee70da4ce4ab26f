"""Adaptive tempering: the way from an easy distribution to a hard one, in steps that the weights can bear."""

from collections.abc import Callable

import numpy as np

from sealpop.smc.weights import Weights

# Particles are resampled and moved when their ESS would fall below this share.
EVEN = 0.5
# A guard against endless tempering of one row, as on an observation with no error.
MOST_STEPS = 50
# Runs whose log evidences scatter more than this have each missed some of the posterior.
MOST_SCATTER = 1.5

# Powers are bisected on a log scale, from this least one, to within a part in 100,000.
LEAST_POWER, HALVINGS = 1e-30, 24


def next_power(log_weights: Callable[[float], np.ndarray], low: float, ess: float) -> float:
    """The largest power from `low` to 1 at which the weights still have this ESS."""
    high = 1.0
    if Weights(log_weights(high)).ess >= ess:
        return high
    for _ in range(HALVINGS):
        middle = np.sqrt(max(low, LEAST_POWER) * high)
        low, high = (middle, high) if Weights(log_weights(middle)).ess >= ess else (low, middle)
    return low


def tempered(log_base: np.ndarray | float, log_ratio: np.ndarray) -> Callable[[float], np.ndarray]:
    """The usual weights: base·ratio^power."""
    return lambda power: log_base + power * log_ratio


def next_share(weights: Weights, gain: np.ndarray, size: int) -> float:
    """How much of the log `gain` keeps the weights even, for particles that are resampled to this `size`."""
    return next_power(tempered(weights.log, gain), 0.0, min(EVEN * size, 0.9 * weights.ess))
