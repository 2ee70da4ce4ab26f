"""How sightings are written: breeding states, marks and MARK's files."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sealpop import limits
from sealpop.data.cells import FLAGS, Cell
from sealpop.data.grids import Row
from sealpop.data.table import name_key
from sealpop.errors import InputError

# What the codes in a file of marked animals mean: unseen, seen, seen with a pup, or seen without.
#
# A code has one meaning in a capture history, and one in a column of states. Where the codes beside it suggest another,
# the user is asked.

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
YES, NO = ({code for code, flag in FLAGS.items() if flag is yes} - {"1", "0"} for yes in (True, False))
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


# Program MARK's .inp files: statements that end in semicolons, each a history with its frequencies and covariates.

COMMENT = re.compile(r"(?s)/\*.*?\*/")
# What may stand between the histories. A `proc` is left over from program RELEASE, whose files MARK reads.
STATEMENT = re.compile(r"(?im)(?:^|(?<=;))[ \t]*(glabel\s*\(|comment\b|proc\b|time\s+interval)([^;]*);")
SUMMARY_FORMAT = re.compile(r"(?i)\b(recovery\s+matrix|known\s+fate|nest\s+survival)\s+group\s*=")
SAYS_DEAD = re.compile(r"(?i)LDLD|live\W+(and\W+)?dead|dead\W+recover|known\W+fate|burnham|barker")
# So many places where live recaptures could have broken the pattern of live and dead pairs, and did not, settle it.
TELLING = 10
LIVE_ONLY = "sealpop fits live resightings, one character to an occasion (MARK's LLLL)"


@dataclass(frozen=True)
class MarkFile:
    """`rows` are a history and its frequency in each group. `years` has the year of each occasion, from 1."""

    rows: list[Row]
    years: list[int]


def read_mark(text: str, source: str, groups: int | None, notes: list[str], doubts: list[str]) -> MarkFile:
    if len(text) > limits.ANIMAL_YEARS * 8:
        raise InputError(f"{source} is over the limit of {limits.ANIMAL_YEARS:,} animal-years.")
    remarks, text = " ".join(COMMENT.findall(text)), COMMENT.sub(_blanked, text)
    for pattern, complaint in (
        (re.compile(r"/\*"), "this comment is never closed. End it with */"),
        (SUMMARY_FORMAT, f"this is a summary of deaths or nests. {LIVE_ONLY}"),
    ):
        if match := pattern.search(text):
            raise InputError(f"{source}, row {_line(match)}: {complaint}.")
    statements = list(STATEMENT.finditer(text))
    for match in statements:
        if re.search(r"\n\s*[01.]{2,}\s+-?\d+[-\d.\s]*$", match[2]) and not match[1].casefold().startswith("time"):
            raise InputError(f"{source}, row {_line(match)}: this statement runs into a history. End it with ';'.")
    said = " ".join(statement[0] for statement in statements)
    rows = _records(re.sub("#.*", "", STATEMENT.sub(_blanked, text)), source)
    check_live(rows, remarks + said, doubts)
    notes.append("The histories were read as live recaptures, a year apart unless a `time interval` says otherwise.")
    labelled = [int(number) for number in re.findall(r"(?i)(?:glabel\s*\(|\bgroups\s*=)\s*(\d{1,4})", said)]
    return MarkFile(frequencies(rows, groups, notes, max(labelled, default=0)), _years(statements, rows[0][0]))


def _blanked(match: re.Match[str]) -> str:
    """Rows keep their numbers."""
    return "\n" * match[0].count("\n") + " "


def _line(match: re.Match[str]) -> int:
    return match.string.count("\n", 0, match.start()) + 1


def _records(text: str, source: str) -> list[Row]:
    statements, number = list[list[Row]](), 1
    for statement in text.split(";"):
        lines = [
            [Cell(word, source, n) for word in line.split()] for n, line in enumerate(statement.split("\n"), number)
        ]
        number += statement.count("\n")
        statements += [filled] if (filled := [line for line in lines if line]) else []
    if not statements:
        raise InputError(f"{source} has no capture histories.")
    rows = []
    for lines in statements:
        # Lines that are each a whole record have only lost their semicolons.
        shapes = {(len(line), len(line[0].text)) for line in lines}
        apart = len(shapes) == 1 and min(next(iter(shapes))) > 1
        rows += lines if apart else [[cell for line in lines for cell in line]]
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    for row in rows:
        if len(row) != usual or usual < 2:
            raise row[0].error(
                "should be a history, its frequency in each group, any covariates and a semicolon, with as many "
                "numbers as on other rows"
            )
    return rows


def check_live(rows: list[Row], remarks: str, doubts: list[str]) -> None:
    """In MARK's LDLD format each occasion has two places: an animal is marked in an L, and a D is its last."""
    histories, source = {row[0].text for row in rows if row[0].text.strip("0")}, rows[0][0].source
    if not histories or any(len(text) % 2 or not re.match(r"(00)*[^0.]", text) for text in histories):
        return
    deaths = [re.fullmatch(r"((?:.0)*?)(.[^0](?:00)*)?", text) for text in histories]
    says, suits = SAYS_DEAD.search(remarks), all(deaths)
    places = sum(len(text.lstrip("0")) // 2 for text in histories)
    if says or (suits and places >= TELLING and any(match and match[2] for match in deaths)):
        evidence = (
            f"says {says[0]!r}" if says else "has every animal marked in an odd place, and none seen after an even one"
        )
        raise InputError(
            f"{source} {evidence}, so it seems to hold live and dead encounters (LDLD). {LIVE_ONLY}: keep only the L "
            "of each pair. If they are all live, save the histories as a table with the columns ch and freq."
        )
    if suits and len(rows[0][0].text) > 2:
        doubts.append(f"{source} may be in live and dead pairs (LDLD), but every place was read as a live sighting.")


def frequencies(rows: list[Row], groups: int | None, notes: list[str], labelled: int = 0) -> list[Row]:
    """The rows without their covariates. `labelled` is how many groups the file names."""
    columns = len(rows[0]) - 1
    groups = _groups(rows, labelled) if groups is None else groups
    if not 1 <= groups <= columns:
        raise InputError(f"--groups must be from 1 to {columns} for {rows[0][0].source}, not {groups}.")
    if groups > 1:
        notes.append(f"The {groups} groups are pooled.")
    if columns > groups:
        notes.append(f"Columns not used: the last {columns - groups}.")
    return [row[: 1 + groups] for row in rows]


def _groups(rows: list[Row], labelled: int) -> int:
    """The file does not say where frequencies end and covariates start."""
    numbers = np.array(
        [[abs(float(c.plain)) if re.fullmatch(r"-?\d+", c.plain) else np.nan for c in row[1:]] for row in rows]
    )
    totals = numbers.cumsum(axis=1)
    whole = int((~np.isnan(totals).any(axis=0)).sum())
    # Covariates belong to single animals, so a file that has them has one animal to a row.
    if (single := np.flatnonzero((totals == 1).all(axis=0))).size and single[0] + 1 >= labelled:
        return int(single[0]) + 1
    if whole <= max(labelled, 1) or (np.count_nonzero(numbers[:, :whole], axis=1) <= 1).all():
        return max(whole, 1)
    raise InputError(
        f"{rows[0][0].source}: its {whole} columns of whole numbers may be groups or covariates. "
        "Give --groups with the number that count animals."
    )


def _years(statements: list[re.Match[str]], history: Cell) -> list[int]:
    gaps = [1] * (len(history.text) - 1)
    for statement in statements:
        if statement[1].casefold().startswith("time"):
            words = statement[2].lstrip("s= ").split()
            if len(words) != len(gaps) or not all(re.fullmatch(r"[1-9]\d?(\.0*)?", word) for word in words):
                where = f"{history.source}, row {_line(statement)}"
                raise InputError(f"{where}: the time intervals must be {len(gaps)} whole numbers of years.")
            gaps = [int(float(word)) for word in words]
    return np.cumsum([1, *gaps]).tolist()
