"""A smooth function as steps between named arrays, each (year, class, region) or a plain vector.

A step is ordinary model code. `sealpop.compiler.schedule` compiles the steps and their derivatives. Here
they run in NumPy, which is the reference, and the way for code that cannot be traced.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sealpop.models import Model

THETA = "theta"
# Of central differences, relative to the value.
NUDGE = 1e-6
NUDGED_AT_ONCE = 1000


@dataclass(frozen=True)
class Yearly:
    """In each year t, `function(t, params, *states)` gives the classes of `writes[t]`.

    `reads` maps an array to the year in which its first entry is read, so a step that reads what it
    writes, from year 1, is a recurrence. An array of one year is read, or written, in any year.
    """

    function: Callable[..., Sequence[Any]]
    years: range
    reads: dict[str, int]
    writes: str


@dataclass(frozen=True)
class Whole:
    """`function(*arrays)` gives the entries of `writes`. `reads` maps an array to the year to take, or to `...`."""

    function: Callable[..., Sequence[Any]]
    reads: dict[str, Any]
    writes: str


@dataclass(frozen=True, eq=False)
class Tape:
    """Maps `inputs` and `data` to `outputs`, each laid end to end as a vector. Data have no derivative.

    The array THETA, an input or written by a step, gives the yearly steps their parameters.
    """

    model: Model
    shapes: dict[str, tuple[int, ...]]
    steps: tuple[Yearly | Whole, ...]
    inputs: tuple[str, ...]
    data: tuple[str, ...]
    outputs: tuple[str, ...]

    def size(self, names: Sequence[str]) -> int:
        return sum(math.prod(self.shapes[name]) for name in names)

    def split(self, names: Sequence[str], joined: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays in (entry, particle), each with the particles last."""
        parts = np.split(joined, np.cumsum([self.size([name]) for name in names]))
        shapes = [(*self.shapes[name], joined.shape[1]) for name in names]
        return {name: part.reshape(shape) for name, part, shape in zip(names, parts, shapes, strict=False)}

    def entry(self, name: str, t: int) -> int:
        return t if self.shapes[name][0] > 1 else 0

    def __call__(self, x: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The outputs for each column of x."""
        arrays = self.split(self.inputs, x) | self.split(self.data, data[:, None])
        arrays |= {name: np.zeros((*shape, x.shape[1])) for name, shape in self.shapes.items() if name not in arrays}
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, Whole):
                    found = step.function(*(arrays[name][at] for name, at in step.reads.items()))
                    _fill(arrays[step.writes].reshape(-1, x.shape[1]), found)
                    continue
                params = self.model.params(arrays[THETA])
                for t in step.years:
                    given = [list(arrays[name][self.entry(name, t - first)]) for name, first in step.reads.items()]
                    _fill(arrays[step.writes][self.entry(step.writes, t)], step.function(t, params, *given))
        return np.concatenate([arrays[name].reshape(-1, x.shape[1]) for name in self.outputs])

    def pullback(self, x: np.ndarray, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of the weighted outputs at the vector x, by central differences."""
        slopes = []
        for rows in np.array_split(np.arange(len(x)), 1 + len(x) // NUDGED_AT_ONCE):
            nudges = NUDGE * np.maximum(np.abs(x[rows]), 0.01)
            moved = (np.arange(len(x))[:, None] == rows) * nudges
            up, down = np.split(self(x[:, None] + np.hstack([moved, -moved]), data)[weights != 0], 2, axis=1)
            with np.errstate(all="ignore"):
                slopes.append(weights[weights != 0] @ (up - down) / (2 * nudges))
        return np.concatenate(slopes)


def _fill(target: np.ndarray, rows: Sequence[Any]) -> None:
    for row, values in zip(target, rows, strict=True):
        row[...] = values
