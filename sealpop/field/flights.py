"""A table of aerial counts, one row to a flight over a colony, grouped into breeding seasons."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.data.cells import Cell
from sealpop.data.dates import full_years, read_dates, season_years
from sealpop.data.layouts import BARE_TOTAL, UNNAMED
from sealpop.data.table import SUMMARY_ROW, YEAR_NAMES, Column, Table, headed, is_value, read_table, spelt_once
from sealpop.errors import InputError
from sealpop.options import Source

DATE_NAMES = ("date", "surveydate", "flightdate", "countdate")
COLONY_NAMES = ("colony", "colonyname", "site", "sitename", "location", "island", "name")
WHITE_NAMES = ("whitecoats", "whitecoat", "whites", "white", "whitecoatpups", "whitecoatcount")
MOULTED_NAMES = ("moulteds", "moulted", "molted", "molteds", "moultedpups", "moltedpups", "moulting", "moultedcount")


@dataclass(frozen=True, eq=False)
class Season:
    """One colony's flights in one season. `counts` is (flight, 2): whitecoats and moulted pups, or NaN."""

    colony: str
    region: str
    year: int
    dates: tuple[datetime.date, ...]
    counts: np.ndarray

    @property
    def origin(self) -> datetime.date:
        """Day 0: the 1 October nearest the first flight."""
        first = self.dates[0] if self.dates else datetime.date(max(self.year, 1), 10, 1)
        return datetime.date(first.year - (first.month < 4), 10, 1)

    @property
    def days(self) -> np.ndarray:
        return np.array([(date - self.origin).days for date in self.dates], dtype=float)


def read_flights(source: Source, date_order: str | None = None, **reading: Any) -> tuple[list[Season], list[str]]:
    """The seasons, and notes of what was assumed. docs/births.md lists the columns."""
    table = read_table(source, headed(*DATE_NAMES, *WHITE_NAMES), **reading)
    table = _without_totals(table)
    date, white, moulted = (table.required(*names) for names in (DATE_NAMES, WHITE_NAMES, MOULTED_NAMES))
    colony = table.optional(*COLONY_NAMES)
    region = next((c for c in table.named("region", "area") if c.key == "region" or not c.has_digits), None)
    year, use = table.optional(*YEAR_NAMES), table.optional("use")
    table.note_unused(date, white, moulted, colony, region, year, use)
    size, notes, numbers = len(date.cells), table.notes, table.numbers(white, moulted, whole=True)
    if not size:
        raise InputError(f"{table.source} has no flights.")
    regions = spelt_once(region.cells) if region else [UNNAMED] * size
    colonies = spelt_once(colony.cells) if colony else regions
    dates = read_dates(date.cells, notes, date_order)
    years = _seasons(dates, year, notes)

    seasons: dict[tuple[str, str, int], dict[datetime.date, tuple[Cell, list[float]]]] = {}
    skipped = []
    for row, cell in enumerate(date.cells):
        flights = seasons.setdefault((colonies[row], regions[row], years[row]), {})
        counts = [numbers.count(column.cells[row]) for column in (white, moulted)]
        if np.isnan(counts).all() or (use and use.cells[row].flag() is False):
            skipped.append(cell.row)
        elif dates[row] in flights:
            first = flights[dates[row]][0].row
            raise cell.error(f"appears twice for {colonies[row]}, first in row {first}. Keep one, or add them up")
        else:
            flights[dates[row]] = cell, counts
        if len(flights) > limits.FLIGHTS:
            raise cell.error(f"takes {colonies[row]} past the limit of {limits.FLIGHTS} flights in a season")
    if skipped:
        rows = ", ".join(map(str, skipped[:20]))
        notes.append(f"{len(skipped)} flights have no counts or have use = 0, and are left out: row {rows}.")
    if halves := [
        cell.row for by_date in seasons.values() for cell, counts in by_date.values() if np.isnan(counts).any()
    ]:
        rows = ", ".join(map(str, halves[:20]))
        notes.append(f"One count is missing, and not taken as 0, in row {rows}. The flight's other count is used.")
    order = {key: index for index, key in enumerate(dict.fromkeys(key[:2] for key in seasons))}
    return [
        Season(*key, tuple(sorted(by_date)), np.array([by_date[day][1] for day in sorted(by_date)]).reshape(-1, 2))
        for key, by_date in sorted(seasons.items(), key=lambda item: (order[item[0][:2]], item[0][2]))
    ], list(dict.fromkeys(notes))


def _without_totals(table: Table) -> Table:
    """A colony may be called Mean Rock, so a row with a date is a total only if it is called just that."""
    date, labels = table.required(*DATE_NAMES), table.named(*COLONY_NAMES, "region", "area")
    keep = []
    for row, when in enumerate(date.cells):
        pattern = BARE_TOTAL if is_value(when) else SUMMARY_ROW
        cells = (column.cells[row] for column in (table.columns[0], date, *labels))
        total = next((cell for cell in cells if pattern.fullmatch(cell.text)), None)
        keep.append(total is None)
        table.notes.extend([f"Row {total.row}, {total.text!r}, is left out."] if total else [])
    return table.keeping(keep)


def _seasons(dates: list[datetime.date], stated: Column | None, notes: list[str]) -> list[int]:
    years = season_years(dates, [] if stated else notes)
    if stated is None:
        return years
    labels = [cell.required_year() for cell in full_years(stated.cells, notes)]
    if {label - year for label, year in zip(labels, years, strict=True)} in ({-1}, {1}):
        return labels  # Named for the year they end in, or all flown after New Year.
    for cell, label, year, date in zip(stated.cells, labels, years, dates, strict=True):
        if label not in (year, date.year):
            raise cell.error(f"does not suit that row's date, {date:%d %B %Y}. Correct one of them")
    return years
