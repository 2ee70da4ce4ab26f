"""The exact posterior of a small state-space model, by quadrature. Nothing here comes from sealpop.

The states are summed out by a Kalman smoother, or by the forward-backward recursions on a grid, which for whole
numbers is an enumeration. The one or two parameters are integrated by Gauss-Legendre rules.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

# Halving the grids may move a mean or SD by this many SDs, and the log evidence by this much.
TOLERANCE = 0.01
# A range is cut where the posterior mass falls below the first. Its edge may hold no more than the second.
NEGLIGIBLE, EDGE_MASS = 1e-9, 1e-6
# A whole number that is almost certain has almost no SD, and would make any error look huge.
LEAST_WHOLE_SD = 0.1
# Parameter values times pairs of states: a few seconds' work. A model that needs more is drawn again.
MOST_WORK, MOST_NODES, MOST_SEARCHES = 1.5e8, 70_000, 15

# Each kind of errors, named as in sealpop, as SciPy's distribution and its arguments.
ERRORS = {
    "NormalErrors": lambda x, scale, centre=None: (stats.norm, x if centre is None else centre + 0 * x, scale),
    "StudentErrors": lambda x, scale, df: (stats.t, df, x, scale),
    "LogNormalErrors": lambda x, scale: (stats.lognorm, scale, 0, x),
    "PoissonCounts": lambda x: (stats.poisson, x),
    "NegativeBinomialCounts": lambda x, size: (stats.nbinom, size, size / (size + x)),
    "BinomialCounts": lambda x, chance: (stats.binom, x, chance),
}


class Uncertified(Exception):
    """The grids could not be shown to be wide and fine enough."""


@dataclass(frozen=True)
class Axis:
    """The grid of one part of the state. Its `kind` is real, whole, binary, or log: evenly spaced in the logarithm."""

    kind: str
    lower: float = 0
    upper: float = 1
    spacing: float = 1

    @property
    def discrete(self) -> bool:
        return self.kind in ("whole", "binary")

    def points(self) -> np.ndarray:
        """Zero lies between two cells, so that a kink or a jump there costs little accuracy."""
        cells = np.arange(np.floor(self.lower / self.spacing), np.ceil(self.upper / self.spacing) + 1)
        return cells if self.discrete else (cells + 0.5) * self.spacing

    def fitted(self, mass: np.ndarray) -> "Axis":
        """Itself if its range suits this mass at its points; otherwise a wider or a narrower one."""
        points, half = self.points(), (self.upper - self.lower) / 2
        below, above = mass[0] > EDGE_MASS and not self.discrete, mass[-1] > EDGE_MASS and self.kind != "binary"
        if below or above:
            return replace(self, lower=self.lower - half * below, upper=self.upper + half * above)
        lower, upper = points[mass > NEGLIGIBLE][[0, -1]] + np.array([-2, 2]) * self.spacing
        lower = 0 if self.discrete else lower
        return replace(self, lower=lower, upper=upper) if upper - lower < 1.6 * half else self


@dataclass(frozen=True)
class SmallModel:
    """The arguments of `state_space`, with SciPy's priors, and the errors as a name and settings.

    With `axes`, each part of the state must be one draw, in order. Without, the model must be linear and Gaussian.
    """

    priors: dict
    first: Callable
    step: Callable
    errors: tuple[str, dict]
    axes: tuple[Axis, ...] = ()
    observe: Callable | None = None
    data: np.ndarray = field(default_factory=lambda: np.empty(0))

    def measurement(self, parts: list, p: SimpleNamespace) -> tuple:
        """The distribution of an observation of this state, and its arguments."""
        signal = parts[0] if self.observe is None else self.observe(packed(parts), p)
        name, settings = self.errors
        values = {
            key: getattr(p, value) if isinstance(value, str) else value(signal, p) if callable(value) else value
            for key, value in settings.items()
        }
        return ERRORS[name](signal, **values)

    @property
    def rows(self) -> list[int]:
        """Those whose states are judged."""
        return [0, len(self.data) // 2, len(self.data) - 1]


@dataclass(frozen=True)
class Answer:
    """By quantity: each parameter, and then the state's first part in the first, middle and last rows."""

    log_evidence: float
    mean: np.ndarray
    sd: np.ndarray
    kurtosis: np.ndarray
    # What errors are measured in: the SD, but for LEAST_WHOLE_SD.
    unit: np.ndarray

    def distance(self, other: "Answer") -> float:
        moved = np.abs([self.mean - other.mean, self.sd - other.sd]) / self.unit
        return float(np.max([moved.max(), abs(self.log_evidence - other.log_evidence)]))


