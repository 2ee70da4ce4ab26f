"""A source as rows of cells, before anything is known of its headings: text, a workbook or a DataFrame."""

import csv
import datetime
import io
import itertools
import json
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from sealpop import limits
from sealpop.data.cells import Cell, spelt, tidy
from sealpop.errors import InputError
from sealpop.options import Source

# A file's bytes as text, whatever program saved it.


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(min(limit, os.fstat(file.fileno()).st_size or limit) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is over the limit of {limit // 10**6} MB.")
    return data


def decode(data: bytes, source: str, notes: list[str], encoding: str | None = None) -> str:
    """Text with plain line ends and composed accents. Without an `encoding`, it is Unicode or Windows-1252."""
    if encoding is None:
        from bs4.dammit import UnicodeDammit

        read = UnicodeDammit(data, [json.detect_encoding(data), "windows-1252", "latin-1"])
        text = read.unicode_markup or ""
        if not (read.original_encoding or "utf").startswith("utf"):
            notes.append(f"{source} is not UTF-8, so it is read as Windows-1252. If names look wrong, give --encoding.")
    else:
        try:
            text = data.decode(encoding)
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}. Try cp1252, cp1251 or shift_jis.") from None
        except UnicodeError:
            raise InputError(f"{source} is not valid {encoding} text. It may be cut short.") from None
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{source} is not a text file. Save it as CSV or xlsx.")
    text = re.sub(r"\r+\n|\r", "\n", unicodedata.normalize("NFC", text)).replace("\ufeff", "").rstrip("\x1a")
    # A code fence, left by copying from a web page. Its line stays, so that row numbers hold.
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text)


# An xlsx workbook's sheets as they look in a spreadsheet, which is not always as they are stored.

UNPACKED_BYTES = 200_000_000


class Formatted(str):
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
                _sheet(worksheet, stored[worksheet.title], stale)
                for worksheet in openpyxl.load_workbook(io.BytesIO(data)).worksheets
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"{source} is damaged, or is not an xlsx workbook ({error}).") from None


def _stored(book: Any, source: str) -> dict[str, list[list[Any]]]:
    by_sheet, cells = dict[str, list[list[Any]]](), 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # The size that a file declares is often wrong.
        by_sheet[sheet.title] = []
        for row in itertools.islice(sheet.iter_rows(), 2**20):
            if (cells := cells + len(row)) > limits.CELLS:
                raise InputError(f"{source} is over the limit of {limits.CELLS:,} cells.")
            # A formula whose result is "" is stored as empty text, not as uncalculated.
            by_sheet[sheet.title].append(["" if c.value is None and c.data_type == "str" else c.value for c in row])
    return by_sheet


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
    spans = [range(column.min - 1, column.max) for column in sheet.column_dimensions.values() if column.hidden]
    hidden = {c for c in range(width) if any(c in span for span in spans)}
    return Sheet(
        sheet.title,
        [[value for c, value in enumerate(row) if c not in hidden] for row in rows],
        sheet.sheet_state != "visible",
        frozenset(number for number, dimension in sheet.row_dimensions.items() if dimension.hidden),
        tuple(get_column_letter(c + 1) for c in sorted(hidden) if any(row[c] is not None for row in rows if row)),
    )


def _is_label(value: Any) -> bool:
    return isinstance(value, str | datetime.date) or value in range(1700, 2200)


def _shown(value: Any, cell: Any, stale: bool) -> Any:
    """A formula that was never calculated shows as its text, so that it is refused and not read as missing."""
    if cell.data_type == "f" and (value is None or (stale and value == 0)):
        return Formatted(getattr(cell.value, "text", cell.value))
    # Quoted and escaped parts of a format are only decoration.
    code = re.sub(r'"[^"]*"|\\.|\[[^]]*]|[_*].', "", cell.number_format).partition(";")[0]
    if isinstance(value, datetime.date) and code.casefold() == "yyyy":
        return value.year
    if isinstance(value, int | float) and not isinstance(value, bool):
        if "%" in code:
            return Formatted(f"{100 * value:.12g}%")
        if "%" in cell.number_format:
            return Formatted(f"{value:.12g}%")
        if re.fullmatch("00+", code) and value == int(value):
            return Formatted(f"{int(value):0{len(code)}d}")
    return value


