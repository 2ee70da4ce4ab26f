"""posterior.nc, as ArviZ sees it."""

from dataclasses import replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from support import seal_model

import sealpop
from sealpop.models import Normal, Parameter
from sealpop.models.observations import Survey
from sealpop.results import Fit, Posterior
from sealpop.results.store import save_fit


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    model = seal_model(years=8, missing=[3])
    survey = Survey(1990, (0,), Normal(25_000, 5000))
    fit = sealpop.fit(replace(model, surveys=(survey,)), ess=1000, workers=1)
    save_fit(fit, folder)
    return fit, az.from_netcdf(folder / "posterior.nc")


def test_the_log_likelihood_is_of_each_count_and_survey(saved):
    fit, tree = saved
    terms, drawn = tree["log_likelihood"]["data"], tree["posterior"]
    counted = [f"Orkney {year}" for year in (1985, 1986, 1988, 1989, 1990, 1991)]
    assert list(terms["observation"].values) == [*counted, "survey 1 (1990)"]
    pups, adults = (drawn[name].sel(year=1990, region="Orkney") for name in ("pups", "adults"))
    expected = stats.norm(pups, pups / np.sqrt(drawn["psi"])).logpdf(fit.model.counts.values[6, 0])
    np.testing.assert_allclose(terms.sel(observation="Orkney 1990"), expected, rtol=1e-5)
    np.testing.assert_allclose(terms[..., -1], stats.norm(25_000, 5000).logpdf(adults), rtol=1e-5)
    np.testing.assert_allclose(tree["log_prior"]["rho"], stats.gamma(4, scale=2.5).logpdf(drawn["rho"]))
    assert "conditional" in tree["log_likelihood"].attrs["note"]


def test_replicated_counts_have_the_counts_error(saved):
    drawn, replicated = saved[1]["posterior"], saved[1]["posterior_predictive"]["counts"]
    assert replicated.sel(year=1987).isnull().all()
    z = ((replicated / drawn["pups"] - 1) * np.sqrt(drawn["psi"])).dropna("year").values.ravel()
    assert stats.kstest(z, "norm").pvalue > 1e-4


def test_a_survey_is_observed_and_replicated_like_any_stream(saved):
    fit, tree = saved
    # Its value is the mean of 100,000 draws of its estimate.
    assert tree["observed_data"]["surveys"].item() == pytest.approx(25_000, abs=4.5 * 5000 / np.sqrt(100_000))
    replicated = tree["posterior_predictive"]["surveys"].sel(survey="survey 1 (1990)")
    errors = replicated - tree["posterior"]["adults"].sel(year=1990, region="Orkney")
    assert stats.kstest(errors.values.ravel() / 5000, "norm").pvalue > 1e-4
    row, adults = fit.tables["residuals"].iloc[-1], fit.posterior["adults_1990"]
    expected = (25_000 - fit.posterior.mean(adults)) / np.hypot(5000, fit.posterior.sd(adults))
    assert row["year"] == 1990 and row["residual"] == pytest.approx(expected, abs=4.5 / np.sqrt(1000))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_it_as_it_is(saved):
    fit, tree = saved
    assert az.loo(tree).n_data_points == 7
    theirs, ours = az.psense_summary(tree, var_names=["psi"]), fit.tables["sensitivity"].set_index("quantity")
    for part in ("prior", "likelihood"):
        assert abs(theirs.loc["psi", part] - ours.loc["psi", part]) < 0.001 + 9 * ours.loc["psi", f"{part}_mcse"]
    az.plot_ppc_dist(tree, num_samples=3, backend="matplotlib")
    az.plot_prior_posterior(tree, backend="matplotlib")
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_pit_is_of_each_count_in_the_likelihood(saved):
    fit, tree = saved
    pit, terms = az.loo_pit(tree)["data"], tree["log_likelihood"]["counts"].sel(chain=0, draw=0, region="Orkney")
    assert pit.notnull().all() and terms["year"][terms.isnull()].values.tolist() == [1984, 1987]
    drawn, count = tree["posterior"], fit.model.counts.values[5, 0]
    pups = drawn["pups"].sel(year=1989).values.ravel()
    errors = stats.norm(pups, pups / np.sqrt(drawn["psi"].values.ravel()))
    weights = 1 / errors.pdf(count)
    most_error = 0.5 * np.linalg.norm(weights) / weights.sum()
    assert (
        abs(pit.sel(observation="Orkney 1989") - np.average(errors.cdf(count), weights=weights)) < 4 * most_error < 0.15
    )


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("plot", ["plot_loo_pit", "plot_ppc_pit", "plot_ppc_interval", "plot_loo_interval"])
def test_arviz_draws_its_checks(saved, plot):
    getattr(az, plot)(saved[1], backend="matplotlib")
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_checks_see_each_value_beside_its_own_replicates(saved):
    tree, cell = saved[1], {"year": 1988, "region": "Orkney"}
    for group in ("observed_data", "posterior_predictive", "log_likelihood"):
        np.testing.assert_array_equal(
            tree[group]["data"].sel(observation="Orkney 1988"), tree[group]["counts"].sel(cell)
        )
    for group in ("observed_data", "posterior_predictive"):
        np.testing.assert_array_equal(tree[group]["data"][..., -1], tree[group]["surveys"][..., 0])
    assert 0 < az.loo_metrics(tree).mean < 5000


