"""The rules by which one posterior agrees with another, in mean, SD, shape, tails and correlations."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import lru_cache
from itertools import batched
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sealpop.arguments import check_fields
from sealpop.errors import InputError
from sealpop.options import MARGIN
from sealpop.results import Fit, Posterior
from sealpop.results.checks import SPAN_TAIL, overlap
from sealpop.results.discrepancy import Gap, MeanAndSD, discrepancy, shared_labels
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
# A block of quantities has about so many draws in all.
NUMBERS_AT_ONCE = 5_000_000


class Sketch:
    """All that the tests need of some quantities in one posterior. Shares are of the reference's `edges`.

    `shapes` are (quantity, test): the shares, the correlations with each partner, and last that with the quantity
    before. `scaled` has them on the scale above, with their `errors`.
    """

    def __init__(self, posterior: Posterior, block: "Block", edges: np.ndarray | None = None) -> None:
        self.posterior, (order, self.jackknife) = posterior, posterior.in_groups
        self.freedom = min(posterior.degrees_of_freedom, freedom_among(len(self.jackknife.starts)))
        self.values, self.moments = posterior.stack(block.labels), MeanAndSD.of(posterior, block.labels)
        levels = np.concatenate([LEVELS, [SPAN_TAIL, 1 - SPAN_TAIL], QUANTILES])
        quantiles = np.array([weighted_quantiles(row, posterior.weights.normalised, levels) for row in self.values])
        self.quantiles, self.spans, own_edges = np.hsplit(quantiles, [len(LEVELS), len(LEVELS) + 2])
        mean, sd = self.moments.mean[:, None], self.moments.sd.clip(1e-100)[:, None]
        self.edges = (own_edges - mean) / sd if edges is None else edges

        z = (self.values[:, order] - mean) / sd
        # A tail that no draw has reached shows no spread between the groups, so the ESS sets a floor on the errors.
        least_error = np.fmax(Jackknife.error(self.jackknife.means(z)), posterior.weights.ess**-0.5)
        shares = np.stack(list(map(self._shares, z, self.edges)), axis=1)
        correlations = self._correlations(z, *(self._standardised(x, order) for x in (block.partners, block.before)))
        self.shapes = np.dstack([shares, correlations])[0]
        fisher = np.arctanh(correlations.clip(-HIGHEST_CORRELATION, HIGHEST_CORRELATION))
        scaled = np.dstack([2 * np.arcsin(np.sqrt(shares)), fisher])
        self.scaled, self.errors = scaled[0], np.fmax(Jackknife.error(scaled), least_error[:, None])

    def _standardised(self, labels: Sequence[str], order: np.ndarray) -> np.ndarray:
        values = self.posterior.stack(labels)
        return self.posterior.centred(values)[:, order] / self.posterior.sd(values).clip(1e-100)[:, None]

    def _shares(self, z: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Below each edge, which is in SDs from the mean."""
        bins, size = ((z.clip(-REACH, REACH) + REACH) / BIN).astype(int), int(2 * REACH / BIN) + 1
        weights, group = self.jackknife.weights, self.jackknife.group
        mass = np.bincount(group * size + bins, weights, (group[-1] + 1) * size).reshape(-1, size)
        filled = mass.any(axis=0)
        centres = np.bincount(bins, weights * z, size)[filled] / mass.sum(axis=0)[filled]
        mean, sd = self.jackknife.moments(z[None])
        distances = edges[:, None] - ((centres - mean) / sd.clip(1e-12))[:, None]
        below = 0.5 + 0.5 * np.tanh(distances.astype(np.float32) / (2 * SOFTNESS))
        return (below @ self.jackknife.of_sums(mass[:, filled])[..., None])[..., 0].clip(0, 1)

    def _correlations(self, *standardised: np.ndarray) -> np.ndarray:
        jackknife, (z, partners, before) = self.jackknife, (x.clip(-WINSORISED, WINSORISED) for x in standardised)
        (mean, sd), *others = (np.array(jackknife.moments(x)) for x in (z, partners, before))
        groups = zip(*(np.hsplit(x, jackknife.starts[1:]) for x in (z * jackknife.weights, partners)), strict=True)
        products = np.dstack([jackknife.of_sums(np.array([x @ y.T for x, y in groups])), jackknife.means(z * before)])
        means, sds = (np.dstack([x[:, None].repeat(len(z), axis=1), y]) for x, y in zip(*others, strict=True))
        return (products - mean[..., None] * means) / (sd[..., None] * sds).clip(1e-24)


