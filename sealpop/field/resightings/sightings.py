"""Finds the sightings in a file of marked animals: a row for each sighting, a row for each animal, or MARK's .inp."""

import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sealpop.data.cells import Cell
from sealpop.data.dates import full_years, read_dates, season_years
from sealpop.data.grids import OLD_WORKBOOK, ZIP, Row, decode, note_ignored, read_bytes
from sealpop.data.layouts import BARE_TOTAL
from sealpop.data.table import YEAR_NAMES, Column, Table, headed, name_key, read_table
from sealpop.errors import InputError
from sealpop.field.resightings.formats import NO, WORDS, code_of, frequencies, read_mark
from sealpop.options import Source

ANIMAL_NAMES = (
    "animal",
    "animalid",
    "id",
    "individual",
    "ind",
    "seal",
    "sealid",
    "female",
    "femaleid",
    "mother",
    "num",
)
DATE_NAMES = ("date", "sightingdate", "dateseen", "datetime", "timestamp")
HISTORY_NAMES = ("ch", "history", "capturehistory", "encounterhistory")
FIELDS = {
    "seen": ("seen", "resighted", "sighted", "detected", "observed"),
    "state": ("pupped", "breeder", "bred", "breeding", "breedingstate", "breedingstatus", "state", "status", "event"),
    "postpartum": ("postpartummass", "postpartum", "masspostpartum", "mppm"),
    "weaning": ("weaningmass", "weaning", "massweaning", "mwm", "mass"),
    "brand": ("brand", "branded"),
    "tag": ("tag", "tagged"),
    "pelage": ("pelage", "pelageid", "photoid"),
    "mark": ("mark", "marks", "marktype"),
    "covariate": ("covariate", "environment", "nao", "sandeel", "sandeels"),
}
HISTORY = re.compile(r"[0-9A-Za-z.]{2,}")


@dataclass(frozen=True, eq=False)
class Record:
    """What the file says of one animal in one year. A `code` is a cell of a capture history."""

    animal: str
    year: int
    place: Cell
    cells: dict[str, Cell]


@dataclass(frozen=True, eq=False)
class Sightings:
    """`copies` is how many animals a history stands for; negative if they were removed at their last capture."""

    table: Table
    records: list[Record]
    copies: dict[str, int] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


def find_sightings(
    source: Source, groups: int | None = None, date_order: str | None = None, **reading: Any
) -> Sightings:
    if isinstance(source, str | Path) and (from_mark := _mark_file(Path(source), groups, **reading)):
        note_ignored(from_mark.table.notes, "A MARK file has no dates", date_order=date_order)
        return from_mark
    table = read_table(source, _heading_rank, row_names=True, **reading)
    if len(table.columns[0].cells) > 1 and BARE_TOTAL.fullmatch((last := table.columns[0].cells[-1]).text):
        table.notes.append(f"Row {last.row}, {last.text!r}, is left out.")
        table = table.keeping([cell is not last for cell in table.columns[0].cells])
    if groups is not None and any(column.name for column in table.columns):
        note_ignored(table.notes, "The table has headings", groups=groups)
    animal, yearly = table.optional(*ANIMAL_NAMES), _yearly_columns(table)
    when = table.optional("season", *YEAR_NAMES[:1], *YEAR_NAMES[2:], "occasion", *DATE_NAMES)
    if when is None or when.key not in DATE_NAMES:
        note_ignored(table.notes, "No dates are read", date_order=date_order)
    if not any(column.name for column in table.columns):
        return _headless(table, groups)
    if surge := [column for column in table.columns if re.match("H:", column.name, re.I)]:
        return _strings(table, animal, surge[0]) if len(surge) == 1 else _wide(table, animal, _in_turn(surge))
    if history := table.optional(*HISTORY_NAMES):
        return _strings(table, animal, history)
    if len(yearly.get("code", ())) >= (3 if when else 2):
        return _wide(table, animal, yearly)
    return _long(table, animal or table.required(*ANIMAL_NAMES), when or table.required("year"), date_order)


def _mark_file(path: Path, groups: int | None, encoding: str | None = None, **others: Any) -> Sightings | None:
    """MARK's files are known by what is in them: RMark's tables are often called .inp, and MARK's own .txt."""
    notes, doubts, data = list[str](), list[str](), read_bytes(path)
    if data.startswith((ZIP, OLD_WORKBOOK)):
        return None
    text = decode(data, str(path), notes, encoding)
    opening = re.sub(r"(?m)^\s*#.*", "", text).lstrip().partition("\n")[0]
    is_table = ";" not in opening and {name_key(word) for word in re.split(r"[\s,]", opening)} & {*HISTORY_NAMES, "h"}
    looks_so = re.search(r"(?m)^\s*(/\*.*\*/\s*)?[0-9A-Z.]{2,}([ \t]+-?[\d.]+)+[ \t]*;[ \t]*(/\*.*)?$", text)
    if not (looks_so or (path.suffix.casefold() == ".inp" and not is_table)):
        return None
    note_ignored(notes, "It is a MARK file", **others)
    mark_file = read_mark(text, str(path), groups, notes, doubts)
    return _counted(Table(str(path), [], notes), mark_file.rows, mark_file.years, doubts)


