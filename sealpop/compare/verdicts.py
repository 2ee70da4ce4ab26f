"""The rules by which one posterior agrees with another, in mean, SD, shape, tails and correlations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, stdtrit

from sealpop.arguments import check_fields
from sealpop.errors import InputError
from sealpop.options import MARGIN
from sealpop.results import Fit, Posterior
from sealpop.results.checks import overlap
from sealpop.results.discrepancy import Gap, Moments, discrepancy, shared_labels
from sealpop.results.posterior import MAX_GROUPS, freedom_among, weighted_quantiles
from sealpop.smc.weights import Jackknife

# How two posteriors differ beyond their means and SDs: in shape, in the tails and in correlations.
#
# Each posterior is first standardised by its own means and SDs, which are judged apart. Shape and tails are
# the shares of it below the reference's quantiles. Shares are compared as 2·arcsin √share, and correlations as
# Fisher's z. On both scales n independent draws err by about 1/√n, just as a mean does in SDs.

QUANTILES = (0.005, 0.01, 0.025, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.975, 0.99, 0.995)
TAIL = 0.05
# In SDs. A share is taken below a soft edge, so that whole numbers and bounds make no jumps in it.
SOFTNESS = 0.08
# Draws are gathered into bins this wide, out to this many SDs, since that is far quicker.
BIN, REACH = 0.1, 10.0
# Correlations are of values held within this many SDs, so that no single draw decides one.
WINSORISED = 3.0
# Fisher's z would make much of the difference between 0.999 and 0.9999.
HIGHEST_CORRELATION = 0.99
# So many parameters and headline sizes are correlated with every quantity.
MOST_PARTNERS = 40


def shape_table(fit: Fit, reference: Fit, labels: list[str]) -> pd.DataFrame:
    """A row for each test of each quantity.

    `aspect` is "shape", "tails" or "correlation", and `at` the quantile's level or the other quantity. `value` and
    `true_value` are the two shares or correlations, and `gap` is their difference on the scale above.
    """
    partners = ([label for label in reference.headline if label in labels] or labels)[:MOST_PARTNERS]
    ours, truth = _Shapes(fit.posterior, partners), _Shapes(reference.posterior, partners)
    rows = []
    for label, before in zip(labels, _earlier(labels, reference.posterior), strict=True):
        z, true_z = ours.standardised(label), truth.standardised(label)
        edges = weighted_quantiles(true_z, truth.jackknife.weights, QUANTILES)
        shares = ours.shares(z, edges), truth.shares(true_z, edges)
        correlations = ours.correlations(z, before), truth.correlations(true_z, before)
        values = [np.hstack(side) for side in zip(shares, correlations, strict=True)]
        scaled = [
            np.hstack([2 * np.arcsin(np.sqrt(share)), np.arctanh(r.clip(-HIGHEST_CORRELATION, HIGHEST_CORRELATION))])
            for share, r in zip(shares, correlations, strict=True)
        ]
        # A tail that no draw has reached shows no spread between the groups, so the ESS sets a floor.
        errors = [
            np.fmax(Jackknife.error(x), side.least_error(y))
            for x, side, y in zip(scaled, (ours, truth), (z, true_z), strict=True)
        ]
        aspects = ["shape" if TAIL < level < 1 - TAIL else "tails" for level in QUANTILES]
        aspects += ["correlation"] * (len(partners) + 1)
        tests = zip(
            aspects,
            [*QUANTILES, *partners, before],
            values[0][0],
            values[1][0],
            scaled[0][0] - scaled[1][0],
            *errors,
            strict=True,
        )
        rows += [(label, *test) for test in tests if test[1] != label]
    columns = ["quantity", "aspect", "at", "value", "true_value", "gap", "error", "reference_error"]
    return pd.DataFrame(rows, columns=columns).assign(freedom=min(ours.freedom, truth.freedom))


def _earlier(labels: list[str], reference: Posterior) -> Iterator[str]:
    """For each population size, the one before it in its series. Any other quantity stands for itself."""
    latest: dict[object, str] = {}
    for label in labels:
        series = reference.cells[label][::2] if label in reference.cells else label
        yield latest.get(series, label)
        latest[series] = label


class _Shapes:
    """One posterior's statistics, as the jackknife's replicates."""

    def __init__(self, posterior: Posterior, partners: list[str]) -> None:
        self.posterior, (self.order, self.jackknife) = posterior, posterior.in_groups
        groups = len(self.jackknife.starts)
        self.group = np.arange(groups).repeat(np.diff(self.jackknife.starts, append=len(self.order)))
        self.freedom = min(posterior.degrees_of_freedom, freedom_among(groups))
        self.partners = np.stack([self.standardised(label) for label in partners]).clip(-WINSORISED, WINSORISED)
        self.partner_moments = self._moments(self.partners)

    def standardised(self, label: str) -> np.ndarray:
        values = self.posterior[label]
        return (values[self.order] - self.posterior.mean(values)) / max(self.posterior.sd(values), 1e-100)

    def least_error(self, z: np.ndarray) -> float:
        return float(np.fmax(Jackknife.error(self.jackknife.means(z)), self.posterior.weights.ess**-0.5))

    def shares(self, z: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Below each edge, which is in SDs from the mean."""
        bins, size = ((z.clip(-REACH, REACH) + REACH) / BIN).astype(int), int(2 * REACH / BIN) + 1
        weights = self.jackknife.weights
        mass = np.bincount(self.group * size + bins, weights, (self.group[-1] + 1) * size).reshape(-1, size)
        filled = mass.any(axis=0)
        centres = np.bincount(bins, weights * z, size)[filled] / mass.sum(axis=0)[filled]
        mean, sd = self._moments(z[None])
        below = expit((edges[:, None] - ((centres - mean) / sd)[:, None]) / SOFTNESS)
        return np.einsum("reb,rb->re", below, self.jackknife.of_sums(mass[:, filled])).clip(0, 1)

    def correlations(self, z: np.ndarray, also: str) -> np.ndarray:
        """With each partner, and then with `also`."""
        z, last = (x[None].clip(-WINSORISED, WINSORISED) for x in (z, self.standardised(also)))
        mean, sd = self._moments(z)
        sides = (self.partners, self.partner_moments), (last, self._moments(last))
        return np.hstack([(self.jackknife.means(x * z) - mean * means) / (sd * sds) for x, (means, sds) in sides])

    def _moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = self.jackknife.moments(values)
        return mean, sd.clip(1e-12)


