"""Prior distributions, each with its map to the unbounded scale (logit or log)."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from sealpop.arguments import checked
from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, normal_log_density
from sealpop.models.scipy_priors import SciPyPrior, arguments_of, family_of

# Keeps a value that has rounded onto its bound at a finite distance on the unbounded scale.
EDGE = 1e-15
# The greatest depth, as `Gamma` defines it, that is told apart from zero.
DEEPEST = 1e6
# A gamma of less shape is flat over hundreds of log units, which samplers cannot cross. Arcsinh draws them in.
VAGUE_SHAPE = 0.1


def _check(distribution: Any, *positive: str) -> None:
    for part in fields(distribution):
        value, least = getattr(distribution, part.name), 0 if part.name in positive else -np.inf
        if not (isinstance(value, Real) and least < float(value) < np.inf):
            kind = "positive" if part.name in positive else "finite"
            raise InputError(f"{type(distribution).__name__}'s {part.name} must be a {kind} number, not {value!r}.")


@dataclass(frozen=True)
class Beta:
    """Be(a, b) stretched over (lower, upper)."""

    a: float
    b: float
    lower: float = 0.0
    upper: float = 1.0

    def __post_init__(self) -> None:
        _check(self, "a", "b")
        if self.lower >= self.upper:
            raise InputError(f"{self} needs its lower end below its upper.")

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


class Uniform(Beta):
    """Flat on (lower, upper)."""

    def __init__(self, lower: float = 0.0, upper: float = 1.0) -> None:
        super().__init__(1.0, 1.0, lower, upper)

    def __repr__(self) -> str:
        return f"Uniform(lower={self.lower!r}, upper={self.upper!r})"

    def __str__(self) -> str:
        return f"U({self.lower:g}, {self.upper:g})"

    def log_density(self, x: Array, xp: Any = NUMPY) -> Array:
        return xp.where((x >= self.lower) & (x <= self.upper), -np.log(self.upper - self.lower), -np.inf)


@dataclass(frozen=True)
class Gamma:
    """shift + Ga(shape, scale). The second argument is a scale, not a rate.

    Half of Ga(0.001, 1000) is too near zero for a float. So an excess of least·exp(−depth) is held as
    least / (1 + depth), which a model cannot tell from it, and which keeps its place on the unbounded scale.
    """

    shape: float
    scale: float
    shift: float = 0.0

    def __post_init__(self) -> None:
        _check(self, "shape", "scale")

    def __str__(self) -> str:
        return (f"{self.shift:g} + " if self.shift else "") + f"Ga({self.shape:g}, {self.scale:g})"

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        excess = rng.gamma(self.shape, self.scale, size)
        tiny = excess < self._least
        excess[tiny] = self._least / (1 + rng.exponential(1 / self.shape, tiny.sum()))
        return self.shift + excess

    def log_density(self, x: Array, xp: Any = NUMPY) -> Array:
        unit = xp.maximum((x - self.shift) / self.scale, 1e-300)
        constant = special.gammaln(self.shape) + np.log(self.scale)
        depth = self._depth(x, xp)
        squeezed = (self.shape + 1) * xp.log1p(depth) - self.shape * depth
        return xp.where(x > self.shift, (self.shape - 1) * xp.log(unit) - unit - constant + squeezed, -np.inf)

    def unbound(self, x: np.ndarray) -> np.ndarray:
        log = np.log(np.maximum(x - self.shift, self._least)) - self._depth(x)
        return np.arcsinh(log - np.log(self.scale)) if self.shape < VAGUE_SHAPE else log

    def bound(self, u: np.ndarray) -> np.ndarray:
        floor, (log, _) = np.log(self._least), self._log_excess(u)
        return self.shift + np.exp(np.clip(log, floor, 200.0)) / (1 + np.maximum(floor - log, 0.0))

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        floor, (log, log_slope) = np.log(self._least), self._log_excess(u)
        return np.maximum(log, floor) - 2 * np.log1p(np.maximum(floor - log, 0.0)) + log_slope

    def _log_excess(self, u: np.ndarray) -> tuple[np.ndarray, Array]:
        """With the log of its slope in u."""
        if self.shape >= VAGUE_SHAPE:
            return u, 0.0
        grown = np.exp(np.clip(u, -200.0, 200.0))
        return np.log(self.scale) + (grown - 1 / grown) / 2, np.log((grown + 1 / grown) / 2)

    @property
    def _least(self) -> float:
        # Noise of a much smaller variance is lost to rounding, which leaves NUTS with no gradient.
        return max(1e-20 * self.scale, DEEPEST * EDGE * abs(self.shift))

    def _depth(self, x: Array, xp: Any = NUMPY) -> Array:
        return xp.maximum(self._least / xp.maximum(x - self.shift, self._least / DEEPEST) - 1, 0.0)


@dataclass(frozen=True)
class Normal:
    """N(mean, sd²); already unbounded."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _check(self, "sd")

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


