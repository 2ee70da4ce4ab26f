"""What every model file shares: the presets, the checks that a key's value must pass, and how a prior is written."""

import math
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from string import Template
from typing import Any

from sealpop.arguments import checked
from sealpop.data import BUNDLED
from sealpop.data.grids import decode, read_bytes
from sealpop.data.table import suggestion
from sealpop.errors import InputError
from sealpop.models.distributions import Beta, Distribution, Gamma, HalfNormal, LogNormal, Normal, Uniform
from sealpop.models.scipy_priors import SciPyPrior

# Takes a value and the place it came from, and returns the value tidied.
type Check = Callable[[Any, str], Any]

MAX_FILE_BYTES = 1_000_000
# No number in a seal model's file may be larger. As the end of a range it means no end, since JSON has no infinity.
LARGEST = 1e12
CLASSIC = Path(__file__).parent / "classic"
_BEVERTON_HOLT = "1                                # Beverton-Holt density dependence"
_EXTENDED = "{ gamma = [4, 2.5] }             # shape of density dependence"
_MOVEMENT_MODELS = {
    "dds": ("Density-dependent pup survival", "pup_survival", _BEVERTON_HOLT),
    "edds": ("Extended density-dependent pup survival", "pup_survival", _EXTENDED),
    "ddf": ("Density-dependent fecundity", "fecundity", _BEVERTON_HOLT),
    "eddf": ("Extended density-dependent fecundity", "fecundity", _EXTENDED),
}
SEAL_PRESETS = ("british", *_MOVEMENT_MODELS, "atlantic", "drifting")
PRESETS = (*SEAL_PRESETS, "local-level", "gompertz", "ricker", "growth", "volatility")


@checked
def preset_text(name: str = "british") -> str:
    """A preset as a commented TOML file, to start a model of your own from."""
    if (key := name.casefold()) not in PRESETS:
        raise InputError(
            f"There is no model or file {name!r}. Give a TOML file, or one of {', '.join(PRESETS)}."
            + suggestion(name, PRESETS)
        )
    if key not in _MOVEMENT_MODELS:
        return ((BUNDLED if key in SEAL_PRESETS else CLASSIC) / f"{key}.toml").read_text(encoding="utf-8")
    title, kind, rho = _MOVEMENT_MODELS[key]
    template = Template((BUNDLED / "movement.toml").read_text(encoding="utf-8"))
    return template.substitute(name=key, title=title, density_dependence=kind, rho=rho)


@dataclass(frozen=True)
class ModelFile:
    """A preset has no `path`."""

    name: str
    path: Path | None
    text: str

    @classmethod
    def read(cls, name: str, notes: list[str], encoding: str | None = None) -> "ModelFile":
        path = Path(name)
        if name.casefold() in PRESETS or not (path.suffix or path.is_file()):
            return cls(name, None, preset_text(name))
        return cls(name, path, decode(read_bytes(path, MAX_FILE_BYTES), name, notes, encoding).replace("\xa0", " "))

    @cached_property
    def content(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.name} is not valid TOML: {error}. A table of counts goes after --pups.") from None

    def checked(self, keys: dict[str, Check]) -> dict[str, Any]:
        """The content, tidied. A refusal names the line, if that can be told."""
        try:
            return section(keys)(self.content, "")
        except UnknownKey as error:
            misplaced = error.key.rpartition(".")[2] in keys
            cause = f"{error.key}: there is no such key. It belongs above the first [section]." if misplaced else error
            raise InputError(f"{self._where(error.key)}: {cause}") from None
        except InputError as error:
            raise InputError(f"{self._where(error.key)}: {error}") from None

    def _where(self, dotted: str) -> str:
        starts = [line.partition("=")[0].strip(' \t"[]').rpartition(".")[2] for line in self.text.split("\n")]
        lines = [starts.index(key) + 1 for key in dotted.split(".") if starts.count(key) == 1]
        return f"{self.name}, line {lines[-1]}" if lines else self.name


class UnknownKey(InputError):
    pass


def _refuse(where: str, value: Any, rule: str) -> InputError:
    return InputError(f"{where}: it must be {rule}, not {repr(value)[:80]}.", key=where)


def number(low: float = -LARGEST, high: float = LARGEST, whole: bool = False, rule: str = "") -> Check:
    def check(value: Any, where: str) -> float:
        try:
            parsed = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            parsed = math.nan
        if not low <= parsed <= high or (whole and not parsed.is_integer()):
            raise _refuse(where, value, rule or f"a {'whole ' if whole else ''}number from {low:g} to {high:g}")
        return int(parsed) if whole else parsed

    return check


def of_type(kind: type, rule: str) -> Check:
    def check(value: Any, where: str) -> Any:
        if not isinstance(value, kind) or value == "":
            raise _refuse(where, value, rule)
        return value

    return check


def choice(*choices: str) -> Check:
    def check(value: Any, where: str) -> str:
        for option in choices:
            if str(value).casefold().replace("-", "_").replace(" ", "_") == option.replace("-", "_"):
                return option
        raise InputError(
            f"{where}: {value!r} is not one of {', '.join(choices)}.{suggestion(str(value), choices)}", key=where
        )

    return check


