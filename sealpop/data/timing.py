"""The one rule for a table's time.

It is the column that the user names, or the only one that can be. With two that would give different rows, the user
is asked. With none, the rows are taken in their order. A column's values alone never outrank another's heading.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.data.cells import Cell, Numbers
from sealpop.data.dates import CLOCK, SPREADSHEET_DAYS, full_years, is_dated, month_number, read_times, unit_of
from sealpop.data.layouts import COUNT_NAMES, PLAUSIBLE_YEARS, distinct, is_row_numbers, turned, years_across
from sealpop.data.table import (
    REGION_NAMES,
    SUMMARY_ROW,
    YEAR_NAMES,
    Column,
    Table,
    name_key,
    suggestion,
    without_totals,
)
from sealpop.data.times import SLACK, Times, Unit
from sealpop.errors import InputError

# What `time` is set to for the rows' own order.
IN_ORDER = "none"
DATE_NAMES = ("date", "dates", "datetime", "timestamp", "yearmonth", "yearmon", "yearquarter", "yearqtr")
STEP_NAMES = ("t", "time", "step", "timestep", "generation", "occasion", "period", "day", "week")
MONTH_NAMES, QUARTER_NAMES = ("month", "mon", "mo", "mth"), ("quarter", "qtr", "q")
# These say that a column is the time only if no other heading does.
WEAK_NAMES = ("times", "decimalyear", "decimaldate", "days", "weeks", "hours", "hour", *MONTH_NAMES, *QUARTER_NAMES)
TIME_NAMES = (*YEAR_NAMES, *DATE_NAMES, *STEP_NAMES, *WEAK_NAMES)
# These also head measurements and places: T may be a temperature.
DOUBTFUL_NAMES = ("t", "period", "times", "days", "weeks", "hours", "q", "mo", "mon", "index")
# In a column of years, a smaller share of fractions than this is taken for typing mistakes.
FEWEST_FRACTIONS = 0.2
NAME_IT = "with --time, or time= in Python"


@dataclass(frozen=True, eq=False)
class Timing:
    """One way to time a table's rows. It is read from several `columns` if each holds a part of a date."""

    columns: tuple[Column, ...]
    cells: list[Cell]
    # Whole numbers have no unit and no `Times`: each is the number of its own row, as a year is.
    unit: Unit | None = None
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    notes: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        return self.columns[0].key

    @property
    def name(self) -> str:
        return " and ".join(repr(column.cells[0].column) for column in self.columns)

    @property
    def is_calendar(self) -> bool:
        return self.key in YEAR_NAMES or self.unit not in (None, "number")

    @property
    def times(self) -> Times | None:
        return Times(self.unit, tuple(np.unique(self.values).tolist())).filled() if self.unit else None

    @property
    def rows(self) -> np.ndarray:
        """The number of each row of the table."""
        times = self.times
        return times.rows_of(self.values) if times else self.values.astype(int)


def timed(
    table: Table,
    time: str | None = None,
    wanted: Callable[[str], bool] = lambda heading: False,
    years: bool = False,
) -> tuple[Table, Timing]:
    """The table without the columns that hold its time, and that time.

    `wanted` says whether the user asked for a column as data. With `years`, a table must have a time, and a
    column of years is the time even if they repeat.
    """
    if years_across(table) and time is None:
        table = turned(table)
    if time == IN_ORDER and not table.named(IN_ORDER):
        return _without_row_numbers(table), _in_order(table)
    free = [column for column in table.columns if not wanted(column.name)]
    columns = [_named(table, time, free)] if time else _candidates(table, free, years)
    if not columns:
        _require_no_time(table, free, years)
        table.notes.append("There is no column of times, so the rows are steps 1, 2, 3...")
        return _without_row_numbers(table), _in_order(table)
    places = [table.columns.index(column) for column in columns]
    table = without_totals(table, *columns)
    timing = _chosen(table, [table.columns[place] for place in places], years)
    table.notes.extend(timing.notes)
    if timing.key not in TIME_NAMES and not time:
        table.notes.append(f"No column is headed as the time, so it was taken from {timing.name}.")
    rest = [column for column in table.columns if column not in timing.columns]
    return _without_row_numbers(replace(table, columns=rest)), timing


