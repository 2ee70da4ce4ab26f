"""Arithmetic and random draws on single numbers, written down so that any engine can run them. It needs no PyMC."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from sealpop.models.arrays import NUMPY, Array, Named, Params
from sealpop.models.draws import Draws
from sealpop.models.model import Model, lasting_repr
from sealpop.models.statespace import StateSpace


@dataclass(eq=False, slots=True, repr=False)
class Node:
    """One number: an `op` of `args`. A "constant" has its `value`, and a "given" number has its key there.

    `depth` is how many turns of a loop lead to it.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    depth: int = 0

    def __add__(self, other: Any) -> Any:
        return each("Add", self, other)

    def __mul__(self, other: Any) -> Any:
        return each("Mul", self, other)

    def __sub__(self, other: Any) -> Any:
        return each("Sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return each("Sub", other, self)

    def __truediv__(self, other: Any) -> Any:
        return each("TrueDiv", self, other)

    __radd__, __rmul__ = __add__, __mul__


def as_node(x: Any) -> Node:
    return x if isinstance(x, Node) else Node("constant", value=float(x))


def each(op: str, *arrays: Any) -> Any:
    """`op` of each entry of these arrays, which may hold nodes or numbers."""

    def one(*entries: Any) -> Node:
        args = tuple(map(as_node, entries))
        return Node(op, args, depth=max(arg.depth for arg in args))

    return one(*arrays) if not any(isinstance(x, np.ndarray) for x in arrays) else np.vectorize(one, [object])(*arrays)


def in_order(outputs: Iterable[Node], stops: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """These nodes and all that they need, each after its own arguments. What lies behind a stop is left out."""
    done: dict[Node, None] = {}
    waiting = [(node, False) for node in reversed(list(outputs))]
    while waiting:
        node, ready = waiting.pop()
        if ready or (node not in done and stops(node)):
            done[node] = None
        elif node not in done:
            waiting += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(done)


def _truth(xp: Any, test: Array) -> Array:
    return xp.where(test, 1.0, 0.0)


def _equal(xp: Any, a: Array, b: Array) -> Array:
    return _truth(xp, (a <= b) & (a >= b))


def _picked(xp: Any, k: Array, first: Array, *later: Array) -> Array:
    """A negative index counts from the end."""
    k = xp.where(k < 0, k + (1 + len(later)), k)
    for n, option in enumerate(later):
        first = xp.where(k > n + 0.5, option, first)
    return first


def _of_xp(name: str, xp: Any, *x: Array) -> Array:
    return getattr(xp, name)(*x)


# By the names of PyTensor's scalar operations. True and false are 1 and 0.
OPERATIONS: dict[str, Any] = {
    "Add": lambda xp, *x: reduce(add, x),
    "Mul": lambda xp, *x: reduce(mul, x),
    "Sub": lambda xp, a, b: a - b,
    "TrueDiv": lambda xp, a, b: a / b,
    "Pow": lambda xp, a, b: a**b,
    "Neg": lambda xp, x: -x,
    "Sqr": lambda xp, x: x * x,
    "Reciprocal": lambda xp, x: 1 / x,
    "Identity": lambda xp, x: x,
    "Sign": lambda xp, x: _truth(xp, x > 0) - _truth(xp, x < 0),
    "Erf": lambda xp, x: 1 - xp.erfc(x),
    "Clip": lambda xp, x, low, high: xp.minimum(xp.maximum(x, low), high),
    "Switch": lambda xp, test, a, b: xp.where(xp.abs(test) > 0, a, b),
    "Pick": _picked,
    "LT": lambda xp, a, b: _truth(xp, a < b),
    "LE": lambda xp, a, b: _truth(xp, a <= b),
    "GT": lambda xp, a, b: _truth(xp, a > b),
    "GE": lambda xp, a, b: _truth(xp, a >= b),
    "EQ": _equal,
    "NEQ": lambda xp, a, b: 1 - _equal(xp, a, b),
    "AND": lambda xp, a, b: a * b,
    "OR": lambda xp, a, b: xp.maximum(a, b),
    "Invert": lambda xp, x: 1 - x,
}
_OF_XP = "Abs Cos Erfc Exp Expm1 GammaLn Log Log1p Maximum Minimum Sigmoid Sin Softplus Sqrt Tanh"
OPERATIONS |= {op: partial(_of_xp, op.lower()) for op in _OF_XP.split()}
ROUND = "Round"


def _truncated_normal(draw: Draws, mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """By its quantile, from the nearer tail: a rough one (Abramowitz and Stegun 26.2.23), then Newton's method."""
    xp, z = draw.xp, draw.normal(0 * mean * sd, 1.0)

    def below(x: Array) -> Array:
        return 0.5 * xp.erfc(-x / np.sqrt(2))

    a, b = ((xp.minimum(xp.maximum(x, -1e100), 1e100) - mean) / sd for x in (lower, upper))
    left, right = (below(s * a) * below(-z) + below(s * b) * below(z) for s in (1, -1))
    tail = xp.maximum(xp.minimum(left, right), 1e-300)
    r = xp.sqrt(-2 * xp.log(tail))
    x = (2.515517 + r * (0.802853 + r * 0.010328)) / (1 + r * (1.432788 + r * (0.189269 + r * 0.001308))) - r
    for _ in range(2):
        x = x - (below(x) - tail) * xp.exp(x * x / 2) * np.sqrt(2 * np.pi)
    return mean + sd * xp.where(left < right, x, -x)


# By the names of PyTensor's random variables, with their arguments.
DRAWS: dict[str, Callable[..., Array]] = {
    "normal": lambda draw, mean, sd: draw.normal(mean, sd),
    "halfnormal": lambda draw, least, sd: _truncated_normal(draw, least, sd, least, np.inf),
    "truncated_normal": _truncated_normal,
    "lognormal": lambda draw, mean_log, sd_log: draw.lognormal(mean_log, sd_log),
    "t": lambda draw, df, centre, scale: draw.student(df, centre, scale),
    "uniform": lambda draw, lower, upper: draw.uniform(lower, upper),
    "gamma": lambda draw, shape, scale: draw.gamma(shape, scale),
    "exponential": lambda draw, scale: draw.gamma(1.0 + 0 * scale, scale),
    "poisson": lambda draw, mean: draw.poisson(mean),
    "binomial": lambda draw, n, p: draw.binomial(n, p),
    "negative_binomial": lambda draw, n, p: draw.negative_binomial(n, p),
    "bernoulli": lambda draw, p: draw.categorical([1 - p, p]),
    "categorical": lambda draw, *weights: draw.categorical(weights),
}


@dataclass(frozen=True)
class FlatGraph:
    """Nodes as a flat list, which is quick to run and to send to a worker. Arguments are places in that list."""

    steps: tuple[tuple[str, Any], ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, outputs: Sequence[Node], given: Mapping[Node, Any] = {}) -> "FlatGraph":
        """`given` has keys for any nodes that are to be looked up, and not worked out."""
        places = {node: place for place, node in enumerate(in_order(outputs, given.__contains__))}

        def step(node: Node) -> tuple[str, Any]:
            if node in given:
                return "given", given[node]
            return node.op, tuple(places[arg] for arg in node.args) if node.args else node.value

        return cls(tuple(map(step, places)), tuple(places[node] for node in outputs))

    @property
    def keys(self) -> Collection[Any]:
        return {value for op, value in self.steps if op == "given"}

    @property
    def is_random(self) -> bool:
        return any(op in DRAWS for op, _ in self.steps)

    def __call__(self, given: Callable[[Any], Array], xp: Any = NUMPY, draw: Any = None) -> list[Array]:
        values: list[Array] = []
        for op, operands in self.steps:
            if op in ("constant", "given"):
                values.append(np.float64(operands) if op == "constant" else given(operands))
            elif op == ROUND:
                values.append((draw.whole if draw else np.rint)(values[operands[0]]))
            else:
                arguments = (values[place] for place in operands)
                values.append(DRAWS[op](draw, *arguments) if op in DRAWS else OPERATIONS[op](xp, *arguments))
        return [values[place] for place in self.outputs]


# A model that came from PyMC, and the way back to its own variables. Workers run it without importing PyMC.


@dataclass(frozen=True, repr=False)
class Function:
    """A program as `state_space` wants its functions. A key that is a number is a part of the state `x`.

    It `reads` every parameter, since PyMC allows one that nothing else does.
    """

    program: FlatGraph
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
    program: FlatGraph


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
    states: FlatGraph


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
        size, by_name = max(np.size(x) for x in known.values()), {}
        for name, (dims, shape, program) in self.origin.variables.items():
            if all(key in known for key in program.keys):
                with np.errstate(all="ignore"):
                    entries = [np.broadcast_to(x, size) for x in program(known.__getitem__)]
                by_name[name] = dims, np.reshape(entries, (*shape, size))
        return by_name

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
