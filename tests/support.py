"""Independent answers, and assertions whose tolerances come from Monte Carlo errors."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sealpop

SHARED = Path(__file__).parents[2] / "shared"
REFERENCE_EVIDENCE = {"british": -821.77, "british-no-survey": -810.37}


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not beside this checkout")
    return SHARED / name


def assert_matches_reference(fit, name, mean_sd, sd_share, but_sd_of=None):
    reference = pd.read_csv(shared(f"reference/{name}.csv"))
    for row in reference.itertuples():
        found = fit.posterior.estimate(fit.posterior[row.quantity])
        assert abs(found["mean"] - row.mean) < mean_sd * row.sd, row.quantity
        assert abs(found["sd"] / row.sd - 1) < sd_share or row.quantity == but_sd_of, row.quantity


def assert_moments(posterior, label, mean, sd, errors=4.5, most=0.15):
    """Within `errors` Monte Carlo errors, which must themselves be under `most` SDs to mean anything."""
    values = posterior[label]
    mcse, sd_mcse = posterior.mcse(values), posterior.sd_mcse(values)
    assert mcse < most * sd, f"{label} is too noisy to test"
    assert abs(posterior.mean(values) - mean) < errors * mcse, label
    assert abs(posterior.sd(values) / sd - 1) < errors * sd_mcse, label


def assert_same_posterior(one, other, labels, errors=4.5, most=0.3):
    for label in labels:
        a, b = one[label], other[label]
        error = np.hypot(one.mcse(a), other.mcse(b))
        assert error < most * other.sd(b), f"{label} is too noisy to test"
        assert abs(one.mean(a) - other.mean(b)) < errors * error, label
        # An error taken from a dozen runs can come out far below that of as many independent draws.
        spread = [max(side.sd_mcse(x), (2 * len(x)) ** -0.5) for side, x in ((one, a), (other, b))]
        assert abs(np.log(one.sd(a) / other.sd(b))) < errors * np.hypot(*spread), label


def assert_is_prior(posterior):
    """Against SciPy's draws of the British priors, truncated by hand."""
    rng, size = np.random.default_rng(5), 2_000_000
    phi_a = stats.beta(1.6, 1.2, 0.8, 0.17).rvs(size, rng)
    phi_pmax, alpha = stats.beta(2.87, 1.78).rvs(size, rng), stats.beta(2, 1.5, 0.6, 0.4).rvs(size, rng)
    grows = 0.5 * alpha * phi_pmax * phi_a**5 > 1 - phi_a
    for label, values in {"phi_a": phi_a, "phi_pmax": phi_pmax, "alpha": alpha}.items():
        assert_moments(posterior, label, values[grows].mean(), values[grows].std())
    gammas = {"rho": (4, 0, 2.5), "psi": (2.1, 0, 66.67), "omega": (28.08, 1.6, 0.0037), "chi[Orkney]": (4, 0, 1e4)}
    for label, arguments in gammas.items():
        assert_moments(posterior, label, stats.gamma(*arguments).mean(), stats.gamma(*arguments).std())


def seal_model(region="Orkney", years=27, missing=()):
    counts = sealpop.load_model(regions=[region]).counts
    values = counts.values[:years].copy()
    values[list(missing)] = np.nan
    return sealpop.load_model(pups=replace(counts, values=values))


def small_model(pups, years=20, regions=1):
    """Simulated counts of a colony that starts with only `pups` pups."""
    names = tuple(f"Skerry {r}" for r in range(regions))
    model = sealpop.load_model(pups=sealpop.Counts(2000, names, np.full((years, regions), float(pups))))
    truth = {"phi_a": 0.95, "phi_pmax": 0.5, "alpha": 0.85, "rho": 5, "psi": 100}
    return sealpop.simulate(model, parameters=truth, seed=1).model


SERIES = np.array([0.3, 1.4, 0.2, 2.1, np.nan, 1.2, 2.9, 1.7, np.nan, np.nan, 0.4, 1.9])


def kalman_answer(values=SERIES):
    """Evidence and posterior moments of `sealpop.linear_gaussian`: a Kalman smoother on a grid."""
    persistence, drift = (g.ravel() for g in np.meshgrid((np.arange(200) + 0.5) / 200, np.linspace(-5, 5, 401)))
    log_weight = stats.beta(2, 2).logpdf(persistence) + stats.norm.logpdf(drift) + np.log(10 / 400 / 200)
    mean, variance, history = 0 * drift, 1 + 0 * drift, []
    for t, y in enumerate(values):
        if t:
            mean, variance = drift + persistence * mean, persistence**2 * variance + 0.25
        predicted = mean, variance
        if not np.isnan(y):
            log_weight = log_weight + stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
            mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
        history.append((*predicted, mean, variance))
    weight = np.exp(log_weight)

    def moments(mean, variance=0):
        centre = np.average(mean, weights=weight)
        return centre, np.sqrt(np.average(variance + (mean - centre) ** 2, weights=weight))

    answer = {"persistence": moments(persistence), "drift": moments(drift)}
    for t in reversed(range(len(values))):
        if t < len(values) - 1:
            gain = history[t][3] * persistence / history[t + 1][1]
            mean = history[t][2] + gain * (mean - history[t + 1][0])
            variance = history[t][3] + gain**2 * (variance - history[t + 1][1])
        answer[f"state_{t}"] = moments(mean, variance)
    return np.log(weight.sum()), answer


def assert_matches_kalman(fit, values=SERIES):
    log_evidence, answer = kalman_answer(values)
    for label, (mean, sd) in answer.items():
        assert_moments(fit.posterior, label, mean, sd)
    if fit.log_evidence is not None:
        assert fit.log_evidence_mcse < 0.03
        assert abs(fit.log_evidence - log_evidence) < 4.5 * fit.log_evidence_mcse
