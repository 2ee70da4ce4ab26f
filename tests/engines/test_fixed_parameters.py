"""With every parameter fixed, a fit gives the smoothed states; and a check that was skipped says so."""

import numpy as np
import pytest
from support import assert_moments

import sealpop
from sealpop.models import Normal, NormalErrors, state_space

Y = np.array([0.3, 1.4, 0.2, 2.1, 1.2, 2.9])


def walk(**priors):
    return state_space(
        Y,
        priors=priors,
        first=lambda p, draw: draw.normal(0, 1),
        step=lambda x, p, draw: draw.normal(x + p.drift, 0.5),
        errors=NormalErrors(0.8),
    )


@pytest.mark.parametrize("engine", ["exact", "liu-west", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_states_are_those_of_a_kalman_smoother(engine, tmp_path):
    rows = np.arange(len(Y))
    prior = 1 + 0.25 * np.minimum.outer(rows, rows)
    gain = prior @ np.linalg.inv(prior + 0.64 * np.eye(len(Y)))
    means, sds = 0.2 * rows + gain @ (Y - 0.2 * rows), np.sqrt(np.diag(prior - gain @ prior))
    options = {"particles": 5000} if engine == "liu-west" else {}
    fit = sealpop.fit(walk(drift=0.2), engine=engine, workers=1, out=tmp_path, **options)
    assert fit.converged and fit.summary["quantity"].tolist() == ["state_1", "state_6"]
    for t in rows:
        assert_moments(fit.posterior, f"state_{t + 1}", means[t], sds[t])
    shown = [path.read_text("utf-8") for path in (*tmp_path.glob("*.csv"), tmp_path / "report.html")]
    assert not any("spare" in text for text in [repr(fit), *shown])


def test_a_fixed_parameter_can_be_freed_again():
    assert walk(drift=0.2).with_priors(drift=Normal(0, 1)).priors.labels == ["drift"]


def test_a_check_that_was_skipped_says_so(monkeypatch):
    model = walk(drift=Normal(0, 1))
    assert "skipped" not in repr(sealpop.fit(model, ess=100, workers=1))
    assert "predictive checks were skipped" in repr(sealpop.fit(model, engine="enkf", workers=1))
    monkeypatch.setattr("sealpop.smc.exact.fitting.WORK", 1)
    assert "check for missed modes was skipped" in repr(sealpop.fit(model, ess=100, workers=1))
