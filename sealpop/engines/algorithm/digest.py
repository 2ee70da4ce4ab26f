"""A hash of what a function would do: its code, and the user's own code and values that it refers to.

Comments and line numbers leave it alone, and so does a new session. Libraries count by name and version.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from site import getsitepackages, getusersitepackages
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from sealpop.models import Model
from sealpop.models.rehearsal import rehearse

PACKAGE = str(Path(__file__).parents[2])
# What Python adds to a class, which moves with its place in the file or holds no behaviour.
BOOKKEEPING = ("__dict__", "__doc__", "__firstlineno__", "__module__", "__slotnames__", "__weakref__", "_abc_impl")


@cache
def is_users(file: str) -> bool:
    """Whether code from this file is the user's, and not Python's, a library's or ours."""
    installed = [sysconfig.get_path("stdlib"), *getsitepackages(), getusersitepackages(), PACKAGE]
    path = Path(file).resolve()
    return not file.startswith("<frozen") and not any(path.is_relative_to(Path(one).resolve()) for one in installed)


class Digest:
    """`modules` are the user's own that `root` draws on, which a worker on another machine may not have."""

    def __init__(self, root: Any) -> None:
        self.modules: dict[str, ModuleType] = {}
        # What has been seen is kept alive, so that its id is not used again.
        seen, waiting, hashed = dict[int, Any](), [root], hashlib.sha256()
        while waiting:
            item = waiting.pop()
            if isinstance(item, bytes | bytearray):
                hashed.update(item)
            elif item is None or isinstance(item, str | int | float | complex):
                hashed.update(repr(item).encode(errors="replace"))
            elif isinstance(item, tuple | list) and (isinstance(item, tuple) or id(item) not in seen):
                seen[id(item)] = item
                waiting += [len(item), *item]
            elif id(item) not in seen:
                seen[id(item)] = item
                waiting += self._parts(item)
        self.text = hashed.hexdigest()[:16]

    def _parts(self, item: Any) -> list[Any]:
        if isinstance(item, dict):
            return list(item.items())
        if isinstance(item, set | frozenset):
            return sorted(item, key=repr)
        if isinstance(item, CodeType):
            return [item.co_code, item.co_consts, item.co_names, item.co_varnames, item.co_exceptiontable]
        if isinstance(item, ModuleType):
            return self._module(item)
        if isinstance(item, FunctionType):
            return self._function(item)
        if isinstance(item, type):
            if not self._note(item.__module__):
                return self._library(item.__module__, item.__qualname__)
            return [item.__bases__, [pair for pair in vars(item).items() if pair[0] not in BOOKKEEPING]]
        if isinstance(item, BuiltinFunctionType | np.ufunc):
            return [item.__name__]
        if isinstance(item, Model):
            return [item.describe(), item.counts.digest(), rehearse(item).regional]
        if isinstance(item, np.random.RandomState | np.random.Generator):
            return []  # Its state moves on with every run.
        if isinstance(item, property):
            return [item.fget]
        try:
            # Compiled and cached functions hold the one that they were made from, beside what varies.
            if hasattr(item, "__wrapped__") and not self._note(type(item).__module__):
                return [item.__wrapped__]
            return [list(part) if isinstance(part, Iterator) else part for part in item.__reduce_ex__(4)]
        except Exception:  # It cannot be pickled, as an open file cannot.
            return [type(item)]

    def _function(self, function: FunctionType) -> list[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or () if not repr(cell).endswith(": empty>")]
        if not is_users(function.__code__.co_filename):
            # A library's decorator holds the user's function in its closure.
            return [*self._library(function.__module__, function.__qualname__), function.__code__, cells]
        self._note(function.__module__)
        names, given = sorted(_names(function.__code__)), function.__globals__
        # A module that is imported within the function may not have been loaded yet.
        files = [Path(function.__code__.co_filename).with_name(f"{name}.py") for name in names if name not in given]
        referred = [(name, given[name]) for name in names if name in given and not name.startswith("__")]
        imported = [file.read_bytes() for file in files if file.is_file()]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, referred, imported]

    def _module(self, module: ModuleType) -> list[Any]:
        if not self._note(module.__name__):
            return self._library(module.__name__, "")
        return [pair for pair in vars(module).items() if not pair[0].startswith("__")]

    def _note(self, name: str | None) -> bool:
        """Whether this module is the user's."""
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        if users := bool(file := getattr(module, "__file__", None)) and is_users(str(file)):
            self.modules[module.__name__] = module
        return users

    def _library(self, module: str | None, name: str) -> list[Any]:
        package = sys.modules.get((module or "").partition(".")[0])
        return [module, name, str(vars(package).get("__version__") if package else None)]


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
