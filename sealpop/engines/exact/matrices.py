"""Small matrices of symbols. A zero costs nothing, and most of a Leslie matrix is zeros."""

from collections.abc import Iterable, Sequence

from sealpop.compiler.symbols import Value, is_zero
from sealpop.engines.exact.linearise import Matrix


def dot(a: Iterable[Value], b: Iterable[Value], start: Value = 0.0) -> Value:
    return sum((x * y for x, y in zip(a, b, strict=True) if not is_zero(x) and not is_zero(y)), start)


def transposed(a: Matrix) -> Matrix:
    return [list(column) for column in zip(*a, strict=True)]


def lower(a: Matrix) -> list[Value]:
    """A symmetric matrix, packed."""
    return [x for i, row in enumerate(a) for x in row[: i + 1]]


def symmetric(packed: Sequence[Value], size: int) -> Matrix:
    return [[packed[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(size)] for i in range(size)]


def triangle(size: int) -> int:
    return size * (size + 1) // 2


def sandwich(a: Matrix, middle: Matrix) -> Matrix:
    """a·middle·aᵀ, for a symmetric middle."""
    half = [[dot(row, column) for column in middle] for row in a]
    return symmetric([dot(half[i], a[j]) for i in range(len(a)) for j in range(i + 1)], len(a))


def plus_outer(a: Matrix, x: Sequence[Value], y: Sequence[Value]) -> Matrix:
    """a + x·yᵀ, where y is a multiple of x."""
    return symmetric([a[i][j] + x[i] * y[j] for i in range(len(a)) for j in range(i + 1)], len(a))
