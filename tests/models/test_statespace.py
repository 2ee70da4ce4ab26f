"""Models written with `state_space`, and the textbook presets."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SERIES, assert_matches_kalman, assert_moments

import sealpop
from sealpop import InputError
from sealpop.models import Beta, BinomialCounts, Normal, NormalErrors, PoissonCounts, Uniform, state_space
from sealpop.models.classic.textbook import TEXTBOOK

FILTER = {"engine": "liu-west", "discount": 1, "particles": 5000, "runs": 12, "workers": 1}


def autoregression(data=SERIES, **changes):
    """`sealpop.linear_gaussian`, as a user would write it."""
    parts = {
        "priors": {"persistence": stats.beta(2, 2), "drift": Normal(0, 1)},
        "first": lambda p, draw: draw.normal(0, 1),
        "step": lambda x, p, draw: draw.normal(p.drift + p.persistence * x, 0.5),
        "errors": NormalErrors(1.0),
    }
    return state_space(data, **parts | changes)


@pytest.mark.parametrize("options", [{"ess": 3000, "workers": 1}, FILTER], ids=["exact", "filter"])
def test_three_functions_give_the_kalman_posterior(options):
    assert_matches_kalman(sealpop.fit(autoregression(pd.DataFrame({"t": range(12), "y": SERIES})), **options))


@pytest.mark.parametrize("options", [{"ess": 2000, "workers": 1}, FILTER], ids=["exact", "filter"])
def test_a_vector_state_with_covariates_in_two_series_is_a_regression(options):
    """Each series has its own random slope, and they share the covariate's effect."""
    rain, t = normals(0), np.arange(1, 7)
    y = 0.8 * rain + np.outer(t, [-0.5, 0.3]) + normals(1)

    def step(state, p, draw):
        level, slope = state
        level += slope
        return level, slope

    model = state_space(
        y,
        priors={"effect": Normal(0, 1)},
        first=lambda p, draw: (lambda slope: (slope, slope))(draw.normal(0, 0.5)),
        step=step,
        observe=lambda state, p: state[0] + p.effect * p.rain,
        errors=NormalErrors(lambda true, p: p.xp.sqrt(p.t)),
        covariates={"rain": rain},
    )
    design = np.column_stack([rain.T.ravel(), np.kron(np.eye(2), t[:, None])])
    weighted = design.T / np.tile(t, 2)
    covariance = np.linalg.inv(weighted @ design + np.diag([1, 4, 4]))
    mean, fit = covariance @ weighted @ y.T.ravel(), sealpop.fit(model, **options)
    for k, label in enumerate(["effect", "state2_6[series 1]", "state2_6[series 2]"]):
        assert_moments(fit.posterior, label, mean[k], np.sqrt(covariance[k, k]))


def normals(seed):
    return np.random.default_rng(seed).normal(size=(6, 2))


@pytest.mark.parametrize("options", [{"ess": 2000, "workers": 1}, FILTER], ids=["exact", "filter"])
def test_whole_animals_seen_binomially_match_enumeration(options):
    seen, n, grid = [9, 11, 6, 8, 4, 5], np.arange(60), (np.arange(100) + 0.5) / 100
    model = state_space(
        seen,
        priors={"s": Beta(4, 2)},
        first=lambda p, draw: draw.poisson(20),
        step=lambda n, p, draw: draw.binomial(n, p.s) + draw.poisson(2),
        errors=BinomialCounts(0.5),
    )
    arrivals, weights = stats.poisson.pmf(n - n[:, None], 2), stats.beta.pdf(grid, 4, 2) / 100
    for k, s in enumerate(grid):
        chances, step = stats.poisson.pmf(n, 20), stats.binom.pmf(n, n[:, None], s) @ arrivals
        for y in seen:
            chances = (chances * stats.binom.pmf(y, n, 0.5)) @ step
        weights[k] *= chances.sum()
    fit, mean = sealpop.fit(model, **options), np.average(grid, weights=weights)
    assert model.whole_numbers and not autoregression().whole_numbers
    assert_moments(fit.posterior, "s", mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights)))
    assert abs(fit.log_evidence - np.log(weights.sum())) < 4.5 * fit.log_evidence_mcse < 0.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": [1, -2], "errors": PoissonCounts()}, "time 2: -2 is impossible"),
        ({"data": [1, 2.5], "errors": PoissonCounts()}, "whole numbers"),
        ({"data": [["a"]]}, "finite numbers"),
        ({"errors": PoissonCounts}, "errors must be"),
        ({"errors": NormalErrors("tau")}, "reads 'tau'"),
        ({"step": lambda x, p, draw: p.drift + p.persistance * x}, "persistence"),
        ({"step": lambda x, p, draw: p.drift + x}, "reads the parameter 'persistence'"),
        ({"step": lambda x, p, draw: None}, "return the state"),
        ({"step": lambda x, p, draw: (x, p.drift * p.persistence)}, "same length"),
        ({"step": lambda x, p: x}, "3 were given"),
        ({"observe": lambda x, p: (x, x)}, "one number"),
        ({"priors": {"persistence": (0, 1), "drift": Uniform()}}, r"Uniform\(lower, upper\)"),
        ({"report": {"drift": lambda x, p: x}}, "both a parameter and a reported"),
        ({"report": {"noise": lambda x, p: x}}, "saved fits use"),
        ({"report": {"twice": lambda x, p: 2 * p.drift}}, "for each time"),
        ({"covariates": {"rain": [1, 2]}}, "no rain for 3"),
    ],
)
def test_a_mistake_is_named_when_the_model_is_made(changes, message):
    with pytest.raises(InputError, match=message):
        autoregression(**changes)


