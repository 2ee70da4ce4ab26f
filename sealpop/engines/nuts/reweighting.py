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
from sealpop.results.wording import named, plus_minus

MIN_ESS_SHARE = 0.1
# No mean or SD may be more than this many SDs off, with this many Monte Carlo errors to spare.
MOST_ERROR, SURE = 0.1, 2
# The SD of a whole number that is all but certain, such as an extinct population's, counts as this.
LEAST_WHOLE_SD = 0.1
# Relative to its size, a constant in single precision may be a tenth of this out.
ROUNDING = 1e-5
STAND_INS = "The sampler uses smooth stand-ins for the model's draws"
ADVICE = "Use --engine exact, which needs none."


def exact_twins(
    model: Model, theta: np.ndarray, noise: list[np.ndarray], relaxed_path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The exact paths for this noise, and their log weights."""
    params = model.params(theta)
    path, _ = run_forward(model, params, lambda t: Quantiles(noise[t]))
    return path, path_log_likelihood(model, path, params) - path_log_likelihood(model, relaxed_path, params)


def relaxation_error(relaxed: Posterior, exact: Posterior, labels: list[str]) -> dict[str, Any]:
    """How far the relaxed means and SDs lie from the exact ones, and whether the weights can tell.

    The errors are those of `labels`, and of the state whose mean or SD is furthest off.
    """
    if not np.isfinite(exact.log_weight.max()):
        return {"reliable": False, "ess_share": 0.0, "pareto_k": np.inf, "log_weight_sd": np.inf, "errors": []}
    if exact.cells:
        labels = [*labels, max(exact.cells, key=lambda label: _gap(relaxed, exact, label))]
    share, k = exact.weights.ess / len(exact.log_weight), pareto_k(exact.log_weight)
    return {
        "reliable": bool(share >= MIN_ESS_SHARE and k < MAX_PARETO_K),
        "ess_share": share,
        "pareto_k": k,
        "log_weight_sd": float(exact.log_weight[np.isfinite(exact.log_weight)].std()),
        "errors": [_errors(relaxed, exact, label) for label in dict.fromkeys(labels)],
    }


def relaxation_problems(relaxation: dict[str, Any], model: Model) -> tuple[str, ...]:
    """A fit passes only if `relaxation_error` shows that its error is small."""
    if not relaxation["reliable"]:
        return (
            f"{STAND_INS}, and re-weighting to the exact model is too uneven to show that they are harmless. {ADVICE}",
        )
    gaps = [(abs(row["difference_sd"]), row["mcse"], "mean", row["quantity"]) for row in relaxation["errors"]]
    gaps += [(abs(row["sd_ratio"] - 1), row["sd_ratio_mcse"], "SD", row["quantity"]) for row in relaxation["errors"]]
    doubtful = [gap for gap in gaps if not gap[0] + SURE * gap[1] <= MOST_ERROR]
    if not doubtful:
        return ()
    size, error, moment, label = max(doubtful)
    return (
        f"{STAND_INS}. Re-weighting to the exact model moves the {moment} of {named(label, model)} by "
        f"{plus_minus(size, max(error, 0.001))} SD, which is not clearly under {MOST_ERROR}. {ADVICE}",
    )


def _scale(exact: Posterior, twin: np.ndarray) -> float:
    """The SD in which errors are measured. A constant has only its rounding."""
    whole = (twin == np.rint(twin)).all()
    return max(exact.sd(twin), LEAST_WHOLE_SD if whole else ROUNDING * abs(twin[0]) * (np.ptp(twin) == 0))


def _gap(relaxed: Posterior, exact: Posterior, label: str) -> float:
    """The larger of the errors in the mean and the SD. It is quick enough to find for every state."""
    draws, twin = relaxed[label], exact[label]
    return max(abs(draws.mean() - exact.mean(twin)), abs(draws.std() - exact.sd(twin))) / _scale(exact, twin)


def _errors(relaxed: Posterior, exact: Posterior, label: str) -> dict[str, Any]:
    draws, twin = relaxed[label], exact[label]
    scale, weights = _scale(exact, twin), len(twin) * exact.weights.normalised

    def paired_error(values: np.ndarray, twins: np.ndarray) -> float:
        """Of the relaxed mean of `values` less the exact mean of `twins`."""
        influence = values - relaxed.mean(values) - weights * (twins - exact.mean(twins))
        return relaxed.mcse(influence) if np.ptp(influence) else 0.0

    deviations, twin_deviations = (draws - relaxed.mean(draws)) / scale, (twin - exact.mean(twin)) / scale
    return {
        "quantity": label,
        "difference_sd": (relaxed.mean(draws) - exact.mean(twin)) / scale,
        "mcse": paired_error(draws, twin) / scale,
        "sd_ratio": 1 + (relaxed.sd(draws) - exact.sd(twin)) / scale,
        "sd_ratio_mcse": paired_error(deviations**2, twin_deviations**2) / 2,
    }
