"""The exact engine's other routes give the answer of its usual one, or of an independent method."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import SERIES, assert_matches_kalman, assert_same_posterior, shared, small_model

import sealpop
from sealpop.models import Gamma, Process
from sealpop.smc import tuning
from sealpop.smc.exact import fitting, regional
from sealpop.smc.inner import Inner
from sealpop.smc.kalman import Correction, extended_kalman, sweep
from sealpop.smc.linearise import Batch, Linearisation


def assert_same_fit(one, other):
    assert one.converged and other.converged
    assert_same_posterior(one.posterior, other.posterior, one.headline, most=0.08)
    assert abs(one.log_evidence - other.log_evidence) < 4.5 * np.hypot(one.log_evidence_mcse, other.log_evidence_mcse)


def test_on_a_linear_model_the_kalman_filter_is_exact_and_so_is_nearly_every_twisted_particle():
    model, rng = sealpop.linear_gaussian(SERIES), np.random.default_rng(0)
    theta, seen = model.priors.sample(rng, 1), ~np.isnan(SERIES)
    (slope, drift), years = theta[:, 0], np.arange(len(SERIES))
    effect = np.tril(slope ** np.abs(years[:, None] - years))
    covariance = ((effect * np.where(years, 0.25, 1)) @ effect.T + np.eye(len(years)))[np.ix_(seen, seen)]
    off = (SERIES - effect @ (drift * (years > 0)))[seen]
    wanted = -(off @ np.linalg.solve(covariance, off) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    batch = Batch.at(Linearisation.of(model), theta.repeat(200, axis=1))
    assert extended_kalman(batch)[0] == pytest.approx(wanted) and sweep(batch, batch.years)[-1] == pytest.approx(wanted)
    # The few draws that ignore the twist leave the rest a few percent heavier.
    assert np.quantile(np.abs(Inner(1).follow(batch, rng).log_likelihood - wanted), 0.8) < 0.04


@dataclass(frozen=True)
class Thinning(Process):
    traceable: bool

    def __call__(self, state, params, draw, t):
        kept = 0.97 * state[-1] if self.traceable else np.interp(state[-1], [0, 1e9], [0, 0.97e9])
        return [*state[:-1], draw.whole(kept)]


@pytest.mark.slow
@pytest.mark.parametrize("coupled", [False, True])
def test_code_that_cannot_be_traced_gives_the_same_paths_with_a_note(coupled):
    model = small_model(900, years=6, regions=2)
    model = replace(model, mixes_regions=coupled)
    theta, found = model.priors.sample(np.random.default_rng(1), 30), []
    for traceable in (True, False):
        linear = Linearisation.of(replace(model, processes=(Thinning(traceable), *model.processes)))
        assert ("interp" in "".join(linear.notes)) != traceable
        batch = Batch.at(linear, theta)
        found.append((extended_kalman(batch)[0], Inner(1).follow(batch, np.random.default_rng(2)).log_likelihood))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=1e-3)
    assert np.median(np.abs(found[0][1] - found[1][1])) < 0.01


def test_without_the_twist_it_matches_the_kalman_filter(monkeypatch):
    monkeypatch.setattr(tuning, "twist_fails", lambda *_: True)
    fit = sealpop.fit(sealpop.linear_gaussian(SERIES), ess=3000, workers=1)
    assert fit.converged and fit.diagnostics["passes"] == 0
    assert_matches_kalman(fit)


def test_a_surrogate_that_is_badly_wrong_costs_only_time(monkeypatch):
    wrong = np.array([[0.0, 0.0], [1.0, 1.0], [0.6, -1.2], [0.0, 0.0]])
    monkeypatch.setattr(Correction, "fitted", lambda space, theta, errors: (Correction(space, wrong), 0 * errors))
    fit = sealpop.fit(sealpop.linear_gaussian(SERIES), workers=1)
    assert fit.diagnostics["screened"]
    assert_matches_kalman(fit)


@pytest.mark.slow
def test_regions_proposed_apart_give_the_same_posterior_and_resume(monkeypatch, tmp_path):
    together = sealpop.fit(ess=2000, workers=1)
    monkeypatch.setattr(regional, "MOST_TOGETHER", 1)
    apart, again = (sealpop.fit(ess=2000, workers=1, out=tmp_path) for _ in range(2))
    assert apart.diagnostics["nested"] and not together.diagnostics["nested"]
    assert_same_fit(apart, together)
    assert again.diagnostics["resumed_runs"] and again.summary.equals(apart.summary)


@dataclass(frozen=True)
class Exchange(Process):
    couples_regions = True

    def __call__(self, state, params, draw, t):
        leaving = draw.binomial(state[-1], 0.3)
        return [*state[:-1], state[-1] - leaving + leaving[..., ::-1, :]]


@pytest.mark.slow
def test_a_second_mode_is_found_from_every_seed():
    model = sealpop.load_model(regions=["Orkney", "Outer Hebrides"])
    model = replace(model, counts=model.counts.head(7), processes=(Exchange(), *model.processes))
    for seed in range(3):
        fit = sealpop.fit(model, ess=300, seed=seed, workers=1)
        # Two fifths of the mass has a small capacity in Orkney. Without it the log evidence is −98.26.
        assert fit.converged and abs(fit.log_evidence + 97.71) < 4.5 * np.hypot(fit.log_evidence_mcse, 0.02) < 0.3


def test_a_fit_that_has_spent_its_work_stops_and_says_so(monkeypatch):
    monkeypatch.setattr(fitting, "BUDGET", 1e5)
    fit = sealpop.fit(small_model(12, years=6), ess=20_000, workers=1)
    assert not fit.converged and "short of 20000" in fit.problems[0]


def test_a_long_tail_is_pointed_out():
    model, values = sealpop.linear_gaussian(SERIES), np.random.default_rng(3).normal(size=(2, 2000))
    values[1, :3] = 40
    posterior = sealpop.Posterior(
        dict(zip(model.priors.labels, values, strict=True)), np.zeros(2000), np.arange(2000), "independent"
    )
    [note] = fitting._long_tails(model, posterior)
    assert "posterior of drift has a long, thin tail" in note


@pytest.mark.slow
def test_a_long_tail_has_its_share():
    """Against the evidence of a fit whose prior for Orkney's capacity is confined to that tail."""
    model = sealpop.load_model(likelihood_power=0.25)
    *others, whole = model.priors.find("chi").prior
    confined = Gamma(1, 20_000, 30_000)
    tail = sealpop.fit(model.with_priors(chi=(*others, confined)), ess=1000, workers=1)
    far = tail.posterior["chi[Orkney]"]
    mass = tail.posterior.mean(np.exp(whole.log_density(far) - confined.log_density(far)))
    fit = sealpop.fit(model, ess=20_000, workers=1)
    beyond, wanted = 1.0 * (fit.posterior["chi[Orkney]"] > 30_000), mass * np.exp(tail.log_evidence - fit.log_evidence)
    # The confined fit is good to about 5%.
    assert abs(fit.posterior.mean(beyond) - wanted) < 4.5 * np.hypot(fit.posterior.mcse(beyond), 0.05 * wanted) < wanted


