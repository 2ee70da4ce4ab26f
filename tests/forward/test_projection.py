import numpy as np
import pandas as pd
import pytest
from support import SERIES, assert_moments, assert_same_posterior, kalman_answer, seal_model

import sealpop


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    sealpop.fit(seal_model(years=15), ess=1500, workers=1, out=folder)
    return folder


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
    assert pd.read_csv(tmp_path / "ahead/population.csv")["year"].max() == 2001
    assert command("forecast", "ahead")[0] == 2
