"""The proposal for the parameters: its coordinates, and a mixture of Student's t fitted to weighted draws."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, softmax

from sealpop.models import Model
from sealpop.models.arrays import normal_log_density
from sealpop.models.priors import Coordinates

# What the mixture proposes: the parameters, and the starting size of any region where that is vague.
#
# A twisted proposal is linear, so it follows one mode. A vague start can have two: in 1977 Coastal Nova Scotia
# either had fewer pups than were culled, or had more. A mixture can cover both, and once the start
# is given, the rest of the path is nearly linear again.


@dataclass(frozen=True, eq=False)
class Shear:
    """A `Bijection` onto `plain` that adds the model's offsets. They depend on other rows, so its Jacobian is 1."""

    model: Model
    plain: Coordinates

    def forward(self, v: np.ndarray) -> tuple[np.ndarray, float]:
        return v + self._offsets(v), 0.0

    def inverse(self, u: np.ndarray) -> np.ndarray:
        return u - self._offsets(u)

    def _offsets(self, u: np.ndarray) -> np.ndarray:
        offsets, rows = np.zeros_like(u), self.model.priors.rows
        for name, offset in self.model.shear(self.model.params(self.plain.to_theta(u)[0])).items():
            if name in rows:
                offsets[rows[name]] = offset
        return offsets


