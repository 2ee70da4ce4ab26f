"""Exact paths, and the unbiased likelihood that their weights give.

Under the guide, a large population is so nearly linear that one path will do. A small one needs
several, resampled when their prospects diverge, which makes this a particle filter for each draw
of the parameters. With no guide it is a plain one, which suits any model that can be simulated.

What is carried from year to year is one array: the states, and in its last row their log weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sealpop.compiler.tracing import Layout
from sealpop.engines.exact.batch import Batch
from sealpop.engines.exact.guide import Steering, expected_state, plan
from sealpop.engines.exact.linearise import to_guide
from sealpop.models.draws import Draws
from sealpop.montecarlo.families import gather_copies, resample_copies
from sealpop.montecarlo.normals import standard_normal
from sealpop.montecarlo.readings import Quantiles, Random
from sealpop.results.sample import refuse_nan

# A share of the noise ignores the guide, which bounds the weights where the guide is wrong.
# The more paths there are, the more of them can be spared; but the more regions a path
# spans, the less often luck helps.
UNGUIDED_PER_PATH = 0.01
MOST_UNGUIDED = 0.15
SPARED_YEARS = 3
# Likewise, a share of the resampling ignores how promising the guide thinks each path is.
EVEN_SHARE = 0.15
# Draws go so many at a time that this many numbers are stored, and this many paths stay in cache.
STORED_AT_ONCE = 16_000_000
PATHS_AT_ONCE = 32_768


@dataclass(frozen=True)
class Effort:
    """The paths for each draw, and the passes of the guide. With no passes there is no guide."""

    paths: int
    passes: int = 1

    def __str__(self) -> str:
        return f"{self.paths} {'guided' if self.passes else 'plain'} path{'s' * (self.paths > 1)}"

    @property
    def cost(self) -> float:
        """In unguided paths, roughly."""
        return 4 * (1 + self.passes) + 1.5 * self.paths if self.passes else self.paths


@dataclass(frozen=True, eq=False)
class Followed:
    """One path for each draw, and by (group, draw) the log of an unbiased estimate of the counts' likelihood."""

    path: np.ndarray
    last_state: np.ndarray
    log_likelihood: np.ndarray


