"""Standard methods to set beside ours. Each is one file, written as a user's algorithm would be: see docs/rivals.md."""

from sealpop.engines.rivals.engines import Enkf

__all__ = ["Enkf"]
