"""How data relate to the state, and the usual families of errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Named, Params, normal_log_density
from sealpop.models.distributions import Distribution, as_distribution

# How data relate to the state: yearly counts of age class 0, and surveys of the adults.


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
class SEAndExtra(KnownSE):
    """y ~ N(n, (scale·se)² + (extra_cv·n)²). The parameter `se_scale`, if there is one, is the scale."""

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        known, extra = params.get("se_scale", self.scale) * se, params.get("extra_cv", 0.0) * true
        return xp.sqrt(known * known + extra * extra)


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


# The usual observation models: normal, Student and lognormal errors; Poisson, negative binomial and binomial counts.
#
# Each setting is a number, the name of a parameter or covariate, or a function `(true, p)` of the
# observed quantity and the parameters.

type Setting = float | str | Callable[[Array, Named], Array]

# Keeps logarithms finite, so that an impossible count is very unlikely and never NaN.
TINY, HUGE = 1e-300, 1e300
# NumPy's own generators stop near here; a Poisson count is then its mean to eight digits.
LARGEST_MEAN = 1e16
# A difference of two gammaln is noise far beyond this size or degrees of freedom, where the limit is as good.
LARGEST_SIZE = 1e9


class _WithSettings(Observation):
    def __post_init__(self) -> None:
        for part in fields(self):  # type: ignore[arg-type]
            value, where = getattr(self, part.name), f"{type(self).__name__}'s {part.name}"
            if isinstance(value, Real):
                no_error = value == 0 and isinstance(self, NormalErrors)
                if (
                    part.name != "centre"
                    and not no_error
                    and not 0 < float(value) <= (1 if part.name == "chance" else HUGE)
                ):
                    raise InputError(
                        f"{where} must be above 0{' and at most 1' if part.name == 'chance' else ''}: {value}."
                    )
            elif not (isinstance(value, str) or callable(value) or value is part.default):
                raise InputError(f"{where} must be a number, a parameter's name or a function, not {value!r}.")


def setting_value(setting: Setting | None, true: Array, params: Params, xp: Any = NUMPY) -> Array:
    if isinstance(setting, str):
        return Named(params)[setting]
    return setting(true, Named(params, xp)) if callable(setting) else setting


def _centred(centre: Setting | None, true: Array, params: Params, xp: Any) -> Array:
    return true if centre is None else setting_value(centre, true, params, xp) + 0 * true


def _positive(x: Array, xp: Any) -> Array:
    return xp.minimum(xp.maximum(x, TINY), HUGE)


def _poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    usual = mean < LARGEST_MEAN
    return np.where(usual, rng.poisson(np.where(usual, mean, 0).clip(0)), mean)


@dataclass(frozen=True)
class NormalErrors(_WithSettings):
    """y ~ N(true, scale²). `centre` replaces the mean, where the state acts on the spread instead.

    In a `state_space`, a scale of 0 makes the data exact.
    """

    scale: Setting
    centre: Setting | None = None

    def mean(self, true: Array, params: Params, xp: Any = NUMPY) -> Array:
        return _centred(self.centre, true, params, xp)

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return setting_value(self.scale, true, params, xp) + 0 * true


@dataclass(frozen=True)
class StudentErrors(_WithSettings):
    """y = true + scale·T, where T has Student's distribution with `df` degrees of freedom. `centre` replaces true."""

    scale: Setting
    df: Setting = 4.0
    # Not shown, so that saved runs of models without one are still recognised.
    centre: Setting | None = field(default=None, repr=False)

    def mean(self, true: Array, params: Params, xp: Any = NUMPY) -> Array:
        return _centred(self.centre, true, params, xp)

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        """That of the normal with as much information, since the true one can be infinite."""
        df = setting_value(self.df, true, params, xp)
        return setting_value(self.scale, true, params, xp) * xp.sqrt((df + 3) / (df + 1)) + 0 * true

    def log_density(self, count: Array, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        scale, df = (
            setting_value(self.scale, true, params, xp),
            xp.minimum(setting_value(self.df, true, params, xp), LARGEST_SIZE),
        )
        z = (count - self.mean(true, params, xp)) / scale
        constant = xp.gammaln((df + 1) / 2) - xp.gammaln(df / 2) - xp.log(scale * xp.sqrt(df * np.pi))
        return constant - (df + 1) / 2 * xp.log1p(z * z / df)

    def sample(self, true: np.ndarray, params: Params, se: Array, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_t(setting_value(self.df, true, params), true.shape)
        return self.mean(true, params) + setting_value(self.scale, true, params) * noise


@dataclass(frozen=True)
class LogNormalErrors(_WithSettings):
    """log y ~ N(log true, scale²), so that `true` is the median."""

    scale: Setting
    support: ClassVar[str] = "positive"

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return xp.maximum(true, 1e-100) * setting_value(self.scale, true, params, xp)

    def log_density(self, count: Array, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        log_count = xp.log(_positive(count, xp))
        centre, scale = xp.log(_positive(true, xp)), setting_value(self.scale, true, params, xp)
        return normal_log_density(log_count, centre, scale, xp) - log_count

    def sample(self, true: np.ndarray, params: Params, se: Array, rng: np.random.Generator) -> np.ndarray:
        return _positive(
            true * np.exp(setting_value(self.scale, true, params) * rng.standard_normal(true.shape)), NUMPY
        )


@dataclass(frozen=True)
class PoissonCounts(_WithSettings):
    """y ~ Poisson(true)."""

    support: ClassVar[str] = "whole"

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        """Widened by half a count, so that a mean near zero does not look like a perfect measurement."""
        return xp.sqrt(xp.maximum(true, 0.0) + 0.5)

    def log_density(self, count: Array, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        mean = _positive(true, xp)
        return count * xp.log(mean) - mean - xp.gammaln(count + 1)

    def sample(self, true: np.ndarray, params: Params, se: Array, rng: np.random.Generator) -> np.ndarray:
        return _poisson(true, rng)


@dataclass(frozen=True)
class NegativeBinomialCounts(_WithSettings):
    """y has mean `true` and variance true + true²/size."""

    size: Setting
    support: ClassVar[str] = "whole"

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return xp.sqrt(xp.maximum(true, 0.0) + true * true / setting_value(self.size, true, params, xp) + 0.5)

    def log_density(self, count: Array, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        mean, size = _positive(true, xp), xp.minimum(setting_value(self.size, true, params, xp), LARGEST_SIZE)
        ways = xp.gammaln(count + size) - xp.gammaln(size) - xp.gammaln(count + 1)
        return ways - size * xp.log1p(mean / size) + count * (xp.log(mean) - xp.log(mean + size))

    def sample(self, true: np.ndarray, params: Params, se: Array, rng: np.random.Generator) -> np.ndarray:
        size = np.minimum(setting_value(self.size, true, params), LARGEST_SIZE)
        return _poisson(true * rng.gamma(size, 1 / size, true.shape), rng)


@dataclass(frozen=True)
class BinomialCounts(_WithSettings):
    """y ~ Bi(true, chance): each animal is seen with that chance. Or, given `trials`, y ~ Bi(trials, true)."""

    chance: Setting | None = None
    trials: Setting | None = None
    support: ClassVar[str] = "whole"

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.chance is None) == (self.trials is None):
            raise InputError("BinomialCounts needs either chance, if the state is a number, or trials, if a chance.")

    def arguments(self, true: Array, params: Params, xp: Any = NUMPY) -> tuple[Array, Array]:
        """The number of trials, and the chance of success."""
        if self.trials is None:
            return true, setting_value(self.chance, true, params, xp)
        return setting_value(self.trials, true, params, xp), true

    def mean(self, true: Array, params: Params, xp: Any = NUMPY) -> Array:
        n, p = self.arguments(true, params, xp)
        return n * p

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        n, p = self.arguments(true, params, xp)
        return xp.sqrt(xp.maximum(n * p * (1 - p), 0.0) + 0.5)

    def log_density(self, count: Array, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        """Smooth in the number of trials, which the relaxation makes a real number."""
        n, p = self.arguments(true, params, xp)
        missed = n - count
        ways = xp.gammaln(n + 1) - xp.gammaln(count + 1) - xp.gammaln(xp.maximum(missed + 1, 1e-12))
        terms = count * xp.log(_positive(p, xp)) + xp.maximum(missed, 0.0) * xp.log(_positive(1 - p, xp))
        return xp.where(missed > -1, ways + terms, -np.inf)

    def sample(self, true: np.ndarray, params: Params, se: Array, rng: np.random.Generator) -> np.ndarray:
        n, p = np.broadcast_arrays(*self.arguments(true, params))
        known = np.isfinite(n + p)
        seen = rng.binomial(np.rint(np.where(known, n, 0)).clip(0).astype(np.int64), np.where(known, p, 0).clip(0, 1))
        return np.where(known, seen, np.nan)
