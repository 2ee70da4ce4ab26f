"""The one way kernels are compiled: cached on disk, with NumPy's rules for division by zero."""

from functools import partial
from typing import Any

import numba

kernel: Any = partial(numba.njit, cache=True, error_model="numpy")
