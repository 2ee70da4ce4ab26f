"""Holds one batch of runs against the exact answer.

A right filter's means are biased too, by at most the SD of its runs times that of its evidence ratio. And its
evidence seems low when the rare high runs are missed. So a bias counts only beyond an allowance, which is a share
of the runs' SD, and only where the runs are steady enough for that to hold.
"""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sealpop.compare.validation.batches import Batch
from sealpop.compare.validation.reference import DRAWS, EVIDENCE, FILTERING

# The chance that a right algorithm fails anywhere, shared among at most this many judgements.
FALSE_ALARM, JUDGEMENTS = 0.002, 80
LEVEL = FALSE_ALARM / JUDGEMENTS
# The chance that one batch of a right algorithm raises a doubt, which costs only time.
DOUBT = 0.03
# A normal deviate for catching a bias nine times in ten.
POWER = 1.28
ALLOWANCE = 0.5
# Biases below this, in SDs or in log evidence, are never held against anyone. Nor is single precision.
NEGLIGIBLE, ROUNDING = 0.003, 2e-6
# The most that steady runs scatter: in log evidence, and in SDs of the filtering distribution or posterior.
STEADY = {EVIDENCE: 0.6, FILTERING: 0.15, DRAWS: 0.3}
# A row is hard if it leaves a bootstrap filter fewer effective particles than the first, and easy above the second.
HARD, EASY = 20, 200
# Runs that scatter less than this have no Monte Carlo error to speak of.
EXACT = 1e-6
# Where runs collapse at an easy row, only a bias beyond this counts.
GROSS = {EVIDENCE: 5.0, FILTERING: 2.0, DRAWS: np.inf}


def judged(batch: Batch, truth: pd.DataFrame, sudden: bool = False) -> pd.DataFrame:
    """`truth`, with each statistic's bias in units of its scale, and what follows from it.

    `sudden` says that the evidence is steady without the last row.
    """
    kind, scale, runs = truth["kind"], truth["scale"].to_numpy(), batch.runs
    is_evidence = (kind == EVIDENCE).to_numpy()
    with np.errstate(all="ignore"):
        gaps = ((batch.values - truth["value"].to_numpy()) / scale).clip(-1e9, 1e9)
        bias, sd = gaps.mean(axis=0), gaps.std(axis=0, ddof=1)
        for k in np.flatnonzero(is_evidence):
            ratios = np.exp(gaps[:, k] - gaps[:, k].max())
            bias[k], sd[k] = gaps[:, k].max() + np.log(ratios.mean()), ratios.std(ddof=1) / ratios.mean()
        # As an SD, but deaf to a few wild runs.
        scatter = np.subtract(*np.quantile(gaps, [0.75, 0.25], axis=0)) / 1.349
        theirs, ours = sd**2 / runs, (truth["error"].to_numpy() / scale) ** 2
        freedom = np.nan_to_num((theirs + ours) ** 2 / (theirs**2 / (runs - 1) + ours**2 / truth["freedom"]), nan=runs)
    error = np.sqrt(theirs + ours)
    floor = NEGLIGIBLE + ROUNDING * np.abs(truth["value"].to_numpy()) / scale
    table = truth.assign(bias=bias, mcse=error, scatter=scatter, reference_error=np.sqrt(ours))
    steady, collapses = _steadiness(table, batch.particles, sudden)
    gross = np.where(collapses, kind.map(GROSS) + scatter, np.inf)
    allowance = np.where(truth["sound"] & truth["defined"], np.where(steady, ALLOWANCE * sd + floor, gross), np.inf)

    # Each kind has an equal part of the level, which its statistics share.
    tests = 2 * kind.nunique() * kind.map(kind.value_counts()).to_numpy()
    sure, doubtful = (-stdtrit(freedom, level / tests) for level in (LEVEL, DOUBT))
    excess = np.abs(bias) - np.where(steady & np.isfinite(allowance), floor, allowance)
    impossible = [is_evidence[k] and _impossible(gaps[:, k], table.iloc[k]) for k in range(len(truth))]
    return table.assign(
        allowance=allowance,
        error_freedom=freedom,
        doubted=excess > doubtful * error,
        significant=np.abs(bias) - allowance > sure * error,
        # Missed runs can only make the evidence seem low, so a high one needs no allowance.
        high=is_evidence & (bias > 0) & (excess > sure * error),
        impossible=impossible,
        detectable=np.where(steady, allowance + (sure + POWER) * error, np.inf),
    )


def _steadiness(table: pd.DataFrame, particles: int, sudden: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which statistics are steady, and which are the first to collapse although their row is easy."""
    kind, row, scatter = (table[name].to_numpy() for name in ("kind", "row", "scatter"))
    effective = particles * table["share"].to_numpy()
    steady = scatter <= table["kind"].map(STEADY).to_numpy()
    # In a hard row, runs can agree with one another and all be far out. Steady evidence rules that out.
    vouched = ((kind == EVIDENCE) & (scatter <= STEADY[EVIDENCE] / 3)).any()
    steady &= (effective >= HARD) | (scatter < EXACT) | vouched
    # A filter that has lost the state may take many rows to find it again.
    lost = min(row[(kind == FILTERING) & ~steady], default=np.inf)
    steady &= (kind != FILTERING) | (row <= lost)
    first = ((kind == FILTERING) & (row == lost)) | ((kind == EVIDENCE) & sudden)
    return steady, first & ~steady & (effective >= EASY)


def _impossible(log_ratios: np.ndarray, truth: pd.Series) -> bool:
    """Whether the evidence is too high for any unbiased estimate, however noisy.

    If ratios have a mean of 1, so has the product of (1 + ratio)/2, and Markov's inequality bounds it.
    """
    margin = 7 * truth["error"] + NEGLIGIBLE + ROUNDING * abs(truth["value"])
    return bool(truth["sound"] and (np.logaddexp(0, log_ratios - margin) - np.log(2)).sum() > -np.log(LEVEL))
