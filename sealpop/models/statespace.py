"""A model from three functions, written for one series and one particle: a first state, a step and an observation."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from importlib import import_module
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from sealpop.data import Counts
from sealpop.data.times import Time
from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Named, Params, State, YearParams, stack
from sealpop.models.draws import Draws
from sealpop.models.model import Model
from sealpop.models.observations import Observation
from sealpop.models.pinning import Pins, Step, has_no_error
from sealpop.models.probing import rehearse

# The time that each step of a model spans, and the loop that cuts a gap between rows into sub-steps.

# Every sub-step is written into the compiled code, and has its own draws.
MOST_SUBSTEPS = 500
# A gap of 0.3 takes three steps of 0.1, whichever way they round.
ROUNDING = 1e-9


class Clock:
    """By row: `dt`, the time that a step spans; the number of `substeps`; and `pace`, a step's length in `p.year`.

    The first row has no step before it, and takes the second's.
    """

    def __init__(self, counts: Counts, max_step: float | None) -> None:
        rows = np.append(counts.years, counts.years[-1] + 1)
        times = counts.times
        gaps, passed = (np.diff(x) for x in ((times.at(rows), times.as_numbers(rows)) if times else (rows, rows)))
        gaps, passed = (np.append(x[0], x[:-1]).astype(float) for x in (gaps, passed))
        substeps = np.ceil(gaps / (max_step or np.inf) - ROUNDING).clip(1)
        self.most = int(substeps.max())
        if self.most > MOST_SUBSTEPS:
            raise InputError(
                f"max_step={max_step:g} cuts the gap after time {counts.shown[max(substeps.argmax() - 1, 0)]} into "
                f"{self.most:,} steps, and the limit is {MOST_SUBSTEPS}. Raise it, or add empty rows in that gap."
            )
        self.tables = {"dt": gaps / substeps, "substeps": substeps, "pace": passed / substeps}
        self.same = {name: np.ptp(x) <= ROUNDING * x[0] for name, x in self.tables.items()}

    def on_request(self, t: Any, xp: Any) -> dict[str, Callable[[], Array]]:
        """Those tables in row t, and its number."""

        def number() -> Array:
            return 1.0 + np.arange(len(self.tables["dt"]))[t, None, None] if isinstance(t, slice) else np.float64(1) + t

        return {name: partial(self._in_row, name, t, xp) for name in self.tables} | {"t": number, "substep": lambda: 0}

    def _in_row(self, name: str, t: Any, xp: Any) -> Array:
        """A value that all rows share does not look at `t`, so those rows compile as one."""
        table = self.tables[name]
        return table[0] if self.same[name] else xp.as_tensor(table[:, None, None])[t]

    def through_gap(self, step: Callable[[State, Params], State], state: State, values: Any, xp: Any) -> State:
        """`step` for each of a row's sub-steps, where `values` are that row's.

        Every row must make the same draws, so all take the most sub-steps that any needs, and throw the surplus
        away. Those come first, so that a row's last draws always count.
        """
        if self.most == 1:
            return step(state, values)
        for left in reversed(range(self.most)):
            number, within = values.on_request["substeps"]() - 1 - left, values | {}
            within.on_request = values.on_request | {"substep": partial(xp.maximum, number, 0.0)}
            within.on_request["year"] = partial(_earlier, values, left)
            moved = step(state, within)
            if left >= self.tables["substeps"].min():
                moved = [xp.where(number >= 0, new, old) for new, old in zip(moved, state, strict=True)]
            state = moved
        return state


def _earlier(values: Any, steps: int) -> Array:
    return values.on_request["year"]() - steps * values.on_request["pace"]()


def as_step(given: Any, counts: Counts) -> float | None:
    """`max_step` in the times' own unit."""
    if isinstance(given, datetime.timedelta | np.timedelta64) and counts.times and counts.times.unit == "day":
        given = pd.Timedelta(given) / pd.Timedelta(days=1)
    if given is None:
        return None
    if isinstance(given, np.timedelta64) or not (isinstance(given, Real) and 0 < float(given) < np.inf):
        raise InputError(f"max_step must be a number above zero, or a duration if the times are dates, not {given!r}.")
    return float(given)


