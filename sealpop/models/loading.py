"""Any preset or model file by its name, and any saved fit's model from its description."""

from typing import Any

from sealpop.data import Counts
from sealpop.models.model import Model
from sealpop.models.seals.building import build
from sealpop.models.seals.loading import load_model
from sealpop.models.seals.model import SealModel
from sealpop.models.seals.presets import PRESETS, preset_text

__all__ = ["PRESETS", "description_of", "load_model", "preset_text", "rebuild"]


def description_of(model: Model) -> dict[str, Any] | None:
    """Plain values from which `rebuild` makes this very model, unless Python has since changed it."""
    if type(model) is not SealModel or not model.description:
        return None
    return model.description if build(model.description, model.counts).describe() == model.describe() else None


def rebuild(description: dict[str, Any], counts: Counts) -> Model:
    return build(description, counts)
