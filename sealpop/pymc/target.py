"""What the `nuts` engine samples: the relaxation's compiled density, in coordinates that suit it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy import linalg, special

from sealpop import limits
from sealpop.compiler.tape import Compiled
from sealpop.errors import FitError
from sealpop.models import Beta, Model
from sealpop.models.arrays import Array, normal_log_density
from sealpop.models.draws import Relaxed
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.models.priors import Coordinates, Priors, Ridge
from sealpop.montecarlo.readings import generator
from sealpop.pymc.chains import CHAINS, POINT, Pace, as_sampler, sample_chains
from sealpop.pymc.densities import posterior_data, posterior_tape
from sealpop.results.sample import affordable_paths
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

# Coordinates in which NUTS does not diverge. They change no model, only how it is sampled.
#
# Counts fix the growth rate, and so confine survival and fecundity to a thin ridge. Measuring pup
# survival from that ridge, as `sealpop.models.priors` does, leaves a wall where it would have to
# pass 1. Here the growth rate is itself a coordinate, and the rates slide up or down together on their
# logit scales until they give it. One that nears its bound hardly moves, and the others make up for it.

# The slide is found within this distance by bisection, and then polished by Newton's method.
REACH, HALVINGS, POLISHES = 32.0, 13, 2
NUDGE = 1e-4
TRIAL_DRAWS = 200


class Slide:
    """A `Bijection` onto the priors' unbounded scale.

    The first of `rows` holds the logit of the level, and the others hold contrasts, which sliding leaves alone.
    """

    def __init__(self, priors: Priors, ridge: Ridge, rows: list[int]) -> None:
        self.priors, self.ridge, self.rows = priors, ridge, rows
        self.contrasts = linalg.helmert(len(rows))

    def forward(self, v: Array) -> tuple[Array, Array]:
        theta, share = self.priors.bound(v), v[self.rows[0]]
        centred, highest = self.contrasts.T @ v[self.rows[1:]], self._highest(theta)
        slide, slope = self._slide(theta, centred, highest * special.expit(share))
        u = v.copy()
        u[self.rows] = centred + slide
        stretch = np.log(math.sqrt(len(self.rows)) * highest / slope)
        return u, stretch + special.log_expit(share) + special.log_expit(-share)

    def inverse(self, u: np.ndarray) -> np.ndarray:
        theta, v = self.priors.bound(u), u.copy()
        share = _level(self.priors, self.ridge, theta) / self._highest(theta)
        v[self.rows] = [special.logit(share), *self.contrasts @ u[self.rows]]
        return v

    def _slide(self, theta: Array, centred: Array, wanted: Array) -> tuple[Array, Array]:
        """How far to slide to reach that level, and the level's slope there."""

        def gap(slide: Array) -> Array:
            rates = [self.priors.distributions[row].bound(x + slide) for row, x in zip(self.rows, centred, strict=True)]
            return self._level_with(theta, rates) - wanted

        def around(slide: Array) -> tuple[Array, Array]:
            above, below = gap(slide + NUDGE), gap(slide - NUDGE)
            return (above + below) / 2, (above - below) / (2 * NUDGE)

        slide: Array = 0.0
        for halving in range(1, HALVINGS + 1):
            slide = slide + np.where(gap(slide) < 0, 1.0, -1.0) * (REACH / 2**halving)
        for _ in range(POLISHES):
            left, slope = around(slide)
            slide = slide - left / slope
        return slide, around(slide)[1]

    def _highest(self, theta: Array) -> Array:
        betas: list[Any] = [self.priors.distributions[row] for row in self.rows]
        return self._level_with(theta, [beta.upper for beta in betas])

    def _level_with(self, theta: Array, rates: list[Array]) -> Array:
        changed = theta.copy()
        for row, rate in zip(self.rows, rates, strict=True):
            changed[row] = rate
        return _level(self.priors, self.ridge, changed)


def _level(priors: Priors, ridge: Ridge, theta: Array) -> Array:
    """0 at the ridge parameter's least allowed value, and 1 on the ridge: nearly in proportion to growth."""
    params = priors.unpack(theta)
    lower, typical = ridge.guide(params)
    return (params[ridge.parameter] - lower) / (typical - lower)