def list_of(item: Check) -> Check:
    def check(value: Any, where: str) -> list[Any]:
        return [item(one, where) for one in (value if isinstance(value, list) else [value])]

    return check


def pair(first: Check, second: Check) -> Check:
    def check(value: Any, where: str) -> list[Any]:
        if not isinstance(value, list) or len(value) != 2:
            raise _refuse(where, value, "two numbers in square brackets")
        return [first(value[0], where), second(value[1], where)]

    return check


def section(fields: dict[str, Check], required: tuple[str, ...] = ()) -> Check:
    def check(value: Any, where: str) -> dict[str, Any]:
        tidied = {}
        for key, item in _TABLE(value, where).items():
            place = f"{where}.{key}".lstrip(".")
            if key not in fields:
                hint = suggestion(key, fields) or f" The keys here are {', '.join(fields)}."
                raise UnknownKey(f"{place}: there is no such key.{hint}", key=place)
            tidied[key] = fields[key](item, place)
        for key in required:
            if key not in tidied:
                raise InputError(f"{where}: the key {key!r} is missing.", key=where)
        return tidied

    return check


def by_name(item: Check, name: Check | None = None) -> Check:
    def check(value: Any, where: str) -> dict[str, Any]:
        entries = _TABLE(value, where).items()
        return {str(name(key, where)) if name else key: item(one, f"{where}.{key}") for key, one in entries}

    return check


def prior(kinds: dict[str, dict[str, Check]], fixed: Check | None, largest: float | None = None) -> Check:
    """`kinds` gives each allowed family's optional keys, and any check of its own numbers.

    A parameter that runs from zero to a `largest` value may also be uniform, or a normal that is cut to that range.
    """
    ends = pair(number(0, largest), number(0, largest)) if largest else None
    kinds = kinds | ({"normal": {"range": ends}, "uniform": {"uniform": ends}} if ends else {})

    def check(value: Any, where: str) -> Any:
        value = _spelt_one_way(value)
        if fixed and not isinstance(value, dict):
            return fixed(value, where)
        named = [kind for kind in _TABLE(value, where) if kind in kinds]
        if len(named) != 1:
            hint = "".join(suggestion(key, kinds) for key in value if key not in kinds)
            raise InputError(f"{where}: it needs one distribution, out of {', '.join(kinds)}.{hint}", key=where)
        tidied = section({named[0]: FAMILIES[named[0]], **kinds[named[0]]})(value, where)
        if ends and "normal" in tidied:
            (mean, _), (lower, upper) = tidied["normal"], tidied.setdefault("range", [0.0, largest])
            if not lower <= mean <= upper:
                raise _refuse(f"{where}.normal", mean, f"a mean from {lower:g} to {upper:g}")
        for key in tidied.keys() & {"range", "uniform"}:
            if tidied[key][0] >= tidied[key][1]:
                raise _refuse(f"{where}.{key}", tidied[key], "the lower end and then the upper")
        return tidied

    return check


def _spelt_one_way(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    if list(entry) == ["fixed"]:
        return entry["fixed"]
    alone = {key: x[0] for key, x in entry.items() if key.startswith("half") and isinstance(x, list) and len(x) == 1}
    return {key.replace("halfnormal", "half_normal"): x for key, x in (entry | alone).items()}


def distribution(entry: Any) -> Distribution | float:
    """A checked prior as an object, or the number that it fixes."""
    if not isinstance(entry := _spelt_one_way(entry), dict):
        return entry
    if "beta" in entry:
        return Beta(*entry["beta"], *entry.get("range", (0.0, 1.0)))
    if "uniform" in entry:
        return Uniform(*entry["uniform"])
    if "normal" in entry and "range" in entry:
        return _truncated_normal(*entry["normal"], *entry["range"])
    if "normal" in entry:
        return Normal(*entry["normal"])
    if "lognormal" in entry:
        return LogNormal(*entry["lognormal"])
    if "half_normal" in entry:
        return HalfNormal(entry["half_normal"])
    shape, scale = entry["gamma"]
    return Gamma(shape, scale, entry.get("shift", 0.0))


@cache
def _truncated_normal(mean: float, sd: float, lower: float, upper: float) -> Distribution:
    from scipy import stats

    upper = math.inf if upper == LARGEST else upper
    prior = SciPyPrior.of(stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd), "A normal prior")
    return replace(prior, name=f"{Normal(mean, sd)} on ({lower:g}, {upper:g})")


POSITIVE, SIZE, TEXT = number(1e-9), number(0), of_type(str, "text in quotes")
_TABLE = of_type(dict, "a table, such as { gamma = [4, 2.5] }")
# The numbers that each family of priors takes.
FAMILIES = {
    **dict.fromkeys(("beta", "gamma"), pair(POSITIVE, POSITIVE)),
    "normal": pair(number(), POSITIVE),
    "lognormal": pair(number(-30, 30), number(1e-9, 10)),
    "half_normal": POSITIVE,
    "uniform": pair(number(), number()),
}
