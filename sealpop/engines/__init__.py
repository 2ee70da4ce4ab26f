"""The engines, by name. To add one, write its `Engine` and list it here."""

from collections.abc import Collection, Mapping
from typing import Any

from sealpop.arguments import warn_unused
from sealpop.engines.abc import Abc
from sealpop.engines.engine import Engine
from sealpop.engines.exact import Exact
from sealpop.engines.limit import Limit
from sealpop.engines.liu_west import LiuWest
from sealpop.engines.nuts import Nuts
from sealpop.errors import InputError
from sealpop.options import EngineOptions
from sealpop.pytensor_folder import house_pytensor

house_pytensor()

# In order of preference as the reference of a comparison.
ENGINES: dict[str, Engine] = {
    engine.name: engine
    for engine in (
        Exact(),
        Nuts(),
        Limit(),
        LiuWest(),
        Abc(),
    )
}


def as_engine(given: str | Engine) -> Engine:
    if isinstance(given, Engine):
        return given
    if given not in ENGINES:
        raise InputError(f"There is no engine {given!r}; choose from {', '.join(ENGINES)}.")
    return ENGINES[given]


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
        where = f"on the {' and '.join(running)} engine{'s' * (len(running) > 1)}"
        warn_unused((name for name in given if name in unread), where)
    for engine in running.values():
        engine.warn_idle(given, {name for other in running.values() if other is not engine for name in other.reads})
    if "scheduler" in given and "workers" in given:
        warn_unused(["workers"], "with a scheduler, whose own workers are used")
    if "jitter" in given and given.get("discount") == 1 and any("jitter" in one.reads for one in running.values()):
        warn_unused(["jitter"], "at a discount of 1, where nothing is smoothed")
