"""Any preset or model file by its name, and any saved fit's model from its description."""

import tomllib
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from sealpop.arguments import checked
from sealpop.data import Counts
from sealpop.data.grids import Source
from sealpop.data.pups import Zeros
from sealpop.data.table import suggestion
from sealpop.data.text import decode, read_bytes
from sealpop.errors import InputError
from sealpop.models.classic import loading as classic
from sealpop.models.classic.textbook import TEXTBOOK
from sealpop.models.model import Model
from sealpop.models.seals import building, loading, presets
from sealpop.models.seals.description import MAX_FILE_BYTES
from sealpop.models.seals.model import SealModel
from sealpop.models.statespace import StateSpace

PRESETS = (*presets.PRESETS, *TEXTBOOK)
READING = ("regions", "time", "zeros", "encoding", "sheet", "decimal")


@checked
def preset_text(name: str = "british") -> str:
    """A preset as a commented TOML file, to start a model of your own from."""
    if (key := str(name).casefold()) not in PRESETS:
        raise InputError(
            f"There is no model or file {name!r}. Give a TOML file, or one of {', '.join(PRESETS)}."
            + suggestion(str(name), PRESETS)
        )
    return classic.preset_text(key) if key in TEXTBOOK else presets.preset_text(key)


@checked
def load_model(
    name: str | Path = "british",
    *,
    pups: Source | Counts | None = None,
    data: Any = None,
    regions: Sequence[str] = (),
    survey: bool = True,
    likelihood_power: float = 1.0,
    se_scale: float | None = None,
    precision: float | None = None,
    movement: bool | None = None,
    year_effect: str | None = None,
    harvest: Source | None = None,
    covariates: Source | None = None,
    method_change: Sequence[int] | None = None,
    sizes_follow: int | str | None = None,
    drift: Sequence[str] | None = None,
    by_region: Sequence[str] | None = None,
    time: str | None = None,
    zeros: Zeros | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> SealModel | StateSpace:
    """A preset or a TOML file, for its own data or those in `pups`, and for all regions or only `regions`.

    `data` is another name for `pups`; a textbook model also takes an array. `se_scale` uses the table's
    standard errors, times this. `precision` fixes ψ. Those from `movement` to `by_region` override a seal
    model's own. The last five say how to read the table. What was assumed on the way is listed in
    `model.counts.notes`.
    """
    options = {key: value for key, value in locals().items() if key not in ("name", "data") and value is not None}
    if data is not None:
        if pups is not None:
            raise InputError("data is another name for pups. Give only one.")
        options["pups"] = data
    is_preset = str(name).casefold() in PRESETS or not (Path(name).suffix or Path(name).is_file())
    text = preset_text(str(name)) if is_preset else decode(read_bytes(Path(name), MAX_FILE_BYTES), str(name), [])
    found = _content(text)
    if "model" not in found:
        return loading.load_model(name, **options)
    for key in options.keys() - {"pups", "survey", "likelihood_power", *READING}:
        if not isinstance(options[key], list) or options[key]:
            raise InputError(f"--{key.replace('_', '-')} applies to seal models, not to {name}.")
    file, reading = None if is_preset else Path(name), {key: options[key] for key in READING if key in options}
    return classic.load_textbook(found, file, options.get("pups"), likelihood_power, **reading)


def _content(text: str) -> dict[str, Any]:
    """Nothing if it is not TOML, which the seals' reader will explain."""
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except (ValueError, RecursionError):
        return {}


def description_of(model: Model) -> dict[str, Any] | None:
    """Plain values from which `rebuild` makes this very model, unless Python has since changed it."""
    if not (description := getattr(model, "description", None)):
        return None
    rebuilt = rebuild(description, model.counts)
    if type(rebuilt) is not type(model) or rebuilt.describe() != model.describe():
        return None
    code = [own.name for own in fields(model) if own.metadata.get("code")]
    return description if all(getattr(rebuilt, name) == getattr(model, name) for name in code) else None


def rebuild(description: dict[str, Any], counts: Counts) -> Model:
    return (classic.build if "model" in description else building.build)(description, counts)
