"""What the mixture proposes: the parameters, and the starting size of any region where that is vague.

A guide is linear, so it follows one mode. A vague start can have two: in 1977 Coastal Nova Scotia
either had fewer pups than were culled, or had more. A mixture can cover both, and once the start
is given, the rest of the path is nearly linear again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sealpop.models import Model
from sealpop.models.arrays import normal_log_density
from sealpop.models.coordinates import Coordinates


@dataclass(frozen=True, eq=False)
class Shear:
    """A `Bijection` onto `plain` that adds the model's offsets. They depend on other rows, so its Jacobian is 1."""

    model: Model
    plain: Coordinates

    def forward(self, v: np.ndarray) -> tuple[np.ndarray, float]:
        return v + self._offsets(v), 0.0

    def inverse(self, u: np.ndarray) -> np.ndarray:
        return u - self._offsets(u)

    def _offsets(self, u: np.ndarray) -> np.ndarray:
        offsets, rows = np.zeros_like(u), self.model.priors.rows
        for name, offset in self.model.shear(self.model.params(self.plain.to_theta(u)[0])).items():
            if name in rows:
                offsets[rows[name]] = offset
        return offsets


@dataclass(frozen=True, eq=False)
class Space:
    """A point is `theta`, and below it the noise of the first draw in each region of `starts`.

    If `nested`, the coordinates leave out the regional parameters, which `sealpop.engines.exact.regional` fills in.
    """

    model: Model
    starts: tuple[int, ...] = ()
    nested: bool = False

    @property
    def size(self) -> int:
        return len(self._rows) + len(self.starts)

    @cached_property
    def regional_rows(self) -> np.ndarray:
        """(parameter, region): the rows of `theta` that each concern one region."""
        regions, rows = len(self.model.counts.regions), self.model.priors.rows.values()
        blocks = [np.arange(own.start, own.stop) for own in rows if isinstance(own, slice)]
        return np.array([block for block in blocks if len(block) == regions], dtype=int).reshape(-1, regions)

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.model.priors.labels)), self.regional_rows if self.nested else [])

    def sample_prior(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """In the unbounded coordinates."""
        u = self.from_theta(self.model.priors.sample(rng, size + 1))[:, 1:]
        return np.vstack([u, rng.standard_normal((len(self.starts), size))])

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        """The coordinates of these parameters, without any starts."""
        return self._coordinates.from_theta(theta)[self._rows]

    def to_point(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at these coordinates, and the prior's log density in them."""
        unbounded, noise = np.split(u, [len(self._rows)])
        log_rest = normal_log_density(noise, 0.0, 1.0).sum(axis=0)
        if self.nested:
            typical, log_typical = self._typical
            shared, unbounded, log_rest = unbounded, typical.repeat(u.shape[1], axis=1), log_rest - log_typical
            unbounded[self._rows] = shared
        theta, log_prior = self._coordinates.to_theta(unbounded)
        return np.vstack([theta, noise]), log_prior + log_rest

    def regional(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Regional parameters from (parameter, region, draw) coordinates, and each region's log prior in them."""
        values, log_prior = np.empty_like(u), np.zeros(u.shape[1:])
        for place, row in np.ndenumerate(self.regional_rows):
            prior = self.model.priors.distributions[row]
            values[place] = prior.bound(u[place])
            log_prior[place[1]] += prior.log_density(values[place]) + prior.log_jacobian(u[place])
        return values, log_prior

    @cached_property
    def _typical(self) -> tuple[np.ndarray, float]:
        """Coordinates that stand in for the regional parameters, and their log prior."""
        u = self.model.priors.unbound(self.model.priors.sample(np.random.default_rng(0), 1))
        return u, self.regional(u[self.regional_rows])[1].sum()

    @cached_property
    def _coordinates(self) -> Coordinates:
        plain, model = Coordinates(self.model.priors, self.model.ridge), self.model
        shears = not self.nested and model.shear(model.params(model.priors.sample(np.random.default_rng(0), 1)))
        return plain.after(Shear(model, plain)) if shears else plain
