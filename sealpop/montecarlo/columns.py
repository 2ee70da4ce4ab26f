"""Particles as records: dataclasses and tuples of arrays, each with the particles along its last axis."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, cast

import numpy as np


def mapped[T](function: Callable[..., np.ndarray], first: T, *others: T) -> T:
    """A record like these, whose every array is `function` of theirs."""
    if first is None:
        return first
    if isinstance(first, tuple):
        return tuple(mapped(function, *parts) for parts in zip(first, *others, strict=True))  # type: ignore[return-value]
    if is_dataclass(kind := cast(Any, type(first))):
        parts: Any = ([getattr(one, field.name) for one in (first, *others)] for field in fields(kind))
        return cast(Any, kind)(*(mapped(function, *alike) for alike in parts))
    return function(first, *others)  # type: ignore[return-value]


def take[T](record: T, indices: np.ndarray) -> T:
    return mapped(lambda values: values.take(indices, axis=-1), record)


def join[T](records: Sequence[T]) -> T:
    return mapped(lambda *parts: np.concatenate(parts, axis=-1), *records)


def chosen[T](which: np.ndarray, new: T, old: T) -> T:
    """Each particle from `new` where `which` holds, and otherwise from `old`."""
    return mapped(lambda one, other: np.where(which, one, other), new, old)
