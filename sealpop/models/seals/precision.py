"""The counts' precision ψ, integrated out for the filter.

With a gamma prior and normal errors, ψ given a particle's path is gamma too. So the particle carries
its sum of squared relative errors as an extra state class, each year's counts have a multivariate t
likelihood, and ψ is drawn only at the end.
"""

import copy
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln

from sealpop.errors import InputError
from sealpop.models.arrays import LOG_ROOT_2PI, NUMPY, Array, Params, State
from sealpop.models.distributions import Gamma
from sealpop.models.model import Model
from sealpop.models.observations import ConstantCV, Survey


@dataclass(frozen=True, eq=False, kw_only=True)
class IntegratedPrecision(Model):
    """`plain`, with one more state class: the sum of squares through the year's own counts."""

    plain: Model
    positive_likelihood = True
    path_type = np.float32

    @classmethod
    def of(cls, model: Model, usual: bool) -> Model:
        """The model itself if there is no free ψ. A `usual` one reads ψ only in its counts and its first pups."""
        if "precision" not in model.priors.rows:
            return model
        prior = model.priors.find("precision").prior
        conjugate = isinstance(prior, Gamma) and prior.shift == 0 and type(model.observation) is ConstantCV
        if not conjugate or not usual or "precision_z" in model.priors.rows:
            raise InputError(
                'Integrating out psi needs observation = "cv", and one psi with a plain gamma prior. '
                "Give --no-integrate-precision."
            )
        return cls(plain=model, **{field.name: getattr(model, field.name) for field in fields(Model)})

    @cached_property
    def in_likelihood(self) -> np.ndarray:
        return self.plain.in_likelihood

    @cached_property
    def sizes(self) -> tuple[int, int, int]:
        classes, first, later = self.plain.sizes
        return classes + 1, first, later

    def derive(self, params: Params) -> Params:
        return self.plain.derive(params)

    def quantities(self, path: Array, params: Params) -> dict[str, Array]:
        return self.plain.quantities(path, params)

    def track(self, state: State) -> State:
        return self.plain.track(state[:-1])

    def as_surveyed(self, survey: Survey, adults: Array, params: Params) -> Array:
        return self.plain.as_surveyed(survey, adults, params)

    def first_state(self, params: Params, draw: Any) -> State:
        """The first pups scatter around a normal draw, which depends on ψ just as a count does."""
        noting, squares = copy.copy(draw), []

        def positive_normal(mean: Array, sd: Array) -> Array:
            value = draw.positive_normal(mean, sd)
            squares.append(np.square((value - mean) / sd) / params["precision"])
            return value

        noting.positive_normal = positive_normal
        return [*self.plain.first_state(params, noting), *squares]

    def next_state(self, state: State, params: Params, draw: Any, t: Any) -> State:
        after = self.plain.next_state(state[:-1], params, draw, t)
        return [*after, state[-1] + self._errors(t, after, params)[0]]

    def state_log_likelihood(self, t: int, state: State, params: Params) -> np.ndarray:
        """Shared equally among the regions' rows."""
        squares, log_scales = self._errors(t, state, params)
        (shape, rate), (new_shape, new_rate) = self._gamma(t - 1, state[-1] - squares), self._gamma(t, state[-1])
        joint = gammaln(new_shape) - gammaln(shape) + shape * np.log(rate) - new_shape * np.log(new_rate)
        return np.broadcast_to((joint - log_scales.sum(axis=0)) / len(state[0]), state[0].shape)

    def restored(self, theta: np.ndarray, state: np.ndarray, rng: np.random.Generator, t: int = -1) -> np.ndarray:
        shape, rate = self._gamma(t % len(self.counts.years), state[-1])
        theta[self.priors.rows["precision"]] = rng.gamma(shape, 1 / rate)
        return state[:-1]

    def with_squares(self, states: list[State], params: Params, rng: np.random.Generator) -> list[State]:
        """A plain path's states, year by year, as this form's. The first year's normal is drawn given the pups."""
        from scipy.stats import truncnorm

        plain: Any = self.plain
        mean, sd, factor = plain.first_estimate(plain.in_year(0, params), NUMPY)
        culled = plain.changes and plain.changes.first_harvest
        pups = np.maximum(states[0][0] + (culled.taken[1, 0] if culled else 0.0), 0.5)
        z, wanted = np.zeros_like(pups), np.isfinite(pups)
        while wanted.any():
            z = np.where(
                wanted, truncnorm.ppf(rng.random(z.shape), *[(pups * k - mean) / sd for k in (1 / factor, factor)]), z
            )
            # The uniform's density is in proportion to 1/m.
            wanted &= rng.random(z.shape) * (mean + sd * z) > pups / factor
        later = (self._errors(t, state, params)[0] for t, state in enumerate(states[1:], 1))
        squares = np.cumsum([z * z / params["precision"], *later], axis=0)
        return [[*state, square] for state, square in zip(states, squares, strict=True)]

    def _errors(self, t: int, state: State, params: Params) -> tuple[Array, Array]:
        """What each of year t's counts adds to the sum of squares, and takes from the log likelihood for its scale."""
        true, used = self.plain.measured(t, state[0], params), self.power * self.in_likelihood[t][:, None]
        scale = self.observation.sd(true, {"precision": 1.0}, None)
        errors = (np.nan_to_num(self.counts.values[t])[:, None] - true) / scale
        return used * errors * errors, used * (np.log(scale) + LOG_ROOT_2PI)

    def _gamma(self, t: int, squares: Array) -> tuple[float, Array]:
        """ψ's shape and rate given the counts through year t."""
        prior: Any = self.priors.find("precision").prior
        terms = len(self.counts.regions) + self.power * self.in_likelihood[: t + 1].sum()
        return prior.shape + terms / 2, 1 / prior.scale + np.maximum(squares.sum(axis=0), 0.0) / 2
