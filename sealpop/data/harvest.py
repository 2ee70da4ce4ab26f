"""A table of animals removed, by year, region and category."""

import math
from collections.abc import Sequence
from typing import Any

from sealpop.data.grids import Source
from sealpop.data.table import REGION_NAMES, YEAR_NAMES, headed, read_table, spelt_once
from sealpop.data.timing import numbered, timed
from sealpop.errors import InputError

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
        found = [numbers.count(column.cells[index]) if column else 0.0 for column in taken]
        if any(column and column.cells[index].text and math.isnan(x) for column, x in zip(taken, found, strict=True)):
            table.notes.append(f"A number marked as missing in row {cell.row} was read as none taken.")
        pups, adults, all_ages = (0.0 if math.isnan(value) else value for value in found)
        rows[key] = (*key, pups, adults, all_ages)
    table.note_unused(region, *taken)
    notes += [f"Harvest table: {note}" for note in table.notes]
    return list(rows.values())
