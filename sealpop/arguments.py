"""Holds a public function's arguments to its annotations, as click holds the command line's to their types."""

import collections.abc
import difflib
import functools
import inspect
import numbers
import os
import reprlib
import sys
import types
import typing
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from contextvars import ContextVar
from dataclasses import fields
from decimal import Decimal
from importlib import import_module
from inspect import Parameter
from pathlib import Path
from typing import Any, Literal, TypeAliasType, get_args, get_origin

from sealpop.errors import ArgumentError, UnusedOption

WORDS = {int: "a whole number", float: "a number", bool: "True or False", str: "text", Path: "a path"}
SEQUENCES = (collections.abc.Sequence, collections.abc.Iterable, collections.abc.Collection, list)
MAPPINGS = (collections.abc.Mapping, dict)
UNIONS = (types.UnionType, typing.Union)

# What to undo when the public function that is running returns.
_on_return: ContextVar[ExitStack] = ContextVar("on_return")


class _Mismatch(Exception):
    pass


def checked[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Convert each argument to its annotated type, or raise an `InputError` that says what is wanted.

    None stands for an argument's default. `**options: Unpack[Options]` is spelled out in the
    signature, so that `help` shows what an editor does.
    """
    signature = _spelled_out(function)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        name, parameters = function.__qualname__.removesuffix(".__init__"), signature.parameters
        if not any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters.values()):
            _refuse_unknown(name, options, parameters)
        try:
            bound = signature.bind(*arguments, **options)
        except TypeError as error:
            raise ArgumentError(f"{name}: {error}.") from None
        for key, value in list(bound.arguments.items()):
            parameter = parameters[key]
            if value is None and parameter.default is not Parameter.empty:
                del bound.arguments[key]  # Later positional arguments are then passed by name.
            elif parameter.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
                bound.arguments[key] = converted(key, value, parameter.annotation)
        if bound.arguments.get("overwrite") and "out" not in bound.arguments:
            warn_unused(["overwrite"], "without out, since nothing is written")
        with ExitStack() as on_return:
            on_return.callback(_on_return.reset, _on_return.set(on_return))
            return function(*bound.args, **bound.kwargs)

    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def until_return(context: AbstractContextManager) -> None:
    """Enter `context`, and leave it when the `checked` function that is running ends; or at once, if none is."""
    with ExitStack() as at_once:
        _on_return.get(at_once).enter_context(context)


def check_fields(instance: Any) -> None:
    """The same for a dataclass. Call it first in `__post_init__`."""
    for field in fields(instance):
        object.__setattr__(instance, field.name, converted(field.name, getattr(instance, field.name), field.type))


def tolerating[**P, R](names: Collection[str]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Above `checked`: warn of these options, instead of refusing them, where the function has no use for them."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        spare = set(names) - set(inspect.signature(function).parameters)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            given = [name for name in sorted(spare & set(options)) if options.pop(name) is not None]
            warn_unused(given, f"on {function.__name__}")
            return function(*arguments, **options)

        return call

    return decorate


def warn_unused(names: Iterable[str] | Mapping[str, Any], where: str) -> None:
    """`where` ends the sentence "discount has no effect ...". A dictionary says of each name whether it was given."""
    if names := [name for name in names if not isinstance(names, Mapping) or names[name]]:
        warn(UnusedOption(names, where))


def warn(warning: Warning) -> None:
    """From the line of the user's own code that called."""
    warnings.warn(warning, skip_file_prefixes=(str(Path(__file__).parent) + os.sep,), stacklevel=2)


def converted(name: str, value: Any, annotation: Any) -> Any:
    try:
        return _as(annotation, value)
    except _Mismatch:
        simple = isinstance(value, str | numbers.Number | list | tuple | dict | None)
        shown = reprlib.repr(value) if simple else _one(type(value))
        raise ArgumentError(f"{name} must be {_wanted(annotation)}, not {shown}.") from None


def _spelled_out(function: Callable) -> inspect.Signature:
    signature = inspect.signature(function)
    parameters = dict(signature.parameters)
    for name, parameter in signature.parameters.items():
        if get_origin(parameter.annotation) is typing.Unpack:
            del parameters[name]
            for key, kind in get_args(parameter.annotation)[0].__annotations__.items():
                plain = get_args(kind)[0]  # Without its flag.
                parameters.setdefault(key, Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=plain))
    return signature.replace(parameters=list(parameters.values()))


