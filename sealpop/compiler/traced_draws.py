"""The exact reading of the draw interface, for the compiler: each count is its quantile at given noise."""

from functools import cache
from typing import Any, NoReturn

import numba
import numpy as np

from sealpop.compiler.native import patched
from sealpop.compiler.symbols import Untraceable, Value, elementwise
from sealpop.models.arrays import Array, State
from sealpop.models.draws import Draws
from sealpop.montecarlo import binomial
from sealpop.montecarlo.variates import one_quantile


class TracedQuantiles(Draws):
    """Draws use `noise` in turn. One that is the same for all regions takes the first region's."""

    def __init__(self, noise: State) -> None:
        self.noise = iter(noise)

    def _next(self, *arguments: Array) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, arguments), (1, 1))
        if len(shape) > 2:
            raise Untraceable("it draws several values for a region at once")
        return next(self.noise)[: shape[0]]

    def binomial(self, n: Array, p: Array) -> Array:
        return elementwise(_binomial, n, p, self._next(n, p))

    def poisson(self, mean: Array) -> Array:
        return elementwise(lambda m, z: patched(1.0, m, slow_paths()[1], m, z), mean, self._next(mean))

    def normal(self, mean: Array, sd: Array) -> Array:
        return mean + sd * self._next(mean, sd)

    def gamma(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable("only binomial, Poisson, normal and lognormal draws compile")

    negative_binomial = scattered = gamma


def _binomial(n: Value, p: Value, z: Value) -> Value:
    k, certain = binomial.quick_guess(n, p, z)
    return patched(~certain, k, slow_paths()[0], n, p, z)


def _slow_binomial(n: float, p: float, z: float) -> float:
    return binomial.one_quantile(n, p, z)


def _slow_poisson(mean: float, z: float) -> float:
    return one_quantile(mean, z)


@cache
def slow_paths() -> list[Any]:
    """The binomial's and the Poisson's. A process that compiles what another has traced must call this first."""
    paths = []
    for function, signature in ((_slow_binomial, "f8(f8, f8, f8)"), (_slow_poisson, "f8(f8, f8)")):
        try:
            paths.append(numba.cfunc(signature, cache=True)(function))
        except (RuntimeError, OSError):  # There is nowhere to keep a cache.
            paths.append(numba.cfunc(signature)(function))
        patched(0.0, 0.0, paths[-1])  # Tells the linker its name.
    return paths
