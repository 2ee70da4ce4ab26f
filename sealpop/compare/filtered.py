"""A user's filtering draws and evidences against the exact ones, by the rules of `verdicts`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sealpop.compare.validate.answers import Answer
from sealpop.compare.verdicts import Margin, certain, judged, worst
from sealpop.data.counts import TOTAL, size_label
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.results import Fit
from sealpop.results.discrepancy import Moments, discrepancy
from sealpop.results.wording import plus_minus
from sealpop.smc.weights import Weights, log_mean_with_error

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
            for region in [regions[column], *[TOTAL] * (len(regions) == 1)]:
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
    subject, total = f"The filtering draws of {name}", f"{len(table)} quantit{'ies' if len(table) > 1 else 'y'}"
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
    gaps = discrepancy(Moments.of(posterior, truth.quantity), Moments(truth.mean, truth.mcse, truth.sd, ours))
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
    estimate = f"{plus_minus(value, theirs if holds else None)} from {runs} run{'s' if runs > 1 else ''}"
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
    row = {
        "quantity": "log_evidence",
        "engine": name,
        "reference": reference.engine,
        "difference_sd": gap,
        "mcse": error,
    }
    row |= {"verdict": verdict, "as_run": as_run, "errors_hold": holds, "mean_biased": biased, "sd_biased": False}
    return Check(name, pd.DataFrame([row]), "log_evidence", said)
