"""Finds the series in a table of counts: long, a column for each region, or years across the top."""

import itertools
import re
from dataclasses import dataclass, replace

from sealpop.data.cells import Cell
from sealpop.data.grids import Row
from sealpop.data.table import (
    REGION_NAMES,
    YEAR_NAMES,
    Column,
    Table,
    by_year,
    headed,
    name_key,
    spelt_once,
)
from sealpop.errors import InputError

UNNAMED = "All"
COUNT_NAMES = (
    "pups",
    "pupproduction",
    "production",
    "pupcount",
    "pupcounts",
    "pupsborn",
    "estimate",
    "count",
    "counts",
)
STEP_NAMES = ("t", "time", "step", "timestep", "generation", "occasion", "period", "day", "week")
VAGUE_COUNT_NAMES = ("prod", "n", "number", "value", "total")
COUNT_WORDS = r"pup[ _.]?(production|counts?)|pups|production|estimate|counts?"
ROLES = {
    "se": r"s\.?e\.?|s\.?d\.?|std?[ _.]*(err(or)?|dev)|standard[ _.]?(error|deviation)",
    "cv": r"%? ?cv[ _]*(\(?%\)?|percent|pct)?",
    "limit": r"(95%? ?)?(lower|upper|lcl|ucl|lci|uci|ci|min|max|lo|hi|low|high)([ _.]?(95%?|ci|cl|limit|count))*",
}
PLAUSIBLE_YEARS = range(1700, 2200)


@dataclass(frozen=True, eq=False)
class Series:
    """`errors` are standard errors or CVs, as `error_heading` says."""

    name: str
    years: list[Cell]
    counts: list[Cell]
    errors: list[Cell] | None = None
    error_heading: str = ""


def heading_rank(row: Row) -> int:
    years = [cell.year or 0 for cell in row if cell.numeric or cell.year]
    steps = {(later > earlier) - (later < earlier) for earlier, later in itertools.pairwise(years)}
    named = any(name_key(cell.text) in (*YEAR_NAMES, *REGION_NAMES) for cell in row)
    if len(years) > 1 and all(year in PLAUSIBLE_YEARS for year in years) and not row[0].numeric:
        return 2 if named or (not row[0].text and len(steps) == 1) else int(len(steps) == 1 and not row[0].year)
    return 2 if named and len(years) < len(row) / 2 else headed(*YEAR_NAMES)(row)


def years_down(table: Table, steps: bool = False) -> tuple[Table, Column]:
    """The table with its years down one column, without totals or row numbers, and that column.

    With `steps`, a table without years is timed 1, 2, 3...
    """
    if sum(column.heading.year in PLAUSIBLE_YEARS for column in table.columns) > 1:
        table = _turned(table)
    year = _year_column(table) or (_steps(table) if steps else table.required("year"))
    columns = [year, *(column for column in table.columns if column is not year and not _is_row_numbers(column))]
    return by_year(replace(table, columns=columns), year)


def find_series(table: Table, steps: bool = False) -> list[Series]:
    for column in table.columns:
        if re.search(r"thousands|['’(]000s?\b|[x×] ?1,?000", column.name, re.I) and column.has_digits:
            raise column.heading.error("is in thousands. Multiply the column out, as the model counts single pups")
    table, year = years_down(table, steps)
    others = [column for column in table.columns if column is not year]
    region = _region_column(table, year, others)
    return _long(table, year, region, others) if region else _wide(table, year, others)


def role_of(heading: str) -> tuple[str, str]:
    """What a heading such as "Sable SE" says its column is, and whose."""
    for role, words in ROLES.items():
        for pattern in (rf"(?P<of>.*?)(^|[ _.(\[-]+)({words})[)\]]?", rf"({words})[ _.(-]+(?P<of>.+?)\)?"):
            if found := re.fullmatch(pattern, heading, re.I):
                return role, region_of(found["of"])
    return "count", region_of(heading)


def region_of(heading: str) -> str:
    """The heading without a word such as "pups" at either end."""
    return re.sub(rf"(^|[ _.(-]+)({COUNT_WORDS})\)?$|^({COUNT_WORDS})[ _.-]+", "", heading, flags=re.I)


def _is_row_numbers(column: Column) -> bool:
    nameless = not column.name or re.fullmatch(r"index|id|row|Unnamed: \d+", column.name, re.I)
    numbers = [cell.year for cell in column.cells]
    return bool(nameless) and numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))


def _year_column(table: Table) -> Column | None:
    if named := table.named(*YEAR_NAMES):
        if any("/" in cell.text for cell in named[0].cells):
            table.notes.append("A season such as 1958/59 is dated by its first year.")
        return named[0]
    for column in [column for column in table.columns if not _is_row_numbers(column)][:2]:
        if sum(cell.year in PLAUSIBLE_YEARS for cell in column.cells) > 0.7 * len(column.cells):
            table.notes.append(f"No column is headed 'year', so the years were taken from {column.cells[0].column!r}.")
            return column
    return next((c for c in table.named(*STEP_NAMES) if all(cell.year is not None for cell in c.cells)), None)


