"""A user's own algorithm: any function from a `Task` to a dictionary. docs/algorithms.md has the contract."""

from sealpop.engines.algorithm.loading import Algorithm, Command, as_algorithm
from sealpop.engines.algorithm.output import Output
from sealpop.engines.algorithm.running import call, run_algorithm
from sealpop.engines.algorithm.task import ParticleModel, Task, run_seed

__all__ = [
    "Algorithm",
    "Command",
    "Output",
    "ParticleModel",
    "Task",
    "as_algorithm",
    "call",
    "run_algorithm",
    "run_seed",
]
