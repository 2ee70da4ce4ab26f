"""The answers that `validate` holds algorithms against, and the data that it makes."""

import numpy as np
import pytest
from scipy import stats
from support import SERIES

import sealpop
from sealpop.compare.validate.answers import Cloud, kalman_answer, pooled, run_cloud
from sealpop.compare.validate.reference import FewRows
from sealpop.compare.validate.stress import OUTLIER_SHARE, PLANS, WEAK_SHARE, shortened, stressed
from sealpop.montecarlo.readings import generator
from sealpop.results.discrepancy import MeanAndSD
from sealpop.runs import Runner

MODEL, THETA = sealpop.linear_gaussian(SERIES), np.array([0.7, 0.4])


def by_filters(model, theta):
    return pooled([run_cloud(Cloud(model, theta, 1024, generator(run))) for run in range(32)], 1024)


def test_the_kalman_filter_read_from_a_models_code_is_the_multivariate_normals():
    rows = np.arange(len(SERIES))
    effect = np.tril(0.7 ** (rows[:, None] - rows))
    mean, covariance = effect @ (0.4 * (rows > 0)), effect @ np.diag(np.where(rows, 0.25, 1)) @ effect.T
    answer = kalman_answer(MODEL, THETA)
    for t in rows:
        seen = np.flatnonzero(~np.isnan(SERIES[: t + 1]))
        among = covariance[np.ix_(seen, seen)] + np.eye(len(seen))
        gain = np.linalg.solve(among, covariance[seen, t])
        assert answer.filtering["state"].mean[t, 0] == pytest.approx(mean[t] + gain @ (SERIES - mean)[seen])
        assert answer.filtering["state"].sd[t, 0] ** 2 == pytest.approx(covariance[t, t] - gain @ covariance[seen, t])
        assert answer.log_evidence[t] == pytest.approx(
            stats.multivariate_normal(mean[seen], among).logpdf(SERIES[seen])
        )
    gains = np.linalg.solve(among, covariance[seen]).T
    np.testing.assert_allclose(answer.smoothing["state"].mean[:, 0], mean + gains @ (SERIES - mean)[seen])
    np.testing.assert_allclose(answer.smoothing["state"].sd[:, 0] ** 2, np.diag(covariance - gains @ covariance[seen]))


def test_a_nonlinear_model_is_not_taken_for_a_linear_one():
    assert kalman_answer(sealpop.load_model("growth"), np.array([3.0, 1.0])) is None


def test_the_filters_match_the_kalman_filter_within_their_errors():
    exact, answer = kalman_answer(MODEL, THETA), by_filters(MODEL, THETA)
    assert answer.reach == len(SERIES) and answer.log_evidence_error.max() < 0.01
    assert (np.abs(answer.log_evidence - exact.log_evidence) < 4.5 * answer.log_evidence_error).all()
    found, truth = answer.filtering["state"], exact.filtering["state"]
    assert (np.abs(found.mean - truth.mean) < 4.5 * found.mcse).all()
    assert (np.abs(found.sd / truth.sd - 1) < 4.5 * found.sd_mcse).all()
    np.testing.assert_allclose(answer.share, exact.share, rtol=0.05)


def test_the_paths_drawn_for_a_few_rows_match_the_kalman_smoother():
    reference = FewRows(shortened(MODEL, 5), dict(zip(MODEL.priors.labels, THETA, strict=True)), (0,), Runner(1))
    found = MeanAndSD.of(reference.fit.posterior, [f"state_{time}" for time in reference.model.counts.shown])
    exact = reference.kalman.smoothing["state"]
    assert reference.fit.engine != "exact" and found.mcse.max() < 0.005
    assert (np.abs(found.mean - exact.mean[:, 0]) < 4.5 * found.mcse).all()
    assert (np.abs(found.sd / exact.sd[:, 0] - 1) < 4.5 * found.sd_mcse).all()


def test_stress_data_are_as_hard_as_they_are_meant_to_be():
    whole = sealpop.linear_gaussian(np.nan_to_num(SERIES))
    made = {name: stressed(whole, THETA, plan, generator(0)) for name, plan in PLANS.items()}
    answers = {name: kalman_answer(model, THETA) for name, model in made.items()}
    assert np.isnan(made["gaps"].counts.values[:, 0]).tolist() == [kind == "g" for kind in PLANS["gaps"].rows]
    assert answers["weak-rows"].share.min() > WEAK_SHARE - 0.05
    assert OUTLIER_SHARE / 4 < answers["outlier"].share[2] < 0.2 and answers["first-row"].share[0] < 0.2
    assert np.exp(answers["far-outlier"].log_evidence[-1]) == 0


def test_stress_data_for_counts_are_counts():
    model = shortened(sealpop.load_model("ricker"), 10)
    values = stressed(model, np.array([3.8, 0.3, 10]), PLANS["outlier"], generator(0)).counts.values
    assert (values % 1 == 0).all() and (values >= 0).all()
