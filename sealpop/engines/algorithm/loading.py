"""An algorithm from a function or from FILE.py:NAME, in a form that reaches any worker."""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from sealpop.data.table import suggestion
from sealpop.data.text import read_bytes
from sealpop.engines.algorithm.command import Command
from sealpop.engines.algorithm.digest import Digest
from sealpop.engines.algorithm.task import Task
from sealpop.errors import InputError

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

    def __post_init__(self) -> None:
        if not 0 < self.timeout <= LONGEST_TIMEOUT:
            raise InputError(f"The timeout must be above 0 and at most {LONGEST_TIMEOUT:g} s, not {self.timeout}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Algorithm, (_Sent(self._pickled), self.name, self.digest, self.timeout)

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
        function, name = _from_file(given) if isinstance(given, str) else (given, _name(given))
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


def _from_file(text: str) -> tuple[Function, str]:
    file, _, name = text.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"Give an algorithm as FILE.py:NAME, such as filters.py:bootstrap, not {text!r}.")
    defined = vars(_run_file(Path(file)))
    if name not in defined:
        functions = [key for key, value in defined.items() if getattr(value, "__module__", "") == defined["__name__"]]
        raise InputError(
            f"{file} has no {name!r}; it defines {', '.join(functions) or 'nothing'}.{suggestion(name, functions)}"
        )
    return defined[name], name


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
