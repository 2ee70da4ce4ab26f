"""A small particle filter for each of many values of the parameters, all run side by side.

Each gives an exact path, and an unbiased estimate of the likelihood. The bootstrap filter suits any model that can be
simulated. Under a twisted proposal, a large population is so nearly linear that one particle will do.
"""

from dataclasses import dataclass, replace

import numpy as np

from sealpop import limits
from sealpop.models import Model
from sealpop.models.draws import Draws
from sealpop.montecarlo.readings import Quantiles, Random
from sealpop.montecarlo.variates import standard_normal
from sealpop.results.sample import Sample
from sealpop.smc.core import Filter, Particles, Resampled
from sealpop.smc.linearise import Batch, Linearisation, to_linear
from sealpop.smc.resampling import chosen, gather_copies, join, resample_copies, take
from sealpop.smc.twist import expected_state, twists

# A share of the noise ignores the twist, which bounds the weights where it is wrong. Each such step may waste its
# particle, so there can be this many for each particle in the first row, and this many in all later rows together.
UNTWISTED_FIRST, UNTWISTED_LATER = 0.01, 0.03
# A colony of a few pups needs this much, since a normal proposal is far too narrow for whole numbers.
MOST_UNTWISTED = 0.3
# Heavy-tailed noise is an even mixture of normals with these SDs.
SPREADS = np.array([1.0, 2.0, 4.0, 8.0])
# Filters go so many at a time that this many numbers are stored, and this many particles stay in cache.
STORED_AT_ONCE, PARTICLES_AT_ONCE = 16_000_000, 32_768
# Each row has a fixed cost however few filters share it, so a long series may store up to this many times more.
LONG_STORAGE = 4
# The surveys weigh so many whole paths of each filter. More would add over a third to its time.
SURVEYED_PATHS = 8


@dataclass(frozen=True, eq=False)
class Lines:
    """The state `now` is (row, particle, group, filter). Each row so far has its `tracked` values and `parents`."""

    now: np.ndarray
    tracked: tuple[np.ndarray, ...] = ()
    parents: tuple[np.ndarray, ...] = ()


type Walk = Particles[Lines]


def log_likelihood(walk: Walk) -> np.ndarray:
    """Each filter's estimate. Groups of regions that are independent are filtered apart, so theirs multiply."""
    top = walk.log_weight.max(axis=0).clip(min=-1e300)
    with np.errstate(divide="ignore"):
        return (top + np.log(np.exp(walk.log_weight - top).mean(axis=0))).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Followed:
    """One path of each filter, and its estimate of the likelihood."""

    path: np.ndarray
    last_state: np.ndarray
    log_likelihood: np.ndarray


