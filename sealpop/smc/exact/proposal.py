"""The exact method's unit of work: a batch of proposed parameters, each weighed by an estimate of its likelihood."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sealpop.montecarlo.readings import generator
from sealpop.runs.folder import Arrays
from sealpop.smc.exact.regional import Regional
from sealpop.smc.inner import Inner
from sealpop.smc.linearise import Linearisation
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.resampling import rejection_control
from sealpop.smc.tuning import Estimator

# Draws in a task: enough to fill the compiled loops, and few enough to share among workers.
BATCH = 256
# A draw with less than this share of its batch's mean weight is kept only now and then.
NEGLIGIBLE = 0.1
REGIONAL = "regional_"


class Drawn(NamedTuple):
    """The draws that the prior allows, and their `places` among all. `log_choice` is the weight of `Regional`'s."""

    u: np.ndarray
    log_prior: np.ndarray
    places: np.ndarray
    points: np.ndarray
    log_choice: np.ndarray | float


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture on a space. If that leaves out the regions' own parameters, `regional` fills them in."""

    linear: Linearisation
    space: Space
    mixture: Mixture
    regional: Regional | None = None

    @classmethod
    def prior(cls, linear: Linearisation) -> "Proposal":
        return cls(linear, Space(linear.model), Mixture.prior())

    def draw(self, size: int, rng: np.random.Generator) -> Drawn:
        # Shuffled, so that any stretch of them is a fair sample.
        u = self.mixture.sample(self.space, size, rng)[:, rng.permutation(size)]
        points, log_prior = self.space.to_point(u)
        places = np.flatnonzero(log_prior > -np.inf)
        u, log_prior = u[:, places], log_prior[places]
        if self.regional is None:
            return Drawn(u, log_prior, places, points[:, places], 0.0)
        return Drawn(u, log_prior, places, *self.regional.choose(self.linear, self.space, u, rng))

    def estimator(self, inner: Inner) -> Estimator:
        return Estimator(self.linear, inner, self.space.starts)


@dataclass(frozen=True, eq=False)
class ImportanceSampler:
    proposal: Proposal
    inner: Inner
    batch: int = BATCH

    @property
    def estimator(self) -> Estimator:
        return self.proposal.estimator(self.inner)

    @property
    def cost(self) -> float:
        """Of one draw. Each candidate for the regions' parameters takes a Kalman filter."""
        regional = self.proposal.regional
        return self.estimator.cost + 0.3 * Inner(1, 0).cost(self.estimator.model) * (regional.count if regional else 0)

    def sample(self, stream: tuple[int, ...], index: int) -> Arrays:
        """Batch `index` of the posterior sample, and in "every_log_weight" the weights before thinning."""
        rng = generator(*stream, index)
        u, log_prior, places, points, log_choice = self.proposal.draw(self.batch, rng)
        sample = replace(self.estimator.weigh(points, rng), ancestor=index * self.batch + places)
        every = np.full(self.batch, -np.inf)
        every[places] = sample.log_weight + log_choice + log_prior - self.proposal.mixture.log_density(u, log_prior)
        log_threshold = np.logaddexp.reduce(every) + np.log(NEGLIGIBLE / max(len(places), 1))
        return sample.take(*rejection_control(every[places], log_threshold, rng)).arrays() | {"every_log_weight": every}

    def arrays(self) -> Arrays:
        """For a checkpoint."""
        proposal = self.proposal
        own = {"effort": [self.inner.particles, self.inner.passes], "batch": self.batch}
        own |= {REGIONAL + name: x for name, x in (asdict(proposal.regional) if proposal.regional else {}).items()}
        starts = {"starts": np.array(proposal.space.starts, dtype=int)}
        return asdict(proposal.mixture) | starts | {name: np.asarray(x) for name, x in own.items()}

    @classmethod
    def restored(cls, linear: Linearisation, arrays: Arrays) -> "ImportanceSampler":
        regional: dict[str, Any] = {k.removeprefix(REGIONAL): x for k, x in arrays.items() if k.startswith(REGIONAL)}
        space = Space(linear.model, tuple(map(int, arrays.get("starts", ()))), nested=bool(regional))
        proposal = Proposal(linear, space, Mixture.restored(arrays), Regional(**regional) if regional else None)
        return cls(proposal, Inner(*arrays["effort"].tolist()), int(arrays.get("batch", BATCH)))
