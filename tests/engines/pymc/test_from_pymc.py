"""PyMC models, translated, against grids, Kalman filters and enumeration."""

from functools import cache
from itertools import product

import in_pymc
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import shared

import sealpop
from sealpop.errors import InputError
from sealpop.models import translated as parts
from sealpop.models.draws import Relaxed
from sealpop.models.translated import is_pymcs_own

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
Y = np.array([0.3, 1.1, 0.2, 2.0, 1.4, 2.2])


def forward(first, moves, likelihoods):
    """The log likelihood and the last state's distribution, on a grid of states."""
    chances, total = first, 0.0
    for t, likelihood in enumerate(likelihoods):
        chances = (chances @ moves if t else chances) * likelihood
        total, chances = total + np.log(chances.sum() + 1e-300), chances / (chances.sum() + 1e-300)
    return total, chances


def walking(x, first, mean, sd, likelihoods):
    moves = stats.norm.pdf(x, mean[:, None], sd) + 1e-300
    total, last = forward(first.pdf(x) * (x[1] - x[0]), moves / moves.sum(axis=1, keepdims=True), likelihoods)
    return total, last @ x


def volatility(mu, sigma):
    x, y = np.linspace(-4, 4, 161), in_pymc.volatility_data()
    return walking(x, stats.norm(0, 0.8), 0.95 * x, sigma, stats.norm.pdf(y[:, None], 0, np.exp((mu + x) / 2)))


def walk(sigma, beta):
    x, (y, effort) = np.linspace(-1, 5, 201), in_pymc.walk_data()
    likelihoods = np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(x + beta * effort[:, None])), nan=1.0)
    return walking(x, stats.norm(2, 1), x, sigma, likelihoods)


def ar2(a, b):
    y, effect = in_pymc.ar2_data(), np.diag([2.0, 2.0, *np.ones(58)])
    for t in range(2, 60):
        effect[t] += a * effect[t - 1] + b * effect[t - 2]
    among = effect @ effect.T + 0.25 * np.eye(60)
    solved = np.linalg.solve(among, y)
    return -(y @ solved + np.linalg.slogdet(2 * np.pi * among)[1]) / 2, (y - 0.25 * solved)[-1]


def sde(pull, sigma):
    x = np.linspace(-3, 3, 151)
    likelihoods = stats.norm.pdf(in_pymc.sde_data()[:, None], x, 0.3)
    return walking(x, stats.norm(1, 0.5), x + 0.1 * pull * (x - x**3), np.sqrt(0.1) * sigma, likelihoods)


def epidemic(beta, reported):
    ill = np.arange(in_pymc.PEOPLE + 1)
    moves = stats.binom.pmf(ill, in_pymc.PEOPLE, 1 - 0.98 * np.exp(-beta * ill[:, None] / in_pymc.PEOPLE))
    total, last = forward(moves[3], moves, stats.binom.pmf(in_pymc.epidemic_data()[:, None], ill, reported))
    return total, last @ ill


def chain(stay, high):
    moves = np.array([[stay, 1 - stay], [1 - stay, stay]])
    total, last = forward(moves[0], moves, stats.norm.pdf(in_pymc.chain_data()[:, None], [0, high]))
    return total, last[1]


# For each parameter: its prior, and a range that holds its posterior.
GRIDS = {
    volatility: [(stats.norm(-1, 1), -3.5, 1), (stats.halfnorm(0, 0.5), 0.0, 0.6)],
    walk: [(stats.halfnorm(0, 0.3), 0.0, 0.45), (stats.norm(0, 1), -0.1, 0.7)],
    ar2: [(stats.norm(0, 0.5), 0.1, 1.45), (stats.norm(0, 0.5), -1, 0.35)],
    sde: [(stats.halfnorm(0, 2), 0, 5), (stats.halfnorm(0, 1), 0.1, 1.6)],
    epidemic: [(stats.halfnorm(0, 2), 0.8, 9), (stats.beta(6, 4), 0.2, 1)],
    chain: [(stats.beta(8, 2), 0.65, 1), (stats.uniform(0.5, 3.5), 1, 3)],
}


