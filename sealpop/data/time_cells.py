"""Reads times in any usual spelling: numbers, dates with or without a clock, months and quarters."""

import datetime
import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.cells import Cell, Numbers
from sealpop.data.dates import MONTHS, is_dated, read_dates
from sealpop.data.grids import spelt
from sealpop.data.times import EPOCH, SECONDS_A_DAY, Times, Unit, tidied, to_the_second
from sealpop.errors import InputError

_YEAR = r"(?P<year>(1[5-9]|2[01])\d\d)"
_NAME = r"(?P<part>[a-z]{3,9})\.?"
# Each unit that is a part of a year: how many make one, and its spellings.
PARTS: dict[Unit, tuple[int, list[str]]] = {
    "quarter": (4, [rf"{_YEAR}[ _/:.-]*q(?P<part>\d)", rf"q(?P<part>\d)[ _/:.,-]*{_YEAR}"]),
    "month": (
        12,
        [
            rf"{_YEAR}[/m-](?P<part>\d\d?)",
            rf"{_YEAR}(?P<part>0\d|1[012])",
            rf"(?P<part>\d\d?)[/-]{_YEAR}",
            rf"(?P<part>0[1-9]|1[012])\.{_YEAR}",
            rf"{_NAME}[ ,/-]*{_YEAR}",
            rf"{_YEAR}[ ,/-]*{_NAME}",
        ],
    ),
}
COMPACT_DATE = re.compile(rf"{_YEAR}(0[1-9]|1[012])[0-3]\d")
CLOCK = re.compile(r"(?<![\d+:-])(\d\d?):(\d\d)(?::(\d\d))?(?:[.,]\d+)? ?([ap](?=\.?m))?", re.I)
FIRST_DAY = datetime.datetime(EPOCH, 1, 1)


def unit_of(cells: Sequence[Cell]) -> Unit | None:
    """What most of these cells are, if they are times at all. A plain number could always be one."""

    def share(tests: Iterable[Any]) -> float:
        return sum(map(bool, tests)) / len(cells)

    numbers = share(cell.numeric for cell in cells) > 0.5
    # Some numbers look like months or dates by chance, so all must.
    least = 0.999 if numbers else 0.5
    for unit in PARTS:
        if share(_part_of_year(cell, unit) is not None for cell in cells) > least:
            return unit
    if share(COMPACT_DATE.fullmatch(cell.plain) or _is_date(cell) for cell in cells) > least:
        return "day"
    return "number" if numbers else None


def read_times(cells: Sequence[Cell], unit: Unit, numbers: Numbers, notes: list[str]) -> np.ndarray:
    """Each cell's value, as `Times` counts it."""
    for cell in cells:
        if cell.missing:
            raise cell.error("should hold a time. Fill it in, or delete the row")
    if unit == "day":
        return to_the_second(np.array([(x - FIRST_DAY).total_seconds() for x in _dates(cells, notes)]) / SECONDS_A_DAY)
    values = [numbers.read(cell) if unit == "number" else _part_of_year(cell, unit) for cell in cells]
    for cell, value in zip(cells, values, strict=True):
        if value is None:
            raise cell.error(f"is not a {unit}, as the other times are. Write them all one way")
    return tidied(np.array(values))


def given_times(given: Any, source: str) -> tuple[Unit, np.ndarray]:
    """The same from Python's numbers, dates, periods or text. A duration is a number of days."""
    if np.ndim(given) != 1 or not len(given):
        raise InputError(f"{source} must be a sequence of numbers or dates, not {repr(given)[:60]}.")
    times = [pd.Timedelta(x) / pd.Timedelta(days=1) if _is_duration(x) else x for x in given]
    cells = [Cell(spelt(time), source, row, typed=True) for row, time in enumerate(times, 1)]
    if (unit := "number" if all(isinstance(time, Real) for time in times) else unit_of(cells)) is None:
        raise cells[0].error("is not a time. Give numbers, or dates such as 2021-03-01")
    return unit, read_times(cells, unit, Numbers([], "", []), [])


def as_times(given: Any, source: str = "times") -> Times:
    unit, values = given_times(given, source)
    for row in np.flatnonzero(np.diff(values) <= 0)[:1]:
        earlier, later = (spelt(time) for time in list(given)[row : row + 2])
        raise InputError(f"{source} must increase, but {later} in row {row + 2} follows {earlier}.")
    return Times(unit, tuple(values.tolist()))


def month_number(text: str) -> int | None:
    """From 3, 03, Mar or March."""
    if text.isdecimal():
        return int(text)
    word = text.casefold().rstrip(".")
    return next((k for k, month in enumerate(MONTHS, 1) if len(word) > 2 and month.startswith(word)), None)


def _is_duration(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _is_date(cell: Cell) -> bool:
    """A date with its year, unlike the 98/99 of a season."""
    whole = len(re.findall(r"\d+|[a-z]{3,}", cell.plain, re.I)) > 2 and not CLOCK.fullmatch(cell.plain)
    return bool(re.match(r"\d{4}-\d\d-\d\d", cell.plain)) or (whole and is_dated(cell))


def _part_of_year(cell: Cell, unit: Unit) -> int | None:
    parts, spellings = PARTS[unit]
    for spelling in spellings:
        if match := re.fullmatch(spelling, cell.plain, re.I):
            part = month_number(match["part"]) or 0
            return (int(match["year"]) - EPOCH) * parts + part - 1 if 1 <= part <= parts else None
    return None


def _dates(cells: Sequence[Cell], notes: list[str]) -> list[datetime.datetime]:
    try:
        # A week is spelt first/last, and is dated by its first day.
        moments = [datetime.datetime.fromisoformat(cell.plain.partition("/")[0]) for cell in cells]
    except ValueError:
        return [_with_clock(date, cell) for date, cell in zip(_calendar_days(cells, notes), cells, strict=True)]
    if len({x.utcoffset() for x in moments}) > 1 and len({x.time() for x in moments}) > 1:
        notes.append("The times are in several zones, and are shown in UTC.")
        moments = [x - (x.utcoffset() or datetime.timedelta()) for x in moments]
    return [x.replace(tzinfo=None) for x in moments]


def _calendar_days(cells: Sequence[Cell], notes: list[str]) -> list[datetime.date]:
    try:
        return read_dates(cells, notes)
    except InputError as error:  # No option gives the order here.
        raise InputError(
            re.sub(r"(, or g|\. G)ive --date-order.*", ". Write dates as 2021-03-01.", str(error))
        ) from None


def _with_clock(date: datetime.date, cell: Cell) -> datetime.datetime:
    hour, minute, second, half = clock.groups("0") if (clock := CLOCK.search(cell.plain)) else ("0",) * 4
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half.casefold() == "p")
    since_midnight = datetime.timedelta(hours=hours, minutes=int(minute), seconds=int(second))
    return datetime.datetime(date.year, date.month, date.day) + since_midnight
