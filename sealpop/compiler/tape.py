"""A smooth function as steps between named arrays, and that as one C function with its gradient."""

import ctypes
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.compiler.native import compiled, load
from sealpop.compiler.program import Program, gradient
from sealpop.compiler.symbols import Untraceable, inputs, on_symbols, symbol_array
from sealpop.compiler.tracing import Layout, Trace, trace
from sealpop.models import Model

# A smooth function as steps between named arrays, each (year, class, region) or a plain vector.
#
# A step is ordinary model code. `sealpop.compiler.tape` compiles the steps and their derivatives. Here
# they run in NumPy, which is the reference, and the way for code that cannot be traced.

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
                    written = step.function(*(arrays[name][at] for name, at in step.reads.items()))
                    _fill(arrays[step.writes].reshape(-1, x.shape[1]), written)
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


# A tape as calls of compiled kernels: its steps in order, and then their adjoints in reverse.
#
# All the arrays lie in one workspace, followed by the derivative with respect to each entry. A kernel
# runs its copies in turn, so with years as copies, one call runs a whole recurrence. Regions that do
# not mix lie side by side in its vector lanes.

# The parameters again, with a value of each for every region.
SPREAD = "spread theta"


@dataclass(frozen=True)
class View:
    """So many rows of the workspace, or of the constants, and the strides between rows and between years."""

    start: int
    rows: int
    down: int = 1
    along: int = 0
    varies: bool = True
    constant: bool = False


@dataclass(frozen=True)
class Call:
    """A program run for so many years and regions. Its views are of its inputs and then its outputs."""

    program: Program
    reads: tuple[View, ...]
    writes: tuple[View, ...]
    years: int = 1
    regions: int = 1


class Schedule:
    """The workspace starts with the tape's inputs, data and outputs. Raises `Untraceable`, with the reason."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.regions = tape, len(tape.model.counts.regions)
        shapes = tape.shapes | {SPREAD: (1, len(tape.model.priors.free), self.regions)}
        names = list(dict.fromkeys([*tape.inputs, *tape.data, *tape.outputs, *shapes]))
        *starts, self.size = itertools.accumulate((math.prod(shapes[name]) for name in names), initial=0)
        self.shapes, self.starts = shapes, dict(zip(names, starts, strict=True))
        self.constants: list[float] = []
        self.forward: list[Call] = []
        self._has_spread = False
        for step in tape.steps:
            if isinstance(step, Whole):
                self._whole(step)
            elif step.years:
                self._yearly(step)
        self.backward = [self._adjoint(call) for call in reversed(self.forward)]

    def _view(self, name: str, year: Any = ..., lanes: int = 1) -> View:
        shape, varies = self.shapes[name], name not in self.tape.data
        if year is ...:
            return View(self.starts[name], math.prod(shape), varies=varies)
        size, along = math.prod(shape[1:]), math.prod(shape[1:]) * (shape[0] > 1)
        return View(self.starts[name] + along * year, size // lanes, lanes, along, varies)

    def _whole(self, step: Whole) -> None:
        reads = tuple(self._view(name, at) for name, at in step.reads.items())
        arrays = [
            symbol_array(inputs(group, view.rows)).reshape(*self.shapes[name][at is not ... :], 1)
            for group, (view, (name, at)) in enumerate(zip(reads, step.reads.items(), strict=True))
        ]
        with on_symbols():
            program = Program.of([symbol_array(row).item() for row in step.function(*arrays)])
        self.forward.append(Call(program, reads, (self._view(step.writes),)))

    def _yearly(self, step: Yearly) -> None:
        traced = self._traced(step)
        lanes = traced.layout.groups
        theta, shared, regional = self._parameters(lanes)
        for program, alike in itertools.groupby(step.years, traced.programs.__getitem__):
            years = list(alike)
            table = np.stack([traced.constants[t] for t in years])
            fixed = View(len(self.constants), table.shape[1], lanes, table[0].size, varies=False, constant=True)
            self.constants += table.ravel().tolist()
            reads = (theta, fixed, *(self._view(name, years[0] - first, lanes) for name, first in step.reads.items()))
            rest = [inputs(group, view.rows) for group, view in enumerate(reads)][1:]
            writes = (self._view(step.writes, years[0], lanes),)
            self.forward.append(Call(Program.of(*program(shared, regional, *rest)), reads, writes, len(years), lanes))

    def _traced(self, step: Yearly) -> Trace:
        def function(*arguments: Any) -> list[Any]:
            return [step.function(*arguments)]

        model, classes = self.tape.model, [self.shapes[name][1] for name in step.reads]
        if not model.moves_together:
            try:
                return trace(model, function, classes, step.years, Layout(self.regions, 1))
            except Untraceable:
                pass  # Regions that are treated differently can still be written out one by one.
        return trace(model, function, classes, step.years, Layout(self.regions, self.regions))

    def _parameters(self, lanes: int) -> tuple[View, Any, Any]:
        """Where a kernel finds the parameters, and which of them are a traced program's SHARED and REGIONAL rows."""
        if lanes == 1:
            symbols = inputs(0, self.shapes[THETA][0])
            return self._view(THETA), symbols, symbols
        rows = [np.arange(self.shapes[THETA][0])[row] for row in self.tape.model.priors.rows.values()]
        if not self._has_spread:
            self._has_spread = True
            spread = np.concatenate([np.broadcast_to(row, lanes) for row in rows])
            self._whole(Whole(lambda theta: theta[spread], {THETA: ...}, SPREAD))
        by_row = dict(zip((int(np.min(row)) for row in rows), inputs(0, len(rows)), strict=True))
        return self._view(SPREAD, 0, lanes), by_row, by_row

    def _adjoint(self, call: Call) -> Call:
        """It goes from the last year to the first, and adds to the derivatives of what `call` read."""

        def backwards(view: View, shift: int = 0) -> View:
            return replace(view, start=view.start + shift + view.along * (call.years - 1), along=-view.along)

        totals = tuple(backwards(view, self.size) for view in call.reads if view.varies)
        reads = (*map(backwards, call.reads), backwards(call.writes[0], self.size), *totals)
        program = _adjoint(call.program, tuple((view.rows, view.varies) for view in call.reads))
        return replace(call, program=program, reads=reads, writes=totals)


