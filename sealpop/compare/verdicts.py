"""The rules by which one posterior agrees with another, quantity by quantity.

For the mean and the SD, the test is one of equivalence. `agrees` needs both differences to be shown to lie
inside the margin, and `differs` needs one of them to be shown to lie outside it. Otherwise it is
`inconclusive`, however close the estimates happen to be. It is made twice:

- `verdict` is about the method: what more runs would give. Both fits' errors count.
- `as_run` is about these very draws. Only the reference's error counts.

Shape, tails and correlations are thousands of tests, and noise would keep some of them from being shown to lie
inside their margin. So they are held to it wherever their difference is certain.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sealpop.arguments import check_fields
from sealpop.compare.gaps import gaps, shared_labels
from sealpop.compare.jackknife import MAX_GROUPS
from sealpop.compare.shapes import shape_table
from sealpop.errors import InputError
from sealpop.results import Fit
from sealpop.results.density import overlap
from sealpop.results.posterior import weighted_quantiles

AGREE_CONFIDENCE = 0.95
# Stricter, because one `differs` among hundreds of quantities decides the overall verdict.
DIFFER_CONFIDENCE = 0.999
# The chance that noise alone makes any difference of one kind look certain, over all quantities together.
FALSE_ALARM = 0.002
# An error taken from fewer runs than this is too rough to say how many more are needed.
FEWEST_TO_EXTRAPOLATE = 5
LEVELS = (np.arange(1000) + 0.5) / 1000
WORST_FIRST = ("differs", "inconclusive", "agrees")
ASPECTS = ("shape", "tails", "correlation")


@dataclass(frozen=True)
class Margin:
    """Means agree within `mean` reference SDs, and SDs within a factor of `sd_factor`."""

    mean: float = 0.2
    sd_factor: float = 1.2

    def __post_init__(self) -> None:
        check_fields(self)
        if not 0 < self.mean < np.inf:
            raise InputError(f"The margin must be above zero, not {self.mean}.")
        if not 1 < self.sd_factor < np.inf:
            raise InputError(f"The margin's sd_factor must be above 1, not {self.sd_factor}.")

    @property
    def shape(self) -> float:
        """For shape, tails and correlations. By default, 50% may be 45%, 2.5% may be 1.2%, and 0 may be 0.1."""
        return self.mean / 2

    def __str__(self) -> str:
        return f"means within {self.mean:g} SD and SDs within a factor of {self.sd_factor:g}"


def worst(verdicts: Any) -> str:
    return min(verdicts, key=WORST_FIRST.index, default="agrees")


def has_errors(fit: Fit) -> bool:
    """Whether it has Monte Carlo errors that hold, and that rest on more than a run or two."""
    return fit.errors_hold and fit.posterior.degrees_of_freedom > 1


def judged(size: Any, error: Any, margin: Any, freedom: Any) -> np.ndarray:
    """The verdict on each difference."""
    differs = np.abs(size) - stdtrit(freedom, DIFFER_CONFIDENCE) * np.asarray(error) > margin
    agrees = np.abs(size) + stdtrit(freedom, AGREE_CONFIDENCE) * np.asarray(error) < margin
    return np.select([differs, agrees], ["differs", "agrees"], "inconclusive")


def certain(size: Any, error: Any, freedom: Any, tests: int) -> np.ndarray:
    """Whether each difference is beyond what noise would give in any of so many tests."""
    return np.abs(size) > stdtrit(freedom, 1 - FALSE_ALARM / (2 * tests)) * np.asarray(error)


def judge(fit: Fit, reference: Fit, margin: Margin) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fit's rows of agreement.csv, and the tests of `shape_table` that it did not pass, the worst first."""
    labels = shared_labels(fit.posterior, reference.posterior)
    table = pd.DataFrame([_row(label, fit, reference, margin, len(labels)) for label in labels])
    flaws = _flaws(fit, reference, margin, labels)
    sound = reference.converged and has_errors(fit)
    for aspect in ASPECTS:
        found = flaws[flaws["aspect"] == aspect].groupby("quantity")["verdict"].agg(worst)
        verdicts = [found.get(label, "agrees") for label in labels]
        table[aspect] = verdicts if sound else "inconclusive"
        table["as_run"] = list(map(worst, zip(table["as_run"], verdicts, strict=True)))
    table["verdict"] = table[["verdict", *ASPECTS]].apply(worst, axis=1)
    return table, flaws