# The model itself.

# One function for all the data, or one for each column.
type Observe = Callable[..., Any] | Mapping[Any, Callable[..., Any]]

SIGNAL = "signal"
# Functions have no lasting repr. A fingerprint stands for them instead.
_CODE = {"describe": False, "code": True}
_SIMPLE_DRAWS = (
    "binomial",
    "gamma",
    "lognormal",
    "multinomial",
    "negative_binomial",
    "normal",
    "poisson",
    "student",
    "uniform",
)


class _EachSeries:
    """Hands out `draw`'s draws, one for each series and particle even where the arguments are plain numbers."""

    def __init__(self, draw: Draws, zero: Array) -> None:
        self._draw, self._zero, self.xp = draw, zero, draw.xp

    def __getattr__(self, name: str) -> Any:
        if name not in _SIMPLE_DRAWS:
            return getattr(self._draw, name)
        return partial(self._call, getattr(self._draw, name))

    def categorical(self, weights: Sequence[Array]) -> Array:
        return self._draw.categorical([weight + self._zero for weight in weights])

    def multivariate_normal(self, mean: Sequence[Array], covariance: Sequence[Sequence[Array]]) -> list[Array]:
        return self._draw.multivariate_normal([x + self._zero for x in mean], covariance)

    def _call(self, method: Callable[..., Any], *arguments: Array, **named: Array) -> Any:
        if arguments:
            return method(arguments[0] + self._zero, *arguments[1:], **named)
        return method(**{name: x if name == "weights" else x + self._zero for name, x in named.items()})


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpace(Model):
    """What `state_space` returns. Its first state classes are the streams' signals, and the user's state follows."""

    first: Any = field(metadata=_CODE)
    step: Callable[..., Any] = field(metadata=_CODE)
    observe: Observe | None = field(default=None, metadata=_CODE)
    report: Mapping[str, Callable[..., Any]] | None = field(default=None, metadata=_CODE)
    starts_from_data: bool = False
    max_step: float | None = field(default=None, metadata={"describe": False})
    # What a preset was made from, and its words for reports.
    description: dict[str, Any] = field(default_factory=dict, repr=False, metadata=_CODE)
    words: Mapping[str, str] = field(default_factory=dict, metadata=_CODE)
    # Whether streams that have no error pin the state to their values. In a simulation they do not.
    pinned: bool = field(default=True, metadata=_CODE)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_data(self.counts, self.observation, self.starts_from_data)
        if self.max_step and "dt" in (*self.covariate_values, *(one.name for one in self.priors.parameters)):
            raise InputError("max_step sets p.dt, so no covariate or parameter may be named dt. Give times= instead.")
        for stream in self.other_streams:
            _check_data(stream.counts, stream.observation, False)
        for parameter in self.priors.parameters:
            if isinstance(parameter.prior, tuple) and len(parameter.prior) != len(self.counts.regions):
                raise InputError(
                    f"{parameter.symbol} has {len(parameter.prior)} priors or values for {len(self.counts.regions)} "
                    "series. Give one for all, or one for each. A range is Uniform(lower, upper)."
                )

    def first_state(self, params: Params, draw: Draws) -> State:
        step = self._step(None, self._at_starts(params, draw.xp), draw.xp)
        return self._pins.state(step, draw, 0, first=True) if self._pins else step(draw)

    def next_state(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        step = self._step(state[len(self._signals) :], self.in_year(t, params, draw.xp), draw.xp)
        moved = self._pins.state(step, draw, t, first=False) if self._pins else step(draw)
        if not self._starts.any():
            return moved
        # A series that starts late keeps its first state until its first row.
        started = draw.xp.as_tensor(1.0 * (np.arange(len(self.counts.years))[:, None] > self._starts)[..., None])[t]
        return [draw.xp.where(started > 0, new, old) for new, old in zip(moved, state, strict=True)]

    @cached_property
    def _starts(self) -> np.ndarray:
        """The row of each series' first state."""
        return self.counts.seen.argmax(axis=0) * self.starts_from_data

    def _at_starts(self, params: Params, xp: Any) -> YearParams:
        """What `first` reads: the time and the covariates of each series' own first row."""
        values, rows = self.in_year(0, params, xp), self._starts
        if rows.any():
            values |= {name: x[rows, np.arange(len(rows))] for name, x in self.covariate_values.items()}
            values.on_request |= {"year": lambda: self.counts.as_numbers[rows, None], "t": lambda: 1.0 + rows[:, None]}
        return values

    def _step(self, before: State | None, values: Params, xp: Any) -> Step:
        """The user's `step` from this state, or with none their `first`; and then their `observe`."""
        zero, p = self._zero(values), Named(values, xp)

        def as_state(made: Any) -> State:
            if made is None:
                raise InputError(f"{self.title}'s first and step must each return the state.")
            return [x + zero for x in (made if isinstance(made, tuple | list) else [made])]

        def substep(draw: _EachSeries, state: State, values: Params) -> State:
            # Copies, so that the step may write n += x.
            return as_state(self.step(_unpacked([x + 0.0 for x in state]), Named(values, xp), draw))

        def step(draw: Draws) -> State:
            each = _EachSeries(draw, zero)
            if before is None:
                parts = as_state(self.first(p, each) if callable(self.first) else self.first)
            else:
                parts = self.clock.through_gap(partial(substep, each), before, values, xp)
            signals = [f(_unpacked([x + 0.0 for x in parts]), p) if f else parts[0] for f in self._signals.values()]
            if any(signal is None or isinstance(signal, tuple | list) for signal in signals):
                raise InputError(
                    f"{self.title}'s observe must return one number: the one that the data measure. For several kinds "
                    'of data, give a function for each column, as in observe={"lynx": f, "hare": g}.'
                )
            return [*(signal + zero for signal in signals), *parts]

        return step

    @cached_property
    def _signals(self) -> dict[str, Callable[..., Any] | None]:
        """Each stream's function, by the name of its quantity."""
        if not isinstance(self.observe, Mapping):
            return {SIGNAL: self.observe}
        return {f"{SIGNAL}_{name.replace('/', ' ')}": function for name, function in self.observe.items()}

    @cached_property
    def _pins(self) -> Pins | None:
        pins = Pins(self, self._step)
        return pins if pins.streams and self.pinned else None

    @property
    def generative(self) -> Self:
        return replace(self, pinned=False) if self._pins else self

    def stream_errors(self, index: int) -> Observation:
        return self._pins.error_model(index) if self._pins else super().stream_errors(index)

    @property
    def stream_name(self) -> str:
        return next(iter(self.observe)) if isinstance(self.observe, Mapping) else super().stream_name

    def _zero(self, params: Params) -> Array:
        """Zero for each series and particle."""
        some = next((params[one.name] for one in self.priors.free if one.name in params), 0.0)
        return np.zeros((len(self.counts.regions), 1)) * some

    def in_year(self, t: Any, params: Params, xp: Any = NUMPY) -> YearParams:
        values = super().in_year(t, params, xp)
        if self.starts_from_data:
            values["first_value"] = self.counts.values[self._starts, np.arange(len(self._starts)), None]
        values.on_request |= self.clock.on_request(t, xp)
        return values

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.counts, self.max_step)

    def describe(self) -> dict[str, Any]:
        return super().describe() | ({"max_step": self.max_step} if self.max_step else {})

    def quantities(self, path: Array, params: Params) -> dict[str, Array]:
        signals = {name: path[:, k] for k, name in enumerate(self._signals)}
        parts = [path[:, k] for k in range(len(signals), self.sizes[0])]
        if self.report is None:
            names = ["state"] if len(parts) == 1 else [f"state{k}" for k in range(1, len(parts) + 1)]
            states = dict(zip(names, parts, strict=True))
            is_signal = self.observe is None and not has_no_error(self.observation, self.priors)
            return states if is_signal else signals | states
        xp = NUMPY if isinstance(path, np.ndarray) else import_module("pytensor.tensor")
        # A path may hold only some years, so what changes by year is not on offer.
        p = Named(params, xp)
        return signals | {name: function(_unpacked(parts), p) for name, function in self.report.items()}

    @property
    def main_quantity(self) -> str | None:
        if self.report:
            return next(iter(self.report))
        return "state" if self.sizes[0] == len(self._signals) + 1 else "state1"

    @property
    def separate_series(self) -> dict[str, Time]:
        starts = {name: self.counts.shown[row] for name, row in zip(self.counts.regions, self._starts, strict=True)}
        return starts if len(starts) > 1 else {}

    @property
    def plain_names(self) -> dict[str, str]:
        streams = zip(self._signals, self.observed.streams, strict=True) if self.other_streams else ()
        return {quantity: f"signal of {name}" for quantity, name in streams} | dict(self.words)

    @property
    def coupled(self) -> bool:
        return False

    @cached_property
    def in_first_prior(self) -> np.ndarray:
        return self.counts.seen & (np.arange(len(self.counts.years))[:, None] == self._starts) & self.starts_from_data

    @cached_property
    def in_likelihood(self) -> np.ndarray:
        return super().in_likelihood & ~self.in_first_prior

    @cached_property
    def _whole(self) -> np.ndarray:
        """Which state classes are counts. Huge floats are all whole, so they show nothing."""
        states = np.nan_to_num(stack(rehearse(self).states))
        return ((states % 1 == 0) & (states >= 0)).all(axis=(0, 2, 3)) & (states < 1e12).any(axis=(0, 2, 3))

    @property
    def whole_numbers(self) -> bool:  # type: ignore[override]
        return bool(self._whole.any())

    @property
    def real_classes(self) -> tuple[int, ...]:
        if self.multiplicative:
            return tuple(k for k in range(self.sizes[0]) if k not in self._positive)
        return tuple(np.flatnonzero(~self._whole).tolist()) if self.whole_numbers else ()

    @property
    def multiplicative(self) -> bool:
        """A signal with lognormal errors is best guided on the log scale. The user's state stays as it is."""
        return bool(self._positive) and not self.whole_numbers

    @cached_property
    def _positive(self) -> list[int]:
        return [k for k, stream in enumerate(self.streams) if stream.observation.support == "positive"]


def _unpacked(parts: State) -> Any:
    return parts[0] if len(parts) == 1 else tuple(parts)


def _check_data(counts: Counts, observation: Observation, starts_from_data: bool) -> None:
    values = counts.values
    rule, wrong = {
        "real": ("", np.zeros_like(counts.seen)),
        "positive": ("values above zero", values <= 0),
        "whole": ("whole numbers from zero up", (values < 0) | (values % 1 > 0)),
    }[observation.support]
    for t, r in np.argwhere(wrong)[:1]:
        raise InputError(
            f"{counts.source}, {counts.regions[r]}, time {counts.shown[t]}: {values[t, r]:g} is impossible under "
            f"{type(observation).__name__}, which needs {rule}. If it is missing, leave it empty."
        )
    for r in np.flatnonzero(~counts.seen.any(axis=0))[:1] if starts_from_data else ():
        raise InputError(
            f"{counts.source} has no value for {counts.regions[r]}, and this model starts from each series' first "
            "value. Leave that series out."
        )