# The rules by which one posterior agrees with another, quantity by quantity.
#
# For the mean and the SD, the test is one of equivalence. `agrees` needs both differences to be shown to lie
# inside the margin, and `differs` needs one of them to be shown to lie outside it. Otherwise it is
# `inconclusive`, however close the estimates happen to be. It is made twice:
#
# - `verdict` is about the method: what more runs would give. Both fits' errors count.
# - `as_run` is about these very draws. Only the reference's error counts.
#
# Shape, tails and correlations are thousands of tests, and noise would keep some of them from being shown to lie
# inside their margin. So they are held to it wherever their difference is certain.

AGREE_CONFIDENCE = 0.95
# Stricter, because one `differs` among hundreds of quantities decides the overall verdict.
DIFFER_CONFIDENCE = 0.999
# The chance that noise alone makes any difference of one kind look certain, over all quantities together.
FALSE_ALARM = 0.002
# An error taken from fewer runs than this is too rough to say how many more are needed.
FEWEST_TO_EXTRAPOLATE = 5
# Errors this many times smaller than the distance to the margin settle a verdict nine times in ten.
SETTLED = 3.3
LEVELS = (np.arange(1000) + 0.5) / 1000
WORST_FIRST = ("differs", "inconclusive", "agrees")
ASPECTS = ("shape", "tails", "correlation")


@dataclass(frozen=True)
class Margin:
    """Means agree within `mean` reference SDs, and SDs within a factor of `sd_factor`."""

    mean: float = MARGIN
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


def _shortfalls(gap: Gap, margin: float) -> tuple[float, float]:
    """By what factors the engine's effort, and the reference's, must grow to settle it."""
    clear = abs(gap.size) > 2 * gap.error
    room = max(abs(margin - abs(gap.size)), margin / 4) if clear else margin
    allowed = (room / SETTLED) ** 2
    for_reference = min(gap.reference_error**2, allowed / 2)
    return gap.own_error**2 / (allowed - for_reference), gap.reference_error**2 / (allowed / 2)


def _row(label: str, fit: Fit, reference: Fit, margin: Margin, quantities: int) -> dict[str, Any]:
    mean, spread = gaps = discrepancy(Moments.of(fit.posterior, label), Moments.of(reference.posterior, label))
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
        effort, reference_effort = np.max(list(map(_shortfalls, gaps, limits)), axis=0)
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
