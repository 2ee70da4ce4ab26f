"""The one table reader. It finds the headings and the rows under them, and keeps notes of what it assumed."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sealpop import limits
from sealpop.data.cells import Cell, Numbers
from sealpop.data.dates import is_dated
from sealpop.data.grids import OPENING_ROWS, Grid, Row, grids, is_comment, name_of
from sealpop.errors import InputError
from sealpop.options import Source

# Which rows under the headings are data. A row is set aside only for what it is, and never without a note.


def width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.text), default=0)


def fits(row: Row, heading: Row) -> bool:
    return width(heading) <= len(row) and width(row) <= len(heading)


def is_value(cell: Cell) -> bool:
    return cell.numeric or bool(cell.year) or (is_dated(cell) and bool(re.search(r"\d", cell.text)))


def has_row_names(heading: Row, rows: list[Row], any_names: bool) -> bool:
    """Whether each row starts with a name that has no heading, as R's write.table leaves it."""
    rows = [row for row in rows if not is_comment(row)]
    if not rows or any(len(row) != len(heading) + 1 for row in rows) or all(width(r) <= len(heading) for r in rows):
        return False
    if any_names:
        return len({row[0].text for row in rows}) == len(rows) > 1
    # Anything less regular may be a year, followed by a number with the separator in it.
    numbers = [int(row[0].text) if re.fullmatch("[0-9]{1,9}", row[0].text) else 0 for row in rows]
    return 0 < numbers[0] < 1000 and len(rows) > 1 and all(a < b for a, b in itertools.pairwise(numbers))


def data_rows(heading: Row, rows: list[Row], notes: list[str]) -> tuple[Row, list[Row]]:
    """The headings, with any second row of them joined on, and the rows of data."""
    rows, names = _without_comments(heading, rows, notes), [cell.text for cell in heading]
    skipped = {row[0].row for row in rows if [cell.text for cell in row] == names}
    rows = [row for row in rows if row[0].row not in skipped]
    if len(rows) > 1 and any(names) and _is_units(rows[0], rows[1:200]):
        heading = _joined(heading, rows[0])
        skipped.add(rows.pop(0)[0].row)
    while rows and _is_footnote(rows[-1], heading, rows):
        skipped.add(rows.pop()[0].row)
    if skipped:
        notes.append(f"Skipped as units, notes or repeated headings: {_listed(sorted(skipped))}.")
    return heading, rows


def _listed(numbers: list[int]) -> str:
    return f"row {', '.join(map(str, numbers[:10]))}" + (f" and {len(numbers) - 10} more" if len(numbers) > 10 else "")


def _without_comments(heading: Row, rows: list[Row], notes: list[str]) -> list[Row]:
    """A # also starts names such as #12. Those are told from rows commented out by what the other rows start with."""
    plain = [row for row in rows if not is_comment(row)]
    lined_up = [row for row in rows if is_comment(row) and len(row) == len(heading) > 1]
    named = [row for row in lined_up if re.fullmatch(r"#\w+", row[0].text) and any(map(is_value, row[1:]))]
    timed = bool(plain) and all((row[0].year or 0) > 1700 or is_dated(row[0]) for row in plain[:20])
    if named and not timed:
        if len(named) >= len(plain):
            kept = {row[0].row for row in (*plain, *named)}
            return [row for row in rows if row[0].row in kept]
        if numbered := [row for row in named if row[0].text[1].isdigit()]:
            raise numbered[0][0].error("may be a name, or start a row that is commented out. Remove the # or the row")
    if lined_up:
        notes.append(f"Rows that start with # are comments, and are left out: {_listed([r[0].row for r in lined_up])}.")
    return plain


def _is_units(row: Row, below: list[Row]) -> bool:
    """It has words where the rows below have numbers or dates, and nothing that they have; or it has only dashes."""
    unlike = len(row) > 1 and all(cell.missing for cell in row)
    for index, cell in enumerate(row):
        column = [other[index] for other in below if index < len(other) and not other[index].missing]
        if is_value(cell) or any(cell.text == other.text for other in column):
            return False
        is_history = re.fullmatch("[0-9A-Z.]{3,}", cell.text) and {len(c.text) for c in column} == {len(cell.text)}
        unlike |= not (cell.missing or is_history) and sum(map(is_value, column)) > 0.7 * len(column)
    return unlike


