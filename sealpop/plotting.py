"""The socket into which the package plugs its figures, so that a result can `plot` and know nothing of reports."""

from importlib import import_module
from typing import Any

_module = ""


def drawn_by(module: str) -> None:
    """Name the module whose `plot` draws every result. It is imported at the first figure."""
    global _module
    _module = module


def draw(result: Any, *which: Any, **options: Any) -> Any:
    return import_module(_module).plot(result, *which, **options)