def packed(parts):
    return parts[0] if len(parts) == 1 else tuple(parts)


def unpacked(state) -> list:
    return list(state) if isinstance(state, tuple) else [state]


class _Density:
    """Stands in for `draw`: each draw returns the grid of the next part of the state, and multiplies in its density."""

    def __init__(self, parts: list[np.ndarray]) -> None:
        self.parts, self.density = iter(parts), 1.0

    def _next(self, density: Callable) -> np.ndarray:
        x = next(self.parts)
        self.density = self.density * density(x)
        return x

    def normal(self, mean, sd):
        return self._next(lambda x: _normal(x, mean, sd))

    def lognormal(self, mean_log, sd_log):
        return self._next(lambda x: _normal(np.log(x), mean_log, sd_log) / x)

    def gamma(self, shape, scale):
        return self._next(lambda x: np.exp(shape * np.log(x / scale) - x / scale - special.gammaln(shape)) / x)

    def poisson(self, mean):
        return self._next(lambda x: np.exp(special.xlogy(x, mean) - mean - special.gammaln(x + 1)))

    def binomial(self, n, p):
        return self._next(lambda x: special.comb(n, x) * p**x * (1 - p) ** np.maximum(n - x, 0))


def _normal(x, mean, sd):
    # Densities are cut off before they reach the subnormal numbers, which are slow.
    squares = np.square((x - mean) / sd)
    return np.exp(-0.5 * np.minimum(squares, 900)) * (squares < 900) / (sd * np.sqrt(2 * np.pi))


def _on_grid(model: SmallModel, p: SimpleNamespace, size: int) -> tuple:
    """For `size` parameter values: the log likelihood, the state's first part, and (value, row, state) chances."""
    parts, volume = [], 1.0
    for axis, points in zip(model.axes, np.meshgrid(*(a.points() for a in model.axes), indexing="ij"), strict=True):
        parts.append(np.exp(points.ravel()) if axis.kind == "log" else points.ravel())
        volume = volume * axis.spacing * (parts[-1] if axis.kind == "log" else 1)
    first, step = _Density(parts), _Density(parts)
    model.first(p, first)
    model.step(packed([x[:, None] for x in parts]), p, step)
    states, rows = len(parts[0]), len(model.data)
    moves = step.density * volume * np.ones((states, 1))
    family, *arguments = model.measurement(parts, p)
    log_density = getattr(family, "logpmf", None) or family.logpdf
    seen = np.where(np.isnan(model.data)[:, None], 1, np.exp(log_density(model.data[:, None], *arguments)))
    seen = np.broadcast_to(seen, (size, rows, states))

    def times(chances, matrix):
        return chances @ matrix if matrix.ndim == 2 else (chances[:, None] @ matrix)[:, 0]

    def scaled(chances):
        total = chances.sum(axis=-1, keepdims=True)
        return chances / np.where(total > 0, total, 1), np.log(total[..., 0])

    chances, log_likelihood = np.empty((size, rows, states)), np.zeros(size)
    ahead = (first.density * volume).reshape(-1, states)
    for t in range(rows):
        chances[:, t], term = scaled(ahead * seen[:, t])
        log_likelihood, ahead = log_likelihood + term, times(chances[:, t], moves)
    later = np.ones((size, states))
    for t in range(rows - 1, 0, -1):
        later = scaled(times(later * seen[:, t], moves.swapaxes(-1, -2)))[0]
        chances[:, t - 1] *= later
    return log_likelihood, parts[0], scaled(chances)[0]