def test_only_a_covariate_that_nothing_reads_gets_a_note():
    model = autoregression(covariates={"rain": np.ones(12), "wind": np.ones(12)}, observe=lambda x, p: x + p.rain)
    assert model.counts.notes == ("Nothing in the model reads the covariate wind.",)


@pytest.mark.parametrize("name", TEXTBOOK)
def test_a_preset_prints_and_reads_its_own_simulations(name, command, tmp_path):
    (tmp_path / "mine.toml").write_text(command("preset", name)[1])
    preset, copy = sealpop.load_model(name), sealpop.load_model("mine.toml")
    assert copy.describe() | {"name": name} == preset.describe() and copy.counts.digest() == preset.counts.digest()
    assert command("simulate", name, "--years", 120, "--set", "sigma=0.5", "--seed", 2, "--out", "s")[0] == 0
    simulated = sealpop.simulate(name, years=120, parameters={"sigma": 0.5}, seed=2).model.counts.values
    assert simulated.shape == (120, 1) and np.isfinite(simulated).all()
    assert sealpop.load_model(name, data="s/pups.csv").counts.values == pytest.approx(simulated)


def test_a_saved_fit_of_a_preset_reopens_with_its_model(tmp_path):
    model = sealpop.load_model("growth", data=[3.1, -0.4, 9.2])
    sealpop.fit(model, **FILTER | {"particles": 200, "runs": 2}, out=tmp_path)
    reopened = sealpop.load_fit(tmp_path).model
    assert reopened.describe() == model.describe() and reopened.counts.digest() == model.counts.digest()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('model = "riker"', "ricker"),
        ('model = "ricker"', "names no data"),
        ('model = "ricker"\ndata = "none.csv"', "none.csv"),
        ('model = "ricker"\npups = "nile"', "line 2: pups: there is no such key"),
        ('model = "ricker"\ndata = "nile"\npriors.logr = 3', "log_r"),
        (
            'model = "ricker"\ndata = "nile"\npriors.sigma.normal = [0, 1]',
            "m.toml, line 3: priors.sigma.normal: it cannot be negative",
        ),
        ('model = "ricker"\ndata = "nile"\npriors.phi.gamma = [1]', "two numbers"),
        (
            'model = "ricker"\ndata = "nile"\npriors.phi.gamma = [1, "a"]',
            "priors.phi.gamma: it must be a positive number",
        ),
        ('model = "ricker"\ndata = "simulated-growth.csv"', "is impossible under PoissonCounts"),
    ],
)
def test_a_mistake_in_a_textbook_file_is_named(text, message, tmp_path):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        sealpop.load_model(tmp_path / "m.toml")


def test_a_seals_option_is_refused_on_a_textbook_model():
    with pytest.raises(InputError, match="--year-effect applies to seal models"):
        sealpop.load_model("ricker", year_effect="shared")


@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTBOOK)
def test_exact_is_calibrated_on_a_short_series_of_each_preset(name):
    assert sealpop.calibrate(name, years=10, replicates=40, ess=100, workers=1).passes


def test_a_textbook_files_numbers_stay_as_written_since_checkpoints_know_their_model_by_them(tmp_path):
    (file := tmp_path / "m.toml").write_text('model = "growth"\ndata = "nile"\npriors.tau.halfnormal = [2]\n')
    priors = sealpop.load_model(file).describe()["priors"]
    assert (priors["b"], priors["tau"]) == ("25", "HalfNormal(scale=2)")
