"""The counts' precision ψ, integrated out of the filter.

With a gamma prior and normal errors, ψ given a particle's path is gamma too. So the particle carries
its sum of squared relative errors as an extra state class, each year's counts have a multivariate t
likelihood, and ψ is drawn only at the end.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln

from sealpop.errors import InputError
from sealpop.kernels.readings import Random
from sealpop.models import Model
from sealpop.models.arrays import LOG_ROOT_2PI, Array, Params, State
from sealpop.models.distributions import Gamma
from sealpop.models.observations import ConstantCV
from sealpop.models.seals.model import SealModel


class _Recording(Random):
    """Remembers the first year's normal draw, which depends on ψ just as a count does."""

    def positive_normal(self, mean: Array, sd: Array) -> Array:
        value = super().positive_normal(mean, sd)
        self.squares = np.square(value / mean - 1)
        return value


@dataclass(frozen=True, eq=False, kw_only=True)
class IntegratedPrecision(SealModel):
    """For the filter only. The last state class is the sum of squares before the year's own counts."""

    @classmethod
    def of(cls, model: Model) -> "IntegratedPrecision | None":
        """None if there is no free ψ to integrate."""
        priors = [parameter.prior for parameter in model.priors.free if parameter.name == "precision"]
        if not priors:
            return None
        conjugate = isinstance(priors[0], Gamma) and priors[0].shift == 0 and type(model.observation) is ConstantCV
        if not conjugate or type(model) is not SealModel:
            raise InputError(
                'Integrating out psi needs observation = "cv" and a plain gamma prior. Give --no-integrate-precision.'
            )
        return cls(**{field.name: getattr(model, field.name) for field in fields(model)})

    @cached_property
    def _prior(self) -> Any:
        return next(parameter.prior for parameter in self.priors.free if parameter.name == "precision")

    def first_state(self, params: Params, draw: Any) -> State:
        recording = _Recording(draw.rng, draw.size, draw.route)
        return [*super().first_state(params, recording), recording.squares]

    def next_state(self, state: State, params: Params, draw: Any, t: Any) -> State:
        return [*super().next_state(state[:-1], params, draw, t), self._squares_through(t - 1, state)]

    def track(self, state: State) -> State:
        return super().track(state[:-1])

    def state_log_likelihood(self, t: int, state: State, params: Params) -> np.ndarray:
        """Shared equally among the regions' rows."""
        (shape, rate), (new_shape, new_rate) = self._gamma(t - 1, state[-1]), self._posterior(t, state)
        scales = self.in_likelihood[t] @ (np.log(np.maximum(state[0], 1.0)) + LOG_ROOT_2PI)
        joint = gammaln(new_shape) - gammaln(shape) + shape * np.log(rate) - new_shape * np.log(new_rate)
        return np.broadcast_to((joint - self.power * scales) / len(state[0]), state[0].shape)

    def draw_precision(self, theta: np.ndarray, last_state: np.ndarray, rng: np.random.Generator) -> None:
        """Fill in ψ's row of `theta`, given each particle's whole path."""
        shape, rate = self._posterior(len(self.counts.years) - 1, list(last_state))
        theta[self.priors.rows["precision"]] = rng.gamma(shape, 1 / rate)

    def _squares_through(self, t: int, state: State) -> np.ndarray:
        errors = (self.counts.values[t][:, None] - state[0]) / np.maximum(state[0], 1.0)
        return state[-1] + self.power * np.where(self.in_likelihood[t][:, None], np.square(errors), 0.0)

    def _posterior(self, t: int, state: State) -> tuple[float, np.ndarray]:
        return self._gamma(t, self._squares_through(t, state))

    def _gamma(self, t: int, squares: np.ndarray) -> tuple[float, np.ndarray]:
        """ψ's shape and rate given the counts through year t."""
        terms = len(self.counts.regions) + self.power * self.in_likelihood[: t + 1].sum()
        return self._prior.shape + terms / 2, 1 / self._prior.scale + squares.sum(axis=0) / 2
