"""`to_pymc` as PyMC's own functions meet it. Only the slow tests compile it with Numba."""

from dataclasses import replace

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats
from support import SERIES, assert_is_prior, assert_same_posterior, kalman_answer, seal_model

import sealpop
from sealpop.models import Gamma, HalfNormal, LogNormal, NormalErrors, PoissonCounts, Uniform
from sealpop.models.observations import Survey
from sealpop.models.priors import Coordinates
from sealpop.montecarlo.readings import Random, generator
from sealpop.pymc.densities import posterior_data
from sealpop.pymc.target import Target
from sealpop.results import Posterior

MODEL = replace(seal_model(years=5, missing=[2]), surveys=(Survey(1987, (0,), Gamma(9, 2000, 5000)),))


@pytest.fixture(autouse=True)
def without_numba(request):
    """Nor a C compiler, which a scan would otherwise call. Only samplers need the speed."""
    samples = request.node.get_closest_marker("slow") and "density" not in request.node.name
    with pytensor.config.change_flags(**{} if samples else {"mode": "FAST_COMPILE", "cxx": ""}):
        yield


def values_of(pymc_model, model, theta, noise):
    """PyMC's point, where each value is on the scale of `Coordinates`."""
    u, rows = Coordinates(model.priors, model.ridge).from_theta(theta)[:, 0], model.priors.rows
    point = {pymc_model.rvs_to_values[pymc_model[p.symbol]].name: u[rows[p.name]] for p in model.priors.free}
    return point | {"first_noise": noise[0][..., 0], "noise": np.array(noise[1:])[..., 0]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pure"),
    [
        *[("seals", False), ("new parts", False), ("gompertz", False), ("streams", False), ("streams", True)],
        *[pytest.param(name, True, marks=pytest.mark.slow) for name in ("seals", "new parts")],
    ],
)
def test_it_has_the_density_that_the_nuts_engine_samples_and_can_be_extended(name, pure):
    model = MODEL
    if name == "new parts":
        counts = sealpop.load_model(regions=["Orkney", "North Sea"]).counts
        model = sealpop.load_model("drifting", pups=replace(counts, values=counts.values[:5]), method_change=[1987])
        model = model.with_priors(chi=(Gamma(4, 5000, 100), LogNormal(10, 1)), rho=Uniform(1, 9), psi=HalfNormal(200))
    if name == "gompertz":
        model = sealpop.load_model(name, data=[5.0, 7, 6, 9])
    if name == "streams":
        model = sealpop.state_space(
            pd.DataFrame({"time": [1, 2, 3], "a": [0.5, np.nan, 0.2], "b": [np.nan, 3.0, 1.0]}),
            priors={"sigma": HalfNormal(1)},
            first=lambda p, draw: draw.normal(0.0, 1.0),
            step=lambda x, p, draw: draw.normal(x, p.sigma),
            observe={"a": lambda x, p: x, "b": lambda x, p: p.xp.exp(x)},
            errors={"a": NormalErrors(0.5), "b": PoissonCounts()},
        )
    target, free, rng = Target(model), len(model.priors.labels), generator(0)
    point, data = 0.3 * rng.standard_normal(target.density.sizes[0]), posterior_data(model, target.settings)
    point[:free] = target.coordinates.from_theta(model.priors.sample(rng, 1))[:, 0]
    theta, noise, *_ = target.unpack(point[:, None])
    jacobian = target.coordinates.to_theta(point[:free, None])[1] - model.priors.log_density(theta)

    with sealpop.to_pymc(model, pure=pure) as pymc_model:
        pm.Normal("tagging", pymc_model[model.priors.labels[0]], 0.1, observed=0.95)
    values = values_of(pymc_model, model, theta, noise)
    expected = target.density(point, data) - jacobian + stats.norm(theta[0], 0.1).logpdf(0.95)
    assert pymc_model.compile_logp(jacobian=False)(values) == pytest.approx(expected.item())
    slope = pymc_model.compile_dlogp([pymc_model["first_noise"], pymc_model["noise"]])(values)
    np.testing.assert_allclose(slope, target.density(point, data, np.ones(1))[free:], rtol=1e-6, atol=1e-9)


