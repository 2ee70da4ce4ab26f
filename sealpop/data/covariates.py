"""A table of covariates: a column for each, by year and optionally by region."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sealpop.data.counts import region_key
from sealpop.data.grids import Source
from sealpop.data.layouts import heading_rank, years_down
from sealpop.data.table import REGION_NAMES, name_key, read_table, spelt_once, suggestion
from sealpop.data.time_columns import at_times
from sealpop.data.times import Times
from sealpop.errors import InputError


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
        column = next((own for key, own in self.columns.items() if name_key(key) == name_key(name)), None)
        if column is None:
            listed = ", ".join(self.names)
            raise InputError(f"{self.source} has no covariate {name!r}; it has {listed}.{suggestion(name, self.names)}")
        known = {(year, region_key(region)): value for (year, region), value in column.items()}
        keys = [region_key(region) for region in regions]
        found = [[known.get((year, key), known.get((year, ""), np.nan)) for key in keys] for year in years]
        return np.array(found, dtype=float).reshape(len(years), len(keys))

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
    times: Times | None = None,
) -> Covariates:
    """A column of years, optionally one of regions, and one of numbers for each covariate.

    Years may run past the last count, for forecasts. Given the data's `times`, it has those in place of years.
    """
    table = read_table(source, heading_rank, encoding=encoding, sheet=sheet, decimal=decimal)
    table, year = years_down(at_times(table, times) if times else table)
    region = next((column for column in table.named(*REGION_NAMES) if not column.has_digits), None)
    columns = [column for column in table.columns if column is not year and column.has_digits]
    if not columns:
        raise InputError(f"{table.source} needs a column of numbers beside its years.")
    table.note_unused(year, region, *columns)
    regions = spelt_once(region.cells) if region else [""] * len(year.cells)
    rows: dict[tuple[int, str], int] = {}
    for index, (cell, name) in enumerate(zip(year.cells, regions, strict=True)):
        if (first := rows.setdefault((cell.required_year(), name), index)) != index:
            raise cell.error(
                f"appears twice{f' for {name}' if name else ''}, first in row {year.cells[first].row}. Keep one"
                + ("" if region else ", or head the column that tells them apart 'region'")
            )
    numbers, found = table.numbers(*columns), dict[str, dict[tuple[int, str], float]]()
    for column in columns:
        if (name := column.name or "covariate") in found:
            raise column.heading.error("heads two columns. Give each a name of its own")
        found[name] = {key: numbers.fraction(column.cells[i]) for key, i in rows.items() if not column.cells[i].missing}
    return Covariates(found, table.source, tuple(f"Covariates: {note}" for note in dict.fromkeys(table.notes)))
