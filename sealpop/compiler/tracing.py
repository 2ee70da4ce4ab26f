"""One more reading of a model: its code runs on symbols, and is then held to the same code in NumPy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from sealpop.compiler.program import Program, in_order
from sealpop.compiler.symbols import Symbol, Untraceable, inputs, on_symbols, symbol_array
from sealpop.models import Model
from sealpop.models.arrays import Array, State
from sealpop.models.draws import Relaxed
from sealpop.models.probing import PARTICLES, fixed_stream, rehearse, some_parameters

# Holds a model's traced code to the same code in NumPy, which is what defines the model.

# The two routes round differently. A difference in meaning is far larger than this.
TOLERANCE = 1e-6


@lru_cache(maxsize=8)
def disagreement(model: Model) -> str:
    """How the two routes differ, in the first, second or last year of a rehearsal; nothing if they agree."""
    theta, regions, (_, *draws) = some_parameters(model), len(model.counts.regions), model.sizes
    done = rehearse(model, theta)
    for place in sorted({0, min(1, len(done.rows) - 1), len(done.rows) - 1}):
        t = done.rows[place]
        noise = fixed_stream(t).standard_normal((draws[t > 0], regions, PARTICLES))
        given = theta, done.states[place - 1], noise
        symbols = [symbol_array(inputs(k, x[..., 0].size)).reshape(*x.shape[:-1], 1) for k, x in enumerate(given)]
        with np.errstate(all="ignore"):
            try:
                rows = [np.broadcast_to(symbol_array(x), (regions, 1))[:, 0] for x in _year(model, t, *symbols)]
            except Exception:  # Tracing will fail too, and say why.
                return ""
            traced = Program.of(*map(list, rows)).on_arrays(*(x.reshape(-1, PARTICLES) for x in given))
            for by_region, wanted in zip(traced, _year(model, t, *given), strict=True):
                compiled = np.stack([np.broadcast_to(x, PARTICLES) for x in by_region])
                close = np.isclose(compiled, wanted, TOLERANCE, TOLERANCE) | ~np.isfinite(wanted)
                if not close.all():
                    return f"its traced code and NumPy give different results at time {model.counts.shown[t]}"
    return ""


def _year(model: Model, t: int, theta: Array, before: Array, noise: Array) -> State:
    """The new state, and its log likelihood."""
    params, draw = model.params(theta), Relaxed(list(noise))
    state = model.next_state(list(before), params, draw, t) if t else model.first_state(params, draw)
    return [*state, model.state_log_likelihood(t, state, params)]


# One more reading of a model: its code runs on symbols, and leaves a program for each year.
#
# The code runs on every region. If regions turn out not to mix, and do the same arithmetic, their
# programs are one program, and numbers that differ between regions or years become its constants.

# A traced program's first inputs. The function's own follow.
SHARED, REGIONAL, CONSTANTS = range(3)

type Function = Callable[..., Sequence[Sequence[Any]]]


@dataclass(frozen=True)
class Layout:
    """Converts between model code's (class, copy, region, particle) and a kernel's (row, copy, group, particle).

    A group is `width` regions that are worked out together: one, or all. Its rows go class by class.
    """

    regions: int
    width: int

    @classmethod
    def of(cls, model: Model) -> "Layout":
        regions = len(model.counts.regions)
        return cls(regions, regions if model.moves_together else 1)

    @property
    def groups(self) -> int:
        return self.regions // self.width

    def to_model(self, x: np.ndarray) -> np.ndarray:
        if self.width == 1:
            return x
        return x[:, :, 0].reshape(len(x) // self.width, self.width, x.shape[1], x.shape[3]).swapaxes(1, 2)

    def from_model(self, classes: Sequence[Any], copies: int, particles: int, dtype: Any = float) -> np.ndarray:
        x = np.empty((len(classes) * self.width, copies, self.groups, particles), dtype)
        for target, values in zip(self.to_model(x), classes, strict=True):
            target[...] = values
        return x

    def parameters(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inputs SHARED and REGIONAL. In the second, each group sees `theta` from its own region's row on.

        `theta` may have an axis of copies after its rows.
        """
        theta = np.ascontiguousarray(theta, dtype=float)
        shared = theta.reshape(len(theta), theta.shape[1] if theta.ndim == 3 else 1, 1, theta.shape[-1])
        down, across = theta.strides[0], theta.strides[1] * (theta.ndim == 3)
        shape = (max(len(theta) - self.groups + 1, 0), shared.shape[1], self.groups, theta.shape[-1])
        return shared if theta.ndim == 3 else theta, np.ndarray(shape, float, theta, 0, (down, across, down, 8))


@dataclass(frozen=True, eq=False)
class Trace:
    """By year: a program, and its input CONSTANTS as (row, 1, group, 1). Years alike share one program."""

    layout: Layout
    programs: dict[int, Program]
    constants: dict[int, np.ndarray]


