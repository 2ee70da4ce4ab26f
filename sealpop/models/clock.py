"""The time that each step of a model spans, and the loop that cuts a gap between rows into sub-steps."""

import datetime
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data import Counts
from sealpop.errors import InputError
from sealpop.models.arrays import Array, Params, State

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
