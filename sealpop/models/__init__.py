"""Priors, sub-processes, observation models and the presets. Nothing here imports an engine."""

from sealpop.models.arrays import NUMPY
from sealpop.models.distributions import Beta, Gamma, Normal
from sealpop.models.linear_gaussian import linear_gaussian
from sealpop.models.loading import load_model
from sealpop.models.model import Model
from sealpop.models.observations import Observation
from sealpop.models.presets import preset_text
from sealpop.models.priors import Parameter, Priors
from sealpop.models.processes import Process

__all__ = [
    "NUMPY",
    "Beta",
    "Gamma",
    "Model",
    "Normal",
    "Observation",
    "Parameter",
    "Priors",
    "Process",
    "linear_gaussian",
    "load_model",
    "preset_text",
]
