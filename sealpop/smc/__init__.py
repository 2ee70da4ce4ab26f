"""Sequential Monte Carlo in NumPy: the paper's filter, and the primitives it is built from."""

from sealpop.smc.filter import ParticleFilter, YearReport
from sealpop.smc.settings import FilterSettings

__all__ = ["FilterSettings", "ParticleFilter", "YearReport"]
