"""Arithmetic and random draws on single numbers, written down so that any engine can run them. It needs no PyMC."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, mul
from typing import Any

import numpy as np

from sealpop.models.arrays import NUMPY, Array
from sealpop.models.draws import Draws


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
class Program:
    """Nodes as a flat list, which is quick to run and to send to a worker. Arguments are places in that list."""

    steps: tuple[tuple[str, Any], ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, outputs: Sequence[Node], given: Mapping[Node, Any] = {}) -> "Program":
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
        for op, own in self.steps:
            if op in ("constant", "given"):
                values.append(np.float64(own) if op == "constant" else given(own))
            elif op == ROUND:
                values.append((draw.whole if draw else np.rint)(values[own[0]]))
            else:
                arguments = (values[place] for place in own)
                values.append(DRAWS[op](draw, *arguments) if op in DRAWS else OPERATIONS[op](xp, *arguments))
        return [values[place] for place in self.outputs]
