"""A tape as one C function, which nutpie and PyTensor can call without Python or Numba's compiler.

    void run(double *x, double *data, double *y, double *weights, double *gradient)

It writes the outputs y. If `weights` is not null, it also writes the gradient of weights·y.
"""

import ctypes
import hashlib
import itertools
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.compiler.machine_code import load
from sealpop.compiler.native import compiled
from sealpop.compiler.schedule import Call, Schedule
from sealpop.compiler.symbols import Untraceable
from sealpop.compiler.tape import Tape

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