def _kalman(model: SmallModel, p: SimpleNamespace, size: int) -> tuple:
    """The log likelihood, and the (value, row) means and variances of the state's first part, which is observed."""

    def run(function, *state, shocked=None):
        shocks = (float(k == shocked) for k in itertools.count())
        made = function(*state, p, SimpleNamespace(normal=lambda mean, sd: mean + sd * next(shocks)))
        return np.concatenate([x + np.zeros((size, 1, 1)) for x in unpacked(made)], axis=1)

    def state(x):
        return packed([x[:, k : k + 1] for k in range(x.shape[1])])

    def covariance(function, *state):
        root = np.concatenate([run(function, *state, shocked=k) - run(function, *state) for k in parts], axis=2)
        return root @ root.mT

    # Means are kept about the first one, so that a large offset costs no precision.
    start = run(model.first)
    eye = np.eye(start.shape[1])
    parts, moved = range(len(eye)), run(model.step, state(start))
    slope = np.concatenate([run(model.step, state(start + e[:, None])) - moved for e in eye], axis=2)
    noise, scale = covariance(model.step, state(start)), model.measurement([0.0], p)[2]
    mean, variance, log_likelihood, kept = 0 * start, covariance(model.first), np.zeros(size), []
    for y in model.data:
        if not np.isnan(y):
            spread, miss = variance[:, :1, :1] + scale**2, y - start[:, :1] - mean[:, :1]
            gain = variance[:, :, :1] / spread
            keep = eye - gain * eye[0]
            mean, variance = mean + gain * miss, keep @ variance @ keep.mT + scale**2 * gain @ gain.mT
            log_likelihood -= 0.5 * (miss**2 / spread + np.log(2 * np.pi * spread)).ravel()
        ahead = moved - start + slope @ mean, slope @ variance @ slope.mT + noise
        kept.append((mean, variance, *ahead))
        mean, variance = ahead
    smoothed = []
    for now, now_variance, ahead, ahead_variance in reversed(kept):
        gain = now_variance @ slope.mT @ np.linalg.pinv(ahead_variance, rtol=1e-14, hermitian=True)
        mean, variance = now + gain @ (mean - ahead), now_variance + gain @ (variance - ahead_variance) @ gain.mT
        smoothed.append((mean[:, 0, 0] + start[:, 0, 0], variance[:, 0, 0]))
    return log_likelihood, *np.transpose(smoothed[::-1], (1, 2, 0))


def _logged(prior) -> bool:
    return prior.dist.name in ("lognorm", "gamma")


def _range(prior) -> np.ndarray:
    """The prior's bounds, or its far tails."""
    tails = np.array([prior.ppf(1e-12), prior.isf(1e-12)])
    return np.log(tails) if _logged(prior) else np.where(np.isfinite(prior.support()), prior.support(), tails)


def _moments(weights, values, variances=0.0) -> tuple[float, float, float]:
    """The mean, SD and kurtosis of a mixture of normals, or of points."""
    mean = np.sum(weights * values)
    squares = np.square(values - mean)
    variance = np.sum(weights * (squares + variances))
    fourth = np.sum(weights * (squares**2 + 6 * squares * variances + 3 * variances**2))
    return mean, np.sqrt(variance), fourth / variance**2 if variance**2 > 0 else np.inf