@cache
def fitted(name):
    return sealpop.fit(getattr(in_pymc, name)(), ess=2000, workers=1)


@pytest.mark.parametrize("exact", [x if x is walk else pytest.param(x, marks=pytest.mark.slow) for x in GRIDS])
def test_the_evidence_and_posterior_are_those_of_a_grid(exact):
    size = 100 if exact is epidemic else 26  # Its posterior is a long, narrow ridge.
    points = np.array(list(product(*(a + (b - a) * (np.arange(size) + 0.5) / size for _, a, b in GRIDS[exact]))))
    terms, last = np.transpose([exact(*point) for point in points])
    for x, (prior, a, b) in zip(points.T, GRIDS[exact], strict=True):
        terms += prior.logpdf(x) + np.log((b - a) / size)
    fit, weights = fitted(exact.__name__), special.softmax(terms)
    assert fit.converged and abs(fit.log_evidence - special.logsumexp(terms)) < 4 * fit.log_evidence_mcse
    labels = [*fit.posterior.labels, f"{fit.main_quantity}_{fit.posterior.years[-1]}"]
    for label, values in zip(labels, [*points.T, last], strict=True):
        found = fit.posterior.estimate(fit.posterior[label])
        assert abs(found["mean"] - weights @ values) < 4 * found["mcse"], label


def test_results_have_the_users_names_and_serve_posterior_predictive_draws():
    tree, quick = fitted("walk").to_arviz(), {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
    posterior = tree["posterior"]
    assert set(posterior.data_vars) == {"sigma", "beta", "level", "abundance"}
    assert posterior["level"].dims == ("chain", "draw", "season") and posterior["season"][0] == 1975
    np.testing.assert_allclose(posterior["abundance"], np.exp(posterior["level"]))
    drawn = pm.sample_posterior_predictive(tree, in_pymc.walk(), random_seed=0, **quick)
    y, effort = in_pymc.walk_data()
    means = np.exp(posterior["level"].values + posterior["beta"].values[..., None] * effort)[0][:, ~np.isnan(y)]
    residuals = (drawn["posterior_predictive"]["y_observed"].values[0] - means) / np.sqrt(means)
    assert abs(residuals.std() - 1) < 4 / np.sqrt(residuals.size)


def level(name="x", **options):
    sd = pm.HalfNormal(f"{name}_sd")
    return pm.GaussianRandomWalk(name, 0, sd, init_dist=pm.Normal.dist(), shape=len(Y), **options)


def two_series():
    pm.Normal("y", level() + level("z"), 1, observed=Y)


def lagged():
    x = level()
    pm.Normal("y", x[1:] - 0.5 * x[:-1], 1, observed=Y[1:])


def repeated_and_static():
    x, tau = level(), pm.HalfCauchy("tau", 1)
    pm.Normal("y", x[[0, 0, 2, 2, 5, 3]], tau, observed=Y)
    pm.LogNormal("measured", pt.log(tau), 0.2, observed=0.8)


def student_volatility():
    pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=pt.exp(-2 * level()), observed=Y)


def regression():
    beta = pm.Normal("beta", 0, 1, shape=2)
    mean = pt.exp(level() + pm.Data("X", np.column_stack([Y, Y**2])) @ beta / 9)
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("size", 5, 1), observed=np.rint(Y))


def hierarchical():
    drift = pm.Normal("drift", pm.StudentT("centre", nu=3), pm.InverseGamma("spread", 3, 2))
    x = pm.RandomWalk("x", init_dist=pm.Normal.dist(), innovation_dist=pm.StudentT.dist(4, mu=drift), steps=5)
    pm.Bernoulli("y", logit_p=x, observed=Y > 1)


