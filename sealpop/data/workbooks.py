"""An xlsx workbook's sheets as they look in a spreadsheet, which is not always as they are stored."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from dataclasses import dataclass
from typing import Any

from sealpop import limits
from sealpop.errors import InputError

UNPACKED_BYTES = 200_000_000


class Shown(str):
    """A cell's text as the spreadsheet formats it. Its decimal mark is a point, as that of any stored number is."""


@dataclass(frozen=True)
class Sheet:
    """`rows` lack the hidden columns. Rows are numbered from 1."""

    name: str
    rows: list[list[Any]]
    hidden: bool
    hidden_rows: frozenset[int]
    hidden_columns: tuple[str, ...]


def read_sheets(data: bytes, source: str) -> list[Sheet]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(entry.file_size for entry in archive.infolist()) > UNPACKED_BYTES:
            raise InputError(f"{source} unpacks to over {UNPACKED_BYTES // 10**6} MB, which is the limit.")
        # Programs that cannot calculate store 0 for each formula, and ask the spreadsheet to put that right.
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
        with warnings.catch_warnings(action="ignore"):
            stored = _stored(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True), source)
            return [
                _sheet(own, stored[own.title], stale) for own in openpyxl.load_workbook(io.BytesIO(data)).worksheets
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"{source} is damaged, or is not an xlsx workbook ({error}).") from None


def _stored(book: Any, source: str) -> dict[str, list[list[Any]]]:
    found, cells = dict[str, list[list[Any]]](), 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # The size that a file declares is often wrong.
        found[sheet.title] = []
        for row in itertools.islice(sheet.iter_rows(), 2**20):
            if (cells := cells + len(row)) > limits.CELLS:
                raise InputError(f"{source} is over the limit of {limits.CELLS:,} cells.")
            # A formula whose result is "" is stored as empty text, not as uncalculated.
            found[sheet.title].append(["" if c.value is None and c.data_type == "str" else c.value for c in row])
    return found


def _sheet(sheet: Any, stored: list[list[Any]], stale: bool) -> Sheet:
    from openpyxl.utils import get_column_letter

    rows = [
        [_shown(value, sheet.cell(r, c), stale) for c, value in enumerate(row, 1)] for r, row in enumerate(stored, 1)
    ]
    width = max(map(len, rows), default=0)
    rows = [row + [None] * (width - len(row)) if row else row for row in rows]
    for merged in sheet.merged_cells.ranges:
        block = [row for row in rows[merged.min_row - 1 : merged.max_row] if len(row) >= merged.min_col]
        # A label merged down a column belongs to each of its rows. A count does not.
        if block and _is_label(label := block[0][merged.min_col - 1]) and merged.min_col == merged.max_col:
            for row in block:
                row[merged.min_col - 1] = label
    spans = [range(own.min - 1, own.max) for own in sheet.column_dimensions.values() if own.hidden]
    hidden = {c for c in range(width) if any(c in span for span in spans)}
    return Sheet(
        sheet.title,
        [[value for c, value in enumerate(row) if c not in hidden] for row in rows],
        sheet.sheet_state != "visible",
        frozenset(number for number, own in sheet.row_dimensions.items() if own.hidden),
        tuple(get_column_letter(c + 1) for c in sorted(hidden) if any(row[c] is not None for row in rows if row)),
    )


def _is_label(value: Any) -> bool:
    return isinstance(value, str | datetime.date) or value in range(1700, 2200)


def _shown(value: Any, cell: Any, stale: bool) -> Any:
    """A formula that was never calculated shows as its text, so that it is refused and not read as missing."""
    if cell.data_type == "f" and (value is None or (stale and value == 0)):
        return Shown(getattr(cell.value, "text", cell.value))
    # Quoted and escaped parts of a format are only decoration.
    code = re.sub(r'"[^"]*"|\\.|\[[^]]*]|[_*].', "", cell.number_format).partition(";")[0]
    if isinstance(value, datetime.date) and code.casefold() == "yyyy":
        return value.year
    if isinstance(value, int | float) and not isinstance(value, bool):
        if "%" in code:
            return Shown(f"{100 * value:.12g}%")
        if "%" in cell.number_format:
            return Shown(f"{value:.12g}%")
        if re.fullmatch("00+", code) and value == int(value):
            return Shown(f"{int(value):0{len(code)}d}")
    return value
