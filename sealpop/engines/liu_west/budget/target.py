"""The posterior that a filter would give with infinitely many particles, as a budget needs it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sealpop.engines.exact.batch import Weighing
from sealpop.models import Model
from sealpop.results import Fit

# From the parameters in year t: new ones for each later year, and the log weight that corrects their proposal.
type Onward = Callable[[np.ndarray, int, np.random.Generator], tuple[list[np.ndarray], np.ndarray]]


@dataclass(frozen=True, eq=False)
class Target:
    """Weighted draws of the parameters, as (year, parameter, draw). One year stands for all if they do not drift.

    The evidence normalises the `weighing` of paths, surveys included. `effort` is the paths and passes
    of the guide that a likelihood needs, if that is known. `fixed` parameters are the filter's too.
    `doubts` say why the draws may be wrong.
    """

    model: Model
    thetas: np.ndarray
    log_weight: np.ndarray
    log_evidence: float
    log_evidence_mcse: float
    weighing: Weighing = field(default_factory=Weighing)
    onward: Onward | None = None
    effort: tuple[int, int] | None = None
    fixed: bool = False
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, exact: Fit) -> "Target":
        """From a fit of the exact engine, for a filter that weighs rightly and hardly smooths."""
        assert exact.model is not None and exact.log_evidence is not None and exact.log_evidence_mcse is not None
        posterior, effort = exact.posterior, (exact.diagnostics["paths"], exact.diagnostics["passes"])
        draws = posterior.theta[None], posterior.log_weight
        doubts = tuple(f"The exact fit behind this budget has not converged. {text}" for text in exact.problems)
        return cls(exact.model, *draws, exact.log_evidence, exact.log_evidence_mcse, effort=effort, doubts=doubts)
