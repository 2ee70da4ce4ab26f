"""A few numbers that change when what a model computes changes, and not from one machine to the next."""

from typing import Any

import numpy as np

from sealpop.models.loading import description_of
from sealpop.models.model import Model
from sealpop.models.rehearsal import PARTICLES, fixed_stream, rehearse

# Rounding moves a fingerprint by about 1e-12. Changing a rate by one part in a million moves it by about 1e-5.
TOLERANCE = 1e-7


def fingerprint(model: Model) -> dict[str, Any]:
    """Random projections of a rehearsal. Compare two with `differences`, never for equality."""
    done = rehearse(model)
    shape = (len(model.counts.regions), PARTICLES)
    arguments = [np.broadcast_to(x, shape) for draw in done.draws for pair in draw.arguments for x in pair]
    parts = {"steps": [*done.states, *arguments], "likelihood": done.likelihoods, "outputs": done.reported}
    found = {name: _projected(arrays) for name, arrays in parts.items()}
    return {"own_code": description_of(model) is None, "computes": found}


def _projected(arrays: list[np.ndarray]) -> list[float]:
    # On this scale a rounding error is tiny however large the value, and infinities and NaN are told apart.
    values = np.arcsinh(np.concatenate([np.ravel(x) for x in arrays]))
    values = np.nan_to_num(values, nan=777.0, posinf=888.0, neginf=-888.0)
    weights = fixed_stream(0, 1).uniform(-1, 1, (2, len(values)))
    return (weights * values).sum(axis=1).tolist()


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The parts of the model that two fingerprints disagree on."""
    return [
        name
        for name, numbers in new["computes"].items()
        if not np.allclose(old["computes"][name], numbers, rtol=1e-12, atol=TOLERANCE)
    ]
