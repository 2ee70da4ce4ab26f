"""The compiled density and its gradient, against the NumPy model that the other engines run."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import seal_model

import sealpop
from sealpop.compiler.native import compiled
from sealpop.models import HalfNormal, Normal, Process, StudentErrors
from sealpop.models.draws import Relaxed
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.montecarlo.readings import generator
from sealpop.pymc.chains import Pace
from sealpop.pymc.densities import posterior_data
from sealpop.pymc.target import Centred, Frame, Target, sampling_coordinates
from sealpop.runs import Runner


@dataclass(frozen=True)
class Storm(Process):
    """Every third year, and only in the first region."""

    def __call__(self, state, params, draw, t):
        spared = np.where(np.arange(len(state[0])) == 0, 0.8, 1.0)[:, None] if t % 3 == 0 else 1.0
        return [draw.binomial(state[0], 0.95 * spared), *state[1:]]


@dataclass(frozen=True)
class Interpolated(Process):
    def __call__(self, state, params, draw, t):
        return [state[0] * np.interp(state[0], [0, 1e5], [1, 0.5]), *state[1:]]


def with_process(model, process):
    return replace(model, processes=(*model.processes, process))


def shortened(name, years=6, **options):
    counts = sealpop.load_model(name).counts
    short = replace(counts, values=counts.values[:years], se=None if counts.se is None else counts.se[:years])
    return sealpop.load_model(name, pups=short, **options)


def with_covariate():
    """Two series from a known first state, with the draws and errors that seals do not use."""

    def step(n, p, draw):
        return draw.poisson(n * draw.gamma(20, 0.05) * np.exp(p.slope * p.rain))

    priors, data = {"slope": Normal(0, 0.1), "tau": HalfNormal(9)}, [[50, 48], [np.nan, 61], [58, 55]]
    rain = {"rain": [0.0, 1.0, -0.5]}
    return sealpop.state_space(data, priors=priors, first=50, step=step, errors=StudentErrors("tau"), covariates=rain)


MODELS = {
    "british": sealpop.load_model,
    "one year": lambda: seal_model(years=1),
    "movement": lambda: shortened("edds"),
    "drifting": lambda: shortened("drifting", method_change=[1987], likelihood_power=0.5),
    "ricker": lambda: shortened("ricker"),
    "covariate": with_covariate,
    "own process": lambda: with_process(shortened("british"), Storm()),
    "untraceable": lambda: with_process(seal_model(years=4, missing=[2]), Interpolated()),
}


def log_determinant(function, x, nudge=1e-5):
    steps = nudge * np.eye(len(x))
    return np.linalg.slogdet((function(x[:, None] + steps) - function(x[:, None] - steps)) / (2 * nudge))[1]


@pytest.mark.parametrize("name", MODELS)
def test_the_density_and_its_gradient_are_the_numpy_models(name):
    model, rng = MODELS[name](), generator(1)
    target, free = Target(model), len(model.priors.labels)
    density, data = target.density, posterior_data(model, target.settings)
    assert ("interp" in density.note) if name == "untraceable" else not density.obstacle
    point = 0.3 * rng.standard_normal(density.sizes[0])
    point[:free] = target.coordinates.from_theta(model.priors.sample(rng, 1))[:, 0]

    theta, noise, *_ = target.unpack(point[:, None])
    draws, params = [Relaxed(year) for year in noise], model.params(theta)
    path, _ = run_forward(model, params, draws.__getitem__)
    expected = model.priors.log_density(theta) + path_log_likelihood(model, path, params)
    expected += np.sum(draws[0].log_correction) + stats.norm.logpdf(point[free:]).sum()
    expected += log_determinant(lambda u: target.coordinates.to_theta(u)[0], point[:free])
    assert density(point, data) == pytest.approx(expected, abs=1e-5)

    slope, way = density(point, data, np.ones(1)), 1e-6 * rng.standard_normal((len(point), 5))
    change = density.tape(point[:, None] + way, data) - density.tape(point[:, None] - way, data)
    np.testing.assert_allclose(slope @ way, change[0] / 2, rtol=1e-4)


def test_nutpie_can_run_code_that_was_not_compiled():
    target = Target(MODELS["untraceable"]())
    trace = target.sample(1, Runner(2), "", Pace(), tune=5, draws=5, maxdepth=2)
    assert np.isfinite(trace["energy"]).all() and len(np.unique(trace["point"][0])) > 4


def test_the_centred_density_is_that_of_the_states():
    model = sealpop.load_model("local-level", data=[3.0, 4.0, np.nan, 2.5])
    target, levels, sigma, tau = Target(model, Centred), np.array([3.2, 3.7, 3.0, 2.9]), 0.7, 0.4
    theta = np.array([[sigma], [tau]])
    expected = model.priors.log_density(theta) + np.log(sigma * tau) + stats.norm(3, tau).logpdf(levels[0])
    expected += stats.norm(0, sigma).logpdf(np.diff(levels)).sum() + stats.norm(0, tau).logpdf([0.3, -0.4]).sum()
    found = target.density(np.append(np.log(theta), levels), posterior_data(model, target.settings))
    assert found == pytest.approx(expected) and not target.relaxes


def test_other_counts_of_the_same_shape_compile_nothing():
    model = seal_model(years=5)
    name, misses = Target(model).density.name, compiled.cache_info().misses
    assert Target(model.with_values(1.5 * model.counts.values)).density.name == name
    assert compiled.cache_info().misses == misses


BRITISH = sampling_coordinates(sealpop.load_model(regions=["Orkney"]))


@given(st.lists(st.floats(-5, 5), min_size=7, max_size=7))
def test_any_point_slides_to_parameters_that_the_prior_allows_and_back(point):
    theta, log_prior = BRITISH.to_theta(np.array(point)[:, None])
    assert BRITISH.changes and np.isfinite(log_prior)
    np.testing.assert_allclose(BRITISH.from_theta(theta)[:, 0], point, atol=1e-4)


def test_a_frame_makes_skewed_and_correlated_draws_normal_and_has_its_jacobian():
    frame, rng = Frame(sealpop.linear_gaussian([1.0, 2.0])), generator(2)
    z = np.cumsum(rng.standard_normal((3, 20_000)), axis=0)
    plain = np.stack([np.exp(0.5 * z[0]), 3 * z[1] + 10, z[2]])
    settings, points = frame.learn(plain)
    again, log_jacobian = frame.apply(points, settings)
    np.testing.assert_allclose(again, plain, atol=1e-3)
    assert abs(stats.skew(points[0])) < 0.15 * stats.skew(plain[0])
    np.testing.assert_allclose(np.corrcoef(points), np.eye(3), atol=1e-9)
    assert log_jacobian[0] == pytest.approx(log_determinant(lambda x: frame.apply(x, settings)[0], points[:, 0]))
