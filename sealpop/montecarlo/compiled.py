"""The one way kernels are compiled: cached on disk where that is possible, with NumPy's rules for division by zero."""

import hashlib
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

import sealpop

PACKAGE = Path(sealpop.__file__).parent


@cache
def _kernels_digest() -> bytes:
    sources = (file.read_bytes() for file in sorted(PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if b"@kernel" in source)).digest()


class _StampedByPackage:
    """Cached code holds the functions and constants that it uses, but Numba looks for changes only in its own file."""

    def get_source_stamp(self) -> bytes:
        return _kernels_digest()

    @classmethod
    def from_function(cls, function: Any, file: str) -> Any:
        return super().from_function(function, file) if Path(file).is_relative_to(PACKAGE) else None  # type: ignore[misc]


# Numba's usual folders, in its usual order. Its public setting would replace the locators of other packages too.
_locators: list[Any] = caching.CacheImpl._locator_classes
_locators[:0] = [
    type(locator.__name__, (_StampedByPackage, locator), {})
    for locator in (caching.UserProvidedCacheLocator, caching.InTreeCacheLocator, caching.UserWideCacheLocator)
]


def kernel(function: Any = None, /, **options: Any) -> Any:
    """`@kernel`, or `@kernel(...)` with options for `numba.njit`."""
    if function is None:
        return partial(kernel, **options)
    compiler: Any = partial(numba.njit, error_model="numpy", **options)
    try:
        return compiler(cache=True)(function)
    except RuntimeError:  # Numba found no folder that it can write to, as in a read-only container.
        return compiler()(function)
