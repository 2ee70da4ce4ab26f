"""Finds a table's times where they are not whole years, and numbers its rows by them."""

import re
from dataclasses import replace

import numpy as np

from sealpop.data.cells import Cell
from sealpop.data.dates import is_dated
from sealpop.data.grids import Source
from sealpop.data.layouts import STEP_NAMES, distinct, heading_rank, is_row_numbers, year_column, years_across
from sealpop.data.table import REGION_NAMES, SUMMARY_ROW, YEAR_NAMES, Column, Table, by_year, read_table
from sealpop.data.time_cells import CLOCK, month_number, read_times, unit_of
from sealpop.data.times import Times, Unit
from sealpop.errors import InputError

DATE_NAMES = ("date", "dates", "datetime", "timestamp", "yearmonth", "yearmon", "yearquarter", "yearqtr")
MONTH_NAMES, QUARTER_NAMES = ("month", "mon", "mo", "mth"), ("quarter", "qtr", "q")
DECIMAL_NAMES = ("times", "decimalyear", "decimaldate", "days", "weeks", "hours", "hour", "index", "")
TIME_NAMES = (*DATE_NAMES, *YEAR_NAMES, *STEP_NAMES, *MONTH_NAMES, *QUARTER_NAMES, *DECIMAL_NAMES)
# Beside the times, these say again when a row is. A sliced DataFrame brings its "index".
SPARE_NAMES = (*YEAR_NAMES, *MONTH_NAMES, *DATE_NAMES, "quarter", "day", "index")
# In a column of years, a smaller share of fractions than this is taken for typing mistakes.
FEWEST_FRACTIONS = 0.2


def with_times(table: Table) -> tuple[Table, Times | None]:
    """The table led by a column of numbered rows, and their times. A table of whole years is left as it is."""
    if (found := _finer_times(table)) is None:
        return table, None
    table, column, unit, values = _read(table, *found)
    given = Times(unit, tuple(np.unique(values).tolist()))
    times = given.filled()
    if missing := sorted(set(times.values) - set(given.values)):
        first = times.shown(times.rows_of(np.array(missing[:1])))[0]
        table.notes.append(f"Times without a row are read as gaps: {len(missing)} of them, from {first}.")
    return _numbered(table, column, times.rows_of(values)), times


def row_numbers(source: Source) -> list[int]:
    """Those that `with_times` gives its rows, in their own order; none if it has whole years."""
    table, times = with_times(read_table(source, heading_rank))
    return [cell.required_year() for cell in table.columns[0].cells] if times else []


def at_times(table: Table, times: Times) -> Table:
    """The table's rows that are at the data's `times`, or at later ones in their rhythm, numbered as those are."""
    found = _finer_times(table)
    if found is None and (whole := year_column(table)):
        found = whole, "number"
    if found is None or found[1] != times.unit:
        kind, example = "date" if times.unit == "day" else times.unit, times.shown(np.array([1]))[0]
        raise InputError(f"{table.source} needs a column of times that are {kind}s, as the data's are: {example}, ...")
    table, column, _, values = _read(table, *found)
    rows = times.rows_of(values)
    if not rows.any():
        raise column.cells[0].error("and the other times here are not those of the data")
    if unused := int((rows == 0).sum()):
        table.notes.append(f"{unused} rows are at times that the data do not have, and are not used.")
    return _numbered(table, column, rows).keeping((rows > 0).tolist())


def require_years(table: Table) -> None:
    """Refuses a table that has such times in place of years."""
    if (found := _finer_times(table)) is None:
        return
    column, unit = found
    # Beside a column of years, dates may be flights, and repeats may be in a region that is not wanted.
    if _whole_column(table) is None or (unit in ("month", "quarter") and not table.named(*REGION_NAMES)):
        raise next((cell for cell in column.cells if cell.year is None), column.cells[0]).error(
            "is not a year, and seal models and trends take one count for each year. Write years such as 1984. Other "
            "times suit `state_space` and the textbook models, and `sealpop check --real` shows how those read them"
        )


def _read(table: Table, column: Column, unit: Unit) -> tuple[Table, Column, Unit, np.ndarray]:
    """Without rows of totals, or other columns that say when a row is."""
    spare = [other for other in table.columns if other.heading != column.heading and other.key in SPARE_NAMES]
    if spare:
        names = ", ".join(one.name for one in (*spare, column))
        table.notes.append(f"The columns {names} place the rows in time, and are not read as data.")
    rest = [other for other in table.columns if other.heading != column.heading and other not in spare]
    column = Column(column.heading._replace(text="time"), column.cells)
    table, column = by_year(replace(table, columns=[column, *rest]), column)
    # All the table's numbers settle its decimal mark.
    numbers = replace(table, notes=[]).numbers(*(one for one in table.columns if unit == "number" and one.has_digits))
    values = read_times(column.cells, unit, numbers, table.notes)
    if unit == "number":
        _question_months(column.cells, values)
    return table, column, unit, values


