"""The relaxation, the engines that use PyMC and its sampler, and a model as a `pm.Model`."""

import lazy_loader

from sealpop.kernels.compiled import house_pytensor

house_pytensor()
# Importing PyMC takes seconds, and the `nuts` engine does without it.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs={"relaxation": ["to_pymc"]})
