"""A small model whose posterior the Kalman filter gives exactly, for checking engines."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sealpop.arguments import checked
from sealpop.data import Counts
from sealpop.errors import InputError
from sealpop.models.arrays import Array, Params, State
from sealpop.models.distributions import Beta, Normal
from sealpop.models.draws import Draws
from sealpop.models.given_data import as_table
from sealpop.models.model import Model
from sealpop.models.observations import KnownSE
from sealpop.models.priors import Parameter, Priors


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearGaussian(Model):
    """x₀ ~ N(0, first_sd²); xₜ ~ N(drift + persistence·xₜ₋₁, process_sd²); yₜ ~ N(xₜ, seₜ²)."""

    first_sd: float = 1.0
    process_sd: float = 0.5

    def first_state(self, params: Params, draw: Draws) -> State:
        zero = np.zeros((len(self.counts.regions), 1)) * params["drift"]
        return [draw.normal(zero, self.first_sd)]

    def next_state(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        return [draw.normal(params["drift"] + params["persistence"] * state[0], self.process_sd)]

    def quantities(self, path: Array, params: Params) -> dict[str, Array]:
        return {"state": path[:, 0]}


@checked
def linear_gaussian(values: Any, se: float = 1.0) -> LinearGaussian:
    """The model for one series of observations, with NaN where one is missing."""
    table = as_table(values)
    if table.shape[1] > 1 or not 0 < se < np.inf:
        raise InputError("linear_gaussian takes one series, and a standard error above zero.")
    counts = Counts(0, ("series",), table, np.full_like(table, se))
    parameters = (Parameter("persistence", "persistence", Beta(2, 2)), Parameter("drift", "drift", Normal(0, 1)))
    return LinearGaussian(
        name="linear-gaussian", counts=counts, priors=Priors(parameters, counts.regions), observation=KnownSE()
    )
