"""Finds the series in a table of counts: long, a column for each region, or years across the top."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from sealpop.data.cells import Cell
from sealpop.data.dates import is_dated
from sealpop.data.grids import Row
from sealpop.data.headings import (
    COUNT_NAMES,
    INTERVAL_WORDS,
    PLACE_WORDS,
    PLAIN_WORDS,
    ROLES,
    Sense,
    pup_series,
    region_of,
    role_of,
    statistic_of,
    stem_of,
)
from sealpop.data.table import REGION_NAMES, YEAR_NAMES, Column, Table, headed, name_key, spelt_once
from sealpop.errors import InputError

UNNAMED = "All"
VAGUE_COUNT_NAMES = ("prod", "n", "number", "value", "total")
# These head regions, but also observers, or what was counted.
VAGUE_REGION_NAMES = ("series", "name")
PLAUSIBLE_YEARS = range(1700, 2200)

# Whether the user asked for the series of that name, which settles any doubt about what it is.
type Wanted = Callable[[str], bool]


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
    in_order = len({(later > earlier) - (later < earlier) for earlier, later in itertools.pairwise(years)}) == 1
    named = any(name_key(cell.text) in (*YEAR_NAMES, *REGION_NAMES) for cell in row)
    if len(years) > 1 and all(year in PLAUSIBLE_YEARS for year in years):
        if row[0].year:
            return int(in_order and len(years) == len(row) > 2 and len(set(years)) > 1)
        return 2 if named or (not row[0].text and in_order) else int(in_order)
    return 2 if named and len(years) < len(row) / 2 else headed(*YEAR_NAMES)(row)


def years_across(table: Table) -> bool:
    return sum(_heading_year(column).year in PLAUSIBLE_YEARS for column in table.columns) > 1


def find_series(table: Table, year: Column, wanted: Wanted, real: bool = False) -> list[Series]:
    """Unless the values are `real`, only series of pups are returned."""
    for column in table.columns:
        if re.search(r"thousands|['’(]000s?\b|[x×] ?1,?000", column.name, re.I) and column.has_digits and not real:
            raise column.heading.error("is in thousands. Multiply the column out, as the model counts single pups")
    if (region := _region_column(table, year)) is None:
        return _wide(table, year, wanted, real)
    series = _long(table, year, region)
    if real or region.key in set(REGION_NAMES) - set(VAGUE_REGION_NAMES):
        return series
    kept = _chosen([one.name for one in series], region.heading, wanted)
    if unused := [one.name for one in series if one.name not in kept]:
        table.notes.append(f"Rows not used: those of {', '.join(unused)}.")
    return [one for one in series if one.name in kept]


def _chosen(names: list[str], place: Cell, wanted: Wanted) -> list[str]:
    kept, doubt = pup_series(names)
    if asked := [name for name in names if wanted(name)]:
        return [*kept, *asked] if not doubt else asked
    if doubt:
        raise InputError(f"{place.where}: {doubt}. Name the series to use with --region, once for each.")
    return kept


def is_row_numbers(column: Column) -> bool:
    nameless = re.fullmatch(r"|index|id|row|no\.?|Unnamed: \d+|\.\.\.1|(?-i:X)", column.name, re.I)
    numbers = [cell.year or 0 for cell in column.cells]
    if not nameless or not all(cell.text.isdigit() for cell in column.cells):
        return False
    # R keeps the old numbers of the rows that are left in a subset.
    gapped = (
        column.cells[0].column == "#1" and numbers == sorted(set(numbers)) and len(numbers) > 1 and numbers[-1] < 1000
    )
    return gapped or numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))


def distinct(*columns: Column) -> int:
    keys = ([cell.number or name_key(cell.text) for cell in column.cells] for column in columns)
    return len(set(zip(*keys, strict=True)))


def _region_column(table: Table, year: Column) -> Column | None:
    """The finest column that is named as one or, if the years repeat, one of text that tells the repeats apart."""
    size, repeats = len(year.cells), distinct(year) < len(year.cells)

    def holds_regions(column: Column) -> bool:
        if not column.has_digits or sum(not (cell.numeric or cell.missing) for cell in column.cells) > size / 2:
            if repeats or column.key != "name" or distinct(column) == 1:
                return True
            raise column.heading.error("may name regions, or those who counted. Head it 'region' or 'observer'")
        # Numbers are codes of sites only if they recur, beside a column of counts: an area may be in hectares.
        recur = distinct(column) == 1 or (repeats and distinct(column) < size)
        return recur and column.has_digits and bool(table.named(*COUNT_NAMES))

    named = [column for column in table.named(*REGION_NAMES) if holds_regions(column)]
    if named:
        separating = [column for column in named if distinct(year, column) == size] or named
        return max(separating, key=lambda column: (column.key not in VAGUE_REGION_NAMES, distinct(column)))
    texts = [
        c for c in table.columns if not c.has_digits and all(x.text for x in c.cells) and distinct(year, c) == size
    ]
    if distinct(year) > 0.7 * size or not texts:
        return None
    for column in texts:
        dated = sum(map(is_dated, column.cells)) > size / 2
        if not (dated or Sense.of(column.name).says_other) and distinct(column) < size:
            table.notes.append(f"The regions were taken from the column {column.name!r}.")
            return column
    raise texts[0].heading.error(
        "tells several rows of one year apart, but does not seem to name regions. Keep one count for each year "
        "(`sealpop births` makes one from flights), or head the column 'region' if that is what it holds"
    )


def _long(table: Table, year: Column, region: Column) -> list[Series]:
    numeric = [column for column in table.columns if column is not region and column.has_digits]
    plain = {c.name: c for c in numeric if role_of(c.name)[0] in ("count", "limit")}
    kept, doubt = pup_series([name for name in plain if role_of(name)[0] == "count"] or list(plain))
    table.named(*COUNT_NAMES)  # Refuses two columns of one name.
    if len(kept) == 1 and not doubt:
        count = plain[kept[0]]
    else:
        count = table.optional(*COUNT_NAMES, *VAGUE_COUNT_NAMES) or table.required("pups")
    own = {"", count.key, name_key(region_of(count.name)), "pup", *VAGUE_COUNT_NAMES, *PLAIN_WORDS}
    errors = [c for c in numeric if role_of(c.name)[0] in ("se", "cv") and name_key(role_of(c.name)[1]) in own]
    error = min(errors, key=lambda column: role_of(column.name)[0] != "se", default=None)
    table.note_unused(region, count, error)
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


def _wide(table: Table, year: Column, wanted: Wanted, real: bool) -> list[Series]:
    candidates = [c for c in table.columns if c.has_digits or all(x.missing for x in c.cells)]
    names, errors = _owners(candidates, wanted)
    table.named(*COUNT_NAMES)  # Refuses two columns of one name.
    for column in names:
        if not column.name and len(candidates) > 1:
            raise InputError(f"{column.cells[0].where}: the column has no heading. Head it with its region's name.")
    if lone := table.optional(*COUNT_NAMES) if real and not any(map(wanted, names.values())) else None:
        names = {lone: UNNAMED}
    elif names and not real:
        counted = [column for column in names if column.has_digits] or list(names)
        kept = _chosen([column.name for column in counted], counted[0].heading, wanted)
        names = {c: name for c, name in names.items() if c.name in kept or c not in counted}
        _question_fractions([column for column in counted if column in names and not wanted(column.name)])
    seen = set()
    for column, name in names.items():
        if name_key(name) in seen:
            raise column.heading.error("names a region that already has a column. Give each a name of its own")
        seen.add(name_key(name))
    table.note_unused(*names, *(errors.get(column) for column in names))
    return [
        Series(name, year.cells, column.cells, *((error.cells, error.name) if (error := errors.get(column)) else ()))
        for column, name in names.items()
    ]


def _owners(candidates: list[Column], wanted: Wanted) -> tuple[dict[Column, str], dict[Column, Column]]:
    """The columns of counts with their regions' names, and the column of errors of each that has one."""
    roles = {column: role_of(column.name) for column in candidates}
    roles |= {column: ("count", region_of(column.name)) for column in _upper_and_lower_places(roles)}
    words = {word for column in candidates for word in re.split(r"[ _]", column.name.casefold())}
    compass = bool({"ne", "nw", "sw"} & words) or ({"n", "s"} <= words)
    counts = [(column, of) for column, (role, of) in reversed(roles.items()) if role == "count"]
    owners = {name_key(stem_of(of)): c for c, of in counts} | {name_key(of): c for c, of in counts}
    names, errors = dict[Column, str](), dict[Column, Column]()
    # A column that names no owner belongs to the one before it, or else to the table's only series.
    only = counts[-1][0] if len({statistic_of(of)[0] for _, of in counts}) == 1 else None
    for column, (role, of) in roles.items():
        owner = owners.get(name_key(of)) or owners.get(name_key(stem_of(of))) if of else next(reversed(names), only)
        if role == "count" or (compass and role == "se") or (role == "limit" and wanted(column.name)):
            names[column] = (of if role == "count" else column.name) or UNNAMED
        elif owner is not None:
            if role == "se" or (role == "cv" and owner not in errors):
                errors[owner] = column
        elif role != "limit" and not re.match(rf"({ROLES['se']}) ", column.name, re.I):
            raise column.heading.error(
                "looks like an error column, but of no column of counts. Name it as in 'Orkney SE'"
            )
        else:
            pair = sum(other == (role, of) for other in roles.values()) > 1
            if pair and PLACE_WORDS.isdisjoint(of.casefold().split()) and not any(wanted(c.name) for c in candidates):
                raise column.heading.error("looks like one limit of an interval. Name the series to use with --region")
            names[column] = column.name
    return {c: stem_of(name) if c in errors else name for c, name in names.items()}, errors


