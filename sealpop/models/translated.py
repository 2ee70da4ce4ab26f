"""A model that came from PyMC, and the way back to its own variables. Workers run it without importing PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sealpop.models.arrays import Array, Named, Params
from sealpop.models.expressions import Program
from sealpop.models.model import Model, lasting_repr
from sealpop.models.statespace import StateSpace


@dataclass(frozen=True, repr=False)
class Function:
    """A program as `state_space` wants its functions. A key that is a number is a part of the state `x`.

    It `reads` every parameter, since PyMC allows one that nothing else does.
    """

    program: Program
    reads: tuple[str, ...] = ()

    def __call__(self, x: Any, p: Named, draw: Any = None) -> Any:
        parts, read = x if isinstance(x, tuple) else (x,), {name: p[name] for name in self.reads}
        values = self.program(lambda key: parts[key] if isinstance(key, int) else read.get(key, p[key]), p.xp, draw)
        return tuple(values) if draw else values[0]

    def first(self, p: Named, draw: Any) -> Any:
        return self((), p, draw)

    def holds(self, p: Named) -> Array:
        return self((), p) > 0

    def __repr__(self) -> str:
        return f"Function({len(self.program.steps)} steps)"


class Variable(NamedTuple):
    """One of PyMC's. Its program's keys are parameters' labels, and (quantity, row)."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    program: Program


@dataclass(frozen=True, eq=False)
class Origin:
    """The `pm.Model`, as it was `pickled` at the time. `identity` says which data and priors it had.

    sources: for each of a `Variable`'s keys, the name and flat place of the entry that it is. A share of a Dirichlet
        is that entry over what the earlier ones leave, and their places follow.
    states: every part of the state, row after row.
    """

    pickled: bytes
    identity: str
    rows: int
    variables: dict[str, Variable]
    coords: dict[str, Any]
    sources: dict[Any, tuple[str, int, *tuple[int, ...]]]
    states: Program


@dataclass(frozen=True, eq=False, kw_only=True)
class Translated(StateSpace):
    """What `from_pymc` returns."""

    origin: Origin = field(repr=False, metadata={"describe": False})

    @property
    def has_its_rows(self) -> bool:
        return len(self.counts.years) == self.origin.rows

    def variables(self, params: Params, population: Mapping[str, np.ndarray]) -> dict[str, tuple[Any, np.ndarray]]:
        """PyMC's variables with their dims, as far as these draws show them. Draws are on the last axis."""
        known: dict[Any, Array] = dict(params)
        known |= {(name, t): row[0] for name, rows in population.items() for t, row in enumerate(rows)}
        size, found = max(np.size(x) for x in known.values()), {}
        for name, (dims, shape, program) in self.origin.variables.items():
            if all(key in known for key in program.keys):
                with np.errstate(all="ignore"):
                    entries = [np.broadcast_to(x, size) for x in program(known.__getitem__)]
                found[name] = dims, np.reshape(entries, (*shape, size))
        return found

    def from_variables(self, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The reverse: `theta` and the paths, from draws of PyMC's free variables."""

        def entry(key: Any) -> np.ndarray:
            name, place, *earlier = self.origin.sources[key]
            flat = np.reshape(draws[name], (-1, draws[name].shape[-1])).astype(float)
            return flat[place] / (1 - flat[earlier].sum(axis=0))

        size, rows = next(iter(draws.values())).shape[-1], len(self.counts.years)
        theta = np.array([entry(key) if key in self.origin.sources else np.zeros(size) for key in self.priors.labels])
        parts = np.reshape([np.broadcast_to(x, size) for x in self.origin.states(entry)], (rows, -1, 1, size))
        path = np.empty((rows, self.sizes[0], 1, size))
        path[:, len(self.streams) :], params = parts, self.params(theta)
        for t, k in np.ndindex(rows, len(self.streams)):
            path[t, k] = list(self._signals.values())[k](tuple(parts[t]), Named(self.in_year(t, params)))  # type: ignore[misc]
        return theta, path


def identity(model: StateSpace) -> str:
    return lasting_repr((model.observed.counts.digest(), model.describe() | {"name": ""}))


def is_pymcs_own(model: Model) -> bool:
    """Whether it came from a `pm.Model`, and still has that one's data and priors."""
    return isinstance(model, Translated) and model.origin.identity == identity(model)