def _flaws(fit: Fit, reference: Fit, margin: Margin, labels: list[str]) -> pd.DataFrame:
    tests = shape_table(fit, reference, labels)
    error, limit = np.hypot(tests["error"], tests["reference_error"]), margin.shape
    if not has_errors(fit):
        # With no error of their own to allow for, these very draws get the margin of their means.
        error, limit = tests["reference_error"], margin.mean
        tests["freedom"] = min(reference.posterior.degrees_of_freedom, MAX_GROUPS - 1)
    tests["verdict"] = judged(tests["gap"], error, limit, tests["freedom"])
    flawed = certain(tests["gap"], error, tests["freedom"], len(tests)) & (tests["verdict"] != "agrees")
    tests["excess"] = tests["gap"].abs() - stdtrit(tests["freedom"], DIFFER_CONFIDENCE) * error
    return tests[flawed & reference.converged].sort_values("excess", ascending=False)


def _row(label: str, fit: Fit, reference: Fit, margin: Margin, quantities: int) -> dict[str, Any]:
    mean, spread = gaps(label, fit.posterior, reference.posterior)
    sizes, limits = [mean.size, spread.size], [margin.mean, float(np.log(margin.sd_factor))]
    verdict, as_run, freedom = "inconclusive", "inconclusive", reference.posterior.degrees_of_freedom
    shifted = stretched = False
    if reference.converged:
        as_run = worst(judged(sizes, [mean.reference_error, spread.reference_error], limits, freedom).tolist())
    if reference.converged and fit.errors_hold:
        freedom = min(freedom, fit.posterior.degrees_of_freedom)
        verdict = worst(judged(sizes, [mean.error, spread.error], limits, freedom).tolist())
        # Draws that have missed a long tail understate their SD's error too. The reference knows of that tail.
        with np.errstate(all="ignore"):
            expected = np.divide(spread.reference_error * mean.error, mean.reference_error)
        shifted, stretched = certain(sizes, [mean.error, np.fmax(spread.error, expected)], freedom, 2 * quantities)
    effort = reference_effort = np.nan
    enough_runs = fit.posterior.degrees_of_freedom >= FEWEST_TO_EXTRAPOLATE - 1
    if verdict == "inconclusive" and fit.errors_hold and enough_runs:
        effort, reference_effort = np.max([mean.shortfalls(limits[0]), spread.shortfalls(limits[1])], axis=0)
    ours, truth = ((side.posterior[label], side.posterior.weights.normalised) for side in (fit, reference))
    distance = np.abs(weighted_quantiles(*ours, LEVELS) - weighted_quantiles(*truth, LEVELS)).mean()
    return {
        "quantity": label,
        "engine": fit.engine,
        "reference": reference.engine,
        "difference_sd": mean.size,
        "mcse": mean.error,
        "sd_ratio": np.exp(spread.size),
        "overlap": overlap(ours, truth),
        "verdict": verdict,
        "sd_ratio_mcse": np.exp(spread.size) * spread.error,
        "wasserstein_sd": distance / reference.posterior.sd(truth[0]),
        "more_runs": np.ceil(fit.posterior.runs * (np.maximum(effort, 2) - 1)),
        "reference_effort": reference_effort,
        "as_run": as_run,
        "errors_hold": fit.errors_hold and reference.errors_hold,
        "mean_biased": bool(shifted),
        "sd_biased": bool(stretched),
        "mean_and_sd": verdict,
    }