class _OnLogScale:
    def unbound(self, x: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(x, 1e-200))

    def bound(self, u: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(u, -200.0, 200.0))

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        return u


@dataclass(frozen=True)
class LogNormal(_OnLogScale):
    """A positive number whose logarithm is N(mean_log, sd_log²)."""

    mean_log: float
    sd_log: float

    def __post_init__(self) -> None:
        _check(self, "sd_log")

    def __str__(self) -> str:
        return f"LogN({self.mean_log:g}, {self.sd_log:g}²)"

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.lognormal(self.mean_log, self.sd_log, size)

    def log_density(self, x: Array, xp: Any = NUMPY) -> Array:
        log = xp.log(xp.maximum(x, 1e-300))
        return xp.where(x > 0, normal_log_density(log, self.mean_log, self.sd_log, xp) - log, -np.inf)


@dataclass(frozen=True)
class HalfNormal(_OnLogScale):
    """The size of N(0, scale²)."""

    scale: float

    def __post_init__(self) -> None:
        _check(self, "scale")

    def __str__(self) -> str:
        return f"|N(0, {self.scale:g}²)|"

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.abs(rng.normal(0, self.scale, size))

    def log_density(self, x: Array, xp: Any = NUMPY) -> Array:
        return xp.where(x >= 0, np.log(2) + normal_log_density(x, 0.0, self.scale, xp), -np.inf)


type Distribution = Beta | Gamma | Normal | LogNormal | HalfNormal | SciPyPrior

# SciPy's families that are also ours, from their shapes, location and scale. None where ours has no shift.
_SCIPY: dict[str | None, Any] = {
    "norm": Normal,
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "beta": lambda a, b, loc, scale: Beta(a, b, loc, loc + scale),
    "gamma": lambda a, loc, scale: Gamma(a, scale, loc),
    "erlang": lambda a, loc, scale: Gamma(a, scale, loc),
    "expon": lambda loc, scale: Gamma(1.0, scale, loc),
    "chi2": lambda df, loc, scale: Gamma(df / 2, 2 * scale, loc),
    "lognorm": lambda s, loc, scale: None if loc else LogNormal(float(np.log(scale)), s),
    "halfnorm": lambda loc, scale: None if loc else HalfNormal(scale),
}


def as_distribution(given: Any, where: str) -> Distribution:
    """`given` itself, or the equal of a continuous SciPy distribution."""
    if hasattr(given, "log_density") and not isinstance(given, type):
        return given
    frozen = hasattr(getattr(given, "dist", None), "shapes")
    if isinstance(given, type) or not (hasattr(given, "logpdf") and (frozen or hasattr(given, "icdf"))):
        what = f"SciPy's {given.dist.name}, which is discrete" if hasattr(given, "pmf") and frozen else repr(given)[:60]
        raise InputError(
            f"{where} cannot be {what}. Give a Beta, Gamma, HalfNormal, LogNormal, Normal or Uniform, or a continuous "
            "SciPy distribution of one number, with its arguments: stats.halfcauchy(scale=2)."
        )
    general = SciPyPrior.of(given, where)
    equal = _SCIPY.get(family_of(given))
    return (equal and equal(*map(float, arguments_of(given).values()))) or general


# Turns a survey's bootstrap replicates into the shifted gamma that a model takes.


@checked
def fit_shifted_gamma(replicates: Any) -> Gamma:
    """Maximum likelihood for κ0 + Ga(κ1, κ2) with κ0 ≥ 0, by profiling over the shift κ0."""
    from scipy import optimize, stats

    try:
        values = np.asarray(replicates, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError("The replicates must be a list or array of numbers.") from None
    if len(values) < 20 or not (np.isfinite(values) & (values > 0)).all() or np.ptp(values) == 0:
        raise InputError("A shifted gamma needs at least 20 replicates, all positive and not all the same.")

    def given(shift: float) -> Gamma:
        shape, _, scale = stats.gamma.fit(values, floc=shift)
        return Gamma(float(shape), float(scale), float(shift))

    # The likelihood is unbounded as the shift reaches the least replicate, so the search stops short.
    limit = max(values.min() - 0.01 * values.std(), 0.0)
    best = optimize.minimize_scalar(lambda shift: -given(shift).log_density(values).sum(), bounds=(0, limit))
    if not (best.success and np.isfinite(best.fun)):
        raise InputError("The shifted gamma's fit did not converge. Check the replicates for outliers.")
    return given(best.x)
