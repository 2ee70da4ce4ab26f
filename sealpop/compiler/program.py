"""The arithmetic that symbols have recorded, as a program, and its derivatives."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sealpop.compiler.symbols import LEAVES, OPERATIONS, Symbol, Untraceable, Value, apply, is_zero, where

# The arithmetic that symbols have recorded, as a list of steps.
#
#     x, y = inputs(0, 2)
#     program = Program.of([x * y + 1, np.exp(x)])
#
# A program can be replayed on other symbols or on numbers, or compiled.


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
        positions = tuple(tuple(map(find, group)) for group in outputs)
        return cls(tuple(steps), positions)

    def __call__(self, *groups: Any) -> list[list[Value]]:
        """The outputs for these groups of symbols or numbers."""
        return self._replayed(apply, groups)

    def on_arrays(self, *groups: Any) -> list[list[np.ndarray]]:
        """What the machine code would give for these groups of rows, but slowly."""
        return self._replayed(lambda op, *args: 1.0 * OPERATIONS[op](*args), groups)

    def _replayed(self, operate: Callable[..., Any], groups: Sequence[Any]) -> list[list[Any]]:
        values: list[Any] = []
        for op, *args in self.steps:
            if op in LEAVES:
                values.append(groups[args[0]][args[1]] if op == "input" else args[0])
            else:
                values.append(operate(op, *(values[arg] for arg in args)))
        return [[values[position] for position in group] for group in self.outputs]

    @cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.outputs))

    def __hash__(self) -> int:
        return self._hash


# Derivatives of symbols, which are symbols too: forwards for a Jacobian, and backwards for a gradient.

# For each argument, how a change `d` passes between it and the result `y`. None means that it does not.
RULES: dict[str, tuple[Callable[..., Value] | None, ...]] = {
    "add": (lambda d, y, a, b: d, lambda d, y, a, b: d),
    "subtract": (lambda d, y, a, b: d, lambda d, y, a, b: -d),
    "multiply": (lambda d, y, a, b: d * b, lambda d, y, a, b: d * a),
    "divide": (lambda d, y, a, b: d * apply("divide", 1.0, b), lambda d, y, a, b: d * -(y * (1 / b))),
    "negative": (lambda d, y, x: -d,),
    "sqrt": (lambda d, y, x: d * where(y == 0, 0.0, 0.5 / y),),
    "absolute": (lambda d, y, x: where(x < 0, -d, d),),
    "minimum": (lambda d, y, a, b: where(b < a, 0.0, d), lambda d, y, a, b: where(b < a, d, 0.0)),
    "maximum": (lambda d, y, a, b: where(a < b, 0.0, d), lambda d, y, a, b: where(a < b, d, 0.0)),
    "where": (None, lambda d, y, c, a, b: where(c, d, 0.0), lambda d, y, c, a, b: where(c, 0.0, d)),
    "exp": (lambda d, y, x: d * y,),
    "expm1": (lambda d, y, x: d * (y + 1),),
    "log": (lambda d, y, x: d * (1 / x),),
    "log1p": (lambda d, y, x: d * (1 / (1 + x)),),
    "power": (
        lambda d, y, a, b: d * where(a == 0, 0.0, b * y / a),
        lambda d, y, a, b: d * where(a == 0, 0.0, y * apply("log", a)),
    ),
    "sin": (lambda d, y, x: d * apply("cos", x),),
    "cos": (lambda d, y, x: d * -apply("sin", x),),
    "tanh": (lambda d, y, x: d * (1 - y * y),),
    "arctan": (lambda d, y, x: d * (1 / (1 + x * x)),),
    "erfc": (lambda d, y, x: d * (-2 / math.sqrt(math.pi) * apply("exp", -x * x)),),
    "gammaln": (lambda d, y, x: d * apply("psi", x),),
}
BRANCHES = ("where", "minimum", "maximum")
FLAT = {*LEAVES, "floor", "rint", "less", "less_equal", "equal", "logical_and", "logical_or", "logical_not"}


def _links(node: Symbol) -> list[tuple[Symbol, Callable[..., Value]]]:
    if node.op in FLAT:
        return []
    if node.op not in RULES:
        raise Untraceable(f"it needs the derivative of {node.op}")
    return [(arg, rule) for arg, rule in zip(node.args, RULES[node.op], strict=True) if rule and type(arg) is Symbol]


def jacobian(outputs: Sequence[Value], by: Sequence[Symbol]) -> list[list[Value]]:
    """A row for each output and a column for each of `by`. An entry that is always zero is the number 0."""
    slopes: dict[int, dict[int, Any]] = {id(x): {column: 1.0} for column, x in enumerate(by)}
    for node in in_order(outputs):
        if id(node) not in slopes:
            row = slopes[id(node)] = {}
            for arg, rule in _links(node):
                for column, slope in slopes[id(arg)].items():
                    row[column] = row.get(column, 0.0) + rule(slope, node, *node.args)
    return [[slopes.get(id(y), {}).get(column, 0.0) for column in range(len(by))] for y in outputs]


def gradient(outputs: Sequence[Value], weights: Sequence[Value], by: Sequence[Symbol]) -> list[Value]:
    """Of the sum of the outputs times `weights`, which are held fixed."""
    pulls: dict[int, Any] = {}
    for y, weight in zip(outputs, weights, strict=True):
        pulls[id(y)] = pulls.get(id(y), 0.0) + weight
    # What the outputs use whichever way their branches go.
    certain = {id(y) for y in outputs}
    for node in in_order(outputs)[::-1]:
        if not is_zero(pull := pulls.get(id(node), 0.0)):
            for arg, rule in _links(node):
                passed = rule(pull, node, *node.args)
                if id(node) in certain and node.op not in BRANCHES:
                    certain.add(id(arg))
                elif node.op not in (*BRANCHES, "add", "subtract", "negative"):
                    # In a branch that was not taken, the pull is zero and the slope may be NaN.
                    passed = where(pull == 0, 0.0, passed)
                pulls[id(arg)] = pulls.get(id(arg), 0.0) + passed
    return [pulls.get(id(x), 0.0) for x in by]
