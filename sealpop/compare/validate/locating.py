"""The first row at which an algorithm goes wrong.

Filtering means show it directly. The evidence is one number, so it is found by bisection on the data's first rows.
"""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sealpop.compare.validate.calling import Caller
from sealpop.compare.validate.reference import FewRows, FirstRows
from sealpop.compare.validate.sequential import RUNS, Trial, affordable
from sealpop.compare.validate.statistics import FILTERING, Layout
from sealpop.compare.validate.stress import shortened
from sealpop.errors import AlgorithmError, FitError
from sealpop.models import Model
from sealpop.runs import Runner

# The failure is certain by now. This is the chance of naming too early a row.
TOO_EARLY = 0.002
# So many rows before the first bad one must all be right.
LOOK_BACK = 6

type Cut = Callable[[Model, int], Model]


def _departs(table: pd.DataFrame) -> pd.Series:
    threshold = -stdtrit(table["error_freedom"], TOO_EARLY / (2 * max(len(table), 5)))
    return (table["bias"].abs() - table["allowance"] / 3 > threshold * table["mcse"]) | table["impossible"]


def first_bad_mean(trial: Trial) -> int | None:
    means = trial.table[trial.table["kind"].str.startswith(FILTERING)]
    rows = means["row"][_departs(means)]
    return int(rows.min()) if len(rows) else None


def first_rows(trial: Trial, rows: int, cut: Cut) -> Trial:
    """A trial of the evidence alone, on the first rows of another's data."""
    whole, name = trial.reference, f"{trial.name}-rows{rows}"
    reference = FirstRows(whole, cut(whole.model, rows), rows)
    words = f"{trial.words} up to time {whole.model.counts.shown[rows - 1]}"
    return Trial(name, words, reference, Layout(evidence=True), trial.seconds / 2, sudden=True)


def first_bad_term(trial: Trial, caller: Caller, cut: Cut, rows: int) -> tuple[int, bool]:
    """The first of so many rows with which the evidence is wrong or unsteady, or else `rows`; and if it is wrong."""
    batch, wrong = trial.batches[max(len(trial.batches) - 2, 0)], {}
    runs = min(affordable(trial.seconds / 4, batch.seconds) or RUNS[-1], RUNS[1])

    def is_bad(row: int) -> bool:
        part = first_rows(trial, row + 1, cut)
        if runs * batch.seconds > caller.left:
            return False
        try:
            part.run(caller, batch.size, runs)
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


def first_fault(caller: Caller, error: AlgorithmError) -> int | None:
    """The first row with which the latest call raises an error or returns NaN, unless it does so with any."""
    if error.row is not None or error.timed_out or (run := error.run) is None:
        return error.row
    whole, size = caller.last

    def fails(row: int) -> bool:
        try:
            caller.once(FewRows(shortened(whole.model, row + 1), whole.fixed, (caller.seed,), Runner(1)), size, run)
        except FitError:
            return True
        return False

    # Some algorithms need two rows.
    row = bisect_left(range(whole.rows), True, lo=1, key=fails)
    return row if row < whole.rows and (row > 1 or not fails(0)) else None