def _numbered(table: Table, column: Column, rows: np.ndarray) -> Table:
    cells = [cell._replace(number=row) for cell, row in zip(column.cells, rows.tolist(), strict=True)]
    return replace(table, columns=[Column(column.heading, cells), *table.columns[1:]])


def _finer_times(table: Table) -> tuple[Column, Unit] | None:
    if years_across(table) or len(table.columns) < 2:
        return None
    whole = _whole_column(table)
    if whole is not None and not _repeats(table, whole):
        return None
    year = table.optional(*YEAR_NAMES)
    if whole is None and year is not None and year.has_digits:
        candidates = [year]
    else:
        named = sorted((c for c in table.columns if c.key in TIME_NAMES), key=lambda c: TIME_NAMES.index(c.key))
        candidates = [*named, *(column for column in table.columns if not column.has_digits)]
    for column in candidates:
        if unit := _unit(table, column):
            return _with_clock_column(table, column) if unit == "day" else column, unit
    return _joined(table, whole) if whole is not None and whole.key not in STEP_NAMES else None


def _timed_cells(column: Column) -> list[Cell]:
    return [cell for cell in column.cells if not SUMMARY_ROW.fullmatch(cell.text)] or column.cells


def _whole_column(table: Table) -> Column | None:
    """The column of whole years or steps. One that is not headed as such must be in order."""
    column = year_column(replace(table, notes=[]))
    years = [cell.year for cell in _timed_cells(column)] if column else [None]
    if column is None or None in years:
        return None
    in_order = years in (sorted(years), sorted(years, reverse=True))  # type: ignore[type-var]
    return column if in_order or column.key in TIME_NAMES or column is table.columns[0] else None


def _repeats(table: Table, whole: Column) -> bool:
    """Whether a series has several rows in one year."""
    size = len(whole.cells)
    names = [
        column
        for column in table.columns
        if column.key in REGION_NAMES
        or not (column.has_digits or column.key in TIME_NAMES or is_dated(column.cells[0]) or distinct(column) == size)
    ]
    return distinct(whole, *names) < size


def _unit(table: Table, column: Column) -> Unit | None:
    cells = _timed_cells(column)
    unit, odd = unit_of(cells), sum(cell.year is None for cell in cells)
    if unit != "number":
        # 2001-02 is a season if the others are too.
        return unit if odd >= len(cells) / 2 else None
    if column.key in DATE_NAMES and all(re.fullmatch(r"[1-6]\d{4}", cell.text) for cell in cells):
        return "day"  # A spreadsheet's days from 1900.
    fractions = sum(cell.year is None and bool(re.search(r"[.,]\d", cell.text)) for cell in cells)
    if column.key in (*STEP_NAMES, "times"):
        return unit if odd else None
    if column.key in ("q", "index", "") and (column is not table.columns[0] or is_row_numbers(column)):
        return None
    return unit if fractions > max(1, FEWEST_FRACTIONS * len(cells)) else None


def _with_clock_column(table: Table, dates: Column) -> Column:
    clock = table.optional("time")
    if clock is None or not all(CLOCK.match(cell.plain) for cell in clock.cells):
        return dates
    cells = [
        date._replace(text=f"{date.text} {time.text}") for date, time in zip(dates.cells, clock.cells, strict=True)
    ]
    return Column(dates.heading, cells)


def _joined(table: Table, year: Column) -> tuple[Column, Unit] | None:
    """Times from a column of years and one of quarters, or of months and perhaps days."""
    month, day = table.optional(*MONTH_NAMES), table.optional("day")
    if (part := month or table.optional(*QUARTER_NAMES)) is None:
        return None
    unit: Unit = "quarter" if month is None else "month" if day is None else "day"
    cells = []
    for row, (whole, cell) in enumerate(zip(year.cells, part.cells, strict=True)):
        if whole.year is None:
            cells.append(whole)
            continue
        number = month_number(re.sub(r"^[qm](?=\d)|[.,]0+$", "", cell.plain, flags=re.I)) or 0
        if not 1 <= number <= (12 if month else 4):
            raise cell.error("is not a month. Write 1 to 12, or its name" if month else "is not a quarter from 1 to 4")
        text = f"{whole.year}-{number:02}" if month else f"{whole.year}Q{number}"
        cells.append(cell._replace(text=f"{text}-{day.cells[row].year or 0:02}" if month and day else text))
    return Column(part.heading, cells), unit


def _question_months(cells: list[Cell], values: np.ndarray) -> None:
    hundredths = np.round(values % 1 * 100, 6)
    if np.isin(hundredths, range(1, 13)).all() and np.ptp(values // 1) > 0 and values.min() > 1000:
        raise cells[0].error("may be a year and a month, or a decimal year. Write months as 2021-03")