def _is_footnote(row: Row, heading: Row, rows: list[Row]) -> bool:
    text = row[0].text
    if is_value(row[0]) or any(other[0].text == text for other in rows[:-1]):
        return False
    if width(row) == 1:
        return bool(re.search(r"[^\W\d]{3}", text)) and (len(heading) > 1 or " " in text)
    # A sentence is split at its spaces or commas. It then has words where the rows above have values, or nothing.
    above = [other for other in rows[:200] if fits(other, heading) and any(map(is_value, other))]
    values = [2 * sum(is_value(one[k]) for one in above if k < len(one)) > len(above) for k in range(len(heading))]
    words = [k for k, cell in enumerate(row) if not (cell.missing or re.search(r"\d", cell.text))]
    misplaced = [k for k in words if k >= len(heading) or values[k]]
    # "Isle of May 2014 500" is data, with a name that lacks its quotes.
    return len(misplaced) > 1 and (values[0] or not any(re.search(r"\d", cell.text) for cell in row[-2:]))


def _joined(heading: Row, below: Row) -> Row:
    """Headings in two rows. The second gives the units, or says what each column under one heading holds."""
    joined, last = list(heading), ""
    shared = any(part.text and not cell.text for cell, part in zip(heading[1:], below[1:], strict=False))
    for index, (cell, part) in enumerate(zip(heading, below, strict=False)):
        last = cell.text or last
        telling = re.search(r"^(s\.?e\.?|sd|cv)\b|thousand|000|%|percent", part.text, re.I)
        if telling or (shared and re.match("pup|adult|dead|male|female|lower|upper", part.text, re.I)):
            joined[index] = cell._replace(text=f"{last} {part.text}".strip())
        elif not cell.text:
            joined[index] = cell._replace(text=part.text)
    return joined


# Finding the headings, and the columns under them.

YEAR_NAMES = ("year", "season", "seasonname", "breedingseason", "seasonyear", "surveyyear", "years", "yr")
REGION_NAMES = ("region", "colony", "location", "site", "area", "series", "population", "island", "name")
NEARLY_A_NUMBER = re.compile(r"\D{0,2}\d[\d., ]*\D{0,2}|\d[\d., ]*[(±].*|#[A-Z/0]+[!?]")
SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|mean|average)\b.*", re.I)