@pytest.mark.slow
def test_a_minor_mode_of_coupled_regions_is_in_the_first_proposal():
    """A few percent of this posterior has far more movement. A proposal that is thin there has heavy-tailed weights."""
    model = sealpop.simulate("atlantic", seed=2).model
    found = [sealpop.fit(model, ess=1000, seed=seed, workers=1).diagnostics for seed in range(6)]
    assert all(one["attempts"] == 1 for one in found) and np.median([one["pareto_k"] for one in found]) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_tail_of_orkneys_capacity_in_eddf_is_warned_of(seed):
    [note] = sealpop.fit("eddf", seed=seed).diagnostics["notes"]
    assert "chi[Orkney]" in note and "long, thin tail" in note


@pytest.mark.slow
def test_a_collapsed_colony_is_fitted_whichever_way_the_first_trial_of_the_twist_falls(monkeypatch):
    model = sealpop.load_model(pups=shared("data/fur-seal-pups.csv"), regions=["CS"])
    fits, judge = [], tuning.twist_fails
    for first in ([False], [True]):
        monkeypatch.setattr(tuning, "twist_fails", lambda *found, first=first: first.pop() if first else judge(*found))
        fits.append(sealpop.fit(model, ess=400))
    assert all(fit.converged and fit.diagnostics["passes"] for fit in fits)
    one, other = fits
    assert abs(one.log_evidence - other.log_evidence) < 4.5 * np.hypot(one.log_evidence_mcse, other.log_evidence_mcse)
