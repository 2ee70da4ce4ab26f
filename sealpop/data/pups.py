"""Reads a CSV of pup counts: a year column and a column per region, or year,region,pups rows."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sealpop.data.counts import Counts, name_key
from sealpop.errors import InputError

MISSING = {"", "na", "nan"}
MAX_YEARS = 1000

Row = tuple[int, list[str]]
Cell = tuple[int, str, str, str, str]  # line, year, region, count, standard error


def read_pups(path: str | Path) -> Counts:
    """Read a table of pup counts. Anything doubtful is an `InputError` naming the row."""
    (line, header), *rows = _rows(Path(path))
    keys = [name_key(name) for name in header]
    if "year" not in keys:
        raise InputError(f"{path}, row {line}: no column is headed 'year'; found {', '.join(header)}.")
    if "" in header or len(set(keys)) < len(keys):
        raise InputError(f"{path}, row {line}: every column needs a heading of its own.")
    for line, row in rows:
        if len(row) != len(header):
            raise InputError(f"{path}, row {line}: {len(row)} cells under {len(header)} headings.")

    found: dict[tuple[int, str], tuple[float, float]] = {}
    for line, year, region, count, se in _cells(header, keys, rows):
        where = f"{path}, row {line}"
        if not re.fullmatch(r"[0-9]{1,4}", year):
            raise InputError(f"{where}: {year!r} is not a year.")
        if not region:
            raise InputError(f"{where}: the region has no name.")
        if (int(year), region) in found:
            raise InputError(f"{where}: {year} appears twice for {region}; keep one.")
        found[int(year), region] = (_number(count, f"{where}, {region}"), _number(se, f"{where}, {region}"))
    if not found:
        raise InputError(f"{path} has headings but no counts.")

    first, last = min(found)[0], max(found)[0]
    if last - first >= MAX_YEARS:
        raise InputError(f"{path} runs from {first} to {last}; the limit is {MAX_YEARS} years.")
    regions = tuple(dict.fromkeys(region for _, region in found))
    table = np.full((2, last - first + 1, len(regions)), np.nan)
    for (when, region), pair in found.items():
        table[:, when - first, regions.index(region)] = pair
    return Counts(first, regions, table[0], None if np.isnan(table[1]).all() else table[1], str(path))


def _rows(path: Path) -> list[Row]:
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        reader = csv.reader(io.StringIO(text, newline=None), strict=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (UnicodeError, csv.Error) as error:
        raise InputError(f"{path} is not a CSV file in UTF-8 ({error}).") from None
    rows = [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]
    if not rows:
        raise InputError(f"{path} is empty.")
    return rows


def _cells(header: list[str], keys: list[str], rows: list[Row]) -> Iterator[Cell]:
    for line, row in rows:
        cell = dict(zip(keys, row, strict=True))
        if "region" in cell and "pups" in cell:
            yield line, cell["year"], cell["region"], cell["pups"], cell.get("se", "")
        else:
            for name, key in zip(header, keys, strict=True):
                if key not in ("year", "total"):
                    yield line, cell["year"], name, cell[key], ""


def _number(text: str, where: str) -> float:
    if text.casefold() in MISSING:
        return np.nan
    if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]*)?([eE][+-]?0?[0-9])?", text):
        raise InputError(f"{where}: {text!r} is not a count. Write a number from 0 up, or NA if it is missing.")
    return float(text)
