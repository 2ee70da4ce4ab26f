"""exp, log and their kin as plain arithmetic, so that they compile to vector instructions.

Each is right to a few units in the last place. They use three operations on a float's bits:
`two_to` of a whole number, and a number's `exponent` and its `mantissa`, which lies in [1, 2).
"""

import math
from collections.abc import Callable, Sequence

from sealpop.compiler.symbols import Value, apply, where

# log 2 in two parts, the first short enough that its product with an exponent is exact.
LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
LOG_2_LOW = 1.9082149292705877e-10


def _polynomial(x: Value, terms: Sequence[Value]) -> Value:
    """Lowest power first. Terms are paired, so that few steps wait for another (Estrin's scheme)."""
    while len(terms) > 1:
        terms = [sum(terms[i : i + 1]) + sum(terms[i + 1 : i + 2]) * x for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def _small_expm1(x: Value) -> Value:
    return x + x * x * _polynomial(x, [1 / math.factorial(k) for k in range(2, 14)])


def exp(x: Value) -> Value:
    x = apply("minimum", apply("maximum", x, -750.0), 710.0)
    k = apply("rint", x * (1 / math.log(2)))
    half = apply("floor", 0.5 * k)
    return (1 + _small_expm1(x - k * LOG_2_HIGH - k * LOG_2_LOW)) * apply("two_to", half) * apply("two_to", k - half)


def expm1(x: Value) -> Value:
    return where(abs(x) < 0.35, _small_expm1(x), exp(x) - 1)


def log(x: Value) -> Value:
    tiny = x < 1e-300
    scaled = where(tiny, x * 2.0**64, x)
    mantissa, exponent = apply("mantissa", scaled), apply("exponent", scaled) - where(tiny, 64.0, 0.0)
    high = mantissa > math.sqrt(2)
    mantissa, exponent = where(high, 0.5 * mantissa, mantissa), where(high, exponent + 1, exponent)
    s = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + s * _polynomial(s * s, [2 / k for k in range(1, 22, 2)])
    return where(x > 0, where(x < math.inf, value, x), where(x == 0, -math.inf, math.nan))


def log1p(x: Value) -> Value:
    rounded = 1 + x
    return log(rounded) + where((rounded > 0) & (rounded < 2), (x - (rounded - 1)) / rounded, 0.0)


def power(x: Value, y: Value) -> Value:
    size = where(y == 0, 1.0, exp(y * log(abs(x))))
    signed = where(apply("floor", 0.5 * y) * 2 == y, size, where(apply("floor", y) == y, -size, math.nan))
    return where(x < 0, signed, size)


def psi(x: Value) -> Value:
    """The digamma function of a positive number, from its asymptotic series at x + 10."""
    inverse = 1 / (x + 10)
    square = inverse * inverse
    series = square * _polynomial(square, [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760])
    return log(x + 10) - 0.5 * inverse - series - sum(1 / (x + k) for k in range(10))


ELEMENTARY: dict[str, Callable[..., Value]] = {f.__name__: f for f in (exp, expm1, log, log1p, power, psi)}
