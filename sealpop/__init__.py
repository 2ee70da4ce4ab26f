"""Bayesian state-space models of grey seal populations.

The public names are listed in `__init__.pyi`, and in `__all__`. Each is imported on first use, so
that `sealpop --help` and the filters never load PyMC.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
