"""The one table reader. It finds the headings and the rows under them, and keeps notes of what it assumed."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from sealpop.data.cells import Cell, Numbers
from sealpop.data.grids import OPENING_ROWS, Grid, Row, Source, grids, is_comment, name_of
from sealpop.errors import InputError

YEAR_NAMES = ("year", "season", "seasonname", "breedingseason", "seasonyear", "surveyyear", "years", "yr")
REGION_NAMES = ("region", "colony", "location", "site", "area", "series", "population", "island", "name")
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

    @property
    def key(self) -> str:
        return name_key(self.name)

    @property
    def has_digits(self) -> bool:
        """Whether it is meant to hold numbers, even if badly written ones."""
        return any(cell.numeric or re.fullmatch(r"\D{0,2}\d[\d., ]*\D{0,2}", cell.text) for cell in self.cells)


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: list[Column]
    notes: list[str]
    delimiter: str = ""
    decimal: str | None = None

    def named(self, *keys: str) -> list[Column]:
        """The columns with these headings, in the order of `keys`."""
        found = [column for key in keys for column in self.columns if column.key == key]
        for one, other in itertools.pairwise(found):
            if one.key == other.key:
                raise other.heading.error("heads two columns. Give each a name of its own")
        return found

    def optional(self, *keys: str) -> Column | None:
        return next(iter(self.named(*keys)), None)

    def required(self, *keys: str) -> Column:
        if (column := self.optional(*keys)) is None:
            headings = ", ".join(column.name for column in self.columns[:20])
            raise InputError(f"{self.columns[0].heading.where}: no column is headed {keys[0]!r}; found {headings}.")
        return column

    def numbers(self, *columns: Column | None, whole: bool = False) -> Numbers:
        cells = (cell for column in columns if column is not None for cell in column.cells)
        return Numbers(cells, self.delimiter, self.notes, self.decimal, whole)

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
) -> Table:
    """CSV, TSV, space-separated text, xlsx or a DataFrame.

    `rank` says how much a row looks like the headings; 0 is not at all. If no row does, the columns
    have empty names.
    """
    notes: list[str] = []
    scored, failures = [], []
    for grid in grids(source, notes, encoding, sheet):
        try:
            if opening := list(itertools.islice(grid.rows(), OPENING_ROWS)):
                scored.append((*_best_heading(opening, rank), grid))
        except InputError as error:
            failures.append(error)
    if failures and not any(score[1] > 1 for score, *_ in scored):
        raise failures[0]
    if not scored:
        raise InputError(f"{name_of(source)} is empty.")
    # Of a workbook's sheets, the first that has the headings is taken, however small.
    _, heading, grid = max(scored, key=lambda entry: entry[0][:2] if entry[2].sheet else entry[0])
    if grid.sheet and len(scored) > 1:
        others = ", ".join(other.sheet for *_, other in scored if other is not grid)
        notes.append(f"Read the sheet {grid.sheet!r}, and not {others}; --sheet picks another.")
    return Table(name_of(source), _columns(heading, grid, notes), notes, grid.delimiter, decimal)


def _width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.text), default=0)


def _fits(row: Row, heading: Row) -> bool:
    return _width(heading) <= len(row) and _width(row) <= len(heading)


def _uncommented(row: Row) -> Row:
    first = row[0]._replace(text=row[0].text.lstrip("# "))
    return [first, *row[1:]] if first.text else row[1:]


def _best_heading(rows: list[Row], rank: Callable[[Row], int]) -> tuple[tuple, Row]:
    """The likeliest headings, and a score: those with the most numbers lined up beneath them."""
    numbers = [0 if is_comment(row) else sum(cell.numeric for cell in row) for row in rows]
    candidates, lone = [], all(len(row) == 1 and (row[0].numeric or row[0].missing) for row in rows[1:])
    for index, row in enumerate(rows):
        heading = _uncommented(row) if is_comment(row) else row
        filled = sum(bool(cell.text) for cell in heading)
        if (_width(heading) > 1 or lone) and (level := rank(heading)):
            below = zip(rows[index + 1 :], numbers[index + 1 :], strict=True)
            lined_up = sum(count for other, count in below if count and _fits(other, heading))
            # A comment or a title that merely fits is no evidence of headings.
            if level > 1 or (not is_comment(row) and filled >= len(heading) - 1 and not any(numbers[:index])):
                candidates.append(((lined_up > 0, level, lined_up, not is_comment(row), filled), heading))
    first = next((row for row, count in zip(rows, numbers, strict=True) if count), rows[0])
    lined_up = sum(count for row, count in zip(rows, numbers, strict=True) if len(row) == len(first))
    nameless = [Cell("", first[0].source, first[0].row - 1)] * len(first)
    # Rows that do not fit their named headings are an error to report, not a table without headings.
    plausible = lined_up > 0 and not any(score[1] > 1 and score[3] for score, _ in candidates)
    return max([*candidates, ((plausible, 0, lined_up, True, 0), nameless)], key=lambda entry: entry[0])


def _columns(heading: Row, grid: Grid, notes: list[str]) -> list[Column]:
    rows = [row for row in grid.rows() if row[0].row > heading[0].row]
    if hidden := [str(row[0].row) for row in rows if is_comment(row) and len(row) == len(heading) > 1]:
        notes.append(f"Rows that start with # are comments, and are left out: row {', '.join(hidden[:10])}.")
    rows = [row for row in rows if not is_comment(row)]
    names = [cell.text for cell in heading]
    skipped = [row for row in rows if [cell.text for cell in row] == names]
    if rows and not any(cell.numeric or cell.year for cell in rows[0]) and rows[0] not in skipped and len(rows) > 1:
        heading = _joined(heading, rows[0])
        skipped.append(rows[0])
    for row in reversed(rows):
        filled = [cell for cell in row if cell.text]
        is_footnote = len(filled) == 1 and re.search(r"[^\W\d]{3}", filled[0].text) and row[0] == filled[0]
        if not is_footnote:
            break
        skipped.append(row)
    if skipped:
        numbers = sorted({row[0].row for row in skipped})
        notes.append(f"Skipped as units, notes or repeated headings: row {', '.join(map(str, numbers[:10]))}.")
        rows = [row for row in rows if row[0].row not in numbers]
    if not rows:
        raise InputError(f"{heading[0].source} has no rows of data.")
    for row in rows:
        if not _fits(row, heading):
            raise InputError(
                f"{row[0].where}: {len(row)} cells under {_width(heading) or len(heading)} headings. Write NA for a "
                "missing value, and put quotes round a name or number that holds the separator."
            )
    columns = []
    for index, cell in enumerate(heading):
        cells = [row[index] if index < len(row) else row[0]._replace(text="") for row in rows]
        if cell.text or any(own.text for own in cells):
            columns.append(Column(cell, [own._replace(column=cell.text or f"#{index + 1}") for own in cells]))
    return columns


def _joined(heading: Row, below: Row) -> Row:
    """Headings in two rows, where the second gives the units or says which columns are errors."""
    joined, last = list(heading), ""
    for index, (cell, part) in enumerate(zip(heading, below, strict=False)):
        last = cell.text or last
        if re.search(r"^(s\.?e\.?|sd|cv)\b|thousand|000", part.text, re.I):
            joined[index] = cell._replace(text=f"{last} {part.text}")
    return joined


def without_summary_rows(table: Table, label: Column) -> tuple[Table, Column]:
    """The table without rows that `label` calls a total or a mean, and that column of it."""
    keep = [not SUMMARY_ROW.fullmatch(cell.text) for cell in label.cells]
    for cell in itertools.compress(label.cells, (not kept for kept in keep)):
        table.notes.append(f"Row {cell.row}, {cell.text!r}, is left out.")
    columns = [Column(column.heading, list(itertools.compress(column.cells, keep))) for column in table.columns]
    return Table(table.source, columns, table.notes, table.delimiter, table.decimal), columns[
        table.columns.index(label)
    ]


def spelt_once(cells: Sequence[Cell]) -> list[str]:
    """Names, each in the spelling that it first appears in."""
    first: dict[str, str] = {}
    for cell in cells:
        if not cell.text:
            raise cell.error("should hold a name. Fill it in on every row")
    return [
        first.setdefault(" ".join(cell.plain.casefold().replace("_", " ").rstrip(".").split()), cell.text)
        for cell in cells
    ]
