"""A program as machine code: compiled, cached, and run over arrays of particles."""

import ctypes
import hashlib
import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.lib.stride_tricks import as_strided

from sealpop.compiler.llvm import PATCH, assembly
from sealpop.compiler.program import Program
from sealpop.compiler.symbols import Value, apply

# From LLVM's assembly text to a function in memory. A long one is kept on disk, where that is possible.

# Shorter texts compile in a hundredth of a second.
WORTH_KEEPING = 5_000
MOST_KEPT = 1000
# A large frame must touch each page of the stack, or it could step over the guard page. Linux does so only if asked.
# Windows always does, by its own __chkstk, and there LLVM would take "inline-asm" for the name of a function.
PROBE_STACK = '\nattributes #0 = { "probe-stack"="inline-asm" }'


def load(text: str) -> tuple[Any, int]:
    """What owns the code, and the address of its function `kernel`."""
    import llvmlite
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # On some systems LLVM knows them only from the processor's name.
        features = ""
    processor = binding.get_host_cpu_name(), features
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(*processor, opt=1, jit=True)
    name = hashlib.sha256(repr((llvmlite.__version__, target.triple, processor)).encode() + text.encode()).hexdigest()
    path = cache_folder() / f"{name}.kernel"
    keep = len(text) > WORTH_KEEPING
    if not (keep and (code := _read(path))):
        code = object_code(text, machine)
        if keep:
            _write(path, code)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, engine.get_function_address("kernel")


def cache_folder() -> Path:
    return Path(os.environ.get("SEALPOP_CACHE_DIR") or platformdirs.user_cache_dir("sealpop"))


def object_code(text: str, machine: Any) -> bytes:
    """The text is the same for every system. `machine` is LLVM's description of the one to compile for."""
    from llvmlite import binding

    return machine.emit_object(binding.parse_assembly(text + PROBE_STACK if "linux" in machine.triple else text))


def _read(path: Path) -> bytes:
    """Nothing if it is absent or damaged. The file starts with its own hash."""
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    return b""


def _write(path: Path, code: bytes) -> None:
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".kernel", delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
        for old in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-MOST_KEPT]:
            old.unlink()


# A program as machine code, run over arrays of particles. LLVM comes with Numba, so no C compiler is needed.

LANES = 8
# Once it has freed a block this large, glibc keeps smaller ones for reuse. Until then it hands each back to the
# system, and getting fresh pages takes several times as long as the kernel that fills them.
np.empty(31 << 20, np.uint8)