class Block(NamedTuple):
    """Quantities that are judged together, those that come `before` them, and the `partners` of them all."""

    labels: tuple[str, ...]
    before: tuple[str, ...]
    partners: tuple[str, ...]


# Every fit of a comparison is held against the same reference.
_reference_sketch = lru_cache(maxsize=2)(Sketch)


def shape_table(block: Block, ours: Sketch, truth: Sketch) -> pd.DataFrame:
    """A row for each test of each quantity.

    `aspect` is "shape", "tails" or "correlation", and `at` the quantile's level or the other quantity. `value` and
    `true_value` are the two shares or correlations, and `gap` is their difference on the scale above.
    """
    aspects = ["shape" if TAIL < level < 1 - TAIL else "tails" for level in QUANTILES]
    aspects += ["correlation"] * (len(block.partners) + 1)
    figures = {"value": ours.shapes, "true_value": truth.shapes, "gap": ours.scaled - truth.scaled}
    figures |= {"error": ours.errors, "reference_error": truth.errors}
    tests = pd.DataFrame(
        {
            "quantity": np.repeat(block.labels, len(aspects)),
            "aspect": aspects * len(block.labels),
            "at": [at for before in block.before for at in (*QUANTILES, *block.partners, before)],
            **{name: values.ravel() for name, values in figures.items()},
            "freedom": min(ours.freedom, truth.freedom),
        }
    )
    return tests[tests["at"] != tests["quantity"]]


def _earlier(labels: list[str], reference: Posterior) -> Iterator[str]:
    """For each population size, the one before it in its series. Any other quantity stands for itself."""
    latest: dict[object, str] = {}
    for label in labels:
        series = reference.cells[label][::2] if label in reference.cells else label
        yield latest.get(series, label)
        latest[series] = label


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
    return str(min(verdicts, key=WORST_FIRST.index, default="agrees"))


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
    partners = tuple([label for label in reference.headline if label in labels] or labels)[:MOST_PARTNERS]
    size, rows, tests = NUMBERS_AT_ONCE // max(len(one.posterior.run) for one in (fit, reference)) + 1, [], []
    for some, before in zip(batched(labels, size), batched(_earlier(labels, reference.posterior), size), strict=True):
        block = Block(some, before, partners)
        truth = _reference_sketch(reference.posterior, block)
        ours = Sketch(fit.posterior, block, truth.edges)
        rows.append(_means_and_sds(fit, reference, ours, truth, margin, len(labels)))
        tests.append(shape_table(block, ours, truth))
    table = pd.concat(rows, ignore_index=True)
    table.insert(0, "quantity", labels)
    flaws = _flaws(fit, reference, margin, pd.concat(tests, ignore_index=True))
    sound = reference.converged and has_errors(fit)
    for aspect in ASPECTS:
        worst_flaws = flaws[flaws["aspect"] == aspect].groupby("quantity")["verdict"].agg(worst)
        verdicts = [worst_flaws.get(label, "agrees") for label in labels]
        table[aspect] = verdicts if sound else "inconclusive"
        table["as_run"] = list(map(worst, zip(table["as_run"], verdicts, strict=True)))
    table["verdict"] = list(map(worst, table[["verdict", *ASPECTS]].to_numpy()))
    return table, flaws


