"""Numbers that record the arithmetic done to them, and the programs that such records make.

    x, y = inputs(0, 2)
    program = Program.of([x * y + 1, np.exp(x)])

A program can be replayed on other symbols or on numbers, or compiled. Arithmetic on
plain numbers is done at once, so a zero in a matrix costs nothing. True and false are 1 and 0.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

type Value = Any  # A Symbol or a float.

LEAVES = ("input", "constant")
_IN_NUMPY = (
    "add subtract multiply divide negative sqrt absolute floor rint minimum maximum less less_equal equal "
    "logical_and logical_or logical_not where exp expm1 log log1p power sin cos tanh arctan"
)
# What each operation means.
OPERATIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _IN_NUMPY.split()}
OPERATIONS |= {"erfc": special.erfc, "gammaln": special.gammaln, "psi": special.psi}
LARGEST_UNROLLED_POWER = 8


class Untraceable(TypeError):
    """Code did something to a symbol that only a number allows."""


class Symbol:
    """The result of `op` on `args`. An input's are its group and row, and a constant's is its value."""

    __slots__ = ("args", "op")

    def __init__(self, op: str, args: tuple[Any, ...]) -> None:
        self.op, self.args = op, args

    def __add__(self, other: Any) -> Any:
        return _binary("add", self, other)

    def __radd__(self, other: Any) -> Any:
        return _binary("add", other, self)

    def __sub__(self, other: Any) -> Any:
        return _binary("subtract", self, other)

    def __rsub__(self, other: Any) -> Any:
        return _binary("subtract", other, self)

    def __mul__(self, other: Any) -> Any:
        return _binary("multiply", self, other)

    def __rmul__(self, other: Any) -> Any:
        return _binary("multiply", other, self)

    def __truediv__(self, other: Any) -> Any:
        return _binary("divide", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _binary("divide", other, self)

    def __pow__(self, other: Any) -> Any:
        return _binary("power", self, other)

    def __rpow__(self, other: Any) -> Any:
        return _binary("power", other, self)

    def __lt__(self, other: Any) -> Any:
        return _binary("less", self, other)

    def __gt__(self, other: Any) -> Any:
        return _binary("less", other, self)

    def __le__(self, other: Any) -> Any:
        return _binary("less_equal", self, other)

    def __ge__(self, other: Any) -> Any:
        return _binary("less_equal", other, self)

    def __eq__(self, other: Any) -> Any:
        return _binary("equal", self, other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __and__(self, other: Any) -> Any:
        return _binary("logical_and", self, other)

    def __or__(self, other: Any) -> Any:
        return _binary("logical_or", self, other)

    __rand__, __ror__ = __and__, __or__

    def __neg__(self) -> "Symbol":
        return Symbol("negative", (self,))

    def __abs__(self) -> "Symbol":
        return Symbol("absolute", (self,))

    def __invert__(self) -> "Symbol":
        return Symbol("logical_not", (self,))

    def __bool__(self) -> bool:
        raise Untraceable("it branches on a value; use xp.where")

    def __float__(self) -> float:
        raise Untraceable("it needs a value as a plain number; take functions from xp")

    def __array_ufunc__(self, *call: Any, **options: Any) -> Any:
        from sealpop.compiler.symbolic_arrays import ufunc_on_symbols

        return ufunc_on_symbols(*call, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        from sealpop.compiler.symbolic_arrays import function_on_symbols

        return function_on_symbols(function, args, options)


def _binary(op: str, a: Any, b: Any) -> Any:
    return OPERATIONS[op](a, b) if isinstance(a, np.ndarray) or isinstance(b, np.ndarray) else apply(op, a, b)


def inputs(group: int, rows: int) -> list[Symbol]:
    return [Symbol("input", (group, row)) for row in range(rows)]


def is_zero(x: Value) -> bool:
    return type(x) is not Symbol and x == 0


def apply(op: str, *args: Value) -> Value:
    """`op` on symbols and numbers, simplified where a number decides the result."""
    known = [type(arg) is not Symbol for arg in args]
    if not any(known):
        return Symbol(op, args)
    if all(known) and op in OPERATIONS:
        with np.errstate(all="ignore"):
            return float(OPERATIONS[op](*map(float, args)))
    args = tuple(float(arg) if plain else arg for arg, plain in zip(args, known, strict=True))
    if op == "where":
        return args[1 if args[0] else 2] if known[0] else Symbol(op, args)
    if len(args) != 2:
        return Symbol(op, args)
    number, other = args if known[0] else args[::-1]
    if number == 0 and (op == "multiply" or (op == "divide" and known[0])):
        return 0.0
    if number == 0 and op in ("add", "subtract"):
        return -other if op == "subtract" and known[0] else other
    if number == 1 and (op == "multiply" or (op == "divide" and known[1])):
        return other
    if op == "power" and known[1] and number.is_integer() and abs(number) <= LARGEST_UNROLLED_POWER:
        result: Value = 1.0
        for _ in range(int(abs(number))):
            result = result * other
        return 1 / result if number < 0 else result
    return Symbol(op, args)


def where(condition: Value, yes: Value, no: Value) -> Value:
    return 0.0 if is_zero(yes) and is_zero(no) else apply("where", condition, yes, no)


def in_order(outputs: Iterable[Value]) -> list[Symbol]:
    """Every symbol that the outputs depend on, each after its arguments."""
    order: list[Symbol] = []
    seen: set[int] = set()
    for output in outputs:
        stack = [(output, False)] if type(output) is Symbol else []
        while stack:
            node, ready = stack.pop()
            if ready:
                order.append(node)
            elif id(node) not in seen:
                seen.add(id(node))
                stack.append((node, True))
                stack.extend((arg, False) for arg in node.args[::-1] if type(arg) is Symbol and id(arg) not in seen)
    return order


@dataclass(frozen=True)
class Program:
    """Each step is an operation and the positions of the steps that it uses. `outputs` are groups of positions."""

    steps: tuple[tuple[Any, ...], ...]
    outputs: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, *outputs: Sequence[Value]) -> "Program":
        """A term that occurs twice is computed once."""
        steps: dict[tuple[Any, ...], int] = {}
        position: dict[int, int] = {}

        def find(x: Value) -> int:
            return position[id(x)] if type(x) is Symbol else steps.setdefault(("constant", float(x)), len(steps))

        for node in in_order(x for group in outputs for x in group):
            step = (node.op, *(node.args if node.op in LEAVES else map(find, node.args)))
            position[id(node)] = steps.setdefault(step, len(steps))
        found = tuple(tuple(map(find, group)) for group in outputs)
        return cls(tuple(steps), found)

    def __call__(self, *groups: Any) -> list[list[Value]]:
        """The outputs for these groups of symbols or numbers."""
        values: list[Any] = []
        for op, *args in self.steps:
            if op in LEAVES:
                values.append(groups[args[0]][args[1]] if op == "input" else args[0])
            else:
                values.append(apply(op, *(values[arg] for arg in args)))
        return [[values[position] for position in group] for group in self.outputs]

    def on_arrays(self, *groups: Any) -> list[list[np.ndarray]]:
        """What the machine code would give for these groups of rows, but slowly."""
        values: list[Any] = []
        for op, *args in self.steps:
            if op in LEAVES:
                values.append(groups[args[0]][args[1]] if op == "input" else args[0])
            else:
                values.append(1.0 * OPERATIONS[op](*(values[arg] for arg in args)))
        return [[values[position] for position in group] for group in self.outputs]

    @cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.outputs))

    def __hash__(self) -> int:
        return self._hash
