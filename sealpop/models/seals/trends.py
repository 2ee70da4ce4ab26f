"""How fast each region has been growing or falling lately, according to a fit."""

from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.counts import TOTAL, size_label

# Years looked back over. Assessments usually quote the last five and the last ten.
SPANS = (5, 10)
COLUMNS = ["quantity", "region", "from_year", "to_year", "percent_a_year", "sd", "lower", "upper", "mcse", "ess"]
COLUMNS += ["probability_of_decline", "probability_of_decline_mcse"]


def recent_trends(posterior: Any, starts: dict[str, int]) -> pd.DataFrame:
    """The table in recent_trends.csv. No trend reaches back before its region's year in `starts`."""
    last, rows = posterior.years[-1], []
    for quantity in ("pups", "adults"):
        for region, start in (starts | {TOTAL: max(starts.values())}).items():
            for first in sorted({max(last - span, start) for span in SPANS} - {last}, reverse=True):
                before, after = (posterior[size_label(quantity, year, region)] for year in (first, last))
                cells = {"quantity": quantity, "region": region, "from_year": first, "to_year": last}
                rows.append(cells | _trend(posterior, before, after, last - first))
    return pd.DataFrame(rows, columns=COLUMNS)


def _trend(posterior: Any, before: np.ndarray, after: np.ndarray, years: int) -> dict[str, float]:
    # An empty region counts as one seal, so that a rate is always defined.
    estimate = posterior.estimate(100 * ((after.clip(1) / before.clip(1)) ** (1 / years) - 1))
    chance, error = posterior.chance(after < before)
    return estimate | {
        "percent_a_year": estimate["mean"],
        "probability_of_decline": chance,
        "probability_of_decline_mcse": error,
    }
