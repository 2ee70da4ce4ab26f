"""How the exact engine chooses its effort, and what it does when an attempt fails."""

from dataclasses import replace

import numpy as np
import pytest
from support import SERIES, assert_matches_kalman, assert_same_posterior

import sealpop
from sealpop.smc.exact import fitting
from sealpop.smc.inner import Inner
from sealpop.smc.linearise import Linearisation
from sealpop.smc.tuning import Estimator, improves, noise
from sealpop.smc.weights import log_mean_with_error


@pytest.mark.slow
def test_a_start_on_either_side_of_a_cull_matches_the_unsmoothed_filter():
    counts = sealpop.load_model("atlantic").counts.head(9)
    short = sealpop.Counts(counts.first_year, counts.regions[1:], counts.values[:, 1:], counts.se[:, 1:])
    model = sealpop.load_model("atlantic", pups=short)
    exact = sealpop.fit(model, workers=1)
    particles = sealpop.fit(model, engine="liu-west", discount=1, particles=10_000, runs=24, workers=1)
    assert exact.converged and exact.diagnostics["vague_starts"] == ["Coastal Nova Scotia"]
    labels = [f"pups_{year}[{region}]" for year in (1977, 1985) for region in short.regions]
    assert_same_posterior(exact.posterior, particles.posterior, [*exact.headline, *labels], most=0.15)
    error = np.hypot(exact.log_evidence_mcse, particles.log_evidence_mcse)
    assert error < 0.05 and abs(exact.log_evidence - particles.log_evidence) < 4.5 * error


@pytest.mark.slow
def test_the_guide_does_not_lose_the_paths_of_a_colony_of_a_few_pups():
    """Precise counts of whole pups need noise that a normal guide seldom proposes."""
    pups = [5, 2, 3, 4, 6, 5, 8, 7, 6, 5, 9, 8, 12, 10, 10, 12, 13, 11, 15, 18, 18, 20, 17, 18, 23, 21, 22]
    model = sealpop.load_model(pups=sealpop.Counts(1984, ("Simulated",), np.array(pups, float)))
    linear, rng = Linearisation.of(model), np.random.default_rng(0)
    theta = np.array([[0.93, 0.7, 0.81, 9, 800, 1.7, 45]]).T
    (guided, error), (plain, plain_error) = (
        log_mean_with_error(Estimator(linear, inner)(theta.repeat(size, axis=1), rng))
        for inner, size in ((Inner(256), 1000), (Inner(4096, 0), 100))
    )
    assert abs(guided - plain) < 4 * np.hypot(error, plain_error) < 0.4


def test_noise_is_the_sd_of_an_estimate_whatever_the_odd_one_does():
    rng = np.random.default_rng(0)
    pairs = np.repeat(rng.normal(0, 50, 20_000), 2) + rng.normal(0, 0.5, 40_000)
    pairs[:200] = -np.inf
    # The 68% quantile of 20,000 gaps has a relative error of 0.7%, and the lost pairs raise it by as much.
    assert noise(pairs.reshape(-1, 2)) == pytest.approx(0.5, rel=0.04)


def test_a_guide_improves_only_if_it_is_steadier_and_finds_more():
    errors = np.random.default_rng(0).normal(size=(2, 1000, 2))
    noisy, steady = errors[0] - 0.5, 0.1 * errors[1]
    assert improves(steady, noisy)
    assert not improves(steady - 2, noisy)
    assert not improves(errors[1] + 2, noisy)


@pytest.mark.parametrize("first", [4, 64, 1024])
def test_the_tuner_reaches_the_noise_that_it_is_given_from_any_size(first):
    model, rng = sealpop.linear_gaussian(SERIES), np.random.default_rng(first)
    points, start = np.tile([[0.5], [0.7]], 256), Estimator(Linearisation.untraced(model), Inner(first, 0))
    tuned = start.steadied(points, rng, 0.2, 10_000, fewest=1)
    # The 68% quantile of 256 gaps has a relative error of 6%, both in the tuner and here.
    assert noise(tuned.trial(points, rng)) == pytest.approx(0.2, rel=4 * 0.06 * 2**0.5)
    assert start.steadied(points, rng, 0.01, 2000).inner.particles == 2000


def test_a_poor_proposal_is_adapted_again_and_its_draws_are_dropped(monkeypatch):
    anneal, calls = fitting.anneal, []

    def far_too_wide_at_first(*arguments, **options):
        calls.append(found := anneal(*arguments, **options))
        return (
            replace(found, mixture=replace(found.mixture, roots=12 * found.mixture.roots)) if len(calls) == 2 else found
        )

    monkeypatch.setattr(fitting, "_surrogate", lambda *_: None)
    monkeypatch.setattr(fitting, "anneal", far_too_wide_at_first)
    fit = sealpop.fit(sealpop.linear_gaussian(SERIES), workers=1)
    assert fit.converged and fit.diagnostics["attempts"] == 2
    assert fit.diagnostics["weight_ess"] > 0.6 * fit.diagnostics["draws"]
    assert_matches_kalman(fit)
