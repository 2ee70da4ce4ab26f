"""How two posteriors differ beyond their means and SDs: in shape, in the tails and in correlations.

Each posterior is first standardised by its own means and SDs, which are judged apart. Shape and tails are
the shares of it below the reference's quantiles. Shares are compared as 2·arcsin √share, and correlations as
Fisher's z. On both scales n independent draws err by about 1/√n, just as a mean does in SDs.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit

from sealpop.compare.jackknife import error, groups_of
from sealpop.results import Fit, Posterior
from sealpop.results.posterior import freedom_among, weighted_quantiles

LEVELS = (0.005, 0.01, 0.025, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.975, 0.99, 0.995)
TAIL = 0.05
# In SDs. A share is taken below a soft edge, so that whole numbers and bounds make no jumps in it.
SOFTNESS = 0.08
# Draws are gathered into bins this wide, out to this many SDs, since that is far quicker.
BIN, REACH = 0.1, 10.0
# Correlations are of values held within this many SDs, so that no single draw decides one.
WINSORISED = 3.0
# Fisher's z would make much of the difference between 0.999 and 0.9999.
HIGHEST_CORRELATION = 0.99
# So many parameters and headline sizes are correlated with every quantity.
MOST_PARTNERS = 40


def shape_table(fit: Fit, reference: Fit, labels: list[str]) -> pd.DataFrame:
    """A row for each test of each quantity.

    `aspect` is "shape", "tails" or "correlation", and `at` the quantile's level or the other quantity. `value` and
    `true_value` are the two shares or correlations, and `gap` is their difference on the scale above.
    """
    partners = ([label for label in reference.headline if label in labels] or labels)[:MOST_PARTNERS]
    ours, truth = _Jackknife(fit.posterior, partners), _Jackknife(reference.posterior, partners)
    rows = []
    for label, before in zip(labels, _earlier(labels, reference.posterior), strict=True):
        z, true_z = ours.standardised(label), truth.standardised(label)
        edges = weighted_quantiles(true_z, truth.weight, LEVELS)
        shares = ours.shares(z, edges), truth.shares(true_z, edges)
        correlations = ours.correlations(z, before), truth.correlations(true_z, before)
        values = [np.hstack(side) for side in zip(shares, correlations, strict=True)]
        scaled = [
            np.hstack([2 * np.arcsin(np.sqrt(share)), np.arctanh(r.clip(-HIGHEST_CORRELATION, HIGHEST_CORRELATION))])
            for share, r in zip(shares, correlations, strict=True)
        ]
        # A tail that no draw has reached shows no spread between the groups, so the ESS sets a floor.
        errors = [
            np.fmax(error(x), side.least_error(y))
            for x, side, y in zip(scaled, (ours, truth), (z, true_z), strict=True)
        ]
        aspects = ["shape" if TAIL < level < 1 - TAIL else "tails" for level in LEVELS]
        aspects += ["correlation"] * (len(partners) + 1)
        tests = zip(
            aspects,
            [*LEVELS, *partners, before],
            values[0][0],
            values[1][0],
            scaled[0][0] - scaled[1][0],
            *errors,
            strict=True,
        )
        rows += [(label, *test) for test in tests if test[1] != label]
    columns = ["quantity", "aspect", "at", "value", "true_value", "gap", "error", "reference_error"]
    return pd.DataFrame(rows, columns=columns).assign(freedom=min(ours.freedom, truth.freedom))


def _earlier(labels: list[str], reference: Posterior) -> Iterator[str]:
    """For each population size, the one before it in its series. Any other quantity stands for itself."""
    latest: dict[object, str] = {}
    for label in labels:
        series = reference.cells[label][::2] if label in reference.cells else label
        yield latest.get(series, label)
        latest[series] = label


class _Jackknife:
    """Statistics with a row for the whole posterior, and then one for each group of draws left out."""

    def __init__(self, posterior: Posterior, partners: list[str]) -> None:
        group = groups_of(posterior)
        self.posterior, self.order = posterior, np.argsort(group, kind="stable")
        self.group, self.weight = group[self.order], posterior.weights.normalised[self.order]
        self.starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        groups = len(self.starts)
        kept = np.vstack([np.ones(groups), 1 - np.eye(groups)][: 1 + (groups > 1)])
        self.kept = kept / (kept @ np.add.reduceat(self.weight, self.starts)).clip(1e-300)[:, None]
        self.freedom = min(posterior.degrees_of_freedom, freedom_among(groups))
        self.partners = np.stack([self._winsorised(self.standardised(label)) for label in partners])
        self.partner_moments = self._moments(self.partners)

    def standardised(self, label: str) -> np.ndarray:
        values = self.posterior[label]
        return (values[self.order] - self.posterior.mean(values)) / max(self.posterior.sd(values), 1e-100)

    def least_error(self, z: np.ndarray) -> float:
        return float(np.fmax(error(self._means(z[None]))[0], self.posterior.weights.ess**-0.5))

    def shares(self, z: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Below each edge, which is in SDs from the mean."""
        bins, size = ((z.clip(-REACH, REACH) + REACH) / BIN).astype(int), int(2 * REACH / BIN) + 1
        mass = np.bincount(self.group * size + bins, self.weight, len(self.starts) * size).reshape(-1, size)
        filled = mass.any(axis=0)
        centres = np.bincount(bins, self.weight * z, size)[filled] / mass.sum(axis=0)[filled]
        mean, sd = self._moments(z[None])
        below = expit((edges[:, None] - ((centres - mean) / sd)[:, None]) / SOFTNESS)
        return np.einsum("reb,rb->re", below, self.kept @ mass[:, filled]).clip(0, 1)

    def correlations(self, z: np.ndarray, also: str) -> np.ndarray:
        """With each partner, and then with `also`."""
        z, last = self._winsorised(z)[None], self._winsorised(self.standardised(also))[None]
        mean, sd = self._moments(z)
        sides = (self.partners, self.partner_moments), (last, self._moments(last))
        return np.hstack([(self._means(x, z) - mean * means) / (sd * sds) for x, (means, sds) in sides])

    @staticmethod
    def _winsorised(z: np.ndarray) -> np.ndarray:
        return z.clip(-WINSORISED, WINSORISED)

    def _means(self, values: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        return self.kept @ np.add.reduceat(values * (self.weight * factor), self.starts, axis=1).T

    def _moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self._means(values)
        return mean, np.sqrt((self._means(values, values) - mean**2).clip(1e-24))
