"""Seal models with haul-out counts, pregnancy rates, an early start, and files that extend others."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import shared

import sealpop
from sealpop import InputError
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.montecarlo.readings import Random, generator

ASHORE = "[priors]\nashore = { beta = [30, 12] }\n"


@pytest.fixture
def write(tmp_path):
    pd.DataFrame({"year": [1996, 1999, 2002, 2005], "pups": [900, 1000, 1150, 1200]}).to_csv(
        tmp_path / "pups.csv", index=False
    )
    pd.DataFrame({"year": range(1998, 2008), "count": np.arange(2500, 3500, 100)}).to_csv(
        tmp_path / "moult.csv", index=False
    )
    (tmp_path / "rates.csv").write_text("year,rate,se\n1994,0.9,0.03\n2003,0.85,0.04\n")
    (tmp_path / "catch.csv").write_text("year,pups\n1991,300\n")

    def write(text, name="model.toml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


ALL = (
    'pups = "pups.csv"\nhaul_out = "moult.csv"\npregnancy = "rates.csv"\nharvest = "catch.csv"\nstart = 1990\n' + ASHORE
)


def test_the_likelihood_has_every_value_of_every_stream(write):
    model = sealpop.load_model(write(ALL))
    assert model.counts.years[[0, -1]].tolist() == [1990, 2007] and model.observed.in_likelihood.sum() == 16
    theta, draw = model.priors.sample(generator(0), 5), Random(generator(1), 5)
    params = model.params(theta)
    path, _ = run_forward(model, params, lambda t: draw)
    sizes = {name: x[:, 0] for name, x in model.quantities(path, params).items()}
    pups, hauled = sizes["pups"][[6, 9, 12, 15]], params["ashore"] * sizes["adults"][8:]
    terms = [
        stats.norm(pups, pups / np.sqrt(params["precision"])).logpdf(np.c_[[900, 1000, 1150, 1200]]),
        stats.norm(hauled, np.hypot(1, params["cv_ashore"] * hauled)).logpdf(np.c_[2500:3500:100]),
        stats.norm(params["fecundity"], np.c_[[0.03, 0.04]]).logpdf(np.c_[[0.9, 0.85]]),
    ]
    np.testing.assert_allclose(path_log_likelihood(model, path, params), np.vstack(terms).sum(axis=0))


def test_an_early_start_uses_the_earlier_catches(write):
    late = sealpop.load_model(write('pups = "pups.csv"\nharvest = "catch.csv"\n'))
    early = sealpop.load_model(write('pups = "pups.csv"\nharvest = "catch.csv"\nstart = 1990\n'))
    assert [model.processes[0].taken.sum() for model in (late, early)] == [0, 300]
    assert early.in_likelihood.sum() == 4 and "n0[All]" in early.priors.labels


@pytest.mark.slow
def test_the_new_parts_are_recovered_from_simulated_data_and_the_fit_reopens(write, tmp_path):
    model = sealpop.load_model(write(ALL))
    truth = {"ashore": 0.62, "cv_ashore": 0.04, "alpha": 0.7, "n0": 500, "phi_a": 0.95, "phi_pmax": 0.55}
    posterior = sealpop.fit(sealpop.simulate(model, parameters=truth, seed=0).model, ess=400).posterior
    for label, most_sd in {"ashore": 0.07, "cv_ashore": 0.03, "alpha": 0.03, "n0[All]": 200}.items():
        values = posterior[label]
        assert abs(posterior.mean(values) - truth[label.partition("[")[0]]) < 3.5 * posterior.sd(values) < 3.5 * most_sd
    sealpop.fit(model, ess=100, out=tmp_path / "fit")
    assert sealpop.load_fit(tmp_path / "fit").model.observed.counts.digest() == model.observed.counts.digest()


def test_rates_in_some_years_bring_no_advice_to_step_from_row_to_row(write):
    notes = sealpop.load_model(write('pups = "pups.csv"\npregnancy = "rates.csv"')).counts.notes
    assert not [note for note in notes if "times=" in note]


SURVEYED = 'pups = "surveys.csv"\nobservation = "se"\n'


@pytest.mark.parametrize(
    ("text", "sd"),
    [
        ("[priors]\nextra_cv = { half_normal = 0.2 }", lambda p: np.hypot(90, 1000 * p["extra_cv"])),
        ("se_scale = 2\n[priors]\nextra_cv = 0.1", lambda p: np.hypot(180, 100)),
        ("[priors]\nse_scale = { gamma = [4, 0.5] }", lambda p: 90 * p["se_scale"]),
        ("se_scale = { uniform = [1, 3] }", lambda p: 90 * p["se_scale"]),
    ],
)
def test_a_file_can_add_to_the_standard_errors(write, text, sd):
    write("year,pups,se\n2000,900,50\n2001,1100,90\n", "surveys.csv")
    model = sealpop.load_model(write(SURVEYED + text))
    params = model.params(model.priors.sample(generator(0), 5))
    found = model.observed.count_log_density(1, np.array([[1100.0]]), np.full((1, 5), 1000.0), params)
    np.testing.assert_allclose(found[0], stats.norm.logpdf(1100, 1000, sd(params)))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('pups = "surveys.csv"\n[priors]\nextra_cv = 0.1', 'extra_cv needs observation = "se"'),
        (SURVEYED + "se_scale = 2\n[priors]\nse_scale = { gamma = [4, 0.5] }", "both a value and a prior"),
        (SURVEYED + "se_scale = { uniform = [1, 3] }\n[priors]\nse_scale = 2", "both at its top and under"),
        (SURVEYED + "[priors]\nphi_a = { normal = [92, 3] }", "line 4.*a mean from 0 to 1"),
        (SURVEYED + "[priors]\nalpha = { uniform = [0.9, 0.5] }", "the lower end and then the upper"),
    ],
)
def test_priors_that_cannot_be_meant_are_refused(write, text, said):
    write("year,pups,se\n2000,900,50\n2001,1100,90\n", "surveys.csv")
    with pytest.raises(InputError, match=said):
        sealpop.load_model(write(text))


def test_a_normal_prior_is_cut_to_what_its_parameter_can_be(write):
    text = "[priors]\nphi_a = { normal = [0.95, 0.05] }\nrho = { normal = [1, 2] }\nchi = { uniform = [900, 5000] }"
    priors = sealpop.load_model(write('pups = "pups.csv"\n' + text)).priors
    laws = {"phi_a": stats.truncnorm(-19, 1, 0.95, 0.05), "rho": stats.truncnorm(-0.5, np.inf, 1, 2)}
    for label, law in laws.items():
        x = law.ppf([0.01, 0.5, 0.99])
        np.testing.assert_allclose(priors.distributions[priors.labels.index(label)].log_density(x), law.logpdf(x))


@pytest.mark.slow
@pytest.mark.parametrize("stock", ["harp", "baltic"])
def test_real_tables_are_fitted_and_forecast(write, tmp_path, stock):
    data = shared("data").as_posix()
    text = {
        "harp": f'pups = "{data}/harp-pups.dat"\npregnancy = "{data}/harp-pregnancy.dat"\nobservation = "se"\n'
        f'harvest = "{data}/harp-catches.dat"\nstart = 1946\n'
        "[priors]\nomega = 2\nrho = 1\nchi = { lognormal = [12, 0.7] }",
        "baltic": f'haul_out = "{data}/baltic-moult-counts.csv"\n{ASHORE}',
    }[stock]
    fit = sealpop.fit(write(text), ess=400, out=tmp_path / "fit")
    assert fit.converged and len(fit.tables["residuals"]) == fit.model.observed.in_likelihood.sum()
    # The harp seals' pregnancy rates vary far more than a constant fecundity allows, and the fit must say so.
    assert fit.verdict if stock == "harp" else fit.tables["residuals"]["residual"].abs().median() < 1.5
    assert (
        len(sealpop.forecast(tmp_path / "fit", years=5, out=tmp_path / "ahead").posterior.years)
        == len(fit.posterior.years) + 5
    )


def test_a_file_goes_on_top_of_what_it_extends(write):
    write("[priors]\nphi_a = { beta = [90, 10] }\n", "resighted.toml")
    model, british = (
        sealpop.load_model(write('extends = ["british", "resighted.toml"]\n[priors]\nrho = 3')),
        sealpop.load_model(),
    )
    priors, usual = model.describe()["priors"], british.describe()["priors"]
    assert {name for name in usual if priors[name] != usual[name]} == {"phi_a", "rho"}
    assert (
        model.surveys == british.surveys and model.counts.digest() == british.counts.digest() and model.name == "model"
    )


def test_an_inherited_table_is_found_beside_the_file_that_names_it(write, tmp_path):
    write('pups = "pups.csv"', "base.toml")
    (tmp_path / "below").mkdir()
    assert sealpop.load_model(write('extends = "../base.toml"', "below/child.toml")).counts.first_year == 1996


def test_sizes_can_follow_the_latest_method():
    models = [sealpop.load_model(regions=["Orkney"], method_change=[2000], sizes_follow=x) for x in (None, "latest")]
    params = {"count_ratio[2000]": 1.25}
    measured = [[model.measured(t, 100.0, params).item() for t in (0, 26)] for model in models]
    assert measured == [[100, 125], [80, 100]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('haul_out = "moult.csv"', "need a prior on the share of seals that is ashore"),
        ('pups = "pups.csv"\npregnancy = "moult.csv"', r"moult.csv, 1998, All: 2500 is not a share"),
        ('pups = "pups.csv"\nstart = 2000', "after the first data"),
        ('extends = "model.toml"', "in a circle"),
        ('pups = "pups.csv"\nsizes_follow = "latest"', "only after a change of method"),
    ],
)
def test_bad_files_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        sealpop.load_model(write(text))