def _heading_rank(row: Row) -> int:
    if sum((cell.year or 0) > 1700 for cell in row) > len(row) / 2 and not _is_history(row[0]):
        return 2
    is_codes = sum(len(cell.text) <= 1 for cell in row) > max(len(row) / 2, 2) and not row[0].text.isalpha()
    if is_codes or _is_history(row[0]):
        return 0
    return 2 if re.match("H:", row[0].text) else headed(*ANIMAL_NAMES, *HISTORY_NAMES)(row)


def _is_history(cell: Cell) -> bool:
    """By its look alone."""
    return (
        bool(re.fullmatch(r"[0-3.]{2,}|[0A-Z.]*0[0A-Z.]*|[ABNU]{3,}", cell.text)) and not 1700 < (cell.year or 0) < 2200
    )


def _headless(table: Table, groups: int | None) -> Sightings:
    """Histories in one column, perhaps with frequencies; or a column for each occasion, perhaps after names."""
    first, *rest = table.columns

    def holds_codes(column: Column) -> bool:
        return all(len(code_of(cell)) <= 1 or cell.missing or code_of(cell) in WORDS for cell in column.cells)

    def holds_histories(column: Column) -> bool:
        lengths = {len(cell.text) for cell in column.cells}
        return len(lengths) == 1 and sum(map(_is_history, column.cells)) > len(column.cells) / 2

    if not rest:
        return _strings(table, None, first)
    if holds_histories(rest[0]) and not holds_codes(rest[0]) and not holds_histories(first):
        return _strings(table, first, rest[0])
    if holds_histories(first) and not holds_codes(first):
        counts = list(itertools.takewhile(lambda column: all(cell.numeric for cell in column.cells), rest))
        if not counts:
            return _strings(table, None, first)
        if len(counts) > 2 and groups is None and all(map(holds_codes, counts)):
            raise first.cells[0].error("may be a name or a capture history. Head the columns, or give --groups")
        rows = [list(row) for row in zip(*(column.cells for column in (first, *counts)), strict=True)]
        table.notes.append("There are no headings, so the numbers after each history are read as in a MARK file.")
        table.note_unused(first, *counts)
        return _counted(table, frequencies(rows, groups, table.notes), list(range(1, len(first.cells[0].text) + 1)), [])
    distinct = len({cell.text for cell in first.cells}) == len(first.cells)
    named = distinct and (len(first.cells) > 3 or not holds_codes(first))
    table.notes.append(f"There are no headings, so each column{' after the first' if named else ''} is an occasion.")
    return _wide(table, first if named else None, _in_turn(table.columns[named:]))


def _in_turn(occasions: list[Column]) -> dict[str, dict[int, Column]]:
    return {"code": dict(enumerate(occasions, 1))}


def _field_columns(table: Table) -> dict[str, Column]:
    by_key = {re.sub("kg$", "", column.key): column.key for column in table.columns}
    columns = {name: table.optional(*(by_key[key] for key in keys if key in by_key)) for name, keys in FIELDS.items()}
    return {name: column for name, column in columns.items() if column}


def _long(table: Table, animal: Column, when: Column, date_order: str | None) -> Sightings:
    columns = _field_columns(table)
    table.note_unused(animal, when, *columns.values())
    if when.key in DATE_NAMES:
        years = season_years(read_dates(when.cells, table.notes, date_order), table.notes)
    else:
        years = [cell.required_year() for cell in full_years(when.cells, table.notes, when.key in YEAR_NAMES)]
    records, first = [], dict[str, Cell]()
    for row, (name, year) in enumerate(zip(animal.cells, years, strict=True)):
        if name.missing or name.uncalculated:
            raise name.error("should name the animal. Fill it in on every row")
        # Case tells colour rings apart, so spellings cannot simply be merged as those of regions are.
        other = first.setdefault(_named(name).casefold().replace(" ", "").rstrip("."), name)
        if _named(other) != _named(name):
            raise name.error(
                f"may be the animal {other.text!r} of row {other.row}. Spell them alike if so; or else rename one"
            )
        records.append(Record(_named(name), year, when.cells[row], {key: c.cells[row] for key, c in columns.items()}))
    return Sightings(table, records)


def _named(cell: Cell) -> str:
    return cell.plain.removesuffix(".0")


