"""Priors, sub-processes, observation models and the presets. Nothing here imports an engine."""

from sealpop.models.linear_gaussian import linear_gaussian
from sealpop.models.model import Model
from sealpop.models.presets import load_model

__all__ = ["Model", "linear_gaussian", "load_model"]
