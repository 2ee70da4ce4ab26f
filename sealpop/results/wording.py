"""Quantities and numbers as a reader wants them: plain names, and no more digits than are known."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

NOTHING = "–"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def plain_name(label: str, model: Any = None) -> str:
    """The model's words for a parameter or quantity. Draws made elsewhere have only their labels."""
    return model.plain_name(label) if hasattr(model, "plain_name") else label


def named(label: str, model: Any = None) -> str:
    """The plain name beside the symbol: "adult survival (phi_a)"."""
    name = plain_name(label, model)
    return label if name.replace(" ", "_") == label else f"{name} ({label})"


def rounded(value: float | None, spread: float | None = None) -> str:
    """To the second significant digit of `spread`, such as an SD; without one, to three significant digits."""
    if value is None or not math.isfinite(value):
        return NOTHING
    return _to_place(value, _place(spread, 2) if _usable(spread) else _place(value, 3))


def rounded_interval(mean: float, lower: float, upper: float, error: float = 0.0) -> tuple[str, str, str]:
    """The three numbers, to the digits that the interval supports, and none beyond the Monte Carlo `error`'s first."""
    if not _usable(half := max((upper - lower) / 2, 10 * error)):
        return rounded(mean), rounded(lower), rounded(upper)

    def text(value: float) -> str:
        # A long upper tail must not round the lower end of a positive quantity away.
        place = min(_place(half, 2), _place(value, 2)) if lower > 0 and value > 0 else _place(half, 2)
        return _to_place(value, place) if math.isfinite(value) else NOTHING

    return text(mean), text(lower), text(upper)


def with_interval(mean: float, lower: float, upper: float) -> str:
    """Such as "129,000 (95% interval 108,000 to 152,000)"."""
    return "{} (95% interval {} to {})".format(*rounded_interval(mean, lower, upper))


def error_text(error: float) -> str:
    """An error is itself rough: one digit, or two if the first is 1 or 2."""
    return _to_place(error, _error_place(error)) if _usable(error) else rounded(error)


def with_error(error: float, holds: bool) -> str:
    """A clause to follow an estimate; nothing if its error does not hold."""
    return f", with a Monte Carlo error of {error_text(error)}" if holds else ""


def plus_minus(value: float, error: float | None) -> str:
    """Such as "-412.31 ± 0.04". With no usable error, the value alone."""
    if error is None or not _usable(error) or not math.isfinite(value):
        return rounded(value)
    return f"{_to_place(value, _error_place(error))} ± {error_text(error)}"


def distance(size: float, error: float | None) -> str:
    """The size of a difference in SDs, whatever its sign. With no error to go by, it has no more than two decimals."""
    return plus_minus(abs(size), error) if _usable(error) else rounded(abs(size), max(abs(size), 0.1))


def listed(items: Sequence[str], comma: str = ", ", last: str = "and") -> str:
    joint = f"{comma}{last} " if comma != ", " and len(items) > 2 else f" {last} "
    return joint.join(filter(None, [comma.join(items[:-1]), *items[-1:]]))


def many(count: float) -> str:
    """A rough count, such as "480", "21,000", "3.2 million" or "6.5e11"."""
    if not math.isfinite(count):
        return NOTHING
    count = float(f"{count:.2g}")
    if count >= 1e9:
        return f"{count:.1e}".replace("e+0", "e").replace("e+", "e")
    return f"{count / 1e6:g} million" if count >= 1e6 else f"{count:,g}"


def setting_text(value: Any) -> str:
    """As it was typed."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return NOTHING if value is None else str(value)
    return NOTHING if math.isnan(value) else "infinite" if math.isinf(value) else f"{value:,.10g}"


def in_units(amount: float, units: dict[str, float]) -> str:
    """In the largest of these rising units that there are at least two of, such as "45 days"."""
    unit = next((name for name, size in reversed(units.items()) if amount >= 2 * size), next(iter(units)))
    return f"{many(amount / units[unit])} {unit}"


def duration(seconds: float) -> str:
    return in_units(seconds, {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "years": 31_557_600})


def probability(value: float, error: float | None = None) -> str:
    """Such as "0.62 ± 0.03", "over 0.999" or "under 0.001": Monte Carlo never shows certainty."""
    if not math.isfinite(value):
        return NOTHING
    if not 0.001 <= value <= 0.999:
        return "over 0.999" if value > 0.5 else "under 0.001"
    if error is not None and error >= 0.0005 and float(plus_minus(value, error).split()[0]) not in (0, 1):
        return plus_minus(value, error)
    return f"{value:.2f}" if 0.1 <= value <= 0.9 else f"{value:.3f}"


def _usable(spread: float | None) -> bool:
    return spread is not None and 0 < spread < math.inf


def _place(value: Any, digits: int) -> int:
    """The power of ten of the last of so many significant digits."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2]) - digits + 1 if value else 0


def _error_place(error: float) -> int:
    return _place(error, 2 if f"{error:.1e}"[0] in "12" else 1)


def _to_place(value: float, place: int) -> str:
    value = round(float(value), -place) + 0.0
    if value and not 1e-6 <= abs(value) < 1e12:
        return f"{value:.{min(max(_place(value, 1) - place, 0), 8)}e}"
    return f"{value:,.{min(max(-place, 0), 12)}f}"
