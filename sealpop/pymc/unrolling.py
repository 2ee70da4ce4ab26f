"""Unrolls a PyTensor graph into arithmetic and draws on single numbers, and rolls its series up into one step."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, reduce
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from sealpop.models.translated import DRAWS, OPERATIONS, ROUND, Node, as_node, each, in_order

# Runs a PyTensor graph on arrays of `Node`s, which unrolls it into arithmetic and draws on single numbers.
#
# Whatever depends on no random variable is plain numbers, which PyTensor works out itself. Anything else must be in the
# table `RULES`. PyMC's time series need no rules of their own, since each is a small graph with a loop in it.

type Known = dict[Variable, Any]


class Untranslatable(Exception):
    """Its text finishes "since ...", and names the operation."""


def is_symbolic(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == object


def as_nodes(x: Any) -> np.ndarray:
    return np.vectorize(as_node, [object])(x) if np.size(x) else np.empty(np.shape(x), object)


class Unroller:
    """`known` has the variables so far. `carried` are the nodes that one turn of a loop hands to the next."""

    def __init__(self) -> None:
        self.known: Known = {}
        self.carried: set[Node] = set()
        self._orders: dict[Any, list[Apply]] = {}

    def __call__(self, *outputs: Variable) -> list[Any]:
        return self._run(list(toposort(outputs, blockers=self.known)), outputs, self.known)

    def _run(self, order: list[Apply], outputs: Sequence[Variable], known: Known) -> list[Any]:
        def value(variable: Any) -> Any:
            if variable in known or isinstance(variable.type, RandomType):
                return known.get(variable)
            return variable.data if isinstance(variable, Constant) else variable.get_value()

        for node in order:
            results = self._applied(node, [value(x) for x in node.inputs])
            for variable, result in zip(node.outputs, results, strict=True):
                known.setdefault(variable, np.asarray(result, object) if isinstance(result, Node) else result)
        return [value(variable) for variable in outputs]

    def _inner(self, op: Any, inputs: Sequence[Any]) -> list[Any]:
        if id(op) not in self._orders:
            self._orders[id(op)] = list(toposort(op.inner_outputs))
        return self._run(self._orders[id(op)], op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))

    def _applied(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        op = node.op
        if isinstance(op, RandomVariable):
            return None, _drawn(op, *inputs[1:])
        if isinstance(op, OpFromGraph):
            return self._inner(op, inputs)
        if isinstance(op, Scan):
            return self._scanned(op, inputs)
        if not any(map(is_symbolic, inputs)):
            return _performed(node, *inputs)
        name = "CAReduce" if isinstance(op, CAReduce) else type(getattr(op, "core_op", op)).__name__
        if name == "CumOp":
            return [self._accumulated(op, inputs[0])]
        if name not in RULES:
            raise Untranslatable(f"it uses the operation {op}")
        result = RULES[name](node, *inputs)
        return result if isinstance(result, list) else [result]

    def _carry(self, values: Any) -> Any:
        for node in np.ravel(values) if is_symbolic(values) else ():
            if isinstance(node, Node) and node.args:
                node.depth += 1
                self.carried.add(node)
        return values

    def _accumulated(self, op: Any, x: np.ndarray) -> np.ndarray:
        rows = list(np.moveaxis(x, op.axis, 0)[:, None])
        for t in range(1, len(rows)):
            rows[t] = self._carry(each("Add" if op.mode == "add" else "Mul", rows[t - 1], rows[t]))
        return np.moveaxis(np.concatenate(rows), 0, op.axis)

    def _scanned(self, op: Any, inputs: list[Any]) -> list[Any]:
        """A series that the loop reads back has its starting values in its first places."""
        if op.info.as_while or op.info.n_mit_mot:
            raise Untranslatable("its scan stops on a condition, or is a gradient")
        taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
        starts = [*op.outer_mitsot(inputs), *op.outer_sitsot(inputs)]
        series = [[x[k, ...] for k in range(-min(lags))] for x, lags in zip(starts, taps, strict=True)]
        series += [[] for _ in range(op.info.n_nit_sot)]
        untraced = op.outer_untraced_sit_sot(inputs)
        for t in range(int(inputs[0])):
            earlier = [values[tap] for values, lags in zip(series, taps, strict=False) for tap in lags]
            now = [x[t, ...] for x in op.outer_seqs(inputs)]
            outputs = self._inner(op, [*now, *earlier, *untraced, *op.outer_non_seqs(inputs)])
            for values, new in zip(series, outputs, strict=False):
                values.append(self._carry(new))
            untraced = outputs[len(series) :]
        return [*map(np.stack, series), *untraced]


def _performed(node: Any, *inputs: Any) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [place[0] for place in storage]


def _drawn(op: RandomVariable, size: Any, *arguments: Any) -> np.ndarray:
    """A draw of a vector is made of draws of numbers."""
    batches = [np.shape(x)[: np.ndim(x) - core] for x, core in zip(arguments, op.ndims_params, strict=True)]
    shape = np.broadcast_shapes(*batches) if size is None else tuple(size)
    wide = [
        np.broadcast_to(x, shape + np.shape(x)[len(batch_shape) :])
        for x, batch_shape in zip(arguments, batches, strict=True)
    ]
    if op.name == "categorical":
        return each(op.name, *(wide[0][..., k] for k in range(wide[0].shape[-1])))
    if op.name == "multivariate_normal":
        noise = each("normal", np.zeros(wide[0].shape), 1.0)
        return wide[0] + (_cholesky(wide[1]) * noise[..., None, :]).sum(axis=-1)
    if op.name == "multinomial":
        left, chances, shares = as_nodes(wide[0]), as_nodes(wide[1]), []
        for k in range(chances.shape[-1] - 1):
            shares.append(each("binomial", left, chances[..., k] / (chances[..., k:].sum(axis=-1) + 1e-100)))
            left = left - shares[-1]
        return np.stack([*shares, left], axis=-1)
    if op.name not in DRAWS:
        raise Untranslatable(f"it draws from {op.name}. A state's draws may be {', '.join(DRAWS)} or their vectors")
    return each(op.name, *wide)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    if not is_symbolic(matrix):
        return np.linalg.cholesky(matrix)
    root, matrix = as_nodes(np.zeros(matrix.shape)), as_nodes(matrix)
    for i, j in zip(*np.tril_indices(matrix.shape[-1]), strict=True):
        rest = matrix[..., i, j] - (root[..., i, :j] * root[..., j, :j]).sum(axis=-1)
        root[..., i, j] = each("Sqrt", rest) if i == j else rest / root[..., j, j]
    return root


def _floor(x: Any) -> Any:
    """Engines know only rounding, which they leave out wherever they need a gradient."""
    return each(ROUND, each("Sub", x, 0.5 - 1e-9))


def _elementwise(node: Any, *inputs: Any) -> Any:
    name, (given, wanted) = type(node.op.scalar_op).__name__, (x[0].dtype for x in (node.inputs, node.outputs))
    x = inputs[-1]
    if name == "Second":
        return np.broadcast_to(x, np.broadcast_shapes(*map(np.shape, inputs)))
    if name == "Cast" and wanted == "bool":
        return each("NEQ", x, 0)
    if name == "Cast" and "float" in given and "int" in wanted and any(one.op != ROUND for one in as_nodes(x).flat):
        return each("Sign", x) * _floor(each("Abs", x))
    if name in ("Cast", "Identity"):
        return x
    if name in ("Floor", "Ceil", "RoundHalfToEven"):
        return {"Floor": _floor, "Ceil": lambda x: _floor(x + (1 - 2e-9))}.get(name, partial(each, ROUND))(x)
    if name not in OPERATIONS or (name in ("AND", "OR", "Invert") and given != "bool"):
        raise Untranslatable(f"it uses the operation {node.op.scalar_op}")
    return each(name, *inputs)


def _reduced(node: Any, x: np.ndarray) -> Any:
    for axis in sorted(range(x.ndim) if node.op.axis is None else node.op.axis, reverse=True):
        rows = [np.take(x, [k], axis).squeeze(axis) for k in range(x.shape[axis])]
        x = np.asarray(reduce(partial(each, type(node.op.scalar_op).__name__), rows), object)
    return x


def _indexed(node: Any, x: np.ndarray, *indices: Any) -> Any:
    """An index that is random picks among what each of its values would give."""
    if not (random := [k for k, index in enumerate(indices) if is_symbolic(index)]):
        return _performed(node, x, *indices)
    index, options = indices[random[0]], []
    if len(random) > 1 or (index.ndim and len(node.op.idx_list) > 1) or node.inputs[1 + random[0]].dtype == "bool":
        raise Untranslatable("it has several random indices at once, or a random mask")
    for value in count():
        tried = np.full(index.shape, value) if index.ndim else np.int64(value)
        try:
            options += _performed(node, x, *indices[: random[0]], tried, *indices[random[0] + 1 :])
        except IndexError:
            break
        if value > max(x.shape):
            raise Untranslatable("it has a slice whose end is random")
    return each("Pick", index.reshape(index.shape + (1,) * (np.ndim(options[0]) - index.ndim)), *options)


def _changed(node: Any, x: Any, new: Any, *indices: Any) -> Any:
    if any(map(is_symbolic, indices)):
        raise Untranslatable("it sets an entry whose place is random")
    changed = _performed(node, np.array(x, object), np.asarray(new, object), *indices)[0]
    # An array of no dimensions may be stored as it is, in place of its entry.
    return np.vectorize(lambda entry: entry.item() if isinstance(entry, np.ndarray) else entry, [object])(changed)


def _softmax(node: Any, x: np.ndarray) -> np.ndarray:
    return (raised := each("Exp", x)) / raised.sum(axis=node.op.axis, keepdims=True)


# By the name of the operation's class. Each takes the node of the graph, and its inputs' values.
RULES: dict[str, Any] = {
    "Elemwise": _elementwise,
    "CAReduce": _reduced,
    "Dot": lambda node, a, b: np.asarray(np.matmul(a, b), object),
    "Cholesky": lambda node, x: _cholesky(x) if node.op.core_op.lower else _cholesky(x).mT,
    "Softmax": _softmax,
    "Join": lambda node, *parts: np.concatenate(parts, node.op.axis),
    "MakeVector": lambda node, *entries: np.stack(entries),
    "Alloc": lambda node, x, *shape: np.broadcast_to(x, shape),
    "Shape": lambda node, x: np.array(x.shape, "int64"),
    "Shape_i": lambda node, x: np.array(x.shape[node.op.i]),
    **dict.fromkeys(["DimShuffle", "Reshape", "Split", "Repeat", "ExtractDiag", "JoinDims", "SplitDims"], _performed),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], _indexed),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor"], _changed),
}
_UNCHANGING = "SpecifyShape CheckAndRaise Assert CheckParameterValue ScalarFromTensor TensorFromScalar ViewOp"
RULES |= dict.fromkeys(_UNCHANGING.split(), lambda node, x, *rest: x)


# Rolls unrolled series up again, into one step that serves every row.
#
# A draw belongs to the first row that needs it. The state in a row is the series' own entries there, and whatever
# else from earlier rows is still needed. The rows' expressions are then laid over one another. Where they differ in a
# constant, that becomes a covariate; where they differ in form, as an AR(2)'s first rows do, the row picks the form.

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
                form_now = form(t, node)
                forms[("constant", node.value) if settles and form_now[0] == "constant" else form_now].append((t, node))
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
