"""The summary statistics that SMC-ABC matches, each in units of its own standard error."""

import numpy as np

from sealpop.models import Model
from sealpop.models.arrays import Params

BLOCKS = 4
# Stands in for the counts' roughness when there are too few to measure it.
ASSUMED_ROUGHNESS = 0.1


class Summaries:
    """Block means and roughness of the counts, and each survey's miss. See docs/engines.md."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._years = [np.flatnonzero(used) for used in model.in_likelihood.T]
        self._blocks = [
            (block, region)
            for region, years in enumerate(self._years)
            if len(years)
            for block in np.array_split(years, min(BLOCKS, len(years)))
        ]
        self._bends = sum(max(len(years) - 2, 0) for years in self._years)
        counts = model.counts.values[..., None]
        noise = self._roughness(self._scaled(counts)).item() if self._bends >= 3 else ASSUMED_ROUGHNESS
        rng = np.random.default_rng(0)
        self._errors = np.array(
            [
                1.0,
                *(max(noise, 0.01) / np.sqrt(len(block)) for block, _ in self._blocks),
                *([1 / np.sqrt(self._bends)] if self._bends >= 3 else []),
                *(survey.estimate.sample(rng, 20_000).std() for survey in model.surveys),
            ]
        )
        self.observed = self._of(counts, [np.zeros(1)] * len(model.surveys))[:, 0]

    def simulated(self, path: np.ndarray, params: Params, rng: np.random.Generator) -> np.ndarray:
        """(summary, particle) for data simulated from these paths."""
        model = self.model
        counts = model.observation.sample(
            model.measured(slice(None), path[:, 0], params), params, model.errors(slice(None)), rng
        )
        misses = [
            model.surveyed(survey, path, params) - survey.estimate.sample(rng, path.shape[-1])
            for survey in model.surveys
        ]
        return self._of(counts, misses)

    def _of(self, counts: np.ndarray, misses: list[np.ndarray]) -> np.ndarray:
        scaled = self._scaled(counts)
        # The leading zero keeps the vector from being empty when there are no data.
        rows = [np.zeros(counts.shape[-1]), *(scaled[block, region].mean(axis=0) for block, region in self._blocks)]
        if self._bends >= 3:
            rows.append(np.log(self._roughness(scaled) + 1e-3))
        return np.stack(rows + misses) / self._errors[:, None]

    def _scaled(self, counts: np.ndarray) -> np.ndarray:
        return np.log1p(counts.clip(0)) if self.model.whole_numbers else counts

    def _roughness(self, scaled: np.ndarray) -> np.ndarray:
        """The SD of independent errors that would give these second differences."""
        bends = [np.diff(scaled[years, region], n=2, axis=0) for region, years in enumerate(self._years)]
        return np.sqrt(np.square(np.concatenate(bends)).mean(axis=0) / 6)
