"""Runs a model forward through all its years under any NumPy reading."""

from collections.abc import Callable

import numpy as np

from sealpop.models.arrays import Params, stack
from sealpop.models.draws import Draws
from sealpop.models.model import Model


def run_forward(model: Model, params: Params, reading: Callable[[int], Draws]) -> tuple[np.ndarray, np.ndarray]:
    """The path and the last state, where `reading(t)` makes year t's draws."""
    state = model.first_state(params, reading(0))
    tracked = [stack(model.track(state))]
    for t in range(1, len(model.counts.years)):
        state = model.next_state(state, params, reading(t), t)
        tracked.append(stack(model.track(state)))
    return stack(tracked), stack(state)


def path_log_likelihood(model: Model, path: np.ndarray, params: Params) -> np.ndarray:
    """Of all the data, for each particle's path."""
    observed = model.observed
    counts = sum(observed.log_likelihood(t, observed.signals(row), params).sum(axis=0) for t, row in enumerate(path))
    return counts + model.log_survey(path, params)
