"""What a general model makes of its data: several series, late starts, and which row a covariate belongs to."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_moments

import sealpop
from sealpop.compare.selection import Selection
from sealpop.models import HalfNormal, NormalErrors, Observation, state_space
from sealpop.models.arrays import NUMPY
from sealpop.models.draws import Expected
from sealpop.report.words import answer

FRAME = pd.DataFrame({"year": range(2001, 2009), "y": np.arange(8) / 2, "rain": [3, 0, 5, 1, 0, 4, 1, 2.0]})
DATA, RAIN = FRAME[["year", "y"]], FRAME["rain"]
LATE = pd.DataFrame(
    {"year": range(2011, 2017), "Trawl": [3.1, 2.8, 2.9, 2.5, 2.6, 2.2], "Longline": [None, None, 1.4, 1.2, 1.3, 1.1]}
)


def walk(data, **changes):
    parts = {
        "priors": {"s": HalfNormal(1)},
        "first": lambda p, draw: draw.normal(0, 1),
        "step": lambda x, p, draw: draw.normal(x, p.s),
        "errors": NormalErrors(0.5),
    }
    return state_space(data, **parts | changes)


def rainy(data, covariates):
    return walk(data, covariates=covariates, observe=lambda x, p: x + p.rain)


@pytest.mark.parametrize(
    ("data", "covariates"),
    [
        (DATA[2:], FRAME[["year", "rain"]].to_dict("list")),
        (DATA[2:], {"Year": FRAME["year"][::-1], "rain": RAIN[::-1]}),
        (DATA[2:], {"rain": RAIN}),
        (DATA[2:], {"rain": RAIN[2:]}),
        (DATA[2:].drop(4), {"rain": RAIN}),
        (DATA[2:][::-1].reset_index(drop=True), {"rain": RAIN[2:][::-1].reset_index(drop=True)}),
        (FRAME["y"][2:], {"rain": RAIN}),
        (DATA.set_index("year")[2:], {"rain": FRAME.set_index("year")["rain"]}),
        (pd.DataFrame({"t": range(3, 9), "y": 1.0}), {"t": range(1, 9), "rain": list(RAIN)}),
        ([1.0] * 6, {"t": range(8), "rain": [*RAIN[2:], 9, 9]}),
    ],
)
def test_a_covariate_follows_its_own_times_or_index(data, covariates):
    assert rainy(data, covariates).covariate_values["rain"].ravel().tolist() == [5, 1, 0, 4, 1, 2]


def test_a_covariate_with_no_times_is_noted_or_questioned():
    assert "first is taken for time 2003" in " ".join(rainy(DATA[2:], {"rain": list(RAIN)}).counts.notes)
    with pytest.raises(sealpop.InputError, match="could follow the rows or the times"):
        rainy(DATA[::-1], {"rain": list(RAIN)})
    long = pd.DataFrame({"year": [2001, 2002] * 2, "site": list("AABB"), "count": 1.0, "rain": [1, 2, 3, 4]})
    with pytest.raises(sealpop.InputError, match="columns year and region"):
        rainy(long.drop(columns="rain"), {"rain": long["rain"]})
    by_site = rainy(long.drop(columns="rain"), long.drop(columns="count").to_dict("list"))
    assert by_site.covariate_values["rain"][..., 0].tolist() == [[1, 3], [2, 4]]


def test_future_covariates_may_be_dated():
    model = rainy(DATA, {"rain": RAIN}).extended(2, {"year": [2008, 2009, 2010], "rain": [9, 7, 8]})
    assert model.covariate_values["rain"].ravel()[-3:].tolist() == [2, 7, 8]


def test_a_subclass_reads_parameters_as_attributes():
    class Own(Observation):
        def sd(self, true, params, se, xp=NUMPY):
            return params.k + 0 * params.year

    model = walk([1.0, 2], priors={"s": 1.0, "k": HalfNormal(1)}, errors=Own())
    assert model.log_likelihood(1, np.ones((1, 1)), {"k": 0.3}) == pytest.approx(stats.norm(1, 0.3).logpdf(2))
    with pytest.raises(sealpop.InputError, match="'k' is no parameter or covariate; the model has s"):
        walk([1.0, 2], errors=Own())


def test_columns_are_not_the_parts_of_a_state():
    model = walk(LATE, first=(1.0, 2.0), step=lambda x, p, draw: (draw.normal(x[0], p.s), x[1]))
    assert "Every column measures its first part" in model.counts.notes[-1]


def test_a_late_series_starts_from_its_own_row():
    model = walk(
        LATE,
        first=lambda p, draw: p.first_value + 100 * p.t + p.rain,
        covariates={"rain": [10, 20, 30, 40, 50, 60]},
        starts_from_data=True,
    )
    assert model.first_state({"s": np.ones(1)}, Expected())[0].ravel() == pytest.approx([113.1, 331.4])


@pytest.mark.parametrize("name", ["local-level", "gompertz"])
def test_a_late_series_has_the_likelihood_that_it_has_alone(name):
    values = {"sigma": 0.2, "tau": 0.15} | ({"r": 0.4, "K": 2.0} if name == "gompertz" else {})
    kept, level = np.exp(-values.get("r", 0)), np.log(values.get("K", 1))
    expected = 0.0
    for column in ("Trawl", "Longline"):
        y = LATE[column].dropna().to_numpy(float)
        if name == "gompertz":
            y = np.log(y)
            expected -= y[1:].sum()
        mean, variance = y[0], 0.15**2
        for value in y[1:]:
            mean, variance = level + kept * (mean - level), kept**2 * variance + 0.2**2
            expected += stats.norm(mean, np.sqrt(variance + 0.15**2)).logpdf(value)
            gain = variance / (variance + 0.15**2)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    result = sealpop.likelihood(name, data=LATE, parameters=values)
    assert abs(result.log_likelihood - expected) < 4 * result.mcse + 1e-6 < 0.2


def test_each_series_is_headlined_and_their_sum_is_called_one():
    model = sealpop.load_model("local-level", data=LATE).with_priors(sigma=1e-6, tau=HalfNormal(0.3))
    fit = sealpop.fit(model, ess=300, workers=1)
    each = ["state_2011[Trawl]", "state_2016[Trawl]", "state_2013[Longline]", "state_2016[Longline]"]
    assert list(fit.summary["quantity"]) == ["tau", *each, "state_2013", "state_2016"]
    # With no process noise, a level is the mean of its series.
    spread = np.sqrt(fit.posterior.mean(fit.posterior["tau"] ** 2) / 4)
    assert_moments(fit.posterior, "state_2016[Longline]", 1.25, spread)
    assert "level in 2016, Trawl at 2." in answer(fit) and "level in 2016, Longline at 1." in answer(fit)
    assert model.plain_name("state_2016") == "level in 2016, summed over the series"
    first_years = fit.population.groupby("region")["year"].min().to_dict()
    assert first_years == {"Trawl": 2011, "Longline": 2013, "Total": 2013}
    averaged = Selection({"one": fit, "other": fit}, {}).population
    assert averaged["mean"].to_numpy() == pytest.approx(fit.population["mean"])
    assert "Longline starts from its first value, at time 2013" in model.counts.notes[-1]
