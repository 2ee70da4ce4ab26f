"""A model as a `pm.Model`, the density of its relaxation, and NUTS on either."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path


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
