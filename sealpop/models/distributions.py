"""Prior distributions, each with its map to the unbounded scale (logit or log)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sealpop.models.arrays import NUMPY, Array, normal_log_density

# Keeps a value that has rounded onto its bound at a finite distance on the unbounded scale.
EDGE = 1e-15


@dataclass(frozen=True)
class Beta:
    """Be(a, b) stretched over (lower, upper)."""

    a: float
    b: float
    lower: float = 0.0
    upper: float = 1.0

    def __str__(self) -> str:
        stretch = "" if (self.lower, self.upper) == (0, 1) else f" on ({self.lower:g}, {self.upper:g})"
        return f"Be({self.a:g}, {self.b:g}){stretch}"

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * rng.beta(self.a, self.b, size)

    def log_density(self, x: Array, xp: Any = NUMPY) -> Array:
        width = self.upper - self.lower
        unit = (x - self.lower) / width
        constant = special.betaln(self.a, self.b) + np.log(width)
        return (self.a - 1) * xp.log(unit) + (self.b - 1) * xp.log1p(-unit) - constant

    def unbound(self, x: np.ndarray) -> np.ndarray:
        return special.logit(np.clip((x - self.lower) / (self.upper - self.lower), EDGE, 1 - EDGE))

    def bound(self, u: np.ndarray) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * (1 / (1 + np.exp(-u.clip(np.log(EDGE), -np.log(EDGE)))))

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        return np.log(self.upper - self.lower) + special.log_expit(u) + special.log_expit(-u)


@dataclass(frozen=True)
class Gamma:
    """shift + Ga(shape, scale). The second argument is a scale, not a rate."""

    shape: float
    scale: float
    shift: float = 0.0

    def __str__(self) -> str:
        return f"{self.shift:g} + " * bool(self.shift) + f"Ga({self.shape:g}, {self.scale:g})"

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.shift + rng.gamma(self.shape, self.scale, size)

    def log_density(self, x: Array, xp: Any = NUMPY) -> Array:
        unit = xp.maximum((x - self.shift) / self.scale, 1e-300)
        constant = special.gammaln(self.shape) + np.log(self.scale)
        return xp.where(x > self.shift, (self.shape - 1) * xp.log(unit) - unit - constant, -np.inf)

    def unbound(self, x: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(x - self.shift, EDGE * self.scale))

    def bound(self, u: np.ndarray) -> np.ndarray:
        return self.shift + np.maximum(np.exp(np.minimum(u, 200.0)), EDGE * self.shift + 1e-200)

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        return u


@dataclass(frozen=True)
class Normal:
    """N(mean, sd²); already unbounded."""

    mean: float
    sd: float

    def __str__(self) -> str:
        return f"N({self.mean:g}, {self.sd:g}²)"

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.normal(self.mean, self.sd, size)

    def log_density(self, x: Array, xp: Any = NUMPY) -> Array:
        return normal_log_density(x, self.mean, self.sd, xp)

    def unbound(self, x: np.ndarray) -> np.ndarray:
        return x

    def bound(self, u: np.ndarray) -> np.ndarray:
        return u

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        return np.zeros_like(u)


type Distribution = Beta | Gamma | Normal
