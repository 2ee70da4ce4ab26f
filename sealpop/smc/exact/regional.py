"""Many regions: given the shared parameters, each one's own are a small problem apart.

One mixture cannot learn a hundred capacities. So it proposes only the shared parameters, and for each
of its draws every region gets several candidates for its own. One is chosen in proportion to its
approximate likelihood, and the weight allows for the choice, so the sampler stays exact.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from sealpop.smc.kalman import sweep
from sealpop.smc.linearise import Batch, Linearisation
from sealpop.smc.mixture import Space

# With more regional parameters than this, nesting them beats one mixture.
MOST_TOGETHER = 6
# Tails heavier than any posterior's keep the weights bounded.
FREEDOM = 5.0
# Every eighth candidate is this many times wider, in case the regression is wrong.
WIDE_EVERY = 8
WIDER = 5.0
# Candidates are filtered in parts, to stay in the processor's cache.
LANES_AT_ONCE = 16_384


def can_nest(space: Space) -> bool:
    """Only if nothing but the shared parameters ties the regions' priors together."""
    priors, rows, ridge = space.model.priors, space.regional_rows, space.model.ridge
    if space.model.moves_together or rows.size <= MOST_TOGETHER or rows.size == len(priors.labels):
        return False
    theta = priors.sample(np.random.default_rng(0), 2000)
    mixed = theta.copy()
    mixed[rows] = np.roll(theta[rows], 1, axis=-1)
    if ridge and not np.array_equal(ridge.guide(priors.unpack(theta)), ridge.guide(priors.unpack(mixed))):
        return False
    return bool(priors.allows(mixed).all())


@dataclass(frozen=True, eq=False)
class Candidates:
    """`u` is (parameter, region, draw, candidate); `log_ratio`, prior over proposal, lacks the first axis."""

    u: np.ndarray
    log_ratio: np.ndarray
    log_likelihood: np.ndarray

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        return self.log_ratio + power * self.log_likelihood if power else self.log_ratio

    def log_mean(self, power: float = 1.0) -> np.ndarray:
        """For each draw, an estimate of the likelihood to this power, with the regional parameters summed out."""
        return (logsumexp(self.log_weights(power), axis=-1) - np.log(self.u.shape[-1])).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Regional:
    """For each region, Student's t about a regression on the shared coordinates.

    `slopes` is (region, parameter, 1 + shared), and `roots` are the Cholesky factors of the scales.
    """

    slopes: np.ndarray
    roots: np.ndarray
    count: int

    @classmethod
    def prior(cls, space: Space, rng: np.random.Generator) -> "Regional":
        priors, rows = space.model.priors, space.regional_rows
        u = priors.unbound(priors.sample(rng, 4000))[rows].swapaxes(0, 1)
        slopes = np.pad(u.mean(axis=-1, keepdims=True), [(0, 0), (0, 0), (0, space.size)])
        count = WIDE_EVERY * int(np.clip(np.ceil(rows.size / 16), 2, 12))
        return cls(slopes, 0.9 * u.std(axis=-1)[..., None] * np.eye(len(rows)), count)

    def refitted(self, shared: np.ndarray, weights: np.ndarray, candidates: Candidates, power: float) -> "Regional":
        """By weighted least squares. The present scale counts as a few draws, so that none collapses."""
        u, ess = candidates.u.swapaxes(0, 1), 1 / np.square(weights).sum()
        within = np.nan_to_num(softmax(candidates.log_weights(power), axis=-1))
        design = np.vstack([np.ones(len(weights)), shared])
        means = (u * within[:, None]).sum(axis=-1)
        slopes = (means * weights) @ design.T @ np.linalg.pinv((design * weights) @ design.T)
        off = (u - (slopes @ design)[..., None]).reshape(*u.shape[:2], -1)
        scale = (off * (within * weights[:, None]).reshape(len(u), 1, -1)) @ off.mT
        return replace(self, slopes=slopes, roots=np.linalg.cholesky(scale + self.roots @ self.roots.mT * (3 / ess)))

    def candidates(
        self, linear: Linearisation, space: Space, shared: np.ndarray, rng: np.random.Generator
    ) -> Candidates:
        (regions, size, _), draws, count = self.roots.shape, shared.shape[1], int(self.count)
        plain = _student(rng, (regions, size, draws, count))
        plain[..., ::WIDE_EVERY] *= WIDER
        centre = self.slopes @ np.vstack([np.ones(draws), shared])
        u = (centre[..., None] + (self.roots @ plain.reshape(regions, size, -1)).reshape(plain.shape)).swapaxes(0, 1)
        squares = np.square(plain).sum(axis=1)
        log_proposal = np.logaddexp(
            _log_student(squares, size) + np.log1p(-1 / WIDE_EVERY),
            _log_student(squares / WIDER**2, size) - size * np.log(WIDER) - np.log(WIDE_EVERY),
        )
        log_proposal -= np.log(np.einsum("rii->ri", self.roots)).sum(axis=1)[:, None, None]

        theta = space.to_point(shared)[0].repeat(count, axis=1)
        with np.errstate(all="ignore"):
            theta[space.regional_rows], log_prior = space.regional(u.reshape(size, regions, -1))
            parts = np.array_split(theta, -(-regions * theta.shape[1] // LANES_AT_ONCE) or 1, axis=1)
            scores = np.hstack([sweep(Batch.at(linear, part), range(len(linear.forms)))[-1, 0] for part in parts])
        log_ratio = np.where(log_prior < np.inf, log_prior, -np.inf).reshape(squares.shape) - log_proposal
        # A candidate that the approximation rules out may be possible all the same.
        return Candidates(u, log_ratio, np.where(np.abs(scores) < 1e12, scores, -1e12).reshape(squares.shape))

    def choose(
        self, linear: Linearisation, space: Space, shared: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whole points, and the log weight to be multiplied by their exact likelihood."""
        drawn = self.candidates(linear, space, shared, rng)
        pick = (drawn.log_weights() + rng.gumbel(size=drawn.log_ratio.shape)).argmax(axis=-1)[..., None]
        points = space.to_point(shared)[0]
        points[space.regional_rows] = space.regional(np.take_along_axis(drawn.u, pick[None], axis=-1)[..., 0])[0]
        return points, drawn.log_mean() - np.take_along_axis(drawn.log_likelihood, pick, axis=-1).sum(axis=(0, 2))


def _student(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Multivariate along the second axis."""
    return rng.standard_normal(shape) * np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (shape[0], 1, *shape[2:])))


def _log_student(squares: np.ndarray, size: int) -> np.ndarray:
    constant = gammaln((FREEDOM + size) / 2) - gammaln(FREEDOM / 2) - size / 2 * np.log(FREEDOM * np.pi)
    return constant - (FREEDOM + size) / 2 * np.log1p(squares / FREEDOM)
