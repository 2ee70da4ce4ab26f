"""A small particle filter for each of many parameter values: exact paths, and an unbiased likelihood.

Under the guide, a large population is so nearly linear that one path will do. A small one needs
several, resampled when their prospects diverge. With no guide this is the bootstrap filter, which
suits any model that can be simulated.
"""

from dataclasses import dataclass

import numpy as np

from sealpop import limits
from sealpop.models import Model
from sealpop.models.draws import Draws
from sealpop.montecarlo.readings import Quantiles, Random
from sealpop.montecarlo.variates import standard_normal
from sealpop.results.sample import Sample
from sealpop.smc import resampling
from sealpop.smc.linearise import Batch, Linearisation, to_guide
from sealpop.smc.resampling import gather_copies, join, resample_copies
from sealpop.smc.twist import Steering, expected_state, plan

# A share of the noise ignores the guide, which bounds the weights where the guide is wrong. Each such step may waste
# its path, so there can be this many for each path in the first row, and this many in all the later rows together.
UNGUIDED_FIRST, UNGUIDED_LATER = 0.01, 0.03
# A colony of a few pups needs this much, since a normal guide is far too narrow for whole numbers.
MOST_UNGUIDED = 0.3
# Likewise, a share of the resampling ignores how promising the guide thinks each path is.
EVEN_SHARE = 0.15
# Heavy-tailed noise is an even mixture of normals with these SDs.
SPREADS = np.array([1.0, 2.0, 4.0, 8.0])
# Draws go so many at a time that this many numbers are stored, and this many paths stay in cache.
STORED_AT_ONCE = 16_000_000
PATHS_AT_ONCE = 32_768
# Each row has a fixed cost however few draws share it, so a long series may store up to this many times more.
LONG_STORAGE = 4


@dataclass(frozen=True)
class Effort:
    """The paths for each draw, and the passes of the guide. With no passes there is no guide.

    Very unlikely data need rare noise, and states that looked poor at the time. So a `tempering`
    under 1 gives plain paths heavy-tailed noise, and resamples them on that power of their weights.
    """

    paths: int
    passes: int = 1
    tempering: float = 1.0

    def __str__(self) -> str:
        kind = "guided" if self.passes else "plain" if self.tempering == 1 else "widely spread"
        return f"{self.paths} {kind} path{'s' * (self.paths > 1)}"

    @property
    def cost(self) -> float:
        """In plain paths, roughly."""
        return 4 * (1 + self.passes) + 1.5 * self.paths if self.passes else self.paths * (1 + (self.tempering < 1))


@dataclass(frozen=True, eq=False)
class Followed:
    """One path for each draw, and by (group, draw) the log of an unbiased estimate of the data's likelihood."""

    path: np.ndarray
    last_state: np.ndarray
    log_likelihood: np.ndarray


def follow(batch: Batch, effort: Effort, rng: np.random.Generator) -> Followed:
    (classes, _, draws), width, years = batch.model.sizes, batch.layout.width, len(batch.years)
    stored = effort.paths * (width + 0.5) + bool(effort.passes) * classes * (draws + classes) * width**2
    room = STORED_AT_ONCE * np.clip(years / limits.LONG, 1, LONG_STORAGE)
    each = batch.layout.groups * max(years * stored / room, effort.paths * width / PATHS_AT_ONCE)
    chunks = np.array_split(np.arange(batch.size), int(np.clip(np.ceil(batch.size * each), 1, max(batch.size, 1))))
    return join([_follow(batch.take(chunk), effort, rng) for chunk in chunks])


def _follow(batch: Batch, effort: Effort, rng: np.random.Generator) -> Followed:
    walk = None
    with np.errstate(all="ignore"):
        for steering in plan(batch, effort.passes) if effort.passes else [None] * len(batch.years):
            walk = advance(walk, batch, effort, rng, steering)
        assert walk is not None
        return walk.picked(batch, rng)


@dataclass(frozen=True, eq=False)
class Walk:
    """The filters after some years. `state` is (row, path, group, draw), and `log_weight` lacks the rows.

    Each year has its `tracked` values and each path's `parents`. `lost` is the share of each filter's
    weight whose state or likelihood was undefined in the latest year: such a path weighs nothing.
    """

    state: np.ndarray
    log_weight: np.ndarray
    lost: np.ndarray
    tracked: tuple[np.ndarray, ...]
    parents: tuple[np.ndarray, ...]

    @property
    def log_likelihood(self) -> np.ndarray:
        """By (group, draw)."""
        top = self.log_weight.max(axis=0).clip(min=-1e300)
        with np.errstate(divide="ignore"):
            return top + np.log(np.exp(self.log_weight - top).mean(axis=0))

    def picked(self, batch: Batch, rng: np.random.Generator) -> Followed:
        """One path of each draw, by its weight."""
        pick, years = (self.log_weight + rng.gumbel(size=self.log_weight.shape)).argmax(axis=0)[None], []

        def chosen(x: np.ndarray) -> np.ndarray:
            return gather_copies(x, pick) if len(self.log_weight) > 1 else x

        last_state = batch.layout.to_model(chosen(self.state))[:, 0].astype(batch.model.path_type)
        for values, parents in zip(self.tracked[::-1], self.parents[::-1], strict=True):
            years.append(batch.layout.to_model(chosen(values))[:, 0])
            pick = chosen(parents[None])[0]
        return Followed(np.stack(years[::-1]), last_state, self.log_likelihood)