def name_key(name: str) -> str:
    """What is left of a name once case, spacing and punctuation are ignored."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(letter for letter in folded if unicodedata.category(letter)[0] in "LMN") or name


def suggestion(word: str, choices: Iterable[str]) -> str:
    by_key = {name_key(choice): choice for choice in choices}
    close = difflib.get_close_matches(name_key(word), by_key, n=1)
    return f" Did you mean {by_key[close[0]]!r}?" if close else ""


@dataclass(frozen=True, eq=False)
class Column:
    heading: Cell
    cells: list[Cell]

    @property
    def name(self) -> str:
        return self.heading.text

    @cached_property
    def key(self) -> str:
        return name_key(self.name)

    @cached_property
    def has_digits(self) -> bool:
        """Whether it is meant to hold numbers, even if badly written ones."""
        return any(cell.numeric or cell.uncalculated or NEARLY_A_NUMBER.fullmatch(cell.text) for cell in self.cells)


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: list[Column]
    notes: list[str]
    delimiter: str = ""
    decimal: str | None = None
    # How many rows a DataFrame had, with its empty ones.
    frame_rows: int = 0
    # What a workbook hides, which may be why a column is not found.
    unseen: str = ""

    def named(self, *keys: str) -> list[Column]:
        """The columns with these headings, in the order of `keys`."""
        matching = [column for key in keys for column in self.columns if column.key == key]
        for one, other in itertools.pairwise(matching):
            if one.key == other.key:
                raise other.heading.error("heads two columns. Give each a name of its own")
        return matching

    def optional(self, *keys: str) -> Column | None:
        return next(iter(self.named(*keys)), None)

    def required(self, *keys: str) -> Column:
        if (column := self.optional(*keys)) is None:
            headings = ", ".join(column.name for column in self.columns[:20])
            missing = f"no column is headed {keys[0]!r}; found {headings}. {self.unseen}"
            raise InputError(f"{self.columns[0].heading.where}: {missing.strip()}")
        return column

    def numbers(self, *columns: Column | None, whole: bool = False) -> Numbers:
        cells = (cell for column in columns if column is not None for cell in column.cells)
        return Numbers(cells, self.delimiter, self.notes, self.decimal, whole)

    def keeping(self, rows: list[bool]) -> "Table":
        return replace(self, columns=[Column(c.heading, list(itertools.compress(c.cells, rows))) for c in self.columns])

    def note_unused(self, *used: Column | None) -> None:
        if unused := [column.name or "(no heading)" for column in self.columns if column not in used]:
            self.notes.append(f"Columns not used: {', '.join(unused)}.")


def headed(*keys: str) -> Callable[[Row], int]:
    """Ranks a row as the headings by whether it has one of these names."""
    return lambda row: 2 if any(name_key(cell.text) in keys for cell in row) else int(is_text(row))


def is_text(row: Row) -> bool:
    return not any(cell.numeric for cell in row) and not all(cell.missing for cell in row)


def read_table(
    source: Source,
    rank: Callable[[Row], int],
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    row_names: bool = False,
    if_long: Callable[[Table], None] | None = None,
) -> Table:
    """CSV, TSV, space-separated text, xlsx or a DataFrame.

    `rank` says how much a row looks like the headings; 0 is not at all. If no row does, the columns
    have empty names. `if_long` sees the start of a table with more rows than a model has, and may refuse it.
    """
    notes: list[str] = []
    return best_table(grids(source, notes, encoding, sheet), rank, name_of(source), notes, decimal, row_names, if_long)


def best_table(
    ways: list[Grid],
    rank: Callable[[Row], int],
    source: str,
    notes: list[str],
    decimal: str | None = None,
    row_names: bool = False,
    if_long: Callable[[Table], None] | None = None,
) -> Table:
    """The table in the likeliest of several ways to split a source. `row_names` may be any, and not only numbers."""
    scored, failures = [], []
    for grid in ways:
        try:
            if opening := list(itertools.islice(grid.rows(), OPENING_ROWS)):
                scored.append((*_best_heading(opening, rank, row_names), grid))
        except InputError as error:
            failures.append(error)
    if failures and not any(score[1] > 1 for score, *_ in scored):
        raise failures[0]
    if not scored:
        raise InputError(f"{source} is empty.")
    # Of a workbook's sheets, the first that has the headings is taken, however small.
    _, heading, grid = max(scored, key=lambda entry: entry[0][:2] if entry[2].sheet else entry[0])
    hidden = notes.copy() if grid.sheet else []
    if grid.sheet and len(scored) > 1:
        others = ", ".join(other.sheet.name for *_, other in scored if other.sheet and other is not grid)
        notes.append(f"Read the sheet {grid.sheet.name!r}, and not {others}; --sheet picks another.")
    if grid.sheet and grid.sheet.hidden_columns:
        notes.append(f"Hidden columns are not read: {', '.join(grid.sheet.hidden_columns)}. Unhide any that you need.")
        hidden.append(notes[-1])
    unread = grid.rows()
    rows = list(itertools.islice(unread, most := limits.ROWS + OPENING_ROWS))
    if if_long and len(rows) == most:
        if_long(Table(source, _columns(heading, rows, grid, []), []))
    columns = _columns(heading, [*rows, *unread], grid, notes)
    return Table(source, columns, notes, grid.delimiter, decimal, grid.frame_rows, " ".join(hidden))


def _readings(row: Row, below: list[Row], row_names: bool) -> list[Row]:
    """The row as headings: without a # before them, and with a place for row names if the rows have those."""
    readings = [row]
    if is_comment(row):
        first = row[0]._replace(text=row[0].text.lstrip("# "))
        readings = [[first, *row[1:]]] if first.text or len(row) == 1 else [row[1:], [first, *row[1:]]]
    return [
        [row[0]._replace(text=""), *names] if has_row_names(names, below, row_names) else names for names in readings
    ]


