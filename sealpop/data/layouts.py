"""Finds the series in a table of counts, from what its headings say and how it is laid out."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sealpop.data.cells import Cell
from sealpop.data.dates import MONTHS, is_dated
from sealpop.data.grids import Row
from sealpop.data.table import REGION_NAMES, YEAR_NAMES, Column, Table, headed, name_key, spelt_once
from sealpop.errors import InputError

# What a heading says of its column: pups or something else, counts or their errors, and of which region.

PUP_NAMES = ("pups", "pupproduction", "production", "pupcount", "pupcounts", "pupsborn")
COUNT_NAMES = (*PUP_NAMES, "estimate", "count", "counts")
COUNT_WORDS = r"pup[ _.]?(production|counts?)|pups|production|estimate|counts?"
ROLES = {
    "se": r"s\.?e\.?|s\.?d\.?|std|std?[ _.]*(err(or)?|dev)|standard[ _.]?(error|deviation)",
    "cv": r"%? ?cv[ _]*(\(?%\)?|percent|pct)?",
    "limit": r"(95%? ?)?(lower|upper|lcl|ucl|lci|uci|ci|min|max|lo|hi|low|high)([ _.]?(95%?|ci|cl|limit|count))*",
}
BARE_TOTAL = re.compile(
    r"((sub|grand)[\W_]*)?(totals?|sum|overall|combined)([\W_]+(of[\W_]+)?(pups|production|counts?|all))?\W*"
    r"|all([\W_]+(regions|colonies|sites))?",
    re.I,
)
NAMED_TOTAL = re.compile(r"(.*[\W_])?(sub|grand)?(totals?|sum|overall|combined)([\W_].*)?", re.I)


def _words(text: str) -> frozenset[str]:
    return frozenset(word + ending for word in text.split() for ending in ("", "s"))


PUP_WORDS = _words("pup production prod birth born")
# These say how something was counted, and name nothing.
PLAIN_WORDS = _words(
    "count counted estimate estimated est number num no peak max maximum min minimum mean average median total "
    "live alive raw corrected adjusted of the all value abundance annual"
)
OTHER_WORDS = _words(
    "adult male female bull cow mother juvenile yearling subadult immature weaner weaned whitecoat moulted molted "
    "dead death died mortality stillborn harvest harvested cull culled removed bycatch tagged marked "
    "effort survey flight visit observer hour day doy date week month time method source aerial ground drone "
    "temp temperature sst nao enso ice wind rain rainfall tide weather sandeel krill "
    "lat latitude lon lng longitude easting northing km ha mass weight kg age sex stage class species type "
    "rate ratio percent pct proportion growth change trend density survival fecundity variance note comment"
)
# Bull Rock is a place, whatever a bull is.
PLACE_WORDS = _words(
    "island isle islet rock skerry skerries holm bay cove beach head point cape ness reef ledge bank sand spit "
    "sound firth loch harbour harbor creek river coast sea shore cave stack atoll inlet"
)
# Several columns may give one series, each by another statistic. The first of these is preferred, after none at all.
STATISTICS = (
    *("mean", "average", "avg", "observed", "raw", "median", "mode", "corrected", "adjusted", "smoothed", "fitted"),
    *("variance", "var", "iqr", "quantile", "n"),
)
QUANTILE = re.compile(r"\b[qp](0\d+|2\.5|5|25|50|75|9[05]|97\.?5)\b|\b\d\d?(\.\d)? ?%|\bsample size\b")
# What follows "Upper" in the heading of an interval's end, as against the name of a place.
INTERVAL_WORDS = PUP_WORDS | PLAIN_WORDS | _words("bound limit end quantile quartile percentile range hpd hdi cri n")


def statistic_of(heading: str) -> tuple[str, int]:
    """Whose statistic a heading such as "Orkney median" names, and its place in `STATISTICS`; −1 if it names none."""
    words = re.findall(r"[^\W_]+", QUANTILE.sub("quantile", heading.casefold().replace("_", " ")))
    ranks = [STATISTICS.index(word) for word in words if word in STATISTICS]
    return " ".join(word for word in words if word not in STATISTICS), min(ranks, default=-1)


def parts_of_a_year(headings: Sequence[str]) -> list[str]:
    """Those that are months, or that make up a year's quarters or seasons."""
    keys = {name_key(heading): heading for heading in headings}
    months = [name for key, name in keys.items() if len(key) > 2 and any(month.startswith(key) for month in MONTHS)]
    if len(months) > max(1, len(headings) / 2):
        return months
    cycles = [[f"{stem}{k:0{digits}}" for k in range(1, 13)] for stem in ("", "m", "month") for digits in (1, 2)]
    cycles += [[f"{stem}{k}" for k in range(1, 5)] for stem in ("q", "qtr", "quarter")]
    cycles += [["spring", "summer", third, "winter"] for third in ("autumn", "fall")]
    whole = (cycle for cycle in cycles if set(cycle) <= set(keys) and len(keys) <= len(cycle) + 1)
    return [keys[key] for key in next(whole, ())]


