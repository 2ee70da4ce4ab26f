"""Series of more than 500 rows: their limits, and the thinning of their paths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sealpop
from sealpop.errors import InputError
from sealpop.models import Normal, NormalErrors, state_space
from sealpop.models.rehearsal import MOST_ROWS, rehearse
from sealpop.results import sample

ROWS = 520


def random_walk(rows):
    rng = np.random.default_rng(1)
    return np.cumsum(rng.normal(0, 0.5, rows)) + rng.normal(size=rows)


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
    with pytest.raises(InputError, match="from 2 to 500"):
        sealpop.simulate("british", years=ROWS)


def test_a_rehearsal_is_bounded_and_reaches_the_last_row():
    model = sealpop.load_model("local-level", data=random_walk(3000))
    done = rehearse(model)
    assert (len(done.states), done.rows[0], done.rows[-1]) == (MOST_ROWS, 0, 2999)


@pytest.mark.parametrize("engine", ["abc"])
def test_an_engine_for_short_series_says_so(engine):
    with pytest.raises(InputError, match="takes up to 500 rows, and these data have 520"):
        sealpop.fit("local-level", data=random_walk(ROWS), engine=engine)


@pytest.mark.parametrize("engine", ["exact", pytest.param("nuts", marks=pytest.mark.slow)])
def test_thinned_paths_and_all_the_parameters_are_right_and_reopen(engine, tmp_path, monkeypatch):
    """With xₜ ~ N(mu, 1) and yₜ ~ N(xₜ, 1), everything is normal and known."""
    monkeypatch.setattr(sample, "PATH_CELLS", 0)
    y = np.random.default_rng(2).normal(3, np.sqrt(2), ROWS)
    model = state_space(
        y,
        priors={"mu": Normal(0, 10)},
        first=lambda p, draw: draw.normal(p.mu, 1.0),
        step=lambda x, p, draw: draw.normal(p.mu, 1.0),
        errors=NormalErrors(1.0),
    )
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