def sampling_coordinates(model: Model) -> Coordinates:
    """Every beta-distributed parameter that raises the level slides, if draws of the prior then map there and back."""
    priors, ridge = model.priors, model.ridge
    plain = Coordinates(priors, ridge)
    if ridge is None:
        return plain
    theta = priors.sample(np.random.default_rng(0), TRIAL_DRAWS)
    level, raised = _level(priors, ridge, theta), np.eye(len(theta))[..., None] * 1e-6
    rows = [
        row
        for row, prior in enumerate(priors.distributions)
        if isinstance(prior, Beta) and (_level(priors, ridge, theta + raised[row]) > level).all()
    ]
    if len(rows) < 2:
        return plain
    rows.sort(key=lambda row: row != priors.rows[ridge.parameter])
    sliding = Coordinates(priors).after(Slide(priors, ridge, rows))
    return sliding if np.allclose(sliding.to_theta(sliding.from_theta(theta))[0], theta, atol=0) else plain


# A change of coordinates, learned from pilot chains, under which the posterior is nearly a standard normal.
#
# Each parameter's scale is bent so that its marginal is normal, which softens a wall such as the least
# capacity that a growing region allows. Then each, and the first year's noise, is measured from its
# regression on those before it. The density has the map's Jacobian, so a poor pilot costs only speed.

# The normal scores at which a marginal's quantiles are matched. Its slope changes near the inner ones.
SCORES = np.array([-2.5, -1.8, -1.0, 0.0, 1.0, 1.8, 2.5])
SOFTNESS = 0.3
# A tail that the pilot hardly saw must stay within reach.
LEAST_SLOPE = 0.1
GRID = np.linspace(-40, 40, 4001)


