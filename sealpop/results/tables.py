"""Tables for programs and for people, and how every result shows itself."""

import json
import math
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from html import escape
from importlib import import_module
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sealpop.models import Model
from sealpop.results.wording import (
    NOTHING,
    capitalised,
    error_text,
    plain_name,
    plus_minus,
    probability,
    rounded,
    rounded_interval,
)
from sealpop.runs.folder import note_tables, write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# Writes tables and records so that other programs read them as they were meant.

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


# A table for people: plain headings and names, and rounded numbers. The CSV files keep code names and all digits.

# Any other column is headed by its name, with spaces for underscores.
HEADINGS = {
    "sd": "SD",
    "se": "SE",
    "cv": "CV",
    "lower": "95% from",
    "upper": "95% to",
    "mcse": "Monte Carlo error",
    "ess": "Effective draws",
    "split_half": "Gap between halves",
    "prior_overlap": "Overlap with prior",
    "difference_sd": "Difference in SDs",
    "bias_sd": "Bias in SDs",
    "sd_ratio": "Ratio of SDs",
    "noise_sd": "Noise in SDs",
    "rmse_sd": "Error in SDs",
    "floor_sd": "Floor in SDs",
    "cpu_seconds": "Processor seconds",
    "as_run": "These draws",
    "p_value": "p-value",
    "uniformity_p": "p-value of even ranks",
    "coverage_50": "50% intervals cover",
    "coverage_95": "95% intervals cover",
    "aic": "AIC",
    "aicc": "AICc",
    "aicc_weight": "AICc weight",
    "prior": "Sensitivity to prior",
    "prior_share": "Priors' share of variance",
    "likelihood": "Sensitivity to data",
    "r_hat": "R-hat",
    "mle": "Maximum likelihood",
    "wasserstein_sd": "Distance in SDs",
    "pbr_status": "PBR is",
    "n_min": "Nmin",
    "removals": "Removals a year",
    "taken": "Of which taken",
    "gain": "Gain over the walk",
    "gain_se": "± SE",
    "horizon": "Years ahead",
    "log_score": "Mean log score",
    "false_alarm_rate": "False alarms, at most",
    "where": "Worst place",
    "percent_a_year": "% a year",
    "recent_percent_a_year": "Recent % a year",
    "birth_sd": "SD of birth dates",
    "edf": "Degrees of freedom",
}
WORDS = {"aicc": "AICc", "aic": "AIC", "sd": "SD", "ess": "ESS", "pbr": "PBR", "mcse": "Monte Carlo error"}
PROBABILITIES = re.compile(r"probability(?!.*mcse).*|p_value|.*_p|aicc?_weight")
# By the first pattern that a column's name matches.
FORMATS: dict[str, Callable[[float], str]] = {
    ".*mcse.*|split_half|gain_se": error_text,
    "coverage.*|bias|noise|sd_ratio": "{:.2f}".format,
    "r_hat": "{:.3f}".format,
    "recent_percent_a_year": "{:.1f}".format,
    "n_min|peak|pbr|taken": rounded,
    "removals": "{:,.0f}".format,
    "sd|ess": lambda value: rounded(value, value),
    "discount|(peak_)?year|recent_from": "{:.10g}".format,
    PROBABILITIES.pattern: probability,
    # Only the differences between log densities matter.
    "log_evidence.*|(mean_)?log_likelihood|aicc?(_.*)?|log_score|gain|(prior_)?overlap": "{:.2f}".format,
}
# The first of these that a table has is what its `lower` and `upper` surround.
CENTRES = ("mean", "production", "fitted", "estimate", "rate", "percent_a_year", "ratio", "median")
SHORT_HEADING, NARROWEST = 8, 22


def heading(column: str) -> str:
    if column in HEADINGS:
        return HEADINGS[column]
    if (last := column.rpartition("_")[2]) in ("lower", "upper", "mcse"):
        return HEADINGS[last]
    words = column.replace("no_survey", "without_survey").split("_")
    return capitalised(" ".join(WORDS.get(word, word) for word in words))


def trusted(table: pd.DataFrame, errors_hold: Any) -> pd.DataFrame:
    """For showing: without the Monte Carlo errors of rows where they do not hold. One flag may serve for all rows."""
    holds = np.broadcast_to(errors_hold, len(table))
    return table.assign(**{name: table[name].where(holds) for name in table if "mcse" in name.split("_")})


def readable(table: pd.DataFrame, model: Any = None) -> pd.DataFrame:
    """Every cell as text. `attrs["is_text"]` says which columns hold words, and not numbers."""
    table = table.rename(columns=str)
    cells = {name: _column(name, table[name]) for name in table}
    for trio in _intervals(table):
        errors = ["mcse"] if trio[0] == "mean" and "mcse" in table else []
        rows = [rounded_interval(*row) for row in _numbers(table[trio + errors])]
        cells |= {name: [row[i] for row in rows] for i, name in enumerate(trio)}
    if {"sd", "mcse"} <= set(table):
        cells["sd"] = [rounded(sd, max(sd, error)) for sd, error in _numbers(table[["sd", "mcse"]])]
    for name, error in _with_errors(table):
        pairs = zip(_numbers(table[[name, error]]), cells[name], strict=True)
        word = probability if PROBABILITIES.fullmatch(name) else plus_minus
        cells[name] = [word(value, size) if size > 0 else alone for (value, size), alone in pairs]
        del cells[error]
    columns = [(heading(name), texts, table[name].dtype.kind not in "iuf") for name, texts in cells.items()]
    for at, name in reversed(list(enumerate(cells))):
        names = [plain_name(label, model) for label in cells[name]] if name in ("quantity", "parameter") else None
        if names and names != cells[name]:
            columns[at : at + 1] = [(heading(name), names, True), ("Symbol", cells[name], True)]
    headings, texts, is_text = zip(*columns, strict=True) if columns else ((), (), ())
    shown = pd.DataFrame(list(zip(*texts, strict=True)), columns=list(headings), dtype=object)
    shown.attrs["is_text"] = list(is_text)
    return shown


