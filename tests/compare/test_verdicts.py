import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sealpop
from sealpop import Comparison, Fit, Posterior
from sealpop.commands import comparing
from sealpop.report.comparison import comparison_page
from sealpop.report.fit import fit_page


def fit_of(engine, x, y, design="independent", runs=1, **more):
    run = np.arange(len(x)) * runs // len(x)
    return Fit(engine=engine, posterior=Posterior({"x": x, "y": y}, np.zeros(len(x)), run, design), **more)


def normals(size, seed, correlation=0.5):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], size).T


def against_normals(x, y, **more):
    return Comparison(fit_of("truth", *normals(20_000, 0)), (fit_of("other", x, y, **more),))


@pytest.mark.parametrize(
    ("aspect", "reshape"),
    [
        ("shape", np.sign),
        ("tails", stats.norm.cdf),
        ("tails", lambda x: x.clip(-1.7, 1.7)),
        ("shape", lambda x: stats.t(4).ppf(stats.norm.cdf(x)) * np.abs(x) ** 0.2),
        ("tails", lambda x: np.exp(0.4 * x)),
        ("correlation", np.random.default_rng(0).permutation),
    ],
    ids=["two spikes", "uniform", "cut tails", "peaked", "skewed", "shuffled"],
)
def test_the_right_mean_and_sd_are_not_enough(aspect, reshape):
    x, y = normals(10_000, 1)
    comparison = against_normals(stats.zscore(reshape(x)), y)
    row = comparison.table.iloc[0]
    assert (row["mean_and_sd"], row[aspect], row["as_run"]) == ("agrees", "differs", "differs")
    assert comparison.verdict("other") == "differs" and "too high" not in comparison.sentence("other")


def test_years_that_do_not_follow_on_differ():
    def walk(engine, seed, shuffled):
        rng = np.random.default_rng(seed)
        path = rng.normal(size=(5, 1, 4000)).cumsum(axis=0)
        path[shuffled] = rng.permuted(path[shuffled], axis=-1)
        draws = {"a": rng.normal(size=4000)}, np.zeros(4000), np.zeros(4000, int), "independent"
        return Fit(engine=engine, posterior=Posterior(*draws, {"n": path}, (1, 2, 3, 4, 5), ("A",)))

    comparison = Comparison(walk("truth", 0, []), (walk("right", 1, []), walk("wrong", 2, [2])))
    assert comparison.verdict("right") == "agrees" and "correlation of n_" in comparison.sentence("wrong")


@pytest.mark.parametrize(("design", "runs"), [("independent", 1), ("runs", 8), ("chains", 4)])
def test_right_draws_of_awkward_shapes_raise_no_false_alarm(design, runs):
    def awkward(size, seed, copies=1):
        x, y = normals(size, seed, 0.9).repeat(copies, axis=1)
        return np.exp(x), np.round(np.exp(y / 2))

    reference = fit_of("truth", *awkward(4000, 0))
    fits = [fit_of(str(k), *awkward(300, k, 1 + 4 * (runs > 1)), design, runs) for k in range(1, 11)]
    table = Comparison(reference, tuple(fits)).table
    assert (table[["shape", "tails", "correlation"]] == "agrees").all(axis=None)
    assert not table[["mean_biased", "sd_biased"]].any(axis=None)


def test_a_certain_bias_is_reported_inside_the_margin_or_near_it():
    x, y = normals(20_000, 1)
    assert "bias" not in against_normals(x, y).sentence("other")
    small, near, wide = against_normals(x + 0.1, y), against_normals(x + 0.2, y), against_normals(1.1 * x, y)
    assert small.verdict("other") == wide.verdict("other") == "agrees" and near.verdict("other") == "inconclusive"
    assert "certain, though it is inside the margin: the mean of x" in small.sentence("other")
    assert "certain, though it is inside the margin: the SD of x" in wide.sentence("other")
    assert "certain, and it may be beyond the margin" in near.sentence("other")


def test_no_error_is_shown_where_errors_do_not_hold():
    def printed(page):
        return str([block for block in page.blocks if block[0] != "figures"])

    an_error = re.compile(r"±|Monte Carlo error (of )?\d")
    model = sealpop.linear_gaussian(np.linspace(0, 5, 8))
    collapsed = sealpop.fit(model, engine="liu-west", particles=50, runs=2, workers=1)
    assert not collapsed.errors_hold and collapsed.summary["mcse"].notna().all()
    reference = replace(sealpop.fit(model, ess=300, workers=1), model=None)
    comparison = Comparison(reference, (collapsed,))
    assert not comparison.table["errors_hold"].any() and "±" not in repr(comparison)
    tables = [str(content) for kind, content in comparison_page(comparison).blocks if kind == "table"]
    assert tables and "±" not in "".join(tables)
    study = sealpop.measure_bias(model, engines="liu-west", discounts=[1], particles=50, runs=2, workers=1)
    for text in (printed(fit_page(collapsed)), repr(sealpop.forecast(collapsed, years=2)), repr(study)):
        assert not an_error.search(text)
    assert an_error.search(printed(fit_page(replace(collapsed, errors_hold=True))))


def test_the_default_comparison_runs_its_bias_study_when_it_is_first_read(monkeypatch):
    monkeypatch.setattr(comparing, "COMPARED_ENGINES", ("exact", "liu-west"))
    monkeypatch.setattr(comparing, "PANEL_DISCOUNTS", (0.95,))
    data, options = pd.DataFrame({"time": [1, 2, 3], "y": [0.1, 0.5, 0.2]}), {"particles": 200, "runs": 4, "ess": 50}
    comparison = sealpop.compare_engines("local-level", pups=data, workers=1, **options)
    assert repr(comparison) and not comparison.has_bias_panel
    assert comparison.bias.findings and comparison.has_bias_panel and comparison.bias is comparison.bias
    assert sealpop.compare_engines("local-level", pups=data, workers=1, bias_panel=False, **options).bias is None
