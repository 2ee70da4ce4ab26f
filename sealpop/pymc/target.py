"""What the `nuts` engine samples: the relaxation's compiled density, in coordinates that suit it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from arviz_stats.base import array_stats

from sealpop import limits
from sealpop.compiler.tape import Compiled
from sealpop.errors import FitError
from sealpop.models import Model
from sealpop.models.arrays import Array, normal_log_density
from sealpop.models.draws import Relaxed
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.montecarlo.readings import generator
from sealpop.pymc.chains import CHAINS, POINT, Pace, as_sampler, sample_chains
from sealpop.pymc.densities import posterior_data, posterior_tape
from sealpop.pymc.transforms import Frame, sampling_coordinates
from sealpop.results.sample import affordable_paths
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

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


class _Watched(Relaxed):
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
        gradient decides. On a long series, where a poor pilot is dear, a good first one is enough.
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


def _quiet_draws(model: Model, theta: np.ndarray) -> list[_Watched]:
    draws = [_Watched(_no_noise(model)) for _ in model.counts.years]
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
