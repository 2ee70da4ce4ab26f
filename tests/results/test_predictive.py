"""The predictive checks, on residuals whose faults are known, and on fits of simulated and real counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import shared

import sealpop
from sealpop.results.checks import Residuals, checks_of

YEARS, REGIONS = np.arange(1990, 2020), ("A", "B", "C", "D")
SHAPE = len(YEARS), len(REGIONS)


def checked(z, rng, used=None, draws=1000):
    """As if the truth were known, so that every draw has the same residuals."""
    used = np.ones(SHAPE, bool) if used is None else used
    both = np.repeat(z[..., None], draws, axis=-1), rng.standard_normal((*SHAPE, draws))
    return checks_of(*(Residuals(x * used[..., None], used, YEARS, REGIONS) for x in both)).set_index("check")


def test_with_no_fault_every_p_value_is_uniform_even_with_gaps():
    rng = np.random.default_rng(0)
    found = [checked(rng.standard_normal(SHAPE), rng, rng.random(SHAPE) < 0.7, 100)["p_value"] for _ in range(150)]
    for name, values in pd.DataFrame(found).items():
        assert stats.kstest(values, "uniform").pvalue > 0.001, name


@pytest.mark.parametrize(
    ("check", "spoil", "where"),
    [
        ("steps", lambda z: z + 2.5 * ((YEARS[:, None] >= 2008) - 0.5), "step up in 2008"),
        ("runs", lambda z: np.c_[z[:, :2], 1.4 * np.sin(YEARS / 3), z[:, 3]], "of C stay"),
        ("shared", lambda z: 0.7 * (z + z[::-1, :1]), "same times"),
        ("scatter", lambda z: z * [1, 0.4, 1, 1], "of B from 1990 to 2019 scatter less"),
        ("outliers", lambda z: np.where((YEARS[:, None] == 2001) & [0, 0, 0, 1], -5, z), "of D in 2001"),
    ],
)
def test_each_check_finds_its_own_fault_and_says_where(check, spoil, where):
    rng = np.random.default_rng(1)
    z = rng.standard_normal(SHAPE)
    assert checked(z, rng)["passed"].all()
    row = checked(spoil(z), rng).loc[check]
    assert not row["passed"] and where in row["where"]


def test_a_sharp_step_is_found_though_the_errors_have_grown_to_hide_it():
    rng = np.random.default_rng(2)
    z = 0.25 * rng.standard_normal(SHAPE) + 0.4 * np.sign(YEARS[:, None] - 2004.5)
    assert checked(z, rng).loc["steps", ["passed", "year"]].tolist() == [False, 2005]


@pytest.mark.slow
def test_the_step_in_the_british_counts_is_warned_of_and_then_estimated():
    options = {"pups": shared("data/uk-pups-to-2016.csv"), "ess": 300, "workers": 1}
    assert "--method-change 2012" in sealpop.fit(**options).verdict
    fit = sealpop.fit(method_change=2012, **options)
    assert abs(fit.posterior.mean(fit.posterior["count_ratio[2012]"]) - 1.28) < 0.02
    assert "2012" not in " ".join(fit.misfits) and "cannot tell" in " ".join(fit.model.counts.notes)


def test_a_misfit_is_the_first_thing_said_and_its_removal_limit_is_marked(command, tmp_path):
    t = np.arange(24)
    pups = 3000 * np.exp(0.05 * t + 0.25 * np.sin(t / 2.5) + 0.02 * np.sin(2.4 * t))
    pd.DataFrame({"year": 1990 + t, "pups": pups.round()}).to_csv(tmp_path / "waves.csv", index=False)
    code, out, _ = command("fit", "--pups", "waves.csv", "--ess", 200, "--workers", 1, "--out", "fit")
    assert code == 0 and out.removeprefix("WARNING: ").startswith("The model does not describe") and "drifting" in out
    code, out, _ = command("forecast", "fit", "--out", "ahead")
    assert code == 0 and "a year, but that figure is unsound" in " ".join(out.split())
    assert set(pd.read_csv(tmp_path / "ahead/outlook.csv")["pbr_status"]) == {"unsound"}


@pytest.mark.slow
def test_the_checks_stay_quiet_on_counts_simulated_from_the_model():
    simulated = (sealpop.simulate(regions=["Orkney", "North Sea"], seed=seed).model for seed in range(20))
    assert sum(bool(sealpop.fit(model, ess=100, workers=1).misfits) for model in simulated) <= 2
