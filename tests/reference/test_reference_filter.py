"""The reference filter against the engines."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from support import assert_same_posterior, seal_model

import sealpop
from sealpop.reference import filter as reference
from sealpop.reference.model import COUNTS, priors

KNOWN = {"phi_a": 0.95, "phi_pmax": 0.45, "alpha": 0.9, "rho": 5, "psi": 150, "omega": 1.7, "chi[Orkney]": 18_000}


def table(model):
    return pd.DataFrame(model.counts.values, model.counts.years, model.counts.regions)


def runs(model, count, size, **options):
    return [reference.run(table(model), size, np.random.default_rng(seed), **options) for seed in range(count)]


def pooled(results, model):
    draws = pd.concat([result.draws.assign(run=k) for k, result in enumerate(results)], ignore_index=True)
    return sealpop.read_draws(draws, model).posterior


def assert_evidence(results, log_evidence, mcse, most):
    ratios = np.exp([result.log_evidence - log_evidence for result in results])
    error = np.hypot(ratios.std(ddof=1) / np.sqrt(len(ratios)), mcse)
    assert error < most, "too noisy to test"
    assert abs(ratios.mean() - 1) < 4.5 * error


def test_without_smoothing_it_agrees_with_the_exact_engine():
    model = seal_model(years=6, missing=[3])
    exact, results = sealpop.fit(model, ess=2000, seed=1, workers=1), runs(model, 16, 2000, discount=1)
    assert_evidence(results, exact.log_evidence, exact.log_evidence_mcse, most=0.03)
    labels = [*model.priors.labels, "pups_1984[Orkney]", "pups_1987[Orkney]", "adults_1989[Orkney]"]
    assert_same_posterior(pooled(results, model), exact.posterior, labels, most=0.06)
    # In the last year, the filtered mean is the posterior's.
    for quantity in ("pups", "adults"):
        means, values = [one.filtering[quantity][-1, 0] for one in results], exact.posterior[f"{quantity}_1989"]
        error = np.hypot(np.std(means, ddof=1) / np.sqrt(len(means)), exact.posterior.mcse(values))
        assert abs(np.mean(means) - exact.posterior.mean(values)) < 4.5 * error


def test_at_known_parameters_even_two_particles_give_an_unbiased_likelihood():
    model = seal_model(years=2)
    exact = sealpop.likelihood(model, parameters=KNOWN, mcse=0.01)
    assert_evidence(runs(model, 150, 2, fixed=KNOWN), exact.log_likelihood, exact.mcse, most=0.05)


def test_a_filtered_mean_uses_no_later_count():
    short, long = (runs(seal_model(years=years), 1, 500, fixed=KNOWN)[0] for years in (4, 6))
    np.testing.assert_array_equal(short.filtering["pups"], long.filtering["pups"][:4])
    assert not KNOWN.keys() & set(long.draws)


def test_smoothing_is_liu_and_wests_kernel_on_the_free_parameters():
    rng, size, discount = np.random.default_rng(3), 20_000, 0.8
    prior = priors(["Orkney"])
    theta, free = np.tile(np.array([*KNOWN.values()])[:, None], size), {2: (0.6, 1.0), 4: (0.0, np.inf)}
    theta[2], theta[4] = prior["alpha"].rvs(size, rng), prior["psi"].rvs(size, rng)
    log_w = np.log(theta[4]) / 2
    moved = reference.smooth(reference.Particles(theta, None, None, log_w), free, discount, rng).theta
    np.testing.assert_array_equal(np.delete(moved, [2, 4], axis=0), np.delete(theta, [2, 4], axis=0))
    engines, w = seal_model().priors, softmax(log_w)
    for before, after in zip(engines.unbound(theta)[[2, 4]], engines.unbound(moved)[[2, 4]], strict=True):
        (variance, covariance), (_, new_variance) = np.cov(before, after, aweights=w)
        error = 4.5 * np.sqrt(w @ w)
        assert abs(w @ (after - before)) < error * np.sqrt(variance)
        assert abs(new_variance / variance - 1) < error
        assert abs(covariance / variance - (3 * discount - 1) / (2 * discount)) < error


def test_the_survey_reweights_the_draws_as_the_engines_do():
    british, fixed = sealpop.load_model(), {name: KNOWN[name] for name in ("phi_a", "phi_pmax", "alpha", "rho")}
    plain, surveyed = (runs(british, 1, 200, fixed=fixed, survey=survey)[0] for survey in (False, True))
    adults = plain.draws.filter(like="adults_2008").sum(axis=1).to_numpy()
    expected = plain.draws["log_weight"] + british.surveys[0].estimate.log_density(adults)
    np.testing.assert_allclose(surveyed.draws["log_weight"], expected)
    assert np.isfinite(surveyed.log_evidence) and surveyed.log_evidence == pytest.approx(logsumexp(expected))


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (COUNTS, {"fixed": {"chi": 5000}}, "Cannot fix"),
        (COUNTS, {"fixed": {"phi_a": 0.8, "phi_pmax": 0.1}}, "cannot grow"),
        (COUNTS, {"discount": 2}, "discount"),
        (COUNTS.loc[2009:], {}, "pups in every region"),
        (COUNTS.drop(1990), {}, "consecutive"),
        (COUNTS[["Orkney"]], {"survey": True}, "all four regions"),
    ],
)
def test_what_it_cannot_do_is_refused(counts, options, message):
    with pytest.raises(ValueError, match=message):
        reference.run(counts, 10, np.random.default_rng(0), **options)


@pytest.mark.slow
def test_with_heavy_smoothing_it_has_the_same_bias_as_the_liu_west_engine():
    model = seal_model("Outer Hebrides")
    engine = sealpop.fit(model, engine="liu-west", discount=0.9, particles=20_000, runs=16, seed=1, workers=1)
    results = runs(model, 16, 20_000, discount=0.9)
    assert_evidence(results, engine.log_evidence, engine.log_evidence_mcse, most=0.2)
    assert_same_posterior(
        pooled(results, model), engine.posterior, [*model.priors.labels, "adults_2010[Outer Hebrides]"]
    )


def test_the_reference_engine_is_compared_like_any_other_and_knows_only_the_british_model():
    model = sealpop.load_model(pups=COUNTS.loc[:1988, ["Orkney"]].reset_index(names="year"))
    fits = sealpop.compare_engines(model, engines=["exact", "reference"], particles=4000, discount=1, workers=1).fits
    assert fits["reference"].converged and fits["reference"].settings["particles"] == 4000
    assert_same_posterior(fits["reference"].posterior, fits["exact"].posterior, model.priors.labels)
    with pytest.raises(sealpop.InputError, match="written for the British model"):
        sealpop.fit(model.with_priors(rho=sealpop.models.Gamma(2, 1)), engine="reference")
