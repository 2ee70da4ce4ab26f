"""What ABC learns from: data simulated in batches, their features, and regressions on those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.draws import Expected, Relaxed
from sealpop.models.paths import run_forward
from sealpop.montecarlo.readings import Quantiles, Random
from sealpop.montecarlo.variates import standard_normal
from sealpop.results.sample import Columns
from sealpop.smc.mixture import Space

# Data simulated in batches: all that ABC ever asks of a model, besides its prior.
#
# A particle is the parameters in sampling coordinates, followed by each region's first noise. That
# noise sets the starting population, and left to chance it would spoil nearly every simulation.

# Squares of anything larger would overflow single precision.
LARGEST = 1e15


@dataclass(frozen=True, eq=False)
class Simulated(Columns):
    """Every array has the simulations along its last axis.

    `true` is the counts' mean. `misses` has, for each survey, the simulated value less the real one. A
    simulation whose parameters are impossible, or whose numbers are not finite, has a `log_prior` of −∞.
    """

    particle: np.ndarray
    log_prior: np.ndarray
    path: np.ndarray
    last_state: np.ndarray
    true: np.ndarray
    counts: np.ndarray
    misses: np.ndarray


def space_of(model: Model) -> Space:
    return Space(model, tuple(range(len(model.counts.regions))) if model.sizes[1] else ())


def simulate(model: Model, particle: np.ndarray, rng: np.random.Generator) -> Simulated:
    model, space, size = model.generative, space_of(model), particle.shape[1]
    point, log_prior = space.to_point(particle)
    theta, starts = np.split(point, [len(model.priors.labels)])
    noise = standard_normal(rng, (model.sizes[1], len(model.counts.regions), size))
    noise[:1, : len(starts)] = starts
    first, later = Quantiles(noise), Random(rng, size)
    with np.errstate(all="ignore"):
        params = model.params(np.where(log_prior > -np.inf, theta, model.priors.sample(rng, 1)))
        path, last_state = run_forward(model, params, lambda t: later if t else first)
        log_prior = log_prior + (first.log_correction + np.zeros(noise.shape[1:])).sum(axis=0)
        counted = _tame(model.observed.signals(path.swapaxes(0, 1)))
        true = model.observed.count_moments(slice(None), counted, params)[0]
        counts = model.observed.sample_counts(slice(None), counted, params, rng)
        misses = [
            one.sample_counts(one.row, one.signal_of_path(path, params), params, rng) - one.observation.value
            for one in model.survey_streams
        ]
    used = model.observed.in_likelihood[..., None]
    arrays = [path, last_state, np.where(used, true, 0), np.where(used, counts, 0), np.reshape(misses, (-1, size))]
    with np.errstate(over="ignore"):
        arrays = [values.astype(np.float32) for values in arrays]
    sound = np.all([(np.abs(values) < LARGEST).reshape(-1, size).all(axis=0) for values in arrays], axis=0)
    if not sound.all():
        arrays = [_tame(values) for values in arrays]
    return Simulated(particle, np.where(sound & (log_prior < np.inf), log_prior, -np.inf), *arrays)


def course(model: Model, particle: np.ndarray) -> np.ndarray:
    """The counts, by (year, region, simulation), had there been no chance after the start."""
    theta, starts = np.split(space_of(model).to_point(particle)[0], [len(model.priors.labels)])
    noise = np.zeros((model.sizes[1], len(model.counts.regions), particle.shape[1]))
    noise[:1, : len(starts)] = starts
    with np.errstate(all="ignore"):
        params, first = model.params(theta), Relaxed(noise)
        path = run_forward(model.generative, params, lambda t: Expected() if t else first)[0]
        counted = model.observed.signals(path.swapaxes(0, 1))
        return _tame(model.observed.count_moments(slice(None), counted, params)[0]).astype(np.float32)


def _tame(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < LARGEST, values, 0)


# The regressions that ABC learns from simulations. Rows are simulations.

# Adam's settings: the rows in a step; its rate, which rises over the first steps and then falls to zero; how quickly
# its two averages forget; and the weight decay.
BATCH, RATE, WARM_UP, FORGET, FORGET_SQUARES, DECAY = 256, 0.004, 30, 0.1, 0.01, 0.05
# The held-out rows are scored so many times in training, which costs little beside it.
CHECKS = 20
# The predicted SD stays within e to this power of the targets' own.
LARGEST_LOG_SD = 4.0


def held_out(rows: int) -> int:
    """How many of the last rows a network is not trained on."""
    return min(rows // 10 + 1, 10_000)


@dataclass(frozen=True, eq=False)
class Linear:
    """(x − centre) @ slopes + level."""

    centre: np.ndarray
    slopes: np.ndarray
    level: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre.astype(x.dtype)) @ self.slopes.astype(x.dtype) + self.level.astype(x.dtype)

    @classmethod
    def fitted(cls, x: np.ndarray, y: np.ndarray) -> "Linear":
        """Least squares, with just enough ridge to allow constant and repeated columns."""
        centre, level = x.mean(axis=0, dtype=float), y.mean(axis=0, dtype=float)
        centred = x - centre
        gram = centred.T @ centred
        gram += np.diag(1e-6 * np.diag(gram) + 1e-6)
        return cls(centre, np.linalg.solve(gram, centred.T @ (y - level)), level)

    @classmethod
    def whitening(cls, x: np.ndarray, leading: int | None = None) -> "Linear":
        """To uncorrelated columns of SD 1: the `leading` principal components, or those most like x's own."""
        centre, sd = x.mean(axis=0, dtype=float), x.std(axis=0, dtype=float) + 1e-6
        scaled = (x - centre) / sd
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(x))
        slopes = axes / np.sqrt(variances.clip(0) + 1e-6) / sd[:, None]
        return cls(centre, slopes @ axes.T if leading is None else slopes[:, -leading:], np.zeros(1))


