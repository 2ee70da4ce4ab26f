"""A model's parameters, declared once: names, symbols, priors and the truncation between them.

Engines hold parameters as a matrix `theta` with a row per free value and a column per particle.
Model code sees them as a dictionary by name.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from importlib import import_module
from numbers import Real
from typing import Any, Protocol

import numpy as np

from sealpop.data.scripts import users_code
from sealpop.data.table import suggestion
from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Named, Params
from sealpop.models.distributions import Distribution, Normal, as_distribution

# If the condition keeps less of the priors than this, drawing from them by rejection is too slow.
LEAST_MASS = 0.001


@dataclass(frozen=True)
class Parameter:
    """`prior` is a distribution, a tuple with one per region, or a fixed number or tuple of numbers.

    Model code reads it by `name`, and outputs label it by `symbol`. A frozen SciPy distribution will do.
    """

    name: str
    symbol: str
    prior: Distribution | tuple[Distribution, ...] | float | tuple[float, ...]

    def __post_init__(self) -> None:
        if not all(isinstance(text, str) and text for text in (self.name, self.symbol)):
            raise InputError(f"A parameter needs a name and a symbol, as text, not {self.name!r} and {self.symbol!r}.")
        prior: Any = self.prior
        several = isinstance(prior, tuple | list) or np.ndim(prior) > 0
        object.__setattr__(self, "prior", tuple(map(self._entry, prior)) if several else self._entry(prior))
        if isinstance(self.prior, tuple) and 0 < len(self.distributions) < len(self.prior):
            raise InputError(f"{self.symbol} must be fixed in every region or in none.")

    def _entry(self, given: Any) -> Distribution | float:
        if not isinstance(given, Real):
            return as_distribution(given, f"The prior of {self.symbol}")
        if not np.isfinite(float(given)):
            raise InputError(f"{self.symbol} cannot be fixed at {given}.")
        return given if isinstance(given, int | float) else float(given)

    @property
    def regional(self) -> bool:
        return isinstance(self.prior, tuple)

    @property
    def stated(self) -> str:
        return ", ".join(map(str, self.prior)) if isinstance(self.prior, tuple) else str(self.prior)

    @property
    def distributions(self) -> list[Distribution]:
        """One per free value; none if the parameter is fixed."""
        entries = self.prior if isinstance(self.prior, tuple) else (self.prior,)
        return [entry for entry in entries if not isinstance(entry, int | float)]


# Engines need `theta` to have a row. With every parameter fixed it gets this one, which nothing reads or reports.
SPARE = Parameter("(spare)", "(spare)", Normal(0, 1))


@dataclass(frozen=True)
class Condition:
    """A user's test of the parameters, such as `lambda p: p.a + p.b < 1`."""

    test: Callable[[Named], Array]

    def __call__(self, params: Params) -> Array:
        in_pymc = any(type(x).__module__.startswith("pytensor") for x in params.values())
        with users_code("The condition fails"):
            allowed = self.test(Named(params, import_module("pytensor.tensor") if in_pymc else NUMPY))
        if allowed is None or (not in_pymc and np.asarray(allowed).dtype.kind not in "bO"):
            raise InputError("The condition must return true or false, as lambda p: p.a + p.b < 1 does.")
        return allowed


