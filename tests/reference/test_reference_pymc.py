"""The reference PyMC model against `to_pymc`'s, and against the exact engine."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import integrate, stats
from support import assert_same_posterior

import sealpop
from sealpop.models.draws import Relaxed, scattered_log_density
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.reference import pymc_model
from sealpop.reference.model import COUNTS
from sealpop.reference.pymc_model import build


def test_its_log_density_is_that_of_the_engines_relaxation():
    """Term by term, since the engines integrate equation 4 out, and give the first pups a z of their own."""
    british, rng = sealpop.load_model(), np.random.default_rng(0)
    theta = np.array([[0.95, 0.45, 0.9, 5, 150, 1.7, 16_000, 3100, 11_800, 17_800]]).T
    params, noise, y = british.params(theta), rng.standard_normal((27, 7, 4, 1)), COUNTS.to_numpy()[0]
    path = run_forward(british, params, lambda t: Relaxed(noise[t]))[0]
    phi_a, phi_pmax, alpha, rho, psi, omega, *chi = theta[:, 0]
    born, centre = path[0, 0, :, 0], path[0, 0, :, 0] * 1.05
    values = {
        "phi_a_unit": (phi_a - 0.8) / 0.17,
        "phi_pmax": phi_pmax,
        "alpha_unit": (alpha - 0.6) / 0.4,
        "rho": rho,
        "psi": psi,
        "omega_excess": omega - 1.6,
        "chi": chi,
        "centre": centre,
        "first_pups": born,
        "first_noise": noise[0, 1:, :, 0],
        "noise": noise[1:, ..., 0],
    }
    built = build(COUNTS, survey=True)
    for variable in built.free_RVs:
        built.set_initval(variable, None)  # PyMC cannot rewrite a model that has them.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        logp = pm.model.transform.conditioning.remove_value_transforms(built).compile_logp()

    def first_pups(m):
        return stats.truncnorm.pdf(m, -np.sqrt(psi), np.inf, y, y / np.sqrt(psi)) / (m * (1.3 - 1 / 1.3))

    # The reference leaves out the truncation's constant, and two of its priors are on a unit range.
    prior = british.priors.log_density(theta) + np.log(british.priors.mass * 0.17 * 0.4)
    states = stats.norm.logpdf(noise).sum() - stats.norm.logpdf(noise[0, 0]).sum() + np.log(first_pups(centre)).sum()
    expected = (prior + states + path_log_likelihood(british, path, params)).item()
    assert np.isfinite(expected) and logp(values) == pytest.approx(expected, abs=1e-6)
    assert logp(values | {"phi_pmax": 0.1}) == -np.inf

    m = np.linspace(born / 1.3, 1.3 * born, 2001)
    engines = scattered_log_density(born, y, y / np.sqrt(psi), 1.3)
    np.testing.assert_allclose(np.log(integrate.simpson(first_pups(m), x=m, axis=0)), engines, atol=1e-6)


@pytest.mark.slow
def test_its_posterior_is_the_exact_engines():
    model = sealpop.load_model(regions=["Outer Hebrides"])
    example = pymc_model.__doc__.splitlines()[2].strip().removeprefix("trace = ")
    trace = eval(example.replace("chains=4", "chains=4, random_seed=1"), {"pm": pm, "build": build, "COUNTS": COUNTS})
    assert az.rhat(trace, var_names=[one.symbol for one in model.priors.free]).to_dataset().to_array().max() < 1.01
    labels = [*model.priors.labels, "pups_1984[Outer Hebrides]", "adults_2010[Outer Hebrides]"]
    theirs, exact = sealpop.read_draws(trace, model), sealpop.fit(model, workers=1)
    assert_same_posterior(theirs.posterior, exact.posterior, labels, most=0.1)