def test_the_pure_graph_of_a_seal_model_builds():
    assert {"phi_a", "pups"} <= set(sealpop.to_pymc(MODEL, pure=True).named_vars)


def test_the_pure_graph_has_second_derivatives():
    model = sealpop.load_model("gompertz", data=[5.0, 7, 6, 9])
    compiled, pure = sealpop.to_pymc(model), sealpop.to_pymc(model, pure=True)
    with pytest.raises(NotImplementedError, match="pure=True"):
        compiled.d2logp()
    point, step = compiled.initial_point(), 1e-5
    point["noise"] += 0.3
    slope, symbol = compiled.compile_dlogp(), compiled.value_vars[0].name
    above, below = (slope(point | {symbol: point[symbol] + change}) for change in (step, -step))
    second = pytensor.grad(pure.dlogp(pure.free_RVs[:1])[0], pure.rvs_to_values[pure["noise"]])
    curvature = pure.compile_fn(second, inputs=pure.value_vars, on_unused_input="ignore")(point).ravel()
    expected = ((above - below) / (2 * step))[-len(curvature) :]
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(curvature, expected, rtol=1e-5, atol=1e-6)


def test_code_that_tensors_cannot_run_is_explained():
    def step(x, p, draw):
        return draw.normal(np.where(x > 1, p.a * x, x), 1.0)

    model = sealpop.state_space([5, 9, 7], priors={"a": Uniform(0, 1)}, first=5, step=step, errors=NormalErrors(1.0))
    with pytest.raises(sealpop.InputError, match=r"p\.xp"):
        sealpop.to_pymc(model, pure=True)


@pytest.mark.slow
def test_a_jax_sampler_on_the_pure_graph_agrees_with_the_exact_engine():
    pytest.importorskip("numpyro")
    with sealpop.to_pymc(MODEL, pure=True):
        options = {"nuts": {"target_accept": 0.95, "chain_method": "sequential"}, "progressbar": False}
        trace = pm.sample(1000, tune=400, chains=2, nuts_sampler="numpyro", random_seed=1, **options)
    theirs = sealpop.read_draws(trace, MODEL).posterior
    assert_same_posterior(theirs, sealpop.fit(MODEL, workers=1).posterior, MODEL.priors.labels)


@pytest.mark.slow
def test_its_prior_predictive_is_the_truncated_prior_and_the_exact_first_year():
    prior = pm.sample_prior_predictive(1200, sealpop.to_pymc(MODEL), random_seed=1)
    drawn = {name: x.values[0] for name, x in prior["prior"].data_vars.items()}
    parameters = {label: drawn[label.partition("[")[0]].ravel() for label in MODEL.priors.labels}
    assert_is_prior(Posterior(parameters, np.zeros(1200), np.zeros(1200), "independent"))
    assert MODEL.priors.allows(np.stack(list(parameters.values()))).all()
    assert np.allclose(drawn["phi_a"], 0.8 + 0.17 * drawn["phi_a_unit"]) and "omega_excess" in drawn

    z = (prior["prior_predictive"]["count"].values[0, :, 0] / drawn["pups"][:, 1, 0] - 1) * np.sqrt(drawn["psi"])
    assert stats.kstest(z, "norm").pvalue > 1e-4
    # With precise counts the first pups are nearly uniform, which a normal draw would not be.
    precise = MODEL.with_priors(psi=10_000)
    pups = pm.draw(sealpop.to_pymc(precise)["pups"][0, 0], 1200, random_seed=2)
    exact = precise.first_state(
        precise.params(precise.priors.sample(generator(3), 50_000)), Random(generator(4), 50_000)
    )
    assert stats.ks_2samp(pups, exact[0][0]).pvalue > 1e-3 and pups.max() < 1.02 * exact[0].max()


