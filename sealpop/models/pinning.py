"""Streams that have no error. Each value pins down one normal draw of its step, whose density is its likelihood.

Such a stream's signal, as engines see it, is its mean before that draw. So to them it is an ordinary stream with
normal errors, whose SD is the one that the draw gives it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Params, State
from sealpop.models.draws import Draws, Expected
from sealpop.models.model import Model
from sealpop.models.observations import NormalErrors, Observation
from sealpop.models.priors import Priors
from sealpop.models.probing import Rehearsed, some_parameters

# One step with these draws: the streams' signals, and then the rest of the state.
type Step = Callable[[Draws], State]
# From the state before, or None for the first; the parameters of that row; and `xp`.
type StepMaker = Callable[[State | None, Params, Any], Step]


def has_no_error(observation: Observation, priors: Priors) -> bool:
    if not isinstance(observation, NormalErrors) or observation.centre is not None:
        return False
    scale = observation.scale
    return bool(np.all((priors.fixed.get(scale) if isinstance(scale, str) else scale) == 0))


class Recording(Draws):
    """Hands on the draws of `source`, after any that are `given`. It keeps their values, and normals' moments."""

    def __init__(self, source: Draws, given: Sequence[Array] = ()) -> None:
        self.source, self.xp, self.given = source, source.xp, given
        self.values: list[Array] = []
        self.normals: dict[int, tuple[Array, Array]] = {}

    def _next(self, method: str, *arguments: Array) -> Array:
        index = len(self.values)
        self.values.append(self.given[index] if index < len(self.given) else getattr(self.source, method)(*arguments))
        return self.values[index]

    def binomial(self, n: Array, p: Array) -> Array:
        return self._next("binomial", n, p)

    def negative_binomial(self, n: Array, p: Array) -> Array:
        return self._next("negative_binomial", n, p)

    def poisson(self, mean: Array) -> Array:
        return self._next("poisson", mean)

    def gamma(self, shape: Array, scale: Array) -> Array:
        return self._next("gamma", shape, scale)

    def categorical(self, weights: Sequence[Array]) -> Array:
        return self._next("categorical", weights)

    def scattered(self, mean: Array, sd: Array, factor: Array) -> Array:
        return self._next("scattered", mean, sd, factor)

    def normal(self, mean: Array, sd: Array) -> Array:
        self.normals[len(self.values)] = mean, sd
        return self._next("normal", mean, sd)

    def whole(self, x: Array) -> Array:
        return self.source.whole(x)

    def replayed(self, step: Step, index: int, value: Array) -> State:
        """The step again, with the same draws before this one, this `value` for it, and means after it."""
        means = Expected()
        means.xp, means.whole = self.xp, self.whole  # type: ignore[method-assign]
        return step(Recording(means, [*self.values[:index], value]))


class Pinning(Recording):
    """`pins` gives the stream that each draw is pinned by, and `data` each stream's value and whether there is one."""

    def __init__(self, source: Draws, step: Step, pins: Mapping[int, int], data: Mapping[int, tuple[Array, Array]]):
        super().__init__(source)
        self.step, self.pins, self.data = step, pins, data
        self.means: dict[int, Array] = {}
        self.sds: dict[int, Array] = {}

    def normal(self, mean: Array, sd: Array) -> Array:
        index, free = len(self.values), super().normal(mean, sd)
        if (stream := self.pins.get(index)) is not None:
            centre, moved = (self.replayed(self.step, index, x)[stream] for x in (mean, mean + sd))
            self.means[stream], self.sds[stream] = centre, self.xp.abs(moved - centre)
            if stream in self.data:
                value, seen = self.data[stream]
                self.values[index] = self.xp.where(seen > 0, mean + sd * (value - centre) / (moved - centre), free)
        return self.values[index]

    def state(self) -> State:
        return [self.means.get(k, x) for k, x in enumerate(self.step(self))]


