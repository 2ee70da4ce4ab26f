"""The array conventions that let one piece of model code serve NumPy and PyTensor.

Regions run along the second-to-last axis and particles along the last. A state is a list with
one such array per age class. A parameter has one value per particle, or one per region and
particle, so it broadcasts against a state.

Functions beyond arithmetic come from a namespace `xp`: `NUMPY` below, or `pytensor.tensor`.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from sealpop.data.table import suggestion
from sealpop.errors import InputError

type Array = Any
type State = list[Array]
type Params = dict[str, Array]

NUMPY = SimpleNamespace(
    abs=np.abs,
    as_tensor=np.asanyarray,
    concatenate=np.concatenate,
    cos=np.cos,
    erfc=special.erfc,
    exp=np.exp,
    expm1=np.expm1,
    gammaln=special.gammaln,
    log=np.log,
    log1p=np.log1p,
    maximum=np.maximum,
    minimum=np.minimum,
    sigmoid=special.expit,
    sin=np.sin,
    softplus=lambda x: np.logaddexp(0.0, x),
    sqrt=np.sqrt,
    stack=np.stack,
    tanh=np.tanh,
    where=np.where,
)

LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))


class YearParams(dict[str, Array]):
    """Parameters, and values found only on request: code that never asks for the year compiles once for all years."""

    def __init__(self, values: Params, on_request: dict[str, Callable[[], Array]]) -> None:
        super().__init__(values)
        self.on_request = on_request

    def __missing__(self, name: str) -> Array:
        return self.on_request[name]()

    def __getattr__(self, name: str) -> Array:
        """`params.k` is `params["k"]`, in a subclass as in a function."""
        if name in self or name in vars(self).get("on_request", ()):
            return self[name]
        raise AttributeError(f"{name!r} is no parameter or covariate; the model has {', '.join(self)}")

    def __or__(self, other: Any) -> "YearParams":  # type: ignore[override]
        return YearParams({**self, **other}, self.on_request)


class Named:
    """Parameters and covariates as users' functions see them: `p.sigma`, or `p["sigma"]`."""

    __slots__ = ("_values", "xp")

    def __init__(self, values: Params, xp: Any = NUMPY) -> None:
        self._values, self.xp = values, xp

    def __getitem__(self, name: str) -> Array:
        try:
            return self._values[name]
        except KeyError:
            raise InputError(
                f"The model reads {name!r}, which is no parameter or covariate. It has {', '.join(self._values)}."
                + suggestion(str(name), self._values)
            ) from None

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def normal_log_density(x: Array, mean: Array, sd: Array, xp: Any = NUMPY) -> Array:
    z = (x - mean) / sd
    return -0.5 * z * z - xp.log(sd) - LOG_ROOT_2PI


def stack(state: State) -> np.ndarray:
    """A state as one NumPy array, age class first."""
    return np.stack(np.broadcast_arrays(*state))