def numbered(timing: Timing, rows: np.ndarray) -> Column:
    """The times as a column whose cells give these numbers as their years."""
    cells = [cell._replace(number=row) for cell, row in zip(timing.cells, rows.tolist(), strict=True)]
    return Column(timing.columns[0].heading if timing.columns else cells[0], cells)


def refuse_long(table: Table) -> None:
    """Only several series, one below the other, can fill more rows than a model has."""
    if all(distinct(column) == 1 for column in _series_names(table)):
        raise InputError(f"{table.source} has too many rows: a model takes up to {limits.ROWS:,}.")


def other_times(table: Table, timing: Timing) -> list[Column]:
    """The columns of numbers that also say when a row is, and so are not data."""

    def gives_the_time(column: Column) -> bool:
        if column.key not in DOUBTFUL_NAMES:
            return column.key in TIME_NAMES
        values = list(map(Numbers(column.cells[:200], table.delimiter, [], table.decimal).read, column.cells[:200]))
        return None not in values and any(_in_step(np.array(values), x[:200]) for x in (timing.values, timing.rows))

    return [column for column in table.columns if column.has_digits and gives_the_time(column)]


def _in_step(values: np.ndarray, times: np.ndarray) -> bool:
    """Whether the values are the times again, from another origin or in another unit."""
    if len(set(times)) < 3 or not np.ptp(values):
        return False
    line = np.polynomial.Polynomial.fit(times, values, 1)
    return bool(np.abs(line(times) - values).max() <= SLACK * np.abs(np.diff(line(np.unique(times)))).min())


# Which columns can be the time.


def _named(table: Table, time: str, free: list[Column]) -> Column:
    exact = [column for column in table.columns if column.name == time]
    column = exact[0] if len(exact) == 1 else table.optional(name_key(time))
    if column is None:
        headings = [column.name for column in table.columns]
        raise InputError(
            f"{table.source} has no column {time!r} for the time; it has {', '.join(headings[:20])}."
            + suggestion(time, headings)
        )
    if column not in free:
        raise column.heading.error("is named both as the time and as data. It can be only one")
    return column


def _candidates(table: Table, free: list[Column], years: bool) -> list[Column]:
    """Those headed as times, and any of years or dates; or else a first column that counts or indexes the rows."""
    first, free = table.columns[0], [column for column in free if _leaves_data(table, column)]
    headed = [column for column in free if column.key in TIME_NAMES and _holds_times(column)]
    # A temperature T or some hours of sunshine would be out of order.
    headed = [c for c in headed if (c.key not in WEAK_NAMES and c.name != "T") or _runs_in_order(table, c)]
    headed = [column for column in headed if column.key not in WEAK_NAMES] or headed
    table.named(*(column.key for column in headed if column.key != "t"))  # Refuses two of one name.
    leading = [column for column in table.columns if not is_row_numbers(column)][:2]
    yearly = [column for column in leading if column in free and _like_years(column)]
    if first in yearly and not first.name and not headed:
        return [first]
    ordered = [column for column in yearly if _runs_in_order(table, column)]
    dated = [column for column in free if not column.cells[0].numeric and unit_of(column.cells) not in (None, "number")]
    if columns := [*headed, *ordered, *dated] or (yearly if years else []):
        return list(dict.fromkeys(columns))
    steps, size = [cell.year for cell in first.cells], len(first.cells)
    counting = steps in (list(range(size)), list(range(1, size + 1))) and not (years or yearly)
    decimals = first.key in ("", "index") and None in steps and _runs_in_order(table, first)
    return [first] if first in free and (counting or decimals) else []


