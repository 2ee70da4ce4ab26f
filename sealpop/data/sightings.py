"""Finds the sightings in a file of marked animals: a row for each sighting, a row for each animal, or MARK's .inp."""

import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.data.cells import Cell
from sealpop.data.dates import read_dates, season_years
from sealpop.data.grids import Row, Source
from sealpop.data.table import YEAR_NAMES, Column, Table, headed, name_key, read_table
from sealpop.data.text import decode, read_bytes
from sealpop.errors import InputError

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


def find_sightings(
    source: Source, groups: int | None = None, date_order: str | None = None, **reading: Any
) -> Sightings:
    if isinstance(source, str | Path) and Path(source).suffix.casefold() == ".inp":
        return _inp(Path(source), groups, reading.get("encoding"))
    table = read_table(source, _heading_rank, **reading)
    animal, first = table.optional(*ANIMAL_NAMES), table.columns[0]
    if not first.name and all(HISTORY.fullmatch(cell.text) for cell in first.cells) and len(table.columns) == 1:
        return _strings(table, None, first)
    if history := table.optional(*HISTORY_NAMES):
        return _strings(table, animal, history)
    yearly = _yearly_columns(table)
    when = table.optional("season", *YEAR_NAMES[:1], *YEAR_NAMES[2:], "occasion", "date")
    if len(yearly.get("code", ())) >= (3 if when else 2):
        return _wide(table, animal, yearly)
    return _long(table, animal or table.required(*ANIMAL_NAMES), when or table.required("year"), date_order)


def _heading_rank(row: Row) -> int:
    if sum((cell.year or 0) > 1700 for cell in row) > len(row) / 2:
        return 2
    is_history = sum(len(cell.text) <= 1 for cell in row) > max(len(row) / 2, 2) and not row[0].text.isalpha()
    return 0 if is_history else headed(*ANIMAL_NAMES, *HISTORY_NAMES)(row)


def _field_columns(table: Table) -> dict[str, Column]:
    by_key = {re.sub("kg$", "", column.key): column.key for column in table.columns}
    found = {name: table.optional(*(by_key[key] for key in keys if key in by_key)) for name, keys in FIELDS.items()}
    return {name: column for name, column in found.items() if column}


def _long(table: Table, animal: Column, when: Column, date_order: str | None) -> Sightings:
    columns = _field_columns(table)
    table.note_unused(animal, when, *columns.values())
    if when.key == "date":
        years = season_years(read_dates(when.cells, table.notes, date_order))
    else:
        years = [cell.required_year() for cell in when.cells]
    records = []
    for row, (name, year) in enumerate(zip(animal.cells, years, strict=True)):
        if not name.text:
            raise name.error("should name the animal. Fill it in on every row")
        records.append(
            Record(
                name.plain.removesuffix(".0"), year, when.cells[row], {key: c.cells[row] for key, c in columns.items()}
            )
        )
    return Sightings(table, records)


def _yearly_columns(table: Table) -> dict[str, dict[int, Column]]:
    """By field and year: headings such as 1984, year_1984, t3 or weaning_mass_1984."""
    if not any(column.name for column in table.columns):
        named = len({cell.text for cell in table.columns[0].cells}) == len(table.columns[0].cells) > 3
        table.notes.append(f"There are no headings, so each column{' after the first' * named} is an occasion.")
        return {"code": dict(enumerate(table.columns[named:], 1))}
    stems: dict[str, dict[int, Column]] = {}
    for column in table.columns:
        if found := re.fullmatch(r"(\D*?)[ _.]*(\d{1,4})([/–-]\d{2,4}|\.0)?", column.heading.plain):
            stem = name_key(found[1])
            role = next((name for name, keys in FIELDS.items() if stem in keys and name != "seen"), stem)
            if stems.setdefault(role, {}).setdefault(int(found[2]), column) is not column:
                raise column.heading.error("heads a second column for that occasion. Keep one")
    others = [stem for stem in stems if stem not in FIELDS] or [stem for stem in stems if stem == "state"]
    codes = {"code": stems.pop(max(others, key=lambda stem: len(stems[stem])))} if others else {}
    return codes | {stem: columns for stem, columns in stems.items() if stem in FIELDS}


