"""An algorithm from a program, a function or FILE.py:NAME, and a hash of what it would do."""

import hashlib
import inspect
import os
import pickle
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import psutil

from sealpop import limits
from sealpop.arguments import checked
from sealpop.data.draws import DrawTable, from_table, read_draw_table
from sealpop.data.grids import decode, read_bytes, text_grids
from sealpop.data.scripts import from_file, is_users
from sealpop.data.table import best_table
from sealpop.engines.algorithm.output import RESULTS
from sealpop.engines.algorithm.task import ITERATIONS, Task
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.probing import rehearse
from sealpop.runs.pools import watch

SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1")
# The column by which a program says that it has served many seeds.
SEED = "run_seed"
# So much of the end of what a failed program printed is shown.
SHOWN_BYTES = 1500
# Seconds between looks at the program, at which a timeout can take effect and its time is read.
LOOK = 0.05


class Command:
    """A program that serves as an algorithm, such as `Command("Rscript filter.R")`. No shell is involved.

    It is run with three more arguments: a folder, the number of particles and a seed. It reads data.csv and
    parameters.csv from the folder, and writes its results there, as log_evidence.csv, filtering.csv and so on. To
    save starting again, it may serve every seed in runs.csv, and give each table that file's column `run_seed`.
    """

    @checked
    def __init__(self, words: str | Sequence[str | Path], *, name: str = "") -> None:
        try:
            self.words = split_words(words, os.name == "nt") if isinstance(words, str) else list(map(str, words))
        except ValueError as error:
            raise InputError(f"The command {words!r} cannot be split into words: {error}.") from None
        if not self.words or shutil.which(self.words[0]) is None:
            raise InputError(f"There is no program {''.join(self.words[:1])!r} to run, here or on the PATH.")
        for word in filter(SHELL_WORDS.__contains__, self.words):
            raise InputError(f"A command is run without a shell, so {word} means nothing. Put it in a script.")
        self.directory, self._name = Path.cwd(), name

    def __repr__(self) -> str:
        return f"Command({shlex.join(self.words)!r})"

    @property
    def files(self) -> list[Path]:
        """The program, and the files that its arguments name."""
        named = [shutil.which(self.words[0]) or "", *(word.rpartition("=")[2] for word in self.words[1:])]
        return [self.directory / name for name in named if os.path.isfile(self.directory / name)]

    @property
    def name(self) -> str:
        """By default the script's, if there is one."""
        return self._name or (self.files[:2] or [Path(self.words[0])])[-1].stem

    @property
    def digest(self) -> str:
        hashed = hashlib.sha256(repr(self.words).encode(errors="replace"))
        for path in self.files:
            with suppress(OSError), open(path, "rb") as file:
                hashed.update(hashlib.file_digest(file, "sha256").digest())
        return hashed.hexdigest()[:16]

    def __call__(self, task: Task) -> dict[str, Any]:
        return self.serve([task])[0]

    def serve(self, tasks: Sequence[Task]) -> list[dict[str, Any]]:
        """The results of the first task, or of them all. They differ only in their seeds and starts."""
        with tempfile.TemporaryDirectory(prefix="sealpop-") as name:
            folder, inputs, task = Path(name), _inputs(tasks), tasks[0]
            for file, content in inputs.items():
                (folder / file).write_bytes(content)
            self._run([name, str(task.particles), str(task.seed)])
            for file, content in inputs.items():
                if not (folder / file).is_file() or (folder / file).read_bytes() != content:
                    raise InputError(f"It changed its input, {file}.")
            return _outputs(folder, sorted({path.name for path in folder.glob("*.csv")} - inputs.keys()), tasks)

    def _run(self, arguments: list[str]) -> None:
        with tempfile.TemporaryFile() as printed:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": printed, "stderr": printed}
            process = subprocess.Popen([*self.words, *arguments], cwd=self.directory, **streams)
            try:
                while process.returncode is None:
                    watch(process.pid)
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(LOOK)
            finally:
                _end(process)
            if process.returncode:
                printed.seek(max(printed.seek(0, os.SEEK_END) - SHOWN_BYTES, 0))
                said = printed.read().decode(errors="replace").strip() or "nothing"
                raise InputError(f"It ended with status {process.returncode}, and printed: {said}")