def _require_no_time(table: Table, free: list[Column], years: bool) -> None:
    """Before the rows' order is used, nothing may suggest that the table has times of its own."""
    if years:
        raise table.required("year").cells[0].error("is not a year. Write one such as 1984")
    for column in free:
        if column.key in REGION_NAMES and not column.has_digits and distinct(column) > 1:
            raise column.heading.error(f"names several series, so the table needs a time. Name its column {NAME_IT}")
        if not _leaves_data(table, column) or is_row_numbers(column):
            continue
        headed = column.key in TIME_NAMES and any(re.search(r"\d", cell.text) for cell in column.cells)
        if headed and not _holds_times(column):
            raise column.cells[0].error(f"is not a time. Write one such as 2021-03-14, or give --time {IN_ORDER}")
        if headed or _like_years(column) or _runs_in_order(table, column):
            raise column.heading.error(
                f"may be the time, or data. If it is the time, name it {NAME_IT}. For the rows' order, give "
                f"--time {IN_ORDER}"
            )


def _leaves_data(table: Table, column: Column) -> bool:
    """The only column of values is not the time, whatever they look like."""
    others = [other for other in table.columns if other is not column]
    if column.key not in TIME_NAMES:
        others = [other for other in others if other.key not in TIME_NAMES or not _runs_in_order(table, other)]
    return column.key in YEAR_NAMES or any(other.cells[0].missing or other.has_digits for other in others)


def _holds_times(column: Column) -> bool:
    if column.key in YEAR_NAMES:
        return any(re.search(r"\d\d|^\d", cell.text) for cell in column.cells)
    return unit_of(column.cells) is not None


def _like_years(column: Column) -> bool:
    in_range = np.mean([cell.year in PLAUSIBLE_YEARS for cell in column.cells])
    return bool(in_range > 0.7) and column.key not in (*TIME_NAMES, *COUNT_NAMES)


def _runs_in_order(table: Table, column: Column) -> bool:
    """Whether the numbers in it only rise, or only fall, within each series."""
    rows = [k for k, cell in enumerate(column.cells) if not SUMMARY_ROW.fullmatch(cell.text)]
    if not all(column.cells[k].numeric or column.cells[k].year for k in rows):
        return False
    numbers, names = Numbers(column.cells, table.delimiter, [], table.decimal), _series_names(table)
    values = pd.Series([column.cells[k].year or numbers.read(column.cells[k]) for k in rows])
    # Text that only happens to repeat would split one series into several, each of a row or two.
    keys = [[name.cells[k].text for k in rows] for name in names if not values.is_unique]
    moves = (values.groupby(keys) if keys else values).diff().dropna()
    return bool((moves > 0).all() or (moves < 0).all())


def _without_row_numbers(table: Table) -> Table:
    """A DataFrame's index has no heading either, and is no series."""
    first, rest = table.columns[:1], table.columns[1:]
    index = rest and not first[0].name and all(c.name for c in rest) and all(x.text.isdigit() for x in first[0].cells)
    columns = [column for column in (rest if index else table.columns) if not is_row_numbers(column)]
    return replace(table, columns=columns or table.columns)


def _in_order(table: Table) -> Timing:
    """An empty line in a single column, or an empty row of a DataFrame, is a missing value."""
    cells = table.columns[0].cells
    rows = np.array([cell.row for cell in cells])
    if len(skipped := np.flatnonzero(np.diff(rows) > 1)) and not table.frame_rows:
        where = f"{table.source}, row {rows[skipped[0]] + 1}"
        if len(table.columns) > 1:
            raise InputError(f"{where} is empty, and the rows have no times. Write NA if it is a gap, or delete it.")
        table.notes.append(f"{where} has no value, and is read as a gap.")
    return Timing((), cells, values=rows - (1 if table.frame_rows else rows[0] - 1))


# Which of them is.