def _refuse_unknown(function: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            advice = f"Did you mean {close[0]}?" if close else f"help(sealpop.{function}) lists those it takes."
            raise ArgumentError(f"{function} has no option {name!r}. {advice}")


def _as(kind: Any, value: Any) -> Any:
    if isinstance(kind, TypeAliasType):
        return _as(kind.__value__, value)
    origin, inner = get_origin(kind), get_args(kind)
    if origin in UNIONS:
        # A value that already has one of the types keeps it, and text is a number only as a last resort.
        last = (int, float) if isinstance(value, str) else ()
        for option in sorted(inner, key=lambda option: (option is not type(value), option in last)):
            try:
                return _as(option, value)
            except _Mismatch:
                continue
        raise _Mismatch
    if origin is Literal:
        _require(isinstance(value, str | int) and value in inner)
        return inner[inner.index(value)]
    if origin in SEQUENCES:
        return _as_list(inner[0], value)
    if origin in MAPPINGS:
        _require(isinstance(value, Mapping) or _is(value, "pandas", "Series"))
        return {_as(inner[0], key): _as(inner[1], item) for key, item in value.items()}
    if kind in WORDS:
        return _as_scalar(kind, value)
    kind = origin or kind
    if getattr(kind, "__module__", "") == "sealpop.models.model" and _is(value, "pymc", "Model"):
        return import_module("sealpop").from_pymc(value)  # A model is wanted, and PyMC's will do.
    # Whatever else is not a class, such as a name in quotes, is left to the function.
    _require(kind in (Any, Parameter.empty) or not isinstance(kind, type) or isinstance(value, kind))
    return value


def _as_scalar(kind: type, value: Any) -> Any:
    if kind is Path:
        _require(isinstance(value, os.PathLike))
        return Path(value)
    if getattr(value, "shape", None) == ():
        value = value.item()
    if kind is str:
        _require(isinstance(value, str) and "\0" not in value)
        return value
    if kind is bool:
        _require(isinstance(value, int) and value in (0, 1))
        return bool(value)
    if isinstance(value, str) or (isinstance(value, Decimal) and kind is float):
        value = _spelled_number(str(value))
    _require(isinstance(value, numbers.Real) and not isinstance(value, bool))
    if isinstance(value, int):
        _require(kind is int or abs(value) <= sys.float_info.max)
        return value
    _require(kind is float or (float(value).is_integer() and kind(value) == value))
    return kind(value)


def _spelled_number(text: str) -> int | float:
    """As a form or a settings file gives it. `int` goes first, since a float would round a long seed."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    raise _Mismatch


def _as_list(kind: Any, value: Any) -> list[Any]:
    """One item stands for a list of one."""
    if not isinstance(value, list | tuple):
        try:
            return [_as(kind, value)]
        except _Mismatch:
            _require(isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping))
            _require(getattr(value, "ndim", 1) == 1)
    return [_as(kind, item) for item in value]


def _wanted(kind: Any) -> str:
    if isinstance(kind, TypeAliasType):
        return _wanted(kind.__value__)
    origin, inner = get_origin(kind), get_args(kind)
    if origin in UNIONS:
        *rest, last = dict.fromkeys(_wanted(option) for option in inner if option is not type(None))
        return f"{', '.join(rest)} or {last}" if rest else last
    if origin is Literal:
        return " or ".join(map(repr, inner))
    if origin in SEQUENCES:
        return f"a list, each item {_wanted(inner[0])}"
    if origin in MAPPINGS:
        return f"a dictionary, each value {_wanted(inner[1])}"
    if origin is collections.abc.Callable:
        return "a function"
    return WORDS.get(kind) or _one(origin or kind)


def _one(kind: Any) -> str:
    name = "array" if (name := getattr(kind, "__name__", str(kind))) == "ndarray" else name
    return f"{'an' if name[0] in 'aeiouAEIOU' else 'a'} {name}"


def _is(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing the module."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _require(condition: bool) -> None:
    if not condition:
        raise _Mismatch
