"""What ABC's summaries are learned from: features of the counts that suit any model, or the user's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from sealpop.engines.abc.network import Linear, Network
from sealpop.engines.abc.simulated import Simulated
from sealpop.errors import InputError
from sealpop.models import Model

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
        states = np.stack([normal_scores(own.ravel()).reshape(own.shape) for own in signals])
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
        found = [function(table) for table in tables]
    try:
        return np.array(found, dtype=float).reshape(len(tables), -1)
    except (TypeError, ValueError):
        raise InputError("The summaries function must return numbers, and as many for every table.") from None


def normal_scores(values: np.ndarray) -> np.ndarray:
    scores = np.empty(len(values), np.float32)
    scores[np.argsort(values)] = ndtri((np.arange(len(values)) + 0.5) / len(values))
    return scores


def _by_region(values: np.ndarray, used: np.ndarray) -> Scale:
    scales = [Scale.fitted(values[:, own, r].ravel() if own.any() else np.zeros(1)) for r, own in enumerate(used.T)]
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
