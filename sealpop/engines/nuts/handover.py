"""Hands nutpie a compiled log density, in the form that it gives a compiled `pm.Model`."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import nutpie
from nutpie.compile_pymc import CompiledPyMCModel

from sealpop.compiler.compiling import Compiled
from sealpop.compiler.machine_code import load
from sealpop.errors import FitError

# The private fields below change between patch releases. The public `from_pyfunc` calls Python for every gradient.
NUTPIE = "0.16.11"
POINT = "point"
# The two functions that nutpie calls. A result of 4 tells it that the density is not finite, which is a divergence.
DENSITY = """@one = constant double 1.0
define i64 @kernel(i64 %size, ptr %x, ptr %gradient, ptr %y, ptr %data) nounwind {{
  call void inttoptr (i64 {address} to ptr)(ptr %x, ptr %data, ptr %y, ptr @one, ptr %gradient)
  %value = load double, ptr %y
  %zero = fsub double %value, %value
  %finite = fcmp oeq double %zero, 0.0
  %result = select i1 %finite, i64 0, i64 4
  ret i64 %result
}}"""
KEEP = """declare ptr @memcpy(ptr, ptr, i64)
define i64 @kernel(i64 %size, i64 %kept, ptr %x, ptr %out, ptr %data) nounwind {
  %bytes = mul i64 %size, 8
  call ptr @memcpy(ptr %out, ptr %x, i64 %bytes)
  ret i64 0
}"""


def as_sampler(density: Compiled, data: np.ndarray) -> Any:
    """Its trace holds each whole point, as the variable POINT."""
    if nutpie.__version__ != NUTPIE:
        raise FitError(
            f"NUTS needs nutpie {NUTPIE}, and {nutpie.__version__} is installed. Run pip install nutpie=={NUTPIE}, "
            "or use --engine exact."
        )

    def function(text: str) -> SimpleNamespace:
        code, address = load(text)
        return SimpleNamespace(address=address, kept_alive=(code, density))

    size = density.sizes[0]
    return CompiledPyMCModel(
        compiled_logp_func=function(DENSITY.format(address=density.address)),
        compiled_expand_func=function(KEEP),
        user_data=np.ascontiguousarray(data, dtype=float),
        n_expanded=size,
        _n_dim=size,
        _shapes={POINT: (size,)},
        shape_info=([POINT], [slice(size)], [(size,)]),
        initial_point_func=lambda seed: np.zeros(size),
        dims={},
        _coords={},
        shared_data={},
        shared_var_keys={},
        logp_func=None,
        expand_func=None,
    )
