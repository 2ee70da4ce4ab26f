"""The paper's filter in NumPy, and its limit with infinitely many particles."""

from sealpop.smc.filter import ParticleFilter, YearReport
from sealpop.smc.settings import FilterSettings

__all__ = ["FilterSettings", "ParticleFilter", "YearReport"]
