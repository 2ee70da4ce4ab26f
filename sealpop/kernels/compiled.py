"""The one way kernels are compiled: cached on disk where that is possible, with NumPy's rules for division by zero."""

import atexit
import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path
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


def house_pytensor() -> None:
    """Call before importing PyMC. PyTensor cannot be imported without a folder to write to, so it is lent one."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "pytensor" in sys.modules or "compiledir" in flags or os.name == "nt":
        return
    try:
        usual = Path.home() / ".pytensor"
        usual.mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except (OSError, RuntimeError):
        folder = tempfile.mkdtemp(prefix="sealpop-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags}".rstrip(",")
