"""Tables in: the reader, its checks and the bundled tables."""

from pathlib import Path

from sealpop.data.counts import Counts
from sealpop.data.pups import read_pups

BUNDLED = Path(__file__).parent

__all__ = ["BUNDLED", "Counts", "read_pups"]
