"""A compiled tape as a PyTensor Op. All that Numba compiles of it is one call, by name, so that can be cached."""

import warnings
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import binding
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from sealpop.compiler.compiling import Compiled
from sealpop.compiler.tape import Tape
from sealpop.models.arrays import Array

# Numba's code may call these for as long as the process lasts.
_linked: dict[str, Compiled] = {}


class Run(Op):
    """The outputs at x and the data; or, given weights as well, the gradient."""

    __props__ = ("symbol", "sizes", "weighted")

    def __init__(self, compiled: Compiled, weighted: bool = False) -> None:
        self.compiled, self.sizes, self.weighted = compiled, compiled.sizes, weighted

    @property
    def symbol(self) -> str:
        return self.compiled.name

    def make_node(self, *inputs: Any) -> Apply:
        vectors = [pt.as_tensor(x).astype("float64") for x in inputs]
        return Apply(self, vectors, [pt.vector(dtype="float64", shape=(self.sizes[0 if self.weighted else 2],))])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = self.compiled(*inputs)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[index != 1] for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if self.weighted:
            raise NotImplementedError("The compiled model has first derivatives only. Use to_pymc(model, pure=True).")
        return [Run(self.compiled, weighted=True)(*inputs, *cotangents), disconnected_type()]


@register_funcify_default_op_cache_key(Run)
def _for_numba(op: Run, **unused: Any) -> Any:
    binding.add_symbol(op.symbol, _linked.setdefault(op.symbol, op.compiled).address)
    run: Any = numba.types.ExternalFunction(op.symbol, numba.types.void(*[numba.types.uintp] * 5))
    inputs, known, outputs = op.sizes

    @numba_njit
    def forward(x: Any, data: Any) -> Any:
        assert x.size == inputs and data.size == known
        x, data, y = x.copy(), data.copy(), np.empty(outputs)
        run(x.ctypes.data, data.ctypes.data, y.ctypes.data, 0, 0)
        _keep(x, data, y)
        return y

    @numba_njit
    def backward(x: Any, data: Any, weights: Any) -> Any:
        assert x.size == inputs and data.size == known and weights.size == outputs
        x, data, weights, y, gradient = x.copy(), data.copy(), weights.copy(), np.empty(outputs), np.empty(inputs)
        run(x.ctypes.data, data.ctypes.data, y.ctypes.data, weights.ctypes.data, gradient.ctypes.data)
        _keep(x, data, y)
        _keep(weights, data, y)
        return gradient

    return backward if op.weighted else forward


@numba_njit
def _keep(*arrays: Any) -> None:
    """Numba frees an array after its last use, and does not count a use of its address."""


class Function:
    """Calls a tape on tensors, one for each of its inputs and then its data, and gives its one output."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.op = tape, Run(Compiled(tape))
        if self.op.compiled.obstacle:
            warnings.warn(self.op.compiled.note, stacklevel=2)

    def __call__(self, *arrays: Array) -> Array:
        split = len(self.tape.inputs)
        found: Any = self.op(joined(arrays[:split]), joined(arrays[split:]))
        return found.reshape(self.tape.shapes[self.tape.outputs[0]])


def joined(arrays: Sequence[Array]) -> Array:
    return pt.concatenate([pt.as_tensor(x).ravel() for x in arrays])
