"""The engines, by name. Ours are in `builtin`, and a user's is an `algorithm`."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from sealpop.arguments import warn_unused
from sealpop.engines.algorithm import as_algorithm
from sealpop.engines.algorithm.engine import AlgorithmEngine
from sealpop.engines.builtin import ENGINES
from sealpop.engines.engine import Engine
from sealpop.errors import InputError
from sealpop.options import EngineOptions
from sealpop.pymc import house_pytensor
from sealpop.runs.folder import CHECKPOINTS

house_pytensor()


# A name, "FILE.py:NAME", a function of a `Task`, or a `Command`.
type AnyEngine = str | Engine | Callable[..., Any]


def as_engine(given: AnyEngine, taken: Collection[str] = ()) -> Engine:
    """A user's algorithm gets a name that can be a folder's, and that is none of ours or of those `taken`."""
    if isinstance(given, Engine):
        return given
    if isinstance(given, str) and ".py" not in given:
        if given not in ENGINES:
            raise InputError(f"There is no engine {given!r}; choose from {', '.join(ENGINES)}, or give FILE.py:NAME.")
        return ENGINES[given]
    algorithm = as_algorithm(given)
    stem = re.sub(r"\W+", "-", algorithm.name)[:60].strip("-") or "algorithm"
    stem = f"your-{stem}" if stem.casefold() in (*ENGINES, CHECKPOINTS, "kalman", "bias") else stem
    names = (stem, *(f"{stem}-{number}" for number in range(2, len(taken) + 2)))
    return AlgorithmEngine(algorithm, next(name for name in names if name.casefold() not in map(str.casefold, taken)))


def as_engines(given: Iterable[AnyEngine] | None) -> list[Engine]:
    """Each once: ours in order of preference, and then the user's. Names may be joined by commas."""
    listed = [
        part for one in given or () for part in (map(str.strip, one.split(",")) if isinstance(one, str) else [one])
    ]
    engines: dict[str, Engine] = {}
    for index, one in enumerate(listed):
        if one != "" and one not in listed[:index]:
            engine = as_engine(one, engines)
            engines[engine.name] = engine
    return [engines[name] for name in dict.fromkeys([*ENGINES, *engines]) if name in engines]


def engine_name(name: str) -> str:
    """As a sentence would say it. Other people's draws keep the name that they came with."""
    return ENGINES[name].title if name in ENGINES else name


def engine_label(name: str) -> str:
    """The same for a legend."""
    return ENGINES[name].title.removeprefix("the ") if name in ENGINES else name


def warn_ignored(options: Mapping[str, Any], engines: Collection[str | Engine]) -> None:
    """Warn of each of the user's options that will change nothing when these engines run."""
    given = {name: value for name, value in options.items() if value is not None}
    running = {engine.name: engine for engine in map(as_engine, engines)}
    if running:
        unread = set(EngineOptions.__annotations__).difference(*(engine.reads for engine in running.values()))
        where = f"on the {' and '.join(running)} engine{'s' if len(running) > 1 else ''}"
        warn_unused((name for name in given if name in unread), where)
    for engine in running.values():
        engine.warn_idle(given, {name for other in running.values() if other is not engine for name in other.reads})
    if "scheduler" in given and "workers" in given:
        warn_unused(["workers"], "with a scheduler, whose own workers are used")
    if "jitter" in given and given.get("discount") == 1 and any("jitter" in one.reads for one in running.values()):
        warn_unused(["jitter"], "at a discount of 1, where nothing is smoothed")