def vector():
    cov = pt.as_tensor([[1.0, 0.5], [0.5, 2.0]]) * pm.TruncatedNormal("scale", 1, 1, lower=0.2)
    x = pm.MvGaussianRandomWalk("x", np.zeros(2), cov=cov, init_dist=pm.MvNormal.dist([0, 0], np.eye(2)), steps=5)
    pm.Normal("y", x, 1, observed=np.column_stack([Y, -Y]))


def regimes():
    moves = pm.Dirichlet("moves", 1 + 4 * np.eye(3))
    means = pm.Normal("means", 0, 2, shape=3, transform=pm.distributions.transforms.ordered)

    def step(z, rng, moves):
        return pm.Categorical.dist(moves[z], rng=rng, return_next_rng=True)[::-1]

    z = pm.CustomDist("z", moves, dist=lambda moves, size: in_pymc.scanned(step, np.int64(0), len(Y), moves))
    pm.Normal("y", means[z], pm.HalfNormal("sds", shape=3)[z], observed=Y)


def hidden_part():
    def step(x, rng, beta):
        rng, caught = pm.Binomial.dist(x[0], 1 - pt.exp(-beta * x[1] / 30), rng=rng, return_next_rng=True)
        rng, cured = pm.Binomial.dist(x[1], 0.3, rng=rng, return_next_rng=True)
        return pt.stack([x[0] - caught, x[1] + caught - cured]), rng

    def infected(beta, size):
        return in_pymc.scanned(step, pt.as_tensor(np.array([27, 3])), len(Y), beta)[:, 1]

    pm.Poisson("y", pm.CustomDist("ill", pm.HalfNormal("beta"), dist=infected) + 0.1, observed=np.rint(Y))


def with_updates():
    """As PyMC's own examples write a scan."""

    def series(start, rho, sigma, size):
        def step(x, rho, sigma):
            new = rho * x + pm.Normal.dist(sigma=sigma)
            return new, pm.pytensorf.collect_default_updates([new])

        return pytensor.scan(step, outputs_info=[start], non_sequences=[rho, sigma], n_steps=len(Y), strict=True)[0]

    x = pm.CustomDist("x", pm.Normal("start"), pm.Weibull("rho", 3, 0.5), pm.HalfStudentT("sigma", 4, 1), dist=series)
    pm.Normal("y", x, 1, observed=Y)


def not_centred():
    x = pm.HalfNormal("sigma") * pm.Normal("z", shape=30).cumsum()
    pm.Normal("y", x, 1, observed=np.tile(Y, 5))


def built(body):
    with pm.Model() as model:
        body()
    return model


WITH_DENSITIES = [two_series, lagged, repeated_and_static, student_volatility, regression, hierarchical, vector]
WITH_DENSITIES += [regimes, with_updates, not_centred]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("body", [*WITH_DENSITIES, hidden_part])
def test_a_translation_proves_itself(body):
    checked_by = "log density, at" if body in WITH_DENSITIES else "simulations of 'ill'"
    assert checked_by in sealpop.from_pymc(built(body)).counts.notes[-1]


@pytest.mark.parametrize(
    ("table", "name", "wrong", "body"),
    [
        (parts.OPERATIONS, "Sub", lambda xp, a, b: a - 1.1 * b, lagged),
        (parts.DRAWS, "normal", lambda draw, mean, sd: draw.normal(mean, 1.05 * sd), two_series),
        (parts.DRAWS, "binomial", lambda draw, n, p: draw.binomial(n, 0.7 * p), hidden_part),
    ],
)
def test_a_wrong_translation_is_an_error(monkeypatch, table, name, wrong, body):
    monkeypatch.setitem(table, name, wrong)
    with pytest.raises(InputError, match="is not the PyMC model's"):
        sealpop.from_pymc(built(body))


