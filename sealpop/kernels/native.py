"""A program as machine code, run over arrays of particles. LLVM comes with Numba, so no C compiler is needed."""

import ctypes
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sealpop.kernels.llvm import PATCH, assembly
from sealpop.kernels.symbols import Program, Value, apply

LANES = 8


class Kernel:
    """Takes and returns an array for each group of inputs and outputs: (row, copy, group, particle).

    Axes of length 1 broadcast, and an array with fewer axes lacks the ones after the rows. `address`
    is that of the C function that `sealpop.kernels.llvm` describes.
    """

    def __init__(self, program: Program, arrays_in: int, uniform: tuple[int, ...], lanes: int) -> None:
        from llvmlite import binding

        self.uniform, self.rows_out = uniform, [len(group) for group in program.outputs]
        self.rows_in = [0] * arrays_in
        for op, *place in program.steps:
            if op == "input":
                self.rows_in[place[0]] = max(self.rows_in[place[0]], place[1] + 1)
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        module = binding.parse_assembly(assembly(program, arrays_in, uniform, lanes))
        self._engine = binding.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("kernel")
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)

    def __call__(self, *arrays: np.ndarray, out: Sequence[np.ndarray] | None = None) -> Sequence[np.ndarray]:
        """`out` must not overlap the inputs."""
        given = [_with_four_axes(array) for array in arrays]
        shapes = [array.shape[1:] for array in given]
        size = np.broadcast_shapes(*shapes, *(_with_four_axes(array).shape[1:] for array in out or ()))
        for index, (array, rows) in enumerate(zip(given, self.rows_in, strict=True)):
            if len(array) < rows or (index in self.uniform and array.shape[3] > 1):
                raise ValueError(f"Input {index} has the wrong shape, {array.shape}.")
            spread = array.shape[3] == size[2] and array.strides[3] == 8
            if array.dtype != float or not (spread or index in self.uniform):
                wide = array if index in self.uniform else np.broadcast_to(array, (*array.shape[:3], size[2]))
                given[index] = np.ascontiguousarray(wide, dtype=float)
        made = out or [_empty(rows, *size) for rows in self.rows_out]
        for array, rows in zip(map(_with_four_axes, made), self.rows_out, strict=True):
            if array.shape != (rows, *size) or array.dtype != float or (size[2] > 1 and rows and array.strides[3] != 8):
                raise ValueError(f"An output has the wrong shape or layout, {array.shape}.")
            given.append(array)
        table = [*size]
        for array in given:
            (_, copies, groups, _), strides = array.shape, array.strides
            table += array.ctypes.data, strides[0], strides[1] * (copies > 1), strides[2] * (groups > 1)
        if all(size):
            self._function((ctypes.c_int64 * len(table))(*table))
        return made


@lru_cache(maxsize=128)
def compiled(program: Program, arrays_in: int, uniform: tuple[int, ...] = (), lanes: int = LANES) -> Kernel:
    """The inputs numbered in `uniform` are the same for all particles, so their last axis has length 1."""
    return Kernel(program, arrays_in, uniform, lanes)


def patched(condition: Value, value: Value, function: Any, *args: Value) -> Value:
    """`value`, but `function(*args)` where the condition holds. `function` is a Numba `cfunc` of floats."""
    from llvmlite import binding

    name = f"sealpop.{function.address:x}"
    binding.add_symbol(name, function.address)
    return apply(PATCH + name, condition, value, *args)


def _with_four_axes(array: np.ndarray) -> np.ndarray:
    return array if array.ndim == 4 else array[(slice(None), *[None] * (4 - array.ndim))]


def _empty(rows: int, copies: int, groups: int, particles: int) -> np.ndarray:
    """Rows are padded: a power of two apart, they would compete for the same few lines of cache."""
    size = copies * groups * particles
    return np.empty((rows, size + LANES))[:, :size].reshape(rows, copies, groups, particles, copy=False)
