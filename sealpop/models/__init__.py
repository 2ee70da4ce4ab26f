"""Priors, sub-processes, observation models and the presets. Nothing here imports an engine."""

from sealpop.models.arrays import NUMPY
from sealpop.models.defining import state_space
from sealpop.models.distributions import Beta, Gamma, HalfNormal, LogNormal, Normal, Uniform
from sealpop.models.model import Model
from sealpop.models.observations import (
    BinomialCounts,
    LogNormalErrors,
    NegativeBinomialCounts,
    NormalErrors,
    Observation,
    PoissonCounts,
    StudentErrors,
)
from sealpop.models.priors import Parameter, Priors
from sealpop.models.seals.processes import Process

__all__ = [
    "NUMPY",
    "Beta",
    "BinomialCounts",
    "Gamma",
    "HalfNormal",
    "LogNormal",
    "LogNormalErrors",
    "Model",
    "NegativeBinomialCounts",
    "Normal",
    "NormalErrors",
    "Observation",
    "Parameter",
    "PoissonCounts",
    "Priors",
    "Process",
    "StudentErrors",
    "Uniform",
    "state_space",
]
