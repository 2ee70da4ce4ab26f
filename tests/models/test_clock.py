"""Models at uneven times and dates: `p.dt`, sub-steps, covariates, and the times in their outputs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import assert_moments

import sealpop
from sealpop import InputError
from sealpop.models import Normal, NormalErrors, state_space
from sealpop.models.draws import Expected
from sealpop.models.paths import run_forward

TIMES, Y = np.array([0, 0.3, 1.3, 1.4, 2.1, 4]), np.array([0.1, 0.9, 1.2, 1.9, 1.7, 4.4])
DATES = pd.date_range("2021-01-01", periods=6, freq="MS")


def drifting(data=Y, **changes):
    parts = {
        "priors": {"drift": Normal(0, 1)},
        "first": lambda p, draw: draw.normal(0, 1),
        "step": lambda x, p, draw: draw.normal(x + p.drift * p.dt, 0.7 * p.xp.sqrt(p.dt)),
        "errors": NormalErrors(0.4),
    }
    return state_space(data, **parts | changes)


def walked(step, data=Y, first=0.0, **changes):
    """The states of a model without noise."""
    model = drifting(data, first=first, step=step, observe=lambda x, p: p.drift, **changes)
    return run_forward(model, model.params(np.zeros((1, 1))), lambda t: Expected())[0][:, 1:, 0, 0].T


@pytest.mark.parametrize(
    ("engine", "max_step", "error"),
    [
        ("exact", None, 0.4),
        ("exact", 0.5, 0.4),
        ("exact", 0.5, 0.0),
        pytest.param("nuts", 0.5, 0.4, marks=pytest.mark.slow),
        pytest.param("liu-west", 0.5, 0.4, marks=pytest.mark.slow),
        pytest.param("limit", 0.5, 0.4, marks=pytest.mark.slow),
    ],
)
def test_brownian_motion_at_uneven_times_has_its_normal_posterior(engine, max_step, error):
    noise = 1 + 0.49 * np.minimum.outer(TIMES, TIMES) + error**2 * np.eye(6)
    precision = 1 + TIMES @ np.linalg.solve(noise, TIMES)
    options = {"particles": 20_000, "runs": 12} if engine == "liu-west" else {"ess": 1000}
    options |= {"discount": 1} if engine in ("liu-west", "limit") else {}
    model = drifting(times=TIMES, max_step=max_step, errors=NormalErrors(error))
    fit = sealpop.fit(model, engine=engine, seed=1, workers=1, **options)
    assert_moments(fit.posterior, "drift", TIMES @ np.linalg.solve(noise, Y) / precision, precision**-0.5)
    assert fit.headline[-2:] == ["state_0", "state_4"]
    if engine == "exact":
        evidence = stats.multivariate_normal(cov=noise + np.outer(TIMES, TIMES)).logpdf(Y)
        assert abs(fit.log_evidence - evidence) < 4.5 * fit.log_evidence_mcse


def test_each_gap_is_cut_into_equal_steps():
    def step(x, p, draw):
        return x[0] + p.dt, p.substep + 1, x[2] + (p.year - p.dt / 2) * p.dt, p.t

    elapsed, steps, integral, row = walked(step, first=(0, 0, 0, 1), times=TIMES, max_step=0.1)
    assert elapsed == pytest.approx(TIMES)
    assert steps.tolist() == [0, 3, 10, 1, 7, 19]
    assert integral == pytest.approx(TIMES**2 / 2)
    assert row.tolist() == [1, 2, 3, 4, 5, 6]


def test_dt_is_in_the_unit_of_the_times_unless_a_covariate_has_its_name():
    def spans(data=Y, **changes):
        return walked(lambda x, p, draw: p.dt, data, **changes)[0, 1:].tolist()

    assert spans() == spans(times=DATES.to_period("M")) == [1] * 5
    assert spans(pd.Series(Y, DATES)) == spans(times=DATES.to_numpy()) == [31, 28, 31, 30, 31]
    assert spans(times=DATES, max_step=pd.Timedelta(days=30)) == [15.5, 28, 15.5, 30, 15.5]
    assert spans(pd.DataFrame({"y": Y}), times=TIMES)[0] == 0.3
    assert spans(times=TIMES, covariates={"dt": [9, 8, 7, 6, 5, 4]}) == [8, 7, 6, 5, 4]


FRAME = pd.DataFrame({"date": DATES, "y": Y, "rain": [3.0, 1, 4, 1, 5, 9]})
DAILY = pd.Series(-1.0, pd.date_range("2020-12-01", "2021-07-01"))
DAILY[DATES] = FRAME["rain"].to_numpy()


@pytest.mark.parametrize(
    ("data", "covariates", "times"),
    [
        (FRAME[["date", "y"]], FRAME[["date", "rain"]][::-1], None),
        (FRAME[["date", "y"]][::-1], {"rain": FRAME["rain"]}, None),
        (FRAME.set_index("date")["y"], {"rain": DAILY}, None),
        (Y, {"rain": dict(zip(DATES.strftime("%Y-%m-%d"), FRAME["rain"], strict=True))}, DATES),
        (Y, {"date": DATES[::-1], "rain": FRAME["rain"][::-1]}, DATES),
        (FRAME[["date", "y"]], {"rain": FRAME["rain"]}, FRAME["date"]),
        (Y, pd.DataFrame({"time": [0, 1, 2, 3, 5, 8, 13], "rain": [3, 1, 4, 0, 1, 5, 9]}), [0, 1, 2, 5, 8, 13]),
    ],
)
def test_covariates_are_matched_by_time(data, covariates, times):
    rain = walked(lambda x, p, draw: p.rain, data, lambda p, draw: p.rain, covariates=covariates, times=times)
    assert rain[0].tolist() == FRAME["rain"].tolist()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": TIMES[::-1]}, "must increase, but 2.1 in row 2 follows 4"),
        ({"times": TIMES[1:]}, "5 times for the 6 rows"),
        ({"times": [0, 1, 2, np.nan, 4, 5]}, "row 4.*should hold a time"),
        ({"times": list("abcdef")}, "is not a time"),
        ({"max_step": 0}, "above zero"),
        ({"times": TIMES, "max_step": 1e-3}, "after time 2.1 into 1,900 steps"),
        ({"max_step": 0.5, "covariates": {"dt": Y}}, "named dt"),
        ({"times": DATES, "covariates": {"rain": DAILY[:"2021-05-20"]}}, "no rain for 2021-06-01"),
        ({"times": DATES, "covariates": pd.DataFrame({"year": range(1, 7), "rain": Y})}, "times that are dates"),
        ({"data": FRAME[["date", "y"]][::-1], "covariates": {"rain": list(Y)}}, "not in order"),
    ],
)
def test_bad_times_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        drifting(**changes)


def test_a_model_that_ignores_uneven_times_says_so():
    def notes(**changes):
        return " ".join(drifting(**changes).counts.notes)

    blind = {"step": lambda x, p, draw: draw.normal(x + p.drift, 1)}
    assert "from 0.1 to 1.9" in notes(times=TIMES, **blind)
    assert notes(times=TIMES) == notes(times=DATES, **blind) == ""
    assert drifting(max_step=0.5).describe() != drifting().describe()
    assert drifting(times=TIMES).counts.digest() != drifting(times=2 * TIMES).counts.digest()


@pytest.mark.parametrize(
    ("index", "last", "later"), [(DATES, "2021-06-01", "2021-08-01"), (2020 + np.arange(3, 9) / 4, 2022, 2022.5)]
)
def test_outputs_show_the_times_as_given(index, last, later, tmp_path):
    fit = sealpop.fit("local-level", data=pd.Series(Y, index).to_frame("y"), ess=200, workers=1, out=tmp_path / "fit")
    reopened = sealpop.load_fit(tmp_path / "fit")
    assert fit.headline[-1] == reopened.headline[-1] == f"state_{last}"
    assert reopened.model.counts.digest() == fit.model.counts.digest()
    for name in ("population", "residuals"):
        assert pd.read_csv(tmp_path / "fit" / f"{name}.csv")["year"].iloc[-1] == last
    with xr.open_datatree(tmp_path / "fit" / "posterior.nc") as tree:
        assert tree["observed_data"]["counts"].sel(year=last).item() == Y[-1]
    forecast = sealpop.forecast(tmp_path / "fit", years=2, out=tmp_path / "ahead")
    assert forecast.population["year"].iloc[-1] == later
    assert str(later) in (tmp_path / "ahead" / "report.html").read_text()


def test_a_hindcast_and_a_forecast_take_dates_and_their_covariates(tmp_path):
    model = drifting(step=lambda x, p, draw: draw.normal(x + p.drift * p.rain, 1), times=DATES, covariates={"rain": Y})
    predictions = sealpop.hindcast([model], from_year="2021-05-01", ess=100, workers=1, out=tmp_path).predictions
    assert predictions[["origin", "year", "horizon"]].to_numpy().tolist() == [["2021-05-01", "2021-06-01", 1]]
    fit = sealpop.fit(model, ess=100, workers=1)
    forecast = sealpop.forecast(fit, years=1, covariates={"rain": {"2021-07-01": 1e6, "2021-06-15": 0}})
    assert forecast.posterior["state_2021-07-01"] == pytest.approx(1e6 * fit.posterior["drift"], abs=20)
