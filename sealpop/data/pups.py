"""A table of pup counts as `Counts`: its numbers checked, its zeros questioned and its totals set aside."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sealpop import limits
from sealpop.arguments import checked
from sealpop.data.cells import Cell, Numbers
from sealpop.data.counts import Counts, from_to, pick_regions, region_key
from sealpop.data.layouts import (
    BARE_TOTAL,
    NAMED_TOTAL,
    PLAUSIBLE_YEARS,
    STATISTICS,
    UNNAMED,
    Series,
    Wanted,
    find_series,
    heading_rank,
    parts_of_a_year,
    role_of,
    statistic_of,
    stem_of,
)
from sealpop.data.table import Table, read_table
from sealpop.data.timing import Timing, numbered, other_times, refuse_long, timed
from sealpop.errors import InputError, StepsNote
from sealpop.options import Source, Zeros

# A zero is doubted if a count beside it, halved for each year between them, still comes to this.
DOUBTFUL_ZERO = 20
# Sums of any few series are looked for among up to this many; among more, only the sum of all the others.
MAX_SUBSET_SEARCH = 12
AVERAGES = [STATISTICS.index(word) for word in ("mean", "average", "avg", "median")]


@checked
def read_pups(
    source: Source,
    *,
    regions: Sequence[str] = (),
    time: str | None = None,
    zeros: Zeros | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    real: bool = False,
) -> Counts:
    """Read pup counts from a text file, a workbook or a DataFrame. docs/data.md lists the layouts.

    What was assumed is in the result's `notes`. Anything ambiguous is an `InputError` that names the
    cell, and the option that settles it. With `regions`, only those are read. `time` is the heading of
    the column of times, or "none" for the rows' order. With `real`, the values are any real numbers and
    not pups: 0 and -1 mean themselves. Their times may then be dates, months, quarters or decimals.
    """
    keys = {region_key(region) for region in regions}

    def wanted(name: str) -> bool:
        return bool(keys & {region_key(name), region_key(stem_of(name))})

    table = read_table(source, heading_rank, encoding=encoding, sheet=sheet, decimal=decimal, if_long=refuse_long)
    table, timing = timed(table, time, wanted, years=not real)
    times, rows, notes = timing.times, timing.rows, table.notes
    if times and not real:
        raise next((cell for cell in timing.cells if cell.year is None), timing.cells[0]).error(
            "is not a year, and seal models and trends take one count for each year. Write years such as 1984. Other "
            "times suit `state_space` and the textbook models, and `sealpop check --real` shows how those read them"
        )
    series = find_series(_without_other_times(table, timing, wanted), numbered(timing, rows), wanted, real)
    if not regions:
        if real:
            _question_months([one.name for one in series], table.source)
        series = _one_statistic_each(series, notes)
    if len(series) > limits.SERIES:
        raise InputError(f"{table.source} has {len(series):,} series; the limit is {limits.SERIES:,}.")
    cells = [cell for one in series for cell in (*one.counts, *(one.errors or ()))]
    numbers = Numbers(cells, table.delimiter, notes, decimal, whole=not real)
    if regions:
        picked = [series[i] for i in pick_regions(regions, [one.name for one in series], table.source)]
        if real and (others := [one.name for one in series if one not in picked]):
            notes.append(f"Not read as data: {', '.join(others[:20])}.")
        series = picked
    elif totals := [one for one in series if BARE_TOTAL.fullmatch(one.name)][: len(series) - 1]:
        notes += [f"{one.name!r} is a total, so it is not a region." for one in totals]
        series = [one for one in series if one not in totals]

    if not series:
        raise InputError(f"{table.source} has no counts.")
    first, span = _span([cell for one in series for cell in one.years], table, timing, real)
    if real:
        notes += _about_steps(timing)
    values, se = np.stack([_values(one, first, span, numbers, zeros, real, notes) for one in series], axis=-1)
    names = [UNNAMED if one.name.casefold() == "total" else one.name for one in series]

    keep = ~np.isnan(values).all(axis=0)
    if not keep.any():
        raise InputError(f"{table.source} has no counts.")
    notes += [f"{name} has no counts, and is left out." for name in itertools.compress(names, ~keep)]
    if not regions:
        keep &= ~_sums(values, names, notes)
        keep &= ~_averages(values, names, keep, notes)
        keep &= ~_named_totals(values, names, keep, table.source, notes)
    se = se[:, keep]
    counts = Counts(first, tuple(itertools.compress(names, keep)), values[:, keep], None if np.isnan(se).all() else se)
    headings = tuple(column.name for column in timing.columns)
    return replace(counts, source=table.source, notes=tuple(dict.fromkeys(notes)), times=times, timed_by=headings)


def _without_other_times(table: Table, timing: Timing, wanted: Wanted) -> Table:
    """A column that gives the time is not data, unless it is asked for or there is nothing else."""
    spare = [column for column in other_times(table, timing) if not wanted(column.name)]
    rest = [column for column in table.columns if column not in spare]
    if not spare or not any(column.has_digits for column in rest):
        return table
    names = ", ".join(column.name for column in spare)
    table.notes.append(f"Not read as data, since they also say when a row is: {names}.")
    return replace(table, columns=rest)


def _span(cells: list[Cell], table: Table, timing: Timing, real: bool) -> tuple[int, int]:
    """The number of the first row, and how many rows there are."""
    years = np.array([cell.required_year() for cell in cells])
    first, span = int(years.min()), int(np.ptp(years)) + 1
    if table.frame_rows and not timing.columns:
        first, span = 1, table.frame_rows
    # Calendar years that are spread so thinly hold a typo. Steps, and long records, do not.
    sparse_calendar = len(set(years)) <= limits.YEARS and np.isin(years, PLAUSIBLE_YEARS).mean() > 0.5
    if timing.unit or (real and not sparse_calendar):
        if span > limits.ROWS:
            raise InputError(f"{table.source} spans {span:,} rows, and a model takes up to {limits.ROWS:,}.")
    elif span > limits.YEARS:
        odd = cells[int(np.abs(years - np.median(years)).argmax())]
        raise odd.error(f"makes the table span {span:,} years, and the limit is {limits.YEARS}. Check it for a typo")
    return first, span


def _about_steps(timing: Timing) -> list[str]:
    """A column's missing times are put back as gaps, which the same times given as `times=` would not be."""
    rows = np.unique(timing.rows)
    if not timing.columns or (steps := np.diff(rows)).max(initial=1) == 1:
        return []
    if times := timing.times:
        first = times.shown(rows[:-1][steps > 1][:1] + 1)[0]
        return [f"Times without a row are read as gaps: {(steps - 1).sum()} of them, from {first}."]
    note = (
        f"A model takes a step for each whole number in {timing.name}, so the rows are {from_to(steps)} steps apart. "
        "For one step from row to row, give the times as times=, or give --time none."
    )
    return [StepsNote(note)]