def _numbers(values: pd.Series | pd.DataFrame) -> np.ndarray:
    return values.to_numpy(float, na_value=np.nan)


def _intervals(table: pd.DataFrame) -> Iterator[list[str]]:
    """The names of each estimate and its interval's ends, which may share a prefix."""
    for prefix in (name.removesuffix("lower") for name in table if name.endswith("lower")):
        centres = [name for name in (*(prefix + centre for centre in CENTRES), prefix[:-1]) if name in table]
        if centres and f"{prefix}upper" in table:
            yield [centres[0], f"{prefix}lower", f"{prefix}upper"]


def _with_errors(table: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """Each column that is followed by its own Monte Carlo error. The two are shown as one."""
    for name, error in pairwise(table):
        numeric = table[name].dtype.kind == table[error].dtype.kind == "f"
        matches = "mcse" in error.split("_") and name.startswith(error.partition("mcse")[0][:-1])
        if numeric and matches and not re.fullmatch("sd|.*(upper|mcse)", name):
            yield name, error


def _column(name: str, values: pd.Series) -> list[str]:
    if values.dtype.kind == "b":
        return [NOTHING if value is pd.NA else "yes" if value else "no" for value in values]
    if values.dtype.kind != "f":
        return [cell_text(value) for value in values.astype(object)]
    word = next((word for pattern, word in FORMATS.items() if re.fullmatch(pattern, name)), cell_text)
    return [NOTHING if np.isnan(value) else word(value) for value in _numbers(values)]


def plain_text(table: pd.DataFrame, model: Any = None, max_rows: int = 80, width: int = 110) -> str:
    """For a terminal. Headings wrap to their columns, and so do words if the table is wider than `width`."""
    half, cut = max_rows // 2, len(table) > max_rows
    shown = readable(pd.concat([table.head(half), table.tail(half)]) if cut else table, model)
    names, rows, is_text = list(shown.columns), shown.to_numpy().tolist(), shown.attrs["is_text"]
    if cut:
        rows.insert(half, ["..."] * len(names))
    words = [name.split() if len(name) > SHORT_HEADING else [name] for name in names]
    sizes = [max(map(len, [*parts, *(row[i] for row in rows)]), default=1) for i, parts in enumerate(words)]
    if wrappable := [i for i, name in enumerate(names) if is_text[i] and name != "Symbol"]:
        widest = max(wrappable, key=sizes.__getitem__)
        excess = max(sum(sizes) + 2 * (len(sizes) - 1) - width, 0)
        longest = max(len(word) for row in (names, *rows) for word in ["", *row[widest].split()])
        sizes[widest] = max(sizes[widest] - excess, min(sizes[widest], NARROWEST), longest)

    def lines(cells: list[str], step: int) -> list[str]:
        """Headings, with a step of -1, sit at the bottom of their lines."""
        wrapped = [
            textwrap.wrap(cell, size, break_on_hyphens=False)[::step] for cell, size in zip(cells, sizes, strict=True)
        ]
        padded = [
            [
                part.ljust(size) if text else part.rjust(size)
                for part, size, text in zip(line, sizes, is_text, strict=True)
            ]
            for line in zip_longest(*wrapped, fillvalue="")
        ]
        return ["  ".join(line).rstrip() for line in padded[::step]]

    return "\n".join([*lines(names, -1), *(line for row in rows for line in lines(row, 1))])


# How every result shows itself: as sentences in a terminal, as a table in a notebook, and as a figure.


class Shown:
    """A result with `findings`, `problems` and a `table`."""

    def plot(self, *which: Any, **options: Any) -> "Figure":
        """This result's main figure. docs/api.md lists what each kind of result can draw."""
        return import_module("sealpop.report.plots").plot(self, *which, **options)  # It needs matplotlib.

    @property
    def as_read(self) -> str:
        """One line on the data as they were read, if this result is of a model's."""
        lines = (model.observed.counts.as_read for model in self._models if isinstance(model, Model))
        return " ".join(dict.fromkeys(lines))

    @property
    def _models(self) -> list[Any]:
        return [getattr(self, "model", None)]

    def _shown(self: Any) -> tuple[list[str], pd.DataFrame]:
        return self.findings, self.table

    def shown_as(self) -> tuple[list[str], pd.DataFrame, Any, Sequence[str], Sequence[str]]:
        """Its sentences, its table, the model that names that table's quantities, its notes and its warnings."""
        return *self._shown(), getattr(self, "model", None), getattr(self, "notes", ()), getattr(self, "problems", ())

    def _in_full(self) -> tuple[list[str], pd.DataFrame, Any]:
        sentences, table, model, notes, problems = self.shown_as()
        sentences = [*sentences, *(f"Warning: {text}" for text in problems), *notes, self.as_read]
        return list(dict.fromkeys(filter(None, sentences))), table, model

    def __repr__(self) -> str:
        sentences, table, model = self._in_full()
        return "\n".join([plain_text(table, model, max_rows=40), *sentences])

    def _repr_html_(self) -> str:
        sentences, table, model = self._in_full()
        paragraphs = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)
        return paragraphs + readable(table, model).to_html(index=False, max_rows=40, border=0)
