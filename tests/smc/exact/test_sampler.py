from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import integrate, stats
from support import (
    REFERENCE_EVIDENCE,
    SERIES,
    assert_is_prior,
    assert_matches_kalman,
    assert_matches_reference,
    assert_moments,
    assert_same_posterior,
    seal_model,
    small_model,
)

import sealpop
from sealpop.models.distributions import Beta
from sealpop.models.observations import ConstantCV
from sealpop.models.priors import Parameter, Priors
from sealpop.models.seals.model import SealModel
from sealpop.models.seals.processes import Process


def run(model, **options):
    return sealpop.fit(model, engine="exact", **{"workers": 1} | options)


@pytest.mark.parametrize("name", REFERENCE_EVIDENCE)
def test_it_matches_the_reference(name):
    fit = run("british", survey=name == "british")
    assert fit.converged and fit.summary["ess"][:10].min() >= 4000
    assert fit.log_evidence == pytest.approx(REFERENCE_EVIDENCE[name], abs=0.2)
    assert_matches_reference(fit, name, 0.1, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE_EVIDENCE)
def test_reported_errors_match_the_spread_across_seeds(name):
    fits = [run("british", survey=name == "british", seed=seed, workers=None) for seed in range(1, 13)]
    for fit in fits:
        assert fit.converged and fit.log_evidence == pytest.approx(REFERENCE_EVIDENCE[name], abs=0.2)
        assert_matches_reference(fit, name, 0.1, 0.1)
    means = np.array([[*fit.summary["mean"], fit.log_evidence] for fit in fits])
    errors = np.array([[*fit.summary["mcse"], fit.log_evidence_mcse] for fit in fits])
    ratios = means.var(axis=0, ddof=1) / np.square(errors).mean(axis=0)
    print(name, "spread over reported error:", np.sqrt(ratios).round(2), "overall", np.sqrt(ratios.mean()).round(2))
    low, high = stats.chi2(11).ppf([1e-4, 1 - 1e-4]) / 11
    assert ((low < ratios) & (ratios < high)).all()
    # The quantities are correlated, so their average counts as only half of them.
    assert abs(ratios.mean() - 1) < 3.5 * np.sqrt(2 / (11 * 7))


def test_it_matches_the_kalman_filter():
    assert_matches_kalman(run(sealpop.linear_gaussian(SERIES)))


@pytest.mark.parametrize("years", [1, 4])
def test_with_no_data_it_returns_the_prior(years):
    fit = run(seal_model(years=years, missing=range(1, years)))
    assert_is_prior(fit.posterior)
    assert abs(fit.log_evidence) < 4.5 * fit.log_evidence_mcse


def enumerate_tiny(counts, alphas, most=40):
    """Likelihood and last-year pup moments by summing over every state: pups, yearlings, breeders."""
    n = np.arange(most)
    centre = stats.truncnorm(-3, np.inf, counts[0], counts[0] / 3)
    below = [
        integrate.quad(lambda m, x=x: centre.pdf(m) * stats.uniform(m / 1.3, m * 1.3 - m / 1.3).cdf(x), 1e-9, 12)[0]
        for x in n + 0.5
    ]
    recruit = stats.binom.pmf(n, n[:, None], 0.5 * 0.8 / (1 + 1.5 * (n[:, None] / 4) ** 2))
    survive = stats.binom.pmf(n, (n[:, None] + n)[..., None], 0.85)
    found = []
    for alpha in alphas:
        breeders = np.vstack([n == 0, stats.nbinom.pmf(n - n[1:, None], n[1:, None], alpha)])
        mass = np.einsum("p,py,pb->pyb", np.diff(below, prepend=0), recruit, breeders)
        for count in counts[1:]:
            mass = np.einsum("pB,pY->YB", np.einsum("pyb,ybB->pB", mass, survive), recruit)
            mass = mass * stats.binom.pmf(n[:, None], n, alpha)[:, None]
            mass *= 1 if np.isnan(count) else stats.norm.pdf(count, n, np.maximum(n, 1) / 3)[:, None, None]
        found.append([mass.sum(axis=(1, 2)) @ n**power for power in range(3)])
    return np.array(found).T


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedCrowding(SealModel):
    def derive(self, params):
        return params | {"pup_crowding": 1.5}


@pytest.mark.parametrize("engine", ["exact", "liu-west"])
def test_a_tiny_population_matches_enumeration(engine):
    counts = sealpop.Counts(2000, ("Rock",), np.array([[2.0], [3], [np.nan], [2], [5], [4]]))
    fixed = {"adult_survival": 0.85, "max_pup_survival": 0.8, "density_shape": 2.0, "precision": 9.0, "capacity": 4.0}
    parameters = [Parameter(name, name, value) for name, value in (fixed | {"adults_per_female": 1.0}).items()]
    priors = Priors((*parameters, Parameter("fecundity", "alpha", Beta(2, 2, 0.5, 1))), counts.regions)
    model = FixedCrowding(name="tiny", counts=counts, priors=priors, observation=ConstantCV(), breeding_age=2)
    effort = {"ess": 10_000} if engine == "exact" else {"particles": 5000, "runs": 30, "discount": 1}
    fit = sealpop.fit(model, engine=engine, workers=1, **effort)

    nodes, weights = np.polynomial.legendre.leggauss(16)
    alphas = 0.75 + nodes / 4
    mass, pups, squares = (
        enumerate_tiny(counts.values[:, 0], alphas) * weights / 4 * stats.beta(2, 2, 0.5, 0.5).pdf(alphas)
    )
    evidence = mass.sum()
    assert fit.log_evidence_mcse < 0.02 and abs(fit.log_evidence - np.log(evidence)) < 4.5 * fit.log_evidence_mcse
    for label, (first, second) in {
        "alpha": (mass @ alphas, mass @ alphas**2),
        "pups_2005": (pups.sum(), squares.sum()),
    }.items():
        assert_moments(fit.posterior, label, first / evidence, np.sqrt(second / evidence - (first / evidence) ** 2))


@dataclass(frozen=True)
class Swap(Process):
    """A tenth of each region's breeders move to the other."""

    couples_regions = True

    def __call__(self, state, params, draw, t):
        leaving = draw.binomial(state[-1], 0.1)
        return [*state[:-1], state[-1] - leaving + leaving[..., ::-1, :]]


def coupled_model():
    model = small_model(60, years=7, regions=2)
    return replace(model, processes=(model.processes[0], Swap(), model.processes[1]))


@pytest.mark.slow
@pytest.mark.parametrize("build", [lambda: small_model(12, years=6), coupled_model], ids=["a few dozen", "coupled"])
def test_it_matches_the_unsmoothed_filter(build):
    model = build()
    exact = run(model, ess=2000)
    # Particles that each carry a ψ seldom keep a high one, so their SD for it is a tenth too low, and looks precise.
    options = {"discount": 1, "integrate_precision": True, "particles": 100_000, "runs": 24}
    particles = sealpop.fit(model, engine="liu-west", workers=1, **options)
    assert exact.converged
    assert_same_posterior(exact.posterior, particles.posterior, exact.headline, most=0.15)
    error = np.hypot(exact.log_evidence_mcse, particles.log_evidence_mcse)
    assert error < 0.1 and abs(exact.log_evidence - particles.log_evidence) < 4.5 * error