def split_words(text: str, windows: bool) -> list[str]:
    """On Windows, a backslash is part of a path, and only double quotes group words."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if windows:
        lexer.escape, lexer.quotes = "", '"'
    return list(lexer)


def _end(process: subprocess.Popen) -> None:
    """If it is still running, and with whatever it has started."""
    if process.poll() is None:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        process.kill()
        process.wait()


def _inputs(tasks: Sequence[Task]) -> dict[str, bytes]:
    task = tasks[0]
    data = pd.DataFrame(task.data, columns=task.model.columns)
    data.insert(0, "time", task.model.times, allow_duplicates=True)
    tables = {"data.csv": data, "parameters.csv": pd.DataFrame(task.parameters.items(), columns=["name", "value"])}
    tables["runs.csv"] = pd.DataFrame([{SEED: one.seed, "iterations": one.iterations} | one.start for one in tasks])
    if task.settings:
        tables["settings.csv"] = pd.DataFrame(task.settings.items(), columns=["name", "value"])
    return {
        name: table.to_csv(index=False, na_rep="NA", lineterminator="\n").encode() for name, table in tables.items()
    }


def _same_times(written: pd.Series, times: np.ndarray) -> bool:
    """Another language may round decimal times as it writes them."""
    if times.dtype.kind == written.dtype.kind == "f" and len(written) == len(times):
        return np.allclose(written, times, rtol=1e-6, atol=0)
    return written.tolist() == times.tolist()


def _outputs(folder: Path, written: list[str], tasks: Sequence[Task]) -> list[dict[str, Any]]:
    wanted = [f"{key}.csv" for key in RESULTS]
    if not written or not set(written) <= set(wanted):
        raise InputError(
            f"It wrote {', '.join(written) or 'no CSV file'} in the folder that it was given. It must write any of "
            f"{', '.join(wanted)} there, and no others."
        )
    paths = {Path(name).stem: folder / name for name in written}
    if not any(SEED.encode() in read_bytes(path, limits.DRAWS_BYTES).partition(b"\n")[0] for path in paths.values()):
        evidence = _log_evidence(paths.pop("log_evidence")) if "log_evidence" in paths else None
        kept = {key: read_draw_table(path) for key, path in paths.items() if key != "draws" or evidence != -np.inf}
        return [_results(evidence, kept, tasks[0])]
    by_seed, results = {key: _by_seed(path) for key, path in paths.items()}, []
    for task in tasks:
        tables = {key: parts[task.seed] for key, parts in by_seed.items() if task.seed in parts}
        evidence = tables.pop("log_evidence").frame.squeeze() if "log_evidence" in tables else None
        if evidence is None and not tables:
            raise InputError(f"Its tables have a column {SEED}, but no rows for {task.seed}. Serve all of runs.csv.")
        results.append(_results(evidence, tables, task))
    return results


def _by_seed(path: Path) -> dict[Any, DrawTable]:
    table = read_draw_table(path)
    if SEED not in table.frame:
        raise InputError(f"Its {path.name} has no column {SEED}. Give every table that column, or none.")
    parts = table.frame.drop(columns=SEED).groupby(table.finite(SEED))
    return {seed: DrawTable(path.name, part.reset_index(drop=True), []) for seed, part in parts}


def _results(evidence: Any, tables: dict[str, DrawTable], task: Task) -> dict[str, Any]:
    results: dict[str, Any] = {"log_evidence": evidence}
    for key, table in tables.items():
        frame = table.frame
        if key == "draws":
            results[key] = replace(table, source="draws.csv")
            continue
        # The reader passes over rows with no values.
        if np.all(evidence == -np.inf) and table.rows and len(frame) < len(task.data):
            frame = frame.set_axis(table.rows).reindex(range(2, len(task.data) + 2))
        if "time" in frame and not _same_times(frame.pop("time"), task.model.times):
            raise InputError(f"The times in its {key}.csv are not those of data.csv. Give a row for each.")
        results[key] = frame
    return results


def _log_evidence(path: Path) -> float | str:
    """The heading may be anything, even the 0 that pandas writes."""
    text = decode(read_bytes(path), path.name, []).strip()
    # One row is too few for the reader to tell the row name that R's write.table gives it.
    text = re.sub(r'\A("[^"]+"\n)"1"[,;\t ]', r"\1", text)
    if "\n" in text:
        ways = [grid for grid in text_grids(text, path.name) if grid.delimiter in ("\t", ";", ",")]
        # A program writes no marks of thousands, so a comma in a number without a point is its decimal mark.
        decimal = "." if "." in text.partition("\n")[2] else ","
        table = from_table(best_table(ways, lambda row: 2 if row[0].row == 1 else 0, path.name, [], decimal)).frame
        if table.shape == (1, 1):
            return table.iloc[0, 0]
    raise InputError("Its log_evidence.csv must have two lines: a heading, and the number.")


# A hash of what a function would do: its code, and the user's own code and values that it refers to.
#
# Comments and line numbers leave it alone, and so does a new session. Libraries count by name and version.

PACKAGE = str(Path(__file__).parents[2])
# What Python adds to a class, which moves with its place in the file or holds no behaviour.
BOOKKEEPING = ("__dict__", "__doc__", "__firstlineno__", "__module__", "__slotnames__", "__weakref__", "_abc_impl")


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
