"""Any smooth function of one number as polynomials in pieces, which can be compiled and differentiated."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from sealpop.models.arrays import NUMPY, Array

DEGREE = 9
# The largest error allowed. In a log density, it is far below any Monte Carlo error.
TOLERANCE = 1e-6
# Every piece is written into the compiled code. A corner takes about 15 of them.
MOST_PIECES = 100
# Where a piece is fitted and checked, on (-1, 1). Those beyond DEGREE + 1 are what makes it a check.
NODES = chebyshev.chebpts2(4 * DEGREE)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Each row of `pieces` has a piece's middle, its half width, and its coefficients from the lowest power up.

    The first and last pieces are straight lines, which run on for ever from the outer `knots`.
    """

    knots: np.ndarray
    pieces: np.ndarray

    @classmethod
    def fitted(cls, function: Callable[[np.ndarray], np.ndarray], knots: np.ndarray) -> "Piecewise | None":
        """Halves the stretches between `knots` until each is within the tolerance. None if that takes too many."""
        waiting, ends, pieces = list(pairwise(knots))[::-1], [knots[0]], list[np.ndarray]()
        while waiting:
            low, high = waiting.pop()
            middle, half = (low + high) / 2, (high - low) / 2
            values = function(middle + half * NODES)
            if not np.isfinite(values).all() or len(pieces) + len(waiting) >= MOST_PIECES:
                return None
            terms = polynomial.polyfit(NODES, values, DEGREE)
            if np.abs(polynomial.polyval(NODES, terms) - values).max() > TOLERANCE:
                waiting += [(middle, high), (low, middle)]
            else:
                ends.append(high)
                pieces.append(np.array([middle, half, *terms]))
        return cls(np.array(ends), np.array([_tangent(pieces[0], -1), *pieces, _tangent(pieces[-1], 1)]))

    def __call__(self, x: Array, xp: Any = NUMPY) -> Array:
        # Compiled code cannot index a table, so the row is picked by a product with zeros and a one.
        place = x[..., None]
        within = (place >= np.append(-np.inf, self.knots)) & (place < np.append(self.knots, np.inf))
        row = xp.where(within, 1.0, 0.0) @ self.pieces
        z, value = (x - row[..., 0]) / row[..., 1], row[..., -1]
        for power in reversed(range(DEGREE)):
            value = value * z + row[..., 2 + power]
        return value


def _tangent(piece: np.ndarray, side: int) -> np.ndarray:
    """The straight piece that continues this one from its left (-1) or right (1) end."""
    middle, half, *terms = piece
    height, slope = polynomial.polyval(side, terms), polynomial.polyval(side, polynomial.polyder(terms))
    return np.array([middle + side * half, half, height, slope, *np.zeros(DEGREE - 1)])