def _yearly_columns(table: Table) -> dict[str, dict[int, Column]]:
    """By field and year: headings such as 1984, year_1984, t3 or weaning_mass_1984."""
    stems: dict[str, dict[int, Column]] = {}
    for column in table.columns:
        if match := re.fullmatch(r"(\D*?)[ _.]*(\d{1,4})([/–-]\d{2,4}|\.0)?", column.heading.plain):
            stem = name_key(match[1])
            role = next((name for name, keys in FIELDS.items() if stem in keys and name != "seen"), stem)
            if stems.setdefault(role, {}).setdefault(int(match[2]), column) is not column:
                raise column.heading.error("heads a second column for that occasion. Keep one")
    others = [stem for stem in stems if stem not in FIELDS] or [stem for stem in stems if stem == "state"]
    codes = {"code": stems.pop(max(others, key=lambda stem: len(stems[stem])))} if others else {}
    return codes | {stem: columns for stem, columns in stems.items() if stem in FIELDS}


def _wide(table: Table, animal: Column | None, yearly: dict[str, dict[int, Column]]) -> Sightings:
    if animal is None and not table.columns[0].name and table.columns[0] not in yearly["code"].values():
        animal = table.columns[0]
    short = sorted({year for columns in yearly.values() for year in columns})
    heading = next(iter(yearly["code"].values())).heading
    full = full_years([heading._replace(text=str(year)) for year in short], table.notes)
    years = dict(zip(short, (cell.required_year() for cell in full), strict=True))
    yearly = {name: {years[year]: column for year, column in by_year.items()} for name, by_year in yearly.items()}
    cells = [
        {
            year: {name: by_year[year].cells[row] for name, by_year in yearly.items() if year in by_year}
            for year in sorted(yearly["code"])
        }
        for row in range(len(table.columns[0].cells))
    ]
    return _by_animal(table, animal, cells, [column for by_year in yearly.values() for column in by_year.values()])


def _strings(table: Table, animal: Column | None, history: Column) -> Sightings:
    return _by_animal(table, animal, _spelt_out(history.cells), [history])


def _spelt_out(histories: list[Cell]) -> list[dict[int, dict[str, Cell]]]:
    for cell in histories:
        if not HISTORY.fullmatch(cell.text):
            raise cell.error("is not a capture history such as 0110")
        if len(cell.text) != len(histories[0].text):
            raise cell.error(
                f"has {len(cell.text)} occasions, and row {histories[0].row} has {len(histories[0].text)}. "
                "A spreadsheet may have dropped its leading zeros"
            )
    return [{t: {"code": cell._replace(text=code)} for t, code in enumerate(cell.text, 1)} for cell in histories]


def _by_animal(
    table: Table, animal: Column | None, rows: list[dict[int, dict[str, Cell]]], used: list[Column]
) -> Sightings:
    """An animal's marks, given once, date from its first sighting."""
    marks = {name: c for name, c in _field_columns(table).items() if name in ("brand", "tag", "pelage", "mark")}
    # E-SURGE heads the frequency S:, and RC: marks those removed at their last capture.
    surge = {column.name.upper().partition(":")[0]: column for column in table.columns if ":" in column.name}
    frequency, removed = table.optional("freq", "frequency") or surge.get("S"), surge.get("RC")
    for column in table.named("n", "count", "number", "animals", "samplesize") if not (frequency or animal) else ():
        if column not in used:
            raise column.heading.error(
                "may count the animals with each history. Head it 'freq' if so; or else remove it"
            )
    table.note_unused(animal, frequency, removed, *marks.values(), *used)
    records, copies = [], dict[str, int]()
    for row, years in enumerate(rows):
        place = next(iter(years.values()))["code"]
        name = animal.cells[row].text if animal and animal.cells[row].text else f"no. {row + 1}"
        if name in copies:
            raise InputError(f"{place.source}, row {place.row}: animal {name!r} has two rows. Join them into one.")
        copies[name] = _whole(frequency.cells[row]) if frequency else 1
        if removed and _whole(removed.cells[row]):
            copies[name] = -abs(copies[name])
        sighted = (
            cells for cells in years.values() if not cells["code"].missing and code_of(cells["code"]) not in ("0", *NO)
        )
        for cells in itertools.islice(sighted, 1):
            cells |= {key: column.cells[row] for key, column in marks.items()}
        records += [Record(name, year, cells["code"], cells) for year, cells in years.items()]
    return Sightings(table, records, copies)


def _whole(cell: Cell) -> int:
    if not re.fullmatch(r"-?\d{1,6}", code := code_of(cell)) or re.search(r"[.,]\d{3}$", cell.text):
        raise cell.error("is not a number of animals")
    return int(code)


def _counted(table: Table, rows: list[Row], years: list[int], doubts: list[str]) -> Sightings:
    """Each row is a history, and its frequency in each group."""
    records, copies = [], {}
    for index, (row, codes) in enumerate(zip(rows, _spelt_out([row[0] for row in rows]), strict=True), 1):
        for group, cell in enumerate(row[1:], 1):
            copies[name := f"history {index}" + (f", group {group}" if len(row) > 2 else "")] = _whole(cell)
            records += [Record(name, year, row[0], cells) for year, cells in zip(years, codes.values(), strict=True)]
    return Sightings(table, records, copies, doubts)
