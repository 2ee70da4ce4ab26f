"""The tables that go with the counts: covariates, and animals removed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sealpop.data.counts import Counts, region_key
from sealpop.data.layouts import heading_rank
from sealpop.data.table import (
    REGION_NAMES,
    YEAR_NAMES,
    Column,
    Table,
    headed,
    name_key,
    read_table,
    spelt_once,
    suggestion,
)
from sealpop.data.times import Times
from sealpop.data.timing import DATE_NAMES, MONTH_NAMES, numbered, timed
from sealpop.errors import InputError
from sealpop.options import Source

# A table of covariates: a column for each, by year and optionally by region.


@dataclass(frozen=True, eq=False)
class Covariates:
    """`columns[name][year, region]` is a value. The region is "" where one value serves them all."""

    columns: dict[str, dict[tuple[int, str], float]]
    source: str = "the covariates"
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def values(self, name: str, years: Sequence[int] | np.ndarray, regions: Sequence[str] = ("",)) -> np.ndarray:
        """One covariate as (year, region), NaN where the table has none. Names may be spelt in any usual way."""
        column = next((values for key, values in self.columns.items() if name_key(key) == name_key(name)), None)
        if column is None:
            listed = ", ".join(self.names)
            raise InputError(f"{self.source} has no covariate {name!r}; it has {listed}.{suggestion(name, self.names)}")
        known = {(year, region_key(region)): value for (year, region), value in column.items()}
        keys = [region_key(region) for region in regions]
        table = [[known.get((year, key), known.get((year, ""), np.nan)) for key in keys] for year in years]
        return np.array(table, dtype=float).reshape(len(years), len(keys))

    def required(
        self, name: str, years: Sequence[int] | np.ndarray, regions: Sequence[str] = ("",), times: Times | None = None
    ) -> np.ndarray:
        """As `values`, but a gap is an error that names it. With `times`, the `years` are their rows."""
        values = self.values(name, years, regions)
        years = times.shown(np.asarray(years)) if times else years
        for t, r in np.argwhere(np.isnan(values))[:1]:
            place = f" in {regions[r]}" if not np.isnan(values[t]).all() or np.isnan(values[:, r]).all() else ""
            raise InputError(
                f"{self.source} has no {name} for {years[t]}{place if regions[r] else ''}. "
                f"Give a value for every {'time' if times else 'year'} from {years[0]} to {years[-1]}."
            )
        return values


def read_covariates(
    source: Source,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    like: Counts | None = None,
) -> Covariates:
    """A column of years, optionally one of regions, and one of numbers for each covariate.

    Years may run past the last count, for forecasts. Given the data, `like`, it is timed as they are.
    """
    table = read_table(source, heading_rank, encoding=encoding, sheet=sheet, decimal=decimal)
    table, year = _timed_like(table, like)
    region = next((column for column in table.named(*REGION_NAMES) if not column.has_digits), None)
    columns = [column for column in table.columns if column.has_digits]
    if not columns:
        raise InputError(f"{table.source} needs a column of numbers beside its years.")
    table.note_unused(region, *columns)
    regions = spelt_once(region.cells) if region else [""] * len(year.cells)
    rows: dict[tuple[int, str], int] = {}
    for index, (cell, name) in enumerate(zip(year.cells, regions, strict=True)):
        if (first := rows.setdefault((cell.required_year(), name), index)) != index:
            raise cell.error(
                f"appears twice{f' for {name}' if name else ''}, first in row {year.cells[first].row}. Keep one"
                + ("" if region else ", or head the column that tells them apart 'region'")
            )
    numbers, by_name = table.numbers(*columns), dict[str, dict[tuple[int, str], float]]()
    for column in columns:
        if (name := column.name or "covariate") in by_name:
            raise column.heading.error("heads two columns. Give each a name of its own")
        by_name[name] = {
            key: numbers.fraction(column.cells[i]) for key, i in rows.items() if not column.cells[i].missing
        }
    return Covariates(by_name, table.source, tuple(f"Covariates: {note}" for note in dict.fromkeys(table.notes)))


def _timed_like(table: Table, like: Counts | None) -> tuple[Table, Column]:
    """The rows at the data's times, or at later ones in their rhythm, and a column that numbers them as the data's."""
    headings = (like and like.timed_by) or ("",)
    shared = len(headings) == 1 and headings[0] and table.named(name_key(headings[0]))
    # A table without times can follow only data that are numbered from 1 themselves.
    calendar = like is None or (like.times is None and like.first_year != 1)
    table, timing = timed(table, headings[0] if shared else None, years=calendar)
    if like is None or (times := like.times) is None:
        if timing.unit:
            raise timing.cells[0].error("is not a year or another whole number, as the data's times are")
        return table, numbered(timing, timing.rows)
    if not timing.columns or (timing.unit or "number") != times.unit:
        kind, example = "date" if times.unit == "day" else times.unit, like.shown[0]
        raise InputError(f"{table.source} needs a column of times that are {kind}s, as the data's are: {example}, ...")
    rows = times.rows_of(timing.values)
    if not rows.any():
        raise timing.cells[0].error("and the other times here are not those of the data")
    if unused := int((rows == 0).sum()):
        table.notes.append(f"{unused} rows are at times that the data do not have, and are not used.")
    # The other parts of a date would hide the model's own p.year.
    parts = table.named(*YEAR_NAMES, *MONTH_NAMES, *DATE_NAMES, "quarter", "day")
    if parts:
        table.notes.append(f"Not read as covariates, since they say when a row is: {', '.join(c.name for c in parts)}.")
    columns = [numbered(timing, rows), *(column for column in table.columns if column not in parts)]
    year, *columns = replace(table, columns=columns).keeping((rows > 0).tolist()).columns
    return replace(table, columns=columns), year


# A table of animals removed, by year, region and category.

CATEGORIES = {
    "pups": ("pups", "yoy", "youngoftheyear"),
    "adults": ("adults", "adult"),
    "all_ages": ("allages", "any", "unaged"),
}

# Year, region, and the numbers taken in each category.
type Removal = tuple[int, str, float, float, float]


def read_harvest(source: Source, notes: list[str], regions: Sequence[str] = (), **reading: Any) -> list[Removal]:
    """One row for each year and region. A missing row, column or cell means that none were taken.

    `regions` are those of the counts. If there is only one, the table need not name it.
    """
    table = read_table(source, headed(*YEAR_NAMES), **reading)
    table, timing = timed(table, table.required(*YEAR_NAMES).name, years=True)
    year = numbered(timing, timing.rows)
    region = table.optional(*REGION_NAMES) if len(regions) == 1 else table.required(*REGION_NAMES)
    if region is None:
        table.notes.append(f"It names no region, so it is taken as the harvest of {regions[0]}.")
    owners = spelt_once(region.cells) if region else [regions[0]] * len(year.cells)
    taken = [table.optional(*names) for names in CATEGORIES.values()]
    if not any(taken):
        raise InputError(f"{table.source} needs at least one of the columns {', '.join(CATEGORIES)}.")
    numbers, rows = table.numbers(*taken, whole=True), dict[tuple[int, str], Removal]()
    for index, (cell, name) in enumerate(zip(year.cells, owners, strict=True)):
        if (key := (cell.required_year(), name)) in rows:
            raise cell.error(f"appears twice for {name}. Add the two rows together")
        taken_now = [numbers.count(column.cells[index]) if column else 0.0 for column in taken]
        if any(
            column and column.cells[index].text and math.isnan(x) for column, x in zip(taken, taken_now, strict=True)
        ):
            table.notes.append(f"A number marked as missing in row {cell.row} was read as none taken.")
        pups, adults, all_ages = (0.0 if math.isnan(value) else value for value in taken_now)
        rows[key] = (*key, pups, adults, all_ages)
    table.note_unused(region, *taken)
    notes += [f"Harvest table: {note}" for note in table.notes]
    return list(rows.values())
