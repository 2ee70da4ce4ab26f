"""Priors, sub-processes, observation models and the presets. Nothing here imports an engine."""

from sealpop.models.arrays import NUMPY
from sealpop.models.distributions import Beta, Gamma, Normal
from sealpop.models.model import Model
from sealpop.models.observations import Observation
from sealpop.models.priors import Parameter
from sealpop.models.seals.processes import Process

__all__ = ["NUMPY", "Beta", "Gamma", "Model", "Normal", "Observation", "Parameter", "Process"]
