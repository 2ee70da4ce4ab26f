"""What the codes in a file of marked animals mean: unseen, seen, seen with a pup, or seen without."""

import re
from collections import Counter
from collections.abc import Sequence

from sealpop.data.cells import FLAGS, Cell
from sealpop.data.table import name_key

NOT_LOOKED_FOR, UNSEEN, UNKNOWN, NON_BREEDER, BREEDER = -3, -2, -1, 0, 1
WORDS = (
    dict.fromkeys(("b", "p", "breeder", "breeding", "bred", "pup", "pupped"), BREEDER)
    | dict.fromkeys(("nb", "nonbreeder", "nonbreeding", "nopup", "skipped"), NON_BREEDER)
    | dict.fromkeys(("u", "?", "x", "unknown", "seen"), UNKNOWN)
)
# The events of the Bird Island fur seal study.
EVENTS = dict.fromkeys("1234", BREEDER) | {"5": NON_BREEDER}


def code_of(cell: Cell) -> str:
    """The same for every spelling of a code, and empty if the cell is marked as missing."""
    if cell.numeric and re.fullmatch(r"-?\d+([.,]0*)?([eE][+-]?\d+)?", cell.plain):
        return f"{float(cell.plain.replace(',', '.')):g}"
    return "" if cell.missing else cell.plain if cell.numeric else name_key(cell.plain)


def read_states(
    cells: Sequence[Cell], in_history: bool, given: dict[str, int], notes: list[str], doubts: list[str]
) -> dict[str, int]:
    """The meaning of each code. In a capture history 0 is unseen; in a column of its own, it is no pup."""
    tally = Counter(map(code_of, cells))
    codes = tally.keys() - {""}
    meanings = {"": UNKNOWN}
    if in_history or given or {"0", "2"} <= codes:
        meanings["0"] = UNSEEN
    if in_history:
        meanings[""] = NOT_LOOKED_FOR if codes & {"0", "n", "no", "false"} else UNSEEN
    if given:
        meanings |= {code_of(Cell(code, "", 0)): state for code, state in given.items()}
    elif codes <= FLAGS.keys():
        yes, no = (UNKNOWN, UNSEEN) if in_history else (BREEDER, NON_BREEDER)
        meanings |= {code: yes if flag else no for code, flag in FLAGS.items()}
    elif EVENTS.keys() <= codes and name_key(cells[0].column) == "event":
        meanings |= EVENTS
        notes.append(
            "Events 1 to 4 were read as breeders and 5 as a non-breeder; --breeder and --non-breeder change that."
        )
    else:
        meanings = WORDS | {"1": BREEDER, "2": NON_BREEDER, "0": NON_BREEDER, "n": NON_BREEDER} | meanings
        if "2" in codes:
            notes.append(
                "State 1 was read as a breeder and 2 as a non-breeder; --breeder and --non-breeder change that."
            )
    for code in sorted(codes - meanings.keys()):
        cell = next(cell for cell in cells if code_of(cell) == code)
        if in_history or len(codes - meanings.keys()) == len(codes):
            raise cell.error("is not a known code. Correct it, or list the codes with --breeder and --non-breeder")
        meanings[code] = UNKNOWN
        doubts.append(
            f"{cell.where}: {cell.text!r} is not a known code, and may be miscoded. Its {tally[code]} row(s) count as "
            "sightings in an unknown breeding state; --breeder and --non-breeder can place it."
        )
    return meanings