@dataclass(frozen=True, eq=False)
class Space:
    """A point is `theta`, and below it the noise of the first draw in each region of `starts`.

    If `nested`, the coordinates leave out the regional parameters, which `sealpop.smc.exact.regional` fills in.
    """

    model: Model
    starts: tuple[int, ...] = ()
    nested: bool = False

    @property
    def size(self) -> int:
        return len(self._rows) + len(self.starts)

    @cached_property
    def regional_rows(self) -> np.ndarray:
        """(parameter, region): the rows of `theta` that each concern one region."""
        regions, rows = len(self.model.counts.regions), self.model.priors.rows.values()
        blocks = [np.arange(row.start, row.stop) for row in rows if isinstance(row, slice)]
        return np.array([block for block in blocks if len(block) == regions], dtype=int).reshape(-1, regions)

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.model.priors.labels)), self.regional_rows if self.nested else [])

    def sample_prior(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """In the unbounded coordinates."""
        u = self.from_theta(self.model.priors.sample(rng, size + 1))[:, 1:]
        return np.vstack([u, rng.standard_normal((len(self.starts), size))])

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        """The coordinates of these parameters, without any starts."""
        return self._coordinates.from_theta(theta)[self._rows]

    def to_point(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at these coordinates, and the prior's log density in them."""
        unbounded, noise = np.split(u, [len(self._rows)])
        log_rest = normal_log_density(noise, 0.0, 1.0).sum(axis=0)
        if self.nested:
            typical, log_typical = self._typical
            shared, unbounded, log_rest = unbounded, typical.repeat(u.shape[1], axis=1), log_rest - log_typical
            unbounded[self._rows] = shared
        theta, log_prior = self._coordinates.to_theta(unbounded)
        return np.vstack([theta, noise]), log_prior + log_rest

    def regional(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Regional parameters from (parameter, region, draw) coordinates, and each region's log prior in them."""
        values, log_prior = np.empty_like(u), np.zeros(u.shape[1:])
        for place, row in np.ndenumerate(self.regional_rows):
            prior = self.model.priors.distributions[row]
            values[place] = prior.bound(u[place])
            log_prior[place[1]] += prior.log_density(values[place]) + prior.log_jacobian(u[place])
        return values, log_prior

    @cached_property
    def _typical(self) -> tuple[np.ndarray, float]:
        """Coordinates that stand in for the regional parameters, and their log prior."""
        u = self.model.priors.unbound(self.model.priors.sample(np.random.default_rng(0), 1))
        return u, self.regional(u[self.regional_rows])[1].sum()

    @cached_property
    def _coordinates(self) -> Coordinates:
        plain, model = Coordinates(self.model.priors, self.model.ridge), self.model
        shears = not self.nested and model.shear(model.params(model.priors.sample(np.random.default_rng(0), 1)))
        return plain.after(Shear(model, plain)) if shears else plain


# The proposal for the parameters: Student's t components fitted to weighted draws, and the prior.
#
# Importance sampling fails when the proposal's tails are thinner than the posterior's. So one wide,
# heavy-tailed component and a share of the prior itself always stay in the mixture.

# The components' degrees of freedom. Tails a little heavier than the posterior's keep the weights bounded.
FREEDOM = 12.0
# In case the components miss something, one wide one and the prior each keep a share.
WIDE_FREEDOM, WIDE_SHARE, PRIOR_SHARE = 4.0, 0.08, 0.02
# Components that look for long tails are stretched by this many SDs.
REACH = 7.0
# A second opinion gives this share to the prior, and again to a component this many times wider.
DEFENSIVE_SHARE, DEFENSIVE_WIDTH = 0.2, 2.0
# These keep a refit cheaper than the draws that it is fitted to.
MAX_COMPONENTS, EM_STEPS, MOST_FITTED = 12, 16, 4000


@dataclass(frozen=True, eq=False)
class Mixture:
    """Whatever `shares` leave of 1 is the prior's. `roots` are Cholesky factors of the scales."""

    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    freedoms: np.ndarray

    @classmethod
    def prior(cls) -> "Mixture":
        return cls(*np.empty((4, 0)))

    @classmethod
    def restored(cls, saved: Mapping[str, np.ndarray]) -> "Mixture":
        """Up to version 0.3, some lay in warped coordinates. A proposal can do with the warp's linear part."""
        mixture = cls(*(saved[field.name] for field in fields(cls)))
        if not len(saved.get("warp", ())):
            return mixture
        centre, scale, _ = saved["warp"]
        return replace(mixture, means=centre + scale * mixture.means, roots=scale[:, None] * mixture.roots)

    @classmethod
    def fitted(cls, u: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> "Mixture":
        """By expectation-maximisation, with as many components as the weights' ESS can support."""
        size, ess = len(u), 1 / np.square(weights).sum()
        least = max(0.1 / ess, 1 / MOST_FITTED)
        keep = weights > least * rng.random(len(weights))
        u, weights = u[:, keep], np.maximum(weights[keep], least)
        weights /= weights.sum()
        centre, overall = u @ weights, np.atleast_2d(np.cov(u, aweights=weights, bias=True))
        overall += np.diag(np.diag(overall)) / (10 * ess) + 1e-12 * np.eye(size)
        root, count = np.linalg.cholesky(overall), int(np.clip(ess / (12 * size + 30), 1, MAX_COMPONENTS))
        shares, means, scales = _clusters(np.linalg.solve(root, u - centre[:, None]), weights, count, ess, rng)
        return cls(
            np.append(shares / shares.sum() * (1 - WIDE_SHARE - PRIOR_SHARE), WIDE_SHARE),
            np.vstack([centre + means @ root.T, centre]),
            np.array([*(root @ np.linalg.cholesky(scales)), np.sqrt(1.5) * root]),
            np.append(np.full(count, FREEDOM), WIDE_FREEDOM),
        )

    def extended(self, size: int) -> "Mixture":
        """With standard coordinates added to make `size`."""
        have = self.means.shape[1]
        roots = np.tile(np.eye(size), (len(self.roots), 1, 1))
        roots[:, :have, :have] = self.roots
        return replace(self, means=np.pad(self.means, [(0, 0), (0, size - have)]), roots=roots)

    def reaching(self, share: float) -> "Mixture":
        """With a component for each coordinate that is stretched far along it, to find tails that others miss."""
        size, scale = self.means.shape[1], self.roots[-1] @ self.roots[-1].T / 1.5
        roots = np.linalg.cholesky(scale + REACH**2 * np.eye(size)[:, None] * np.diag(np.diag(scale)))
        return Mixture(
            np.append(self.shares * (1 - share), [self.shares.sum() * share / size] * size),
            np.vstack([self.means, [self.means[-1]] * size]),
            np.concatenate([self.roots, roots]),
            np.append(self.freedoms, [FREEDOM] * size),
        )

    def defensive(self) -> "Mixture":
        """With a large share for the prior, and another for the widest component made wider still."""
        return replace(
            self,
            shares=np.append(self.shares / self.shares.sum() * (1 - 2 * DEFENSIVE_SHARE), DEFENSIVE_SHARE),
            means=np.vstack([self.means, self.means[-1]]),
            roots=np.concatenate([self.roots, DEFENSIVE_WIDTH * self.roots[-1:]]),
            freedoms=np.append(self.freedoms, WIDE_FREEDOM),
        )

    def sample(self, space: Space, size: int, rng: np.random.Generator) -> np.ndarray:
        *counts, from_prior = rng.multinomial(size, [*self.shares, 1 - self.shares.sum()])
        parts = [space.sample_prior(rng, from_prior)]
        for count, mean, root, freedom in zip(counts, self.means, self.roots, self.freedoms, strict=True):
            spread = np.sqrt(freedom / rng.chisquare(freedom, count))
            parts.append(mean[:, None] + root @ rng.standard_normal((len(mean), count)) * spread)
        return np.hstack(parts)

    def log_density(self, u: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        terms = np.vstack([np.log(1 - self.shares.sum()) + log_prior, self._terms(u)])
        top = terms.max(axis=0).clip(min=-1e300)
        with np.errstate(divide="ignore"):
            return top + np.log(np.exp(terms - top).sum(axis=0))

    def _terms(self, u: np.ndarray) -> np.ndarray:
        """Each component's share times its density, as logs."""
        count, size, freedoms = len(self.shares), len(u), self.freedoms
        if not count:
            return np.empty((0, u.shape[1]))
        inverses = np.linalg.inv(self.roots)
        off = (inverses.reshape(-1, size) @ u).reshape(count, size, -1)
        off -= inverses @ self.means[..., None]
        constants = gammaln((freedoms + size) / 2) - gammaln(freedoms / 2) - size / 2 * np.log(freedoms * np.pi)
        constants += np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        distances = np.einsum("kin,kin->kn", off, off) / freedoms[:, None]
        return constants[:, None] - (freedoms[:, None] + size) / 2 * np.log(1 + distances)


def _clusters(
    z: np.ndarray, weights: np.ndarray, count: int, ess: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shares, means and covariances of normals fitted to standardised draws."""
    size = len(z)
    # Far draws are likelier seeds, so that a minor mode gets a component. If one has all the weight, none is far.
    seeds = weights * np.square(np.square(z).sum(axis=0).clip(1e-50, 10 * size))
    means = z[:, rng.choice(len(weights), count, p=seeds / seeds.sum())].T
    shares, scales = np.full(count, 1 / count), np.tile(np.eye(size), (count, 1, 1))
    # With these products to hand, each half of a step is one multiplication of matrices.
    rows, columns = np.tril_indices(size)
    products, twice = np.vstack([z, z[rows] * z[columns]]), np.where(rows == columns, 1.0, 2.0)
    for _ in range(EM_STEPS if count > 1 else 1):
        precisions = np.linalg.inv(scales)
        pulls = (precisions @ means[..., None])[..., 0]
        constants = np.log(shares) - (np.linalg.slogdet(scales)[1] + (pulls * means).sum(axis=1)) / 2
        fits = np.hstack([pulls, -twice / 2 * precisions[:, rows, columns]]) @ products + constants[:, None]
        belonging = weights * softmax(fits, axis=0)
        shares = belonging.sum(axis=1) + 1e-12
        means, squares = np.split(belonging @ products.T / shares[:, None], [size], axis=1)
        scales[:, rows, columns] = scales[:, columns, rows] = squares - means[:, rows] * means[:, columns]
        # A few draws' worth of the overall covariance keeps a small component from collapsing.
        worth = ess * shares[:, None, None]
        scales = (worth * scales + size * np.eye(size)) / (worth + size)
    return shares, means, scales