def _flaws(fit: Fit, reference: Fit, margin: Margin, tests: pd.DataFrame) -> pd.DataFrame:
    error, limit = np.hypot(tests["error"], tests["reference_error"]), margin.shape
    if not has_errors(fit):
        # With no error of their own to allow for, these very draws get the margin of their means.
        error, limit = tests["reference_error"], margin.mean
        tests["freedom"] = min(reference.posterior.degrees_of_freedom, MAX_GROUPS - 1)
    tests["verdict"] = judged(tests["gap"], error, limit, tests["freedom"])
    flawed = certain(tests["gap"], error, tests["freedom"], len(tests)) & (tests["verdict"] != "agrees")
    tests["excess"] = tests["gap"].abs() - stdtrit(tests["freedom"], DIFFER_CONFIDENCE) * error
    return tests[flawed & reference.converged].sort_values("excess", ascending=False)


def _shortfalls(gap: Gap, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By what factors the engine's effort, and the reference's, must grow to settle it."""
    size = np.abs(gap.size)
    room = np.where(size > 2 * gap.error, np.maximum(np.abs(margin - size), margin / 4), margin)
    allowed = (room / SETTLED) ** 2
    for_reference = np.minimum(gap.reference_error**2, allowed / 2)
    return gap.own_error**2 / (allowed - for_reference), gap.reference_error**2 / (allowed / 2)


def _means_and_sds(
    fit: Fit, reference: Fit, ours: Sketch, truth: Sketch, margin: Margin, quantities: int
) -> pd.DataFrame:
    gaps = discrepancy(ours.moments, truth.moments)
    # The means' row above the SDs'.
    both, limits = (
        Gap(*np.stack([astuple(gap) for gap in gaps], axis=1)),
        np.c_[[margin.mean, np.log(margin.sd_factor)]],
    )
    verdict = as_run = np.full(len(ours.values), "inconclusive")
    biased, freedom = np.zeros(both.size.shape, bool), reference.posterior.degrees_of_freedom
    if reference.converged:
        as_run = np.array(list(map(worst, judged(both.size, both.reference_error, limits, freedom).T)))
    if reference.converged and fit.errors_hold:
        freedom = min(freedom, fit.posterior.degrees_of_freedom)
        verdict = np.array(list(map(worst, judged(both.size, both.error, limits, freedom).T)))
        # Draws that have missed a long tail understate their SD's error too. The reference knows of that tail.
        with np.errstate(all="ignore"):
            expected = both.reference_error * gaps.shift.error / gaps.shift.reference_error
        biased = certain(both.size, np.fmax(both.error, expected), freedom, 2 * quantities)
    can_say = fit.errors_hold and fit.posterior.degrees_of_freedom >= FEWEST_TO_EXTRAPOLATE - 1
    effort, reference_effort = np.where(
        (verdict == "inconclusive") & can_say, np.max(_shortfalls(both, limits), 1), np.nan
    )
    samples = ([(row, side.posterior.weights.normalised) for row in side.values] for side in (ours, truth))
    columns = gaps.columns("difference_sd")
    return pd.DataFrame(
        {
            "engine": fit.engine,
            "reference": reference.engine,
            **{name: columns[name] for name in ("difference_sd", "mcse", "sd_ratio")},
            "overlap": list(map(overlap, *samples, zip(ours.spans, truth.spans, strict=True))),
            "verdict": verdict,
            "sd_ratio_mcse": columns["sd_ratio_mcse"],
            "wasserstein_sd": np.abs(ours.quantiles - truth.quantiles).mean(axis=1) / truth.moments.sd,
            "more_runs": np.ceil(fit.posterior.runs * (np.maximum(effort, 2) - 1)),
            "reference_effort": reference_effort,
            "as_run": as_run,
            "errors_hold": fit.errors_hold and reference.errors_hold,
            "mean_biased": biased[0],
            "sd_biased": biased[1],
            "mean_and_sd": verdict,
        }
    )
