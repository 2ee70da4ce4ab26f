"""What a seal model's streams can measure besides pups: the seals hauled out, and the share that are pregnant."""

from dataclasses import dataclass
from typing import Any

from sealpop.models.arrays import NUMPY, Array, Params, State
from sealpop.models.observations import Observation
from sealpop.models.seals.rates import breeders, fecundity

PUPS, HAULED_OUT, PREGNANT = "pups", "hauled_out", "pregnancy_rate"


def signal(name: str, animals: State, at_breeding: State, params: Params) -> Array:
    """From the animals at the end of a year's step, and as they were when they bred."""
    if name == PREGNANT:
        return fecundity(breeders(at_breeding, params), params) + 0 * animals[0]
    if name == HAULED_OUT:
        return params["ashore"] * params["adults_per_female"] * sum(animals[2:], animals[1])
    return animals[0]


@dataclass(frozen=True)
class AshoreErrors(Observation):
    """y ~ N(n, 1 + (cv·n)² + se²). The CV is the yearly change in the share ashore, and se any that the table gives."""

    has_errors: bool = False

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return xp.sqrt(1 + (params["cv_ashore"] * true) ** 2 + (se * se if self.has_errors else 0.0))
