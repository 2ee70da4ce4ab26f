"""A source as rows of cells, before anything is known of its headings."""

import csv
import datetime
import io
import itertools
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from sealpop import limits
from sealpop.data.cells import Cell
from sealpop.data.text import decode, read_bytes
from sealpop.errors import InputError

type Source = str | Path | pd.DataFrame
type Row = list[Cell]

# Two spaces stand for columns lined up with several, whose names may hold single ones.
DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
# Enough rows to find the headings in, and to tell which delimiter splits them best.
OPENING_ROWS = 200
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
UNPACKED_BYTES = 200_000_000


@dataclass(frozen=True)
class Grid:
    """One way to split a source. `rows()` can be called again, and yields no empty rows."""

    rows: Any
    delimiter: str = ""
    sheet: str = ""


def name_of(source: Source) -> str:
    return "The DataFrame" if isinstance(source, pd.DataFrame) else str(source)


def grids(source: Source, notes: list[str], encoding: str | None = None, sheet: str | None = None) -> list[Grid]:
    """Each sheet of a workbook, or each way to split a text file."""
    name = name_of(source)
    if isinstance(source, pd.DataFrame):
        plain_index = source.index.name is None and source.index.nlevels == 1 and source.index.dtype.kind == "i"
        has_years = any(re.search("year|season", str(column), re.I) for column in source.columns)
        frame = (
            source if plain_index and (has_years or 0 in source.index) else source.reset_index(allow_duplicates=True)
        )
        values = [list(frame.columns), *frame.itertuples(index=False, name=None)]
        return [Grid(partial(_typed_rows, values, name))]
    data = read_bytes(Path(source))
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, name, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old-style or password-protected workbook. Save it as xlsx or CSV.")
    text = decode(data, name, notes, encoding)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return [Grid(partial(_text_rows, text[declared.end() - 1 :], declared[1], name), declared[1])]
    return [Grid(partial(_text_rows, text, delimiter, name), delimiter) for delimiter in DELIMITERS]


def is_comment(row: Row) -> bool:
    return row[0].text.startswith("#") and not (row[0].missing or SPREADSHEET_ERROR.fullmatch(row[0].text))


def _text_rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    if delimiter.startswith(" "):
        text = re.sub(r"(?m)^[ \t]+|(?<![ \t])[ \t]+$", "", text)
        text, delimiter = (
            (re.sub(r"[ \t]{2,}|\t", "\t", text), "\t") if delimiter == "  " else (text.replace("\t", " "), " ")
        )
    # A stray quotation mark in a comment must not swallow the rows below it.
    lines = (line.replace('"', "") if line.startswith("#") else line for line in io.StringIO(text))
    reader, number, cells = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1, 0
    try:
        for values in reader:
            if (cells := cells + len(values)) > limits.CELLS:
                raise InputError(f"{source} is over the limit of {limits.CELLS:,} cells.")
            # A quoted cell may run over lines, but one that holds whole rows has lost its closing mark.
            if any(re.search(rf"\n\d+{re.escape(delimiter)}", value) for value in values):
                raise InputError(f"{source}, row {number}: a quotation mark is never closed.")
            row = [Cell(_tidy(value), source, number) for value in values]
            if any(cell.text for cell in row):
                yield row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {number}: {error}. Is a quotation mark left open?") from None


def _tidy(text: str) -> str:
    """Single spaces, and without the apostrophe that keeps a spreadsheet from taking text for a formula."""
    text = " ".join(text.replace("\u200b", "").split())
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def _typed_rows(values: Iterable[Iterable[Any]], source: str) -> Iterator[Row]:
    for number, own in enumerate(values, 1):
        row = [Cell(_spelt(value), source, number, typed=not isinstance(value, str)) for value in own]
        if any(cell.text for cell in row):
            yield row


def _spelt(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return repr(float(value)).removesuffix(".0")
    return _tidy(str(value))


def _workbook(data: bytes, source: str, chosen: str | None) -> list[Grid]:
    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > UNPACKED_BYTES:
            raise InputError(f"{source} unpacks to over {UNPACKED_BYTES // 10**6} MB, which is the limit.")
        values, formulas = (_sheets(data, source, stored) for stored in (True, False))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"{source} is damaged, or is not an xlsx workbook ({error}).") from None
    names = [name for name in values if chosen is None or name.casefold() == chosen.casefold()]
    if not names:
        raise InputError(f"{source} has no sheet {chosen!r}; it has {', '.join(values)}.")
    found = []
    for name in names:
        # A formula that was never calculated shows as its text, and is refused instead of read as missing.
        pairs = zip(values[name], formulas[name], strict=True)
        rows = [[formula if value is None else value for value, formula in zip(*pair, strict=True)] for pair in pairs]
        width = max(map(len, rows), default=0)
        padded = [row + [None] * (width - len(row)) for row in rows]
        found.append(Grid(partial(_typed_rows, padded, f"{source}, sheet {name!r}"), sheet=name))
    return found


def _sheets(data: bytes, source: str, stored_values: bool) -> dict[str, list[tuple]]:
    import openpyxl

    found: dict[str, list[tuple]] = {}
    with warnings.catch_warnings(action="ignore"):
        book, cells = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored_values), 0
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # The size that a file declares is often wrong.
            found[sheet.title] = []
            for row in itertools.islice(sheet.iter_rows(), 2**20):
                if (cells := cells + len(row)) > limits.CELLS:
                    raise InputError(f"{source} is over the limit of {limits.CELLS:,} cells.")
                # A formula whose result is "" is stored as empty text, not as uncalculated.
                found[sheet.title].append(
                    tuple("" if c.value is None and c.data_type == "str" else c.value for c in row)
                )
    return found
