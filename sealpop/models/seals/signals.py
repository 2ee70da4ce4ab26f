"""What a seal model's streams can measure besides pups: the seals hauled out, and the share that are pregnant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sealpop.models.arrays import NUMPY, Array, Params, State
from sealpop.models.observations import Observation
from sealpop.models.seals.rates import breeders, fecundity

PUPS, HAULED_OUT, PREGNANT = "pups", "hauled_out", "pregnancy_rate"
# Each signal, from the animals after that year's breeding.
SIGNALS: dict[str, Callable[[State, Params], Array]] = {
    PUPS: lambda animals, params: animals[0],
    HAULED_OUT: lambda animals, params: params["ashore"] * params["adults_per_female"] * sum(animals[2:], animals[1]),
    PREGNANT: lambda animals, params: fecundity(breeders(animals, params), params) + 0 * animals[0],
}


@dataclass(frozen=True)
class AshoreErrors(Observation):
    """y ~ N(n, 1 + (cv·n)² + se²). The CV is the yearly change in the share ashore, and se any that the table gives."""

    has_errors: bool = False

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return xp.sqrt(1 + (params["cv_ashore"] * true) ** 2 + (se * se if self.has_errors else 0.0))