@dataclass(eq=False)
class Bootstrap(Filter[Lines]):
    """`size` particles for each column of the `batch`. Paths keep what the model tracks, or else `whole_states`."""

    batch: Batch
    size: int
    rng: np.random.Generator
    whole_states: bool = False
    # The share of the resampling that ignores the chances.
    even_share = 0.0

    def start(self, state: np.ndarray | None = None) -> Walk:
        """Before the first row, or from the model's `state` in a later one."""
        layout, filters = self.batch.layout, self.batch.size
        log_weight = np.zeros((self.size, layout.groups, filters))
        now = np.empty((0, *log_weight.shape)) if state is None else layout.from_model(list(state), self.size, filters)
        return Particles(Lines(now), log_weight)

    def log_chances(self, t: int, particles: Walk) -> np.ndarray | None:
        return particles.log_weight if t and self.size > 1 else None

    def resample(self, t: int, log_chances: np.ndarray) -> Resampled | None:
        resampled = resample_copies(log_chances, self.even_share, self.rng)
        return resampled and Resampled(*resampled)

    def move(self, t: int, particles: Walk, parents: np.ndarray | None) -> tuple[Lines, np.ndarray]:
        batch, model, layout, lines = self.batch, self.batch.model, self.batch.layout, particles.state
        before = lines.now if parents is None else gather_copies(lines.now, parents)
        draw, log_ratio = self.propose(t, lines.now, parents)
        old, params = list(layout.to_model(before)), batch.params(t)
        new = model.next_state(old, params, draw, t) if t else model.first_state(params, draw)
        now = layout.from_model(new, self.size, batch.size)

        terms = batch.weighing.of_year(batch, t, old, new) + getattr(draw, "log_correction", 0.0)
        terms = np.broadcast_to(terms, (self.size, layout.regions, batch.size))
        log_gain = log_ratio + (terms.sum(axis=1, keepdims=True) if layout.width > 1 else terms)
        if np.isnan(now[: layout.width].max(initial=0)):
            log_gain = np.where(np.isnan(now[: layout.width]).any(axis=0), np.nan, log_gain)

        tracked = now
        if not self.whole_states:
            tracked = layout.from_model(model.track(list(layout.to_model(now))), self.size, batch.size, model.path_type)
        if parents is None:
            parents = np.broadcast_to(np.arange(self.size, dtype=np.int32)[:, None, None], log_gain.shape)
        return Lines(now, (*lines.tracked, tracked), (*lines.parents, parents)), log_gain

    def propose(self, t: int, before: np.ndarray, parents: np.ndarray | None) -> tuple[Draws, np.ndarray | float]:
        """Row t's draws, and the log of their density under the model over that under this proposal."""
        if self.batch.starts and not t:
            return self._draws_from(t, self._plain_noise(t)), 0.0
        return _RandomCopies(self.rng, self.size, self.batch.size), 0.0

    def pick(self, walk: Walk) -> Followed:
        """One path of each filter, by its weight."""
        layout, lines, rows = self.batch.layout, walk.state, []
        pick = (walk.log_weight + self.rng.gumbel(size=walk.log_weight.shape)).argmax(axis=0)[None]

        def picked(values: np.ndarray) -> np.ndarray:
            return gather_copies(values, pick) if self.size > 1 else values

        last_state = layout.to_model(picked(lines.now))[:, 0].astype(self.batch.model.path_type)
        for values, parents in zip(lines.tracked[::-1], lines.parents[::-1], strict=True):
            rows.append(layout.to_model(picked(values))[:, 0])
            pick = picked(parents[None])[0]
        return Followed(np.stack(rows[::-1]), last_state, log_likelihood(walk))

    def _plain_noise(self, t: int) -> np.ndarray:
        layout, draws = self.batch.layout, self.batch.model.sizes[2 if t else 1]
        return standard_normal(self.rng, (draws * layout.width, self.size, layout.groups, self.batch.size))

    def _draws_from(self, t: int, noise: np.ndarray) -> Draws:
        return Quantiles(self.batch.layout.to_model(noise if t else self.batch.first_noise(noise)))


class _RandomCopies(Random):
    """Every particle has draws of its own, even of something that the parameters alone decide."""

    def __init__(self, rng: np.random.Generator, particles: int, filters: int) -> None:
        super().__init__(rng, filters)
        self.particles = particles

    def _shape(self, *arrays: np.ndarray) -> tuple[int, ...]:
        return np.broadcast_shapes(super()._shape(*arrays), (self.particles, 1, 1))


@dataclass(eq=False)
class HeavyTailed(Bootstrap):
    """For very unlikely data, which need rare noise, and states that looked poor at the time."""

    tempering: float = 1.0

    def log_chances(self, t: int, particles: Walk) -> np.ndarray | None:
        return self.tempering * particles.log_weight if t else None

    def propose(self, t: int, before: np.ndarray, parents: np.ndarray | None) -> tuple[Draws, np.ndarray]:
        plain = self._plain_noise(t)
        noise = plain * SPREADS[self.rng.integers(len(SPREADS), size=plain.shape)]
        half_square = noise * noise / 2
        mixture = sum(np.exp(-half_square / sd**2) / sd for sd in SPREADS) / len(SPREADS)
        return self._draws_from(t, noise), -(half_square + np.log(mixture)).sum(axis=0)


