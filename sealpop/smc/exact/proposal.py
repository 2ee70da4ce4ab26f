"""The exact engine's units of work: a batch of proposed parameters, with their likelihoods."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results.sample import Sample
from sealpop.runs.folder import Arrays
from sealpop.smc.exact.regional import Regional
from sealpop.smc.exact.screen import Screen, log_chances
from sealpop.smc.inner import Effort, follow
from sealpop.smc.kalman import extended_kalman, sweep, tracked
from sealpop.smc.linearise import Batch, Linearisation, Weighing
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.resampling import rejection_control

# Draws in a task: enough to fill the compiled loops, and few enough to share among workers.
BATCH = 256
# A draw with less than this share of its batch's mean weight is kept only now and then.
NEGLIGIBLE = 0.1
# One draw in this many passes a screen.
SCREENED = 4
REGIONAL = "regional_"


@dataclass(frozen=True, eq=False)
class Drawn:
    """The draws that the prior allows, and their `places` among all. `log_inner` is `Regional`'s weight."""

    u: np.ndarray
    log_prior: np.ndarray
    places: np.ndarray
    points: np.ndarray
    log_inner: np.ndarray | float


@dataclass(frozen=True, eq=False)
class Proposal:
    """With no `effort`, a draw's likelihood is the Kalman filter's approximation, as any `screen` corrects it."""

    linear: Linearisation
    space: Space
    mixture: Mixture
    stream: tuple[int, ...]
    effort: Effort | None = None
    regional: Regional | None = None
    batch: int = BATCH
    screen: Screen | None = None
    # For the limit, the approximation may cover only the first `years`, and weigh them by another rule.
    years: int | None = None
    weighing: Weighing = field(default_factory=Weighing)

    @classmethod
    def at_prior(cls, linear: Linearisation, *stream: int) -> "Proposal":
        return cls(linear, Space(linear.model), Mixture.prior(), stream)

    @property
    def model(self) -> Model:
        return self.space.model

    @property
    def cost(self) -> float:
        """Of one draw, in years of one region's plain path."""
        approximate = 0.3 * (1 + (int(self.regional.count) if self.regional else 0))
        exact = self.effort.cost / (SCREENED if self.screen else 1) if self.effort else 0
        return self.length * (approximate + exact)

    @property
    def length(self) -> float:
        """The years and regions, each counted as a share of the British model's seven draws."""
        return self.model.counts.values.size * float(np.clip(self.model.sizes[2] / 7, 0.3, 1))

    def arrays(self) -> Arrays:
        assert self.effort is not None
        inner = {REGIONAL + name: np.asarray(x) for name, x in (asdict(self.regional) if self.regional else {}).items()}
        effort = np.array([self.effort.paths, self.effort.passes])
        own = {"effort": effort, "starts": np.array(self.space.starts, dtype=int), "batch": np.array(self.batch)}
        return asdict(self.mixture) | inner | own | ({"screen": self.screen.terms} if self.screen else {})

    def restored(self, arrays: Arrays) -> "Proposal":
        """The inverse of `arrays`."""
        saved: dict[str, Any] = dict(arrays)
        inner = {name.removeprefix(REGIONAL): saved.pop(name) for name in arrays if name.startswith(REGIONAL)}
        space = Space(self.model, tuple(map(int, saved.pop("starts", ()))), bool(inner))
        effort, regional = Effort(*saved.pop("effort").tolist()), Regional(**inner) if inner else None
        batch, screen = int(saved.pop("batch", BATCH)), Screen(saved.pop("screen")) if "screen" in saved else None
        return Proposal(self.linear, space, Mixture(**saved), self.stream, effort, regional, batch, screen)

    def draw(self, size: int, rng: np.random.Generator) -> Drawn:
        # Shuffled, so that any stretch of them is a fair sample.
        u = self.mixture.sample(self.space, size, rng)[:, rng.permutation(size)]
        points, log_prior = self.space.to_point(u)
        places = np.flatnonzero(log_prior > -np.inf)
        u, log_prior = u[:, places], log_prior[places]
        if self.regional is None:
            return Drawn(u, log_prior, places, points[:, places], 0.0)
        return Drawn(u, log_prior, places, *self.regional.choose(self.linear, self.space, u, rng))

    def weigh(self, points: np.ndarray, rng: np.random.Generator) -> Sample:
        """A path for each column, weighted by an unbiased estimate of its likelihood."""
        assert self.effort is not None
        batch = Batch.at(self.linear, points, self.space.starts)
        found = follow(batch, self.effort, rng)
        with np.errstate(all="ignore"):
            log_weight = found.log_likelihood.sum(axis=0) + self.model.log_survey(found.path, batch.params(0))
        log_weight[found.log_likelihood.min(axis=0) == -np.inf] = -np.inf
        return Sample(batch.thetas[0], found.path, found.last_state, log_weight, np.arange(batch.size))

    def approximate(self, drawn: Drawn) -> np.ndarray:
        batch = replace(Batch.at(self.linear, drawn.points, self.space.starts), weighing=self.weighing)
        with np.errstate(all="ignore"):
            if self.model.surveys and self.years is None:
                by_group, states, _ = extended_kalman(batch)
                found = by_group.sum(axis=0) + self.model.log_survey(tracked(batch, states), batch.params(0))
            else:
                found = sweep(batch, batch.years[: self.years])[-1, 0].sum(axis=0)
        found += self.screen.correction(drawn.u) if self.screen else 0.0
        return np.where(found < np.inf, found, -np.inf)

    def explore(self, size: int, index: int) -> Arrays:
        """Batch `index`, for adapting the mixture. It holds only what could have produced the data."""
        rng = generator(*self.stream, index)
        drawn = self.draw(size, rng)
        found = self.weigh(drawn.points, rng).log_weight if self.effort else self.approximate(drawn)
        own = {
            "u": drawn.u,
            "points": drawn.points,
            "log_prior": drawn.log_prior,
            "log_likelihood": found + drawn.log_inner,
        }
        return {name: values[..., found > -np.inf] for name, values in own.items()}

    def log_ratio(self, drawn: Drawn) -> np.ndarray:
        """The weight, but for the likelihood."""
        return drawn.log_inner + drawn.log_prior - self.mixture.log_density(drawn.u, drawn.log_prior)

    def sample(self, index: int) -> Arrays:
        """Batch `index` of the posterior sample, and in "every_log_weight" the weights before thinning."""
        rng = generator(*self.stream, index)
        drawn = self.draw(self.batch, rng)
        log_ratio, passed = self.log_ratio(drawn), np.arange(len(drawn.places))
        if self.screen:
            chances = log_chances(log_ratio + self.approximate(drawn), drawn.points, self.batch / SCREENED)
            log_ratio, passed = (
                log_ratio - chances,
                np.flatnonzero(chances + rng.standard_exponential(len(chances)) > 0),
            )
        places = drawn.places[passed]
        sample = replace(self.weigh(drawn.points[:, passed], rng), ancestor=index * self.batch + places)
        every = np.full(self.batch, -np.inf)
        every[places] = sample.log_weight + log_ratio[passed]
        log_threshold = np.logaddexp.reduce(every) + np.log(NEGLIGIBLE / max(len(places), 1))
        return sample.take(*rejection_control(every[places], log_threshold, rng)).arrays() | {"every_log_weight": every}
