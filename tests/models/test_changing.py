"""The parts that a seal model can switch on."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_same_posterior, shared

import sealpop
from sealpop import InputError
from sealpop.models.arrays import stack
from sealpop.models.draws import Expected
from sealpop.models.paths import run_forward
from sealpop.montecarlo.readings import Random, generator

YEARS = np.arange(1990, 2020)
ICE = pd.DataFrame({"year": np.arange(1990, 2025), "ice": 40 + 10 * np.sin(1.7 * np.arange(35) ** 1.3)})
RATES = {"phi_a": 0.93, "phi_pmax": 0.6, "alpha": 0.8, "rho": 3, "omega": 1.7}


@pytest.fixture
def model_of(tmp_path):
    """The model that these lines of TOML describe. Unless they say otherwise, its rates are known."""

    def load(top="", priors="", regions=1, years=30, first=2000.0, free=(), **options):
        lines = [f"{symbol} = {value}" for symbol, value in RATES.items() if symbol not in free]
        lines += [] if "chi" in free else ["chi = 8000"]
        (tmp_path / "model.toml").write_text("\n".join([top, "[priors]", *lines, priors]))
        counts = sealpop.Counts(1990, tuple("ABCDEFGH"[:regions]), np.full((years, regions), first))
        return sealpop.load_model(tmp_path / "model.toml", **{"pups": counts} | options)

    return load


def at(model, **values):
    """Parameters at these values, and otherwise at some draw from the prior."""
    theta = model.priors.sample(np.random.default_rng(0), 1)
    for label, value in values.items():
        theta[model.priors.labels.index(label)] = value
    return model.params(theta)


def fitted(model, truth, seed=1, ess=200):
    simulation = sealpop.simulate(model, parameters=truth, seed=seed)
    return sealpop.fit(simulation.model, ess=ess, workers=1), simulation.truth


def assert_recovered(fit, truth, label, most_sd):
    """Near the truth, with an SD so small that the prior alone could not pass."""
    found = fit.posterior.estimate(fit.posterior[label])
    assert found["sd"] < most_sd and abs(found["mean"] - truth[label][0]) < 3.5 * found["sd"], (label, found)


@pytest.mark.parametrize("sd", [40, 1000])
def test_a_fecundity_near_zero_still_gives_finite_states(model_of, sd):
    model, rng = model_of('by_region = ["alpha"]', regions=8), generator(0)
    params = at(model, region_sd_alpha=sd, psi=500)
    state = model.first_state(params, Random(rng, 1))
    assert (state[6] / state[0]).max() == pytest.approx(1e5, rel=0.1)
    assert np.isfinite(run_forward(model, params, lambda t: Random(rng, 1))[0]).all()


def test_a_step_multiplies_later_counts_and_is_taken_out_of_a_later_first_count(model_of):
    values = np.full((30, 2), 1000.0)
    values[:12, 1] = np.nan
    model = model_of('late_start = "waits"', pups=sealpop.Counts(1990, ("A", "B"), values), method_change=[2010, 2000])
    params = at(model, **{"count_ratio[2000]": 2, "count_ratio[2010]": 0.75})
    measured = model.measured(slice(None), np.ones((30, 2, 1)), params)[:, 0, 0]
    assert measured.tolist() == [1] * 10 + [2] * 10 + [1.5] * 10
    pups = run_forward(model, params, lambda t: Expected())[0][:, 0, :, 0]
    assert pups[0, 0] == pytest.approx(2 * pups[0, 1]) and np.ptp(pups[:13, 1]) == 0 and pups[13, 1] != pups[12, 1]


@pytest.mark.parametrize("kind", ["walk", "ar1"])
def test_a_drift_has_the_variance_and_memory_of_its_definition(model_of, kind):
    priors = "drift_sd_alpha = 0.2\n" + "persistence_alpha = 0.8" * (kind == "ar1")
    model, size = model_of(f'drift.alpha = "{kind}"', priors, years=10), 20_000
    params, draw = at(model), Random(generator(0), size)
    shift = special.logit(model.quantities(run_forward(model, params, lambda t: draw)[0], params)["fecundity_rate"])
    shift = shift[:, 0] - special.logit(0.8)
    variance, covariance = (0.04 * 9, 0.04 * 5) if kind == "walk" else (0.04 / 0.36, 0.8**4 * 0.04 / 0.36)
    for product, expected in ((shift[9] ** 2, variance), (shift[9] * shift[5], covariance)):
        assert abs(product.mean() - expected) < 4.5 * product.std() / np.sqrt(size)


def test_with_its_own_survival_a_region_still_settles_at_its_capacity(model_of):
    model = model_of('by_region = ["phi_a"]', regions=2)
    params = at(model)
    state = [*model.first_state(params, Expected())[:-1], np.array([[0.4], [-0.2]])]
    for _ in range(1500):
        state = model.next_state(state, params, Expected(), 1)
    assert state[0].ravel() == pytest.approx(8000)
    assert (state[3] / state[2]).ravel() == pytest.approx(special.expit(special.logit(0.93) + np.array([0.4, -0.2])))


def test_a_covariate_acts_in_its_own_year_on_the_logit_scale(model_of):
    model = model_of('effects.alpha = "Ice"', covariates=ICE)
    params = at(model, beta_alpha_Ice=0.5)
    state = model.next_state(model.first_state(params, Expected()), params, Expected(), 7)
    assert (state[0] / state[6]).item() == pytest.approx(
        special.expit(special.logit(0.8) + 0.5 * stats.zscore(ICE["ice"][:30])[7])
    )


def test_a_population_that_cannot_grow_declines_at_its_euler_lotka_rate(model_of):
    model = model_of("must_grow = false", "phi_pmax = 0.1", free=["phi_pmax"], years=150)
    pups = run_forward(model, at(model), lambda t: Expected())[0][:, 0].ravel()
    growth = pups[-1] / pups[-2]
    assert growth < 1 and growth**5 * (growth - 0.93) == pytest.approx(0.5 * 0.8 * 0.1 * 0.93**5)


@pytest.mark.parametrize("crowded", ["pup_survival", "fecundity"])
def test_a_population_that_cannot_grow_is_not_crowded_however_abrupt_crowding_is(model_of, crowded):
    top = f'must_grow = false\ndensity_dependence = "{crowded}"'
    model = model_of(top, "phi_pmax = 0.1\nchi = 100", free=["phi_pmax", "rho", "chi"], years=4)
    gentle, abrupt = (run_forward(model, at(model, rho=rho), lambda t: Expected())[0] for rho in (1, 920))
    assert np.isfinite(abrupt).all() and (gentle == abrupt).all()


def test_priors_of_a_declining_population_are_told_of_must_grow(model_of):
    with pytest.raises(InputError, match="must_grow = false"):
        model_of(priors="phi_pmax = { beta = [10, 90] }", free=["phi_pmax"])
    seldom = model_of(priors="phi_pmax = { beta = [16, 84] }", free=["phi_pmax"])
    assert "must_grow = false" in seldom.warnings()[0] and not model_of().warnings()


def test_the_other_atlantic_readings(tmp_path):
    def load(line):
        (tmp_path / "own.toml").write_text(line + "\n" + sealpop.preset_text("atlantic"))
        model = sealpop.load_model(tmp_path / "own.toml", se_scale=3, movement=False)
        return model, at(model, **{"chi[Gulf]": 5000})

    def first_years(model, params):
        first = model.first_state(params, Expected())
        return stack(first), stack(model.next_state(first, params, Expected(), 1))

    usual, culled, born = (
        first_years(*load(line)) for line in ("", 'first_pups = "after_harvest"', 'crowding_by = "born"')
    )
    assert usual[0][0, 1] - culled[0][0, 1] > 600 and culled[1] == pytest.approx(usual[1], abs=1e-3)
    # Beverton-Holt survival, with the Gulf's pups born or those left.
    g, (before, after) = load("")[1]["pup_crowding"], (usual[0][0, 1], culled[0][0, 1])
    assert born[1][1, 1] / usual[1][1, 1] == pytest.approx((1 + g * after / 5000) / (1 + g * before / 5000))
    model, params = load("first_year_se_scale = 1")
    assert model.first_estimate(params, np)[1].ravel() == pytest.approx(model.counts.se[0])


@pytest.mark.parametrize(
    ("top", "options", "message"),
    [
        ("", {"method_change": 1990}, "needs counts by the method before"),
        ("", {"method_change": 2030}, "run from 1990 to 2019"),
        ("", {"drift": "phi"}, "not one of phi_a"),
        ('drift.rho = "walk"', {}, "drift.rho: there is no such key"),
        ('effects.chi = "ice"', {}, "give --covariates"),
        ("", {"covariates": ICE}, "does not say what"),
        ('effects.chi = "ice"', {"covariates": ICE.drop(index=4)}, "no ice for 1994"),
        ('effects.chi = "ice"', {"covariates": ICE.assign(ice=3)}, "the same in every year"),
        ('observation = "lognormal"', {"pups": sealpop.Counts(1, ("A",), np.array([[5.0], [0]]))}, "count of zero"),
    ],
)
def test_parts_that_make_no_sense_are_refused(model_of, top, options, message):
    with pytest.raises(InputError, match=message):
        model_of(top, **options)


@pytest.mark.parametrize(
    ("counts", "seen"),
    [
        ([900, 950, 1000, 900, 800, 700, 600, 500, 400], "fallen from 1,000 pups to 400"),
        ((5 * 1.5 ** np.arange(10)).round(), "grows by 50% a year from 2000 to 2009"),
        ([50, 55, 0, 60, 65, 70, 70, 75], "counts of zero"),
    ],
)
def test_what_the_counts_show_is_said_before_fitting_and_only_of_models_that_it_troubles(counts, seen):
    table = pd.DataFrame({"year": 2000 + np.arange(len(counts)), "pups": counts})
    assert seen in " ".join(sealpop.load_model(pups=table, zeros="counts").warnings())
    assert not sealpop.load_model("drifting", pups=table, zeros="counts").warnings()
    assert not sealpop.load_model().warnings()


def test_a_step_and_a_covariate_are_recovered_and_the_saved_fit_forecasts_with_future_values(model_of, tmp_path):
    model = model_of('effects.alpha = "ice"\nobservation = "lognormal"', covariates=ICE, method_change=2008)
    truth = {"count_ratio[2008]": 0.7, "beta_alpha_ice": -0.6, "psi": 400}
    simulation = sealpop.simulate(model, parameters=truth, seed=1)
    sealpop.fit(simulation.model, ess=200, workers=1, out=tmp_path / "fit")
    fit = sealpop.load_fit(tmp_path / "fit")
    assert_recovered(fit, simulation.truth, "count_ratio[2008]", 0.04)
    assert_recovered(fit, simulation.truth, "beta_alpha_ice", 0.1)
    with pytest.raises(InputError, match="no ice for 2025"):
        sealpop.forecast(fit, years=6)
    mild, icy = (
        sealpop.forecast(fit, years=1, covariates=pd.DataFrame({"year": [2020], "ice": [ice]})).posterior
        for ice in (30, 50)
    )
    assert icy.mean(icy["pups_2020"]) < 0.85 * mild.mean(mild["pups_2020"])


def test_scaled_surveys_fix_their_shared_factor_when_the_rates_are_known(model_of):
    simulation = sealpop.simulate(model_of(), parameters={"psi": 400}, seed=1)
    adults = {year: 1.3 * simulation.truth[f"adults_{year}"][0] for year in (2000, 2010)}
    rows = [f"{{ year = {y}, scaled = true, adults.normal = [{n}, {0.02 * n}] }}" for y, n in adults.items()]
    model = model_of(f"surveys = [{', '.join(rows)}]", pups=simulation.model.counts)
    assert_recovered(sealpop.fit(model, ess=200, workers=1), {"survey_ratio": [1.3]}, "survey_ratio", 0.04)
    assert model.without_surveys().priors.labels == ["psi"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "truth", "label", "most_sd"),
    [
        ('by_region = ["phi_a"]', {"region_sd_phi_a": 0.5}, "adult_survival_rate_2019[B]", 0.005),
        ('by_region = ["phi_pmax"]', {"region_sd_phi_pmax": 0.6}, "pup_survival_rate_2019[B]", 0.05),
        ('by_region = ["alpha"]', {"region_sd_alpha": 0.8}, "fecundity_rate_2019[B]", 0.05),
        ('drift.phi_a = "walk"', {"drift_sd_phi_a": 0.15}, "drift_sd_phi_a", 0.04),
        ('drift.alpha = "ar1"', {"drift_sd_alpha": 0.4, "persistence_alpha": 0.7}, "drift_sd_alpha", 0.08),
        ('drift.chi = "walk"', {"drift_sd_chi": 0.12}, "capacity_2008[B]", 1800),
        ('drift.immigration = "ar1"', {"drift_sd_immigration": 0.06}, "drift_sd_immigration", 0.015),
        ('effects.chi = "ice"', {"beta_chi_ice": 0.5}, "beta_chi_ice", 0.2),
        ('observation = "negative_binomial"', {"psi": 20}, "psi", 6),
    ],
)
def test_each_part_is_recovered_from_simulated_counts(model_of, top, truth, label, most_sd):
    model = model_of(top, regions=4, **{"covariates": ICE} if "effects" in top else {})
    fit, truth = fitted(model, {"psi": 500} | truth)
    assert_recovered(fit, truth, label, most_sd)
    assert fit.converged and not fit.misfits


@pytest.mark.slow
def test_each_regions_precision_is_recovered(model_of):
    truth = {"psi": 150, "region_sd_psi": 1.5, "psi_z[A]": -1, "psi_z[B]": 0, "psi_z[C]": 1}
    fit, _ = fitted(model_of('by_region = ["psi"]', regions=3), truth)
    table = fit.tables["demography"].set_index("quantity").loc[["psi[A]", "psi[B]", "psi[C]"]]
    assert (abs(table["mean"] - 150 * np.exp([-1.5, 0, 1.5])) < 3.5 * table["sd"]).all()
    assert table["upper"]["psi[A]"] < table["lower"]["psi[C]"]


def everything(model_of, first):
    top = 'open = true\nby_region = ["phi_a", "psi"]\neffects.alpha = "ice"\nobservation = "negative_binomial"'
    model = model_of(top, regions=2, years=6, first=first, covariates=ICE, method_change=1993, drift="immigration")
    return sealpop.simulate(model, parameters={"psi": 30}, seed=2).model


@pytest.mark.slow
def test_with_every_part_and_few_pups_the_exact_engine_and_the_filter_agree(model_of):
    model = everything(model_of, 12.0)
    exact = sealpop.fit(model, ess=600, workers=1)
    found = sealpop.fit(model, engine="liu-west", discount=1, particles=5000, runs=16, workers=1)
    labels = [*exact.headline, "immigration_rate_1994[A]", "adult_survival_rate_1994[B]"]
    assert_same_posterior(found.posterior, exact.posterior, labels)
    error = np.hypot(found.log_evidence_mcse, exact.log_evidence_mcse)
    assert abs(found.log_evidence - exact.log_evidence) < 4.5 * error < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["nuts", "limit", "abc"])
def test_every_part_runs_on_the_other_engines(model_of, engine):
    model = everything(model_of, 3000.0)
    exact = sealpop.fit(model, ess=600, workers=1).posterior
    effort = {"runs": 2, "abc_particles": 500} if engine == "abc" else {"ess": 200}
    found = sealpop.fit(model, engine=engine, workers=1, **effort).posterior
    for label in ("count_ratio[1993]", "pups_1995"):
        assert abs(found.mean(found[label]) - exact.mean(exact[label])) < 0.5 * exact.sd(exact[label]), label


@pytest.mark.slow
def test_drifting_follows_cape_shirreff_from_two_pups_through_its_collapse():
    fit = sealpop.fit("drifting", pups=shared("data/fur-seal-pups.csv"), regions="CS", ess=200, workers=1)
    assert fit.converged and not fit.cautions and abs(fit.posterior.mean(fit.posterior["pups_2024"]) - 415) < 60