@dataclass(eq=False)
class Twisted(Bootstrap):
    """The noise is steered towards all the later data, by a linearisation that is refined in so many `passes`."""

    passes: int = 1
    even_share = 0.15

    def __post_init__(self) -> None:
        with np.errstate(all="ignore"):
            self.twists = twists(self.batch, self.passes)
        self._last: tuple[np.ndarray, ...] = ()

    def log_chances(self, t: int, particles: Walk) -> np.ndarray | None:
        if not t or self.size == 1:
            return None
        return particles.log_weight + self.twists[t].look_ahead(self._expected(t, particles.state.now))

    def propose(self, t: int, before: np.ndarray, parents: np.ndarray | None) -> tuple[Draws, np.ndarray]:
        expected = self._expected(t, before) if t else self.twists[0].mean
        expected = expected if parents is None else gather_copies(expected, parents)
        # The more regions a particle spans, the less often luck helps.
        each = UNTWISTED_LATER / len(self.batch.years) if t else UNTWISTED_FIRST
        share = min(each * self.size, MOST_UNTWISTED) / self.batch.layout.width
        plain = self._plain_noise(t)
        noise, log_twist = self.twists[t].propose(expected, plain, self.rng.random(plain.shape[1:]) < share)
        top = np.maximum(log_twist, 0.0)
        return self._draws_from(t, noise), -top - np.log((1 - share) * np.exp(log_twist - top) + share * np.exp(-top))

    def _expected(self, t: int, before: np.ndarray) -> np.ndarray:
        """Row t's state at zero noise. The look-ahead and the move both need it, so the last one is kept."""
        if not self._last or self._last[0] is not before:
            batch, point = self.batch, before
            if batch.model.multiplicative:
                classes = to_linear(batch.model, list(batch.layout.to_model(before)))
                point = batch.layout.from_model(classes, self.size, batch.size)
            self._last = before, expected_state(batch, t, point)
        return self._last[1]


@dataclass(frozen=True)
class Inner:
    """Which filter each value of the parameters gets: twisted in so many `passes`, or heavy-tailed, or bootstrap."""

    particles: int
    passes: int = 1
    tempering: float = 1.0

    def __str__(self) -> str:
        kind = "twisted" if self.passes else "bootstrap" if self.tempering == 1 else "heavy-tailed"
        return f"{self.particles:,} {kind} {'particle' if self.particles == 1 else 'particles'}"

    def cost(self, model: Model) -> float:
        """Roughly, in rows of one region's bootstrap particle in the British model, which makes seven draws in each."""
        each = 1.5 if self.passes else 1 if self.tempering == 1 else 2
        twisting = 4 * (1 + self.passes) if self.passes else 0
        return (
            model.counts.values.size * float(np.clip(model.sizes[2] / 7, 0.3, 1)) * (twisting + each * self.particles)
        )

    def filter(self, batch: Batch, rng: np.random.Generator, whole_states: bool = False) -> Bootstrap:
        if self.passes:
            return Twisted(batch, self.particles, rng, whole_states, self.passes)
        if self.tempering < 1:
            return HeavyTailed(batch, self.particles, rng, whole_states, self.tempering)
        return Bootstrap(batch, self.particles, rng, whole_states)

    def follow(self, batch: Batch, rng: np.random.Generator) -> Followed:
        """Through all the batch's rows."""
        (classes, _, draws), width, rows = batch.model.sizes, batch.layout.width, len(batch.years)
        stored = self.particles * (width + 0.5) + bool(self.passes) * classes * (draws + classes) * width**2
        room = STORED_AT_ONCE * np.clip(rows / limits.LONG, 1, LONG_STORAGE)
        each = batch.layout.groups * max(rows * stored / room, self.particles * width / PARTICLES_AT_ONCE)
        chunks = np.array_split(np.arange(batch.size), int(np.clip(np.ceil(batch.size * each), 1, max(batch.size, 1))))
        filters = (self.filter(batch.take(chunk), rng) for chunk in chunks)
        return join([one.pick(one.run(one.start(), batch.years)) for one in filters])