@dataclass(frozen=True)
class Priors:
    """Independent priors, jointly truncated to where `condition` holds."""

    parameters: tuple[Parameter, ...]
    regions: Sequence[str]
    condition: Callable[[Params], Array] | None = None

    def __post_init__(self) -> None:
        stated = tuple(parameter for parameter in self.parameters if parameter.name != SPARE.name)
        is_free = any(parameter.distributions for parameter in stated)
        object.__setattr__(self, "parameters", stated if is_free else (*stated, SPARE))
        for kind in ("name", "symbol"):
            keys = [getattr(parameter, kind) for parameter in self.parameters]
            if twice := [key for key in keys if keys.count(key) > 1]:
                raise InputError(
                    f"Two parameters have the {kind} {twice[0]!r}. Give each its own, or change an existing "
                    f"parameter's prior with model.with_priors({twice[0]}=...)."
                )
        # Asked for now, so that it travels to workers ready made.
        if self.mass < LEAST_MASS and isinstance(self.condition, Condition):
            raise InputError("Under these priors the condition almost never holds. Give priors more within it.")
        if self.mass < LEAST_MASS:
            raise InputError(
                "Under these priors the model's condition on its parameters almost never holds. In a seal model, "
                "the population can almost never grow: allow higher survival or fecundity, or, if it is in "
                "decline, put must_grow = false on the first line of the model file."
            )

    @classmethod
    def of(cls, given: Any, regions: Sequence[str], condition: Callable[[Named], Array] | None = None) -> "Priors":
        """From parameters, or from a dictionary of priors by name."""
        if isinstance(given, Priors):
            return given if condition is None else replace(given, condition=Condition(condition))
        if isinstance(given, Mapping):
            given = [Parameter(name, name, prior) for name, prior in given.items()]
        if not isinstance(given, Sequence) or not all(isinstance(one, Parameter) for one in given):
            raise InputError('priors must be a dictionary such as {"r": Normal(0, 1)}, or a list of Parameters.')
        return cls(tuple(given), regions, None if condition is None else Condition(condition))

    def find(self, key: str) -> Parameter:
        """The parameter with this name or symbol."""
        known = {p.symbol: p for p in self.parameters} | {p.name: p for p in self.parameters}
        if key not in known:
            symbols = ", ".join(parameter.symbol for parameter in self.parameters)
            raise InputError(f"There is no parameter {key!r}; the model has {symbols}.{suggestion(key, known)}")
        return known[key]

    @cached_property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.distributions]

    @cached_property
    def distributions(self) -> list[Distribution]:
        return [distribution for parameter in self.free for distribution in parameter.distributions]

    @cached_property
    def labels(self) -> list[str]:
        """The rows of `theta` as outputs name them: phi_a, chi[Orkney], ..."""
        suffixes = {True: [f"[{region}]" for region in self.regions], False: [""]}
        return [p.symbol + suffix for p in self.free for suffix in suffixes[p.regional]]

    @cached_property
    def rows(self) -> dict[str, int | slice]:
        rows: dict[str, int | slice] = {}
        start = 0
        for parameter in self.free:
            stop = start + len(parameter.distributions)
            rows[parameter.name] = slice(start, stop) if parameter.regional else start
            start = stop
        return rows

    @cached_property
    def fixed(self) -> Params:
        return {
            p.name: np.array(p.prior, dtype=float)[:, None] if p.regional else np.array(p.prior, dtype=float)
            for p in self.parameters
            if not p.distributions
        }

    def unpack(self, theta: np.ndarray) -> Params:
        return self.fixed | {name: theta[row] for name, row in self.rows.items()}

    def allows(self, theta: np.ndarray) -> np.ndarray:
        allowed: Array = True if self.condition is None else self.condition(self.unpack(theta))
        if np.ndim(allowed) == theta.ndim:  # It reads a regional parameter, and must hold in every region.
            allowed = reduce(np.logical_and, allowed)
        return np.broadcast_to(allowed, theta.shape[1:])

    @property
    def fixed_by_label(self) -> dict[str, float]:
        """The values of the fixed parameters, labelled as free ones would be."""
        fixed: dict[str, float] = {}
        for one in (one for one in self.parameters if not one.distributions):
            labels = [f"{one.symbol}[{region}]" for region in self.regions] if one.regional else [one.symbol]
            fixed |= dict(zip(labels, self.fixed[one.name].ravel().tolist(), strict=True))
        return fixed

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draws from the truncated prior."""
        parts, have = [], 0
        while have < size:
            theta = self._untruncated(rng, min(int((size - have) / self.mass * 1.03) + 16, 1_000_000))
            parts.append(theta.compress(self.allows(theta), axis=1))
            have += parts[-1].shape[1]
        return np.concatenate(parts, axis=1)[:, :size]

    @cached_property
    def mass(self) -> float:
        """The share of the untruncated prior that survives truncation, to about 0.001."""
        if self.condition is None:
            return 1.0
        # A constant of the model, so it does not follow the user's seed.
        rng = np.random.default_rng(0)
        return float(np.mean([self.allows(self._untruncated(rng, 10_000)).mean() for _ in range(20)]))

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """The truncated, renormalised prior density."""
        total = sum(d.log_density(row) for d, row in zip(self.distributions, theta, strict=True))
        return np.where(self.allows(theta), total - np.log(self.mass), -np.inf)

    def unbound(self, theta: np.ndarray) -> np.ndarray:
        return np.stack([d.unbound(row) for d, row in zip(self.distributions, theta, strict=True)])

    def bound(self, unbounded: np.ndarray) -> np.ndarray:
        return np.stack([d.bound(row) for d, row in zip(self.distributions, unbounded, strict=True)])

    def _untruncated(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.stack([distribution.sample(rng, size) for distribution in self.distributions])


# Coordinates in which a posterior is nearly elliptical. They change no model, only how it is sampled.
#
# Counts fix the population's growth rate, which ties pup survival to adult survival and fecundity
# along a thin, curved ridge. Measuring pup survival relative to that ridge straightens it.

# The map is proportional until a value is within about 1/SHARPNESS of its upper bound, then bends.
SHARPNESS = 8.0


@dataclass(frozen=True)
class Ridge:
    """`guide(params)` gives the parameter's least allowed value and its value on the ridge.

    Both must depend on other parameters only. The parameter needs a beta prior.
    """

    parameter: str
    guide: Callable[[Params], tuple[Array, Array]]


def from_ridge(u: Array, lower: Array, typical: Array, upper: float, xp: Any = NUMPY) -> tuple[Array, Array]:
    """Map u to lower + (typical − lower)·eᵘ, bent to stay below `upper`; and the log Jacobian."""
    stretched = SHARPNESS * (u + xp.log((typical - lower) / (upper - lower)))
    log_excess = xp.log(upper - lower) - xp.softplus(-stretched) / SHARPNESS
    return lower + xp.exp(log_excess), log_excess - xp.softplus(stretched)


def to_ridge(x: Array, lower: Array, typical: Array, upper: float, xp: Any = NUMPY) -> Array:
    log_share = xp.log((x - lower) / (upper - lower))
    return xp.log((x - lower) / (typical - lower)) - xp.log(-xp.expm1(SHARPNESS * log_share)) / SHARPNESS


class Bijection(Protocol):
    """A change of coordinates, on arrays with a column for each point."""

    def forward(self, v: Array) -> tuple[Array, Array]:
        """The image of each point, and the log of the Jacobian's determinant there."""

    def inverse(self, u: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Coordinates:
    """A point goes through `changes` in turn, and then from the priors' unbounded scale to the parameters.

    On that scale, the parameter of a `ridge` is measured from the ridge.
    """

    priors: Priors
    ridge: Ridge | None = None
    changes: tuple[Bijection, ...] = ()

    def after(self, change: Bijection) -> "Coordinates":
        return replace(self, changes=(change, *self.changes))

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        u = self.priors.unbound(theta)
        if self.ridge is not None:
            row, *frame = self._frame(self.ridge, theta)
            u[row] = to_ridge(theta[row], *frame)
        for change in reversed(self.changes):
            u = change.inverse(u)
        return u

    def to_theta(self, u: Array) -> tuple[Array, Array]:
        """The parameters, and the prior's log density in these coordinates (−∞ outside it)."""
        with np.errstate(all="ignore"):
            log_jacobian: Array = 0.0
            for change in self.changes:
                u, term = change.forward(u)
                log_jacobian = log_jacobian + term
            theta = self.priors.bound(u)
            terms = [d.log_jacobian(row) for d, row in zip(self.priors.distributions, u, strict=True)]
            if self.ridge is not None:
                row, *frame = self._frame(self.ridge, theta)
                theta[row], terms[row] = from_ridge(u[row], *frame)
            log_prior = self.priors.log_density(theta) + sum(terms) + log_jacobian
            return theta, np.where(np.isfinite(log_prior), log_prior, -np.inf)

    def _frame(self, ridge: Ridge, theta: np.ndarray) -> tuple[Any, ...]:
        row: Any = self.priors.rows[ridge.parameter]
        return row, *ridge.guide(self.priors.unpack(theta)), self.priors.distributions[row].upper