def pinned_draw(step: Step, source: Draws, stream: int) -> tuple[int, Array] | None:
    """The last draw that a stream's signal depends on, and the SD that it gives the signal.

    None unless that draw is normal, and the signal linear in it.
    """
    draws = Recording(source)
    signal = step(draws)[stream]
    for index in reversed(range(len(draws.values))):
        nudged = [*draws.values[:index], draws.values[index] + 1, *draws.values[index + 1 :]]
        if np.array_equal(step(Recording(source, nudged))[stream], signal, equal_nan=True):
            continue
        if index not in draws.normals:
            return None
        mean, sd = draws.normals[index]
        low, centre, high = (draws.replayed(step, index, mean + z * sd)[stream] for z in (-2, 0, 1))
        linear = np.allclose(centre - low, 2 * (high - centre), rtol=1e-4, equal_nan=True)
        return (index, np.abs(high - centre)) if linear else None
    return None


class Pins:
    """A model's streams that have no error, and the draws that they pin in its first state and in each step."""

    def __init__(self, model: Model, make_step: StepMaker) -> None:
        self.model, self.make_step = model, make_step
        self.errors = model.observation, *(one.observation for one in model.other_streams)
        self.streams = [k for k, errors in enumerate(self.errors) if has_no_error(errors, model.priors)]

    def state(self, step: Step, draw: Draws, t: Any, first: bool) -> State:
        """What `step` gives when it is held to row t's values."""

        def in_row(table: np.ndarray) -> Array:
            return draw.xp.as_tensor(np.nan_to_num(1.0 * table)[..., None])[t]

        tables = {k: self.model.streams[k].counts for k in self.streams}
        data = {k: (in_row(counts.values), in_row(counts.seen)) for k, counts in tables.items()}
        return Pinning(draw, step, self._draws[first], data).state()

    def error_model(self, k: int) -> Observation:
        return Prediction(self, k) if k in self.streams else self.errors[k]

    def sd(self, k: int, values: Any, xp: Any) -> Array:
        first, later = (self._sd(k, self._draws[first], first, values, xp) for first in (True, False))
        # The errors add their SD of zero, so that the probe sees it read.
        errors = self.errors[k].sd(0.0, values, None, xp)
        return xp.where(values.on_request["t"]() > 1, later, first) + errors

    def _sd(self, k: int, pins: Mapping[int, int], first: bool, values: Params, xp: Any) -> Array:
        """It does not depend on the state, so any will do."""
        means = Expected()
        means.xp = xp
        draws = Pinning(means, self.make_step(None if first else [1.0] * len(self._start), values, xp), pins, {})
        draws.state()
        return draws.sds.get(k, 1.0)

    @cached_property
    def _draws(self) -> dict[bool, dict[int, int]]:
        """For the first state and for a step: the stream that pins each draw, by that draw's place."""
        pins: dict[bool, dict[int, int]] = {True: {}, False: {}}
        for k, first in product(self.streams, pins):
            if first and not self.model.streams[k].in_likelihood[0].any():
                continue
            values = self._trial_values(first)
            with np.errstate(all="ignore"):
                pin = pinned_draw(self.make_step(None if first else self._start, values, NUMPY), self._noise(), k)
                if pin is None or pins[first].setdefault(pin[0], k) != k:
                    raise self._refusal(k, f"be linear in a normal draw of its own, in {'first' if first else 'step'}")
                if not np.allclose(pin[1], self._sd(k, pins[first], first, values, NUMPY), rtol=1e-4, equal_nan=True):
                    raise self._refusal(k, "have an SD that depends on parameters and covariates alone")
        return pins

    @cached_property
    def _start(self) -> State:
        """Some first states, without their signals."""
        return self.make_step(None, self._trial_values(True), NUMPY)(self._noise())[len(self.errors) :]

    def _trial_values(self, first: bool) -> Params:
        row = 0 if first else len(self.model.counts.years) - 1
        return self.model.in_year(row, self.model.params(some_parameters(self.model)))

    def _noise(self) -> Draws:
        return Rehearsed(0, len(self.model.counts.regions), np.asarray)

    def _refusal(self, k: int, need: str) -> InputError:
        return InputError(
            f"The errors {self.errors[k]} have an SD of zero, and then the signal must {need}. Otherwise give them an "
            "SD above zero; earlier values that are known exactly can be covariates."
        )


@dataclass(frozen=True)
class Prediction(Observation):
    """What stands in for the errors of such a stream."""

    pins: Pins
    stream: int

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return self.pins.sd(self.stream, params, xp) + 0 * true
