"""A user's own Python: what FILE.py:NAME defines, and where it went wrong. Data files are never run."""

import hashlib
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from site import getsitepackages, getusersitepackages
from types import ModuleType
from typing import Any

from sealpop.data.grids import read_bytes
from sealpop.data.table import suggestion
from sealpop.errors import InputError

# NumPy gives these mistakes no types of their own, so they are known by its words. A miss loses only the hint.
HINTS = {
    "truth value": (
        "The code sees many particles at once. In place of `if`, write draw.xp.where(test, a, b). "
        "Join tests with & and |, each in brackets: (p.a < p.b) & (p.b < 1)."
    ),
    "converted to Python scalars": "The code sees arrays: take exp, log and the like from draw.xp, not from math.",
}


def from_file(text: str, what: str, example: str) -> tuple[Any, str]:
    """The object and its name. `what` it should be, and an `example`, are for messages."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"Give {what} as FILE.py:NAME, such as {example}, not {text!r}.")
    defined = vars(_run_file(Path(file)))
    if name not in defined:
        offered = [key for key, value in defined.items() if _is_worth_naming(value, defined["__name__"])]
        raise InputError(
            f"{file} has no {name!r}; it defines {', '.join(offered) or 'nothing'}.{suggestion(name, offered)}"
        )
    return defined[name], name


def _is_worth_naming(value: Any, module: str) -> bool:
    """A function of the file's own, or a model of ours or PyMC's."""
    return getattr(value, "__module__", "") == module or any(kind.__name__ == "Model" for kind in type(value).__mro__)


def _run_file(path: Path) -> ModuleType:
    """Afresh each time, so that an edit takes effect. It can import the files beside it, as a script can."""
    source, path = read_bytes(path), path.resolve()
    module = ModuleType(f"{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:  # Our own refusals too, so that the file is named.
        raise InputError(f"{path.name} cannot be loaded: {failure_of(error)}") from error
    return module


@contextmanager
def users_code(opening: str) -> Iterator[None]:
    """It may fail in any way. That becomes an `InputError`, which says where."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{opening}: {failure_of(error)}") from error


def failure_of(error: BaseException) -> str:
    hints = [hint for sign, hint in HINTS.items() if sign in str(error)]
    return " ".join([f"{type(error).__name__}{place_of(error)}: {str(error).rstrip('.') or 'no message'}.", *hints])


def place_of(error: BaseException) -> str:
    """The last line of the user's own code that it passed through."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users(frame.filename)]
    return f" at line {frames[-1].lineno} of {Path(frames[-1].filename).name}" if frames else ""


@cache
def is_users(file: str) -> bool:
    """Whether code from this file is the user's, and not Python's, a library's or ours."""
    installed = [
        sysconfig.get_path("stdlib"),
        *getsitepackages(),
        getusersitepackages(),
        str(Path(__file__).parents[1]),
    ]
    path = Path(file).resolve()
    return not file.startswith("<frozen") and not any(path.is_relative_to(Path(one).resolve()) for one in installed)
