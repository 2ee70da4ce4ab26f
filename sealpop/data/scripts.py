"""What a user's own Python file defines, named as FILE.py:NAME. Data files are never run."""

import hashlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from sealpop.data.grids import read_bytes
from sealpop.data.table import suggestion
from sealpop.errors import InputError


def from_file(text: str, what: str, example: str) -> tuple[Any, str]:
    """The object and its name. `what` it should be, and an `example`, are for messages."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"Give {what} as FILE.py:NAME, such as {example}, not {text!r}.")
    defined = vars(_run_file(Path(file)))
    if name not in defined:
        own = [key for key, value in defined.items() if _is_worth_naming(value, defined["__name__"])]
        raise InputError(f"{file} has no {name!r}; it defines {', '.join(own) or 'nothing'}.{suggestion(name, own)}")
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
    except (Exception, SystemExit) as error:  # Users' code may fail in any way.
        raise InputError(f"{path.name} cannot be loaded: {type(error).__name__}: {error}") from error
    return module