def advance(
    walk: Walk | None, batch: Batch, effort: Effort, rng: np.random.Generator, steering: Steering | None = None
) -> Walk:
    """Resample, propagate and weigh, for the year after `walk`'s last."""
    model, layout, t = batch.model, batch.layout, len(walk.tracked) if walk else 0
    shape = (effort.paths, layout.groups, batch.size)
    parents = np.broadcast_to(np.arange(effort.paths, dtype=np.int32)[:, None, None], shape)
    before, log_weight = (walk.state, walk.log_weight) if walk else (np.empty((0, *shape)), np.zeros(shape))
    if steering is not None:
        expected = expected_state(batch, t, _guided(batch, before)) if t else steering.mean

    if t and effort.paths > 1:
        promise = effort.tempering * log_weight if steering is None else log_weight + steering.promise(expected)
        picks, log_copies = resample_copies(promise, 0.0 if steering is None else EVEN_SHARE, rng)
        if picks is not None:
            parents, before = picks, gather_copies(before, picks)
            log_weight = gather_copies(log_weight[None], picks)[0] - log_copies
            if steering is not None:
                expected = gather_copies(expected, picks)

    draw: Draws = _RandomCopies(rng, effort.paths, batch.size)
    log_ratio: np.ndarray | float = 0.0
    if steering is not None or effort.tempering < 1 or (batch.starts and not t):
        noise = standard_normal(rng, (model.sizes[2 if t else 1] * layout.width, *shape))
        if steering is not None:
            noise, log_ratio = _steered(noise, steering, expected, _unguided(batch, t, effort.paths), rng)
        elif effort.tempering < 1:
            noise, log_ratio = _spread(noise, rng)
        draw = Quantiles(layout.to_model(noise if t else batch.first_noise(noise)))
    old, params = list(layout.to_model(before)), batch.params(t)
    new = model.next_state(old, params, draw, t) if t else model.first_state(params, draw)

    terms = batch.weighing.of_year(batch, t, old, new) + getattr(draw, "log_correction", 0.0)
    terms = np.broadcast_to(terms, (effort.paths, layout.regions, batch.size))
    terms = terms.sum(axis=1, keepdims=True) if layout.width > 1 else terms
    state = layout.from_model(new, effort.paths, batch.size)
    weighed, lost = log_weight + log_ratio + terms, np.zeros(shape[1:])
    if not weighed.max(initial=0) < np.inf or np.isnan(state[: layout.width].max(initial=0)):
        undefined = ~(weighed < np.inf) | np.isnan(state[: layout.width]).any(axis=0)
        shares = np.exp(log_weight - log_weight.max(axis=0))
        weighed[undefined], lost = -np.inf, np.nan_to_num((shares * undefined).sum(axis=0) / shares.sum(axis=0))

    tracked = layout.from_model(model.track(list(layout.to_model(state))), effort.paths, batch.size, model.path_type)
    history = (walk.tracked, walk.parents) if walk else ((), ())
    return Walk(state, weighed, lost, (*history[0], tracked), (*history[1], parents))


def _guided(batch: Batch, states: np.ndarray) -> np.ndarray:
    """The states in the guide's coordinates."""
    if not batch.model.multiplicative:
        return states
    classes = to_guide(batch.model, list(batch.layout.to_model(states)))
    return batch.layout.from_model(classes, states.shape[1], batch.size)


class _RandomCopies(Random):
    """Every path has draws of its own, even of something that the parameters alone decide."""

    def __init__(self, rng: np.random.Generator, paths: int, size: int) -> None:
        super().__init__(rng, size)
        self.paths = paths

    def _shape(self, *arrays: np.ndarray) -> tuple[int, ...]:
        return np.broadcast_shapes(super()._shape(*arrays), (self.paths, 1, 1))


def _unguided(batch: Batch, t: int, paths: int) -> float:
    """The more regions a path spans, the less often luck helps."""
    each = UNGUIDED_LATER / len(batch.years) if t else UNGUIDED_FIRST
    return min(each * paths, MOST_UNGUIDED) / batch.layout.width


