"""A source as rows of cells, before anything is known of its headings."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from sealpop import limits
from sealpop.data.cells import Cell, spelt, tidy
from sealpop.data.text import decode, read_bytes
from sealpop.data.workbooks import Sheet, Shown, read_sheets
from sealpop.errors import InputError

type Source = str | Path | pd.DataFrame | pd.Series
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
    return "The DataFrame" if isinstance(source, pd.DataFrame | pd.Series) else str(source)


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
    for number, own in enumerate(values, 1):
        row = [
            Cell(spelt(value), source, number, typed=isinstance(value, Shown) or not isinstance(value, str))
            for value in own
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
