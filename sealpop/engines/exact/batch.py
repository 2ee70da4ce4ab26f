"""A model at many parameter values at once, and the rule by which its paths are weighed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sealpop.compiler.tracing import Layout
from sealpop.engines.exact.linearise import Linearisation, to_guide
from sealpop.models import Model
from sealpop.models.arrays import Params, State


@dataclass(frozen=True)
class Weighing:
    """By the likelihood. The filter's limit has other rules."""

    def powers(self, years: int) -> np.ndarray:
        """The power of each year's likelihood that comes nearest to this rule."""
        return np.ones(years)

    def of_year(self, batch: "Batch", t: int, before: State, state: State) -> np.ndarray:
        """Year t's log weight, region by region."""
        return batch.model.state_log_likelihood(t, state, batch.params(t))

    def of_path(self, batch: "Batch", path: np.ndarray) -> np.ndarray | float:
        """Any log weight that cannot be shared out among the regions."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Batch:
    """`thetas` are the parameters in each year so far. `start_noise` is the first draw's, in the regions `starts`."""

    linear: Linearisation
    thetas: Sequence[np.ndarray]
    starts: tuple[int, ...] = ()
    start_noise: np.ndarray = field(default_factory=lambda: np.empty(0))
    weighing: Weighing = field(default_factory=Weighing)
    _known: dict[tuple[str, int], Any] = field(default_factory=dict, init=False)

    @classmethod
    def at(cls, linear: Linearisation, points: np.ndarray, starts: tuple[int, ...] = ()) -> "Batch":
        """With parameters that stay as they are. A point is `theta` above any `start_noise`."""
        theta, start_noise = np.split(points, [len(points) - len(starts)])
        return cls(linear, [np.ascontiguousarray(theta)] * len(linear.model.counts.years), starts, start_noise)

    def take(self, columns: np.ndarray) -> "Batch":
        taken = {id(theta): theta.take(columns, axis=1) for theta in {id(x): x for x in self.thetas}.values()}
        noise = self.start_noise[:, columns] if self.starts else self.start_noise
        return replace(self, thetas=[taken[id(theta)] for theta in self.thetas], start_noise=noise)

    @property
    def model(self) -> Model:
        return self.linear.model

    @property
    def layout(self) -> Layout:
        return self.linear.layout

    @property
    def size(self) -> int:
        return self.thetas[0].shape[1]

    @property
    def years(self) -> range:
        return range(len(self.thetas))

    def params(self, t: int) -> Params:
        return self._once(self.model.params, t)

    def parameters(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """As kernels take them."""
        return self._once(self.layout.parameters, t)

    def _once(self, function: Callable[[np.ndarray], Any], t: int) -> Any:
        key = function.__name__, id(self.thetas[t])
        if key not in self._known:
            self._known[key] = function(self.thetas[t])
        return self._known[key]

    @cached_property
    def data(self) -> np.ndarray:
        """By year: each stream's values, and below them the power of each one's likelihood, as a uniform input."""
        model, layout, years = self.model, self.layout, len(self.model.counts.years)
        values = to_guide(model, [np.where(one.in_likelihood, one.counts.values, 0.0) for one in model.streams])
        powers = [one.in_likelihood * (model.power * self.weighing.powers(years))[:, None] for one in model.streams]
        return np.stack([*values, *powers], axis=1).reshape(years, -1, 1, layout.groups, 1)

    def first_noise(self, noise: np.ndarray | None = None) -> np.ndarray:
        """The first year's noise with the starts put in; below it, 0 for each region's start and otherwise 1."""
        copies = 1 if noise is None else noise.shape[1]
        rows = np.zeros(((self.model.sizes[1] + 1) * self.layout.width, copies, self.layout.groups, self.size))
        if noise is not None:
            rows[: len(noise)] = noise
        by_region = self.layout.to_model(rows)
        by_region[-1] = self._free
        if self.starts:
            by_region[0][:, list(self.starts)] = self.start_noise
        return rows

    @cached_property
    def _free(self) -> np.ndarray:
        return ~np.isin(np.arange(self.layout.regions), self.starts)[:, None]
