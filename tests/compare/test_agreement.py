import numpy as np
import pytest
from scipy import stats

import sealpop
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


@pytest.mark.slow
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


def test_draws_that_are_far_off_are_wrong_as_run_whatever_more_runs_would_do():
    x = np.random.default_rng(2).normal(3, 0.1, 2000)
    posterior = Posterior({"x": x}, np.zeros(2000), np.arange(2000) // 1000, "runs")
    comparison = judge(Fit(engine="other", posterior=posterior, errors_hold=False))
    assert (comparison.verdict("other"), comparison.as_run("other")) == ("inconclusive", "differs")
    assert comparison.table["more_runs"].isna().all() and "more runs" not in comparison.sentence("other")
    assert "wrong on 1 of 1" in comparison.sentence("other") and "3.0 SD too high" in comparison.sentence("other")


def test_one_good_run_agrees_as_run_but_only_against_a_reference_that_can_show_it():
    good = normal_fit("other", runs=1, each=50_000)
    assert judge(good).as_run("other") == "agrees"
    assert judge(good, problems=("R-hat is 2.",)).as_run("other") == "inconclusive"
    assert Comparison(normal_fit("truth", runs=10, each=5, seed=3), (good,)).as_run("other") == "inconclusive"


def test_three_runs_are_too_few_to_say_how_many_would_do():
    comparison = judge(normal_fit("other", runs=3, each=20))
    assert comparison.table["more_runs"].isna().all() and "too few" in comparison.sentence("other")


def test_a_verdict_names_what_it_left_out():
    reference = normal_fit("truth", each=5000, seed=0)
    reference.posterior.parameters["y"] = -reference.posterior["x"]
    assert "1 quantity checked" in (said := Comparison(reference, (normal_fit("other"),)).sentence("other"))
    assert "lack them: y" in said


@pytest.mark.parametrize(
    ("limit", "finite", "said"),
    [
        ((0, 1), (1.5, 0.5), "mostly from too few particles"),
        ((0.8, 1.5), (0.8, 1.5), "mostly bias"),
        ((0, 1), (0, 1), "neither"),
    ],
)
def test_the_split_finds_each_cause(limit, finite, said):
    fits = normal_fit("limit", *limit, settings={"discount": 0.99}), normal_fit("liu-west", *finite, seed=2)
    comparison = Comparison(normal_fit("truth", each=5000, seed=0), fits)
    row = comparison.split.iloc[0]
    assert row["limit_sd"] == pytest.approx(limit[0], abs=4.5 * row["limit_mcse"])
    assert row["too_few_sd"] == pytest.approx(finite[0] - limit[0], abs=4.5 * row["too_few_mcse"])
    assert row["too_few_sd_ratio"] == pytest.approx(finite[1] / limit[1], abs=4.5 * row["too_few_sd_ratio_mcse"])
    assert said in comparison.findings[2] and ("clear bias" in comparison.findings[0]) == (limit[0] > 0)


@pytest.mark.slow
def test_the_report_leads_with_the_split(tmp_path):
    model, options = sealpop.linear_gaussian(np.linspace(0, 5, 8)), {"particles": 3000, "ess": 300, "workers": 1}
    comparison = sealpop.compare_engines(model, engines="exact,limit,liu-west", discount=0.7, out=tmp_path, **options)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("at a discount of 0.7") < page.index("<img") < page.index("s diagnostics")
    assert "as_run" in (tmp_path / "agreement.csv").read_text().splitlines()[0] and (tmp_path / "split.csv").exists()
    assert (comparison.split["too_few_sd"].abs() < 4.5 * comparison.split["too_few_mcse"]).all()
