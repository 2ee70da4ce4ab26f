"""A tape as calls of compiled kernels: its steps in order, and then their adjoints in reverse.

All the arrays lie in one workspace, followed by the derivative with respect to each entry. A kernel
runs its copies in turn, so with years as copies, one call runs a whole recurrence. Regions that do
not mix lie side by side in its vector lanes.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from sealpop.compiler.derivatives import gradient
from sealpop.compiler.program import Program
from sealpop.compiler.symbols import Untraceable, inputs, symbol_array
from sealpop.compiler.tape import THETA, Tape, Whole, Yearly
from sealpop.compiler.tracing import Layout, Trace, trace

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
        try:
            with np.errstate(all="ignore"):
                program = Program.of([symbol_array(row).item() for row in step.function(*arrays)])
        except Untraceable:
            raise
        except Exception as error:  # Users' code may fail on symbols in any way.
            raise Untraceable(f"{type(error).__name__}: {error}") from None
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
            own = inputs(0, self.shapes[THETA][0])
            return self._view(THETA), own, own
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
