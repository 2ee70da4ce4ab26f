"""The means of the `terms` over the paths, less the terms of order one, with errors from a jackknife.

Arrays come with their paths as (group, path). A mean is kept as (1 + group): that of all the groups, and then
that of all but each. So any function of means has its jackknife beside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sealpop.engines.liu_west.budget.pilot import Pilot
from sealpop.engines.liu_west.budget.target import Target
from sealpop.engines.liu_west.budget.terms import Terms
from sealpop.montecarlo.weights import jackknife_error

EVIDENCE = "log_evidence"
# A resampling that leaves less than this share to chance is no more than rounding.
LEAST_REMAINDER = 1e-6
# The bulk of the posterior is this share of the paths, those that the filter finds most easily.
BULK = 0.95


def _leaving_out(by_group: np.ndarray) -> np.ndarray:
    total, groups = by_group.sum(axis=-1, keepdims=True), by_group.shape[-1]
    return np.concatenate([total / groups, (total - by_group) / (groups - 1)], axis=-1)


def _mean(by_path: np.ndarray) -> np.ndarray:
    return _leaving_out(by_path.mean(axis=-1))


def _error(means: np.ndarray) -> np.ndarray:
    return jackknife_error(np.moveaxis(means[..., 1:], -1, 0))


@dataclass(frozen=True, eq=False)
class Averages:
    target: Target
    pilots: Sequence[Pilot]
    terms: Terms

    def by_quantity(self, labels: Sequence[str], values: np.ndarray) -> pd.DataFrame:
        """`Demand.table`, from each quantity's `values` on the paths. One that never varies has no row."""
        varies = np.ptp(values, axis=(1, 2)) > 0
        centre = values[varies].mean(axis=(1, 2), keepdims=True)
        total = self.terms.total.mean(axis=0)
        values, weighted = values[varies] - centre, self.terms.weighted[varies] - centre * total
        mean = _mean(values)
        variance = _mean(values * values) - mean**2
        gross = _mean(values * weighted) - mean * _mean(values * total + weighted) + mean**2 * _mean(total)

        # The resampling draws a fixed number of copies, which takes away the variance of their count.
        by_chance = _mean(self.terms.by_chance)
        products = np.einsum("tgp,qgp->tqg", self.terms.by_chance, values) / values.shape[-1]
        covariances = _leaving_out(products) - by_chance[:, None] * mean
        fixed_count = np.tensordot(self._per_remainder, covariances**2, 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            gross = np.vstack([_mean(total), gross / variance])
            net = gross - np.vstack([self.passing + self._per_remainder @ by_chance**2, fixed_count / variance])

        easy = total <= np.quantile(total, BULK)
        bulk = [total[easy].mean(), *(values * weighted)[:, easy].mean(axis=1) / variance[:, 0]]
        final, sd = self.terms.noise[-1], np.sqrt(variance.clip(min=0))
        figures = {
            "quantity": [EVIDENCE, *np.array(labels, dtype=object)[varies]],
            "particles_per_draw": net[:, 0].clip(min=0),
            "mcse": np.hypot(_error(net), self._scale_error * gross[:, 0]),
            "bulk": np.clip(bulk, 0, net[:, 0].clip(min=0)),
            "final": [final.mean(), *_mean(final * values * values)[:, 0] / variance[:, 0]],
        }
        moments = {"mean": centre.ravel(), "mean_mcse": _error(mean), "sd": sd[:, 0], "sd_mcse": _error(sd)}
        return pd.DataFrame(figures | {name: [np.nan, *column] for name, column in moments.items()})

    def by_step(self) -> pd.DataFrame:
        """The evidence's figure. Years that no resampling separates count as one step, in the last of them."""
        ratio, passed_on = _mean(self.terms.ratio), _mean(self.terms.passed_on)
        noise = _mean(self.terms.noise) - self._per_remainder[:, None] * _mean(self.terms.by_chance) ** 2
        years = self.target.model.counts.shown
        steps, step = [], "first draws"
        before: np.ndarray | float = self.passing
        for t in self.pilots[0].remainder:
            steps += [(years[t - 1], step, ratio[t - 1] - before), (years[t], "resampling", noise[t - 1])]
            before, step = passed_on[t - 1], "propagation"
        steps += [(years[-1], step, ratio[-1] - before), (years[-1], "final rejection", noise[-1])]
        rows = [(year, step, means[0], _error(means)) for year, step, means in steps]
        return pd.DataFrame(rows, columns=["year", "step", "particles_per_draw", "mcse"])

    @property
    def passing(self) -> float:
        return float(np.mean([pilot.passing for pilot in self.pilots]))

    @cached_property
    def _per_remainder(self) -> np.ndarray:
        """By the year before a resampling: one over the share drawn at random, or 0 if none is."""
        years = range(1, len(self.terms.ratio) + 1)
        shares = np.mean([[pilot.remainder.get(t, 0.0) for t in years] for pilot in self.pilots], axis=0)
        return np.divide(1, shares, out=np.zeros(len(years)), where=shares > LEAST_REMAINDER)

    @property
    def _scale_error(self) -> float:
        """Relative, of every ρ at once: that of the evidence, and of the pilots' constants."""
        totals = self.terms.total.mean(axis=(1, 2))
        scatter = totals.std(ddof=1) / totals.mean() / np.sqrt(len(totals)) if len(totals) > 1 else 0.0
        return float(np.hypot(self.target.log_evidence_mcse, scatter))
