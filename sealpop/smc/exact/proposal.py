"""The exact method's unit of work: a batch of proposed parameters, each weighed by an estimate of its likelihood."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sealpop.errors import FitError
from sealpop.montecarlo.readings import generator
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import exact_batch, progress_bar
from sealpop.smc.exact.regional import Candidates, Regional
from sealpop.smc.inner import Inner
from sealpop.smc.kalman import Approximation, Correction
from sealpop.smc.linearise import Linearisation
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.resampling import rejection_control
from sealpop.smc.sampler import next_power, tempered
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
        sizes: dict[str, Any] = {"effort": [self.inner.particles, self.inner.passes], "batch": self.batch}
        sizes |= {REGIONAL + name: x for name, x in (asdict(proposal.regional) if proposal.regional else {}).items()}
        if self.surrogate and self.surrogate.correction:
            sizes["correction"] = self.surrogate.correction.terms
        starts = {"starts": np.array(proposal.space.starts, dtype=int)}
        return asdict(proposal.mixture) | starts | {name: np.asarray(x) for name, x in sizes.items()}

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


# Fits a proposal by annealing, so that the sampler needs no starting point and no tuning.
#
# Each round draws from the latest mixture and refits it to a target a little closer to the posterior:
# start^(1 − β) · posterior^β, with β as large as the weights can bear. Every earlier draw is weighted
# again in each round (Cornuet et al.'s adaptive multiple importance sampling), so a poor round cannot
# lose a region that an earlier one found.

# A search that has not reached the posterior by then is given up as it stands.
MAX_ROUNDS, NESTED_ROUNDS = 50, 120
# Once β is 1, more rounds only polish the mixture.
MAX_POLISHING, NESTED_POLISHING = 8, 2
# A step of β must leave this ESS for each coordinate, and a few more: enough to estimate a covariance.
ESS_EACH, ESS_BESIDES = 8, 40
# Approximate likelihoods are so cheap that they can afford this many times that ESS. A minor mode survives the
# smaller steps, and coupled regions often have one.
CARE, COUPLED_CARE = 2, 6
# So many of the largest weights are levelled before a fit, unless the ESS is short and needs more.
LEVELLED = 5


class Impossible(FitError):
    """Next to nothing that was drawn could have produced the data."""


def anneal(
    start: Proposal,
    likelihood: Estimator | Approximation,
    ess_each: float,
    stream: tuple[int, ...],
    runner: Runner,
    label: str,
    most_draws: float = np.inf,
    tail_share: float = 0.0,
) -> Proposal:
    """Fitted to posterior draws with this ESS for each coordinate, or to the best that the `most_draws` give.

    A proposal that is to be sampled from has a `tail_share`, for components that search for long tails.
    """
    size = start.space.size
    each, batches, least = BATCH * max(1, round(size / 5)), 2, ESS_EACH * size + ESS_BESIDES
    if isinstance(likelihood, Approximation) and start.regional is None:
        # It takes less time than sending for it would, so a round is one task, run here.
        care = COUPLED_CARE if start.space.model.moves_together else CARE
        each, batches, least = 2 * care * each, 1, care * least
    rng, mixtures, pool = generator(*stream), [start.mixture], dict[str, np.ndarray]()
    beta, polishing = 0.0, 0
    with progress_bar(label, 1, runner.progress) as advance:
        for first in range(0, MAX_ROUNDS * batches, batches):
            task = partial(_explore, replace(start, mixture=mixtures[-1]), likelihood, each, stream)
            pool = _pooled(pool, runner.gather("", task, range(first, first + batches), here=batches == 1), mixtures)
            if len(pool["log_prior"]) < least:
                mixtures.append(start.mixture)
                continue
            log_base = pool["log_start"] - pool["log_drawn"]
            log_weights = tempered(log_base, pool["log_prior"] + pool["log_likelihood"] - pool["log_start"])
            beta = next_power(log_weights, beta, least)
            if beta == 1 and tail_share:
                mixtures.append(_for_sampling(start.space, pool["u"], log_weights(1), least, rng).reaching(tail_share))
            else:
                mixtures.append(Mixture.fitted(pool["u"], _levelled(log_weights(beta), least), rng))
            advance(beta**0.25)
            polishing += beta == 1
            enough = polishing > MAX_POLISHING or (polishing and Weights(log_weights(beta)).ess > ess_each * size)
            if enough or (first + batches) * each > most_draws:
                break
    if len(pool["log_prior"]) < least:
        raise Impossible(
            f"Only {len(pool['log_prior'])} of {MAX_ROUNDS * batches * each:,} draws from the prior could have "
            "produced the data at all. Check the counts and surveys against each other and against the priors."
        )
    return replace(start, mixture=mixtures[-1])


def search(space: Space, likelihood: Approximation, ess_each: float, stream: tuple[int, ...]) -> Mixture:
    """Quietly, from the prior. If nothing could have produced the data, it is the prior."""
    start = Proposal(likelihood.linear, space, Mixture.prior())
    with suppress(Impossible):
        return anneal(start, likelihood, ess_each, stream, Runner(workers=1), "").mixture
    return start.mixture


def _for_sampling(space: Space, u: np.ndarray, log_weight: np.ndarray, least: int, rng: np.random.Generator) -> Mixture:
    """A far draw matters to the means and SDs by more than its weight, so tails are oversampled."""
    leverage = log_leverage(space.to_point(u)[0], _levelled(log_weight, least))
    return Mixture.fitted(u, _levelled(log_weight + leverage, least), rng)


def _explore(
    proposal: Proposal, likelihood: Estimator | Approximation, size: int, stream: tuple[int, ...], index: int
) -> Arrays:
    """Only the draws that could have produced the data."""
    rng = generator(*stream, index)
    drawn = proposal.draw(size, rng)
    log_likelihood = likelihood(drawn.points, rng) + drawn.log_choice
    arrays = {"u": drawn.u, "log_prior": drawn.log_prior, "log_likelihood": log_likelihood}
    return {name: values[..., log_likelihood > -np.inf] for name, values in arrays.items()}


def _pooled(pool: Arrays, parts: list[Arrays], mixtures: list[Mixture]) -> Arrays:
    """With the latest mixture's draws added, and each draw's density under the first mixture and under all."""
    new = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    by_each = [mixture.log_density(new["u"], new["log_prior"]) for mixture in mixtures]
    new |= {"log_start": by_each[0], "log_drawn": np.logaddexp.reduce(by_each)}
    if not pool:
        return new
    pool["log_drawn"] = np.logaddexp(pool["log_drawn"], mixtures[-1].log_density(pool["u"], pool["log_prior"]))
    return {name: np.concatenate([pool[name], new[name]], axis=-1) for name in new}


def anneal_nested(start: Proposal, stream: tuple[int, ...], runner: Runner, label: str) -> Proposal:
    """The mixture and the regions' own proposals together, to the approximate likelihood of the counts alone."""
    space, rng = replace(start.space, nested=True), generator(*stream)
    mixture, regional = start.mixture, Regional.prior(space, rng)
    least, beta, polishing = ESS_EACH * space.size + ESS_BESIDES, 0.0, 0
    with progress_bar(label, 1, runner.progress) as advance:
        for _ in range(NESTED_ROUNDS):
            u = mixture.sample(space, 2 * BATCH * max(1, round(space.size / 8)), rng)
            log_prior = space.to_point(u)[1]
            u, log_prior = u[:, log_prior > -np.inf], log_prior[log_prior > -np.inf]
            candidates = regional.candidates(start.linear, space, u, rng)
            log_weights = partial(_nested_weights, log_prior - mixture.log_density(u, log_prior), candidates)
            beta = next_power(log_weights, beta, least)
            weights = _levelled(log_weights(beta), least)
            mixture, regional = Mixture.fitted(u, weights, rng), regional.refitted(u, weights, candidates, beta)
            advance(beta**0.25)
            if (polishing := polishing + (beta == 1)) > NESTED_POLISHING:
                break
    return Proposal(start.linear, space, mixture, regional)


def _nested_weights(log_base: np.ndarray, candidates: Candidates, power: float) -> np.ndarray:
    """The power applies inside each region's sum."""
    return log_base + candidates.log_mean(power)


def _levelled(log_weight: np.ndarray, least: int) -> np.ndarray:
    """Normalised weights with the largest few levelled, so that no one draw shapes the mixture."""
    rank = LEVELLED if Weights(log_weight).ess >= least else least // 2
    return Weights(np.minimum(log_weight, np.partition(log_weight, -rank)[-rank])).normalised
