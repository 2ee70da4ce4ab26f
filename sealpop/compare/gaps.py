"""How far one posterior's mean and SD lie from another's, with Monte Carlo errors."""

from dataclasses import dataclass

import numpy as np

from sealpop.results import Posterior

# Errors this many times smaller than the distance to the margin settle a verdict nine times in ten.
SETTLED = 3.3


@dataclass(frozen=True)
class Gap:
    """A difference from the reference, with the Monte Carlo error that each side brings."""

    size: float
    own_error: float
    reference_error: float

    @property
    def error(self) -> float:
        return float(np.hypot(self.own_error, self.reference_error))

    def shortfalls(self, margin: float) -> tuple[float, float]:
        """By what factors the engine's effort, and the reference's, must grow to settle it."""
        clear = abs(self.size) > 2 * self.error
        room = max(abs(margin - abs(self.size)), margin / 4) if clear else margin
        allowed = (room / SETTLED) ** 2
        for_reference = min(self.reference_error**2, allowed / 2)
        return self.own_error**2 / (allowed - for_reference), self.reference_error**2 / (allowed / 2)


def gaps(label: str, posterior: Posterior, reference: Posterior) -> tuple[Gap, Gap]:
    """The difference in means in reference SDs, and the log ratio of the SDs."""
    own, other = posterior[label], reference[label]
    scale = reference.sd(other)
    mean = Gap(
        (posterior.mean(own) - reference.mean(other)) / scale,
        posterior.mcse(own) / scale,
        reference.mcse(other) / scale,
    )
    # With all the weight on one draw, the SD is next to nothing and its relative error too large to square.
    ratio = max(posterior.sd(own) / scale, 1e-12)
    errors = np.minimum([posterior.sd_mcse(own), reference.sd_mcse(other)], 1e12)
    return mean, Gap(float(np.log(ratio)), *errors.tolist())


def shared_labels(posterior: Posterior, reference: Posterior) -> list[str]:
    """What both hold and the reference is uncertain about."""
    labels = *reference.labels, *reference.cells
    return [label for label in labels if label in posterior and np.ptp(reference[label]) > 0]
