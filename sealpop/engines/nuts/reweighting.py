"""The relaxation's own error, from re-weighting its draws to the exact model.

The two share their noise: a draw is mean + SD·z in one and the quantile at Φ(z) in the other. So
each NUTS draw of (θ, z) also gives an exact path, and the ratio of the two paths' likelihoods is its
importance weight. Both estimates come from the same draws, and most of their Monte Carlo error
cancels in the difference.
"""

from typing import Any

import numpy as np

from sealpop.models import Model
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.montecarlo.readings import Quantiles
from sealpop.montecarlo.weights import MAX_PARETO_K, pareto_k
from sealpop.results import Posterior

MIN_ESS_SHARE = 0.1


def exact_twins(
    model: Model, theta: np.ndarray, noise: list[np.ndarray], relaxed_path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The exact paths for this noise, and their log weights."""
    params = model.params(theta)
    path, _ = run_forward(model, params, lambda t: Quantiles(noise[t]))
    return path, path_log_likelihood(model, path, params) - path_log_likelihood(model, relaxed_path, params)


def relaxation_error(relaxed: Posterior, exact: Posterior, labels: list[str]) -> dict[str, Any]:
    """How far the relaxed means lie from the exact ones, in SDs, and whether the weights can tell."""
    if not np.isfinite(exact.log_weight.max()):
        return {"reliable": False, "ess_share": 0.0, "pareto_k": np.inf, "log_weight_sd": np.inf, "errors": []}
    size, rows = len(exact.log_weight), []
    for label in labels:
        own, twin = relaxed[label], exact[label]
        scale = exact.sd(twin) or np.nan
        influence = own - relaxed.mean(own) - size * exact.weights.normalised * (twin - exact.mean(twin))
        rows.append(
            {
                "quantity": label,
                "difference_sd": (relaxed.mean(own) - exact.mean(twin)) / scale,
                "mcse": relaxed.mcse(influence) / scale if np.ptp(influence) else 0.0,
                "sd_ratio": relaxed.sd(own) / scale,
            }
        )
    share, k = exact.weights.ess / size, pareto_k(exact.log_weight)
    return {
        "reliable": bool(share >= MIN_ESS_SHARE and k < MAX_PARETO_K),
        "ess_share": share,
        "pareto_k": k,
        "log_weight_sd": float(exact.log_weight[np.isfinite(exact.log_weight)].std()),
        "errors": rows,
    }
