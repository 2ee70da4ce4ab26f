"""What the codes in a file of marked animals mean: unseen, seen, seen with a pup, or seen without.

A code has one meaning in a capture history, and one in a column of states. Where the codes beside it suggest another,
the user is asked.
"""

import re
from collections import Counter
from collections.abc import Sequence

from sealpop.data.cells import FLAGS, Cell
from sealpop.data.table import name_key

NOT_LOOKED_FOR, UNSEEN, UNKNOWN, NON_BREEDER, BREEDER = -3, -2, -1, 0, 1
# Only while reading: a row that records the animal's own birth, and so no adult.
NEWBORN = -4
WORDS = (
    dict.fromkeys(("1", "b", "p", "breeder", "breeding", "bred", "pup", "pupped"), BREEDER)
    | dict.fromkeys(("2", "n", "nb", "nonbreeder", "nonbreeding", "nopup", "skipped"), NON_BREEDER)
    | dict.fromkeys(("u", "?", "x", "unknown", "seen"), UNKNOWN)
)
# The events of the Bird Island fur seal study.
EVENTS = {"1": NEWBORN, "5": NON_BREEDER} | dict.fromkeys("234", BREEDER)
YES, NO = ({code for code, flag in FLAGS.items() if flag is own} - {"1", "0"} for own in (True, False))
DEAD = {"dead", "died", "death", "recovered", "founddead"}
MISSED, BLANK = ".", ""
LIST_THEM = "List the codes with --breeder and --non-breeder"


def code_of(cell: Cell) -> str:
    """The same for every spelling of a code. A blank and a dot are themselves; any other missing value is "na"."""
    if cell.numeric and re.fullmatch(r"-?\d+([.,]0*)?|-?\d+([.,]\d*)?[eE][+-]?\d+", cell.plain):
        return f"{float(cell.plain.replace(',', '.')):g}"
    if cell.missing:
        return cell.text if cell.text in (MISSED, BLANK) else "na"
    return cell.plain if cell.numeric else name_key(cell.plain)


def read_states(
    cells: Sequence[Cell], in_history: bool, given: dict[str, int], notes: list[str], doubts: list[str]
) -> dict[str, int]:
    """The meaning of each code. In a capture history 0 is unseen; in a column of its own, it is no pup."""
    first = {code_of(cell): cell for cell in reversed(cells)}
    given = {code_of(Cell(code, "", 0)): state for code, state in given.items()}
    meanings = (_in_history if in_history else _in_column)(first, given, notes)
    codes, tally = first.keys() - {MISSED, BLANK, "na"}, Counter(map(code_of, cells))
    if unused := sorted(given.keys() - first.keys()):
        notes.append(f"No sighting has the code {' or '.join(unused)}, given with --breeder or --non-breeder.")
    for code in sorted(unknown := codes - meanings.keys()):
        if code in DEAD:
            raise first[code].error("is a death, and only live sightings are modelled. Remove such rows")
        if in_history or unknown == codes or first[code].uncalculated:
            raise first[code].error(f"is not a known code. Correct it, or {LIST_THEM.lower()}")
        meanings[code] = UNKNOWN
        doubts.append(
            f"{first[code].where}: {first[code].text!r} is not a known code, and may be miscoded. Its {tally[code]} "
            "row(s) count as sightings in an unknown breeding state; --breeder and --non-breeder can place it."
        )
    return meanings


def _in_history(first: dict[str, Cell], given: dict[str, int], notes: list[str]) -> dict[str, int]:
    meanings = {"0": UNSEEN, BLANK: UNSEEN, MISSED: NOT_LOOKED_FOR, "na": NOT_LOOKED_FOR}
    if given:
        return meanings | given
    codes = first.keys() - meanings.keys()
    if codes <= {"1", *YES, *NO}:
        if "n" in codes and ("0" in first or not codes & YES):
            raise first["n"].error(
                f"may mean not seen, or seen without a pup. Write 0 for not seen, or {LIST_THEM.lower()}"
            )
        return meanings | dict.fromkeys(("1", *YES), UNKNOWN) | dict.fromkeys(NO, UNSEEN)
    _note_numbers(first, notes)
    return WORDS | meanings


def _in_column(first: dict[str, Cell], given: dict[str, int], notes: list[str]) -> dict[str, int]:
    meanings = dict.fromkeys((BLANK, MISSED, "na"), UNKNOWN)
    if given:
        if "0" in first and "0" not in given:
            if NON_BREEDER not in given.values():
                raise first["0"].error("may mean not seen, or seen without a pup. Give --non-breeder too")
            notes.append("Rows with the state 0 are not sightings; --non-breeder can place them.")
        return meanings | {"0": UNSEEN} | given
    numbered = [cell for code, cell in first.items() if code.isdigit()]
    if numbered and name_key(numbered[0].column) == "event":
        if "0" in first or "5" not in first:
            raise numbered[-1].error(f"is an event, and studies number those in different ways. {LIST_THEM}")
        notes.append(
            "Events were read as in the Bird Island study: 1 is the animal's own birth, 2 to 4 a mother, and 5 a "
            "sighting without a pup; --breeder and --non-breeder change that."
        )
        return meanings | EVENTS
    if {"0", "2"} <= first.keys():
        raise first["0"].error(
            "may mean not seen, or seen without a pup, as the column also has 2s. Give --breeder 1 --non-breeder 2 "
            "for the first, or list 0 with --non-breeder"
        )
    if "pup" in first and first.keys() & {"adult", "juvenile", "yearling"}:
        raise first["pup"].error(f"may be the animal's own age, or mean that she had one. {LIST_THEM}")
    _note_numbers(first, notes)
    return meanings | WORDS | dict.fromkeys(YES, BREEDER) | dict.fromkeys(("0", *NO), NON_BREEDER)


def _note_numbers(first: dict[str, Cell], notes: list[str]) -> None:
    if "2" in first:
        notes.append("State 1 was read as a breeder and 2 as a non-breeder; --breeder and --non-breeder change that.")