# Each way to split a source into rows.

type Row = list[Cell]

# Two spaces stand for columns lined up with several, whose names may hold single ones.
DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
# Enough rows to find the headings in, and to tell which delimiter splits them best.
OPENING_ROWS = 200
ZIP, OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")


@dataclass(frozen=True)
class Grid:
    """One way to split a source. `rows()` can be called again, and yields no empty rows."""

    rows: Any
    delimiter: str = ""
    sheet: Sheet | None = None
    frame_rows: int = 0


def name_of(source: Source) -> str:
    """A bundled table goes by its file's name alone."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return "The DataFrame"
    return Path(source).name if Path(source).parent == Path(__file__).parent else str(source)


def grids(source: Source, notes: list[str], encoding: str | None = None, sheet: str | None = None) -> list[Grid]:
    """Each sheet of a workbook, or each way to split a text file."""
    if isinstance(source, pd.Series):
        source = source.to_frame("count" if source.name is None else source.name)
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"A table is given as a file's name or a DataFrame, not as {type(source).__name__}.")
    name = name_of(source)
    if isinstance(source, pd.DataFrame):
        index = source.index
        plain = index.name is None and index.nlevels == 1 and index.dtype.kind == "i" and 0 in index
        frame = source if plain else source.reset_index(names=[x or "" for x in index.names], allow_duplicates=True)
        if frame.size > limits.CELLS:
            raise InputError(f"{name} is over the limit of {limits.CELLS:,} cells.")
        values = [list(frame.columns), *frame.itertuples(index=False, name=None)]
        note_ignored(notes, f"{name} is not a file", encoding=encoding, sheet=sheet)
        return [Grid(partial(_typed_rows, values, name), frame_rows=len(frame))]
    data = read_bytes(Path(source))
    if data.startswith(ZIP):
        note_ignored(notes, f"{name} is a workbook", encoding=encoding)
        return _workbook(data, name, sheet, notes)
    if data.startswith(OLD_WORKBOOK):
        raise InputError(f"{name} is an old-style or password-protected workbook. Save it as xlsx or CSV.")
    note_ignored(notes, f"{name} is not a workbook", sheet=sheet)
    return text_grids(decode(data, name, notes, encoding), name)


def note_ignored(notes: list[str], reason: str, **options: object) -> None:
    notes += [f"{reason}, so --{key.replace('_', '-')} has no effect." for key, x in options.items() if x is not None]


def text_grids(text: str, name: str) -> list[Grid]:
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
            row = [Cell(tidy(value), source, number) for value in _whole_indices(values)]
            if any(cell.text for cell in row):
                yield row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {number}: {error}. Is a quotation mark left open?") from None


def _whole_indices(values: list[str]) -> list[str]:
    """A heading such as N[3,1], left without quotes, is one cell."""
    if "[" not in (line := "\0".join(values)):
        return values
    return re.sub(r"\[\d+(,?\0\d+)+]", lambda index: re.sub(",?\0", ",", index[0]), line).split("\0")


def _typed_rows(values: Iterable[Iterable[Any]], source: str) -> Iterator[Row]:
    for number, raw in enumerate(values, 1):
        row = [
            Cell(spelt(value), source, number, typed=isinstance(value, Formatted) or not isinstance(value, str))
            for value in raw
        ]
        if any(cell.text for cell in row):
            yield row


def _workbook(data: bytes, source: str, chosen: str | None, notes: list[str]) -> list[Grid]:
    sheets = read_sheets(data, source)
    if chosen is None:
        notes += [
            f"The sheet {one.name!r} is hidden, and is not read; --sheet picks it." for one in sheets if one.hidden
        ]
    wanted = [one for one in sheets if (not one.hidden if chosen is None else one.name.casefold() == chosen.casefold())]
    if not wanted:
        raise InputError(f"{source} has no sheet {chosen!r}; it has {', '.join(one.name for one in sheets)}.")
    return [Grid(partial(_typed_rows, one.rows, f"{source}, sheet {one.name!r}"), sheet=one) for one in wanted]
