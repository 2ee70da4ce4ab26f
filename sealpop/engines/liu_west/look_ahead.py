"""The look-ahead (step 4b): how well a particle's expected state would explain the coming counts.

It only steers the resampling, and the weights undo it. So any positive function will do, but a zero
loses for good a particle that chance might have carried to the counts.
"""

from typing import Any

import numpy as np

from sealpop.models import Model, Observation
from sealpop.models.arrays import Array, Params, State
from sealpop.models.draws import Expected
from sealpop.models.streams import Stream

DEGREES_OF_FREEDOM = 4.0
LEAST_SD = 1e-100


def look_ahead(model: Model, t: Any, before: State, params: Params) -> Array:
    """The log weight, region by region, of the state in year t − 1. It is not yet tempered.

    Under normal errors it is the likelihood at the expected state, as in the paper. Any other likelihood
    may vanish there, so Student's density with the counts' mean and SD stands in for it.
    """
    expected = model.next_state(before, params, Expected(), t)
    if _never_vanishes(model):
        return model.state_log_likelihood(t, expected, params)
    return sum(_student(stream, t, signal, params) for stream, signal in zip(model.streams, expected, strict=False))


def _student(stream: Stream, t: Any, signal: Array, params: Params) -> Array:
    mean, sd = stream.count_moments(t, signal, params)
    sd = np.maximum(sd, LEAST_SD)
    z = (stream.counts.values[t][:, None] - mean) / sd
    terms = -(DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(z * z / DEGREES_OF_FREEDOM) - np.log(sd)
    return np.where(stream.in_likelihood[t][:, None], stream.power * terms, 0.0)


def _never_vanishes(model: Model) -> bool:
    """Normal errors do not, unless the model puts a likelihood of its own in their place."""
    methods = ("count_log_density", "log_likelihood", "state_log_likelihood")
    usual = all(getattr(type(model), name) is getattr(Model, name) for name in methods)
    normal = all(type(stream.observation).log_density is Observation.log_density for stream in model.streams)
    return normal and (usual or getattr(model, "positive_likelihood", False))
