"""Any continuous SciPy distribution as a prior, with polynomials that let its density compile."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array

# Any smooth function of one number as polynomials in pieces, which can be compiled and differentiated.

DEGREE = 9
# The largest error allowed. In a log density, it is far below any Monte Carlo error.
TOLERANCE = 1e-6
# Every piece is written into the compiled code. A corner takes about 15 of them.
MOST_PIECES = 100
# Where a piece is fitted and checked, on (-1, 1). Those beyond DEGREE + 1 are what makes it a check.
NODES = chebyshev.chebpts2(4 * DEGREE)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Each row of `pieces` has a piece's middle, its half width, and its coefficients from the lowest power up.

    The first and last pieces are straight lines, which run on for ever from the outer `knots`.
    """

    knots: np.ndarray
    pieces: np.ndarray

    @classmethod
    def fitted(cls, function: Callable[[np.ndarray], np.ndarray], knots: np.ndarray) -> "Piecewise | None":
        """Halves the stretches between `knots` until each is within the tolerance. None if that takes too many."""
        waiting, ends, pieces = list(pairwise(knots))[::-1], [knots[0]], list[np.ndarray]()
        while waiting:
            low, high = waiting.pop()
            middle, half = (low + high) / 2, (high - low) / 2
            values = function(middle + half * NODES)
            if not np.isfinite(values).all() or len(pieces) + len(waiting) >= MOST_PIECES:
                return None
            terms = polynomial.polyfit(NODES, values, DEGREE)
            if np.abs(polynomial.polyval(NODES, terms) - values).max() > TOLERANCE:
                waiting += [(middle, high), (low, middle)]
            else:
                ends.append(high)
                pieces.append(np.array([middle, half, *terms]))
        return cls(np.array(ends), np.array([_tangent(pieces[0], -1), *pieces, _tangent(pieces[-1], 1)]))

    def __call__(self, x: Array, xp: Any = NUMPY) -> Array:
        # Compiled code cannot index a table, so the row is picked by a product with zeros and a one.
        place = x[..., None]
        within = (place >= np.append(-np.inf, self.knots)) & (place < np.append(self.knots, np.inf))
        row = xp.where(within, 1.0, 0.0) @ self.pieces
        z, value = (x - row[..., 0]) / row[..., 1], row[..., -1]
        for power in reversed(range(DEGREE)):
            value = value * z + row[..., 2 + power]
        return value


def _tangent(piece: np.ndarray, side: int) -> np.ndarray:
    """The straight piece that continues this one from its left (-1) or right (1) end."""
    middle, half, *terms = piece
    height, slope = polynomial.polyval(side, terms), polynomial.polyval(side, polynomial.polyder(terms))
    return np.array([middle + side * half, half, height, slope, *np.zeros(DEGREE - 1)])


# Any continuous SciPy distribution as a prior.
#
# On numbers, its density is SciPy's own. The compiler and PyTensor cannot run SciPy, so they get the same
# log density as polynomials in pieces, on the unbounded scale.

# On the unbounded scale, values stop this far out: well short of overflow, or of rounding onto both bounds.
FARTHEST, FARTHEST_LOGIT = 200.0, 34.0
# Nearer to a bound than this share of its size, a value has too few digits to fit a curve to.
RESOLUTION = 1e-7
# How far the polynomials follow the log density down each tail, which is then a straight line. The first is 35 SDs
# of a normal. The second serves families whose far tails SciPy computes roughly.
DEPTHS = (600.0, 20.0)
# Distances from the median, in quartile ranges, at which a tail is looked at. Every fourth is a first knot.
STRIDES = 2.0 ** np.arange(-1, 30, 0.5)
QUARTERS = np.array([0.25, 0.5, 0.75])
# The polynomials are checked at the quantiles of these levels, where a hump that the knots stepped over would show.
LEVELS = special.expit(np.linspace(-14, 14, 2001))


def family_of(law: Any) -> str | None:
    """The name of a frozen distribution's family, if that is SciPy's own. A user's may have any name."""
    from scipy import stats

    if not hasattr(law, "dist"):
        return None
    name: str = law.dist.name
    return name if type(law.dist) is type(getattr(stats, name, None)) else None


