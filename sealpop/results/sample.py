"""Weighted draws with their paths: what one run of any engine returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from sealpop.errors import FitError
from sealpop.models import Model


@dataclass(frozen=True, eq=False)
class Columns:
    """Every field is an array with the draws along its last axis."""

    def __len__(self) -> int:
        return next(iter(self.arrays().values())).shape[-1]

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self, indices: np.ndarray) -> Self:
        return type(self)(**{name: values.take(indices, axis=-1) for name, values in self.arrays().items()})

    @classmethod
    def join(cls, several: Sequence[Self]) -> Self:
        parts = [one.arrays() for one in several]
        return cls(**{name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]})


@dataclass(frozen=True, eq=False)
class Sample(Columns):
    theta: np.ndarray
    path: np.ndarray
    last_state: np.ndarray
    log_weight: np.ndarray
    ancestor: np.ndarray

    def take(self, indices: np.ndarray, log_weight: np.ndarray | None = None) -> Self:
        taken = super().take(indices)
        return taken if log_weight is None else replace(taken, log_weight=log_weight)


def refuse_nan(log_likelihood: np.ndarray, model: Model, t: int, theta: np.ndarray, counted: np.ndarray) -> None:
    """Stop if any particle's state or likelihood in year t is undefined, naming one such particle."""
    if log_likelihood.max() < np.inf and not np.isnan(counted.max()):
        return
    *_, region, particle = np.argwhere(~(log_likelihood < np.inf) | np.isnan(counted))[0]
    values = ", ".join(f"{k}={v:.6g}" for k, v in zip(model.priors.labels, theta[:, particle], strict=True))
    cause = "state" if np.isnan(counted).any() else "likelihood"
    raise FitError(
        f"In {model.counts.years[t]}, the {cause} of {model.counts.regions[region]} is NaN "
        f"(count {model.counts.values[t, region]:g}; {values}). "
        "A probability outside [0, 1] or a negative count in a sub-process would do this."
    )