def _steered(
    plain: np.ndarray, steering: Steering, expected: np.ndarray, unguided: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The guide's noise, and the log ratio of its prior density to that of the proposal."""
    noise, log_guide = steering.propose(expected, plain, rng.random(plain.shape[1:]) < unguided)
    top = np.maximum(log_guide, 0.0)
    return noise, -top - np.log((1 - unguided) * np.exp(log_guide - top) + unguided * np.exp(-top))


def _spread(plain: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The same for heavy-tailed noise."""
    noise = plain * SPREADS[rng.integers(len(SPREADS), size=plain.shape)]
    half_square = noise * noise / 2
    mixture = sum(np.exp(-half_square / sd**2) / sd for sd in SPREADS) / len(SPREADS)
    return noise, -(half_square + np.log(mixture)).sum(axis=0)


# A bootstrap filter for each of many values of the parameters, all run at once. They are the exact engine's.

# More would add over a third to a filter's time.
SURVEYED_PATHS = 8


@dataclass(frozen=True, eq=False)
class Filters:
    """Each filter's unbiased `log_likelihood` of the rows so far, and that `before` the latest row.

    Any surveys count as part of the last row. Until that is reached, the filters keep their particles in `walk`;
    after it, each keeps only one of its `paths`. `theta` has a column for each filter, and the fixed values too.
    """

    theta: np.ndarray
    before: np.ndarray
    log_likelihood: np.ndarray
    walk: Walk | None
    paths: Followed | None

    def __getitem__(self, indices: np.ndarray) -> "Filters":
        return resampling.take(self, indices)

    def where(self, which: np.ndarray, others: "Filters") -> "Filters":
        """These filters where `which` holds, and the others elsewhere."""
        return resampling.chosen(which, self, others)

    def draws(self, log_weight: np.ndarray | None = None) -> Sample:
        """What to return as `draws`, once the filters have reached the last row."""
        if self.paths is None:
            raise ValueError("Filters have draws only once they have reached the last row.")
        order = np.arange(len(self.log_likelihood))
        weights = np.zeros(len(order)) if log_weight is None else log_weight
        return Sample(self.theta, self.paths.path, self.paths.last_state, weights, order)


def run_filters(model: Model, theta: np.ndarray, particles: int, rows: int, rng: np.random.Generator) -> Filters:
    """Through so many rows. They go a few at a time, so as to stay in cache."""
    at_once = min(PATHS_AT_ONCE, STORED_AT_ONCE // rows) // (particles * len(model.counts.regions))
    chunks = np.array_split(theta, -(-theta.shape[1] // max(at_once, 1)), axis=1)
    return resampling.join([_advanced(model, chunk, None, particles, rows, rng) for chunk in chunks])


def extended(model: Model, filters: Filters, rng: np.random.Generator) -> Filters:
    """Through one more row."""
    if (walk := filters.walk) is None:
        raise ValueError("These filters have reached the last row.")
    return _advanced(model, filters.theta, walk, len(walk.log_weight), 1, rng)


@np.errstate(all="ignore")
def _advanced(
    model: Model, theta: np.ndarray, walk: Walk | None, particles: int, rows: int, rng: np.random.Generator
) -> Filters:
    batch, effort = Batch.at(Linearisation.unguided(model), theta), Effort(particles, passes=0)
    for _ in range(rows - 1):
        walk = advance(walk, batch, effort, rng)
    before = walk.log_likelihood.sum(axis=0) if walk else np.zeros(batch.size)
    walk = advance(walk, batch, effort, rng)
    log_likelihood = walk.log_likelihood.sum(axis=0)
    if len(walk.tracked) < len(model.counts.years):
        return Filters(theta, before, log_likelihood, walk, None)
    path, log_survey = _surveyed(walk, batch, rng) if model.surveys else (walk.picked(batch, rng), 0.0)
    return Filters(theta, before, log_likelihood + log_survey, None, path)


def _surveyed(walk: Walk, batch: Batch, rng: np.random.Generator) -> tuple[Followed, np.ndarray]:
    """Regions that are filtered apart meet only in whole paths. The surveys weigh several of those, and pick one."""
    kept, log_total = walk.picked(batch, rng), np.full(batch.size, -np.inf)
    for _ in range(SURVEYED_PATHS):
        paths = walk.picked(batch, rng)
        log_weight = batch.model.log_survey(paths.path, batch.params(0))
        log_weight = np.where(log_weight < np.inf, log_weight, -np.inf)
        log_total = np.logaddexp(log_total, log_weight)
        kept = resampling.chosen(log_weight + rng.exponential(size=batch.size) > log_total, paths, kept)
    return kept, log_total - np.log(SURVEYED_PATHS)
