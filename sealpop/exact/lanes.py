"""Linear algebra on thousands of small matrices at once, stored as (row, column, lane).

A lane is one independent problem: one region of one parameter draw, or all its regions if they
are coupled. With lanes last, the innermost loop compiles to vector instructions.
"""

from dataclasses import dataclass

import numpy as np

from sealpop.kernels.compiled import kernel
from sealpop.models import Model
from sealpop.models.arrays import State


@dataclass(frozen=True)
class Layout:
    """Converts between lanes and the (class, copy, region, draw) arrays that model code takes."""

    regions: int
    draws: int
    width: int  # Regions in a lane. A lane's first `width` rows are the counted class.

    @classmethod
    def of(cls, model: Model, draws: int) -> "Layout":
        regions = len(model.counts.regions)
        return cls(regions, draws, regions if model.coupled else 1)

    @property
    def lanes(self) -> int:
        return self.regions // self.width * self.draws

    def to_model(self, x: np.ndarray) -> np.ndarray:
        copies = x.shape[1]
        return (
            x.reshape(-1, self.width, copies, self.lanes).swapaxes(1, 2).reshape(-1, copies, self.regions, self.draws)
        )

    def from_model(self, state: State, copies: int = 1) -> np.ndarray:
        x = np.empty((len(state), self.width, copies, self.lanes))
        by_class = x.swapaxes(1, 2).reshape(len(state), copies, self.regions, self.draws, copy=False)
        for target, values in zip(by_class, state, strict=True):
            target[...] = values
        return x.reshape(-1, copies, self.lanes)

    def per_draw(self, x: np.ndarray) -> np.ndarray:
        """Add up a value over the lanes of each draw."""
        return x.reshape(-1, self.draws).sum(axis=0)


def identity(size: int) -> np.ndarray:
    return np.eye(size)[:, :, None]


def product(a: np.ndarray, b: np.ndarray, flip_a: bool = False, flip_b: bool = False) -> np.ndarray:
    """a·b in every lane, transposing either first."""
    return _product(np.ascontiguousarray(a), np.ascontiguousarray(b), flip_a, flip_b)


def solve(lower: np.ndarray, b: np.ndarray, flip: bool = False) -> np.ndarray:
    """L⁻¹·b, or L⁻ᵀ·b with `flip`, for lower-triangular L."""
    return _solve(lower, np.array(b, order="C"), flip)


def log_determinant(lower: np.ndarray) -> np.ndarray:
    return np.log(np.einsum("iil->il", lower)).sum(axis=0)


@kernel
def _nonzero(a: np.ndarray) -> np.ndarray:
    """Entries that are zero in every lane can be skipped, and most of a Leslie matrix is."""
    found = np.zeros(a.shape[:2], dtype=np.bool_)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            for value in a[i, j]:
                if value != 0:
                    found[i, j] = True
                    break
    return found


@kernel(inline="always")
def _accumulate(target: np.ndarray, sign: float, x: np.ndarray, y: np.ndarray) -> None:
    for lane in range(len(target)):
        target[lane] += sign * x[lane] * y[lane]


@kernel
def _product(a: np.ndarray, b: np.ndarray, flip_a: bool, flip_b: bool) -> np.ndarray:
    rows, inner = (a.shape[1], a.shape[0]) if flip_a else (a.shape[0], a.shape[1])
    out = np.zeros((rows, b.shape[0] if flip_b else b.shape[1], a.shape[2]))
    in_a, in_b = _nonzero(a), _nonzero(b)
    for i in range(rows):
        for j in range(inner):
            ai, aj = (j, i) if flip_a else (i, j)
            if in_a[ai, aj]:
                for k in range(out.shape[1]):
                    bj, bk = (k, j) if flip_b else (j, k)
                    if in_b[bj, bk]:
                        _accumulate(out[i, k], 1.0, a[ai, aj], b[bj, bk])
    return out


@kernel
def cholesky(a: np.ndarray) -> np.ndarray:
    """The lower-triangular L with L·Lᵀ = a."""
    lower = np.zeros_like(a)
    for i in range(len(a)):
        for j in range(i + 1):
            entry, pivot = lower[i, j], lower[j, j]
            for lane in range(len(entry)):
                entry[lane] = a[i, j, lane]
            for k in range(j):
                _accumulate(entry, -1.0, lower[i, k], lower[j, k])
            for lane in range(len(entry)):
                entry[lane] = np.sqrt(entry[lane]) if i == j else entry[lane] / pivot[lane]
    return lower


@kernel
def _solve(lower: np.ndarray, x: np.ndarray, flip: bool) -> np.ndarray:
    size = len(lower)
    for step in range(size):
        i = size - 1 - step if flip else step
        for k in range(x.shape[1]):
            entry, pivot = x[i, k], lower[i, i]
            for j in range(i + 1 if flip else 0, size if flip else i):
                _accumulate(entry, -1.0, lower[j, i] if flip else lower[i, j], x[j, k])
            for lane in range(len(entry)):
                entry[lane] /= pivot[lane]
    return x
