"""The exact method's unit of work: a batch of proposed parameters, each weighed by an estimate of its likelihood."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sealpop.montecarlo.readings import generator
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import exact_batch
from sealpop.smc.exact.regional import Regional
from sealpop.smc.inner import Inner
from sealpop.smc.kalman import Approximation, Correction
from sealpop.smc.linearise import Linearisation
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.resampling import rejection_control
from sealpop.smc.tuning import Estimator
from sealpop.smc.weights import Weights

# Draws in a task: enough to fill the compiled loops, and few enough to share among workers.
BATCH = 256
# A draw with less than this share of its batch's mean weight is kept only now and then.
NEGLIGIBLE = 0.1
# One draw in this many passes a screen. Every draw has the least chance, which bounds the harm of a wrong surrogate.
SCREENED, LEAST_CHANCE = 4, 0.02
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

    def log_ratio(self, drawn: Drawn) -> np.ndarray:
        """The weight, but for the likelihood."""
        return drawn.log_choice + drawn.log_prior - self.mixture.log_density(drawn.u, drawn.log_prior)

    def estimator(self, inner: Inner) -> Estimator:
        return Estimator(self.linear, inner, self.space.starts)


@dataclass(frozen=True, eq=False)
class ImportanceSampler:
    """With a `surrogate` for the likelihood, more are proposed than a `batch`, and it screens out the hopeless."""

    proposal: Proposal
    inner: Inner
    batch: int = BATCH
    surrogate: Approximation | None = None

    @property
    def estimator(self) -> Estimator:
        return self.proposal.estimator(self.inner)

    @property
    def cost(self) -> float:
        """Of one draw. Each candidate for the regions' parameters takes a Kalman filter."""
        regional = self.proposal.regional
        return self.estimator.cost + 0.3 * Inner(1, 0).cost(self.estimator.model) * (regional.count if regional else 0)

    @property
    def proposed(self) -> int:
        """For each batch."""
        return SCREENED * self.batch if self.surrogate else self.batch

    def propose(self, index: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Batch `index`: the points that need a likelihood, the rest of their log weights, and a number for each."""
        drawn = self.proposal.draw(self.proposed, rng)
        points, log_ratio = drawn.points, self.proposal.log_ratio(drawn)
        numbers = index * SCREENED * self.batch + drawn.places
        if not self.surrogate:
            return points, log_ratio, numbers
        log_chances = _log_chances(log_ratio + self.surrogate(points), points, self.batch)
        passed = log_chances + rng.standard_exponential(len(numbers)) > 0
        return points[:, passed], (log_ratio - log_chances)[passed], numbers[passed]

    def sample(self, stream: tuple[int, ...], index: int) -> Arrays:
        """Batch `index` of the posterior sample, and in "every_log_weight" the weights before thinning."""
        rng = generator(*stream, index)
        points, log_ratio, numbers = self.propose(index, rng)
        sample = replace(self.estimator.weigh(points, rng), ancestor=numbers)
        log_weight = sample.log_weight + log_ratio
        every = np.pad(log_weight, (0, self.proposed - len(log_weight)), constant_values=-np.inf)
        log_threshold = np.logaddexp.reduce(every) + np.log(NEGLIGIBLE / max(len(log_weight), 1))
        return sample.take(*rejection_control(log_weight, log_threshold, rng)).arrays() | {"every_log_weight": every}

    def arrays(self) -> Arrays:
        """For a checkpoint."""
        proposal = self.proposal
        own: dict[str, Any] = {"effort": [self.inner.particles, self.inner.passes], "batch": self.batch}
        own |= {REGIONAL + name: x for name, x in (asdict(proposal.regional) if proposal.regional else {}).items()}
        if self.surrogate and self.surrogate.correction:
            own["correction"] = self.surrogate.correction.terms
        starts = {"starts": np.array(proposal.space.starts, dtype=int)}
        return asdict(proposal.mixture) | starts | {name: np.asarray(x) for name, x in own.items()}

    @classmethod
    def restored(cls, linear: Linearisation, arrays: Arrays) -> "ImportanceSampler":
        regional: dict[str, Any] = {k.removeprefix(REGIONAL): x for k, x in arrays.items() if k.startswith(REGIONAL)}
        space = Space(linear.model, tuple(map(int, arrays.get("starts", ()))), nested=bool(regional))
        proposal = Proposal(linear, space, Mixture.restored(arrays), Regional(**regional) if regional else None)
        sampler = cls(proposal, Inner(*arrays["effort"].tolist()), exact_batch(arrays))
        if "correction" not in arrays:
            return sampler
        correction = Correction(Space(linear.model), arrays["correction"])
        return replace(sampler, surrogate=Approximation(linear, space.starts, correction=correction))


def log_leverage(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How much each draw matters to the SDs, beyond its weight. Half of this would be best for the means."""
    squares = np.square(points - (points @ weights)[:, None])
    return np.log1p((squares / (squares @ weights + 1e-20 * np.square(points[:, 0]) + 1e-300)[:, None]).max(axis=0) / 3)


def _log_chances(log_weight: np.ndarray, points: np.ndarray, wanted: float) -> np.ndarray:
    """Of each draw's passing the screen: in proportion to how much it matters, so that about `wanted` do."""
    if not np.isfinite(log_weight.max(initial=-np.inf)):
        return np.zeros(len(log_weight))
    weights = Weights(log_weight).normalised
    chances = weights * np.exp(0.6 * log_leverage(points, weights))
    chances *= wanted / chances.sum()
    for _ in range(6):
        chances *= wanted / chances.clip(LEAST_CHANCE, 1).sum()
    return np.log(chances.clip(LEAST_CHANCE, 1))