@dataclass(frozen=True, eq=False)
class Network:
    """Two hidden layers that give each target's mean and SD. A layer's last row is its intercept."""

    first: np.ndarray
    second: np.ndarray
    last: np.ndarray

    @classmethod
    def untrained(cls, inputs: int, width: int, targets: int, rng: np.random.Generator) -> "Network":
        """It starts by predicting mean 0 and SD 1."""
        first, second = (rng.standard_normal((n + 1, width), np.float32) / (n + 1) ** 0.5 for n in (inputs, width))
        return cls(first, second, np.zeros((width + 1, 2 * targets), np.float32))

    def hidden(self, x: np.ndarray) -> np.ndarray:
        return self._layers(x)[-1]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._outputs(self.hidden(x))

    def trained(self, x: np.ndarray, y: np.ndarray, steps: int, rng: np.random.Generator) -> "Network":
        """By Adam on the normal log score. The rows held out choose when to stop."""
        x, y, held = x.astype(np.float32), y.astype(np.float32), len(x) - held_out(len(x))
        weights = [layer.copy() for layer in (self.first, self.second, self.last)]
        moving, best, least = Network(*weights), self, self.loss(x[held:], y[held:])
        drifts, squares = ([np.zeros_like(layer) for layer in weights] for _ in range(2))
        for step in range(1, steps + 1):
            rows = rng.integers(held, size=BATCH)
            rate = RATE * min(step / WARM_UP, 1) * (1 - (step - 1) / steps) * (1 - (1 - FORGET_SQUARES) ** step) ** 0.5
            gradients = moving._gradients(x[rows], y[rows])
            for layer, drift, square, gradient in zip(weights, drifts, squares, gradients, strict=True):
                drift += FORGET * (gradient - drift)
                square += FORGET_SQUARES * (gradient * gradient + 1e-12 - square)
                layer -= rate * (drift / np.sqrt(square) + DECAY * layer)
            if (steps - step) % (steps // CHECKS + 1) == 0 and (loss := moving.loss(x[held:], y[held:])) < least:
                best, least = Network(*(layer.copy() for layer in weights)), loss
        return best

    def _layers(self, x: np.ndarray) -> list[np.ndarray]:
        layers = [x.astype(np.float32, copy=False)]
        for weights in (self.first, self.second):
            total = layers[-1] @ weights[:-1]
            total += weights[-1]
            layers.append(np.maximum(total, 0, out=total))
        return layers

    def _outputs(self, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = np.hsplit(hidden @ self.last[:-1] + self.last[-1], 2)
        return mean, np.exp(spread.clip(-LARGEST_LOG_SD, LARGEST_LOG_SD))

    def loss(self, x: np.ndarray, y: np.ndarray) -> float:
        mean, sd = self(x)
        return float(np.mean(np.square((y - mean) / sd) / 2 + np.log(sd)))

    def _gradients(self, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        layers = self._layers(x)
        mean, sd = self._outputs(layers[-1])
        miss = (mean - y) / sd
        # Clipped, so that one wild simulation cannot undo the rest.
        slope, gradients = np.hstack([miss / sd, 1 - miss * miss]).clip(-50, 50), []
        for weights, below in zip((self.last, self.second, self.first), layers[::-1], strict=True):
            gradients.append(np.vstack([below.T @ slope, slope.sum(axis=0)]))
            if weights is not self.first:
                slope = (slope @ weights[:-1].T) * (below > 0)
        return gradients[::-1]


# What ABC's summaries are learned from: features of the counts that suit any model, or the user's own.

# The years in a window.
SPAN = 7
# The width of the network that reads them, and the most that it is trained on, which bounds its memory.
PATTERNS, MOST_WINDOWS = 48, 500_000
# Values more than about this many SDs out are drawn in, so that no few simulations decide a regression.
FAR = 4.0

type OwnSummaries = Callable[[np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class Scale:
    """Centres each column on its median, divides it by its spread, and draws in its tails."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def fitted(cls, x: np.ndarray) -> "Scale":
        low, centre, high = np.quantile(x[:: len(x) // 4000 + 1], [0.05, 0.5, 0.95], axis=0)
        spread = np.where(high > low, (high - low) / 3.3, x.std(axis=0))
        return cls(centre.astype(np.float32), np.where(spread > 0, spread, 1).astype(np.float32))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return FAR * np.arcsinh((x - self.centre) / (FAR * self.spread))


@dataclass(frozen=True, eq=False)
class Windows:
    """Short runs of years in one region, and a network that has learned to read them.

    It is trained to tell the particle, and the middle year's state, from one window alone. Its last hidden
    layer is that window's patterns.
    """

    unit: np.ndarray
    steadied: Scale
    plain: Scale
    network: Network

    @classmethod
    def untrained(cls, model: Model, table: Simulated, unit: np.ndarray, rng: np.random.Generator) -> "Windows":
        used = model.observed.in_likelihood
        views = _steadied(table.counts, unit), np.moveaxis(table.counts, -1, 0)
        network = Network.untrained(3 * SPAN + 2, PATTERNS, len(table.particle) + 1, rng)
        return cls(unit, _by_region(views[0], used), _by_region(views[1], used), network)

    def trained(
        self, model: Model, table: Simulated, steps: int, rng: np.random.Generator, most: int = MOST_WINDOWS
    ) -> "Windows":
        """Further, on at most so many windows."""
        cells = model.observed.counts.values.size
        table = table.take(np.arange(0, len(table), len(table) * cells // most + 1))
        signals = model.observed.signals(table.path.swapaxes(0, 1)).swapaxes(0, 1)
        states = np.stack([normal_scores(signal.ravel()).reshape(signal.shape) for signal in signals])
        particles = Scale.fitted(table.particle.T)(table.particle.T).astype(np.float32)
        targets = np.column_stack([np.repeat(particles, cells, axis=0), states.T.ravel()])
        inputs = self.inputs(model, table.counts).reshape(len(targets), -1)
        return replace(self, network=self.network.trained(inputs, targets, steps, rng))

    def inputs(self, model: Model, counts: np.ndarray, span: int = SPAN) -> np.ndarray:
        """(simulation, year, region, input): the counts on both scales, which are missing, the year and the region."""
        used = model.observed.in_likelihood
        views = self.steadied(_steadied(counts, self.unit)) * used, self.plain(np.moveaxis(counts, -1, 0)) * used
        inputs = np.empty((counts.shape[-1], *used.shape, 3 * span + 2), np.float32)
        for start, values in zip((0, span, 2 * span), (*views, used[None]), strict=True):
            padded = np.pad(values, [(0, 0), (span // 2, span // 2), (0, 0)])
            inputs[..., start : start + span] = sliding_window_view(padded, span, axis=1)
        inputs[..., 2 * span : 3 * span] -= 1
        inputs[..., -2], inputs[..., -1] = (np.indices(used.shape).T / used.shape).T
        return inputs

    def mean_patterns(self, model: Model, counts: np.ndarray) -> np.ndarray:
        used, means = model.observed.in_likelihood, []
        shares = np.full(used.sum(), 1 / max(used.sum(), 1), np.float32)
        # A few at a time, to stay in the processor's cache.
        for few in np.array_split(counts, min(counts.size // 10_000 + 1, counts.shape[-1]), axis=-1):
            patterns = self.network.hidden(self.inputs(model, few)[:, used].reshape(-1, 3 * SPAN + 2))
            means.append(shares @ patterns.reshape(few.shape[-1], len(shares), PATTERNS))
        return np.vstack(means)


@dataclass(frozen=True, eq=False)
class Features:
    """Each count; how rough the counts are, in each region and in all; and any windows' mean patterns.

    `unit` is where each region's counts turn from a linear to a log scale. `errors` estimates each count's error
    from all the counts, in units of its own simulated errors: so known standard errors set the scale.
    """

    unit: np.ndarray
    scale: Scale
    errors: Linear
    windows: Windows | None = None

    @classmethod
    def untrained(cls, model: Model, table: Simulated, rng: np.random.Generator) -> "Features":
        unit = _units(model, table)
        return cls._fitted(model, table, unit, Windows.untrained(model, table, unit, rng))

    def refitted(self, model: Model, table: Simulated) -> "Features":
        return self._fitted(model, table, self.unit, self.windows)

    @classmethod
    def _fitted(cls, model: Model, table: Simulated, unit: np.ndarray, windows: Windows | None) -> "Features":
        counts, true = (_steadied(x, unit)[:, model.observed.in_likelihood] for x in (table.counts, table.true))
        scale = Scale.fitted(counts)
        return cls(unit, scale, errors_from(scale(counts), scale(counts) - scale(true)), windows)

    def scaled(self, model: Model, counts: np.ndarray) -> np.ndarray:
        """(simulation, count), from counts by (year, region, simulation)."""
        return self.scale(_steadied(counts, self.unit)[:, model.observed.in_likelihood])

    def __call__(self, model: Model, counts: np.ndarray) -> np.ndarray:
        """(simulation, feature)."""
        scaled = self.scaled(model, counts)
        patterns = [self.windows.mean_patterns(model, counts)] if self.windows else []
        return np.hstack([scaled, roughness(model, self.errors(scaled)), *patterns], dtype=np.float32)

    @staticmethod
    def names(model: Model) -> list[str]:
        """Of the leading features, which mean something by themselves."""
        used, counts = model.observed.in_likelihood, model.observed.counts
        cells = [f"the count of {counts.regions[r]} in {counts.shown[t]}" for t, r in np.argwhere(used)]
        return cells + [f"the roughness of {counts.regions[r]}" for r in np.flatnonzero(used.any(axis=0))]


def errors_from(known: np.ndarray, errors: np.ndarray) -> Linear:
    return Linear.fitted(known, errors / (errors.std(axis=0) + 1e-6))


def roughness(model: Model, errors: np.ndarray) -> np.ndarray:
    """The log of the errors' sum of squares, in each region and in all."""
    used = model.observed.in_likelihood
    squares = np.square(errors) @ (np.nonzero(used)[1][:, None] == np.flatnonzero(used.any(axis=0)))
    return np.log(np.column_stack([squares, squares.sum(axis=1)]) + 0.1)


def own_features(function: OwnSummaries, model: Model, counts: np.ndarray) -> np.ndarray:
    """(simulation, summary). The function sees one table at a time, with the real one's gaps and unused counts."""
    tables = np.where(model.observed.in_likelihood, np.moveaxis(counts, -1, 0), model.observed.counts.values)
    with np.errstate(all="ignore"):
        summaries = [function(table) for table in tables]
    try:
        return np.array(summaries, dtype=float).reshape(len(tables), -1)
    except (TypeError, ValueError):
        raise InputError("The summaries function must return numbers, and as many for every table.") from None


def normal_scores(values: np.ndarray) -> np.ndarray:
    scores = np.empty(len(values), np.float32)
    scores[np.argsort(values)] = ndtri((np.arange(len(values)) + 0.5) / len(values))
    return scores


def _by_region(values: np.ndarray, used: np.ndarray) -> Scale:
    scales = [
        Scale.fitted(values[:, of_region, r].ravel() if of_region.any() else np.zeros(1))
        for r, of_region in enumerate(used.T)
    ]
    return Scale(np.array([scale.centre for scale in scales]), np.array([scale.spread for scale in scales]))


def _steadied(counts: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return np.arcsinh(np.ascontiguousarray(np.moveaxis(counts, -1, 0)) / unit)


def _units(model: Model, table: Simulated) -> np.ndarray:
    """A log scale where a region's errors grow with its size, from the least of its errors up; else a linear one."""
    units = np.ones(len(model.observed.counts.regions), np.float32)
    for r in np.flatnonzero(model.observed.in_likelihood.any(axis=0)):
        true, counts = (values[model.observed.in_likelihood[:, r], r] for values in (table.true, table.counts))
        # Within each year, so that known errors that differ between years do not count.
        errors = np.take_along_axis(np.abs(counts - true), np.argsort(np.abs(true), axis=1), axis=1)
        small, large = (part.mean(dtype=float) for part in np.array_split(errors, 4, axis=1)[::3])
        smallest = np.abs(counts[counts != 0]).min(initial=np.inf)
        units[r] = max(small, smallest) if large > 1.2 * small else 100 * np.quantile(np.abs(counts), 0.9) + 1e-6
    return units
