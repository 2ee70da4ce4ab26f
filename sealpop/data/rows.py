"""Which rows under the headings are data. A row is set aside only for what it is, and never without a note."""

import itertools
import re

from sealpop.data.cells import Cell
from sealpop.data.dates import is_dated
from sealpop.data.grids import Row, is_comment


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
    return f"row {', '.join(map(str, numbers[:10]))}" + f" and {len(numbers) - 10} more" * (len(numbers) > 10)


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
