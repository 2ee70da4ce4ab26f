"""The first row at which an algorithm goes wrong.

Filtering means show it directly. The evidence is one number, so it is found by bisection on the data's first rows.
"""

import re
from bisect import bisect_left
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sealpop.compare.validation.batches import Caller
from sealpop.compare.validation.ladder import RUNS, Trial, affordable
from sealpop.compare.validation.reference import FILTERING, FirstRows, Layout
from sealpop.compare.validation.stress import shortened
from sealpop.errors import FitError
from sealpop.models import Model

# The failure is certain by now. This is the chance of naming too early a row.
TOO_EARLY = 0.002
# So many rows before the first bad one must all be right.
LOOK_BACK = 6

type Cut = Callable[[Model, int], Model]


def _departs(table: pd.DataFrame) -> pd.Series:
    threshold = -stdtrit(table["error_freedom"], TOO_EARLY / (2 * max(len(table), 5)))
    return (table["bias"].abs() - table["allowance"] / 3 > threshold * table["mcse"]) | table["impossible"]


def first_bad_mean(trial: Trial) -> int | None:
    means = trial.table[trial.table["kind"] == FILTERING]
    rows = means["row"][_departs(means)]
    return int(rows.min()) if len(rows) else None


def first_rows(trial: Trial, rows: int, cut: Cut) -> Trial:
    """A trial of the evidence alone, on the first rows of another's data."""
    whole, name = trial.reference, f"{trial.name}-rows{rows}"
    reference = FirstRows(whole, cut(whole.model, rows), rows)
    words = f"{trial.words} up to time {whole.model.counts.shown[rows - 1]}"
    return Trial(name, words, reference, Layout(True, [], None), trial.seconds / 2, sudden=True)


def first_bad_term(trial: Trial, caller: Caller, cut: Cut, rows: int) -> tuple[int, bool]:
    """The first of so many rows with which the evidence is wrong or unsteady, or else `rows`; and if it is wrong."""
    batch, wrong = trial.batches[max(len(trial.batches) - 2, 0)], {}
    runs = min(affordable(trial.seconds / 4, batch.seconds) or RUNS[-1], RUNS[1])

    def is_bad(row: int) -> bool:
        part = first_rows(trial, row + 1, cut)
        try:
            part.add(caller.batch(part.name, part.reference.model, part.layout, batch.particles, runs))
        except FitError:
            return False  # An algorithm may need more rows than this.
        wrong[row] = bool(_departs(part.table).any())
        return wrong[row] or not np.isfinite(part.table["detectable"]).all()

    row = bisect_left(range(rows), True, key=is_bad)
    # Errors of either sign can cancel, so that the evidence is right for a few rows after it first went wrong.
    earlier = row - 2
    while wrong.get(row) and earlier >= max(row - LOOK_BACK, 0):
        if earlier not in wrong:
            is_bad(earlier)
        row, earlier = earlier if wrong.get(earlier) else row, earlier - 1
    return row, wrong.get(row, False)


def first_fault(model: Model, caller: Caller, message: str) -> int | None:
    """The first row with which a run raises an error or returns NaN, unless it does so with any."""
    times = [str(time) for time in model.counts.shown]
    if (named := re.search(r"first at time (.+)\.$", message)) and named[1] in times:
        return times.index(named[1])
    if "timed out" in message or not (run := re.match(r"In run (\d+)", message)):
        return None

    def fails(row: int) -> bool:
        try:
            caller.once(shortened(model, row + 1), caller.particles, int(run[1]))
        except FitError:
            return True
        return False

    # Some algorithms need two rows.
    row = bisect_left(range(len(times)), True, lo=1, key=fails)
    return row if row < len(times) and (row > 1 or not fails(0)) else None