def follow(batch: Batch, effort: Effort, rng: np.random.Generator) -> Followed:
    form, years = batch.linear.forms[-1], len(batch.years)
    stored = effort.paths * (form.width + 0.5) + bool(effort.passes) * form.size * (form.draws + form.size)
    each = batch.layout.groups * max(years * stored / STORED_AT_ONCE, effort.paths * form.width / PATHS_AT_ONCE)
    chunks = np.array_split(np.arange(batch.size), int(np.clip(np.ceil(batch.size * each), 1, max(batch.size, 1))))
    parts = [vars(_follow(batch.take(chunk), effort, rng)).values() for chunk in chunks]
    return Followed(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def _follow(batch: Batch, effort: Effort, rng: np.random.Generator) -> Followed:
    walk = Walk()
    with np.errstate(all="ignore"):
        for steering in plan(batch, effort.passes) if effort.passes else [None] * len(batch.years):
            walk = walk.on(batch, effort.paths, rng, steering)
        return walk.picked(batch.layout, rng)


@dataclass(frozen=True, eq=False)
class Walk:
    """Paths through some years. For each of those, `history` has the tracked values and then the parents."""

    carried: np.ndarray | None = None
    history: Sequence[np.ndarray] = ()

    def on(self, batch: Batch, paths: int, rng: np.random.Generator, steering: Steering | None = None) -> "Walk":
        layout = batch.layout
        carried, parents = _year(batch, len(self.history) // 2, self.carried, paths, rng, steering)
        kept = layout.from_model(batch.model.track(list(layout.to_model(carried[:-1]))), paths, batch.size, np.float32)
        if parents is None:
            parents = np.arange(paths, dtype=np.int32).repeat(kept[0, 0].size).reshape(kept[0].shape)
        return Walk(carried, [*self.history, kept, parents])

    def picked(self, layout: Layout, rng: np.random.Generator) -> Followed:
        """One path of each draw, by its weight."""
        assert self.carried is not None
        log_weight, years = self.carried[-1], []
        pick = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(axis=0)[None]

        def chosen(x: np.ndarray) -> np.ndarray:
            return gather_copies(x, pick) if len(log_weight) > 1 else x

        last_state = layout.to_model(chosen(self.carried[:-1]))[:, 0].astype(np.float32)
        for values, parents in zip(self.history[-2::-2], self.history[::-2], strict=True):
            years.append(layout.to_model(chosen(values))[:, 0])
            pick = chosen(parents[None])[0]
        return Followed(np.stack(years[::-1]), last_state, log_mean_weight(self.carried))


def log_mean_weight(carried: np.ndarray) -> np.ndarray:
    """Over the copies, by (group, draw). Where it is undefined, it is −∞."""
    found = carried[-1, 0]
    if carried.shape[1] > 1:
        with np.errstate(all="ignore"):
            top = carried[-1].max(axis=0)
            found = top + np.log(np.exp(carried[-1] - top).mean(axis=0))
    return np.where(found < np.inf, found, -np.inf)


def _year(
    batch: Batch,
    t: int,
    carried: np.ndarray | None,
    paths: int,
    rng: np.random.Generator,
    steering: Steering | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """What is carried out of year t, and each path's parent, if they were resampled."""
    model, layout, params, parents = batch.model, batch.layout, batch.params(t), None
    if steering is not None:
        expected = steering.mean if carried is None else expected_state(batch, t, _guided(batch, carried[:-1]))
    if carried is not None and paths > 1:
        promise = carried[-1] if steering is None else carried[-1] + steering.promise(expected)
        parents, log_chance = resample_copies(promise, 0.0 if steering is None else EVEN_SHARE, rng)
        if parents is not None:
            carried = gather_copies(carried, parents)
            carried[-1] -= log_chance
            if steering is not None:
                expected = gather_copies(expected, parents)
    log_weight = 0.0 if carried is None else carried[-1]

    draw: Draws = _RandomCopies(rng, (paths, layout.regions, batch.size))
    if steering is not None:
        noise, log_ratio = _propose(steering, expected, paths, _unguided(batch, t, paths), rng)
        draw, log_weight = Quantiles(layout.to_model(noise if t else batch.first_noise(noise))), log_weight + log_ratio
    elif batch.starts and not t:
        noise = standard_normal(rng, (batch.linear.forms[0].draws, paths, layout.groups, batch.size))
        draw = Quantiles(layout.to_model(batch.first_noise(noise)))
    before = [] if carried is None else list(layout.to_model(carried[:-1]))
    state = model.next_state(before, params, draw, t) if t else model.first_state(params, draw)
    terms = batch.weighing.of_year(batch, t, before, state) + getattr(draw, "log_correction", 0.0)
    terms = np.broadcast_to(terms, (paths, layout.regions, batch.size))
    refuse_nan(terms, model, t, batch.thetas[t], state[0])

    out = np.empty((len(state) * layout.width + 1, paths, layout.groups, batch.size))
    for target, values in zip(layout.to_model(out[:-1]), state, strict=True):
        target[...] = values
    np.add(log_weight, terms.sum(axis=1, keepdims=True) if layout.width > 1 else terms, out=out[-1])
    return out, parents


def _guided(batch: Batch, states: np.ndarray) -> np.ndarray:
    """The states in the guide's coordinates."""
    if not batch.model.multiplicative:
        return states
    classes = to_guide(batch.model, list(batch.layout.to_model(states)))
    return batch.layout.from_model(classes, states.shape[1], batch.size)


class _RandomCopies(Random):
    """Every path has draws of its own, even of something that the parameters alone decide."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...]) -> None:
        super().__init__(rng, shape[-1])
        self.shape = shape

    def _shape(self, *arrays: np.ndarray) -> tuple[int, ...]:
        return np.broadcast_shapes(super()._shape(*arrays), (self.shape[0], 1, 1))


def _unguided(batch: Batch, t: int, paths: int) -> float:
    """A later year that ignores the guide may waste its path, so a long series can spare fewer of them."""
    share = min(UNGUIDED_PER_PATH * paths, MOST_UNGUIDED) / batch.layout.width
    return share * min(SPARED_YEARS / len(batch.years), 1) if t else share


def _propose(
    steering: Steering, expected: np.ndarray, paths: int, unguided: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Noise, and the log ratio of its prior density to that of the proposal."""
    shape = (paths, *expected.shape[2:])
    plain = standard_normal(rng, (steering.form.draws, *shape))
    noise, log_guide = steering.propose(expected, plain, rng.random(shape) < unguided)
    top = np.maximum(log_guide, 0.0)
    return noise, -top - np.log((1 - unguided) * np.exp(log_guide - top) + unguided * np.exp(-top))
