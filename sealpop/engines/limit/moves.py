"""Crank-Nicolson moves around a normal fitted to other particles.

Such a move leaves that normal unchanged, so it is refused only for the way that the target differs from
it, however many dimensions there are. The jitter's prior is N(0, I), and the counts inform only a few
directions of it. In hundreds of dimensions a sample covariance is mostly noise, so only slow changes over
the years are examined, and a variance that noise could explain (Marchenko and Pastur) is taken to be 1.
"""

from dataclasses import dataclass

import numpy as np

# As many dimensions as half a run's particles can estimate, and the most cosines over the years for any one jitter.
MOST_EXAMINED, MOST_WAVES = 120, 30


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


def fit_normals(x: np.ndarray, weights: np.ndarray, cut: int, head: int, each_year: int) -> list[Normal]:
    """For the particles before `cut` and for those after, a normal fitted to the others.

    `x` is `head` rows of parameters, and then `each_year` rows of jitter for each year.
    """
    years, most = (len(x) - head) // max(each_year, 1), max(MOST_EXAMINED // max(each_year, 1), 1)
    basis = _slow_changes(head, each_year, years, min(years, most, MOST_WAVES))
    return [_fitted(x[:, own], weights[own] + 1e-12, basis, head) for own in (slice(cut, None), slice(cut))]


def _fitted(x: np.ndarray, weights: np.ndarray, basis: np.ndarray, head: int) -> Normal:
    """To weighted particles along the `basis`. In every other direction it is the prior."""
    weights = weights / weights.sum()
    ess, along = 1 / np.square(weights).sum(), basis.T @ x
    mean = along @ weights
    covariance = ((along - mean[:, None]) * weights) @ (along - mean[:, None]).T
    own, whiten = covariance[:head, :head], np.eye(len(along))
    root = np.linalg.cholesky(own + np.diag(np.diag(own) / (10 * ess) + 1e-14))
    whiten[:head, :head] = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(whiten @ covariance @ whiten.T)
    real = np.abs(np.sqrt(values.clip(0)) - 1) > np.sqrt(len(along) / ess)
    return Normal((basis @ mean)[:, None], root, basis @ vectors[:, real], np.sqrt(values[real].clip(1e-6))[:, None])


def _slow_changes(head: int, each_year: int, years: int, waves: int) -> np.ndarray:
    """Orthonormal columns: the parameters themselves, and the first few cosines over the years of each jitter."""
    cosines = np.cos(np.pi * np.outer(np.arange(years) + 0.5, np.arange(waves)) / max(years, 1))
    basis = np.zeros((head + years * each_year, head + waves * each_year))
    basis[:head, :head] = np.eye(head)
    basis[head:, head:] = np.kron(cosines / np.linalg.norm(cosines, axis=0), np.eye(each_year))
    return basis


def squares(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", x, x)
