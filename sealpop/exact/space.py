"""What the mixture proposes: the parameters, and the starting size of any region where that is vague.

A guide is linear, so it follows one mode. A vague start can have two: in 1977 Coastal Nova Scotia
either had fewer pups than were culled, or had more. A mixture can cover both, and once the start
is given, the rest of the path is nearly linear again.
"""

from dataclasses import dataclass

import numpy as np

from sealpop.models import Model
from sealpop.models.arrays import normal_log_density
from sealpop.models.coordinates import Coordinates


@dataclass(frozen=True, eq=False)
class Space:
    """A point is `theta`, and below it the noise of the first draw in each region of `starts`."""

    model: Model
    starts: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return len(self.model.priors.labels) + len(self.starts)

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        return np.split(point, [len(self.model.priors.labels)])

    def sample_prior(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """In the unbounded coordinates."""
        theta = self.model.priors.sample(rng, size + 1)
        u = (self._coordinates.from_theta(theta) - self._shear(theta))[:, 1:]
        return np.vstack([u, rng.standard_normal((len(self.starts), size))])

    def to_point(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at these coordinates, and the prior's log density in them."""
        unbounded, noise = self.split(u)
        with np.errstate(all="ignore"):
            shear = self._shear(self._coordinates.to_theta(unbounded)[0])
            theta, log_prior = self._coordinates.to_theta(unbounded + shear)
        return np.vstack([theta, noise]), log_prior + normal_log_density(noise, 0.0, 1.0).sum(axis=0)

    def _shear(self, theta: np.ndarray) -> np.ndarray:
        """Each offset depends on other parameters only, so the Jacobian is 1."""
        shear, rows = np.zeros_like(theta), self.model.priors.rows
        for name, offset in self.model.shear(self.model.params(theta)).items():
            if name in rows:
                shear[rows[name]] = offset
        return shear

    @property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self.model.priors, self.model.ridge)