def test_new_counts_give_the_density_of_a_new_model():
    values = MODEL.counts.values * np.linspace(1.3, 0.9, 5)[:, None]
    changed, new = sealpop.to_pymc(MODEL), sealpop.to_pymc(replace(MODEL, counts=replace(MODEL.counts, values=values)))
    point, logp = changed.initial_point(), changed.compile_logp()
    before = logp(point)
    pm.set_data({"counts": values}, model=changed)
    assert logp(point) == pytest.approx(new.compile_logp()(point)) != before
    with pytest.raises(sealpop.InputError, match="other times"):
        pm.set_data({"counts": values[:3]}, model=changed)
    with pytest.warns(UserWarning, match="gaps"):
        pm.set_data({"counts": np.nan_to_num(values, nan=5000)}, model=changed)


def test_it_can_be_observed_and_sent_to_another_process():
    original = sealpop.to_pymc(MODEL)
    point = original.initial_point() | {"rho_log__": np.log(3.0)}
    expected = original.compile_logp(jacobian=False)(point)
    observed = cloudpickle.loads(cloudpickle.dumps(pm.observe(original, {"rho": 3.0})))
    del point["rho_log__"]
    assert observed.compile_logp(jacobian=False)(point) == pytest.approx(expected)


def test_log_likelihoods_are_those_of_each_count_and_the_survey():
    pymc_model = sealpop.to_pymc(MODEL)
    trace = pm.sample_prior_predictive(5, pymc_model, random_seed=1)
    trace["posterior"] = drawn = trace["prior"].to_dataset()
    found = pm.compute_log_likelihood(trace, model=pymc_model, progressbar=False)["log_likelihood"]
    assert list(found["cell"].values) == ["Orkney 1985", "Orkney 1987", "Orkney 1988"]
    pups, adults = (drawn[name].sel(year=1987, region="Orkney") for name in ("pups", "adults"))
    expected = stats.norm(pups, pups / np.sqrt(drawn["psi"])).logpdf(MODEL.counts.values[3, 0])
    np.testing.assert_allclose(found["count"].sel(cell="Orkney 1987"), expected)
    np.testing.assert_allclose(found["survey"][..., 0], stats.gamma(9, 5000, 2000).logpdf(adults))


def test_predictions_from_a_saved_fit_keep_its_states_or_are_refused(tmp_path):
    sealpop.fit(MODEL, ess=200, workers=1, out=tmp_path)
    tree, options = az.from_netcdf(tmp_path / "posterior.nc"), {"model": sealpop.to_pymc(MODEL), "progressbar": False}
    with pytest.raises(sealpop.InputError, match=r"freeze_vars=\['pups', 'adults', 'total'\]"):
        pm.sample_posterior_predictive(tree, **options)
    found = pm.sample_posterior_predictive(tree, freeze_vars=["pups", "adults", "total"], random_seed=1, **options)
    count, drawn = found["posterior_predictive"]["count"].sel(cell="Orkney 1988"), tree["posterior"]
    z = (count / drawn["pups"].sel(year=1988, region="Orkney") - 1) * np.sqrt(drawn["psi"])
    assert stats.kstest(z.values.ravel(), "norm").pvalue > 1e-4


@pytest.mark.slow
def test_pymcs_own_sampler_agrees_with_the_exact_engine():
    model = seal_model("Outer Hebrides")
    with sealpop.to_pymc(model):
        trace = pm.sample(1000, tune=400, chains=2, nuts_sampler="nutpie", target_accept=0.95, random_seed=1)
    drawn = {label: trace["posterior"][label.partition("[")[0]].values.ravel() for label in model.priors.labels}
    theirs = Posterior(drawn, np.zeros(2000), np.arange(2000) // 1000, "chains")
    assert_same_posterior(theirs, sealpop.fit(model, workers=1).posterior, model.priors.labels)


@pytest.mark.slow
def test_pymcs_smc_finds_the_kalman_filters_evidence():
    with sealpop.to_pymc(sealpop.linear_gaussian(SERIES)):
        trace = pm.sample_smc(1000, chains=6, cores=2, random_seed=1, progressbar=False)
    ends = [
        np.array(chain, dtype=float).ravel()
        for chain in trace["sample_stats"]["log_marginal_likelihood"].values.tolist()
    ]
    found = [chain[np.isfinite(chain)][-1] for chain in ends]
    assert stats.sem(found) < 0.1 and abs(np.mean(found) - kalman_answer()[0]) < 6 * stats.sem(found)