type Sizes = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Packed:
    """Rows that only kernels read, in single precision and in the order that they read them. It has one copy."""

    values: np.ndarray  # (group, block, row, lane)

    @classmethod
    def several(cls, rows: Sequence[int], groups: int, particles: int) -> list["Packed"]:
        """Cut from one allocation, since the system hands out many small ones slowly."""
        blocks = -(-particles // LANES)
        sizes = np.cumsum([0, *rows]) * (groups * blocks * LANES)
        whole = np.empty(sizes[-1], np.float32)
        return [
            cls(whole[a:b].reshape(groups, blocks, n, LANES)) for a, b, n in zip(sizes, sizes[1:], rows, strict=False)
        ]


class Kernel:
    """Takes and returns an array for each group of inputs and outputs: (row, copy, group, particle).

    Axes of length 1 broadcast, and an array with fewer axes lacks the ones after the rows. `address`
    is that of the C function that `sealpop.compiler.llvm` describes.
    """

    def __init__(
        self,
        program: Program,
        arrays_in: int,
        uniform: tuple[int, ...],
        lanes: int,
        packed: Sizes = (),
        in_place: bool = False,
    ) -> None:
        if packed and lanes != LANES:
            raise ValueError(f"A kernel with packed arrays cannot have {lanes} lanes.")
        self._made_from = program, arrays_in, uniform, lanes, packed
        self.uniform, self.packed, self.rows_out = uniform, dict(packed), [len(group) for group in program.outputs]
        self.rows_in = [0] * arrays_in
        for op, *place in program.steps:
            if op == "input":
                self.rows_in[place[0]] = max(self.rows_in[place[0]], place[1] + 1)
        self._code, self.address = load(assembly(program, arrays_in, uniform, lanes, self.packed, in_place))
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)

    def __call__(self, *arrays: Any, out: Sequence[Any] | None = None) -> list[Any]:
        """`out` must not overlap the inputs. Where it holds None, an array is made."""
        made = list(out or [None] * len(self.rows_out))
        given: list[Any] = [_with_four_axes(x) if isinstance(x, np.ndarray) else x for x in (*arrays, *made)]
        copies, groups, particles = size = _together([x.shape for x in given if isinstance(x, np.ndarray)])
        table = [*size]
        for index, (array, rows) in enumerate(zip(given, self.rows_in + self.rows_out, strict=True)):
            if index in self.packed:
                values = array.values
                if values.shape != (groups, -(-particles // LANES), self.packed[index], LANES):
                    raise ValueError(f"Packed array {index} has the wrong shape, {values.shape}.")
                table += values.ctypes.data, values.strides[2], 0, values.strides[0]
                continue
            if array is None:
                array = made[index - len(arrays)] = _empty(rows, *size)
            given[index] = array = self._fitted(index, array, rows, size)
            shape, strides = array.shape, array.strides
            table += array.ctypes.data, strides[0], strides[1] * (shape[1] > 1), strides[2] * (shape[2] > 1)
        if copies and groups and particles:
            self._function((ctypes.c_int64 * len(table))(*table))
        return made

    def recur(self, carried: int, *arrays: Any) -> list[Any]:
        """Run the copies one after another, each overwriting the input `carried` with its first output."""
        state, copies = arrays[carried], max(_with_four_axes(x).shape[1] for x in arrays)
        repeated = as_strided(state, (len(state), copies, *state.shape[2:]), (state.strides[0], 0, *state.strides[2:]))
        return self._in_place(*arrays, out=[repeated, *[None] * (len(self.rows_out) - 1)])

    @cached_property
    def _in_place(self) -> "Kernel":
        return Kernel(*self._made_from, in_place=True)

    def _fitted(self, index: int, array: np.ndarray, rows: int, size: tuple[int, ...]) -> np.ndarray:
        """The array as the machine code expects it, which would otherwise read or write past its end."""
        shape, is_input, uniform = array.shape, index < len(self.rows_in), index in self.uniform
        ready = array.dtype == float and (uniform or (shape[3] == size[2] and (array.strides[3] == 8 or size[2] < 2)))
        if is_input and shape[0] >= rows and not (uniform and shape[3] > 1):
            return (
                array
                if ready
                else np.array(np.broadcast_to(array, (*shape[:3], 1 if uniform else size[2])), float, order="C")
            )
        if is_input or shape != (rows, *size) or (array.size and not ready):
            raise ValueError(f"Array {index} has the wrong shape or layout, {shape}.")
        return array


@lru_cache(maxsize=128)
def compiled(
    program: Program, arrays_in: int, uniform: tuple[int, ...] = (), lanes: int = LANES, packed: Sizes = ()
) -> Kernel:
    """The inputs numbered in `uniform` are the same for all particles, so their last axis has length 1.

    `packed` pairs the number of each `Packed` array, counting outputs after inputs, with its rows.
    """
    return Kernel(program, arrays_in, uniform, lanes, packed)


def patched(condition: Value, value: Value, function: Any, *args: Value) -> Value:
    """`value`, but `function(*args)` where the condition holds. `function` is a Numba `cfunc` of floats.

    It is known by its module and name, so that code kept on disk finds it again.
    """
    from llvmlite import binding

    name = f"sealpop.{function.__module__}.{function.__name__}".replace("<", "").replace(">", "")
    binding.add_symbol(name, function.address)
    return apply(PATCH + name, condition, value, *args)


def _with_four_axes(array: np.ndarray) -> np.ndarray:
    return array if array.ndim == 4 else array[(slice(None), *[None] * (4 - array.ndim))]


def _together(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The copies, groups and particles to which these shapes broadcast."""
    lengths = [set(axis) - {1} for axis in list(zip(*shapes, strict=True))[1:]]
    if any(len(axis) > 1 for axis in lengths):
        raise ValueError(f"Arrays of shapes {shapes} do not fit together.")
    return tuple(axis.pop() if axis else 1 for axis in lengths)


def _empty(rows: int, copies: int, groups: int, particles: int) -> np.ndarray:
    """Rows start on a line of cache, and are padded: a power of two apart, they would compete for the same lines."""
    size = copies * groups * particles
    padded = (size // LANES + 1 | 1) * LANES
    whole = np.empty(rows * padded + LANES)
    strides = (8 * padded, 8 * groups * particles, 8 * particles, 8)
    return np.ndarray((rows, copies, groups, particles), float, whole, -whole.ctypes.data % (8 * LANES), strides)