@dataclass(frozen=True, eq=False)
class Filters:
    """Bootstrap filters as an algorithm holds them: each one's `log_likelihood`, and that `before` the latest row.

    Any surveys count as part of the last row. Until that is reached, the filters keep their particles in `walk`;
    after it, each keeps only one of its `paths`. `theta` has a column for each filter, and the fixed values too.
    """

    theta: np.ndarray
    before: np.ndarray
    log_likelihood: np.ndarray
    walk: Walk | None
    paths: Followed | None

    @classmethod
    def run(cls, model: Model, theta: np.ndarray, particles: int, rows: int, rng: np.random.Generator) -> "Filters":
        """Through so many rows. They go a few at a time, so as to stay in cache."""
        at_once = min(PARTICLES_AT_ONCE, STORED_AT_ONCE // rows) // (particles * len(model.counts.regions))
        linear, parts = Linearisation.untraced(model), []
        for chunk in np.array_split(theta, -(-theta.shape[1] // max(at_once, 1)), axis=1):
            inner = Bootstrap(Batch.at(linear, chunk), particles, rng)
            parts.append(cls._after(inner, inner.run(inner.start(), range(rows - 1))))
        return join(parts)

    def extended(self, model: Model, rng: np.random.Generator) -> "Filters":
        """Through one more row."""
        if self.walk is None:
            raise ValueError("These filters have reached the last row.")
        batch = Batch.at(Linearisation.untraced(model), self.theta)
        return self._after(Bootstrap(batch, len(self.walk.log_weight), rng), self.walk)

    @classmethod
    @np.errstate(all="ignore")
    def _after(cls, inner: Bootstrap, before: Walk) -> "Filters":
        batch, t = inner.batch, len(before.state.tracked)
        walk = inner.step(t, before)
        filters = cls(batch.thetas[0], log_likelihood(before), log_likelihood(walk), walk, None)
        if t < batch.years[-1]:
            return filters
        if not batch.model.surveys:
            return replace(filters, walk=None, paths=inner.pick(walk))
        # Regions that are filtered apart meet only in whole paths. The surveys weigh several of those, and pick one.
        kept, log_total = inner.pick(walk), np.full(batch.size, -np.inf)
        for _ in range(SURVEYED_PATHS):
            paths = inner.pick(walk)
            log_weight = batch.model.log_survey(paths.path, batch.params(0))
            log_weight = np.where(log_weight < np.inf, log_weight, -np.inf)
            log_total = np.logaddexp(log_total, log_weight)
            kept = chosen(log_weight + inner.rng.exponential(size=batch.size) > log_total, paths, kept)
        surveyed = filters.log_likelihood + log_total - np.log(SURVEYED_PATHS)
        return replace(filters, log_likelihood=surveyed, walk=None, paths=kept)

    def __getitem__(self, indices: np.ndarray) -> "Filters":
        return take(self, indices)

    def where(self, which: np.ndarray, others: "Filters") -> "Filters":
        """These filters where `which` holds, and the others elsewhere."""
        return chosen(which, self, others)

    def draws(self, log_weight: np.ndarray | None = None) -> Sample:
        """What to return as `draws`, once the filters have reached the last row."""
        if self.paths is None:
            raise ValueError("Filters have draws only once they have reached the last row.")
        order = np.arange(len(self.log_likelihood))
        weights = np.zeros(len(order)) if log_weight is None else log_weight
        return Sample(self.theta, self.paths.path, self.paths.last_state, weights, order)
