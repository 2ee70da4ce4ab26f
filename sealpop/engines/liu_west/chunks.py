"""The loop that runs a compiled year, a few hundred particles at a time.

With many particles, memory and not arithmetic sets the filter's speed. So each particle is read once
and written once, and all that lies between happens in arrays small enough to stay in the nearest cache.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sealpop.engines.liu_west.smoothing import smooth
from sealpop.montecarlo.compiled import kernel
from sealpop.montecarlo.normals import fill_normal
from sealpop.montecarlo.resampling import gather_into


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
        own = parents[start : start + room.before.shape[1]]
        # While the processor makes noise, memory has time to send what comes next.
        for piece in range(pieces):
            _send_for(unbounded if len(calls.bound) else theta, own, piece, pieces)
            _send_for(state, own, piece, pieces)
            fill_normal(seeds[number, piece], room.noise[piece])
        if len(calls.bound):
            _take(unbounded, own, room.inherited)
            smooth(*smoothing, room.inherited, room.noise[len(room.noise) - len(theta) :], room.unbounded)
            _run(calls.bound)
            if _hold_back(room, len(own)):
                _run(calls.bound)
            _put(room.unbounded, unbounded, start, len(own))
        else:
            _take(theta, own, room.theta)
        _take(state, own, room.before)
        _run(calls.step)
        _put(room.theta, theta, start, len(own))
        _put(room.after, state, start, len(own))
        _put(room.tracked, tracked, start, len(own))
        _total(room.fit, fit[start : start + len(own)])
        if len(calls.ahead):
            _run(calls.ahead)
            _total(room.ahead, ahead[start : start + len(own)])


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
    _call(call[0], call[1:].ctypes.data)  # type: ignore[call-arg]


@intrinsic
def _call(_: Any, address: Any, table: Any) -> Any:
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