def _wide(table: Table, animal: Column | None, yearly: dict[str, dict[int, Column]]) -> Sightings:
    if animal is None and not table.columns[0].name and table.columns[0] not in yearly["code"].values():
        animal = table.columns[0]
    cells = [
        {
            year: {name: own[year].cells[row] for name, own in yearly.items() if year in own}
            for year in sorted(yearly["code"])
        }
        for row in range(len(table.columns[0].cells))
    ]
    return _by_animal(table, animal, cells, [column for own in yearly.values() for column in own.values()])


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
    frequency = table.optional("freq", "frequency")
    table.note_unused(animal, frequency, *marks.values(), *used)
    records, copies = [], dict[str, int]()
    for row, years in enumerate(rows):
        place = next(iter(years.values()))["code"]
        name = animal.cells[row].text if animal and animal.cells[row].text else f"no. {row + 1}"
        if name in copies:
            raise InputError(f"{place.source}, row {place.row}: animal {name!r} has two rows. Join them into one.")
        copies[name] = _whole(frequency.cells[row]) if frequency else 1
        for own in itertools.islice((own for own in years.values() if own["code"].text.strip("0.NA")), 1):
            own |= {key: column.cells[row] for key, column in marks.items()}
        records += [Record(name, year, own["code"], own) for year, own in years.items()]
    return Sightings(table, records, copies)


def _whole(cell: Cell) -> int:
    if not re.fullmatch(r"-?\d{1,7}(\.0+)?", cell.plain):
        raise cell.error("is not a number of animals")
    return int(float(cell.plain))


def _inp(path: Path, groups: int | None, encoding: str | None) -> Sightings:
    """Each record is a history, a frequency for each group and any covariates, closed by a semicolon."""
    notes: list[str] = []
    text = decode(read_bytes(path), str(path), notes, encoding)
    text = re.sub(r"(?s)/\*.*?(\*/|\Z)", lambda comment: "\n" * comment[0].count("\n") + " ", text)
    if len(text) > limits.ANIMAL_YEARS * 4:
        raise InputError(f"{path} is over the limit of {limits.ANIMAL_YEARS:,} animal-years.")
    rows = [
        [Cell(word, str(path), number) for word in record.split()]
        for number, line in enumerate(text.split("\n"), 1)
        for record in line.partition("#")[0].split(";")
        if record.strip()
    ]
    if not rows:
        raise InputError(f"{path} has no capture histories.")
    for row in rows:
        if len(row) != len(rows[0]) or len(row) < 2:
            raise row[0].error("should be a history followed by its frequency, with as many numbers as on other rows")
    groups = _groups(rows) if groups is None else groups
    if not 1 <= groups < len(rows[0]):
        raise InputError(f"--groups must be from 1 to {len(rows[0]) - 1} for {path}, not {groups}.")
    notes += [f"The {groups} groups are pooled."] * (groups > 1)
    notes += [f"Columns not used: the last {len(rows[0]) - 1 - groups}."] * (len(rows[0]) > 1 + groups)
    records, copies = [], {}
    for index, (row, years) in enumerate(zip(rows, _spelt_out([row[0] for row in rows]), strict=True), 1):
        for group, cell in enumerate(row[1 : 1 + groups], 1):
            copies[name := f"history {index}" + f", group {group}" * (groups > 1)] = _whole(cell)
            records += [Record(name, year, row[0], own) for year, own in years.items()]
    return Sightings(Table(str(path), [], notes), records, copies)


def _groups(rows: list[Row]) -> int:
    """The file does not say where frequencies end and covariates start."""
    numbers = np.array(
        [[abs(float(c.plain)) if re.fullmatch(r"-?\d+", c.plain) else np.nan for c in row[1:]] for row in rows]
    )
    totals = numbers.cumsum(axis=1)
    whole = int((~np.isnan(totals).any(axis=0)).sum())
    if (single := np.flatnonzero((totals == 1).all(axis=0))).size:
        return int(single[0]) + 1
    if whole <= 1 or not totals[:, whole - 2].all():
        return max(whole, 1)
    raise InputError(
        f"{rows[0][0].source}: its {whole} columns of whole numbers may be groups or covariates. Give --groups."
    )
