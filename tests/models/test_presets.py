"""Every preset, and a model of another species, through the engines."""

import runpy
from pathlib import Path

import pytest
from support import assert_same_posterior, seal_model

import sealpop
from sealpop.models.files import SEAL_PRESETS
from sealpop.models.paths import run_forward
from sealpop.montecarlo.readings import Random, generator

EXAMPLE = Path(__file__).parents[2] / "examples/harbour_seals.py"


def test_integrating_out_the_precision_changes_no_answer():
    model = seal_model(years=8)
    exact = sealpop.fit(model, ess=2000, workers=1)
    found = sealpop.fit(
        model, engine="liu-west", integrate_precision=True, discount=1, particles=8000, runs=24, workers=1
    )
    assert_same_posterior(found.posterior, exact.posterior, ["psi", "phi_a", "adults_1991"])
    assert (
        abs(found.log_evidence - exact.log_evidence) < 4.5 * (found.log_evidence_mcse + exact.log_evidence_mcse) < 0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("eddf", {"year_effect": "shared"}), ("atlantic", {"se_scale": 10})])
def test_on_a_few_years_the_exact_engine_and_the_filter_agree(name, options):
    counts = sealpop.load_model(name).counts
    short = sealpop.Counts(
        counts.first_year,
        counts.regions[:2],
        counts.values[:5, :2],
        counts.se if counts.se is None else counts.se[:5, :2],
    )
    model = sealpop.load_model(name, pups=short, **options)
    exact = sealpop.fit(model, ess=600, workers=1)
    found = sealpop.fit(model, engine="liu-west", discount=1, particles=4000, runs=24, workers=1)
    assert_same_posterior(found.posterior, exact.posterior, exact.headline)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEAL_PRESETS)
def test_the_truth_is_recovered_from_simulated_data_far_better_than_by_the_prior(name):
    simulation = sealpop.simulate(name, seed=1)
    model, truth = simulation.model, simulation.truth
    fit = sealpop.fit(model, ess=200, workers=1)
    ranks = [fit.posterior.mean(fit.posterior[label] < truth[label]) for label in fit.headline]
    assert fit.converged and min(ranks) > 0.0002 and max(ranks) < 0.9998
    # The prior holds the truth too, so the errors must also be much smaller than its own.
    draw, params = Random(generator(0), 2000), model.params(model.priors.sample(generator(1), 2000))
    prior = run_forward(model, params, lambda t: draw)[0][-1, 0].sum(axis=0)
    label = f"pups_{model.counts.years[-1]}"
    assert fit.posterior.mean(abs(fit.posterior[label] - truth[label])) < 0.3 * abs(prior - truth[label]).mean()


@pytest.mark.slow
def test_the_example_runs_on_every_engine():
    model = runpy.run_path(str(EXAMPLE))["simulated_model"]()
    found = sealpop.compare_engines(model, engines=["exact", "nuts", "liu-west", "abc"], particles=50_000, runs=8)
    print(found)
    assert found.verdict("nuts") == "agrees"
    for fit in found.fits.values():
        assert abs(fit.posterior.mean(fit.posterior["mu"]) - 0.4) < 3 * fit.posterior.sd(fit.posterior["mu"]) < 0.4
