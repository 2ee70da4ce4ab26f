"""The bias of weak smoothing, by pairing."""

import numpy as np
import pandas as pd
import pytest
from support import shared

import sealpop
from sealpop.smc.limit import sampler

# A rising series, on which the posterior moves, so that smoothing has a clear bias.
MODEL = sealpop.linear_gaussian(np.linspace(0, 5, 8))


def limit(model=MODEL, **options):
    return sealpop.fit(model, engine="limit", workers=1, **options)


@pytest.mark.slow
def test_where_both_work_pairing_equals_the_sequential_sampler(monkeypatch):
    paired, exact = limit(discount=0.97), sealpop.fit(MODEL, ess=40_000, workers=1).posterior
    monkeypatch.setattr(sampler, "LEAST_ESS_SHARE", np.inf)
    sequential = limit(discount=0.97, ess=30_000)
    assert "smoothing" not in sequential.tables
    bias = paired.tables["smoothing"].set_index("quantity")
    for label in ("persistence", "drift", "state_3"):
        values, sd = sequential.posterior[label], exact.sd(exact[label])
        other = (sequential.posterior.mean(values) - exact.mean(exact[label])) / sd
        error = np.hypot(sequential.posterior.mcse(values), exact.mcse(exact[label])) / sd
        assert abs(bias["bias_sd"][label] - other) < 4 * np.hypot(error, bias["mcse"][label]), label
    # Otherwise the test could not tell pairing from no smoothing.
    assert abs(bias["bias_sd"]["state_3"]) > 4 * error


def test_the_weights_send_strong_smoothing_to_the_sequential_sampler():
    assert "smoothing" not in limit(discount=0.6, ess=100).tables


@pytest.mark.slow
def test_the_bias_at_the_papers_discount_matches_its_reference():
    reference = pd.read_csv(shared("reference/weak-smoothing.csv")).set_index("quantity")
    found = limit("british", survey=False).tables["smoothing"].set_index("quantity").loc[reference.index]
    assert found["mcse"].max() < 0.005
    assert (abs(found["bias_sd"] - reference["bias_sd"]) < 4 * np.hypot(found["mcse"], reference["mcse"])).all()
