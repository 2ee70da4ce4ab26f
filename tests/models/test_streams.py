"""Several measurements of one state, against a multivariate normal's own density and conditional moments."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_moments

import sealpop
from sealpop import InputError
from sealpop.models import HalfNormal, LogNormalErrors, Normal, NormalErrors, PoissonCounts, state_space
from sealpop.results.store import save_fit

NAN = np.nan
TABLE = pd.DataFrame(
    {
        "year": range(2001, 2009),
        "near": [0.4, 1.1, NAN, 2.0, 2.9, NAN, 3.1, 4.4],
        "far": [NAN, NAN, 4.6, 5.5, 6.1, 6.0, NAN, 9.9],
        "far SE": [NAN, NAN, 0.9, 0.5, 1.4, 0.7, NAN, 1.0],
        "other": range(8),
    }
)


def walk(near_sd=0.6, data=TABLE):
    return state_space(
        data,
        priors={"drift": Normal(0, 1)},
        first=lambda p, draw: draw.normal(0, 2),
        step=lambda x, p, draw: draw.normal(x + p.drift, 0.5),
        observe={"near": lambda x, p: x, "far": lambda x, p: 2 * x + 1},
        errors={"near": NormalErrors(near_sd), "far": NormalErrors("se")},
    )


def answer(near_sd):
    """The log evidence, and the posterior means and SDs of the drift and the eight states."""
    steps = np.arange(8)
    prior = np.zeros((9, 9))
    prior[1:, 1:] = 4 + 0.25 * np.minimum.outer(steps, steps)
    prior += np.outer([1, *steps], [1, *steps])
    values, sds = np.r_[TABLE["near"], TABLE["far"] - 1], np.r_[[near_sd] * 8, TABLE["far SE"]]
    seen = ~np.isnan(values)
    design = np.vstack([np.eye(9)[1:], 2 * np.eye(9)[1:]])[seen]
    covariance = design @ prior @ design.T + np.diag(sds[seen] ** 2)
    gain = prior @ design.T @ np.linalg.inv(covariance)
    variances = np.diag(prior - gain @ design @ prior).clip(0)
    return stats.multivariate_normal(cov=covariance).logpdf(values[seen]), gain @ values[seen], np.sqrt(variances)


ENGINES = {
    "exact": {"ess": 1000},
    "liu-west": {"particles": 10_000, "discount": 1},
    "nuts": {"ess": 400},
    "limit": {"ess": 400, "discount": 1},
    "pmmh": {"ess": 400},
    "pymc": {"ess": 400},
}
QUICK = ("exact", "liu-west")


@pytest.mark.parametrize("near_sd", [0.6, 0])
@pytest.mark.parametrize("engine", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in ENGINES])
def test_each_stream_has_its_own_signal_errors_and_gaps(engine, near_sd):
    fit = sealpop.fit(walk(near_sd), engine=engine, workers=1, **ENGINES[engine])
    log_evidence, means, sds = answer(near_sd)
    assert fit.converged
    for k, label in {0: "drift", 3: "state_2003", 6: "state_2006"}.items():
        assert_moments(fit.posterior, label, means[k], sds[k])
    if fit.log_evidence is not None:
        assert abs(fit.log_evidence - log_evidence) < 4.5 * fit.log_evidence_mcse < 0.2
    if not near_sd:
        assert fit.posterior["state_2005"] == pytest.approx(2.9)


@pytest.mark.slow
def test_abc_takes_streams():
    fit, (_, means, sds) = sealpop.fit(walk(), engine="abc", particles=300, runs=4), answer(0.6)
    for k, label in {0: "drift", 6: "state_2006"}.items():
        assert abs(fit.posterior.mean(fit.posterior[label]) - means[k]) < 0.3 * sds[k]


def test_tables_files_forecasts_and_hindcasts_are_by_stream(tmp_path):
    model = walk()
    assert "Not read as data: other." in model.counts.notes
    fit = sealpop.fit(model, ess=300, workers=1, out=tmp_path)
    assert fit.tables["residuals"].groupby("region").size().to_dict() == {"far": 5, "near": 6}
    tree = az.from_netcdf(tmp_path / "posterior.nc")
    np.testing.assert_array_equal(tree["observed_data"]["counts"].sel(stream="far"), TABLE["far"])
    assert tree["log_likelihood"]["data"].shape[-1] == 11
    assert "Signal of far" in (tmp_path / "report.html").read_text("utf-8")
    future = sealpop.forecast(fit, years=2).posterior
    np.testing.assert_allclose(future["signal_far_2010"], 2 * future["state_2010"] + 1)
    predicted = sealpop.hindcast(model, from_year=2007, years=1, ess=200, workers=1).predictions
    assert predicted["count"].tolist() == [4.4, 9.9] and predicted["region"].tolist() == ["near", "far"]
    assert predicted["mean"][1] == pytest.approx(2 * predicted["mean"][0] + 1, abs=0.1)


@pytest.mark.parametrize("names", [None, ("level", "double"), ("signal_strength", "double")])
def test_a_reopened_fit_leads_with_the_same_quantity(names, tmp_path):
    model = replace(walk(), report=names and dict(zip(names, [lambda x, p: x, lambda x, p: 2 * x], strict=True)))
    fit = sealpop.fit(model, ess=100, workers=1)
    save_fit(fit, tmp_path)
    reopened = sealpop.load_fit(tmp_path)
    assert reopened.headline == fit.headline and reopened.main_quantity == (names or ["state"])[0]
    if names is None:  # Files of earlier releases do not record it.
        assert replace(reopened, leads_with=None).main_quantity == "state"


def test_a_calibration_on_the_first_rows_shortens_every_stream():
    options = {"replicates": 2, "ess": 100, "workers": 1}
    cut, short = sealpop.calibrate(walk(), years=5, **options), sealpop.calibrate(walk(data=TABLE[:5]), **options)
    assert "state_2005" in cut.ranks and cut.ranks.equals(short.ranks)


def test_simulated_values_of_an_exact_stream_are_the_state_itself():
    simulated = sealpop.simulate(walk(0), seed=3)
    values, seen = simulated.model.observed.counts.values, TABLE[["near", "far"]].notna().to_numpy()
    np.testing.assert_array_equal(~np.isnan(values), seen)
    np.testing.assert_allclose(values[seen[:, 0], 0], simulated.truth.population["state"].ravel()[seen[:, 0]])
    assert not np.isclose(values[:, 0], TABLE["near"]).any()


def exactly(step, errors="tau"):
    return state_space(
        [0.2, 0.7, 0.5, 1.3, 1.1],
        priors={"s": HalfNormal(1), "tau": 0},
        first=lambda p, draw: draw.normal(0, 1),
        step=step,
        errors=NormalErrors(errors),
    )


def test_with_no_error_the_likelihood_is_the_walks_own_density():
    found = sealpop.likelihood(exactly(lambda x, p, draw: draw.normal(x, p.s)), parameters={"s": 0.5})
    assert found.log_likelihood == pytest.approx(-3.782, abs=0.001)


@pytest.mark.parametrize(
    ("step", "need"),
    [
        (lambda x, p, draw: draw.lognormal(x, p.s), "be linear in a normal draw"),
        (lambda x, p, draw: x + draw.gamma(2, p.s), "be linear in a normal draw"),
        (lambda x, p, draw: draw.normal(x, p.s * (1 + x * x)), "an SD that depends on parameters and covariates alone"),
    ],
)
def test_an_exact_stream_that_pins_no_draw_is_refused(step, need):
    with pytest.raises(InputError, match=need):
        exactly(step)


def two(data, errors, **options):
    parts = {"observe": {"a": lambda x, p: p.xp.exp(x), "b": lambda x, p: p.xp.exp(x)}} | options
    return state_space(
        data, priors={"s": HalfNormal(1)}, first=1.0, step=lambda x, p, d: d.normal(x, p.s), errors=errors, **parts
    )


def test_an_array_or_a_dictionary_will_do_and_one_errors_object_may_serve_all():
    columns = {"a": [3, 4, NAN], "b": [NAN, 2, 5]}
    by_name, by_place = two(columns, PoissonCounts()), two(np.transpose([*columns.values()]), PoissonCounts())
    assert by_name.observed.counts.digest() == by_place.observed.counts.digest()


@pytest.mark.parametrize(
    ("data", "errors", "message"),
    [
        ([[1, 2], [3, 0]], {"a": PoissonCounts(), "b": LogNormalErrors(0.1)}, r"b.*time 2: 0 is impossible"),
        ([[1, 2], [3, 1]], {"a": PoissonCounts()}, "must be the same"),
        ([[1, 2], [3, 1]], NormalErrors("se"), "a, time 1: the errors read a standard error"),
        ([[1, 2, 3]], PoissonCounts(), "have 3 columns"),
        (pd.DataFrame({"year": [2000, 2001], "a": [1, 2], "c": [1, 2]}), PoissonCounts(), "no region 'b'"),
    ],
)
def test_streams_that_do_not_match_their_table_are_refused(data, errors, message):
    with pytest.raises(InputError, match=message):
        two(data, errors)


def bootstrap(task, skipped=None):
    x, log_evidence = task.model.start(task.particles), 0.0
    for t in range(len(task.data)):
        x = task.model.step(t, x) if t else x
        mean, sd = task.model.moments(t, x)
        used = task.model.used[t] & (np.arange(2) != skipped)
        weights = np.exp(stats.norm.logpdf(task.data[t, used], mean[:, used], sd[:, used]).sum(axis=1))
        log_evidence += np.log(weights.mean())
        x = x[task.rng.choice(len(x), len(x), p=weights / weights.sum())]
    return {"log_evidence": log_evidence}


@pytest.mark.slow
def test_a_filter_that_skips_a_stream_fails_its_validation():
    options = {"parameters": {"drift": 0.5}, "workers": 1, "seconds": 10, "skip": ["far-outlier"]}
    assert sealpop.validate(bootstrap, walk(), **options).verdict == "passes"
    assert sealpop.validate(lambda task: bootstrap(task, skipped=1), walk(), **options).verdict == "fails"


@pytest.mark.slow
def test_the_budget_counts_every_stream():
    settings = {"discount": 1, "final_rejection": 0, "workers": 1}
    expected, error = sealpop.budget(walk(), **settings).demand["log_evidence"]
    runs = sealpop.fit(walk(), engine="liu-west", particles=2000, runs=200, **settings).diagnostics["run_log_evidence"]
    # A variance from 200 runs is good to a tenth.
    assert abs(2000 * np.var(runs, ddof=1) - expected) < 3.5 * np.hypot(error, 0.1 * expected)


def test_the_ensemble_kalman_filter_sees_every_stream():
    model = walk()
    posterior, (_, means, sds) = sealpop.fit(model, engine="enkf", workers=1, particles=2000).posterior, answer(0.6)
    assert_moments(posterior, "drift", means[0], sds[0])
