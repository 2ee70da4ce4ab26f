"""A seal model's tables of pups, haul-out counts and pregnancy rates, laid on one grid of years and regions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sealpop.data import Counts
from sealpop.data.counts import region_key
from sealpop.errors import InputError
from sealpop.models.seals.signals import PREGNANT, PUPS

# Year, region, value and standard error, as a description keeps a table.
type Rows = list[list[Any]]


def on_one_grid(tables: Mapping[str, Counts], start: int | None, notes: list[str]) -> tuple[Counts, dict[str, Rows]]:
    """The first table, over the years of them all and from any earlier `start`; and the rows of the others."""
    (first_name, first), *others = tables.items()
    rows = {name: _rows(name, table, first.regions, notes) for name, table in others}
    for name, table in tables.items():
        _check(name, table)
        notes += [f"{table.source}: {note}" for note in table.notes if name != first_name]
    years = [*first.years[[0, -1]], *(row[0] for own in rows.values() for row in own)]
    if start is not None and start > min(years):
        raise InputError(f"start = {start} is after the first data, in {min(years)}. It can only be earlier.")
    begin = min(years) if start is None else start
    return first.padded(first.first_year - begin, max(years) - first.years[-1]), rows


def table_of(rows: Rows, like: Counts) -> Counts:
    """Those of the rows that lie within the years and regions of `like`."""
    values, se = np.full((2, *like.values.shape), np.nan)
    for year, region, value, error in rows:
        if year in like.years and region in like.regions:
            cell = year - like.first_year, like.regions.index(region)
            values[cell], se[cell] = value, np.nan if error is None else error
    return replace(like, values=values, se=None if np.isnan(se).all() else se, notes=())


def _rows(name: str, table: Counts, regions: tuple[str, ...], notes: list[str]) -> Rows:
    keys = {region_key(region): region for region in regions}
    owners = [keys.get(region_key(column)) for column in table.regions]
    if len(regions) == len(owners) == 1:
        owners = list(regions)
    if not any(owners):
        raise InputError(
            f"{table.source} has {', '.join(table.regions)}, and none is one of the model's regions, "
            f"{', '.join(regions)}. Head each column with its region."
        )
    if unused := [column for column, owner in zip(table.regions, owners, strict=True) if owner is None]:
        notes.append(f"The model has no region {', '.join(unused)}, so that part of {table.source} is not used.")
    return [
        [int(table.years[t]), owners[r], float(table.values[t, r]), None if table.se is None else float(table.se[t, r])]
        for t, r in np.argwhere(table.seen)
        if owners[r]
    ]


def _check(name: str, table: Counts) -> None:
    wrong = {}
    if name == PREGNANT:
        wrong["is not a share from 0 to 1"] = (table.values < 0) | (table.values > 1)
    if name == PREGNANT or (name != PUPS and table.se is not None):
        known = np.zeros_like(table.seen) if table.se is None else table.se > 0
        wrong["has no standard error. Give one in a column headed SE"] = table.seen & ~known
    for complaint, cells in wrong.items():
        for t, r in np.argwhere(cells)[:1]:
            raise InputError(
                f"{table.source}, {table.years[t]}, {table.regions[r]}: {table.values[t, r]:g} {complaint}."
            )