def _steps(table: Table) -> Column:
    first = table.columns[0]
    times = [cell.year for cell in first.cells]
    if len(table.columns) > 1 and times[0] in (0, 1) and times == list(range(times[0], times[0] + len(times))):
        table.notes.append(f"The times were taken from the column {first.cells[0].column!r}.")
        return first
    if len(table.columns) > 1:
        return table.required("year", *STEP_NAMES)
    table.notes.append("There is no column of times, so the rows are steps 1, 2, 3...")
    start = first.cells[0].row - 1
    return Column(first.heading._replace(text="t"), [c._replace(text=str(c.row - start)) for c in first.cells])


def _region_column(table: Table, year: Column, others: list[Column]) -> Column | None:
    """A column named as one or, if the years repeat, a column of text that tells the repeats apart."""

    def separates(column: Column) -> bool:
        return len({(a.text, b.text) for a, b in zip(year.cells, column.cells, strict=True)}) == len(year.cells)

    has_counts = bool(table.named(*COUNT_NAMES))
    named = [column for column in table.named(*REGION_NAMES) if has_counts or not column.has_digits]
    if named:
        return next(filter(separates, named), named[0])
    texts = [c for c in others if not c.has_digits and all(cell.text for cell in c.cells)]
    if len({cell.text for cell in year.cells}) <= 0.7 * len(year.cells) and (
        found := next(filter(separates, texts), None)
    ):
        table.notes.append(f"The regions were taken from the column {found.name!r}.")
        return found
    return None


def _long(table: Table, year: Column, region: Column, others: list[Column]) -> list[Series]:
    numeric = [column for column in others if column is not region and column.has_digits]
    plain = [column for column in numeric if role_of(column.name)[0] == "count" and column.key not in YEAR_NAMES]
    count = table.optional(*COUNT_NAMES, *VAGUE_COUNT_NAMES) or (
        plain[0] if len(plain) == 1 else table.required("pups")
    )
    errors = [column for column in numeric if role_of(column.name)[0] in ("se", "cv")]
    error = min(errors, key=lambda column: role_of(column.name)[0] != "se", default=None)
    table.note_unused(year, region, count, error)
    rows: dict[str, list[int]] = {}
    for index, name in enumerate(spelt_once(region.cells)):
        rows.setdefault(name, []).append(index)
    return [
        Series(
            name,
            [year.cells[i] for i in own],
            [count.cells[i] for i in own],
            [error.cells[i] for i in own] if error else None,
            error.name if error else "",
        )
        for name, own in rows.items()
    ]


def _wide(table: Table, year: Column, others: list[Column]) -> list[Series]:
    candidates = [c for c in others if c.key not in YEAR_NAMES and (c.has_digits or all(x.missing for x in c.cells))]
    roles = {column: role_of(column.name) for column in candidates}
    compass = bool({"ne", "nw", "sw"} & {word for c in candidates for word in re.split(r"[ _]", c.name.casefold())})
    owners = {name_key(of): column for column, (role, of) in reversed(roles.items()) if role == "count"}
    lone = table.optional(*COUNT_NAMES)
    found: dict[Column, Series] = {}
    extras: list[tuple[Column, Column]] = []
    for column, (role, of) in roles.items():
        owner = owners.get(name_key(of)) if of else next(reversed(found), None)
        if role != "count" and owner is not None and not (compass and role == "se"):
            extras += [(owner, column)] if role != "limit" else []
        elif role in ("se", "cv") and not compass and not re.match(rf"({ROLES['se']}) ", column.name, re.I):
            raise column.heading.error(
                "looks like an error column, but of no column of counts. Name it as in 'Orkney SE'"
            )
        elif lone is None or column is lone:
            if not column.name and len(candidates) > 1:
                raise InputError(f"{column.cells[0].where}: the column has no heading. Head it with its region's name.")
            found[column] = Series((of if role == "count" else column.name) or UNNAMED, year.cells, column.cells)
    used = [year, *found]
    for owner, column in sorted(extras, key=lambda pair: roles[pair[1]][0] != "se"):
        if owner in found and found[owner].errors is None:
            found[owner] = replace(found[owner], errors=column.cells, error_heading=column.name)
            used.append(column)
    seen = set()
    for column, series in found.items():
        if name_key(series.name) in seen:
            raise column.heading.error("names a region that already has a column. Give each a name of its own")
        seen.add(name_key(series.name))
    table.note_unused(*used)
    return list(found.values())


def _turned(table: Table) -> Table:
    """Years across the top become years down the side. Each cell still knows its own place."""
    years = [
        column
        for column in table.columns
        if (re.match(r"\d", column.name) and column.has_digits) or column.heading.year
    ]
    labels = [column for column in table.columns if column not in years and not _is_row_numbers(column)]
    label = next(iter(table.named(*REGION_NAMES) or labels), None)
    table.notes.append("The years run across the top.")
    table.note_unused(label, *years)
    names = label.cells if label else [cell._replace(text="") for cell in years[0].cells]
    columns = [Column(name, [column.cells[row] for column in years]) for row, name in enumerate(names)]
    year = Column(years[0].heading._replace(text="year"), [column.heading for column in years])
    return replace(table, columns=[year, *columns])
