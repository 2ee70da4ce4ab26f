"""The relaxation as tapes: whole for the `nuts` engine, and in parts for a `pm.Model`.

Each draw is mean + SD·z, with z a standard normal variable. Counts are data, not part of the code,
so other counts of the same shape use the same kernels.
"""

import copy
from collections.abc import Callable
from functools import partial
from itertools import batched
from typing import Any

import numpy as np

from sealpop.compiler.tape import THETA, Tape, Whole, Yearly
from sealpop.models import Model
from sealpop.models.arrays import Array, Params, State, normal_log_density
from sealpop.models.draws import Relaxed
from sealpop.models.streams import Stream

NOISE = ("first_noise", "noise")


def filled(model: Model, table: np.ndarray | None) -> np.ndarray:
    """Missing cells hold a harmless 1, since even a masked NaN spoils a gradient."""
    return np.ones(model.counts.values.shape) if table is None else np.nan_to_num(table, nan=1.0)


def first_cells(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Indexes the counts that the first year's prior is built from, as (count, region)."""
    first = model.in_first_prior
    return np.argsort(~first, axis=0, kind="stable")[: first.sum(axis=0).max()], np.arange(first.shape[1])


def posterior_data(model: Model, settings: np.ndarray) -> np.ndarray:
    tables = [table for one in model.streams for table in (one.counts.values, one.counts.se, one.in_likelihood)]
    observed = np.stack([filled(model, table) for table in tables], axis=1)
    return np.concatenate([settings, observed[:, 0][first_cells(model)].ravel(), observed.ravel()])


def posterior_tape(
    model: Model, place: Callable[[Array, Array], tuple[Array, Array, Array]], settings: int, reading: type[Relaxed]
) -> Tape:
    """From a point, then the later years' noise, and `posterior_data` to the log posterior density.

    `place(point, settings)` gives the parameters, the first year's noise, and the log of the parameters'
    prior density times the Jacobian.
    """
    (years, regions), shapes = model.counts.values.shape, _shapes(model)
    free, surveys = len(model.priors.labels), {f"surveys {one.row}": one.row for one in model.survey_streams}

    def prior(point: Array, settings: Array) -> State:
        theta, noise, log_density = place(point, settings)
        return [*theta, *noise, log_density]

    def scored(t: Any, params: Params, made: State, noise: State, observed: State, before: Array) -> State:
        """A state's last class is its region's log density so far."""
        *state, correction = made
        total = before + correction + _standard(noise)
        for stream, signal, (count, se, used) in zip(model.streams, state, batched(observed, 3), strict=False):
            total = total + np.where(used, model.power * stream.count_log_density(t, count, signal, params, se=se), 0.0)
        return [*state, total]

    def first(t: Any, params: Params, noise: State, counts: State, observed: State) -> State:
        return scored(t, params, first_state(model, params, reading(noise), counts), noise, observed, 0.0)

    def later(t: Any, params: Params, last: State, noise: State, observed: State) -> State:
        return scored(t, params, _next_state(model, t, params, last, reading(noise)), noise, observed, last[-1])

    def total(prior: Array, last: Array, *surveyed: Array) -> State:
        return [prior[-1] + last[-1].sum(axis=0) + sum(one[0] for one in surveyed)]

    steps: tuple[Yearly | Whole, ...] = (
        Whole(prior, {"point": ..., "settings": ...}, "prior"),
        Whole(lambda prior: prior[:free], {"prior": ...}, THETA),
        Whole(lambda prior: prior[free:-1], {"prior": ...}, "first_noise"),
        Yearly(first, range(1), {"first_noise": 0, "first_counts": 0, "observed": 0}, "states"),
        Yearly(later, range(1, years), {"states": 1, "noise": 1, "observed": 0}, "states"),
        *(Whole(partial(_log_surveys, model, t), {THETA: ..., "states": t}, name) for name, t in surveys.items()),
        Whole(total, {"prior": ..., "states": years - 1} | dict.fromkeys(surveys, ...), "total"),
    )
    placed = free + model.sizes[1] * regions
    shapes |= {"point": (placed,), "settings": (settings,), "prior": (placed + 1,)}
    shapes["observed"] = years, 3 * len(model.streams), regions
    shapes |= dict.fromkeys([*surveys, "total"], (1,))
    return Tape(model, shapes, steps, ("point", "noise"), ("settings", "first_counts", "observed"), ("total",))


def path_tape(model: Model, names: list[str]) -> Tape:
    """From the parameters, the noise and the first counts to these quantities, and each year's `log_correction`."""
    years, regions = model.counts.values.shape

    def first(t: Any, params: Params, noise: State, counts: State) -> State:
        return first_state(model, params, Relaxed(noise), counts)

    def later(t: Any, params: Params, last: State, noise: State) -> State:
        return _next_state(model, t, params, last, Relaxed(noise))

    def reported(t: Any, params: Params, state: State) -> State:
        quantities = model.quantities(_as_path(model, state[:-1]), params)
        return [*(np.broadcast_to(quantities[name], (1, *state[0].shape))[0] for name in names), state[-1]]

    steps = (
        Yearly(first, range(1), {"first_noise": 0, "first_counts": 0}, "states"),
        Yearly(later, range(1, years), {"states": 1, "noise": 1}, "states"),
        Yearly(reported, range(years), {"states": 0}, "quantities"),
    )
    shapes = _shapes(model) | {"quantities": (years, len(names) + 1, regions)}
    return Tape(model, shapes, steps, (THETA, *NOISE), ("first_counts",), ("quantities",))


def first_noise_tape(model: Model) -> Tape:
    """From the parameters, the first year's noise and the first counts to that noise's log density, by region."""

    def density(t: Any, params: Params, noise: State, counts: State) -> State:
        return [first_state(model, params, Relaxed(noise), counts)[-1] + _standard(noise)]

    shapes = {name: _shapes(model)[name] for name in (THETA, "first_noise", "first_counts")}
    step = Yearly(density, range(1), {"first_noise": 0, "first_counts": 0}, "density")
    shapes["density"] = (1, 1, len(model.counts.regions))
    return Tape(model, shapes, (step,), (THETA, "first_noise"), ("first_counts",), ("density",))


def count_tape(model: Model, stream: Stream) -> Tape:
    """From the parameters, what is counted, the counts and their standard errors to each count's log likelihood."""

    def density(t: Any, params: Params, counted: State, count: State, se: State) -> State:
        return [model.power * stream.count_log_density(t, count[0], counted[0], params, se=se[0])]

    years, regions = model.counts.values.shape
    reads = dict.fromkeys(["counted", "counts", "se"], 0)
    shapes = {THETA: _shapes(model)[THETA]} | dict.fromkeys([*reads, "density"], (years, 1, regions))
    step = Yearly(density, range(years), reads, "density")
    return Tape(model, shapes, (step,), (THETA, "counted", "counts"), ("se",), ("density",))


def first_state(model: Model, params: Params, draw: Relaxed, counts: State) -> State:
    """With these first counts in place of the model's. Its `log_correction` follows the state."""
    if counts:
        given = np.stack(counts)[..., 0]
        values = model.counts.values.astype(given.dtype).view(type(given))
        values[first_cells(model)] = given
        model = with_counts(model, values)
    return [*model.first_state(params, draw), draw.log_correction]


def with_counts(model: Model, values: Array) -> Model:
    model = copy.copy(model)
    object.__setattr__(model, "counts", _Replaced(model.counts, values))
    return model


class _Replaced:
    """Counts whose values may be symbols, which `Counts` itself would refuse."""

    def __init__(self, counts: Any, values: Array) -> None:
        self._counts, self.values = counts, values

    def __getattr__(self, name: str) -> Any:
        return getattr(self._counts, name)


def _next_state(model: Model, t: Any, params: Params, last: State, draw: Relaxed) -> State:
    return [*model.next_state(last[:-1], params, draw, t), draw.log_correction]


def _standard(noise: State) -> Array:
    return sum(normal_log_density(z, 0.0, 1.0) for z in noise)


def _as_path(model: Model, state: State) -> Array:
    return np.stack(model.track(state))[None]


def _log_surveys(model: Model, t: int, theta: Array, state: Array) -> State:
    return [model.survey_log_likelihood(t, list(state[:-1]), model.params(theta))]


def _shapes(model: Model) -> dict[str, tuple[int, ...]]:
    (years, regions), (classes, first_draws, draws) = model.counts.values.shape, model.sizes
    return {
        THETA: (len(model.priors.labels),),
        "first_noise": (1, first_draws, regions),
        "noise": (years - 1, draws, regions),
        "first_counts": (1, len(first_cells(model)[0]), regions),
        "states": (years, classes + 1, regions),
    }
