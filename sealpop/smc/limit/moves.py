"""Crank-Nicolson moves around a normal fitted to other particles.

Such a move leaves that normal unchanged, so it is refused only for the way that the target differs from
it, however many dimensions there are. The jitter's prior is N(0, I), and the counts inform only a few
directions of it. In hundreds of dimensions a sample covariance is mostly noise, so only slow changes over
the years are examined, and a variance that noise could explain (Marchenko and Pastur) is taken to be 1.
"""

from dataclasses import dataclass

import numpy as np

EXAMINED = 96


@dataclass(frozen=True, eq=False)
class Frame:
    """x = mean + (w + directions·stretch·directionsᵀ·w), with the first rows then multiplied by `root`."""

    mean: np.ndarray
    root: np.ndarray
    directions: np.ndarray
    scales: np.ndarray

    @classmethod
    def fitted(cls, x: np.ndarray, weights: np.ndarray, head: int, each_year: int) -> "Frame":
        """`x` is `head` rows of parameters, and then `each_year` rows of jitter for each year."""
        weights = (weights / weights.sum()).astype(np.float32)
        ess, mean = 1 / np.square(weights).sum(), x @ weights
        centred = x - mean[:, None]
        covariance = np.atleast_2d(np.cov(centred[:head], aweights=weights, bias=True))
        root = np.linalg.cholesky(covariance + np.diag(np.diag(covariance) / (10 * ess) + 1e-14))
        centred[:head] = np.linalg.solve(root, centred[:head])
        basis = _slow_changes(head, each_year, (len(x) - head) // max(each_year, 1))
        examined = basis.T @ centred
        values, vectors = np.linalg.eigh((examined * weights) @ examined.T)
        real = np.abs(np.sqrt(values.clip(0)) - 1) > np.sqrt(len(values) / ess)
        parts = mean[:, None], root, basis @ vectors[:, real], np.sqrt(values[real].clip(1e-6))[:, None]
        return cls(*(part.astype(np.float32) for part in parts))

    def whitened(self, x: np.ndarray) -> np.ndarray:
        w = x - self.mean
        w[: len(self.root)] = np.linalg.solve(self.root, w[: len(self.root)])
        return w + self.directions @ ((1 / self.scales - 1) * (self.directions.T @ w))

    def coloured(self, w: np.ndarray, out: np.ndarray) -> None:
        np.add(w, self.directions @ ((self.scales - 1) * (self.directions.T @ w)), out=out)
        out[: len(self.root)] = self.root @ out[: len(self.root)]
        out += self.mean


def _slow_changes(head: int, each_year: int, years: int) -> np.ndarray:
    """Orthonormal columns: the parameters themselves, and the first few cosines over the years of each jitter."""
    waves = min(years, max(EXAMINED // max(each_year, 1), 1))
    cosines = np.cos(np.pi * np.outer(np.arange(years) + 0.5, np.arange(waves)) / max(years, 1))
    basis = np.zeros((head + years * each_year, head + waves * each_year), np.float32)
    basis[:head, :head] = np.eye(head)
    basis[head:, head:] = np.kron(cosines / np.linalg.norm(cosines, axis=0), np.eye(each_year))
    return basis


def squares(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", x, x)
