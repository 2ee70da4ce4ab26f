"""A model as a `pm.Model`, and the engines that fit it with PyMC. Importing this imports PyMC."""

from sealpop.ppl.relaxation import to_pymc

__all__ = ["to_pymc"]
