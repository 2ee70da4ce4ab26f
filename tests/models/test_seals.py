from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from support import seal_model

import sealpop
from sealpop import InputError
from sealpop.models.arrays import stack
from sealpop.models.draws import Expected, scattered_log_density
from sealpop.models.priors import Coordinates
from sealpop.montecarlo.readings import Quantiles, Random, generator

THETA = np.array([[0.95], [0.48], [0.9], [5.95], [112], [1.7], [17_800]])


def test_truncation_removes_a_third_of_the_prior():
    assert 1 - sealpop.load_model().priors.mass == pytest.approx(0.337, abs=4.5 * np.sqrt(0.22 / 200_000) + 5e-4)


def test_mean_dynamics_settle_at_capacity():
    model = seal_model()
    params = model.params(THETA)
    state = model.first_state(params, Expected())
    for _ in range(1500):
        state = model.next_state(state, params, Expected(), 1)
    assert state[0].item() == pytest.approx(17_800)


def test_a_year_has_the_means_and_variances_of_the_papers_equations():
    model, size = seal_model(), 200_000
    n = np.array([15_000, 900, 800, 700, 600, 500, 16_000.0])
    state = [np.full((1, size), count) for count in n]
    after = stack(model.next_state(state, model.params(THETA), Random(generator(0), size), 1))[:, 0]
    beta = (0.5 * 0.9 * 0.48 * 0.95**5 / 0.05 - 1) ** (1 / 5.95) / 17_800
    trials = np.array([n[5] + n[6], *n[:5], n[5] + n[6]])
    p = np.array([0.95 * 0.9, 0.5 * 0.48 / (1 + (beta * n[0]) ** 5.95), *[0.95] * 5])
    variance = trials * p * (1 - p)
    assert (np.abs(after.mean(axis=1) - trials * p) < 4.5 * np.sqrt(variance / size)).all()
    assert (np.abs(after.var(axis=1) / variance - 1) < 4.5 * np.sqrt(2 / size)).all()


def test_the_first_year_follows_the_first_count():
    model, size = seal_model(), 200_000
    state = stack(model.first_state(model.params(THETA), Random(generator(0), size)))[:, 0]
    errors = [state[0] - 4741 * (1.3 + 1 / 1.3) / 2, state[6] - state[0] / 0.9, state[3] - 0.95 * state[2]]
    for error in errors:
        assert abs(error.mean()) < 4.5 * error.std() / np.sqrt(size)
    assert not model.in_likelihood[0].any() and model.in_likelihood[1:].all()


@pytest.mark.parametrize(("sd", "factor"), [(8, 1.3), (0.5, 1.3), (150, 1.3), (8, 4)])
def test_the_scattered_density_is_that_of_its_definition(sd, factor):
    def direct(x):
        density = stats.truncnorm(-100 / sd, np.inf, 100, sd).pdf
        return integrate.quad(lambda m: density(m) / (m * (factor - 1 / factor)), x / factor, x * factor, points=[100])[
            0
        ]

    x = np.array([76.0, 90, 100, 129, 131])
    found = np.exp(scattered_log_density(x, np.array([100.0]), np.array([sd]), factor))
    np.testing.assert_allclose(found, [direct(value) for value in x], rtol=1e-4)


@pytest.mark.parametrize("sd", [150.0, 4000.0])
def test_noise_with_its_correction_gives_the_scattered_distribution(sd):
    size, arguments = 200_000, (np.array([1000.0]), np.array([sd]), 1.3)
    draw = Quantiles(generator(0).standard_normal((1, size)))
    values, weights = draw.scattered(*arguments), np.exp(draw.log_correction)
    direct = Random(generator(1), size).scattered(*arguments)
    for edge in (700, 1000, 1400, np.inf):
        below = weights * (values < edge)
        assert abs(below.mean() - (direct < edge).mean()) < 4.5 * below.std() * np.sqrt(2 / size)


def test_the_survey_is_the_shifted_gamma():
    model = sealpop.load_model()
    path = np.full((27, 2, 4, 2), 14_000.0) * [1, 0.5]
    found = model.log_survey(path, {"adults_per_female": 1.7})
    assert found[0] == pytest.approx(stats.gamma(12.95541, 59167.84161, 2719.37889).logpdf(1.7 * 56_000))
    assert found[1] == -np.inf


def test_the_survey_is_dropped_with_a_note_unless_all_its_regions_are_fitted():
    model = sealpop.load_model(regions=["outer hebrides"])
    assert model.surveys == () and model.counts.regions == ("Outer Hebrides",)
    assert "survey is left out" in model.counts.notes[0]


def test_ridge_coordinates_invert_and_carry_the_right_jacobian():
    model = seal_model()
    coordinates, theta = Coordinates(model.priors, model.ridge), model.priors.sample(generator(0), 50)
    u = coordinates.from_theta(theta)
    back, log_density = coordinates.to_theta(u)
    np.testing.assert_allclose(back, theta)
    steps = 1e-5 * np.eye(len(u))[:, :, None]
    jacobian = np.stack([(coordinates.to_theta(u + h)[0] - coordinates.to_theta(u - h)[0]) / 2e-5 for h in steps])
    expected = model.priors.log_density(theta) + np.linalg.slogdet(jacobian.T)[1]
    np.testing.assert_allclose(log_density, expected, atol=1e-5)


def test_a_region_without_counts_is_refused():
    counts = sealpop.load_model().counts
    with pytest.raises(InputError, match="no count for Inner Hebrides"):
        sealpop.load_model(pups=replace(counts, values=counts.values * [1, np.nan, 1, 1]))


def test_simulated_counts_scatter_about_the_truth_with_the_set_cv():
    errors = []
    for seed in range(20):
        simulation = sealpop.simulate(parameters={"psi": 100}, seed=seed)
        values = simulation.model.counts.values
        assert values[0].tolist() == [1325, 1332, 7594, 4741] and np.isnan(values[25, 1])
        errors += (values / simulation.truth.population["pups"][..., 0] - 1)[1:25].ravel().tolist()
    assert stats.kstest(errors, stats.norm(0, 0.1).cdf).pvalue > 1e-3