def _upper_and_lower_places(roles: dict[Column, tuple[str, str]]) -> list[Column]:
    """An "Upper pond" is a place, unless a column of counts is the pond's, or "pond" is a word such as "bound"."""
    counted = {name_key(name) for role, of in roles.values() if role == "count" for name in (of, stem_of(of))}
    return [
        column
        for column, (role, of) in roles.items()
        if role == "limit"
        and re.match(r"(upper|lower|high|low)[ _.-]", column.name, re.I)
        and counted.isdisjoint((name_key(of), name_key(stem_of(of))))
        and not INTERVAL_WORDS.issuperset(re.findall(r"[^\W\d_]+", of.casefold()))
    ]


def _question_fractions(columns: list[Column]) -> None:
    """Small numbers with decimals, beside columns of whole ones, are more likely weather than pups."""
    small = [c for c in columns if all(x.missing or re.fullmatch(r"-?\d\d?([.,]\d\d?)?", x.plain) for x in c.cells)]
    broken = [c for c in columns if any(re.search(r"[.,](0?[1-9]|[1-9]\d)$", cell.plain) for cell in c.cells)]
    for column in broken if len(broken) < len(columns) and set(broken) <= set(small) else ():
        if not Sense.of(column.name).says_count:
            raise column.heading.error("does not seem to hold counts. Name the series to use with --region")


def _heading_year(column: Column) -> Cell:
    """R turns a heading 2001 into X2001."""
    return column.heading._replace(text=re.sub(r"^(x|y|yr|year)[ _.]?(?=\d{4}$)", "", column.name, flags=re.I))


def turned(table: Table) -> Table:
    """Years across the top become years down the side. Each cell still knows its own place."""
    years = [c for c in table.columns if (re.match(r"\d", c.name) and c.has_digits) or _heading_year(c).year]
    labels = [column for column in table.columns if column not in years and not is_row_numbers(column)]
    options = table.named(*REGION_NAMES) or [column for column in labels if not column.has_digits] or labels
    label = max(options, key=distinct, default=None)
    table.notes.append("The years run across the top.")
    table.note_unused(label, *years)
    names = label.cells if label else [cell._replace(text="") for cell in years[0].cells]
    columns = [Column(name, [column.cells[row] for column in years]) for row, name in enumerate(names)]
    year = Column(years[0].heading._replace(text="year"), [_heading_year(column) for column in years])
    return replace(table, columns=[year, *columns])
