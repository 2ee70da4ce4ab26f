"""Whatever a user's table holds, and its filtering draws and evidences judged against the exact ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sealpop.compare.validate.answers import Answer
from sealpop.compare.verdicts import Margin, certain, judged, worst
from sealpop.data.counts import TOTAL, counted, size_label
from sealpop.data.draws import DrawTable
from sealpop.data.table import name_key
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.probing import rehearse
from sealpop.results import Fit
from sealpop.results.discrepancy import MeanAndSD, discrepancy
from sealpop.results.labels import match_row_labels
from sealpop.results.outside import DrawSource, as_fit, open_draws, source_name, table_roles
from sealpop.results.wording import plus_minus
from sealpop.smc.weights import Weights, log_mean_with_error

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


# The mean of evidences has an error that holds only if it rests on this many runs, and on this share of them.
FEWEST_RUNS, LEAST_SHARE = 3, 0.25
EXACT_COLUMNS = ["quantity", "time", "mean", "sd", "mcse", "sound"]


@dataclass(frozen=True, eq=False)
class Check:
    """More rows for agreement.csv, and their verdict in words. `shown` is the row that sums them up."""

    engine: str
    table: pd.DataFrame
    shown: str
    sentence: str


def filtering_at_fixed(answer: Answer, model: Model) -> pd.DataFrame:
    """The exact filtering distributions, by label."""
    rows, regions = [], model.counts.regions
    for name, exact in answer.filtering.items():
        for row, column in np.ndindex(exact.mean.shape):
            time, moments = model.counts.shown[row], (exact.mean, exact.sd, exact.mcse)
            for region in [regions[column], *([TOTAL] if len(regions) == 1 else [])]:
                rows.append(
                    [size_label(name, time, region), time, *(x[row, column] for x in moments), row < answer.reach]
                )
    return pd.DataFrame(rows, columns=EXACT_COLUMNS)


def filtering_at_free(sequential: Fit) -> pd.DataFrame:
    """The same from the limit at a discount of 1, which averages over the parameters given the data so far."""
    table = sequential.tables["filtering"].query("region != ''")
    labels = list(map(size_label, table["quantity"], table["year"], table["region"]))
    return table.assign(quantity=labels, time=table["year"], sound=sequential.converged)[EXACT_COLUMNS]


def check_filtering(name: str, fits: Sequence[Fit], exact: pd.DataFrame, margin: Margin) -> Check:
    holders = {label: fit for fit in fits for label in fit.posterior.parameters}
    exact = exact[exact["quantity"].isin(holders) & (exact["sd"] > 0)].sort_values("time", kind="stable")
    if exact.empty:
        raise InputError(f"{name} has no state whose filtering distribution is known here.")
    rows = [_filtering_row(holders[truth.quantity], truth, margin, len(exact)) for truth in exact.itertuples()]
    table = pd.DataFrame(rows).assign(engine=name, reference="filtering")
    verdict, stretch = worst(table["verdict"]), np.abs(np.log(table["sd_ratio"]))
    row = table.loc[(table["difference_sd"].abs() + stretch).idxmax()]
    subject, total = f"The filtering draws of {name}", counted(len(table), "quantity", "quantities")
    error = row["mcse"] if row["errors_hold"] else None
    size = (
        f"The worst is {row['quantity']}: its mean is off by {plus_minus(row['difference_sd'], error)} SD, and its SD "
        f"is {row['sd_ratio']:.2f} times the exact one."
    )
    wrong = table[table["verdict" if verdict == "differs" else "as_run"] == "differs"]
    if verdict == "agrees":
        said = f"{subject} agree with the exact filtering distributions on all {total}: {margin}."
    elif len(wrong):
        how = "differ" if verdict == "differs" else "differ, as run,"
        first = exact["time"].iloc[wrong.index[0]]
        said = f"{subject} {how} from the exact ones on {len(wrong)} of {total}, first at time {first}. {size}"
    else:
        why = "More runs would settle it." if exact["sound"].all() else "The reference failed its own checks."
        said = f"{subject} are inconclusive on {(table['verdict'] == verdict).sum()} of {total}. {size} {why}"
    if verdict != "differs" and (table["mean_biased"] | table["sd_biased"]).any():
        said += " A bias is certain, which `validate` can trace."
    problems = next((fit.problems for fit in fits if fit.problems), ())
    return Check(name, table, row["quantity"], " ".join([said, *problems]))


def _filtering_row(fit: Fit, truth: Any, margin: Margin, tests: int) -> dict[str, Any]:
    # For all but a heavy tail, the mean's error in SDs is no smaller than the SD's relative error.
    posterior, ours = fit.posterior, truth.mcse / truth.sd
    gaps = discrepancy(MeanAndSD.of(posterior, truth.quantity), MeanAndSD(truth.mean, truth.mcse, truth.sd, ours))
    sizes, errors = [gap.size for gap in gaps], [gap.error for gap in gaps]
    limits, freedom, holds = [margin.mean, np.log(margin.sd_factor)], posterior.degrees_of_freedom, fit.errors_hold
    verdict = worst(judged(sizes, errors, limits, freedom).tolist()) if truth.sound and holds else "inconclusive"
    shifted, stretched = certain(sizes, errors, freedom, 2 * tests) & bool(truth.sound and holds)
    return {
        "quantity": truth.quantity,
        **gaps.columns("difference_sd"),
        "verdict": verdict,
        "as_run": worst(judged(sizes, ours, limits, np.inf).tolist()) if truth.sound else "inconclusive",
        "errors_hold": bool(truth.sound and holds),
        "mean_biased": shifted,
        "sd_biased": stretched,
        "mean_and_sd": verdict,
    }


def check_evidence(name: str, log_evidences: np.ndarray, reference: Fit, margin: Margin) -> Check:
    """The margin is that of the means, taken in units of log evidence."""
    if reference.log_evidence is None or reference.log_evidence_mcse is None:
        raise InputError(f"{reference.engine} gives no evidence to judge that of {name} by. Use the exact engine.")
    runs, ours, sound = len(log_evidences), reference.log_evidence_mcse, reference.converged
    alive = log_evidences.max() > -np.inf
    value, theirs = log_mean_with_error(log_evidences) if alive else (-np.inf, np.nan)
    effective = Weights(log_evidences).ess if alive else 0.0
    holds = sound and effective >= max(FEWEST_RUNS, LEAST_SHARE * runs)
    gap, error = value - reference.log_evidence, np.hypot(theirs, ours)
    verdict = str(judged(gap, error, margin.mean, effective - 1)) if holds else "inconclusive"
    as_run = str(judged(gap, ours, margin.mean, np.inf)) if sound else "inconclusive"
    biased = bool(holds and certain(gap, error, effective - 1, 1))
    estimate = f"{plus_minus(value, theirs if holds else None)} from {counted(runs, 'run')}"
    said = (
        f"The log evidence of {name} is {estimate}, and the exact one is {plus_minus(reference.log_evidence, ours)}: "
    )
    if verdict == "differs":
        said += "they differ."
    elif verdict == "agrees":
        said += f"they agree to within {margin.mean:g}{', though a bias is certain' if biased else ''}."
    else:
        why = "it needs more runs, or steadier ones" if sound else "the reference failed its own checks"
        said += f"{'as run they differ, but ' if as_run == 'differs' else ''}the verdict is inconclusive, since {why}."
    row: dict[str, Any] = {"quantity": "log_evidence", "engine": name, "reference": reference.engine}
    row |= {"difference_sd": gap, "mcse": error}
    row |= {"verdict": verdict, "as_run": as_run, "errors_hold": holds, "mean_biased": biased, "sd_biased": False}
    return Check(name, pd.DataFrame([row]), "log_evidence", said)
