import arviz as az
import numpy as np
from scipy import stats
from support import assert_is_prior, assert_moments, seal_model

import sealpop


def test_it_matches_its_own_target_worked_out_directly():
    """With a count to a block, the Gaussian kernel just adds to each count's error."""
    values, tolerance = np.array([1.5, 2.5]), 5.0
    fit = sealpop.fit(
        sealpop.linear_gaussian(values), engine="abc", tolerance=tolerance, particles=500, runs=16, workers=1
    )
    rng = np.random.default_rng(0)
    persistence, drift, first = rng.beta(2, 2, 10**6), *rng.normal(size=(2, 10**6))
    second = rng.normal(drift + persistence * first, 0.5)
    sd = np.hypot(1, 0.1 * tolerance)
    weights = stats.norm.pdf(values[0], first, sd) * stats.norm.pdf(values[1], second, sd)
    for label, x in {"persistence": persistence, "drift": drift, "state_0": first, "state_1": second}.items():
        assert_moments(fit.posterior, label, np.average(x, weights=weights), np.sqrt(np.cov(x, aweights=weights)))


def test_with_no_data_it_returns_the_prior():
    assert_is_prior(
        sealpop.fit(seal_model(years=2, missing=[1]), engine="abc", particles=300, runs=16, workers=1).posterior
    )


def test_a_tiny_tolerance_ends_with_a_warning_and_a_file_on_any_workers(tmp_path):
    options = {"engine": "abc", "tolerance": 1e-9, "particles": 100, "runs": 2}
    fit = sealpop.fit(seal_model(years=8), **options, workers=2, out=tmp_path)
    assert 1e-3 < fit.diagnostics["tolerance_reached"] < 10 and "stopped at a tolerance" in fit.problems[0]
    with az.from_netcdf(tmp_path / "posterior.nc") as tree:
        assert np.isfinite(tree["posterior"]["adults"]).all()
    assert fit.summary.equals(sealpop.fit(seal_model(years=8), **options, workers=1).summary)
