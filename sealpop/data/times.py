"""The times of a table's rows, where they are not whole years: numbers, dates, months or quarters.

Rows are always numbered by consecutive integers. `Times` says when each row is, and how to show that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from sealpop import limits

# A time as outputs show it: 2021.25, "2021-03-01", "2021-03-01T06:00", "2021-03" or "2021Q1". These sort rightly.
type Time = Any
type Unit = Literal["number", "day", "month", "quarter"]

EPOCH, MILLISECONDS_A_DAY = 1970, 86_400_000
# Gaps that differ by less than this share are even. Decimal times are often rounded, as 2021.083 is.
SLACK = 0.05
# Times keep to a rhythm, with some rows missing, if this share of their gaps are of the usual length.
MOSTLY = 2 / 3
# A number's digits beyond these are rounding errors, as in 0.1 + 0.2.
DIGITS = 12


def is_calendar(first: Time) -> bool:
    """Whether a series that starts then runs in years. The 2000th row of one that starts at 1 is no year."""
    return isinstance(first, str) or first >= 1000


@dataclass(frozen=True)
class Times:
    """`values` increase, and are those of rows 1, 2, 3... Days, months and quarters are counted from 1970.

    Later rows, as in a forecast, carry on at the usual gap.
    """

    unit: Unit
    values: tuple[float, ...]

    def at(self, rows: np.ndarray) -> np.ndarray:
        """The values of these rows."""
        places, back = self._rhythm
        gap = np.diff(places).mean() if self.even and len(places) > 1 else self._usual_gap
        later = back(places[-1] + gap * np.arange(1, rows.max(initial=0) - len(places) + 1))
        return np.concatenate([self.values, later])[rows - 1]

    def shown(self, rows: np.ndarray) -> list[Time]:
        values = self.at(rows)
        if self.unit == "number":
            return [int(x) if x.is_integer() else x for x in values.tolist()]
        if self.unit == "quarter":
            return [f"{EPOCH + x // 4:.0f}Q{x % 4 + 1:.0f}" for x in values]
        ticks = np.rint(np.multiply(self.values, MILLISECONDS_A_DAY))
        clock = "ms" if (ticks % 1000).any() else "s" if (ticks % 60_000).any() else "m"
        finest = "M" if self.unit == "month" else "D" if self._whole else clock
        return np.datetime_as_string(_moments(self.unit, values), finest).tolist()  # type: ignore[call-overload]

    def as_numbers(self, rows: np.ndarray) -> np.ndarray:
        """Numbers as they are, and anything else in decimal years."""
        values = self.at(rows)
        return values if self.unit == "number" else _decimal_years(_moments(self.unit, values))

    def rows_of(self, values: np.ndarray) -> np.ndarray:
        """The row, given or later, that is at each of these values; 0 if there is none."""
        known = self.at(np.arange(1, len(self.values) + limits.YEARS + 1))
        rows = np.searchsorted((known[1:] + known[:-1]) / 2, values)
        # A later row's decimal time is worked out, so a table may have rounded it another way.
        rounded = (rows >= len(self.values)) & (self.unit == "number" and not self._whole)
        allowed = np.where(rounded, SLACK, 1e-6) * np.diff(known).min()
        return np.where(np.abs(known[rows] - values) <= allowed, rows + 1, 0)

    @property
    def even(self) -> bool:
        """Calendar months are even, and so are working days."""
        return bool((np.abs(np.diff(self._rhythm[0]) / self._usual_gap - 1) <= SLACK).all())

    def filled(self) -> "Times":
        """With the rows that are missing from a rhythm put back, as a missing year is. Holidays are not missing."""
        places, back = self._rhythm
        ratios = np.diff(places) / self._usual_gap
        steps = np.rint(ratios).clip(1)
        if self.even or self._working_days or (np.abs(ratios - steps) > SLACK).any():
            return self
        if (steps == 1).mean() < MOSTLY or steps.sum() >= limits.ROWS:
            return self
        rows = np.append(0, steps.cumsum()).astype(int)
        values = back(np.interp(np.arange(rows[-1] + 1), rows, places))
        values[rows] = self.values
        return Times(self.unit, tuple(values.tolist()))

    @cached_property
    def _whole(self) -> bool:
        return all(float(x).is_integer() for x in self.values)

    @cached_property
    def _working_days(self) -> bool:
        """Daily, over at least two weekends, and never on one."""
        if self.unit != "day" or not self._whole:
            return False
        gaps, days = np.diff(self.values), np.array(self.values).astype(int).astype("M8[D]")
        return bool((gaps >= 3).sum() > 1 and (gaps == 1).mean() >= MOSTLY and np.is_busday(days).all())

    @cached_property
    def _usual_gap(self) -> float:
        gaps = np.diff(self._rhythm[0])
        return float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1.0

    @cached_property
    def _rhythm(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The values on the scale where they are likeliest to be even, and the way back from it."""
        values = np.array(self.values, dtype=float)
        if not self._whole:
            return values, to_the_millisecond if self.unit == "day" else tidied
        if self.unit == "day" and len(values) > 1:
            days = values.astype(int).astype("M8[D]")
            if self._working_days:
                return 1.0 * np.busday_count(days[0], days), lambda x: _days(np.busday_offset(days[0], _nearest(x)))
            for shift in (0, 1):  # The last day of a month is the day before a first.
                months = (days + np.timedelta64(shift, "D")).astype("M8[M]")
                into = values - _days(months)
                if (into == into[0]).all():
                    return 1.0 * months.astype(int), lambda x: _days(_nearest(x).astype("M8[M]")) + into[0]  # noqa: B023
        return values, np.rint


def tidied(values: np.ndarray) -> np.ndarray:
    return np.array([float(f"{x:.{DIGITS}g}") for x in values])


def to_the_millisecond(days: np.ndarray) -> np.ndarray:
    return np.rint(days * MILLISECONDS_A_DAY) / MILLISECONDS_A_DAY


def on_axis(times: Sequence[Time] | Any) -> np.ndarray:
    """Shown times as numbers to plot: dates, months and quarters in decimal years."""
    given = np.atleast_1d(np.asarray(times))
    if not (given.size and isinstance(given.flat[0], str)):
        return given.astype(float)
    dates = [f"{time[:4]}-{3 * int(time[-1]) - 2:02}" if "Q" in time else time for time in given]
    return _decimal_years(np.array(dates, dtype="M8[ms]"))


def _nearest(x: np.ndarray) -> np.ndarray:
    return np.rint(x).astype(int)


def _days(dates: np.ndarray) -> np.ndarray:
    return 1.0 * dates.astype("M8[D]").astype(int)


def _moments(unit: Unit, values: np.ndarray) -> np.ndarray:
    if unit == "day":
        return _nearest(values * MILLISECONDS_A_DAY).astype("M8[ms]")
    return _nearest(values * (3 if unit == "quarter" else 1)).astype("M8[M]")


def _decimal_years(moments: np.ndarray) -> np.ndarray:
    years = moments.astype("M8[Y]")
    if moments.dtype == "M8[M]":
        return EPOCH + moments.astype(int) / 12
    start, end = (x.astype("M8[ms]") for x in (years, years + np.timedelta64(1, "Y")))
    return EPOCH + years.astype(int) + (moments - start) / (end - start)
