"""Writes tables and records so that other programs read them as they were meant."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop.runs.files import write_bytes
from sealpop.runs.folder import note_tables

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which a user's text, such as a region's name, cannot become a spreadsheet formula."""

    def as_text(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell

    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(as_text))
    return safe.rename(columns=as_text).to_csv(index=False, float_format="%.10g", lineterminator="\n")


def write_tables(folder: Path, tables: dict[str, pd.DataFrame]) -> None:
    note_tables(folder, tables)
    for name, table in tables.items():
        write_bytes(folder / f"{name}.csv", csv_text(table).encode())


def json_text(record: dict[str, Any]) -> str:
    return json.dumps(_plain(record), indent=1, allow_nan=False)


def write_json(path: Path, record: dict[str, Any]) -> None:
    write_bytes(path, json_text(record).encode())


def _plain(value: Any) -> Any:
    """JSON has no NaN, and knows nothing of NumPy."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def cell_text(cell: Any) -> str:
    """A cell for reading: three significant figures, or whole numbers from 1,000 up."""
    if not isinstance(cell, float | np.floating):
        return "–" if cell is pd.NA else str(cell)
    if not math.isfinite(cell):
        return "–"
    if 1 <= cell < 1.1:
        return f"{cell:.3f}"  # R-hat and growth rates differ only here.
    return f"{cell:,.0f}" if abs(float(cell)) >= 999.5 else f"{cell:#.3g}".rstrip(".")
