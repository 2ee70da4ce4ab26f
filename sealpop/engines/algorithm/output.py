"""What an algorithm returns, checked, and as the plain arrays that a run is saved as."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.table import suggestion
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.probing import rehearse
from sealpop.results.labels import match_row_labels
from sealpop.results.outside import labelled_draws
from sealpop.results.sample import Sample
from sealpop.runs.folder import Arrays

RESULTS = ("log_evidence", "filtering", "draws")
KEYS = (*RESULTS, "chain")


@dataclass(frozen=True, eq=False)
class Output:
    """One run's answer. Whatever the algorithm did not return is None, or empty.

    log_evidence: −inf if every particle died.
    filtering: the filtered means, as rows × regions for a quantity and rows × 1 for a parameter. They may be NaN
        only where the evidence is zero.
    draws: a table that `read_draws` takes, with the model's labels and a column `log_weight`.
    notes: what was assumed or left unused in reading the draws.
    paths: the same draws with their paths, if `ParticleModel.draws` made them.
    """

    log_evidence: float | None = None
    filtering: dict[str, np.ndarray] = field(default_factory=dict)
    draws: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    paths: Sample | None = None

    def arrays(self) -> Arrays:
        arrays = {"notes": np.array(self.notes, dtype=str)}
        if self.log_evidence is not None:
            arrays["log_evidence"] = np.array(self.log_evidence)
        if self.draws is not None:
            arrays |= {"headings": np.array(list(self.draws), dtype=str), "draws": self.draws.to_numpy(float)}
        if self.paths is not None:
            arrays |= {f"paths:{name}": values for name, values in self.paths.arrays().items()}
        return arrays | {f"filtering:{name}": means for name, means in self.filtering.items()}

    @classmethod
    def of(cls, arrays: Arrays) -> "Output":
        def part(prefix: str) -> Arrays:
            return {key.removeprefix(prefix): values for key, values in arrays.items() if key.startswith(prefix)}

        return cls(
            float(arrays["log_evidence"]) if "log_evidence" in arrays else None,
            part("filtering:"),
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
    evidence, filtering, draws = (returned.get(key) for key in RESULTS)
    if not isinstance(is_chain := returned.get("chain", False), bool):
        raise InputError("a chain that is neither True nor False. To number several, give draws a column 'chain'.")
    draws = None if isinstance(draws, Mapping) and not draws else draws  # As when every parameter is fixed.
    if evidence is None and filtering is None and draws is None:
        raise InputError(f"no results. It must return {wanted}.")
    evidence = None if evidence is None else _log_evidence(evidence)
    died = evidence == -np.inf
    means = {} if filtering is None else _filtering(filtering, model, died)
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
        if not np.iscomplexobj(values):
            return np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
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


@lru_cache(maxsize=8)
def _quantities(model: Model) -> list[str]:
    """Kept, since a rehearsal takes longer than a small run."""
    return rehearse(model).quantities


def _filtering(given: Any, model: Model, died: bool) -> dict[str, np.ndarray]:
    quantities, (times, regions) = _quantities(model), (model.counts.shown, model.counts.regions)
    if not isinstance(given, Mapping | pd.DataFrame) or not len(given):
        raise InputError(f"filtering that is not by quantity. Give it as {{{quantities[-1]!r}: means}}.")
    known = [*quantities, *model.priors.labels]
    labels = match_row_labels([str(name) for name in given], known, model, "filtering").labels
    columns = {labels.get(str(name), str(name)): _numbers(x, f"filtering[{name!r}]") for name, x in given.items()}
    for name in quantities:
        if all(label in columns for label in [f"{name}[{region}]" for region in regions]) and name not in columns:
            parts = [columns.pop(f"{name}[{region}]").ravel() for region in regions]
            columns[name] = np.stack(parts, axis=1) if len(set(map(len, parts))) == 1 else min(parts, key=len)
    for name, means in columns.items():
        if name not in known:
            advice = f"Give every region of {name.partition('[')[0]}." if name.partition("[")[0] in quantities else ""
            raise InputError(f"filtering of {name!r}, and the model has {', '.join(known)}. {advice}".strip())
        shape = len(times), len(regions) if name in quantities else 1
        if means.shape != shape and (shape[1] > 1 or means.shape != shape[:1]):
            each = "row" if shape[1] == 1 else "row and region"
            raise InputError(
                f"filtering[{name!r}] of shape {means.shape}. It must be {shape if shape[1] > 1 else shape[:1]}: "
                f"a mean for each {each} of the data, gaps included."
            )
        if not died and len(bad := np.argwhere(~np.isfinite(means))):
            shown = "NaN" if np.isnan(means[tuple(bad[0])]) else "an infinity"
            raise InputError(f"{shown} in filtering[{name!r}], first at time {times[bad[0, 0]]}.", row=int(bad[0, 0]))
    return {name: means.reshape(len(times), -1) for name, means in columns.items()}


def _draws(given: Any, model: Model, is_chain: bool) -> tuple[pd.DataFrame, list[str]]:
    try:
        table = pd.DataFrame(dict(given)) if isinstance(given, Mapping) and not hasattr(given, "data_vars") else given
    except (TypeError, ValueError):
        raise InputError("draws that do not make a table. Give each column one number for each draw.") from None
    try:
        columns, notes = labelled_draws(table, model, "The table")
    except InputError as error:
        raise InputError(f"draws that cannot be used. {error}") from None
    if is_chain:
        columns.setdefault("chain", np.zeros_like(columns["log_weight"]))
    return pd.DataFrame(columns), notes
