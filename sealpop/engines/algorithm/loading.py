"""An algorithm from a function or from FILE.py:NAME, and a hash of what it would do."""

import hashlib
import inspect
import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from site import getsitepackages, getusersitepackages
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from sealpop.data.scripts import from_file
from sealpop.engines.algorithm.command import Command
from sealpop.engines.algorithm.task import ITERATIONS, Task
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.probing import rehearse

# A hash of what a function would do: its code, and the user's own code and values that it refers to.
#
# Comments and line numbers leave it alone, and so does a new session. Libraries count by name and version.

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


# An algorithm from a function or from FILE.py:NAME, in a form that reaches any worker.

# Seconds for one run.
TIMEOUT, LONGEST_TIMEOUT = 3600.0, 1e8

type Function = Callable[[Task], Any]


@dataclass(frozen=True, eq=False)
class Algorithm:
    """`digest` changes when the code is edited. Put it in the identity of any folder that keeps its runs."""

    function: Function
    name: str
    digest: str
    timeout: float = TIMEOUT
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < self.timeout <= LONGEST_TIMEOUT:
            raise InputError(f"The timeout must be above 0 and at most {LONGEST_TIMEOUT:g} s, not {self.timeout}.")

    @property
    def task_fields(self) -> dict[str, Any]:
        """What its settings give a task. A study may set the iterations."""
        return {"settings": dict(self.settings), "iterations": self.settings.get("iterations", ITERATIONS)}

    def __reduce__(self) -> tuple[Any, ...]:
        function = self.function if isinstance(self.function, Command) else _Sent(self._pickled)
        return Algorithm, (function, self.name, self.digest, self.timeout, self.settings)

    @cached_property
    def _pickled(self) -> bytes:
        """With the user's own modules whole, since a cluster may not have them."""
        if isinstance(self.function, _Sent):
            return self.function.pickled
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for name, module in Digest(self.function).modules.items() if name not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(self.function)
        except Exception as error:  # Users' objects may fail in any way.
            reason = f"{self.name} cannot be sent to a worker ({error})"
            return pickle.dumps(
                partial(_refuse, f"{reason}. Make that object within the function, or use --workers 1.")
            )
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


@dataclass(frozen=True)
class _Sent:
    """Unpickled within its run, where a failure is reported, and once in each worker, so that it compiles once."""

    pickled: bytes

    def __call__(self, task: Task) -> Any:
        return _unpickled(self.pickled)(task)


_unpickled = lru_cache(maxsize=4)(pickle.loads)


def _refuse(reason: str, task: Task) -> None:
    raise InputError(reason)


def as_algorithm(given: Algorithm | Function | str, timeout: float | None = None) -> Algorithm:
    """From a function of a `Task`, a `Command`, or "FILE.py:NAME". `timeout` is the seconds that a run may take."""
    if isinstance(given, Command):
        given = Algorithm(given, given.name, given.digest)
    elif not isinstance(given, Algorithm):
        if isinstance(given, str):
            function, name = from_file(given, "an algorithm", "filters.py:bootstrap")
        else:
            function, name = given, _name(given)
        _check_signature(function, name)
        given = Algorithm(function, name, Digest(function).text)
    return given if timeout is None else replace(given, timeout=timeout)


def _name(function: Any) -> str:
    name = getattr(function.func if isinstance(function, partial) else function, "__name__", type(function).__name__)
    return "algorithm" if name == "<lambda>" else str(name)


def _check_signature(function: Any, name: str) -> None:
    if not callable(function):
        raise InputError(f"An algorithm is a function of a task, or FILE.py:NAME, not a {type(function).__name__}.")
    try:
        inspect.signature(function).bind(None)
    except TypeError as error:
        raise InputError(f"{name} must take one argument, the task ({error}).") from None
    except ValueError:
        pass  # Compiled code may not say what it takes.