def _best_heading(rows: list[Row], rank: Callable[[Row], int], row_names: bool) -> tuple[tuple, Row]:
    """The likeliest headings, and a score: those with the most numbers lined up beneath them."""
    numbers = [0 if is_comment(row) else sum(cell.numeric for cell in row) for row in rows]
    values = [
        count or (not is_comment(row) and any(map(is_value, row))) for row, count in zip(rows, numbers, strict=True)
    ]
    candidates, lone = [], all(len(row) == 1 for row in rows if not is_comment(row))
    lone &= all(re.fullmatch(r"[\w.+-]+", row[0].text) or row[0].numeric for row in rows[1:] if not is_comment(row))
    for index, row in enumerate(rows):
        for heading in _readings(row, rows[index + 1 : index + 20], row_names):
            filled = sum(bool(cell.text) for cell in heading)
            if (width(heading) > 1 or (lone and not is_comment(row))) and (level := rank(heading)):
                below = zip(rows[index + 1 :], values[index + 1 :], strict=True)
                lined_up = sum(count for other, count in below if count and fits(other, heading))
                # A comment or a title that merely fits is no evidence of headings.
                if level > 1 or (not is_comment(row) and filled >= len(heading) - 1 and not any(numbers[:index])):
                    candidates.append(((lined_up > 0, level, lined_up, not is_comment(row), filled), heading))
    start = next((index for index, count in enumerate(numbers) if count), 0)
    # Rows without numbers just above are data too, if they are missing values or capture histories.
    while start and _is_like(rows[start - 1], rows[start]):
        start -= 1
    first = rows[start]
    lined_up = sum(count for row, count in zip(rows, numbers, strict=True) if len(row) == len(first))
    nameless = [Cell("", first[0].source, first[0].row - 1)] * len(first)
    # Rows that do not fit their named headings are an error to report, not a table without headings.
    plausible = lined_up > 0 and not any(score[1] > 1 and score[3] for score, _ in candidates)
    return max([*candidates, ((plausible, 0, lined_up, True, 0), nameless)], key=lambda entry: entry[0])


def _is_like(row: Row, other: Row) -> bool:
    return len(row) == len(other) and not is_comment(row) and (row[0].missing or len(row[0].text) == len(other[0].text))


def _columns(heading: Row, rows: list[Row], grid: Grid, notes: list[str]) -> list[Column]:
    for row in itertools.takewhile(lambda row: row[0].row < heading[0].row, rows):
        if not is_comment(row) and width(row) == len(heading) and any(map(is_value, row)):
            notes.append(f"Row {row[0].row} is above the headings, and is not read.")
    heading, rows = data_rows(heading, [row for row in rows if row[0].row > heading[0].row], notes)
    if not rows:
        raise InputError(f"{heading[0].source} has no rows of data.")
    for row in rows:
        if not fits(row, heading):
            raise InputError(
                f"{row[0].where}: {len(row)} cells under {width(heading) or len(heading)} headings. Write NA for a "
                "missing value, and put quotes round a name or number that holds the separator."
            )
        if grid.sheet and row[0].row in grid.sheet.hidden_rows:
            raise InputError(f"{row[0].where} is hidden or filtered out. Show it if it is to be used, or delete it.")
    columns = []
    for index, cell in enumerate(heading):
        cells = [row[index] if index < len(row) else row[0]._replace(text="") for row in rows]
        if cell.text or any(entry.text for entry in cells):
            columns.append(Column(cell, [entry._replace(column=cell.text or f"#{index + 1}") for entry in cells]))
    return columns


def without_totals(table: Table, *times: Column) -> Table:
    """The table without the rows that have a word such as "total" or "mean" in place of a time."""
    totals = {cell.row: cell for column in times for cell in column.cells if SUMMARY_ROW.fullmatch(cell.text)}
    table.notes.extend(f"Row {cell.row}, {cell.text!r}, is left out." for cell in totals.values())
    if len(totals) == len(times[0].cells):
        raise InputError(f"{table.source} has no rows of data.")
    return table.keeping([cell.row not in totals for cell in times[0].cells]) if totals else table


def spelt_once(cells: Sequence[Cell]) -> list[str]:
    """Names, each in the spelling that it first appears in."""
    first: dict[str, str] = {}
    for cell in cells:
        if not cell.text or cell.uncalculated:
            raise cell.error("should hold a name. Fill it in on every row")
    return [
        first.setdefault(" ".join(cell.plain.casefold().replace("_", " ").rstrip(".").split()), cell.text)
        for cell in cells
    ]
