"""Series of more than 500 rows: their limits, and the thinning of their paths."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import sealpop
from sealpop.engines import ENGINES
from sealpop.errors import InputError, SlowJob
from sealpop.models import Normal, NormalErrors, state_space
from sealpop.models.probing import MOST_ROWS, rehearse
from sealpop.report.chart import Chart, svg
from sealpop.results import sample
from sealpop.smc.exact.fitting import _thinned_batch
from sealpop.smc.inner import Inner
from sealpop.smc.kalman import extended_kalman
from sealpop.smc.linearise import Batch, Linearisation
from sealpop.smc.tuning import NOISE_SD
from sealpop.smc.weights import log_mean_with_error

ROWS = 520


def random_walk(rows):
    rng = np.random.default_rng(1)
    return np.cumsum(rng.normal(0, 0.5, rows)) + rng.normal(size=rows)


def about_a_mean(y):
    """With xₜ ~ N(mu, 1) and yₜ ~ N(xₜ, 1), everything is normal and known."""
    return state_space(
        y,
        priors={"mu": Normal(0, 10)},
        first=lambda p, draw: draw.normal(p.mu, 1.0),
        step=lambda x, p, draw: draw.normal(p.mu, 1.0),
        errors=NormalErrors(1.0),
    )


def test_a_table_of_steps_is_read_up_to_the_limit():
    table = pd.DataFrame({"t": np.arange(1, 12_001, 1000), "y": 1.0})
    assert len(sealpop.read_pups(table, real=True).years) == 11_001
    with pytest.raises(InputError, match=r"22,001 rows.*20,000"):
        sealpop.read_pups(table.assign(t=2 * table["t"]), real=True)
    with pytest.raises(InputError, match=r"20,001 rows.*20,000"):
        sealpop.load_model("local-level", data=random_walk(20_001))


@pytest.mark.parametrize("real", [True, False])
def test_a_stray_calendar_year_is_still_a_typo(real):
    with pytest.raises(InputError, match=r"2986.*typo"):
        sealpop.read_pups(pd.DataFrame({"year": [1984, 1985, 2986], "Orkney": [5, 6, 7]}), real=real)


def test_only_general_models_are_simulated_past_500_years():
    assert len(sealpop.simulate("local-level", years=ROWS, seed=1).model.counts.years) == ROWS
    with pytest.raises(InputError, match="between 2 and 500"):
        sealpop.simulate("british", years=ROWS)


def test_a_rehearsal_is_bounded_and_reaches_the_last_row():
    model = sealpop.load_model("local-level", data=random_walk(3000))
    done = rehearse(model)
    assert (len(done.states), done.rows[0], done.rows[-1]) == (MOST_ROWS, 0, 2999)


def test_a_crowded_line_is_thinned_and_keeps_its_spike():
    x, drawn = np.arange(20_000.0), []
    for spike in (0.0, 5.0):
        chart = Chart("Time", "State", y_limits=(-6, 6))
        chart.line(x, np.where(x == 12_345, spike, np.sin(x)))
        drawn.append(svg(chart))
    assert len(drawn[0]) < 10_000 and drawn[0] != drawn[1]


@pytest.mark.slow
def test_an_engine_for_short_series_warns_and_then_is_right():
    """The model is linear and Gaussian, so the ensemble Kalman filter tends to the posterior."""
    y = np.random.default_rng(2).normal(3, np.sqrt(2), ROWS)
    with pytest.warns(SlowJob, match="slow beyond 500 rows, and these data have 520"):
        posterior = sealpop.fit(about_a_mean(y), engine="enkf", particles=150, runs=8, workers=1).posterior
    mu, variance = posterior["mu"], 1 / (ROWS / 2 + 1 / 100)
    assert abs(posterior.mean(mu) - variance * y.sum() / 2) < stats.t.isf(1e-3, 7) * posterior.mcse(mu) < 0.2


def test_the_command_line_gives_that_warning(command, monkeypatch):
    monkeypatch.setattr(ENGINES["enkf"], "quick_rows", 50)
    code, _, err = command("fit", "local-level", "--engine", "enkf", "--particles", 50, "--runs", 2, "--workers", 1)
    assert code == 0 and "The enkf engine is slow beyond 50 rows, and these data have 100" in err
    assert "SlowJob" not in err


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", pytest.param("nuts", marks=pytest.mark.slow)])
def test_thinned_paths_and_all_the_parameters_are_right_and_reopen(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "PATH_CELLS", 0)
    y = np.random.default_rng(2).normal(3, np.sqrt(2), ROWS)
    model = about_a_mean(y)
    fit = sealpop.fit(model, engine=engine, ess=1000, seed=1, workers=1, out=tmp_path)
    paths, every, mu = fit.posterior, fit.posterior.all_draws, fit.summary.iloc[0]
    assert fit.converged
    assert len(paths.run) < len(every.run) / 3 and len(paths.run) < 1000 <= mu["ess"]

    variance = 1 / (ROWS / 2 + 1 / 100)
    mean = variance * y.sum() / 2
    assert abs(mu["mean"] - mean) < 4 * mu["mcse"]
    assert abs(paths.sd(paths["mu"]) / np.sqrt(variance) - 1) < 4 * paths.sd_mcse(paths["mu"])
    states = fit.population.query("region == 'Total'")
    z = (states["mean"] - (y + mean) / 2) / states["mcse"]
    assert abs(z.mean()) < 0.3 and 0.8 < z.std() < 1.2
    if engine == "exact":
        evidence = stats.multivariate_normal(np.zeros(ROWS), 2 * np.eye(ROWS) + 100).logpdf(y)
        assert abs(fit.log_evidence - evidence) < 4 * fit.log_evidence_mcse

    reopened = sealpop.load_fit(tmp_path).summary
    pd.testing.assert_frame_equal(reopened, fit.summary[reopened.columns])


def test_thinning_keeps_a_batchs_weight_and_its_mean(monkeypatch):
    """Standard normal draws, weighed to be N(1, 1)."""
    monkeypatch.setattr(sample, "PATH_CELLS", 0)
    x = np.random.default_rng(0).normal(size=1000)
    batch = sample.Sample(x[None], x[None], x[None], x, np.arange(1000)).arrays()
    model = SimpleNamespace(counts=sealpop.Counts(1, ("series",), np.zeros(ROWS)))
    sampler = SimpleNamespace(estimator=SimpleNamespace(model=model), sample=lambda *_: batch)
    thinned = [_thinned_batch(sampler, (1,), index) for index in range(100)]
    assert max(one["path"].size for one in thinned) <= sample.FEWEST_PATHS
    assert [np.exp(one["log_weight"]).sum() for one in thinned] == pytest.approx([np.exp(x).sum()] * 100)
    means = [np.average(one["path"][0], weights=np.exp(one["log_weight"])) for one in thinned]
    assert abs(np.mean(means) - np.average(x, weights=np.exp(x))) < 4 * stats.sem(means)


def test_a_few_guided_paths_give_the_likelihood_of_stochastic_volatility():
    rng, phi, sigma, grid = np.random.default_rng(3), 0.95, 0.25, np.linspace(-5, 5, 201)
    y = np.exp(signal.lfilter([sigma], [1, -phi], rng.normal(size=ROWS)) / 2) * rng.normal(size=ROWS)
    y[100:103] = np.nan
    moves = stats.norm.pdf(grid[:, None], phi * grid, sigma) * (grid[1] - grid[0])
    shares, wanted = 1.0 * np.isclose(grid, 0), 0.0
    for density in np.nan_to_num(stats.norm.pdf(y[:, None], 0, np.exp(grid / 2)), nan=1.0):
        joint = moves @ shares * density
        shares, wanted = joint / joint.sum(), wanted + np.log(joint.sum())

    model = state_space(
        y,
        priors={"mu": Normal(0, 1)},
        first=lambda p, draw: draw.normal(p.mu, sigma),
        step=lambda h, p, draw: draw.normal(p.mu + phi * (h - p.mu), sigma),
        errors=NormalErrors(lambda h, p: p.xp.exp(h / 2), centre=0),
    )
    batch = Batch.at(Linearisation.of(model), np.zeros((1, 400)))
    estimates = Inner(4).follow(batch, rng).log_likelihood
    estimate, error = log_mean_with_error(estimates)
    assert abs(estimate - wanted) < 4 * error and estimates.std() < NOISE_SD
    assert abs(extended_kalman(batch)[0][0] - wanted) < 1


@pytest.mark.slow
def test_the_limit_is_right_in_every_row_of_a_long_series():
    y = np.random.default_rng(2).normal(3, np.sqrt(2), 110)
    fit = sealpop.fit(about_a_mean(y), engine="limit", discount=1, ess=400, seed=1, workers=1)
    variances = 1 / (np.arange(111) / 2 + 1 / 100)
    means = variances * np.append(0, y.cumsum()) / 2
    filtered, predicted = fit.tables["filtering"].query("quantity == 'mu'"), fit.tables["predictions"]
    assert len(filtered) == len(predicted) == len(fit.tables["evidence"]) == 110
    # The errors come from 8 runs.
    bound = stats.t.isf(1e-4, 7)
    assert (abs(filtered["mean"] - means[filtered["year"]]) < bound * filtered["mcse"]).all()
    assert (abs(predicted["mean"] - means[predicted["year"] - 1]) < bound * predicted["mcse"]).all()
    states = fit.tables["filtering"].query("quantity == 'state' and region == 'Total'")
    assert (abs(states["mean"] - (y + means[1:]) / 2) < bound * states["mcse"]).all()
    assert (predicted["count"] == y[predicted["year"] - 1]).all()
    evidence = stats.multivariate_normal(np.zeros(110), 2 * np.eye(110) + 100).logpdf(y)
    assert abs(fit.log_evidence - evidence) < bound * fit.log_evidence_mcse
    assert fit.tables["evidence"]["log_evidence"].sum() == pytest.approx(fit.log_evidence)


def test_a_late_row_is_not_called_a_year():
    assert sealpop.load_model("local-level", data=[1.0, 3, 2]).plain_name("state_2000") == "level at time 2000"
    assert sealpop.load_model("local-level").plain_name("state_1970") == "level in 1970"