@lru_cache(maxsize=64)
def _adjoint(program: Program, groups: tuple[tuple[int, bool], ...]) -> Program:
    """It takes the program's inputs, its outputs' weights, and a running total for each input that varies."""
    given = [inputs(group, rows) for group, (rows, _) in enumerate(groups)]
    varying = [one for one, (_, varies) in zip(given, groups, strict=True) if varies]
    [outputs] = program(*given)
    slopes = iter(gradient(outputs, inputs(len(given), len(outputs)), [x for one in varying for x in one]))
    totals = [inputs(group, len(one)) for group, one in enumerate(varying, len(given) + 1)]
    return Program.of(*([total + next(slopes) for total in one] for one in totals))


# A tape as one C function, which nutpie and PyTensor can call without Python or Numba's compiler.
#
#     void run(double *x, double *data, double *y, double *weights, double *gradient)
#
# It writes the outputs y. If `weights` is not null, it also writes the gradient of weights·y.

SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
_untraced = itertools.count()


class Compiled:
    """Tapes with one `name` compute the same. `obstacle` says why this one runs in NumPy instead, if it does."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.obstacle = tape, ""
        self.sizes = tape.size(tape.inputs), tape.size(tape.data), tape.size(tape.outputs)
        try:
            driver = _Driver(Schedule(tape), *self.sizes)
        except Untraceable as error:
            self.obstacle, self.name = str(error), f"sealpop_numpy_{next(_untraced)}"
            self._run = SIGNATURE(self._in_numpy)
        else:
            self._driver, self.name, self._run = driver, driver.name, SIGNATURE(driver.address)
        self.address: int = ctypes.cast(self._run, ctypes.c_void_p).value or 0

    @property
    def note(self) -> str:
        return (
            f"The model was not compiled, because {self.obstacle}. Its gradients come from differences in NumPy, "
            "which is about a thousand times slower. The exact engine needs none."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in another process."""
        return Compiled, (self.tape,)

    def __call__(self, x: np.ndarray, data: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The outputs; or with `weights`, the gradient."""
        x, data, y = np.array(x, dtype=float), np.array(data, dtype=float), np.empty(self.sizes[2])
        pull, gradient = np.array(y if weights is None else weights, dtype=float), np.empty(self.sizes[0])
        if (x.size, data.size, pull.size) != self.sizes:
            raise ValueError(f"Expected {self.sizes} inputs, data and outputs, not {x.size, data.size, pull.size}.")
        wanted = None if weights is None else pull.ctypes.data
        self._run(x.ctypes.data, data.ctypes.data, y.ctypes.data, wanted, gradient.ctypes.data)
        return y if weights is None else gradient

    def _in_numpy(self, *addresses: int) -> None:
        x, data, y, weights, gradient = (
            np.frombuffer((ctypes.c_double * size).from_address(address)) if address and size else np.empty(0)
            for address, size in zip(addresses, (*self.sizes, self.sizes[2], self.sizes[0]), strict=True)
        )
        # An exception cannot pass through C, so the caller is left with NaN.
        y[:] = gradient[:] = np.nan
        y[:] = self.tape(x[:, None], data)[:, 0]
        if weights.size:
            gradient[:] = self.tape.pullback(x, data, weights)


class _Driver:
    """Copies its arguments to and from a workspace, and calls the schedule's kernels there."""

    def __init__(self, schedule: Schedule, inputs: int, data: int, outputs: int) -> None:
        self._constants, self._kernels = np.array(schedule.constants), list[Any]()
        self._lines: list[str] = []
        self._copy(self._at(0), "%x", inputs)
        self._copy(self._at(inputs), "%data", data)
        for call in schedule.forward:
            self._call(call)
        self._copy("%y", self._at(inputs + data), outputs)
        self._lines.append("%wanted = icmp ne ptr %weights, null\nbr i1 %wanted, label %back, label %done\nback:")
        self._copy(self._at(schedule.size + inputs + data), "%weights", outputs)
        for call in schedule.backward:
            self._call(call)
        self._copy("%gradient", self._at(schedule.size), inputs)
        arrays = max(len(call.reads) + len(call.writes) for call in schedule.backward)
        body = "\n".join(self._lines)
        self._code, self.address = load(f"""declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare ptr @memcpy(ptr, ptr, i64)
define void @kernel(ptr %x, ptr %data, ptr %y, ptr %weights, ptr %gradient) nounwind {{
%table = alloca i64, i64 {3 + 4 * arrays}
%room = call ptr @calloc(i64 {2 * schedule.size}, i64 8)
{body}
br label %done
done:
call void @free(ptr %room)
ret void
}}""")
        content = repr((schedule.forward, schedule.constants, schedule.size, inputs, data, outputs))
        self.name = f"sealpop_{hashlib.sha256(content.encode()).hexdigest()[:32]}"

    def _at(self, entry: int, within: str = "%room") -> str:
        self._lines.append(f"%v{len(self._lines)} = getelementptr i64, ptr {within}, i64 {entry}")
        return f"%v{len(self._lines) - 1}"

    def _copy(self, target: str, source: str, entries: int) -> None:
        self._lines.append(f"call ptr @memcpy(ptr {target}, ptr {source}, i64 {8 * entries})")

    def _call(self, call: Call) -> None:
        # A single lane is quicker only in a long recurrence.
        widths = (1, 2, 4) if call.years >= limits.LONG else (2, 4)
        kernel = compiled(call.program, len(call.reads), lanes=next((n for n in widths if call.regions <= n), 8))
        self._kernels.append(kernel)
        table = [f"i64 {call.years}", "i64 1", f"i64 {call.regions}"]
        for view in (*call.reads, *call.writes):
            constant = f"i64 {self._constants.ctypes.data + 8 * view.start}"
            start = constant if view.constant else f"ptr {self._at(view.start)}"
            table += start, f"i64 {8 * view.down}", f"i64 {8 * view.along}", "i64 0"
        for index, value in enumerate(table):
            self._lines.append(f"store {value}, ptr {self._at(index, '%table')}")
        self._lines.append(f"call void inttoptr (i64 {kernel.address} to ptr)(ptr %table)")
