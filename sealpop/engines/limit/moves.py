"""Crank-Nicolson moves around a normal fitted to other particles.

Such a move leaves that normal unchanged, so it is refused only for the way that the target differs from
it, however many dimensions there are. The jitter's prior is N(0, I), and the counts inform only a few
directions of it. In hundreds of dimensions a sample covariance is mostly noise, so only slow changes over
the years are examined, and a variance that noise could explain (Marchenko and Pastur) is taken to be 1.
"""

from dataclasses import dataclass

import numpy as np

# The numbers of cosines that are tried, up to as many dimensions as half a run's particles can estimate.
MOST_EXAMINED = 120
WAVES = (1, 2, 3, 4, 6, 9, 14, 20, 30)


@dataclass(frozen=True, eq=False)
class Normal:
    """x = mean + w stretched by `scales` along `directions`, with its first rows then multiplied by `root`."""

    mean: np.ndarray
    root: np.ndarray
    directions: np.ndarray
    scales: np.ndarray

    def whitened(self, x: np.ndarray) -> np.ndarray:
        w = x - self.mean
        w[: len(self.root)] = np.linalg.solve(self.root, w[: len(self.root)])
        return w + self.directions @ ((1 / self.scales - 1) * (self.directions.T @ w))

    def coloured(self, w: np.ndarray) -> np.ndarray:
        x = w + self.directions @ ((self.scales - 1) * (self.directions.T @ w))
        x[: len(self.root)] = self.root @ x[: len(self.root)]
        return np.add(x, self.mean, out=x)


class _Moments:
    """Of weighted particles: the mean, and the covariance along a basis."""

    def __init__(self, x: np.ndarray, weights: np.ndarray, basis: np.ndarray, head: int) -> None:
        weights = weights / weights.sum()
        self.ess, self.mean, self.basis = 1 / np.square(weights).sum(), x @ weights, basis
        centred = basis.T @ (x - self.mean[:, None])
        self.covariance = (centred * weights) @ centred.T
        own = self.covariance[:head, :head]
        self.root = np.linalg.cholesky(own + np.diag(np.diag(own) / (10 * self.ess) + 1e-14))

    def spectrum(self, size: int, of: "_Moments") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In the first `size` dimensions: the directions and variances that differ from 1, and `of`'s along them."""
        whiten = np.eye(size)
        whiten[: len(self.root), : len(self.root)] = np.linalg.inv(self.root)
        own, other = (whiten @ side.covariance[:size, :size] @ whiten.T for side in (self, of))
        values, vectors = np.linalg.eigh(own)
        real = np.abs(np.sqrt(values.clip(0)) - 1) > np.sqrt(size / self.ess)
        return vectors[:, real], values[real].clip(1e-6), (vectors * (other @ vectors)).sum(axis=0)[real]

    def normal(self, size: int) -> Normal:
        vectors, values, _ = self.spectrum(size, self)
        basis = self.basis[:, :size]
        rest = self.mean - basis @ (basis.T @ self.mean)
        # James and Stein's shrinkage, for the part of the mean that is nearly all noise.
        mean = self.mean - rest * min((len(rest) - size) / (self.ess * (rest @ rest) + 1e-30), 1)
        return Normal(mean[:, None], self.root, basis @ vectors, np.sqrt(values)[:, None])


def fit_normals(x: np.ndarray, weights: np.ndarray, cut: int, head: int, each_year: int) -> list[Normal]:
    """For the particles before `cut` and for those after, a normal fitted to the others.

    `x` is `head` rows of parameters, and then `each_year` rows of jitter for each year. As many slow
    changes are examined as best predict one side from the other.
    """
    years = (len(x) - head) // max(each_year, 1)
    tried = {min(waves, years) for waves in WAVES if waves == 1 or waves * each_year <= MOST_EXAMINED}
    basis = _slow_changes(head, each_year, years, max(tried))
    sides = [_Moments(x[:, own], weights[own] + 1e-12, basis, head) for own in (slice(cut, None), slice(cut))]

    def loss(waves: int) -> float:
        found = (one.spectrum(head + waves * each_year, other) for one, other in (sides, sides[::-1]))
        return sum((np.log(values) + others * (1 / values - 1)).sum() for _, values, others in found)

    size = head + min(sorted(tried), key=loss) * each_year
    return [side.normal(size) for side in sides]


def _slow_changes(head: int, each_year: int, years: int, waves: int) -> np.ndarray:
    """Orthonormal columns: the parameters themselves, and the first few cosines over the years of each jitter."""
    cosines = np.cos(np.pi * np.outer(np.arange(years) + 0.5, np.arange(waves)) / max(years, 1))
    basis = np.zeros((head + years * each_year, head + waves * each_year))
    basis[:head, :head] = np.eye(head)
    basis[head:, head:] = np.kron(cosines / np.linalg.norm(cosines, axis=0), np.eye(each_year))
    return basis


def squares(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", x, x)
