"""What a right filter converges to."""

from dataclasses import dataclass

import numpy as np

from sealpop.models import Model
from sealpop.models.arrays import Params, State, stack


@dataclass(frozen=True, eq=False)
class Answer:
    """Rows lead in every array. The last three are (row, region), by quantity.

    log_evidence: of the data up to and including each row.
    share: of a bootstrap filter's particles that are effective in each row, which says how hard the row is.
    reach: how many rows passed the reference's own checks.
    freedom: the errors' degrees of freedom.
    """

    method: str
    reach: int
    freedom: float
    share: np.ndarray
    log_evidence: np.ndarray
    log_evidence_error: np.ndarray
    mean: dict[str, np.ndarray]
    mean_error: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]

    def head(self, rows: int) -> "Answer":
        """The answer for the first rows of the data, which later rows do not change."""
        totals = (x[:rows] for x in (self.share, self.log_evidence, self.log_evidence_error))
        means = ({name: x[:rows] for name, x in part.items()} for part in (self.mean, self.mean_error, self.sd))
        return Answer(self.method, min(self.reach, rows), self.freedom, *totals, *means)  # type: ignore[arg-type]


def reported(model: Model, state: State, params: Params) -> dict[str, np.ndarray]:
    """Each quantity in one row, as (region, particle)."""
    path = stack(model.track(state))[None]
    return {name: np.broadcast_to(x, path[:, 0].shape)[0] for name, x in model.quantities(path, params).items()}