def _question_months(names: list[str], source: str) -> None:
    if parts := parts_of_a_year(names):
        raise InputError(
            f"{source}: {parts[0]!r} to {parts[-1]!r} may be parts of each year, and not separate series. For one "
            "series, put its values down one column in order of time. For separate ones, name each with --region."
        )


def _one_statistic_each(series: list[Series], notes: list[str]) -> list[Series]:
    """A mean and a median are two accounts of one series, and would count its evidence twice."""
    groups: dict[str, list[Series]] = {}
    for one in series:
        groups.setdefault(statistic_of(one.name)[0], []).append(one)
    for group in groups.values():
        best, *rest = sorted(group, key=lambda one: statistic_of(one.name)[1])
        rest = [one for one in rest if statistic_of(one.name)[1] >= 0]
        # P05 may be a plot and N the north, so those are statistics only beside one that can be nothing else.
        if not rest or not any(0 <= statistic_of(one.name)[1] < STATISTICS.index("quantile") for one in group):
            continue
        notes.append(
            f"{best.name!r} is used, and not {' or '.join(repr(one.name) for one in rest)}, as they describe one "
            "series. --region chooses otherwise."
        )
        # An error column that names no series belongs to the one that is kept.
        erring = next((one for one in rest if one.errors and not role_of(one.error_heading)[1]), best)
        kept = best if best.errors else replace(best, errors=erring.errors, error_heading=erring.error_heading)
        series = [kept if one is best else one for one in series if one not in rest]
    return series


def _values(
    series: Series, first: int, span: int, numbers: Numbers, zeros: Zeros | None, real: bool, notes: list[str]
) -> np.ndarray:
    """Counts and standard errors by year."""
    values, se = table = np.full((2, span), np.nan)
    cells: dict[int, Cell] = {}
    for row, (year, cell) in enumerate(zip(series.years, series.counts, strict=True)):
        t = year.required_year() - first
        if t in cells:
            raise year.error(
                f"appears twice for {series.name}, first in row {cells[t].row}. "
                + ("Keep one, or correct the time" if real else "Keep one count for each year, or correct the year")
            )
        cells[t], values[t] = cell, numbers(cell) if real else numbers.count(cell)
        if series.errors and not np.isnan(values[t]):
            se[t] = _standard_error(series.errors[row], series.error_heading, values[t], numbers)
        if cell.text.startswith("-1") and not real:
            notes.append("-1 was read as a missing count.")
    if series.errors and role_of(series.error_heading)[0] == "cv":
        notes.append(f"Standard errors are the counts times the CVs in {series.error_heading!r}.")
    if len(empty := np.flatnonzero(values == 0)):
        if zeros is None and not real:
            _question_zeros(values, empty, cells)
            notes.append(f"The zeros of {series.name} were read as true counts; --zeros missing changes that.")
        elif zeros == "missing":
            table[:, empty] = np.nan
    if (se[values != 0] == 0).any():
        notes.append(f"A standard error of zero for {series.name} was read as not known.")
    se[se == 0] = np.nan
    return table


