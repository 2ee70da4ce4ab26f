"""How far one posterior's means and SDs lie from another's, with Monte Carlo errors.

Every bias that the package reports is found here: between independent samples, between paired ones, or over runs.
Any number below may be an array, with one entry for each quantity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sealpop.results.posterior import Posterior


@dataclass(frozen=True)
class Gap:
    """A difference from the reference, with the Monte Carlo error that each side brings."""

    size: Any
    own_error: Any
    reference_error: Any

    @classmethod
    def of_runs(cls, gaps: np.ndarray, reference_error: Any) -> "Gap":
        """The mean of independent runs' (run, quantity) differences."""
        return cls(gaps.mean(axis=0), gaps.std(axis=0, ddof=1) / np.sqrt(len(gaps)), reference_error)

    @property
    def error(self) -> Any:
        return np.hypot(self.own_error, self.reference_error)

    def freedom(self, estimate: Any, reference: Any = np.inf) -> Any:
        """The error's degrees of freedom, from each side's (Welch 1947)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.error**4 / (self.own_error**4 / estimate + self.reference_error**4 / reference)

    @property
    def beyond_noise(self) -> float:
        """The root mean square over the quantities, less what their errors add to it."""
        return float(np.sqrt(np.maximum(np.mean(np.square(self.size) - np.square(self.error)), 0.0)))

    @property
    def noise(self) -> float:
        """The root mean square of their errors."""
        return float(np.sqrt(np.mean(np.square(self.error))))


class Discrepancy(NamedTuple):
    """The `shift` of the mean, in SDs of the reference, and the `stretch`, which is the log of the SDs' ratio."""

    shift: Gap
    stretch: Gap

    def columns(self, shift: str = "bias_sd", prefix: str = "") -> dict[str, Any]:
        """As tables give it."""
        ratio = np.exp(self.stretch.size)
        values = self.shift.size, self.shift.error, ratio, ratio * self.stretch.error
        return {prefix + name: x for name, x in zip((shift, "mcse", "sd_ratio", "sd_ratio_mcse"), values, strict=True)}

    def of(self, chosen: Sequence[int]) -> "Discrepancy":
        """Some of its quantities."""
        parts = (np.broadcast_arrays(gap.size, gap.own_error, gap.reference_error) for gap in self)
        return Discrepancy(*(Gap(*np.array(part)[:, chosen]) for part in parts))

    def together(self) -> Gap:
        """The errors of the means and of the SDs, side by side, all in SDs of the reference."""
        shift, stretch, ratio = self.shift, self.stretch, np.exp(self.stretch.size)
        sizes = np.append(shift.size, ratio - 1)
        errors = np.append(shift.own_error, ratio * stretch.own_error)
        return Gap(sizes, errors, np.append(shift.reference_error, ratio * stretch.reference_error))


class MeanAndSD(NamedTuple):
    """A mean and an SD, with their errors. That of the SD is relative to it."""

    mean: Any
    mcse: Any
    sd: Any
    sd_mcse: Any

    @classmethod
    def of(cls, posterior: Posterior, labels: str | Sequence[str]) -> "MeanAndSD":
        values = posterior[labels] if isinstance(labels, str) else posterior.stack(labels)
        return cls(posterior.mean(values), posterior.mcse(values), posterior.sd(values), posterior.sd_mcse(values))


@np.errstate(divide="ignore", invalid="ignore")
def discrepancy(estimate: MeanAndSD, reference: MeanAndSD, unit: Any = None) -> Discrepancy:
    """Between independent estimates. The shift may be in another `unit` than the reference's SD."""
    unit = reference.sd if unit is None else unit
    shift = Gap(
        np.divide(estimate.mean - reference.mean, unit), *(np.divide(x.mcse, unit) for x in (estimate, reference))
    )
    # With all the weight on one draw, the SD is next to nothing and its relative error too large to square.
    log_ratio = np.log(np.maximum(np.divide(estimate.sd, reference.sd), 1e-12))
    return Discrepancy(shift, Gap(log_ratio, np.minimum(estimate.sd_mcse, 1e12), np.minimum(reference.sd_mcse, 1e12)))


@np.errstate(divide="ignore", invalid="ignore")
def paired(estimate: Posterior, reference: Posterior, labels: Sequence[str], unit: Any = None) -> Discrepancy:
    """Between posteriors whose draws are twins, in the same order. Most of their error cancels in the difference.

    A `unit` stands in for the reference's SD, where that may be next to nothing.
    """
    sides = estimate, reference
    values = [side.stack(labels) for side in sides]
    squares = [np.square(side.centred(x)) for side, x in zip(sides, values, strict=True)]
    sd, reference_sd = (np.sqrt(side.mean(x)) for side, x in zip(sides, squares, strict=True))
    unit = reference_sd if unit is None else unit
    even = Posterior({}, np.zeros(len(estimate.run)), estimate.run, estimate.design)

    def error(twins: list[np.ndarray]) -> np.ndarray:
        """Of the difference in means, from each pair's influence on it."""
        one, other = (side.weights.normalised * side.centred(x) for side, x in zip(sides, twins, strict=True))
        return np.where(np.ptp(one - other, axis=1) > 0, even.mcse(len(estimate.run) * (one - other)), 0.0)

    shift, ratio = estimate.mean(values[0]) - reference.mean(values[1]), (1 + (sd - reference_sd) / unit).clip(1e-12)
    stretch = Gap(np.log(ratio), error(squares) / (2 * ratio * unit**2), 0.0)
    return Discrepancy(Gap(shift / unit, error(values) / unit, 0.0), stretch)


def shared_labels(posterior: Posterior, reference: Posterior) -> list[str]:
    """What both hold and the reference is uncertain about."""
    labels = *reference.labels, *reference.cells
    return [label for label in labels if label in posterior and np.ptp(reference[label]) > 0]