def arguments_of(frozen: Any) -> dict[str, Any]:
    """A frozen distribution's shapes, location and scale, by name."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {name: given[name] for name in names}


@dataclass(frozen=True)
class SciPyPrior:
    """`law` is a frozen distribution, or one of SciPy's newer random variables, such as `stats.truncate` makes."""

    law: Any = field(repr=False)
    name: str
    lower: float
    upper: float
    # These tell apart, in a saved run, distributions whose names do not.
    quartiles: tuple[float, ...]

    @classmethod
    def of(cls, law: Any, where: str) -> "SciPyPrior":
        frozen = hasattr(law, "dist")
        with np.errstate(all="ignore"):
            ends = np.array(law.support(), dtype=float)
            if ends.shape != (2,):
                raise InputError(f"{where} has arrays as its arguments. For several series, give a list of priors.")
            name = _frozen_name(law) if frozen else " ".join(str(law).split())
            quartiles = _within_reach((law.ppf if frozen else law.icdf)(QUARTERS), *ends)
            if not np.isfinite(law.logpdf(quartiles)).any():
                raise InputError(f"{where}, {name}, is not a continuous distribution. Check its arguments.")
        if family_of(law) == "vonmises":
            raise InputError(f"{where}, {name}, repeats for ever along the line. Give vonmises_line.")
        return cls(law, name, float(ends[0]), float(ends[1]), tuple(float(f"{x:.9g}") for x in quartiles))

    def __str__(self) -> str:
        return self.name

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self._quantiles(rng.uniform(size=size))

    def log_density(self, x: Array, xp: Any = NUMPY) -> Array:
        if xp is NUMPY and np.asarray(x).dtype != object:
            with np.errstate(all="ignore"):
                return self.law.logpdf(x)
        if self._curve is None:
            raise InputError(f"the density of {self} is too rough to be given a gradient")
        return xp.where((x >= self.lower) & (x <= self.upper), self._curve(self.unbound(x, xp), xp), -np.inf)

    def unbound(self, x: Array, xp: Any = NUMPY) -> Array:
        """The logit between two bounds, the logarithm from one, and with none, arcsinh, which tames heavy tails."""
        if np.isinf(self.lower) and np.isinf(self.upper):
            z = (x - self.quartiles[1]) / self._spread
            sign = xp.where(z < 0, -1.0, 1.0)
            return sign * xp.log(sign * z + xp.sqrt(z * z + 1))
        least = np.exp(-FARTHEST)
        above = xp.log(xp.maximum(x - self.lower, least)) if np.isfinite(self.lower) else 0.0
        return above - (xp.log(xp.maximum(self.upper - x, least)) if np.isfinite(self.upper) else 0.0)

    def bound(self, u: np.ndarray) -> np.ndarray:
        if np.isfinite(self.lower) and np.isfinite(self.upper):
            return self.lower + (self.upper - self.lower) * special.expit(np.clip(u, -FARTHEST_LOGIT, FARTHEST_LOGIT))
        u = np.clip(u, -FARTHEST, FARTHEST)
        if np.isfinite(self.lower):
            return self.lower + np.exp(u)
        if np.isfinite(self.upper):
            return self.upper - np.exp(-u)
        return self.quartiles[1] + self._spread * (np.exp(u) - np.exp(-u)) / 2

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        if np.isfinite(self.lower) and np.isfinite(self.upper):
            return np.log(self.upper - self.lower) + special.log_expit(u) + special.log_expit(-u)
        if np.isfinite(self.lower) or np.isfinite(self.upper):
            return u if np.isfinite(self.lower) else -u
        return np.log(self._spread / 2) + np.logaddexp(u, -u)

    @property
    def _spread(self) -> float:
        return (self.quartiles[2] - self.quartiles[0]) or abs(self.quartiles[1])

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _within_reach(_quantile_function(self)(levels), self.lower, self.upper)

    @cached_property
    def _curve(self) -> Piecewise | None:
        """The log density as a function of the unbounded value."""

        def exact(u: np.ndarray) -> np.ndarray:
            return self.log_density(self.bound(u))

        humps = [part.icdf(QUARTERS) for part in getattr(self.law, "components", ())] or [np.array(self.quartiles)]
        checked = self.unbound(np.concatenate([self._quantiles(LEVELS), *humps]))
        checked = checked[self._told_apart(checked)]
        for depth in DEPTHS:
            tails = [self._knots(quartiles, side, depth) for quartiles in humps for side in (-1, 1)]
            curve = Piecewise.fitted(exact, np.unique(np.concatenate(tails))) if all(tails) else None
            if curve and np.allclose(curve(checked), exact(checked), rtol=0, atol=1e-3):
                return curve
        return None

    def _told_apart(self, u: np.ndarray) -> np.ndarray:
        told = np.abs(u) < (FARTHEST_LOGIT if np.isfinite(self.upper - self.lower) else FARTHEST)
        for end in (self.lower, self.upper):
            told &= np.abs(self.bound(u) - end) >= RESOLUTION * abs(end)
        return told

    def _knots(self, quartiles: np.ndarray, side: int, depth: float) -> list[float]:
        """From a median down one tail, to `depth` or as far as values can be told apart. Empty at a cliff."""
        # A vague prior's quartiles may all be at the far end, which is no place to start from.
        low, median, high = quartiles = self.unbound(quartiles).clip(-FARTHEST / 2, FARTHEST / 2)

        def height(u: np.ndarray) -> np.ndarray:
            return self.log_density(self.bound(u)) + self.log_jacobian(u)

        u, floor = median + side * (high - low or 1.0) * STRIDES, np.median(height(quartiles)) - depth
        u = np.append(median, u[np.logical_and.accumulate(self._told_apart(u))])
        last = np.flatnonzero(height(u) > floor).max(initial=0)
        if last + 1 < len(u):
            between = np.linspace(u[last], u[last + 1], 200)
            u[last] = between[np.flatnonzero(height(between) > floor).max(initial=0)]
            if height(u[last]) > floor + depth / 2:
                return []
        return [median, *u[last::-4]]


def _within_reach(x: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """Much of a vague prior would otherwise overflow, or round to zero."""
    least, most = np.exp(-FARTHEST), np.exp(FARTHEST)
    return np.clip(x, max(lower + least, -most), min(upper - least, most))


def _frozen_name(law: Any) -> str:
    plain = {"loc": 0, "scale": 1}
    given = [f"{key}={float(x):.12g}" for key, x in arguments_of(law).items() if x != plain.get(key)]
    return f"{law.dist.name}({', '.join(given)})"


@lru_cache(maxsize=32)
def _quantile_function(prior: SciPyPrior) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.stats import rv_continuous, sampling

    law = prior.law
    if not hasattr(law, "dist"):
        return law.icdf
    if type(law.dist)._ppf is not rv_continuous._ppf:
        return law.ppf
    # A family with no quantile function of its own would solve an equation for each draw, and engines take millions.
    try:
        quick = sampling.NumericalInversePolynomial(law, center=prior.quartiles[1]).ppf
    except sampling.UNURANError:
        return law.ppf
    # It stops where the density first vanishes, and so leaves out any hump beyond.
    return quick if np.allclose(law.cdf(quick(QUARTERS)), QUARTERS, rtol=0, atol=1e-6) else law.ppf
