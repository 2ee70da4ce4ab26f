"""How data relate to the state: yearly counts of age class 0, and surveys of the adults."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sealpop.models.arrays import NUMPY, Array, Params, normal_log_density
from sealpop.models.distributions import Distribution, as_distribution


class Observation(ABC):
    """The error in a count whose true value is `true`. Normal unless a subclass says otherwise.

    `se` is the table's standard error for that count, or NaN where it gives none.
    `mean` and `sd` only guide the engines once a subclass has its own `log_density` and `sample`.
    """

    # What the data can be: "real", "positive" or "whole".
    support: ClassVar[str] = "real"

    def mean(self, true: Array, params: Params, xp: Any = NUMPY) -> Array:
        """Where the count is centred."""
        return true

    @abstractmethod
    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array: ...

    def log_density(self, count: Array, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return normal_log_density(count, self.mean(true, params, xp), self.sd(true, params, se, xp), xp)

    def sample(self, true: np.ndarray, params: Params, se: Array, rng: np.random.Generator) -> np.ndarray:
        return self.mean(true, params) + self.sd(true, params, se) * rng.standard_normal(true.shape)


@dataclass(frozen=True)
class ConstantCV(Observation):
    """y ~ N(n, n²/ψ). With no pups the SD is that of one pup, so the density stays finite."""

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return xp.maximum(true, 1.0) * (1 / xp.sqrt(params["precision"]))


@dataclass(frozen=True)
class CVAndPoisson(Observation):
    """y ~ N(n, 1 + n + n²/ψ), for colonies so small that missing a few pups is a large error."""

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return xp.sqrt(1 + xp.maximum(true, 0.0) + true * true / params["precision"])


@dataclass(frozen=True)
class KnownSE(Observation):
    """y ~ N(n, (scale·se)²), with the table's own standard errors."""

    scale: float = 1.0

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return self.scale * se + 0 * true


@dataclass(frozen=True)
class Survey:
    """An independent estimate of the adults in some regions.

    Its likelihood is the density of `estimate` at the model's number of adults.
    """

    year: int
    regions: tuple[int, ...]
    estimate: Distribution

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimate", as_distribution(self.estimate, f"The {self.year} survey"))
