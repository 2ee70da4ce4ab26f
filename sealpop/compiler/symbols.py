"""Numbers that record the arithmetic done to them, and arrays of them, on which NumPy code runs unchanged.

Arithmetic on plain numbers is done at once, so a zero in a matrix costs nothing. True and false are 1 and 0.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

type Value = Any  # A Symbol or a float.

LEAVES = ("input", "constant")
_IN_NUMPY = (
    "add subtract multiply divide negative sqrt absolute floor rint minimum maximum less less_equal equal "
    "logical_and logical_or logical_not where exp expm1 log log1p power sin cos tanh arctan"
)
# What each operation means.
OPERATIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _IN_NUMPY.split()}
OPERATIONS |= {"erfc": special.erfc, "gammaln": special.gammaln, "psi": special.psi}
LARGEST_UNROLLED_POWER = 8


class Untraceable(TypeError):
    """Code did something to a symbol that only a number allows."""


@contextmanager
def on_symbols() -> Iterator[None]:
    """Users' code may fail on symbols in any way, and then it cannot be traced."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Untraceable:
        raise
    except Exception as error:
        raise Untraceable(f"{type(error).__name__}: {error}") from None


class Symbol:
    """The result of `op` on `args`. An input's are its group and row, and a constant's is its value."""

    __slots__ = ("args", "op")

    def __init__(self, op: str, args: tuple[Any, ...]) -> None:
        self.op, self.args = op, args

    def __add__(self, other: Any) -> Any:
        return _binary("add", self, other)

    def __radd__(self, other: Any) -> Any:
        return _binary("add", other, self)

    def __sub__(self, other: Any) -> Any:
        return _binary("subtract", self, other)

    def __rsub__(self, other: Any) -> Any:
        return _binary("subtract", other, self)

    def __mul__(self, other: Any) -> Any:
        return _binary("multiply", self, other)

    def __rmul__(self, other: Any) -> Any:
        return _binary("multiply", other, self)

    def __truediv__(self, other: Any) -> Any:
        return _binary("divide", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _binary("divide", other, self)

    def __pow__(self, other: Any) -> Any:
        return _binary("power", self, other)

    def __rpow__(self, other: Any) -> Any:
        return _binary("power", other, self)

    def __lt__(self, other: Any) -> Any:
        return _binary("less", self, other)

    def __gt__(self, other: Any) -> Any:
        return _binary("less", other, self)

    def __le__(self, other: Any) -> Any:
        return _binary("less_equal", self, other)

    def __ge__(self, other: Any) -> Any:
        return _binary("less_equal", other, self)

    def __eq__(self, other: Any) -> Any:
        return _binary("equal", self, other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __and__(self, other: Any) -> Any:
        return _binary("logical_and", self, other)

    def __or__(self, other: Any) -> Any:
        return _binary("logical_or", self, other)

    __rand__, __ror__ = __and__, __or__

    def __neg__(self) -> "Symbol":
        return Symbol("negative", (self,))

    def __abs__(self) -> "Symbol":
        return Symbol("absolute", (self,))

    def __invert__(self) -> "Symbol":
        return Symbol("logical_not", (self,))

    def __bool__(self) -> bool:
        raise Untraceable("it branches on a value; use xp.where")

    def __float__(self) -> float:
        raise Untraceable("it needs a value as a plain number; take functions from xp")

    def __array_ufunc__(self, *call: Any, **options: Any) -> Any:
        return ufunc_on_symbols(*call, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return function_on_symbols(function, args, options)


def _binary(op: str, a: Any, b: Any) -> Any:
    return OPERATIONS[op](a, b) if isinstance(a, np.ndarray) or isinstance(b, np.ndarray) else apply(op, a, b)


def inputs(group: int, rows: int) -> list[Symbol]:
    return [Symbol("input", (group, row)) for row in range(rows)]


def is_zero(x: Value) -> bool:
    return type(x) is not Symbol and x == 0


def apply(op: str, *args: Value) -> Value:
    """`op` on symbols and numbers, simplified where a number decides the result."""
    known = [type(arg) is not Symbol for arg in args]
    if not any(known):
        return Symbol(op, args)
    if all(known) and op in OPERATIONS:
        with np.errstate(all="ignore"):
            return float(OPERATIONS[op](*map(float, args)))
    args = tuple(float(arg) if plain else arg for arg, plain in zip(args, known, strict=True))
    if op == "where":
        return args[1 if args[0] else 2] if known[0] else Symbol(op, args)
    if len(args) != 2:
        return Symbol(op, args)
    number, other = args if known[0] else args[::-1]
    if number == 0 and (op == "multiply" or (op == "divide" and known[0])):
        return 0.0
    if number == 0 and op in ("add", "subtract"):
        return -other if op == "subtract" and known[0] else other
    if number == 1 and (op == "multiply" or (op == "divide" and known[1])):
        return other
    if op == "power" and known[1] and number.is_integer() and abs(number) <= LARGEST_UNROLLED_POWER:
        result: Value = 1.0
        for _ in range(int(abs(number))):
            result = result * other
        return 1 / result if number < 0 else result
    return Symbol(op, args)


def where(condition: Value, yes: Value, no: Value) -> Value:
    return 0.0 if is_zero(yes) and is_zero(no) else apply("where", condition, yes, no)


_exp, _log, _log1p, _abs, _max, _min = (
    partial(apply, op) for op in ("exp", "log", "log1p", "absolute", "maximum", "minimum")
)


def _is_truth(x: Any) -> bool:
    """Whether NumPy would hold it as a boolean."""
    if type(x) is not Symbol:
        return isinstance(x, bool | np.bool_)
    if x.op in ("multiply", "minimum", "maximum", "absolute", "where"):
        return all(map(_is_truth, x.args[-2:][::-1]))
    return x.op.startswith(("less", "equal", "logical_"))


def _plus(a: Any, b: Any) -> Any:
    """In NumPy, the sum of two booleans is their "or"."""
    return apply("logical_or" if _is_truth(a) and _is_truth(b) else "add", a, b)


def _log_add_exp(a: Any, b: Any) -> Any:
    # Written so that its derivative is right where a equals b.
    larger, smaller = apply("where", a < b, b, a), apply("where", a < b, a, b)
    return apply("where", smaller == -math.inf, larger, larger + _log1p(_exp(smaller - larger)))


# Universal functions, by name, that are made of others.
COMPOSITE: dict[str, Callable[..., Any]] = {
    "betaln": lambda a, b: apply("gammaln", a) + apply("gammaln", b) - apply("gammaln", a + b),
    "bitwise_and": partial(apply, "logical_and"),
    "bitwise_or": partial(apply, "logical_or"),
    "ceil": lambda x: -apply("floor", -x),
    "clip": lambda x, low, high: _min(_max(x, low), high),
    "erf": lambda x: 1 - apply("erfc", x),
    "expit": lambda x: 1 / (1 + _exp(-_max(x, -700.0))),
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "invert": partial(apply, "logical_not"),
    "isfinite": lambda x: _abs(x) < math.inf,
    "isnan": lambda x: x != x,
    "log10": lambda x: _log(x) / math.log(10),
    "log_expit": lambda x: -_log_add_exp(0.0, -x),
    "logaddexp": _log_add_exp,
    "logit": lambda x: _log(x / (1 - x)),
    "ndtr": lambda x: 0.5 * apply("erfc", -x * math.sqrt(0.5)),
    "not_equal": lambda a, b: a != b,
    "positive": lambda x: x,
    "reciprocal": lambda x: 1 / x,
    "sign": lambda x: (x > 0) - (x < 0),
    "square": lambda x: x * x,
    "xlogy": lambda x, y: apply("where", x == 0, 0.0, x * _log(y)),
}
# These only move entries about, or add and multiply them.
_REARRANGING = (
    "atleast_1d atleast_2d broadcast_arrays broadcast_to concatenate cumsum diff dot empty_like expand_dims flip "
    "full_like hstack moveaxis ndim ones_like repeat reshape roll shape split squeeze stack swapaxes take tensordot "
    "tile transpose vstack zeros_like"
)
REARRANGING = {getattr(np, name) for name in _REARRANGING.split()}


class SymbolArray(np.ndarray):
    """Numbers that meet it become constants of their own, so what is recorded does not depend on their values."""

    def __array_ufunc__(self, *call: Any, **options: Any) -> Any:
        return ufunc_on_symbols(*call, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return function_on_symbols(function, args, options)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype).kind != "f":
            raise Untraceable(f"it converts a value to {np.dtype(dtype)}")
        return self.copy()


def symbol_array(values: Any) -> SymbolArray:
    return _lifted(values).view(SymbolArray)


def elementwise(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function` of symbols, over arrays that broadcast together. It stays a symbol if none is an array."""
    if not any(isinstance(array, np.ndarray | list | tuple) for array in arrays):
        return function(*arrays)
    together = np.broadcast(*map(_lifted, arrays), 0)
    out = np.empty(together.size, dtype=object)
    out[:] = [function(*values[:-1]) for values in together]
    return out.reshape(together.shape).view(SymbolArray)


def _lifted(values: Any) -> np.ndarray:
    array = np.asarray(values)
    out = np.empty(array.size, dtype=object)
    out[:] = [x if type(x) is Symbol else Symbol("constant", (float(x),)) for x in array.flat]
    if array.dtype == bool:
        out[:] = [x > 0 for x in out]
    return out.reshape(array.shape)


def ufunc_on_symbols(ufunc: np.ufunc, method: str, *args: Any, out: Any = None, **options: Any) -> Any:
    name = ufunc.__name__
    if name == "matmul":
        return _wrapped(np.matmul(*map(_lifted, args)))
    if name not in COMPOSITE and name not in OPERATIONS:
        raise Untraceable(f"it calls {name}, which the compiler does not know")
    function = COMPOSITE.get(name) or partial(apply, name)
    if method == "__call__" and not options:
        result = elementwise(_plus if name == "add" else function, *args)
    elif method == "reduce" and options.get("where", True) is True and "initial" not in options:
        result = _reduced(function, _lifted(args[0]), options.get("axis", 0), options.get("keepdims", False))
    else:
        raise Untraceable(f"it calls {name}.{method} in a way that the compiler does not know")
    if out is None:
        return result
    out[0][...] = result
    return out[0]


def _reduced(function: Callable[..., Any], array: np.ndarray, axis: Any, keepdims: bool) -> Any:
    for one in range(array.ndim) if axis is None else np.atleast_1d(axis):
        array = reduce(partial(elementwise, function), np.split(array, array.shape[one], axis=one))
    return _wrapped(array if keepdims else array.squeeze(axis)[()])


def function_on_symbols(function: Any, args: Any, options: Any) -> Any:
    if function is np.where and len(args) == 3:
        return elementwise(partial(apply, "where"), *args)
    if function is np.clip and len(args) == 3:
        return symbol_array(args[0]).clip(*args[1:]) if np.ndim(args[0]) else COMPOSITE["clip"](*args)
    if function in (np.sum, np.mean, np.max, np.min, np.prod):
        return getattr(symbol_array(args[0]), function.__name__)(*args[1:], **options)
    if function in REARRANGING:
        return _wrapped(function(*_plain(args), **options))
    raise Untraceable(f"it calls {function.__name__}, which the compiler does not know")


def _plain(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return type(x)(map(_plain, x))
    return np.asarray(x) if isinstance(x, SymbolArray | Symbol) else x


def _wrapped(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return type(x)(map(_wrapped, x))
    return x.view(SymbolArray) if isinstance(x, np.ndarray) and x.dtype == object else x
