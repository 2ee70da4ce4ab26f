"""Bayesian state-space models of grey seal populations.

Names are imported on first use, so that `sealpop --help` and the filters never load PyMC.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "compare": ["Comparison"],
    "commands.fitting": ["compare_engines", "fit"],
    "commands.studies": ["calibrate", "measure_bias"],
    "commands.deciding": ["forecast", "select"],
    "commands.field": ["births", "resightings", "simulate_resightings", "trends"],
    "commands.simulating": ["simulate"],
    "compare.external": ["read_draws"],
    "models.bootstrap": ["fit_shifted_gamma"],
    "data": ["Counts", "read_pups"],
    "errors": ["FitError", "InputError"],
    "models": ["linear_gaussian", "load_model", "preset_text"],
    "ppl": ["to_pymc"],
    "results": ["Fit", "Posterior"],
    "results.store": ["load_fit"],
    "smc": ["FilterSettings", "ParticleFilter"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"sealpop.{home}"), name)
    raise AttributeError(f"module 'sealpop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
