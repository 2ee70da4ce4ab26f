"""The `pymc` engine. Numba must compile each model, so the tests that sample are slow."""

import pandas as pd
import pytest
from support import SERIES, assert_matches_kalman, assert_matches_reference

import sealpop
from sealpop.commands import comparing
from sealpop.engines.builtin import PyMC
from sealpop.errors import FitError


def test_a_default_comparison_resumes_a_folder_made_without_it_and_outlives_its_failure(monkeypatch, tmp_path):
    def fail(self, job, runner):
        raise FitError("It cannot.")

    def compared(*defaults):
        monkeypatch.setattr(comparing, "COMPARED_ENGINES", defaults)
        data = pd.DataFrame({"time": [1, 2, 3], "y": [0.1, 0.5, 0.2]})
        return sealpop.compare_engines("local-level", pups=data, particles=200, runs=4, ess=50, workers=1, out=tmp_path)

    assert "pymc" in comparing.COMPARED_ENGINES
    monkeypatch.setattr(PyMC, "sample", fail)
    compared("exact", "liu-west")
    again = compared("exact", "pymc", "liu-west")
    assert again.fits["liu-west"].diagnostics["resumed_runs"] == 4
    assert "without PyMC. It cannot." in " ".join(again.notes)


@pytest.mark.slow
def test_on_the_british_data_it_agrees_with_the_exact_engine_and_resumes(command, monkeypatch, tmp_path):
    code, out, _ = command("compare", "--engines", "exact,pymc", "--workers", 1, "--verbose", "--out", "c")
    fit = sealpop.load_fit(tmp_path / "c/pymc")
    assert code == 0 and fit.converged and "Re-weighting PyMC's draws" in " ".join(out.split())
    assert set(pd.read_csv(tmp_path / "c/agreement.csv")["verdict"]) == {"agrees"}
    assert_matches_reference(fit, "british", 0.15, 0.15)

    monkeypatch.setattr("pymc.sample", None)
    again = sealpop.fit(engine="pymc", workers=1, out=tmp_path / "c/pymc")
    assert again.diagnostics["resumed_runs"] and (again.posterior.theta == fit.posterior.theta).all()


@pytest.mark.slow
def test_the_main_job_fits_one_screen_and_its_control_agrees(command, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    code, out, err = command("compare", "--out", "c")
    assert code == 0 and len(out.splitlines()) <= 30 and "WARNING" not in err
    assert "only a small bias" in " ".join(out.split()) and "North Sea alone" in out
    assert set(pd.read_csv(tmp_path / "c/control.csv")["verdict"]) == {"agrees"}


@pytest.mark.slow
def test_the_pure_form_matches_the_kalman_smoother():
    fit = sealpop.fit(sealpop.linear_gaussian(SERIES), engine="pymc", pure=True, ess=400, workers=1)
    assert fit.converged
    assert_matches_kalman(fit)
