"""A table for people: plain headings and names, and rounded numbers. The CSV files keep code names and all digits."""

import re
import textwrap
from itertools import zip_longest
from typing import Any

import pandas as pd

from sealpop.results.tables import cell_text
from sealpop.results.wording import (
    NOTHING,
    capitalised,
    engine_label,
    error_text,
    plain_name,
    probability,
    rounded,
    rounded_interval,
)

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
    "as_run": "These draws",
    "p_value": "p-value",
    "uniformity_p": "p-value of even ranks",
    "coverage_50": "50% intervals cover",
    "coverage_95": "95% intervals cover",
    "aic": "AIC",
    "aicc": "AICc",
    "aicc_weight": "AICc weight",
    "prior": "Sensitivity to prior",
    "likelihood": "Sensitivity to data",
    "r_hat": "R-hat",
    "mle": "Maximum likelihood",
    "wasserstein_sd": "Distance in SDs",
    "pbr_status": "PBR is",
    "n_min": "Nmin",
    "gain": "Gain over the walk",
    "gain_se": "± SE",
    "horizon": "Years ahead",
    "log_score": "Mean log score",
    "false_alarm_rate": "False alarms, at most",
    "where": "Worst place",
    "birth_sd": "SD of birth dates",
    "edf": "Degrees of freedom",
}
WORDS = {"aicc": "AICc", "aic": "AIC", "sd": "SD", "ess": "ESS", "pbr": "PBR", "mcse": "Monte Carlo error"}
PROBABILITIES = re.compile(r"probability(?!.*mcse).*|p_value|.*_p|aicc?_weight")
LOG_DENSITIES = re.compile(r"log_evidence(?!.*mcse).*|(mean_)?log_likelihood|aicc?(_(?!weight).*)?|log_score|gain")
# The first of these that a table has is what its `lower` and `upper` surround.
CENTRES = ("mean", "production", "fitted", "estimate", "rate", "percent_change")
SHORT_HEADING, NARROWEST = 8, 22


def heading(column: str) -> str:
    if column in HEADINGS:
        return HEADINGS[column]
    if column.endswith("_mcse"):
        return "± error"
    words = column.replace("no_survey", "without_survey").split("_")
    return capitalised(" ".join(WORDS.get(word, word) for word in words))


def readable(table: pd.DataFrame, model: Any = None) -> pd.DataFrame:
    """Every cell as text. `attrs["is_text"]` says which columns hold words, and not numbers."""
    cells = {name: _column(str(name), table[name]) for name in table}
    centre = next((name for name in CENTRES if name in table), None)
    if centre and {"lower", "upper"} <= set(table):
        trio = [centre, "lower", "upper"]
        rows = [rounded_interval(*row) for row in table[trio].to_numpy(float, na_value=float("nan"))]
        cells |= {name: [row[i] for row in rows] for i, name in enumerate(trio)}
    columns = [(heading(str(name)), cells[name], table[name].dtype.kind not in "iuf") for name in table]
    if "quantity" in table:
        names, at = [plain_name(str(label), model) for label in table["quantity"]], list(table).index("quantity")
        if names != cells["quantity"]:
            columns[at : at + 1] = [("Quantity", names, True), ("Symbol", cells["quantity"], True)]
    shown = pd.DataFrame(
        list(zip(*(c[1] for c in columns), strict=True)), columns=[c[0] for c in columns], dtype=object
    )
    shown.attrs["is_text"] = [c[2] for c in columns]
    return shown


def _column(name: str, values: pd.Series) -> list[str]:
    if name == "engine":
        return [engine_label(str(engine)) for engine in values]
    if values.dtype.kind == "b":
        return [NOTHING if value is pd.NA else "yes" if value else "no" for value in values]
    if values.dtype.kind == "f":
        numbers = values.to_numpy(float, na_value=float("nan"))
        if name == "sd" or "mcse" in name.split("_"):
            return [error_text(value) if name != "sd" else rounded(value, value) for value in numbers]
        if name == "ess":
            return [rounded(value, value) for value in numbers]
        if name == "discount":
            return [f"{value:.10g}" for value in numbers]
        if PROBABILITIES.fullmatch(name):
            return [probability(value) for value in numbers]
        if LOG_DENSITIES.fullmatch(name):
            # Only their differences matter.
            return [NOTHING if value != value else f"{value:.2f}" for value in numbers]
    return [cell_text(value) for value in values.astype(object)]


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