def test_standard_errors_are_saved_but_are_not_observations(tmp_path):
    counts = sealpop.Counts(2000, ["Skerry"], [500, 540, 555], [30, 35, 40])
    model, rng = sealpop.load_model(pups=counts, se_scale=1), np.random.default_rng(0)
    parameters = dict(zip(model.priors.labels, model.priors.sample(rng, 1000), strict=True))
    population = dict.fromkeys(["pups", "adults", "total"], rng.normal(540, 20, (3, 1, 1000)))
    years, run = (2000, 2001, 2002), np.arange(1000) // 500
    posterior = Posterior(parameters, np.zeros(1000), run, "chains", population, years, ("Skerry",))
    save_fit(Fit(engine="nuts", posterior=posterior, model=model), tmp_path)
    tree = az.from_netcdf(tmp_path / "posterior.nc")
    assert az.loo_pit(tree)["data"].sel(observation="Skerry 2001").item() == pytest.approx(0.5, abs=0.07)
    assert tree["observed_data"]["se"].values.ravel().tolist() == [30, 35, 40]
    assert sealpop.load_fit(tmp_path).model.counts.digest() == model.counts.digest()


def test_chains_keep_their_statistics_and_any_label(tmp_path):
    rng, model = np.random.default_rng(0), seal_model(years=3)
    model = model.with_parameters(Parameter("ratio", "count_ratio[2012]", Normal(1, 0.1)))
    parameters = dict(zip(model.priors.labels, model.priors.sample(rng, 200), strict=True))
    population = dict.fromkeys(["pups", "adults", "total"], rng.uniform(4000, 5000, (3, 1, 200)).astype(np.float32))
    extras = {"diverging": np.arange(200) == 150, "energy": rng.normal(size=200)}
    run, years = np.arange(200) // 100, (1984, 1985, 1986)
    posterior = Posterior(parameters, np.zeros(200), run, "chains", population, years, ("Orkney",), extras)
    save_fit(Fit(engine="nuts", posterior=posterior, model=model), tmp_path)

    again, tree = sealpop.load_fit(tmp_path).posterior, az.from_netcdf(tmp_path / "posterior.nc")
    assert list(again.parameters) == model.priors.labels and np.array_equal(again.theta, posterior.theta)
    assert again.extras["diverging"].dtype == bool and tree["sample_stats"]["diverging"].sel(chain=1, draw=50)
    assert set(tree["sample_stats"].coords) == {"chain", "draw"}
    assert tree["posterior"]["count_ratio[2012]"].dims == ("chain", "draw")
    az.plot_energy(tree, backend="matplotlib")
    plt.close("all")
