"""The command line's options, made from the table in `sealpop.options`. One left unset is None."""

import hashlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAliasType, get_args, get_origin

import click

import sealpop
from sealpop.options import OPTIONS, SECTIONS, FitOptions, Flag, ModelOptions

# These say how long or where to run, so changing them must find the same default folder.
EFFORT = {"out", "overwrite", "workers", "scheduler", "runs", "ess", "limit_ess", "margin", "replicates", "timeout"}
EFFORT |= {"efforts", "reference_ess", "paths", "minutes", "datasets", "verbose"}
HASHED_BYTES = 50_000_000


def group(*decorators: Callable) -> Callable:
    def apply(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def listed(convert: Callable[[str], Any]) -> Callable:
    """A callback for a comma-separated option."""

    def parse(context: click.Context, parameter: click.Parameter, text: str | None) -> list[Any] | None:
        try:
            return None if text is None else [convert(item.strip()) for item in text.split(",")]
        except ValueError:
            raise click.BadParameter(f"{text!r} is not a comma-separated list of numbers.") from None

    return parse


class Option(click.Option):
    """`section` is its heading in the help. A command's own options have none, and come first."""

    def __init__(self, *arguments: Any, section: str = "", **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


class GroupedHelp(click.Command):
    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        rows: dict[str | None, list[tuple[str, str]]] = {"": [], **{section.__doc__: [] for section in SECTIONS}}
        for parameter in self.get_params(context):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(context)):
                rows[getattr(parameter, "section", "")].append(row)
        for heading in filter(rows.get, rows):
            with formatter.section(heading or "Options"):
                formatter.write_dl(rows[heading])


def as_option(name: str, kind: Any, flag: Flag, **more: Any) -> Callable:
    """The decorator for an option of this name and type in Python."""
    words = flag.spelling.split()
    flags, settings = [word for word in words if word.startswith("--")], dict[str, Any](default=None)
    settings["metavar"], text = " ".join(words[len(flags) :]) or None, flag.help
    kind = get_args(kind)[0] if get_args(kind)[1:] == (type(None),) else kind
    if get_origin(kind) is Sequence:
        kind, text, settings["multiple"] = get_args(kind)[0], f"{text} Repeatable.", True
    # Any type with no word for its value is a set of choices.
    named = isinstance(kind, TypeAliasType) and not settings["metavar"] and get_origin(kind.__value__) is Literal
    if choices := get_args(kind.__value__) if named else flag.choices:
        settings["type"] = click.Choice(choices)
    elif kind is bool and "/" not in flag.spelling:
        settings |= {"is_flag": True, "callback": lambda _, __, given: not flag.default if given else None}
    elif kind in (int, float):
        settings["type"] = kind
    text += f" [default: {flag.shown_default}]" if flag.shown_default else ""
    return click.option(*flags, name, cls=Option, help=text, **settings | more)


def own(spelling: str, kind: Any, text: str, default: Any = None, name: str = "", **more: Any) -> Callable:
    """An option of one command. A tuple as its `default` is a list with commas."""
    name = name or re.split("[ /]", spelling)[0].removeprefix("--").replace("-", "_")
    if get_origin(kind) is list:
        kind, more = str, {"callback": listed(get_args(kind)[0])}
    shown = ",".join(map(str, default)) if isinstance(default, tuple) else ""
    return as_option(name, kind, Flag(spelling, text, default, shown), **more)


def shared(*wanted: Any, but: Sequence[str] = ()) -> Callable:
    """Options from the table: each of `wanted` is a name, or a class that lists several."""
    names = [name for one in wanted for name in ([one] if isinstance(one, str) else one.__annotations__)]
    sections = {name: section.__doc__ for section in SECTIONS for name in section.__annotations__}
    kept = [name for name in names if OPTIONS[name][1].spelling and name not in but]
    return group(*(as_option(name, *OPTIONS[name], section=sections[name]) for name in kept))


model_name = click.argument("model", default="british")
engine = own("--engine NAME", str, "Such as nuts, pymc, limit, liu-west, reference, abc, pmmh, smc2 or enkf.", "exact")
algorithm = group(
    own("--algorithm FILE.py:NAME", Sequence[str], "Your own algorithm, as a function."),
    own("--command TEXT", Sequence[str], "Or as a program, such as 'Rscript filter.R'."),
)
data = shared(ModelOptions, but=("survey", "likelihood_power"))
fitting = group(algorithm, shared(FitOptions))


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were set, with an output folder that the same command will find again."""
    options = {name: value for name, value in options.items() if value is not None and value != ()}
    if "out" not in options:
        digest = hashlib.sha256()
        for name in sorted(options.keys() - EFFORT):
            digest.update(repr((name, options[name])).encode(errors="replace") + _content(options[name]))
            digest.update(_code(name, options[name]))
        command = click.get_current_context().info_name
        options["out"] = f"sealpop-results/{command}-{digest.hexdigest()[:6]}"
    click.get_current_context().meta["out"] = options["out"]
    return _with_algorithms(options)


def _with_algorithms(options: dict[str, Any]) -> dict[str, Any]:
    """--algorithm and --command join the command's `engines`, or become its one `engine` or `algorithm`."""
    users = [*options.pop("algorithm", ()), *(sealpop.Command(text) for text in options.pop("command", ()))]
    takes = {parameter.name for parameter in click.get_current_context().command.params}
    if not users:
        return options
    if "engines" in takes:
        return options | {"engines": [*options.get("engines", ()), *users]}
    if len(users) > 1 or "engine" in options:
        raise click.UsageError(
            f"Give only one of {'--engine, ' if 'engine' in takes else ''}--algorithm and --command."
        )
    return options | {"engine" if "engine" in takes else "algorithm": users[0]}


def _code(name: str, value: Any) -> bytes:
    """The hash of the files that an algorithm is in, so that edited code gets a folder of its own."""
    if name == "command":
        return "".join(sealpop.Command(text).digest for text in value).encode()
    texts = [value] if name in ("engine", "model") else value if name in ("algorithm", "engines", "models") else []
    return _content(tuple(text.rpartition(":")[0] for text in texts if ".py:" in text))


def _content(value: Any) -> bytes:
    """A file's hash, so that edited data get a folder of their own."""
    if isinstance(value, tuple):
        return b"".join(map(_content, value))
    try:
        for path in (Path(value), Path(value) / "run.json") if isinstance(value, str) else ():
            if path.is_file():
                with open(path, "rb") as file:
                    return hashlib.sha256(file.read(HASHED_BYTES)).digest()
    except (OSError, ValueError):
        pass  # The reader reports it properly.
    return b""
