"""Marked animals' histories as the capture-recapture model takes them, checked for impossible records."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.data.cells import FLAGS, Cell, Numbers
from sealpop.data.covariates import read_covariates
from sealpop.data.table import name_key
from sealpop.errors import InputError
from sealpop.field.resightings.formats import (
    BLANK,
    BREEDER,
    NEWBORN,
    NON_BREEDER,
    NOT_LOOKED_FOR,
    UNKNOWN,
    UNSEEN,
    code_of,
    read_states,
)
from sealpop.field.resightings.sightings import FIELDS, Record, Sightings, find_sightings
from sealpop.options import Source

MARKS = ("brand", "tag", "pelage")
MASSES = ("postpartum", "weaning")
# A mass this many times the median, or the median over this, is a typo or in other units.
ODD_MASS = 4.0


@dataclass(frozen=True, eq=False)
class Histories:
    """Arrays are (animal, year), and NaN where nothing is recorded. `state` has the codes of `formats`.

    A mark is 1 if it was noted at that sighting, and 0 if it was noted to be absent.
    """

    animals: list[str]
    years: np.ndarray
    state: np.ndarray
    postpartum: np.ndarray
    weaning: np.ndarray
    brand: np.ndarray
    tag: np.ndarray
    pelage: np.ndarray
    removed: np.ndarray
    covariate: np.ndarray | None
    notes: list[str]
    doubts: list[str]

    @cached_property
    def seen(self) -> np.ndarray:
        return self.state >= UNKNOWN

    @cached_property
    def weighed(self) -> np.ndarray:
        return ~(np.isnan(self.postpartum) & np.isnan(self.weaning))

    @cached_property
    def first(self) -> np.ndarray:
        return self.seen.argmax(axis=1)

    @cached_property
    def last(self) -> np.ndarray:
        return len(self.years) - 1 - self.seen[:, ::-1].argmax(axis=1)

    def digest(self) -> str:
        arrays = [getattr(self, field.name) for field in fields(self)]
        text = repr([self.animals, *(array.tolist() for array in arrays if isinstance(array, np.ndarray))])
        return hashlib.sha256(text.encode()).hexdigest()


def read_histories(
    source: Source,
    *,
    covariate: Source | None = None,
    breeder: Sequence[str] = (),
    non_breeder: Sequence[str] = (),
    **reading: Any,
) -> Histories:
    """docs/resightings.md lists the layouts and columns."""
    if both := set(breeder) & set(non_breeder):
        raise InputError(f"The code {both.pop()!r} is given for both breeders and non-breeders.")
    sightings = find_sightings(source, **reading)
    table, records, doubts = sightings.table, sightings.records, sightings.doubts
    names, span = list(dict.fromkeys(record.animal for record in records)), _span(records)
    copies = np.array([sightings.copies.get(name, 1) for name in names])
    if np.abs(copies).sum() * len(span) > limits.ANIMAL_YEARS:
        raise InputError(f"{table.source} is over the limit of {limits.ANIMAL_YEARS:,} animal-years.")
    given = dict.fromkeys(breeder, BREEDER) | dict.fromkeys(non_breeder, NON_BREEDER)
    arrays, places = _arrays(sightings, names, span, given, doubts)

    seen = arrays["state"] >= UNKNOWN
    if not (seen[copies != 0].sum(axis=1) > 1).any():
        raise InputError(f"{table.source}: no animal is seen in two years, so survival cannot be estimated.")
    if never := int((~seen.any(axis=1) & (copies != 0)).sum()):
        table.notes.append(f"{never} animals are never seen as adults, and are left out.")
    if len(idle := span[~seen.any(axis=0)]):
        table.notes.append(f"No animal is seen in {', '.join(map(str, idle))}, so nobody is taken to have looked.")
        arrays["state"][:, ~seen.any(axis=0)] = NOT_LOOKED_FOR
    _check_marks(arrays, places, table.notes)
    rows = np.repeat(np.arange(len(names)), np.abs(copies) * seen.any(axis=1))
    return Histories(
        animals=[names[row] for row in rows],
        years=span,
        removed=copies[rows] < 0,
        covariate=_covariate(sightings, covariate, span),
        notes=list(dict.fromkeys(table.notes)),
        doubts=doubts,
        **{name: values[rows] for name, values in arrays.items()},
    )


def _span(records: list[Record]) -> np.ndarray:
    years = np.unique([record.year for record in records])
    if len(years) > 1 and (np.diff(years).max() > 30 or np.ptp(years) >= limits.YEARS):
        middle = np.median([record.year for record in records])
        odd = max(records, key=lambda record: abs(record.year - middle))
        raise _fault(odd, odd.place, f"dates it to {odd.year}, far from the other years. Check it for a typo")
    return np.arange(years[0], years[-1] + 1)


def _fault(record: Record, cell: Cell, complaint: str) -> InputError:
    return InputError(f"{cell.where}, animal {record.animal!r}: {cell.text[:60]!r} {complaint}.")


def _arrays(
    sightings: Sightings, names: list[str], span: np.ndarray, given: dict[str, int], doubts: list[str]
) -> tuple[dict[str, np.ndarray], dict[tuple[int, int], Record]]:
    table, records = sightings.table, sightings.records

    def column(*keys: str) -> list[Cell]:
        return [record.cells[key] for record in records for key in keys if key in record.cells]

    for cell in column(*FIELDS):
        if cell.uncalculated:
            raise cell.error("is not a value")
    if given and not column("code", "state"):
        raise InputError(f"{table.source} has no column of states for --breeder and --non-breeder. Head it 'state'.")
    meanings = _meanings(records, given, table.notes, doubts)
    numbers = Numbers(column(*MASSES), table.delimiter, table.notes, table.decimal)
    arrays = {name: np.full((len(names), len(span)), np.nan) for name in ("state", *MASSES, *MARKS)}
    rows, places = {name: row for row, name in enumerate(names)}, dict[tuple[int, int], Record]()
    for record in records:
        at = rows[record.animal], record.year - span[0]
        if "state" in record.cells and meanings["state"].get(code_of(record.cells["state"])) == NEWBORN:
            continue
        for name, value in _values(record, meanings, numbers).items():
            before = arrays[name][at]
            if name == "state" and UNKNOWN in (before, value) and min(before, value) == UNKNOWN:
                value = max(before, value)
            elif before != value and not np.isnan(before):
                value = _reconciled(record, places[at], name, (before, value), doubts)
            arrays[name][at] = value
        places[at] = record
    _question_gaps(records, arrays["state"], rows, span[0])
    arrays["state"] = np.nan_to_num(arrays["state"], nan=NOT_LOOKED_FOR if "code" in meanings else UNSEEN).astype(int)
    for name in MASSES:
        typical = np.median(known) if len(known := arrays[name][arrays[name] > 0]) else np.nan
        for i, t in np.argwhere(np.abs(np.log(arrays[name] / typical)) > np.log(ODD_MASS)):
            record = places[i, t]
            raise _fault(record, record.cells[name], f"is far from the median of {typical:.4g}. Check it and its units")
    return arrays, places


def _meanings(
    records: list[Record], given: dict[str, int], notes: list[str], doubts: list[str]
) -> dict[str, dict[str, int]]:
    """Of the codes in histories, and of those in a column of states."""
    codes, states = ([record.cells[key] for record in records if key in record.cells] for key in ("code", "state"))
    meanings = {"code": read_states(codes, True, {} if states else given, notes, doubts)} if codes else {}

    def is_sighting(cells: dict[str, Cell]) -> bool:
        unseen = "code" in cells and meanings["code"][code_of(cells["code"])] < UNKNOWN
        return not unseen and bool("seen" not in cells or cells["seen"].flag())

    if states:
        # A 0 beside an animal that was not seen says nothing, so it cannot be in doubt.
        cells = [r.cells["state"] for r in records if "state" in r.cells]
        seen = [is_sighting(r.cells) for r in records if "state" in r.cells]
        telling = [cell for cell, was_seen in zip(cells, seen, strict=True) if was_seen or code_of(cell) != "0"]
        meanings["state"] = {"0": UNSEEN} | read_states(telling, False, given, notes, doubts)
        if born := sum(meanings["state"][code_of(cell)] == NEWBORN for cell in cells):
            notes.append(
                f"{born} rows record an animal's own birth. The model is of adults, so a history starts at the first "
                "sighting after that."
            )
    return meanings


def _question_gaps(records: list[Record], state: np.ndarray, rows: dict[str, int], first_year: int) -> None:
    """A blank stands for 0 only in a table without zeros, and NA for a missed occasion only in one with them."""
    coded = [(record, code_of(record.cells["code"])) for record in records if "code" in record.cells]
    doubtful = BLANK if any(code in ("0", "no", "false", "f", "n") for _, code in coded) else "na"
    for record, code in coded:
        i, t = rows[record.animal], record.year - first_year
        if code == doubtful and (state[i, :t] >= UNKNOWN).any() and (state[:, t] >= UNKNOWN).any():
            raise record.cells["code"].error(
                "may mean that the animal was not seen, or not looked for. Write 0 for the first, or . for the second"
            )


def _values(record: Record, meanings: dict[str, dict[str, int]], numbers: Numbers) -> dict[str, float]:
    cells, values = record.cells, dict[str, float]()
    for name in MASSES:
        if name in cells and not cells[name].missing:
            if not cells[name].numeric or not numbers(cells[name]) > 0:
                raise _fault(record, cells[name], "is not a mass above zero. Correct it, or write NA")
            values[name] = numbers(cells[name])
    code, state = (meanings[key][code_of(cells[key])] if key in cells else UNKNOWN for key in ("code", "state"))
    if "seen" in cells and not cells["seen"].flag():
        code = NOT_LOOKED_FOR if cells["seen"].missing else UNSEEN
    if min(code, state) < UNKNOWN:
        if values or state == BREEDER:
            cell = cells[next(iter(values), "state")]
            raise _fault(record, cell, f"is recorded for {record.year}, when the animal was not seen")
        return {"state": min(code, state)}
    state = code if state == UNKNOWN else state
    values["state"] = BREEDER if state == UNKNOWN and values else state
    for name in MARKS:
        if name in cells and not cells[name].missing:
            # Anything but a no is the mark's own number or pattern.
            values[name] = FLAGS.get(cells[name].text.casefold(), cells[name].text.casefold() not in ("lost", "absent"))
    if "mark" in cells and not cells["mark"].missing:
        listed = {
            name: bool(re.search(name + ("|photo" if name == "pelage" else ""), cells["mark"].text, re.I))
            for name in MARKS
        }
        if not any(listed.values()):
            raise _fault(record, cells["mark"], f"names none of the marks {', '.join(MARKS)}")
        values |= listed
    return values


def _reconciled(record: Record, earlier: Record, name: str, values: tuple[float, float], doubts: list[str]) -> float:
    """Two rows for one animal and year. Only a log of events, or a mark noted once, may differ between them."""
    cell = record.cells.get(name) or record.cells.get("seen") or record.place
    clash = f"contradicts row {earlier.place.row}, which is for the same animal in {record.year}"
    if name == "state" and name_key(cell.column) == "event" and min(values) >= NON_BREEDER:
        doubts.append(f"{_fault(record, cell, clash)} A birth outweighs a sighting without a pup, so she bred.")
    elif name not in ("brand", "pelage"):
        raise _fault(record, cell, f"{clash}. Correct one of them")
    return max(values)


def _check_marks(arrays: dict[str, np.ndarray], places: dict[tuple[int, int], Record], notes: list[str]) -> None:
    """An animal that has lost its tag must have had another mark to be known by."""
    lasting = np.maximum.accumulate((arrays["brand"] == 1) | (arrays["pelage"] == 1), axis=1)
    for i, t in np.argwhere(arrays["tag"] == 0):
        first = (arrays["state"][i] >= UNKNOWN).argmax()
        if t > first and arrays["tag"][i, first] == 1 and not lasting[i, t - 1]:
            record = places[i, t]
            if not lasting[i, t]:
                cell = record.cells.get("tag", record.place)
                raise _fault(record, cell, "leaves it with no mark to be known by. Record its brand or pelage")
            for name in ("brand", "pelage"):
                arrays[name][i, np.flatnonzero(arrays["state"][i, :t] >= UNKNOWN)[-1]] = arrays[name][i, t]
            notes.append("A brand or pelage first noted after a tag was lost is dated to the sighting before.")


def _covariate(sightings: Sightings, source: Source | None, span: np.ndarray) -> np.ndarray | None:
    """By year. The value for a season is that of the months leading up to it."""
    table = sightings.table
    pairs = [(record.year, record.cells["covariate"]) for record in sightings.records if "covariate" in record.cells]
    if source is not None:
        covariates = read_covariates(source, decimal=table.decimal)
        if len(covariates.names) != 1:
            raise InputError(f"{covariates.source} must have a column of years and one of numbers.")
        table.notes.extend([*covariates.notes, *(["The sightings' own covariate is not used."] if pairs else [])])
        later = covariates.required(covariates.names[0], span[1:])[:, 0].tolist()
        return np.array([np.mean(later), *later])
    numbers, values = (
        Numbers((cell for _, cell in pairs), table.delimiter, table.notes, table.decimal),
        dict[int, Cell](),
    )
    for when, cell in pairs:
        if not cell.missing and numbers(values.setdefault(when, cell)) != numbers(cell):
            raise cell.error(f"differs from row {values[when].row}. The covariate has one value a year")
    if not values:
        return None
    for when in span[1:]:
        if when not in values:
            raise InputError(
                f"{table.source} has no covariate for {when}. Give every year's, in a file, with --covariate."
            )
    later = [numbers(values[when]) for when in span[1:]]
    return np.array([np.mean(later), *later])