@pytest.mark.parametrize(
    ("body", "said"),
    [
        (lambda: pm.Normal("y", pt.sort(level()), 1, observed=Y), "'y'.*operation .*Sort"),
        (lambda: pm.Normal("y", pt.arctan(level()), 1, observed=Y), "'y'.*operation arctan"),
        (lambda: pm.Laplace("y", level(), 1, observed=Y), "'y'.*it is laplace"),
        (lambda: pm.Normal("y", level(), pt.exp(level("z")), observed=Y), "'y'.*separate ways"),
        (lambda: pm.Normal("y", pm.Flat("a") + level(), 1, observed=Y), "'a'.*flat"),
        (lambda: pm.Potential("soft", -(pm.Normal("y", x := level(), 1, observed=Y) - x).sum()), "'soft'.*Potential"),
        (lambda: pm.Normal("y", pm.Normal("mean"), 1, observed=Y), "latent time series"),
        (lambda: pm.Normal("y", level(transform=pm.distributions.transforms.ordered), 1, observed=Y), "'x'.*Ordered"),
    ],
)
def test_anything_else_is_refused_by_name(body, said):
    with pytest.raises(InputError, match=said):
        sealpop.from_pymc(built(body))


@pytest.mark.parametrize("ends", [(0.5, np.inf), (-np.inf, -9), (-1, 2), (21, 22)])
def test_a_truncated_normal_has_scipys_quantiles(ends):
    z = np.linspace(-5, 5, 21)
    found = parts.DRAWS["truncated_normal"](Relaxed([z]), 1.0, 2.0, *ends)
    np.testing.assert_allclose(found, stats.truncnorm.ppf(special.ndtr(z), *(np.array(ends) - 1) / 2, 1, 2), atol=1e-6)


def test_a_changed_model_is_no_longer_sampled_as_the_users_own():
    model = sealpop.from_pymc(built(lagged))
    assert is_pymcs_own(model) and not is_pymcs_own(model.with_priors(x_sd=1.0))
    assert not is_pymcs_own(sealpop.simulate(model).model)


def test_the_command_line_takes_a_model_from_a_file(command, tmp_path):
    (tmp_path / "mine.py").write_text("import in_pymc\n\nmodel = in_pymc.ar2()\ntwin = in_pymc.ar2_twin\n")
    for name in ("model", "twin"):
        code, out, err = command("simulate", f"mine.py:{name}", "--out", name)
        assert code == 0, out + err
    assert pd.read_csv(tmp_path / "model/pups.csv").shape == pd.read_csv(tmp_path / "twin/pups.csv").shape
    assert "it defines model" in command("fit", "mine.py:modl")[2]
    assert "already built" in command("fit", "mine.py:model", "--region", "A")[2]


@pytest.mark.slow
def test_compare_tells_a_pymc_user_whether_nuts_was_right(tmp_path):
    comparison = sealpop.compare_engines(in_pymc.ar2(), out=tmp_path)
    assert comparison.verdict("pymc") == "agrees" and "your own" in comparison.others[0].diagnostics["sampler"]
    assert sealpop.load_fit(tmp_path / "exact").log_evidence == comparison.reference.log_evidence


@pytest.mark.slow
def test_the_british_model_with_whole_seals():
    reference = pd.read_csv(shared("reference/british-no-survey.csv"), index_col=0)
    fit = sealpop.fit(in_pymc.british(), ess=2000)
    weights = fit.posterior.weights.normalised
    variables = fit.model.variables(fit.model.params(fit.posterior.theta), fit.posterior.population)
    draws = {name: values for name, (_, values) in variables.items()}
    found = {name: draws[name] for name in ("phi_a", "phi_pmax", "alpha", "rho", "psi")}
    found |= {label: fit.posterior[label] for label in fit.posterior.labels if label.startswith("chi")}
    found |= {f"adults_{year}": draws["adults"][year - 1984] for year in (1984, 2008, 2010)}
    assert fit.converged and len(found) == 12
    for label, values in found.items():
        assert abs(weights @ values - reference["mean"][label]) < 0.1 * reference["sd"][label], label