@dataclass(frozen=True, eq=False)
class Frame:
    """Its `settings` are data, so learning them compiles nothing. A point is the parameters, then the first noise."""

    model: Model

    @property
    def free(self) -> int:
        return len(self.model.priors.labels)

    @cached_property
    def predictors(self) -> dict[int, list[int]]:
        """Of each entry: the earlier parameters that are shared or of its own region. Shared ones come first."""
        regions = list(range(len(self.model.counts.regions)))
        owners = [r for parameter in self.model.priors.free for r in (regions if parameter.regional else [-1])]
        owners += regions * self.model.sizes[1]
        order = sorted(range(len(owners)), key=lambda row: owners[row] >= 0)
        return {
            row: [other for other in order[: min(place, self.free)] if owners[other] in (-1, owners[row])]
            for place, row in enumerate(order)
        }

    @cached_property
    def unchanged(self) -> np.ndarray:
        """The settings that leave a point as it is."""
        bends = np.tile([0.0, *np.ones(len(SCORES) - 1)], self.free)
        return np.append(bends, np.zeros(sum(map(len, self.predictors.values()))))

    def apply(self, point: Array, settings: Array) -> tuple[Array, Array]:
        """The plain coordinates of each column, and the log Jacobian."""
        bends, weights = self._split(settings)
        rows, weights = list(point), iter(weights)
        for row, others in self.predictors.items():
            rows[row] = sum((next(weights) * rows[other] for other in others), rows[row])
        bent, slopes = zip(*map(_bend, rows, bends), strict=False)
        return np.stack([*bent, *rows[self.free :]]), sum(np.log(slope) for slope in slopes)

    def learn(self, plain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The settings that suit these draws, and the draws as points under them."""
        quantiles = np.quantile(plain[: self.free], special.ndtr(SCORES), axis=1).T
        slopes = np.diff(quantiles) / np.diff(SCORES)
        slopes = np.maximum(slopes, LEAST_SLOPE * slopes.mean(axis=1, keepdims=True) + 1e-9)
        bends, scores = np.column_stack([np.median(plain[: self.free], axis=1), slopes]), plain.copy()
        for row, bend in enumerate(bends):
            scores[row] = np.interp(plain[row], _bend(GRID, bend)[0], GRID)
        centred, points, weights = scores - scores.mean(axis=1, keepdims=True), scores.copy(), list[float]()
        for row, others in self.predictors.items():
            fitted = np.linalg.lstsq(centred[others].T, centred[row])[0]
            points[row] -= fitted @ scores[others]
            weights.extend(fitted)
        return np.append(bends, weights), points

    def _split(self, settings: Array) -> tuple[Array, Array]:
        end = self.free * len(SCORES)
        return settings[:end].reshape(self.free, len(SCORES), *settings.shape[1:]), settings[end:]


def _bend(score: Array, bend: Array) -> tuple[Array, Array]:
    """A rounded broken line through the median, `bend[0]`, with the slopes that follow it; and its own slope."""
    value, slope = bend[0] + bend[1] * score, bend[1] + 0 * score
    for knot, before, after in zip(SCORES[1:-1], bend[1:-1], bend[2:], strict=True):
        root = np.sqrt((score - knot) ** 2 + SOFTNESS**2)
        value = value + (after - before) / 2 * (score + root - np.hypot(knot, SOFTNESS))
        slope = slope + (after - before) / 2 * (1 + (score - knot) / root)
    return value, slope


# The density itself.

PILOT = {"tune": 150, "draws": 200, "maxdepth": 8}
PILOT_PACE = Pace(0.8)
# A tenth of a pilot's draws.
GOOD_PILOT_ESS = 80
CANDIDATES = 2000
START_ATTEMPTS = 5
NO_START = (
    "NUTS found no place to start: the likelihood is zero, or has no gradient, at every draw of the priors that it "
    "tried. Check the data against the priors, or use --engine exact."
)


class Centred(Relaxed):
    """Each normal draw is given as it is, and not as its noise. That suits precise data, and chaos."""

    def normal(self, mean: Array, sd: Array) -> Array:
        value = self.next_noise()
        self._corrections.append(lambda: normal_log_density(value, mean, sd) - normal_log_density(value, 0.0, 1.0))
        return value


class _Recording(Relaxed):
    """Keeps its normal draws, and notes any draw that is only an approximation."""

    def __init__(self, noise: Array) -> None:
        super().__init__(noise)
        self.values: list[Array] = []
        self.relaxes = False

    def normal(self, mean: Array, sd: Array) -> Array:
        self.values.append(super().normal(mean, sd))
        return self.values[-1]

    def count(self, mean: Array, variance_per_mean: Array) -> Array:
        self.relaxes = True
        return super().count(mean, variance_per_mean)

    def whole(self, x: Array) -> Array:
        self.relaxes = True
        return super().whole(x)


class Target:
    """A point is the parameters' coordinates, the first year's noise, and then the later years'."""

    def __init__(self, model: Model, reading: type[Relaxed] = Relaxed) -> None:
        self.model, self.reading = model, reading
        self.coordinates, self.frame = sampling_coordinates(model), Frame(model)
        self.settings, self.placed = self.frame.unchanged, len(self.frame.predictors)
        self.density = Compiled(posterior_tape(model, self._place, len(self.settings), reading))
        self.relaxes = relaxes(model)
        self._start: Callable[[int], np.ndarray] = self._start_from_prior

    def adapted(self, seed: int, runner: Runner) -> "Target":
        """With its frame learned from pilot chains, which are part of the warm-up. Later chains start among theirs.

        A model whose draws are all normal is also tried centred, and the pilot with the more effective draws for each
        gradient decides. On a long series, where a poor pilot is costly, a good first one is enough.
        """
        tried = [self] if self.relaxes else [self, Target(self.model, Centred)]
        tried = [one for one in tried if any(one._can_start(attempt) for attempt in range(START_ATTEMPTS))]
        if not tried:
            raise FitError(NO_START)
        pilots = []
        for one in tried:
            pilots.append((one, trace := one.sample(seed, runner, "NUTS, warming up", PILOT_PACE, **PILOT)))
            easy = _least_ess(trace, self.frame.free) > GOOD_PILOT_ESS and not trace["maxdepth_reached"].any()
            if easy and len(self.model.counts.years) > limits.LONG:
                break
        best, trace = max(pilots, key=lambda pair: _least_ess(pair[1], self.frame.free) / pair[1]["n_steps"].sum())
        points = trace[POINT]
        best.settings, points[: best.placed] = best.frame.learn(points[: best.placed])
        best._start = partial(_one_of, points)
        return best

    def sample(self, seed: int, runner: Runner, label: str, pace: Pace, **settings: int) -> Arrays:
        sampler = as_sampler(self.density, posterior_data(self.model, self.settings))
        return sample_chains(sampler, self._start, seed, runner, label, pace, **settings)

    def unpack(self, points: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The parameters, and each year's noise."""
        theta, first, _ = self._place(points[: self.placed], self.settings)
        shapes, size = self.density.tape.shapes, points.shape[1]
        noise = [*first.reshape(*shapes["first_noise"], size), *points[self.placed :].reshape(*shapes["noise"], size)]
        return theta, noise

    def _place(self, point: Array, settings: Array) -> tuple[Array, Array, Array]:
        plain, log_jacobian = self.frame.apply(point, settings)
        theta, log_prior = self.coordinates.to_theta(plain[: self.frame.free])
        return theta, plain[self.frame.free :], log_prior + log_jacobian

    def _can_start(self, seed: int) -> bool:
        point, data = self._start(seed), posterior_data(self.model, self.settings)
        return bool(np.isfinite([*self.density(point, data), *self.density(point, data, np.ones(1))]).all())

    def _start_from_prior(self, seed: int) -> np.ndarray:
        rng = generator(seed)
        theta, point = search_prior(self.model, rng), 0.1 * rng.standard_normal(self.density.sizes[0])
        point[: len(theta)] = self.coordinates.from_theta(theta)[:, 0]
        if self.reading is Centred:
            quiet = np.ravel([x for draw in _quiet_draws(self.model, theta) for x in draw.values])
            point[len(theta) :] = quiet + 0.01 * point[len(theta) :]
        elif self._log_likelihoods(point[:, None]) == -np.inf:
            # The data may need noise, as when more animals are counted than are expected to exist.
            size = affordable_paths(self.model.counts, CANDIDATES)
            points = rng.standard_normal((len(point), size))
            points[: len(theta)] = self.coordinates.from_theta(self.model.priors.sample(rng, size))
            return points[:, self._log_likelihoods(points).argmax()].copy()
        return point

    def _log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        theta, noise = self.unpack(points)
        return _scored(self.model, theta, noise.__getitem__)


def relaxes(model: Model) -> bool:
    """Whether any of its draws is only approximated."""
    draws = _quiet_draws(model, model.priors.sample(generator(0), 1))
    return any(draw.relaxes or len(draw.values) < draw.used for draw in draws)


def search_prior(model: Model, rng: np.random.Generator) -> np.ndarray:
    """The best of some prior draws, as a column. Starting there keeps a chain out of far, flat corners of the prior."""
    theta = model.priors.sample(rng, affordable_paths(model.counts, CANDIDATES))
    return theta[:, [_scored(model, theta, lambda t: _no_noise(model)).argmax()]]


def _quiet_draws(model: Model, theta: np.ndarray) -> list[_Recording]:
    draws = [_Recording(_no_noise(model)) for _ in model.counts.years]
    with np.errstate(all="ignore"):
        run_forward(model, model.params(theta), draws.__getitem__)
    return draws


def _least_ess(pilot: Arrays, free: int) -> float:
    ess = array_stats.ess(pilot[POINT][:free].reshape(free, CHAINS, -1), method="bulk")
    return float(np.nan_to_num(ess).min())


def _one_of(points: np.ndarray, seed: int) -> np.ndarray:
    return points[:, generator(seed).integers(points.shape[1])].copy()


def _no_noise(model: Model) -> np.ndarray:
    return np.zeros((max(model.sizes[1:]), len(model.counts.regions), 1))


@np.errstate(all="ignore")
def _scored(model: Model, theta: np.ndarray, noise: Callable[[int], np.ndarray]) -> np.ndarray:
    """The log likelihood of each column's relaxed path."""
    params = model.params(theta)
    score = path_log_likelihood(model, run_forward(model, params, lambda t: Relaxed(noise(t)))[0], params)
    score = score + np.zeros(theta.shape[1])
    return np.where(score < np.inf, score, -np.inf)