def _integrate(model: SmallModel, box: list[np.ndarray], count: int) -> tuple[Answer, list[np.ndarray], tuple]:
    """The answer from `count` values of each parameter; and the box and axes that would suit it."""
    states = np.prod([len(axis.points()) for axis in model.axes])
    if count ** len(box) > min(MOST_NODES, MOST_WORK / states**2):
        raise Uncertified("The grids would be too large.")
    unit_nodes, unit_weights = special.roots_legendre(count)
    nodes, values, log_prior = [], [], 0.0
    for prior, (lower, upper) in zip(model.priors.values(), box, strict=True):
        nodes.append(lower + (upper - lower) * (unit_nodes + 1) / 2)
        values.append(np.exp(nodes[-1]) if _logged(prior) else nodes[-1])
        term = prior.logpdf(values[-1]) + nodes[-1] * _logged(prior) + np.log(unit_weights * (upper - lower) / 2)
        log_prior = np.add.outer(log_prior, term)
    theta = np.array(list(itertools.product(*values))).T

    def named(*columns):
        return SimpleNamespace(xp=np, **dict(zip(model.priors, columns, strict=True)))

    if model.axes:
        # One value of the first parameter at a time, so that a second that only the errors read shares its matrix.
        rest = [x[:, None, None] for x in values[1:]]
        blocks = [_on_grid(model, named(x, *rest), count ** len(rest)) for x in values[0]]
        log_likelihood = np.concatenate([block[0] for block in blocks])
    else:
        log_likelihood, means, variances = _kalman(model, named(*theta[:, :, None, None]), theta.shape[1])
    log_posterior = log_prior.ravel() + log_likelihood
    log_evidence = float(special.logsumexp(log_posterior))
    if not np.isfinite(log_evidence):
        raise Uncertified("The grid gives the data no likelihood.")
    weights, axes = np.exp(log_posterior - log_evidence), ()
    moments = [_moments(weights, x) for x in theta]
    if model.axes:
        shares = zip(weights.reshape(count, -1), blocks, strict=True)
        chances = sum(np.tensordot(share, block[2], 1) for share, block in shares)
        moments += [_moments(chances[t], blocks[0][1]) for t in model.rows]
        mass = chances.max(axis=0).reshape([len(axis.points()) for axis in model.axes])
        axes = tuple(axis.fitted(_margin(mass, k)) for k, axis in enumerate(model.axes))
    else:
        moments += [_moments(weights, means[:, t], variances[:, t]) for t in model.rows]
    mean, sd, kurtosis = np.array(moments).T
    least = np.repeat([0, LEAST_WHOLE_SD * any(axis.discrete for axis in model.axes[:1])], [len(box), 3])
    fitted = [
        _fitted(box[k], nodes[k], _margin(weights.reshape(log_prior.shape), k) / unit_weights, prior)
        for k, prior in enumerate(model.priors.values())
    ]
    return Answer(log_evidence, mean, sd, kurtosis, np.maximum(sd, least)), fitted, axes


def _margin(mass: np.ndarray, k: int) -> np.ndarray:
    return np.moveaxis(mass, k, 0).reshape(mass.shape[k], -1).sum(axis=1)


def _fitted(ends: np.ndarray, nodes: np.ndarray, density: np.ndarray, prior) -> np.ndarray:
    """The same `ends` if they suit a parameter's posterior density; otherwise wider or narrower ones."""
    width, limits = ends[1] - ends[0], _range(prior)
    bounded = np.isfinite(prior.support()) & (ends == limits) & (not _logged(prior))
    if (spills := (density[[0, -1]] > EDGE_MASS) & ~bounded).any():
        if (spills & (ends == limits)).any():
            raise Uncertified("The posterior lies beyond the prior's far tail.")
        return np.clip(ends + spills * np.array([-0.5, 0.5]) * width, *limits)
    first, last = np.flatnonzero(density > NEGLIGIBLE)[[0, -1]]
    narrower = np.r_[ends[0], nodes, ends[1]][[first, last + 2]]
    return narrower if narrower[1] - narrower[0] < 0.7 * width else ends


@np.errstate(divide="ignore", over="ignore", under="ignore")
def solve(model: SmallModel) -> Answer:
    """An answer with no mass at its grids' edges, that halving their spacings moves by less than TOLERANCE in all."""
    box = [_range(prior) for prior in model.priors.values()]
    count = 48 if len(box) == 1 else 20 if model.axes else 32
    for _ in range(MOST_SEARCHES):
        coarse, fitted, axes = _integrate(model, box, count)
        if axes != model.axes or not np.array_equal(fitted, box):
            box, model = fitted, replace(model, axes=axes)
            continue
        halved = replace(model, axes=tuple(a if a.discrete else replace(a, spacing=a.spacing / 2) for a in axes))
        if halved.axes != axes and not _integrate(halved, box, count)[0].distance(coarse) < TOLERANCE / 2:
            model = halved
            continue
        count *= 2
        fine = _integrate(model, box, count)[0]
        if fine.distance(coarse) < TOLERANCE / 2:
            return fine
    raise Uncertified("The grids did not settle.")
