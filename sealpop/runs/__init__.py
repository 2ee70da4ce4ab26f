"""Independent runs: where they execute, how they are saved, and how their progress shows."""

from sealpop.runs.runner import Runner

__all__ = ["Runner"]