def role_of(heading: str) -> tuple[str, str]:
    """What a heading such as "Sable SE" says its column is, and whose."""
    for role, words in ROLES.items():
        for pattern in (rf"(?P<of>.*?)(^|[ _.(\[-]+)({words})[)\]]?", rf"({words})[ _.(-]+(?P<of>.+?)\)?"):
            if match := re.fullmatch(pattern, heading, re.I):
                return role, region_of(match["of"])
    return "count", region_of(heading)


def region_of(heading: str) -> str:
    """The heading without a word such as "pups" at either end."""
    return re.sub(rf"(^|[ _.(-]+)({COUNT_WORDS})\)?$|^({COUNT_WORDS})[ _.-]+", "", heading, flags=re.I)


def stem_of(name: str) -> str:
    """The name without an ending such as _N, which is north unless something shows that it is a number."""
    return re.sub(r"[ _.(-]+(n|nhat|no\.?|num|number|est|mean|abundance|total)\)?$", "", name, flags=re.I)


@dataclass(frozen=True)
class Sense:
    """`place` is what is left of a heading without the words that are known to name no region."""

    heading: str
    place: str
    says_pups: bool
    says_count: bool
    says_other: bool

    @classmethod
    def of(cls, heading: str) -> "Sense":
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
        known = PUP_WORDS | PLAIN_WORDS | OTHER_WORDS
        place = [word for word in words if word not in known and (word != "n" or words == ["n"])]
        return cls(
            heading,
            " ".join(place) if words else heading,
            says_pups=not PUP_WORDS.isdisjoint(words),
            says_count=not PUP_WORDS.isdisjoint(words) or region_of(heading) != heading,
            says_other=not OTHER_WORDS.isdisjoint(words) and PLACE_WORDS.isdisjoint(words),
        )


def pup_series(headings: Sequence[str]) -> tuple[list[str], str]:
    """Those that head counts of pups; or, if that is unclear, the reason why."""
    senses = [Sense.of(heading) for heading in headings]
    if len(senses) < 2:
        return list(headings), ""
    possible = [one for one in senses if not one.says_other]
    places = [one for one in possible if one.place and not NAMED_TOTAL.fullmatch(one.heading)]
    unplaced = [one for one in possible if not one.place and not (places and BARE_TOTAL.fullmatch(one.heading))]
    by_key = {name_key(one.heading): one.heading for one in reversed(senses)}
    exact = [by_key[key] for key in COUNT_NAMES if key in by_key]
    saying = [one.heading for one in unplaced if one.says_pups]
    if exact and (name_key(exact[0]) in PUP_NAMES or not saying):
        return exact[:1], ""
    if saying:
        return saying, _either(saying, "may each be the count of pups")
    dated = [heading for heading in headings if len(heading) > 2 and is_dated(Cell(heading, "", 0))]
    if len(dated) > 1:
        return [], _either(dated, "are dates, not regions")
    if not possible or (unplaced and len(possible) > 1):
        return [], _either(list(headings), "are not all regions, and none is plainly the count of pups")
    marked = [one for one in places if one.says_count]
    if marked and (bare := [one for one in places if not one.says_count]):
        return [], f"{marked[0].heading!r} says that it holds counts and {bare[0].heading!r} does not"
    for one in senses:
        if one.says_other and one.place and not marked and one.place not in {other.place for other in places}:
            return [], f"{one.heading!r} may be a region, or may not hold pups"
    return [one.heading for one in possible], ""


def _either(headings: list[str], doubt: str) -> str:
    return f"{', '.join(map(repr, headings[:6]))} {doubt}" if len(headings) > 1 else ""


# Finds the series in a table of counts: long, a column for each region, or years across the top.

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
    count_names = {"", count.key, name_key(region_of(count.name)), "pup", *VAGUE_COUNT_NAMES, *PLAIN_WORDS}
    errors = [c for c in numeric if role_of(c.name)[0] in ("se", "cv") and name_key(role_of(c.name)[1]) in count_names]
    error = min(errors, key=lambda column: role_of(column.name)[0] != "se", default=None)
    table.note_unused(region, count, error)
    rows: dict[str, list[int]] = {}
    for index, name in enumerate(spelt_once(region.cells)):
        rows.setdefault(name, []).append(index)
    return [
        Series(
            name,
            [year.cells[i] for i in indices],
            [count.cells[i] for i in indices],
            [error.cells[i] for i in indices] if error else None,
            error.name if error else "",
        )
        for name, indices in rows.items()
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
