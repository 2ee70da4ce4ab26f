"""The parts of `to_pymc`'s model in PyTensor's own operations, from running the model's code on tensors.

Each function takes and gives what the compiled tape of the same purpose in `sealpop.engines.nuts.densities` does.
"""

from collections.abc import Callable
from functools import wraps

import pytensor
import pytensor.tensor as pt

from sealpop.engines.nuts.densities import first_cells, with_counts
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.arrays import Array, normal_log_density
from sealpop.models.draws import Relaxed
from sealpop.models.streams import Stream


def explained[**P](function: Callable[P, Array]) -> Callable[P, Array]:
    """NumPy's functions and `if` can serve the other engines, and fail only on tensors."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> Array:
        try:
            return function(*arguments, **options)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise InputError(
                f"The model's code does not run on PyTensor's tensors ({error}). Take its functions from p.xp or "
                "draw.xp, with where in place of if; or leave out pure=True."
            ) from error

    return call


@explained
def path(model: Model, names: list[str], theta: Array, first_noise: Array, noise: Array, first_counts: Array) -> Array:
    """These quantities and then each year's `log_correction`, as (year, quantity, region)."""
    params, years = model.params(theta[:, None]), len(model.counts.years)
    states, classes = _first_state(model, theta, first_noise, first_counts)[None], range(model.sizes[0])

    def step(t: Array, last: Array, noise: Array, theta: Array) -> Array:
        params, draw = model.params(theta[:, None]), Relaxed(noise[t - 1][..., None], pt)
        return _stacked(model, model.next_state([last[k][:, None] for k in classes], params, draw, t), draw)

    if years > 1:
        # PyMC cannot replace a random variable that a scan reads and is not handed.
        later = pytensor.scan(step, pt.arange(1, years), states[0], [pt.as_tensor(noise), theta], return_updates=False)
        states = pt.concatenate([states, later])
    tracked = pt.stack(model.track([states[:, k, :, None] for k in classes]), axis=1)
    quantities, correction = model.quantities(tracked, params), states[:, -1, :, None]
    rows = [*(quantities[name] for name in names), correction]
    return pt.stack([pt.broadcast_to(x, (*model.counts.values.shape, 1)) for x in rows], axis=1)[..., 0]


@explained
def first_noise_density(model: Model, theta: Array, first_noise: Array, first_counts: Array) -> Array:
    """By region."""
    correction = _first_state(model, theta, first_noise, first_counts)[-1]
    return correction + normal_log_density(first_noise, 0.0, 1.0, pt).sum(axis=0)


@explained
def count_density(model: Model, stream: Stream, theta: Array, counted: Array, counts: Array, se: Array) -> Array:
    """As (year, 1, region)."""
    params = model.params(theta[:, None])
    terms = stream.count_log_density(slice(None), counts[..., None], counted[..., None], params, pt, se[..., None])
    return model.power * terms[:, None, :, 0]


def _first_state(model: Model, theta: Array, noise: Array, first_counts: Array) -> Array:
    if model.in_first_prior.any():
        model = with_counts(model, pt.as_tensor(model.counts.values)[first_cells(model)].set(first_counts))
    draw = Relaxed(pt.as_tensor(noise)[..., None], pt)
    return _stacked(model, model.first_state(model.params(theta[:, None]), draw), draw)


def _stacked(model: Model, state: list[Array], draw: Relaxed) -> Array:
    """A state's classes and then its `log_correction`, as (row, region)."""
    shape = len(model.counts.regions), 1
    return pt.stack([pt.broadcast_to(x, shape).astype("float64") for x in (*state, draw.log_correction)])[..., 0]
