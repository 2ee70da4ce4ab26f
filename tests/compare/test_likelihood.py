"""Likelihoods against statsmodels' Kalman filter, and against filters on a grid written from the equations."""

import io

import numpy as np
import pandas as pd
import pytest
from likelihoods import gompertz_as_one_normal, growth_on_a_grid, kalman, ricker_on_a_grid
from scipy import optimize, stats
from support import seal_model

import sealpop
from sealpop import InputError
from sealpop.compare.likelihood import Estimate, doubts
from sealpop.models import Beta, BinomialCounts, state_space
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.montecarlo.readings import Random, generator
from sealpop.smc.weights import log_mean_with_error

RICKER = {"log_r": 3.8, "sigma": 0.3, "phi": 10}
SEALS = {"phi_a": 0.95, "phi_pmax": 0.5, "alpha": 0.9, "rho": 6, "psi": 30, "omega": 1.7, "chi": 15_000}


def data_of(name):
    return sealpop.load_model(name).counts.values[:, 0]


def test_the_command_prints_the_niles_kalman_likelihood(command):
    code, out, err = command("likelihood", "local-level", "--set", "sigma=38.329", "--set", "tau=122.877")
    table = pd.read_csv(io.StringIO(out))
    assert code == 0 and list(table) == ["log_likelihood", "mcse"] and "first value" in err
    found, error = table.iloc[0]
    assert abs(found - kalman(data_of("local-level"))(38.329, 122.877)) < 4.5 * error + 1e-6 < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reference", "parameters"),
    [
        ("gompertz", gompertz_as_one_normal, {"r": 0.3, "K": 90, "sigma": 0.08, "tau": 0.12}),
        ("ricker", ricker_on_a_grid, RICKER),
        ("growth", growth_on_a_grid, {"sigma": 3.2, "tau": 1}),
    ],
)
def test_a_nonlinear_preset_equals_its_reference(name, reference, parameters):
    found = sealpop.likelihood(name, parameters=parameters, mcse=0.05)
    assert not found.problems
    assert abs(found.log_likelihood - reference(data_of(name), **parameters)) < 4.5 * found.mcse < 0.25


def test_the_answer_holds_where_the_data_are_very_unlikely():
    y, poor = data_of("ricker")[:12], {"log_r": 2.5, "sigma": 0.2, "phi": 10}
    found = sealpop.likelihood("ricker", data=sealpop.Counts(1, ("a", "b"), np.c_[y, y]), parameters=poor, mcse=0.2)
    assert not found.problems
    assert abs(found.log_likelihood - 2 * ricker_on_a_grid(y, **poor)) < 4.5 * found.mcse < 1


def test_a_few_dominant_runs_or_none_are_warned_of():
    assert "too low" in doubts(Estimate(-10.0, 0.01, 3.0), 0.02)[0] and not doubts(Estimate(-10.0, 0.01, 300.0), 0.02)
    never = state_space(
        [3, 9], priors={"p": Beta(1, 1)}, first=5, step=lambda n, p, draw: n, errors=BinomialCounts("p")
    )
    found = sealpop.likelihood(never, parameters={"p": 0.5}, mcse=1)
    assert found.log_likelihood == -np.inf and "zero" in found.problems[0]


@pytest.mark.slow
def test_the_stated_error_is_the_scatter_between_seeds():
    y = data_of("ricker")[:12]
    model, right = sealpop.load_model("ricker", data=y), ricker_on_a_grid(y, **RICKER)
    found = [sealpop.likelihood(model, parameters=RICKER, mcse=0.1, seed=seed) for seed in range(20)]
    squares = sum(((one.log_likelihood - right) / one.mcse) ** 2 for one in found)
    assert stats.chi2.ppf(0.0005, 20) < squares < stats.chi2.isf(0.0005, 20)


def test_four_regions_of_seals_equal_the_mean_over_unguided_paths():
    counts = sealpop.load_model().counts
    found = sealpop.likelihood(pups=counts.head(4), parameters=SEALS | {"chi[inner hebrides]": 4000})
    assert found.parameters["chi[Inner Hebrides]"] == 4000 and found.parameters["chi[Orkney]"] == 15_000
    params, draw = found.model.params(np.array(list(found.parameters.values()))[:, None]), Random(generator(1), 100_000)
    path, _ = run_forward(found.model, params, lambda t: draw)
    right, error = log_mean_with_error(path_log_likelihood(found.model, path, params))
    assert abs(found.log_likelihood - right) < 4.5 * np.hypot(error, found.mcse) < 0.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rho": None}, "has none for rho"),
        ({"psi": -1}, "cannot be negative"),
        ({"phi_a": 1.2}, "phi_a"),
        ({"phi_pmax": 0.01}, "rules these values out|undefined"),
        ({"adult_survival": 0.9}, "the same parameter"),
        ({"chi[Skye]": 1}, "the regions are Orkney"),
        ({"rho": np.nan}, "finite"),
    ],
)
def test_values_that_mean_nothing_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        sealpop.likelihood(seal_model(years=4), parameters={k: x for k, x in (SEALS | changes).items() if x})


@pytest.mark.slow
def test_a_slice_and_a_profile_of_the_nile_are_the_kalman_filters():
    y, grid = data_of("local-level")[:40], [5, 20, 40, 70, 110, 160]
    model, right = sealpop.load_model("local-level", data=y), kalman(y)
    held = sealpop.likelihood_profile(model, "sigma", grid, parameters={"sigma": 1, "tau": 150}, workers=1)
    for row in held.table.itertuples():
        assert abs(row.log_likelihood - right(row.sigma, 150)) < 4.5 * row.mcse + 1e-6 < 0.25

    def highest(sigma):
        return -optimize.minimize_scalar(lambda tau: -right(sigma, tau), bounds=(1, 400)).fun

    profile = sealpop.likelihood_profile(model, "sigma", grid, workers=1)
    assert profile.maximised == ["tau"] and not profile.problems
    for row in profile.table.itertuples():
        assert abs(row.log_likelihood - highest(row.sigma)) < 4.5 * row.mcse + 0.03
    top = max(map(highest, grid))
    assert [top - highest(end) for end in profile.interval] == pytest.approx([1.92, 1.92], abs=0.4)
    assert profile.plot().axes[0].lines[0].get_ydata() == pytest.approx(profile.table["log_likelihood"])


def test_filters_of_a_given_size_are_unbiased_and_scatter_as_its_root(command):
    values, parameters = data_of("local-level")[:20], {"sigma": 40, "tau": 120}
    model, exact = sealpop.load_model("local-level", data=values), kalman(values)(40, 120)
    few, many = (sealpop.likelihood(model, parameters=parameters, particles=size) for size in (30, 480))
    precise = sealpop.likelihood(model, parameters=parameters, particles=30, mcse=0.01)
    for result in (few, many, precise):
        assert abs(result.log_likelihood - exact) < 4.5 * result.mcse and not result.problems
    assert 3 < few.runs.std() / many.runs.std() < 5.5 and precise.mcse <= 0.01
    code, out, err = command("likelihood", "local-level", "--set", "sigma=40", "--set", "tau=120", "--particles", 2)
    assert code == 0 and out.startswith("log_likelihood,mcse,runs,run_sd") and "more particles" in err
    with pytest.raises(InputError, match="particles"):
        sealpop.likelihood(model, parameters=parameters, particles=0)
