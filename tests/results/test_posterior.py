import arviz as az
import numpy as np
import pytest
from scipy import stats
from support import seal_model

import sealpop
from sealpop import FitError, InputError, Posterior
from sealpop.results.checks import overlap
from sealpop.smc.weights import usable


def weighted_normal(rng, design):
    """Draws of N(0, 1) by importance sampling; in "runs", each comes with four copies."""
    x = rng.normal(0.5, 1.5, 1000)
    x = np.repeat(x, 5) if design == "runs" else x
    log_weight = stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.5, 1.5)
    return Posterior({"x": x}, log_weight, np.arange(len(x)) // 250, design)


@pytest.mark.parametrize("design", ["independent", "runs"])
def test_reported_errors_match_the_spread_of_repeats(design):
    rng = np.random.default_rng(0)
    repeats = [weighted_normal(rng, design) for _ in range(400)]
    for estimate, error in (("mean", "mcse"), ("sd", "sd_mcse")):
        spread = np.std([getattr(p, estimate)(p["x"]) for p in repeats])
        reported = np.sqrt(np.mean([getattr(p, error)(p["x"]) ** 2 for p in repeats]))
        assert abs(reported / spread - 1) < 4.5 / np.sqrt(2 * 400)
    upper = [p.estimate(p["x"])["upper"] for p in repeats]
    assert abs(np.mean(upper) - 1.96) < 4.5 * np.std(upper) / 20


def test_one_dominant_run_gives_a_large_error_not_a_small_one():
    posterior = Posterior(
        {"x": np.array([0.0, 0.1, 5, 5.1])}, np.array([0.0, 0, -80, -80]), np.array([0, 0, 1, 1]), "runs"
    )
    assert posterior.mcse(posterior["x"]) == pytest.approx(2.5)


def test_overlap_with_a_prior_whose_tail_dwarfs_the_posterior():
    rng, size = np.random.default_rng(0), 40_000
    weights, x = np.full(size, 1 / size), np.linspace(0, 2, 2001)
    prior, posterior = stats.lognorm(5), stats.norm(1, 0.1)
    expected = np.trapezoid(np.minimum(prior.pdf(x), posterior.pdf(x)), x)
    estimate = overlap((prior.rvs(size, rng), weights), (posterior.rvs(size, rng), weights))
    assert estimate == pytest.approx(expected, abs=4.5 * np.sqrt(expected / size))


def test_overlap_heeds_weights():
    x = np.linspace(-6, 7, 20_000)
    one, other = (stats.norm.pdf(x, mean) / stats.norm.pdf(x, mean).sum() for mean in (0, 1))
    assert overlap((x, one), (x, other)) == pytest.approx(2 * stats.norm.cdf(-0.5), abs=0.01)


def test_nan_weights_are_fatal():
    with pytest.raises(FitError, match="In 1999, 1 weights are NaN"):
        usable(np.array([0, np.nan, -np.inf]), "1999")


def test_a_saved_fit_opens_in_arviz_and_comes_back_whole(tmp_path):
    fit = sealpop.fit(seal_model(years=5), engine="liu-west", particles=3000, runs=4, workers=1, out=tmp_path)
    tree = az.from_netcdf(tmp_path / "posterior.nc")
    assert tree["posterior"]["pups"].dims == ("chain", "draw", "year", "region")
    assert tree["posterior"]["chi"].sel(region="Orkney").dims == ("chain", "draw")
    assert (tree["weighted_posterior"]["log_weight"].values == fit.posterior.log_weight).all()
    row = fit.summary.set_index("quantity").loc["psi"]
    assert az.summary(tree, var_names="psi", round_to="none")["mean"].item() == pytest.approx(
        row["mean"], abs=4.5 * row["sd"] / np.sqrt(4000)
    )
    loaded = sealpop.load_fit(tmp_path)
    assert loaded.summary.equals(fit.summary) and loaded.population.equals(fit.population)
    assert (loaded.log_evidence, loaded.problems) == (fit.log_evidence, fit.problems)

    tree.close()
    (tmp_path / "posterior.nc").write_bytes((tmp_path / "posterior.nc").read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        sealpop.load_fit(tmp_path)
