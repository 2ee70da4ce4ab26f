from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sealpop
from sealpop.compare.calibration import Calibration

# With little process noise, as in the seals, the look-ahead is nearly the likelihood.
MODEL = replace(sealpop.linear_gaussian(np.zeros(8)), process_sd=0.1)


@pytest.mark.slow
def test_the_filter_fails_only_once_its_tempering_is_uncorrected():
    options = {"engine": "liu-west", "replicates": 150, "particles": 3000, "runs": 1, "discount": 1, "workers": 1}
    # A single run has no error, so it never counts as converged.
    assert sealpop.calibrate(MODEL, **options).verdict == "inconclusive"
    assert sealpop.calibrate(MODEL, **options, correct_tempering=False).verdict == "fails"


def test_the_verdict_sees_bias_and_overconfidence_and_rarely_cries_wolf():
    from scipy.special import ndtr

    def passes(shift, scale, seed):
        z = np.random.default_rng(seed).normal(shift, scale, (200, 3))
        return Calibration("test", pd.DataFrame(ndtr(z), columns=list("abc")), 0).passes

    assert sum(not passes(0, 1, seed) for seed in range(100)) <= 5
    assert not passes(0.4, 1, 0) and not passes(0, 1.4, 0) and not passes(0, 0.6, 0)


def test_crashed_or_unconverged_fits_never_make_a_pass():
    def verdict(ranks, unconverged=0):
        return Calibration("test", pd.DataFrame({"a": ranks}), unconverged).verdict

    even = (np.arange(200) + 0.5) / 200
    assert verdict(even) == verdict(even, 3) == "passes"
    assert verdict(even, 11) == verdict([*even, np.nan]) == "inconclusive"
    assert verdict([*even**3, np.nan], 50) == "fails"
    # These pass by a hair, which four unconverged fits might have supplied.
    narrow = (0.5 + 1.04 * (even - 0.5)).clip(0, 1)
    assert (verdict(narrow), verdict(narrow, 4)) == ("passes", "inconclusive")
    crashed = Calibration("test", pd.DataFrame({"a": [0.2, 0.4, 0.6, 0.8] + [np.nan] * 16}), 0)
    assert not crashed.passes and "inconclusive: of 20 fits, 16 stopped" in crashed.findings[0]


def test_the_command_writes_its_table_and_warns_of_few_replicates(command, tmp_path):
    (tmp_path / "pups.csv").write_text("year,Rock\n2000,900\n2001,1000\n2002,1020\n")
    arguments = ("calibrate", "--pups", "pups.csv", "--replicates", 4, "--workers", 1, "--out", "c", "--years")
    assert command(*arguments, 4)[0] == 2
    code, _, err = command(*arguments, 2)
    assert code == 0 and "--replicates 200" in err
    table, ranks = (pd.read_csv(tmp_path / f"c/{name}.csv") for name in ("calibration", "ranks"))
    assert list(table["quantity"]) == list(ranks) and len(ranks) == 4 and ranks["phi_a"].nunique() == 4
    assert list(ranks)[-1] == "adults_2001"