def _chosen(table: Table, columns: list[Column], years: bool) -> Timing:
    """Of several that give the same rows, years come first, then whole steps, and then dates."""
    timings = sorted((_spelt(table, column) for column in columns), key=_preference)
    if not any(one.unit not in (None, "number") for one in timings) and not years:
        timings = [_joined(table, one) for one in timings]
    timings = [one for one in timings if not any(one.columns[0] in other.columns[1:] for other in timings)]
    timings = [one for one in timings if not (years and one.unit)] or timings
    apart = [one for one in timings if _tells_apart(table, one)]
    if timings[0].key in YEAR_NAMES and not timings[0].unit and (years or timings[0] in apart):
        apart = [timings[0], *(one for one in apart if one.key in YEAR_NAMES and one is not timings[0])]
    elif timings[0].key in YEAR_NAMES:
        apart.sort(key=lambda one: not one.is_calendar)
    # Where all repeat, the finest is the likeliest to have a row too many, which is refused later.
    readable = _readable(table, apart or [max(timings, key=lambda one: len({cell.text for cell in one.cells}))])
    best, *rivals = [one for one in readable if not any(_yields(one, other, years) for other in readable)]
    for rival in rivals:
        if np.ptp(rival.rows - best.rows):
            raise InputError(
                f"{best.columns[0].heading.where}: {best.name} and {rival.name} may each be the time, and they give "
                f"different rows. Name one {NAME_IT}."
            )
    return best


def _preference(timing: Timing) -> tuple[bool, bool, int]:
    place = TIME_NAMES.index(timing.key) if timing.key in TIME_NAMES else len(TIME_NAMES)
    if not timing.unit and timing.key not in TIME_NAMES:
        place = len(YEAR_NAMES)
    return timing.key not in YEAR_NAMES, timing.unit is not None or timing.key in WEAK_NAMES, place


def _yields(one: Timing, other: Timing, years: bool) -> bool:
    """Whether it is a part of a date, or a measurement: it does not run with the calendar."""
    if one.is_calendar or one is other or not (other.is_calendar or (years and _like_years(other.columns[0]))):
        return False
    moves = np.diff(one.values[np.unique(other.values, return_index=True)[1]])
    return one.key in WEAK_NAMES or not ((moves > 0).all() or (moves < 0).all())


def _tells_apart(table: Table, timing: Timing) -> bool:
    """Whether no series has two rows at one time."""
    columns = [timing.cells, *(column.cells for column in _series_names(table))]
    texts = ([cell.text for cell in cells] for cells in columns)
    return len(set(zip(*texts, strict=True))) == len(timing.cells)


def _series_names(table: Table) -> list[Column]:
    """The columns that may say which series a row belongs to."""
    texts = [c for c in table.columns if not (c.has_digits or c.key in TIME_NAMES or is_dated(c.cells[0]))]
    return [*table.named(*REGION_NAMES), *(column for column in texts if distinct(column) < len(column.cells))]


def _readable(table: Table, timings: list[Timing]) -> list[Timing]:
    """One that cannot be read is an error, unless its heading is doubtful or another leaves no doubt."""
    read, errors = [], []
    for timing in timings:
        try:
            read.append(_read(table, timing))
        except InputError as error:
            errors.append((timing.key in DOUBTFUL_NAMES, error))
    sure = any(one.is_calendar or (not one.unit and set(np.diff(np.unique(one.values))) <= {1}) for one in read)
    for doubtful, refusal in errors:
        if not read or not (doubtful or sure):
            raise refusal
    return read


# How one is read.


