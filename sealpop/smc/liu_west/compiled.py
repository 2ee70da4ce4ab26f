"""The filter's moves as machine code: the model's own year, traced, with each binomial still exact.

From the same noise it gives the particles that the plain `Moves` give, to rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sealpop.arguments import warn_unused
from sealpop.compiler.native import LANES, compiled
from sealpop.compiler.program import Program
from sealpop.compiler.symbols import Untraceable, symbol_array
from sealpop.compiler.traced_draws import TracedQuantiles, slow_paths
from sealpop.compiler.tracing import CONSTANTS, Layout, Trace, trace, trace_rows
from sealpop.job import FilterSettings
from sealpop.models import Model
from sealpop.models.arrays import Array, Params, State
from sealpop.montecarlo.compiled import kernel
from sealpop.montecarlo.variates import QuickGammas, fill_normal
from sealpop.smc.liu_west.moves import Members, Moves, Smoothing, look_ahead, safe_starts, smooth
from sealpop.smc.resampling import gather_into

# The loop that runs a compiled year, a few hundred particles at a time.
#
# With many particles, memory and not arithmetic sets the filter's speed. So each particle is read once
# and written once, and all that lies between happens in arrays small enough to stay in the nearest cache.


class Room(NamedTuple):
    """One chunk's arrays, each (row, particle)."""

    before: np.ndarray
    after: np.ndarray
    tracked: np.ndarray
    fit: np.ndarray
    ahead: np.ndarray
    inherited: np.ndarray
    unbounded: np.ndarray
    theta: np.ndarray
    allowed: np.ndarray
    noise: np.ndarray


class Calls(NamedTuple):
    """Machine code on the room's arrays. Each is an address and then its table, or empty if it is not wanted."""

    bound: np.ndarray
    step: np.ndarray
    ahead: np.ndarray


@kernel
def run_year(
    room: Room,
    calls: Calls,
    starts: np.ndarray,
    seeds: np.ndarray,
    parents: np.ndarray,
    smoothing: tuple[np.ndarray, np.ndarray, float],
    particles: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """`particles` are theta, its unbounded form and the state. `out` are the tracked rows, fit and look-ahead."""
    (theta, unbounded, state), (tracked, fit, ahead) = particles, out
    pieces = len(room.noise)
    for number, start in enumerate(starts):
        ancestors = parents[start : start + room.before.shape[1]]
        # While the processor makes noise, memory has time to send what comes next.
        for piece in range(pieces):
            _send_for(unbounded if len(calls.bound) else theta, ancestors, piece, pieces)
            _send_for(state, ancestors, piece, pieces)
            fill_normal(seeds[number, piece], room.noise[piece])
        if len(calls.bound):
            _take(unbounded, ancestors, room.inherited)
            smooth(*smoothing, room.inherited, room.noise[len(room.noise) - len(theta) :], room.unbounded)
            _run(calls.bound)
            if _hold_back(room, len(ancestors)):
                _run(calls.bound)
            _put(room.unbounded, unbounded, start, len(ancestors))
        else:
            _take(theta, ancestors, room.theta)
        _take(state, ancestors, room.before)
        _run(calls.step)
        _put(room.theta, theta, start, len(ancestors))
        _put(room.after, state, start, len(ancestors))
        _put(room.tracked, tracked, start, len(ancestors))
        _total(room.fit, fit[start : start + len(ancestors)])
        if len(calls.ahead):
            _run(calls.ahead)
            _total(room.ahead, ahead[start : start + len(ancestors)])


@kernel
def _hold_back(room: Room, size: int) -> bool:
    """A particle that would leave the truncated prior stays where it is. Says whether any did."""
    some = False
    for i in range(size):
        if room.allowed[0, i] == 0:
            some = True
            for row in range(len(room.unbounded)):
                room.unbounded[row, i] = room.inherited[row, i]
    return some


@kernel
def _send_for(whole: np.ndarray, indices: np.ndarray, first: int, step: int) -> None:
    for row in range(first, len(whole), step):
        for i in range(0, len(indices), 6):
            _prefetch(whole.ctypes.data + row * whole.strides[0] + 8 * indices[i])  # type: ignore[call-arg]


@kernel
def _take(whole: np.ndarray, indices: np.ndarray, part: np.ndarray) -> None:
    """A short last chunk is filled up with its last particle."""
    gather_into(whole, indices, part)
    for row in part:
        row[len(indices) :] = row[len(indices) - 1]


@kernel
def _put(part: np.ndarray, whole: np.ndarray, start: int, size: int) -> None:
    for row in range(len(part)):
        source, target = part[row], whole[row, start : start + size]
        for i in range(size):
            target[i] = source[i]


@kernel
def _total(by_region: np.ndarray, total: np.ndarray) -> None:
    total[:] = 0.0
    for row in by_region:
        for i in range(len(total)):
            total[i] += row[i]


@kernel
def _run(call: np.ndarray) -> None:
    _call_address(call[0], call[1:].ctypes.data)  # type: ignore[call-arg]


@intrinsic
def _call_address(_: Any, address: Any, table: Any) -> Any:
    """Call the C function `void f(table)` at an address that is known only at run time."""

    def write(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [args[1].type])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [args[1]])

    return types.void(address, table), write


@intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    """Ask for a line of memory to be brought to the second cache, without waiting for it."""

    def write(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(args[0], pointer), number(0), number(2), number(1)])

    return types.void(types.intp), write


# With fewer particles than this, NumPy is done about as soon as the compiler would be.
WORTH_COMPILING = 50_000
# A chunk's arrays hold about this many numbers in all.
CHUNK_NUMBERS = 50_000
# Several vectors at once, so that no step need wait for the one before.
WIDE = 4 * LANES


def moves_for(model: Model, settings: FilterSettings, note: Callable[[str], None] = lambda text: None) -> Moves:
    """The fastest moves that serve. `note` hears why, if the model's code cannot be compiled."""
    if settings.integrate_precision:
        plain, model = model, model.integrated()
        if model is plain and not model.filter_defaults.get("integrate_precision"):
            warn_unused(["integrate_precision"], "on a model with no free precision")
    if settings.binomial == "compiled" and settings.particles >= WORTH_COMPILING and len(model.counts.years) > 2:
        try:
            return FusedMoves.of(model)
        except Untraceable as reason:
            note(f"The filter runs this model in NumPy, which is slower, because {reason}.")
    return Moves(model, settings.binomial)


@dataclass(frozen=True, eq=False, kw_only=True)
class FusedMoves(Moves):
    step: Trace
    ahead: Trace
    bounding: Program

    @classmethod
    def of(cls, model: Model) -> "FusedMoves":
        classes, _, draws = model.sizes
        regions, years = len(model.counts.regions), range(1, len(model.counts.years))

        def step(t: int, params: Params, before: State, noise: State) -> list[State]:
            drawn = model.next_state(before, params, TracedQuantiles(noise), t)
            state = [np.broadcast_to(symbol_array(x), (regions, 1)) for x, _ in zip(drawn, before, strict=True)]
            fit = np.where(np.isnan(state[0]), state[0], model.state_log_likelihood(t, state, params))
            return [state, model.track(state), [fit]]

        def ahead(t: int, params: Params, before: State) -> list[State]:
            return [[look_ahead(model, t, before, params)]]

        layout = Layout(regions, regions if model.moves_together else 1)
        traces = trace(model, step, [classes, draws], years, layout), trace(model, ahead, [classes], years, layout)
        return cls(model, step=traces[0], ahead=traces[1], bounding=_bounding(model))

    def prior(self, rng: np.random.Generator) -> np.ndarray:
        return super().prior(QuickGammas(rng.bit_generator))

    def advance(
        self, t: int, particles: Members, parents: np.ndarray, kernel: Smoothing | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        model, theta, state = self.model, particles.theta, particles.state
        smooths, looks = kernel is not None, t > 1 and model.observed.informed[t + 1 : t + 2].any()
        room, unwanted = self._room(t, smooths), np.empty(0, np.int64)
        calls = Calls(
            bound=_call(self.bounding, [room.unbounded], [room.theta, room.allowed]) if smooths else unwanted,
            step=_year_call(self.step, t, room, [room.before, room.noise], [room.after, room.tracked, room.fit]),
            ahead=_year_call(self.ahead, t + 1, room, [room.after], [room.ahead]) if looks else unwanted,
        )
        starts = safe_starts(parents, room.before.shape[1])
        seeds = rng.bit_generator.random_raw((len(starts), len(room.noise), 2))
        smoothing = (theta, theta, 1.0) if kernel is None else (kernel.root, kernel.offset, kernel.shrinkage)
        unbounded = theta if particles.unbounded is None else particles.unbounded
        tracked, (fit, ahead) = (
            np.empty((len(room.tracked), len(parents)), model.path_type),
            np.empty((2, len(parents))),
        )
        rows = state.reshape(-1, len(parents), copy=False)
        run_year(room, calls, starts, seeds, parents, smoothing, (theta, unbounded, rows), (tracked, fit, ahead))

        particles.ahead = ahead if looks else None
        return tracked.reshape(-1, *state.shape[1:]), fit

    def _room(self, t: int, smooths: bool) -> Room:
        (classes, _, draws), layout, parameters = self.model.sizes, self.step.layout, len(self.model.priors.labels)
        rows = dict.fromkeys(("before", "after"), classes * layout.regions)
        rows |= {"tracked": len(self.step.programs[t].outputs[1]) * layout.groups}
        rows |= dict.fromkeys(("fit", "ahead"), layout.regions) | {"allowed": 1}
        rows |= dict.fromkeys(("inherited", "unbounded", "theta"), parameters)
        rows["noise"] = max(draws * layout.regions + parameters * smooths, 1)
        # An odd multiple, so that rows do not compete for the same few lines of cache.
        size = WIDE * (max(CHUNK_NUMBERS // (WIDE * sum(rows.values())), 2) | 1)
        return Room(**{name: _aligned(count * size).reshape(count, size) for name, count in rows.items()})


def _aligned(size: int) -> np.ndarray:
    """Starting on a line of cache: a vector that straddles two costs double."""
    room = np.empty(size + LANES)
    return room[-room.ctypes.data % (8 * LANES) // 8 :][:size]


def _year_call(traced: Trace, t: int, room: Room, given: list[np.ndarray], out: list[np.ndarray]) -> np.ndarray:
    layout = traced.layout

    def laid_out(x: np.ndarray) -> np.ndarray:
        classes = len(x) // layout.regions
        return x[: classes * layout.regions].reshape(classes * layout.width, 1, layout.groups, x.shape[1])

    slow_paths()
    arrays = [*layout.parameters(room.theta), traced.constants[t], *map(laid_out, given)]
    return _call(traced.programs[t], arrays, [laid_out(x) for x in out], (CONSTANTS,))


def _call(
    program: Program, given: list[np.ndarray], out: list[np.ndarray], uniform: tuple[int, ...] = ()
) -> np.ndarray:
    """The compiled program's address, and the table that `sealpop.compiler.llvm` describes."""
    arrays = [x if x.ndim == 4 else x[:, None, None] for x in (*given, *out)]
    table = [compiled(program, len(given), uniform, WIDE).address, *arrays[-1].shape[1:]]
    for x in arrays:
        table += x.ctypes.data, x.strides[0], 0, x.strides[2] * (x.shape[2] > 1)
    return np.array(table, np.int64)


def _bounding(model: Model) -> Program:
    def bounded(unbounded: np.ndarray) -> list[Array]:
        theta = model.priors.bound(unbounded)
        return [theta, model.priors.allows(theta)]

    return trace_rows(bounded, len(model.priors.labels))
