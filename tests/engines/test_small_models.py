"""The exact answers of studies/small_models.py, its judgement of fits, and the exact engine on a few of its models."""

from dataclasses import replace

import numpy as np
import pytest
import small_exact
from scipy import stats
from small_cases import ESS, case
from small_exact import Axis, SmallModel, Uncertified, solve

import sealpop

DYING = SmallModel(
    {"growth": stats.lognorm(0.3)},
    lambda p, draw: draw.poisson(20),
    lambda n, p, draw: draw.poisson(n * p.growth),
    ("BinomialCounts", {"chance": 0.5}),
    # Too short, so that it must be widened.
    (Axis("whole", 0, 16),),
    data=np.array([9, 7, 4, 5, 2, 1, 0, 0, 1] + [0] * 9, float),
)


def test_enumeration_gives_the_known_answer_for_a_dying_population():
    answer = solve(DYING)
    assert (answer.mean[0], answer.sd[0]) == pytest.approx((0.747, 0.105), abs=0.001)
    assert answer.log_evidence == pytest.approx(-17.26, abs=0.01)


def test_the_grid_gives_the_known_answer_for_a_mirrored_path():
    path = 5 + np.cumsum(0.2 + 0.3 * np.random.default_rng(5).normal(size=20))
    model = SmallModel(
        {"drift": stats.norm(0, 0.5)},
        lambda p, draw: draw.normal(1, 5),
        lambda x, p, draw: draw.normal(x + p.drift, 0.3),
        ("NormalErrors", {"scale": 0.2}),
        (Axis("real", -12, 12, 0.2),),
        lambda x, p: abs(x),
        abs(path) + 0.2 * np.random.default_rng(6).normal(size=20),
    )
    answer = solve(model)
    assert (answer.mean[0], answer.sd[0]) == pytest.approx((0.031, 0.169), abs=0.001)
    assert answer.log_evidence == pytest.approx(-15.03, abs=0.01)


def test_a_grid_that_starts_too_narrow_and_coarse_comes_to_the_kalman_answer():
    model = SmallModel(
        {"phi": stats.uniform(0, 0.9)},
        lambda p, draw: draw.normal(1, 2),
        lambda x, p, draw: draw.normal(0.5 + p.phi * x, 0.5),
        ("NormalErrors", {"scale": 0.4}),
        data=np.array([np.nan, 1.2, 2.0, 1.1, np.nan, 2.4, 3.0, 1.9]),
    )
    assert solve(replace(model, axes=(Axis("real", 0, 2, 1),))).distance(solve(model)) < small_exact.TOLERANCE


def test_an_answer_that_cannot_be_refined_is_not_given(monkeypatch):
    monkeypatch.setattr(small_exact, "MOST_NODES", 50)
    with pytest.raises(Uncertified):
        solve(DYING)


@pytest.mark.parametrize("family", ["easy", "gaps", "bounded"])
def test_the_exact_engine_is_right_and_would_be_caught_if_not(family):
    one = case(0, family)
    fit = sealpop.fit(one.model(), ess=ESS, seed=0, workers=1)
    judged, right = one.judge(fit), one.answer
    assert judged.passed and not judged.wrong, judged
    last = np.arange(len(right.sd)) == len(right.sd) - 1
    for moved in (
        replace(right, mean=right.mean + 0.4 * right.sd * last),
        replace(right, sd=right.sd * (1 + 0.5 * last)),
        replace(right, log_evidence=right.log_evidence + 0.5),
    ):
        assert replace(one, answer=moved).judge(fit).confidently_wrong


@pytest.mark.parametrize("family", ["extinction", "mirrored", "switching"])
def test_the_exact_engine_is_right_on_paths_with_several_modes(family):
    one = case(0, family)
    judged = one.judge(sealpop.fit(one.model(), ess=ESS, seed=0, workers=1))
    assert not judged.wrong, judged


@pytest.mark.slow
def test_nuts_does_not_pass_when_it_misses_the_neck_of_a_funnel():
    """A tenth of this posterior has tau under 0.33. The chains can miss it with no divergence, and a good R-hat."""
    one = case(10_056)
    assert not one.judge(sealpop.fit(one.model(), engine="nuts", ess=ESS, seed=10_056, workers=1)).confidently_wrong


@pytest.mark.slow
def test_nuts_starts_where_only_a_noisy_path_allows_the_data():
    """Six animals are seen in the first row, and five are expected."""
    one = case(20_001)
    assert not one.judge(sealpop.fit(one.model(), engine="nuts", ess=ESS, seed=1, workers=1)).confidently_wrong
