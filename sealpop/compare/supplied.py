"""Whatever a user's table holds: posterior draws, filtering draws, and each run's evidence."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sealpop.data.draws import DrawTable
from sealpop.data.table import name_key
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.probing import rehearse
from sealpop.results import Fit
from sealpop.results.labels import match_row_labels
from sealpop.results.outside import DrawSource, as_fit, open_draws, source_name, table_roles

# Headings, without case or punctuation.
TIME = ("time", "year", "t")
EVIDENCE = ("logevidence", "logz", "logmarginallikelihood")


@dataclass(frozen=True, eq=False)
class Supplied:
    """`filtering` has one fit for all times, or one for each. `log_evidences` has a value for each run."""

    name: str
    posterior: Fit | None = None
    filtering: tuple[Fit, ...] = ()
    log_evidences: np.ndarray | None = None


def read_supplied(source: DrawSource | Fit, model: Model, filtering: bool) -> Supplied:
    """A table with a column of times has filtering draws. So has any other, if `filtering` says so."""
    name, table = (source.engine, source) if isinstance(source, Fit) else (source_name(source), open_draws(source))
    if isinstance(table, Fit):
        if filtering:
            raise InputError(f"{name} is a fit, which has no filtering draws. Give those as a table.")
        return Supplied(name, replace(table, engine=name))
    times, evidence = _heading(table, TIME, model), _heading(table, EVIDENCE, model)
    quantities = match_row_labels(list(table.frame) if times else [], rehearse(model).quantities, model, table.source)
    if times and quantities.labels:
        table.notes.extend(quantities.notes)
        parts = _by_time(table, times, model)
        last = parts.get(len(model.counts.years) - 1)
        if evidence and last is None:
            raise InputError(f"{table.source} has no rows at the last time, from which to take its {evidence}.")
        fits = [as_fit(_labelled(part, quantities.labels, model, row), model, name) for row, part in parts.items()]
        return Supplied(name, None, tuple(fits), _evidences(last, evidence, True) if evidence and last else None)
    if evidence is None:
        fit, log_evidences = as_fit(table, model, name), None
    else:
        rest = replace(table, frame=table.frame.drop(columns=evidence))
        has_draws = any(h not in table_roles(rest, None).values() and not h.startswith("Unnamed") for h in rest.frame)
        log_evidences = _evidences(table, evidence, has_draws)
        if not has_draws:
            return Supplied(name, log_evidences=log_evidences)
        fit = as_fit(rest, model, name)
    return Supplied(name, None, (fit,), log_evidences) if filtering else Supplied(name, fit, (), log_evidences)


def _heading(table: DrawTable, keys: tuple[str, ...], model: Model) -> str | None:
    return next((h for h in table.frame if name_key(h) in keys and h not in model.priors.labels), None)


def _by_time(table: DrawTable, heading: str, model: Model) -> dict[int, DrawTable]:
    """The draws of each row of the data that has any."""
    times = model.counts.shown
    rows = pd.Index(times).get_indexer(table.frame[heading])
    if rows.min() < 0:
        raise table.error(
            heading, int(rows.argmin()), f"is not a time of the data, which run from {times[0]} to {times[-1]}"
        )
    parts = {}
    for row in np.unique(rows).tolist():
        chosen = np.flatnonzero(rows == row)
        frame = table.frame.iloc[chosen].reset_index(drop=True)
        lines = [table.rows[draw] for draw in chosen] if table.rows else []
        parts[row] = DrawTable(f"{table.source} at time {times[row]}", frame, list(table.notes), lines)
    return parts


def _labelled(table: DrawTable, quantities: dict[str, str], model: Model, row: int) -> DrawTable:
    """With `pups[Orkney]` as `pups_1990[Orkney]`."""
    time = model.counts.shown[row]
    labels = {}
    for heading, label in quantities.items():
        stem, bracket, region = label.partition("[")
        labels[heading] = f"{stem}_{time}{bracket}{region}"
    return replace(table, frame=table.frame.rename(columns=labels))


def _evidences(table: DrawTable, heading: str, has_draws: bool) -> np.ndarray:
    """Without a column of runs, draws that share a value are one run, and so is each row of a table with no draws."""
    values, roles = pd.Series(table.finite(heading, also=-np.inf)), table_roles(table, None)
    if not (group := roles.get("run") or roles.get("chain")):
        return values.unique() if has_draws else values.to_numpy()
    by_run = values.groupby(table.frame[group].to_numpy(), dropna=False)
    if (changed := values != by_run.transform("first")).any():
        raise table.error(heading, int(changed.argmax()), "differs from its run's first value, and a run has only one")
    return by_run.first().to_numpy()