def trace(
    model: Model, function: Function, classes: Sequence[int], years: Sequence[int], layout: Layout | None = None
) -> Trace:
    """Record `function(t, params, *lists)`, where each list has so many `classes` of (region, particle) arrays.

    It returns such lists too. Raises `Untraceable`, with the reason, if the code cannot run on symbols.
    """
    layout = layout or Layout.of(model)
    if reason := disagreement(model):
        raise Untraceable(reason)
    with on_symbols():
        try:
            forms = dict.fromkeys(years, _record(model, function, classes, layout, _AnyYear()))
        except Exception:
            forms = {t: _record(model, function, classes, layout, t) for t in years}
    alike: dict[Program, list[int]] = {}
    for t, (form, _) in forms.items():
        alike.setdefault(form, []).append(t)
    programs, constants = dict[int, Program](), dict[int, np.ndarray]()
    for form, same_years in alike.items():
        program, table = _with_constants(form, np.stack([forms[t][1] for t in same_years], axis=1))
        programs |= dict.fromkeys(same_years, program)
        constants |= {t: np.ascontiguousarray(table[:, k, None, :, None]) for k, t in enumerate(same_years)}
    return Trace(layout, programs, constants)


def trace_rows(function: Function, *sizes: int) -> Program:
    """Record a function of (row, particle) arrays with so many rows, which returns several such. It has no regions."""
    with on_symbols():
        results = function(*(symbol_array(inputs(group, rows))[:, None] for group, rows in enumerate(sizes)))
        return Program.of(*(list(np.ravel(np.asarray(rows))) for rows in results))


class _AnyYear:
    """Fails when used, which shows that each year needs tracing."""

    def _fail(self, *_: Any, **__: Any) -> Any:
        raise Untraceable("it uses the year")

    __eq__ = __ne__ = __hash__ = __bool__ = __repr__ = __array__ = _fail


def _record(
    model: Model, function: Function, classes: Sequence[int], layout: Layout, t: Any
) -> tuple[Program, np.ndarray]:
    """The program with every number as a constant, and those as (constant, group)."""
    regions, width = layout.regions, layout.width
    theta = inputs(SHARED, len(model.priors.labels))
    # For each input, the group that it belongs to, if one, and what that group calls it.
    names: dict[int, tuple[int | None, int, int]] = {id(x): (None, SHARED, row) for row, x in enumerate(theta)}
    for rows in model.priors.rows.values():
        if isinstance(rows, slice) and width == 1 and rows.stop - rows.start == regions:
            names |= {id(x): (r, REGIONAL, rows.start) for r, x in enumerate(theta[rows])}
    lists = []
    for number, count in enumerate(classes, CONSTANTS + 1):
        symbols = inputs(number, count * regions)
        for index, x in enumerate(symbols):
            row, region = divmod(index, regions)
            names[id(x)] = region // width, number, row * width + region % width
        lists.append(list(symbol_array(symbols).reshape(count, regions, 1)))
    results = function(t, model.params(symbol_array(theta)[:, None]), *lists)
    spread = [[np.asarray(np.broadcast_to(symbol_array(x), (regions, 1)))[:, 0] for x in one] for one in results]
    forms = [
        _form([[x for row in one for x in row[first : first + width]] for one in spread], names, first // width)
        for first in range(0, regions, width)
    ]
    if any(form != forms[0][0] for form, _ in forms):
        raise Untraceable("its regions are not treated alike")
    return forms[0][0], np.array([numbers for _, numbers in forms]).T


def _form(
    outputs: list[list[Symbol]], names: dict[int, tuple[int | None, int, int]], group: int
) -> tuple[Program, list[float]]:
    steps: list[tuple[Any, ...]] = []
    numbers: list[float] = []
    position: dict[int, int] = {}

    def constant(value: float) -> int:
        steps.append(("input", CONSTANTS, len(numbers)))
        numbers.append(value)
        return len(steps) - 1

    for node in in_order(x for one in outputs for x in one):
        if node.op == "constant":
            constant(*node.args)
        elif node.op == "input":
            owner, *place = names[id(node)]
            if owner not in (None, group):
                raise Untraceable("it mixes regions without saying so")
            steps.append(("input", *place))
        else:
            steps.append((node.op, *[position[id(x)] if type(x) is Symbol else constant(x) for x in node.args]))
        position[id(node)] = len(steps) - 1
    return Program(tuple(steps), tuple(tuple(position[id(x)] for x in one) for one in outputs)), numbers


class Rows:
    """As many of a group's inputs as are asked for, which suits replaying a program that does not say."""

    def __init__(self, group: int) -> None:
        self.group, self.made = group, dict[int, Symbol]()

    def __getitem__(self, row: int) -> Symbol:
        return self.made.setdefault(row, Symbol("input", (self.group, row)))


def _with_constants(form: Program, numbers: np.ndarray) -> tuple[Program, np.ndarray]:
    """Numbers that are the same in every year and group are written into the program."""
    columns: dict[bytes, int] = {}
    given, table = Rows(CONSTANTS), list[np.ndarray]()
    constants: list[Any] = []
    for column in numbers:
        if (column == column.flat[0]).all():
            constants.append(float(column.flat[0]))
        else:
            constants.append(given[columns.setdefault(column.tobytes(), len(columns))])
            table += [column] * (len(columns) - len(table))
    count = max([CONSTANTS, *(step[1] for step in form.steps if step[0] == "input")]) + 1
    groups: list[Any] = [constants if group == CONSTANTS else Rows(group) for group in range(count)]
    return Program.of(*form(*groups)), np.array(table).reshape(len(table), *numbers.shape[1:])