def _spelt(table: Table, column: Column) -> Timing:
    """With its unit, and with any clock that stands beside its dates."""
    notes: list[str] = []
    cells = full_years(column.cells, notes, column.key in YEAR_NAMES)
    unit = unit_of(cells) or "number"
    odd = [cell for cell in cells[:200] if cell.year is None] if unit != "number" else []
    if unit != "number" and len(odd) < len(cells[:200]) / 2:  # 2001-02 is a season if the others are too.
        return Timing((column,), cells, notes=tuple(notes))
    if unit == "number" and column.key in DATE_NAMES and all(SPREADSHEET_DAYS.fullmatch(cell.text) for cell in cells):
        unit = "day" if all(cell.text.isdigit() for cell in cells) else unit
    if unit == "number":
        odd = [cell for cell in cells if cell.year is None]
        fractions = sum(bool(re.search(r"[.,]\d", cell.text)) for cell in odd)
        if not odd or (column.key in YEAR_NAMES and fractions <= max(1, FEWEST_FRACTIONS * len(cells))):
            return Timing((column,), cells, notes=tuple(notes))
    timing = Timing((column,), cells, unit)
    return _with_clock(table, timing) if unit == "day" else timing


def _with_clock(table: Table, dates: Timing) -> Timing:
    """A column of hours is needed only if the dates repeat."""
    for clock in table.named("time", "hour"):
        if clock in dates.columns or (clock.key == "hour" and _tells_apart(table, dates)):
            continue
        spelling = r"(\d\d?)()" if clock.key == "hour" else r"([012]\d)([0-5]\d)"
        texts = [re.sub(f"^{spelling}$", lambda x: f"{x[1]}:{x[2] or '00'}", cell.plain) for cell in clock.cells]
        if np.mean([bool((match := CLOCK.match(text)) and match["clock"]) for text in texts]) > 0.5:
            for cell, text in zip(clock.cells, texts, strict=True):
                if not CLOCK.fullmatch(text):
                    raise cell.error("is not a time of day. Write one such as 18:30")
            cells = [date._replace(text=f"{date.text} {text}") for date, text in zip(dates.cells, texts, strict=True)]
            return Timing((*dates.columns, clock), cells, "day")
    return dates


def _joined(table: Table, year: Timing) -> Timing:
    """Years that repeat are completed by a column of quarters, or of months and perhaps days."""
    month, day = table.optional(*MONTH_NAMES), table.optional("day")
    part = month or table.optional(*QUARTER_NAMES)
    if part is None or year.unit or year.key in (*STEP_NAMES, *WEAK_NAMES) or _tells_apart(table, year):
        return year
    cells = []
    for row, (whole, cell) in enumerate(zip(year.cells, part.cells, strict=True)):
        number = month_number(re.sub(r"^[qm](?=\d)|[.,]0+$", "", cell.plain, flags=re.I)) or 0
        if not 1 <= number <= (12 if month else 4):
            raise cell.error("is not a month. Write 1 to 12, or its name" if month else "is not a quarter from 1 to 4")
        text = f"{whole.required_year()}-{number:02}" if month else f"{whole.required_year()}Q{number}"
        cells.append(cell._replace(text=f"{text}-{day.cells[row].year or 0:02}" if month and day else text))
    if month and day:
        return _with_clock(table, Timing((*year.columns, month, day), cells, "day"))
    return Timing((*year.columns, part), cells, "month" if month else "quarter")


def _read(table: Table, timing: Timing) -> Timing:
    notes = list(timing.notes)
    if timing.unit is None:
        values = np.array([cell.required_year() for cell in timing.cells])
        if any("/" in cell.text for cell in timing.cells):
            notes.append("A season such as 1958/59 is dated by its first year.")
        return replace(timing, values=values, notes=tuple(notes))
    # All the table's numbers settle its decimal mark.
    numeric = [column for column in table.columns if timing.unit == "number" and column.has_digits]
    values = read_times(timing.cells, timing.unit, replace(table, notes=[]).numbers(*numeric), notes)
    hundredths = np.round(values % 1 * 100, 6)
    if (
        timing.unit == "number"
        and np.isin(hundredths, range(1, 13)).all()
        and np.ptp(values // 1)
        and values.min() > 1e3
    ):
        raise timing.cells[0].error("may be a year and a month, or a decimal year. Write months as 2021-03")
    return replace(timing, values=values, notes=tuple(notes))