def _standard_error(cell: Cell, heading: str, count: float, numbers: Numbers) -> float:
    if role_of(heading)[0] == "se":
        return numbers.count(cell)
    percent = cell.text.endswith("%") or re.search("%|percent|pct", heading, re.I)
    cv = numbers.count(cell.without_percent)
    if cv > 2 and not percent:
        raise cell.error("is large for a CV. If the column is in percent, head it 'CV %'")
    return abs(count) * cv / (100 if percent else 1)


def _question_zeros(values: np.ndarray, empty: np.ndarray, cells: dict[int, Cell]) -> None:
    counted = np.flatnonzero(values > 0)
    for t in empty:
        for near in (*counted[counted < t][-1:], *counted[counted > t][:1]):
            if values[near] * 0.5 ** abs(near - t) >= DOUBTFUL_ZERO:
                raise cells[t].error(
                    f"may mean a missing count, as it is next to {values[near]:,.0f}. Give --zeros missing, or "
                    "--zeros counts if no pups were born"
                )


def _named_totals(values: np.ndarray, names: list[str], keep: np.ndarray, source: str, notes: list[str]) -> np.ndarray:
    """A "UK total" holds the other series, but "Orkney total" may be one region among them."""
    named = keep & np.array([bool(NAMED_TOTAL.fullmatch(name)) for name in names])
    rest, totals = values[:, keep & ~named], np.zeros(len(names), dtype=bool)
    for whole in np.flatnonzero(named) if rest.shape[1] > 1 else ():
        total, least = 1.02 * values[:, whole] + 1, np.sort(rest, axis=1)[:, :2].sum(axis=1)
        if not (total < np.nansum(rest, axis=1)).any():
            totals[whole] = True
            notes.append(f"{names[whole]!r} is a total, so it is not a region. Name it with --region to use it.")
        elif not (total < least).any():
            raise InputError(
                f"{source}: {names[whole]!r} may be a region, or a total of some of the others. "
                "Name the series to use with --region, once for each."
            )
    return totals


def _averages(values: np.ndarray, names: list[str], keep: np.ndarray, notes: list[str]) -> np.ndarray:
    """Which series are headed only as a mean or the like, and always lie among two or more others."""
    averages = keep & np.array([whose == "" and rank in AVERAGES for whose, rank in map(statistic_of, names)])
    rest = values[:, keep & ~averages]
    if rest.shape[1] < 2:
        return np.zeros_like(keep)
    least, most = np.fmin.reduce(rest, axis=1)[:, None], np.fmax.reduce(rest, axis=1)[:, None]
    averages &= ~((values < np.floor(least)) | (values > np.ceil(most))).any(axis=0)
    notes += [
        f"{name!r} is an average of the other series, so it is not one. Name it with --region to use it."
        for name in itertools.compress(names, averages)
    ]
    return averages


def _sums(values: np.ndarray, names: list[str], notes: list[str]) -> np.ndarray:
    """Which series are, in most years and to within rounding, the sum of two or more others."""
    totals = np.zeros(len(names), dtype=bool)
    for whole in reversed(range(len(names))):
        rest = [r for r in range(len(names)) if r != whole and not totals[r]]
        sizes = range(2, len(rest) + 1) if len(names) <= MAX_SUBSET_SEARCH else [len(rest)]
        for parts in (list(parts) for size in sizes for parts in itertools.combinations(rest, size)):
            gaps = np.abs(values[:, parts].sum(axis=1) - values[:, whole])
            # Small counts add up by chance.
            telling = ~np.isnan(gaps) & (values[:, parts].min(axis=1) > 5 * len(parts))
            if (matches := int((gaps[telling] <= len(parts) / 2).sum())) >= max(3, 0.7 * telling.sum()):
                totals[whole] = True
                notes.append(
                    f"{names[whole]} equals {' + '.join(names[r] for r in parts)} in {matches} of {telling.sum()} "
                    "years, so it is a total and not a region. Name it with --region to use it."
                )
                break
    return totals
