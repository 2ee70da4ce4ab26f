"""The exact engine's units of work: a batch of proposed parameters, with their likelihoods."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sealpop.exact.batch import Batch
from sealpop.exact.kalman import extended_kalman, tracked
from sealpop.exact.linearise import Linearisation
from sealpop.exact.mixture import Mixture
from sealpop.exact.paths import Effort, follow
from sealpop.exact.regional import Regional
from sealpop.exact.space import Space
from sealpop.kernels.readings import generator
from sealpop.kernels.resampling import rejection_control
from sealpop.models import Model
from sealpop.results.sample import Sample
from sealpop.runs.folder import Arrays

BATCH = 256
# A draw with less than this share of its batch's mean weight is kept only now and then.
NEGLIGIBLE = 0.1
REGIONAL = "regional_"


@dataclass(frozen=True, eq=False)
class Drawn:
    """`u` is what the mixture drew. The rest are of the `possible` columns; `log_inner` is `Regional`'s weight."""

    u: np.ndarray
    log_prior: np.ndarray
    possible: np.ndarray
    points: np.ndarray
    log_inner: np.ndarray | float


@dataclass(frozen=True, eq=False)
class Proposal:
    """With no `effort`, a draw's likelihood is the Kalman filter's approximation."""

    linear: Linearisation
    space: Space
    mixture: Mixture
    stream: tuple[int, ...]
    effort: Effort | None = None
    regional: Regional | None = None
    batch: int = BATCH

    @property
    def model(self) -> Model:
        return self.space.model

    @property
    def cost(self) -> float:
        """Of one draw, in years of one region's plain path."""
        candidates = 0.3 * int(self.regional.count) if self.regional else 0
        return self.model.counts.values.size * ((self.effort.cost if self.effort else 0.3) + candidates)

    def arrays(self) -> Arrays:
        assert self.effort is not None
        inner = {REGIONAL + name: np.asarray(x) for name, x in (asdict(self.regional) if self.regional else {}).items()}
        effort = np.array([self.effort.paths, self.effort.passes])
        own = {"effort": effort, "starts": np.array(self.space.starts, dtype=int), "batch": np.array(self.batch)}
        return asdict(self.mixture) | inner | own

    def restored(self, arrays: Arrays) -> "Proposal":
        """The inverse of `arrays`."""
        saved: dict[str, Any] = dict(arrays)
        inner = {name.removeprefix(REGIONAL): saved.pop(name) for name in arrays if name.startswith(REGIONAL)}
        space = Space(self.model, tuple(map(int, saved.pop("starts", ()))), bool(inner))
        effort, regional = Effort(*saved.pop("effort").tolist()), Regional(**inner) if inner else None
        batch = int(saved.pop("batch", BATCH))
        return replace(self, space=space, mixture=Mixture(**saved), effort=effort, regional=regional, batch=batch)

    def draw(self, size: int, rng: np.random.Generator) -> Drawn:
        u = self.mixture.sample(self.space, size, rng)
        points, log_prior = self.space.to_point(u)
        possible = np.flatnonzero(log_prior > -np.inf)
        if self.regional is None:
            return Drawn(u, log_prior, possible, points[:, possible], 0.0)
        return Drawn(u, log_prior, possible, *self.regional.choose(self.linear, self.space, u[:, possible], rng))

    def weigh(self, points: np.ndarray, rng: np.random.Generator) -> Sample:
        """A path for each column, weighted by an unbiased estimate of its likelihood."""
        assert self.effort is not None
        batch = Batch.at(self.linear, points, self.space.starts)
        found = follow(batch, self.effort, rng)
        log_weight = found.log_likelihood.sum(axis=0) + self.model.log_survey(found.path, batch.params(0))
        return Sample(batch.thetas[0], found.path, found.last_state, log_weight, np.arange(batch.size))

    def approximate(self, points: np.ndarray) -> np.ndarray:
        batch = Batch.at(self.linear, points, self.space.starts)
        with np.errstate(all="ignore"):
            by_group, states = extended_kalman(batch)
            found = by_group.sum(axis=0)
            if self.model.surveys:
                found += self.model.log_survey(tracked(batch, states), batch.params(0))
        return np.where(found < np.inf, found, -np.inf)

    def explore(self, size: int, index: int) -> Arrays:
        """Batch `index`, for adapting the mixture. It holds only what could have produced the data."""
        rng = generator(*self.stream, index)
        drawn = self.draw(size, rng)
        found = self.weigh(drawn.points, rng).log_weight if self.effort else self.approximate(drawn.points)
        found = found + drawn.log_inner
        keep = drawn.possible[found > -np.inf]
        return {"u": drawn.u[:, keep], "log_prior": drawn.log_prior[keep], "log_likelihood": found[found > -np.inf]}

    def sample(self, index: int) -> Arrays:
        """Batch `index` of the posterior sample, and in "every_log_weight" the weights before thinning."""
        rng = generator(*self.stream, index)
        drawn = self.draw(self.batch, rng)
        sample = replace(self.weigh(drawn.points, rng), ancestor=index * self.batch + drawn.possible)
        u, log_prior = drawn.u[:, drawn.possible], drawn.log_prior[drawn.possible]
        every = np.full(self.batch, -np.inf)
        every[drawn.possible] = sample.log_weight + drawn.log_inner + log_prior - self.mixture.log_density(u, log_prior)
        log_threshold = np.logaddexp.reduce(every) + np.log(NEGLIGIBLE / self.batch)
        kept = sample.take(*rejection_control(every[drawn.possible], log_threshold, rng))
        return kept.arrays() | {"every_log_weight": every}
