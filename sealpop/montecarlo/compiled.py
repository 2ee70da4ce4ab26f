"""The one way kernels are compiled: cached on disk where that is possible, with NumPy's rules for division by zero."""

from functools import partial
from typing import Any

import numba


def kernel(function: Any = None, /, **options: Any) -> Any:
    """`@kernel`, or `@kernel(...)` with options for `numba.njit`."""
    if function is None:
        return partial(kernel, **options)
    compiler: Any = partial(numba.njit, error_model="numpy", **options)
    try:
        return compiler(cache=True)(function)
    except RuntimeError:  # Numba found no folder that it can write to, as in a read-only container.
        return compiler()(function)
