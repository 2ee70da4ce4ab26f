"""The proposal for the parameters: Student's t components fitted to weighted draws, and the prior.

Importance sampling fails when the proposal's tails are thinner than the posterior's. So one wide,
heavy-tailed component and a share of the prior itself always stay in the mixture.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import gammaln, softmax

from sealpop.exact.space import Space
from sealpop.exact.warp import fit_warp, straight, unwarped, warped

FREEDOM = 12.0
WIDE_FREEDOM = 4.0
WIDE_SHARE = 0.08
PRIOR_SHARE = 0.02
MAX_COMPONENTS = 8
EM_STEPS = 12


@dataclass(frozen=True, eq=False)
class Mixture:
    """Whatever `shares` leave of 1 is the prior's. `roots` are Cholesky factors of the scales.

    If there is a `warp`, the components lie in its coordinates.
    """

    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    freedoms: np.ndarray
    warp: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def prior(cls) -> "Mixture":
        return cls(*np.empty((4, 0)))

    @classmethod
    def fitted(cls, u: np.ndarray, weights: np.ndarray, rng: np.random.Generator, skewed: bool) -> "Mixture":
        """By expectation-maximisation, with as many components as the weights' ESS can support."""
        size, ess = len(u), 1 / np.square(weights).sum()
        keep = weights > 0.02 / ess
        u, weights = u[:, keep], weights[keep] / weights[keep].sum()
        warp = fit_warp(u, weights) if skewed else np.empty(0)
        u = warped(u, warp)[0] if skewed else u
        centre, overall = u @ weights, np.atleast_2d(np.cov(u, aweights=weights, bias=True))
        overall += np.diag(np.diag(overall)) / (10 * ess) + 1e-12 * np.eye(size)
        count = int(np.clip(ess / (12 * size + 30), 1, MAX_COMPONENTS))
        means, roots = u[:, rng.choice(len(weights), count, p=weights)].T, [np.linalg.cholesky(overall)] * count
        shares = np.full(count, 1 / count)
        for _ in range(EM_STEPS if count > 1 else 1):
            belonging = weights * softmax(cls(shares, means, np.array(roots), np.full(count, 1e4))._terms(u), axis=0)
            shares = belonging.sum(axis=1) + 1e-12
            means, roots = belonging @ u.T / shares[:, None], []
            for share, mean, own in zip(shares, means, belonging, strict=True):
                centred = u - mean[:, None]
                # A few draws' worth of the overall covariance keeps a small component from collapsing.
                scale = (ess * (centred * own) @ centred.T + size * overall) / (ess * share + size)
                roots.append(np.linalg.cholesky(scale))
        return cls(
            np.append(shares / shares.sum() * (1 - WIDE_SHARE - PRIOR_SHARE), WIDE_SHARE),
            np.vstack([means, centre]),
            np.array([*roots, np.linalg.cholesky(1.5 * overall)]),
            np.append(np.full(count, FREEDOM), WIDE_FREEDOM),
            warp,
        )

    def extended(self, size: int) -> "Mixture":
        """With standard coordinates added to make `size`."""
        have = self.means.shape[1]
        roots = np.tile(np.eye(size), (len(self.roots), 1, 1))
        roots[:, :have, :have] = self.roots
        warp = np.hstack([self.warp, straight(size - have)]) if self.warp.size else self.warp
        return replace(self, means=np.pad(self.means, [(0, 0), (0, size - have)]), roots=roots, warp=warp)

    def sample(self, space: Space, size: int, rng: np.random.Generator) -> np.ndarray:
        *counts, from_prior = rng.multinomial(size, [*self.shares, 1 - self.shares.sum()])
        parts = [space.sample_prior(rng, from_prior)]
        for count, mean, root, freedom in zip(counts, self.means, self.roots, self.freedoms, strict=True):
            spread = np.sqrt(freedom / rng.chisquare(freedom, count))
            drawn = mean[:, None] + root @ rng.standard_normal((len(mean), count)) * spread
            parts.append(unwarped(drawn, self.warp) if self.warp.size else drawn)
        return np.hstack(parts)

    def log_density(self, u: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        v, log_slope = warped(u, self.warp) if self.warp.size else (u, np.zeros(1))
        log_jacobian = log_slope.sum(axis=0)
        terms = np.vstack([np.log(1 - self.shares.sum()) + log_prior, *(t + log_jacobian for t in self._terms(v))])
        top = terms.max(axis=0).clip(min=-1e300)
        with np.errstate(divide="ignore"):
            return top + np.log(np.exp(terms - top).sum(axis=0))

    def _terms(self, u: np.ndarray) -> list[np.ndarray]:
        """Each component's share times its density, as logs."""
        terms, size = [], len(u)
        for share, mean, root, freedom in zip(self.shares, self.means, self.roots, self.freedoms, strict=True):
            distance = np.square(np.linalg.inv(root) @ (u - mean[:, None])).sum(axis=0)
            constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * np.log(freedom * np.pi)
            constant += np.log(share) - np.log(np.diag(root)).sum()
            terms.append(constant - (freedom + size) / 2 * np.log1p(distance / freedom))
        return terms
