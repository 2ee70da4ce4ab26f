"""Adaptive tempering: the way from an easy distribution to a hard one, in steps that the weights can bear."""

from collections.abc import Callable

import numpy as np

from sealpop.montecarlo.weights import Weights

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
