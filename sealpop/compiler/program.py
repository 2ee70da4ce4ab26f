"""The arithmetic that symbols have recorded, as a list of steps.

    x, y = inputs(0, 2)
    program = Program.of([x * y + 1, np.exp(x)])

A program can be replayed on other symbols or on numbers, or compiled.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sealpop.compiler.symbols import LEAVES, OPERATIONS, Symbol, Value, apply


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
