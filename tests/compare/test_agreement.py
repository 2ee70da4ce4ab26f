import numpy as np
import pytest
from scipy import stats

from sealpop import Comparison, Fit, Posterior


def normal_fit(engine, mean=0.0, sd=1.0, runs=20, each=1000, seed=1, **more):
    """N(mean, sd²) held as weights on wider draws, so that ignoring the weights would show."""
    x = np.random.default_rng(seed).normal(0.5, 2, runs * each)
    log_weight = stats.norm.logpdf(x, mean, sd) - stats.norm.logpdf(x, 0.5, 2)
    return Fit(engine=engine, posterior=Posterior({"x": x}, log_weight, np.arange(len(x)) // each, "runs"), **more)


def judge(fit, **reference):
    return Comparison(normal_fit("truth", each=5000, seed=0, **reference), (fit,))


def test_the_same_distribution_agrees():
    comparison = judge(normal_fit("other"))
    assert comparison.verdict("other") == "agrees" and comparison.table["overlap"].item() > 0.97


def test_a_shift_differs_and_is_measured():
    row = judge(normal_fit("other", mean=0.5)).table.iloc[0]
    assert row["verdict"] == "differs"
    assert [row["difference_sd"], row["wasserstein_sd"]] == pytest.approx([0.5, 0.5], abs=4.5 * row["mcse"])


def test_a_wrong_sd_differs_though_the_mean_is_right():
    row = judge(normal_fit("other", sd=0.6)).table.iloc[0]
    assert row["verdict"] == "differs" and row["sd_ratio"] == pytest.approx(0.6, abs=4.5 * row["sd_ratio_mcse"])


def test_a_noisy_fit_is_inconclusive_and_the_runs_it_asks_for_settle_it():
    settled = []
    for seed in range(1, 21):
        comparison = judge(normal_fit("other", runs=10, each=5, seed=seed))
        assert comparison.verdict("other") == "inconclusive" and "more runs" in comparison.sentence("other")
        runs = 10 + int(comparison.table["more_runs"].item())
        assert runs < 3000
        settled.append(judge(normal_fit("other", runs=runs, each=5, seed=seed + 100)).verdict("other") == "agrees")
    assert sum(settled) >= 13


def test_nothing_is_judged_against_an_unconverged_reference():
    for mean in (0, 2):
        comparison = judge(normal_fit("other", mean), problems=("R-hat is 2.",))
        assert comparison.verdict("other") == "inconclusive" and "reference failed" in comparison.sentence("other")


def test_one_run_or_unreliable_errors_never_agree():
    assert judge(normal_fit("other", runs=1, each=50_000)).verdict("other") == "inconclusive"
    assert judge(normal_fit("other", errors_hold=False)).verdict("other") == "inconclusive"


def test_a_fit_whose_weight_is_all_on_one_draw_is_inconclusive():
    posterior = Posterior({"x": np.arange(4.0)}, np.array([0.0, -500, -510, -520]), np.arange(4), "runs")
    comparison = judge(Fit(engine="other", posterior=posterior, diagnostics={"ancestral_ess": 1.0}))
    assert comparison.verdict("other") == "inconclusive"
    assert comparison.table["sd_ratio_mcse"].item() < 10
