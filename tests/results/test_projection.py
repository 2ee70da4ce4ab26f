from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import SERIES, assert_moments, assert_same_posterior, kalman_answer, seal_model

import sealpop
from sealpop.models.model import UNNAMED
from sealpop.montecarlo.readings import Random, generator
from sealpop.results.wording import rounded


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    sealpop.fit(seal_model(years=15), ess=1500, workers=1, out=folder)
    return folder


@pytest.mark.slow
def test_a_forecast_is_the_fit_with_those_years_missing(saved):
    longer = sealpop.fit(seal_model(years=23, missing=range(15, 23)), ess=1500, workers=1, seed=1)
    assert_same_posterior(sealpop.forecast(saved, years=8).posterior, longer.posterior, ["pups_2006", "adults_2006"])


def test_a_model_of_real_numbers_forecasts_as_a_kalman_filter_does():
    fit = sealpop.fit(sealpop.linear_gaussian(SERIES), ess=3000, workers=1)
    found = sealpop.forecast(fit, years=3)
    assert_moments(found.posterior, "state_14", *kalman_answer(np.r_[SERIES, [np.nan] * 3])[1]["state_14"])
    assert "pbr" not in found.outlook and "seal" not in repr(found)
    with pytest.raises(sealpop.InputError, match="no way to remove"):
        sealpop.forecast(fit, removals=10)


def test_removals_bring_decline_and_never_negative_numbers(saved):
    left, hunted = (sealpop.forecast(saved, years=6, removals=taken) for taken in (0, 30_000))
    assert left.outlook["probability_of_decline"].iloc[-1] < 0.5 < hunted.outlook["probability_of_decline"].iloc[-1]
    assert hunted.posterior["total_2004"].min() == 0
    table = pd.DataFrame({"year": [1998], "region": ["orkney"], "adults": [5000]})
    culled = sealpop.forecast(saved, years=1, removals=table).posterior
    lost = left.posterior["adults_1999"] - culled["adults_1999"]
    assert abs(culled.mean(lost) - 5000 * culled.mean(culled["phi_a"])) < 4.5 * culled.mcse(lost) + 5


def test_the_command_states_the_potential_biological_removal(saved, command, tmp_path):
    code, out, _ = command("forecast", saved, "--years", 3, "--recovery", 1, "--out", "ahead")
    outlook, posterior = pd.read_csv(tmp_path / "ahead/outlook.csv").iloc[-1], sealpop.load_fit(saved).posterior
    least = np.quantile(posterior["total_1998"], 0.2, weights=posterior.weights.normalised, method="inverted_cdf")
    assert code == 0 and "Rmax = 0.12" in out and outlook["pbr"] == pytest.approx(0.06 * least)
    assert f"is {rounded(outlook['pbr'])} a year" in " ".join(out.split()) and "Nmin" in out
    assert pd.read_csv(tmp_path / "ahead/population.csv")["year"].max() == 2001
    assert command("forecast", "ahead")[0] == 2


def test_removals_that_empty_the_population_are_not_reported_as_taken(saved):
    found = sealpop.forecast(saved, years=6, removals=30_000)
    posterior, row = found.posterior, found.scenarios.iloc[-1]
    taken = np.mean([np.minimum(posterior[f"total_{year}"], 30_000) for year in range(1998, 2004)], axis=0)
    assert row["taken"] == pytest.approx(posterior.mean(taken)) and row["taken"] < 20_000
    assert row["probability_of_extinction"] == pytest.approx(1) and row["probability_of_shortfall"] == pytest.approx(1)
    text = " ".join(found.findings)
    assert "dies out" in text and "chance of extinction" in text and "can be taken" in text and "0 to 0" not in text


def test_a_few_removals_are_not_rounded_away():
    model, size = seal_model(years=3).removing([[1984, 0, 0, 0, 3]]), 20_000
    state = [np.full((1, size), 50.0)] * 7
    after = model.processes[0](state, {"adults_per_female": 1.7}, Random(generator(0), size), 1)
    lost = (50 - after[0] + 1.7 * (300 - sum(after[1:]))).ravel()
    assert abs(lost.mean() - 3) < 4.5 * lost.std() / np.sqrt(size) and all((n % 1 == 0).all() for n in after)


def test_several_levels_stand_beside_none_with_the_chance_of_falling_below_a_size(saved, command, tmp_path):
    code, out, _ = command("forecast", saved, "--years", 4, "--removals", "9000,3000", "--below", 60_000, "--out", "a")
    table = pd.read_csv(tmp_path / "a/scenarios.csv")
    assert code == 0 and table["removals"].tolist() == [0, 3000, 9000] and "With 9,000 removals" in out
    alone = sealpop.forecast(saved, years=4, removals=3000).posterior
    dips = np.any([alone[f"total_{year}"] < 60_000 for year in range(1999, 2003)], axis=0)
    assert 0 < table["probability_below"][1] == pytest.approx(alone.mean(1.0 * dips))
    assert table["median"].is_monotonic_decreasing and table["taken"].tolist() == pytest.approx([0, 3000, 9000])
    code, _, err = command("forecast", saved, "--removals", "3,000")
    assert code == 2 and "Write 3000" in err


def test_catch_options_come_on_top_of_the_known_catches():
    known, more = (pd.DataFrame({"year": [1998], "adults": [number]}) for number in (3000, 1000))
    fit = sealpop.fit(pups=seal_model(years=15).counts, harvest=known, ess=300, workers=1)
    before, after = (sealpop.forecast(fit, years=1, removals=option) for option in (None, {"quota": more}))
    posterior = after.posterior
    lost = before.posterior["adults_1999"] - posterior["adults_1999"] - 1000 * posterior["phi_a"]
    assert abs(posterior.mean(lost)) < 4.5 * posterior.mcse(lost) < 100
    assert after.scenarios[["option", "removals"]].values.tolist() == [["known catches only", 3000], ["quota", 4000]]
    assert after.scenarios["median"][0] == before.scenarios["median"].item()
    assert all("known catches in the model's harvest table, 3,000" in repr(one) for one in (before, after))


def test_every_catch_option_has_a_name_of_its_own(saved, tmp_path):
    table, file = pd.DataFrame({"year": [1998], "pups": [400]}), tmp_path / "no removals.csv"
    table.to_csv(file, index=False)
    forecast = sealpop.forecast(saved, years=1, removals=[table, table, file, 400, 400])
    names = ["no removals (2)", "option 1", "option 2", "no removals", "400 a year", "400 a year (2)"]
    assert sorted(forecast.scenarios["option"]) == sorted(names) and "“option 1”" in repr(forecast)


def test_a_refusal_names_a_model_once_whether_or_not_it_has_a_name():
    fit = sealpop.fit(sealpop.linear_gaussian(SERIES), ess=100, workers=1)
    for name, opening in ((UNNAMED, "The model"), ("walk", "The “walk” model")):
        with pytest.raises(sealpop.InputError, match=f"^{opening} has no way"):
            sealpop.forecast(replace(fit, model=replace(fit.model, name=name)), removals=10)
