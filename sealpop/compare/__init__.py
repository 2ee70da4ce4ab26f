"""How far engines agree. Nothing here knows how an engine works."""

from sealpop.compare.agreement import Comparison
from sealpop.compare.verdicts import Margin

__all__ = ["Comparison", "Margin"]
