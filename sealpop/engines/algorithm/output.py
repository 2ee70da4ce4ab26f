"""What an algorithm returns, checked, and as the plain arrays that a run is saved as."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.table import suggestion
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.results.labels import match_row_labels
from sealpop.results.outside import labelled_draws
from sealpop.results.sample import Sample
from sealpop.results.simulation import specimen
from sealpop.runs.folder import Arrays

# These have a value for each row of the data.
BY_ROW = ("filtering", "filtering_sd", "smoothing", "smoothing_sd")
RESULTS = ("log_evidence", *BY_ROW, "draws")
KEYS = (*RESULTS, "chain")


@dataclass(frozen=True, eq=False)
class Output:
    """One run's answer. Whatever the algorithm did not return is None, or empty.

    log_evidence: −inf if every particle died.
    by_row: the filtered or smoothed means or SDs, by their key and then by name. They are rows × regions for a
        quantity and rows × 1 for a parameter, and may be NaN only where the evidence is zero.
    draws: a table that `read_draws` takes, with the model's labels and a column `log_weight`.
    notes: what was assumed or left unused in reading the draws.
    paths: the same draws with their paths, if `ParticleModel.draws` made them.
    """

    log_evidence: float | None = None
    by_row: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    draws: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    paths: Sample | None = None

    @property
    def filtering(self) -> dict[str, np.ndarray]:
        return self.by_row.get("filtering", {})

    def arrays(self) -> Arrays:
        arrays = {"notes": np.array(self.notes, dtype=str)}
        if self.log_evidence is not None:
            arrays["log_evidence"] = np.array(self.log_evidence)
        if self.draws is not None:
            arrays |= {"headings": np.array(list(self.draws), dtype=str), "draws": self.draws.to_numpy(float)}
        if self.paths is not None:
            arrays |= {f"paths:{name}": values for name, values in self.paths.arrays().items()}
        return arrays | {f"{key}:{name}": x for key, named in self.by_row.items() for name, x in named.items()}

    @classmethod
    def of(cls, arrays: Arrays) -> "Output":
        def part(prefix: str) -> Arrays:
            return {key.removeprefix(prefix): values for key, values in arrays.items() if key.startswith(prefix)}

        return cls(
            float(arrays["log_evidence"]) if "log_evidence" in arrays else None,
            {key: named for key in BY_ROW if (named := part(f"{key}:"))},
            pd.DataFrame(arrays["draws"], columns=arrays["headings"].tolist()) if "draws" in arrays else None,
            arrays["notes"].tolist(),
            Sample(**paths) if (paths := part("paths:")) else None,
        )


def checked_output(returned: Any, model: Model) -> Output:
    """Raises an `InputError` whose text follows "it returned"."""
    wanted = f"a dictionary with any of {', '.join(RESULTS)}"
    if not isinstance(returned, Mapping):
        raise InputError(f"{'nothing' if returned is None else f'a {type(returned).__name__}'}, and not {wanted}.")
    for key in returned:
        if key not in KEYS:
            raise InputError(f"the key {key!r}. It must return {wanted}.{suggestion(str(key), KEYS)}")
    evidence, draws = returned.get("log_evidence"), returned.get("draws")
    by_row = {key: returned[key] for key in BY_ROW if returned.get(key) is not None}
    if not isinstance(is_chain := returned.get("chain", False), bool):
        raise InputError("a chain that is neither True nor False. To number several, give draws a column 'chain'.")
    draws = None if isinstance(draws, Mapping) and not draws else draws  # As when every parameter is fixed.
    if evidence is None and not by_row and draws is None:
        raise InputError(f"no results. It must return {wanted}.")
    evidence = None if evidence is None else _log_evidence(evidence)
    died = evidence == -np.inf
    means = {key: _by_row(key, given, model, died) for key, given in by_row.items()}
    if draws is None or died:
        return Output(evidence, means)
    if not isinstance(draws, Sample):
        return Output(evidence, means, *_draws(draws, model, is_chain))
    if len(bad := np.argwhere(~np.isfinite(draws.path[..., draws.log_weight > -np.inf]))):
        row = int(bad[0, 0])
        raise InputError(f"a path that is NaN or infinite, first at time {model.counts.shown[row]}.", row=row)
    table = dict(zip(model.priors.labels, draws.theta, strict=True)) | {"log_weight": draws.log_weight}
    return Output(evidence, means, *_draws(table, model, is_chain), draws)


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        if not np.iscomplexobj(array := np.asanyarray(values)):
            return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} that cannot be read as real numbers.")


def _log_evidence(given: Any) -> float:
    value = _numbers(given, "a log_evidence")
    if value.size != 1:
        raise InputError(f"a log_evidence of shape {value.shape}. It must be one number: the sum over the rows.")
    if not value < np.inf:
        shown = "NaN" if np.isnan(value) else "inf"
        raise InputError(f"a log_evidence of {shown}. Check the gaps in the data; if every particle died, give -inf.")
    return float(value.item())


@lru_cache(maxsize=64)  # It would take longer than a tiny run does.
def _row_labels(model: Model, headings: tuple[str, ...], key: str) -> dict[str, str]:
    return match_row_labels(headings, [*specimen(model).quantities, *model.priors.labels], model, key).labels


def _by_row(key: str, given: Any, model: Model, died: bool) -> dict[str, np.ndarray]:
    quantities, (times, regions) = specimen(model).quantities, (model.counts.shown, model.counts.regions)
    one = "an SD" if key.endswith("_sd") else "a mean"
    if not isinstance(given, Mapping | pd.DataFrame) or not len(given):
        raise InputError(f"{key} that is not by quantity. Give it as {{{quantities[-1]!r}: {one.split()[1]}s}}.")
    known, labels = [*quantities, *model.priors.labels], _row_labels(model, tuple(map(str, given)), key)
    columns = {labels.get(str(name), str(name)): _numbers(x, f"{key}[{name!r}]") for name, x in given.items()}
    for name in quantities:
        if all(label in columns for label in [f"{name}[{region}]" for region in regions]) and name not in columns:
            parts = [columns.pop(f"{name}[{region}]").ravel() for region in regions]
            columns[name] = np.stack(parts, axis=1) if len(set(map(len, parts))) == 1 else min(parts, key=len)
    for name, values in columns.items():
        if name not in known:
            advice = f"Give every region of {name.partition('[')[0]}." if name.partition("[")[0] in quantities else ""
            raise InputError(f"{key} of {name!r}, and the model has {', '.join(known)}. {advice}".strip())
        shape = len(times), len(regions) if name in quantities else 1
        if values.shape != shape and (shape[1] > 1 or values.shape != shape[:1]):
            each = "row" if shape[1] == 1 else "row and region"
            raise InputError(
                f"{key}[{name!r}] of shape {values.shape}. It must be {shape if shape[1] > 1 else shape[:1]}: "
                f"{one} for each {each} of the data, gaps included."
            )
        if not (died or np.isfinite(values).all()):
            bad = np.argwhere(~np.isfinite(values))[0]
            shown = "NaN" if np.isnan(values[tuple(bad)]) else "an infinity"
            raise InputError(f"{shown} in {key}[{name!r}], first at time {times[bad[0]]}.", row=int(bad[0]))
    return {name: values.reshape(len(times), -1) for name, values in columns.items()}


def _draws(given: Any, model: Model, is_chain: bool) -> tuple[pd.DataFrame, list[str]]:
    columns, notes = _as_they_are(given, model), list[str]()
    if columns is None:
        try:
            is_columns = isinstance(given, Mapping) and not hasattr(given, "data_vars")
            table = pd.DataFrame(dict(given)) if is_columns else given
        except (TypeError, ValueError):
            raise InputError("draws that do not make a table. Give each column one number for each draw.") from None
        try:
            columns, notes = labelled_draws(table, model, "The table")
        except InputError as error:
            raise InputError(f"draws that cannot be used. {error}") from None
    if is_chain:
        columns.setdefault("chain", np.zeros_like(columns["log_weight"]))
    return pd.DataFrame(np.transpose(list(columns.values())), columns=_index(*columns), dtype=float), notes


@lru_cache(maxsize=16)
def _index(*headings: str) -> pd.Index:
    return pd.Index(headings)


def _as_they_are(given: Any, model: Model) -> dict[str, np.ndarray] | None:
    """Finite numbers under the model's own labels need no reader, which would take ten times a tiny run's time."""
    if not isinstance(given, dict) or not (labels := {x for x in given if x in specimen(model).posterior}):
        return None
    with suppress(TypeError, ValueError):
        values = np.array(list(given.values()))
        plain = values.dtype.kind in "fiu" and values.ndim == 2 and values.size and np.isfinite(values).all()
        if plain and given.keys() - labels <= {"log_weight", "chain"}:
            return dict(zip(given, values, strict=True)) | {"log_weight": given.get("log_weight", 0 * values[0])}
    return None
