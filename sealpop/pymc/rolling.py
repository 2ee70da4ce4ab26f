"""Rolls unrolled series up again, into one step that serves every row.

A draw belongs to the first row that needs it. The state in a row is the series' own entries there, and whatever else
from earlier rows is still needed. The rows' expressions are then laid over one another. Where they differ in a
constant, that becomes a covariate; where they differ in form, as the first rows of an AR(2) do, the row picks the form.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from sealpop.models.expressions import DRAWS, Node, as_node, each, in_order
from sealpop.pymc.unrolling import Untranslatable

MOST_PARTS, MOST_FORMS, START = 100, 8, 4

# An expression for each of some rows. What the other rows would give does not matter.
type ByRow = tuple[tuple[int, Node], ...]


class Rolled:
    """`entries` has the series' nodes in each row, and `carried` any others that a loop hands on.

    `vectors` are data with a value for every row, by name. A covariate is one of them if it can be.
    """

    def __init__(self, entries: list[list[Node]], carried: set[Node], vectors: dict[str, np.ndarray]) -> None:
        self.entries, self.carried, self.vectors = entries, carried, vectors
        self.covariates: dict[str, np.ndarray] = {}
        self.own_row = {node: t for t, row in reversed(list(enumerate(entries))) for node in row}
        self.rows: dict[Node, int] = {}
        seen: set[Node] = set()
        for t, row in enumerate(entries):
            seen.update(new := in_order(row, seen.__contains__))
            self.rows |= {node: t for node in new if node.op in DRAWS and node not in self.rows}
        self._draw_rows = dict(self.rows)
        self.rows |= self.own_row

    def row(self, *nodes: Node) -> int:
        """The latest that these nodes need, or −1 if they need only the parameters."""
        for node in in_order(nodes, self.rows.__contains__):
            if node not in self.rows:
                self.rows[node] = max((self.rows[arg] for arg in node.args), default=-1)
        return max(self.rows[node] for node in nodes)

    def is_past(self, t: int, node: Node) -> bool:
        """Whether row t must get this node from the state before."""
        if node in self._draw_rows:
            return self._draw_rows[node] < t
        return (node in self.own_row or node in self.carried) and 0 <= self.row(node) < t

    def states(self, observed: Mapping[int, Sequence[Node]]) -> list[list[Node]]:
        """Each row's, found from the last row back."""
        states: list[list[Node]] = [[]]
        for t in reversed(range(len(self.entries))):
            needed = in_order([*states[0], *observed.get(t, ())], lambda node, t=t: self.is_past(t + 1, node))  # type: ignore[misc]
            more = [node for node in needed if self.is_past(t + 1, node) and node not in self.entries[t]]
            states.insert(0, self.entries[t] + more)
            if len(states[0]) > MOST_PARTS:
                raise Untranslatable(f"one row's state would need over {MOST_PARTS} numbers from it and earlier rows")
        return states[:-1]

    def step(self, states: list[list[Node]]) -> list[Node]:
        """The state in any later row. Its given numbers are the parts of the state before, and the parameters."""
        later, named, draws = range(1, len(states)), dict[Node, Any](), defaultdict[Any, list](list)
        for t in later:
            kinds = Counter[Any]()
            for node in in_order(states[t], lambda node, t=t: self.is_past(t, node)):  # type: ignore[misc]
                if node.op in DRAWS and not self.is_past(t, node):
                    kinds[kind := (node.op, len(node.args))] += 1
                    named[node] = *kind, kinds[kind]
                    draws[named[node]].append((t, node))

        @cache
        def drawn(name: tuple[str, int, int]) -> Node:
            return Node(name[0], tuple(merged(tuple((t, x.args[k]) for t, x in draws[name])) for k in range(name[1])))

        def leaf(t: int, node: Node) -> Any:
            return states[t - 1].index(node) if self.is_past(t, node) else named.get(node)

        merged = self.merger(leaf, drawn)
        parts = range(max(map(len, states)))
        by_row = (tuple((t, states[t][k]) for t in later if k < len(states[t])) for k in parts)
        return [merged(rows) if rows else as_node(0) for rows in by_row]

    def of_state(self, states: list[list[Node]]) -> Callable[[ByRow], Node]:
        """Merges functions of each row's own state."""
        return self.merger(lambda t, node: states[t].index(node) if node in states[t] else None)

    def merger(
        self, leaf: Callable[[int, Node], Any], drawn: Callable[[Any], Node] = as_node
    ) -> Callable[[ByRow], Node]:
        """`leaf` gives a node's place in the state, or else its name as a draw, or None."""
        given = cache(lambda key: Node("given", value=key))

        def form(t: int, node: Node) -> tuple[str, Any]:
            if (key := leaf(t, node)) is not None:
                return "given" if isinstance(key, int) else "drawn", key
            if node.op in DRAWS:
                raise Untranslatable("it needs a draw that is no part of its own row's state")
            return node.op, node.value if node.op == "given" else len(node.args)

        def alike(op: str, key: Any, rows: ByRow) -> Node:
            if op == "constant":
                values = {t: node.value for t, node in rows}
                return rows[0][1] if len(set(values.values())) == 1 else given(self._covariate(values))
            if op in ("given", "drawn"):
                return given(key) if op == "given" else drawn(key)
            return Node(op, tuple(merged(tuple((t, node.args[k]) for t, node in rows)) for k in range(key)))

        @cache
        def merged(rows: ByRow) -> Node:
            forms = defaultdict[tuple[str, Any], list](list)
            # A constant that differs only in the first few rows is no covariate, so a forecast need not be given it.
            settles = len(rows) > 2 * START and len({node.value for _, node in rows[START:]}) == 1
            for t, node in rows:
                own = form(t, node)
                forms[("constant", node.value) if settles and own[0] == "constant" else own].append((t, node))
            if len(forms) > MOST_FORMS:
                raise Untranslatable("it does not have the same form in each row")
            (last, later), *earlier = reversed(forms.items())
            result, start = alike(*last, tuple(later)), later[0][0]
            for kind, some in earlier:
                # `t` counts the rows from 1.
                if some[-1][0] < start:
                    chosen = each("LT", given("t"), some[-1][0] + 1.5)
                else:
                    chosen = given(self._covariate({t: float((t, node) in some) for t, node in rows}))
                result, start = each("Switch", chosen, alike(*kind, tuple(some)), result), min(some[0][0], start)
            return result

        return merged

    def _covariate(self, values: dict[int, float]) -> str:
        """The name of one with these values in these rows."""
        for name, vector in (self.covariates | self.vectors).items():
            if np.array_equal(vector[list(values)], list(values.values())):
                self.covariates[name] = vector
                return name
        name = f"constant {len(self.covariates) + 1}"
        self.covariates[name] = pd.Series(values).reindex(range(len(self.entries))).ffill().bfill().to_numpy()
        return name
