from dataclasses import replace

import numpy as np
import pandas as pd

import sealpop
from sealpop.compare.calibration import Calibration

# With little process noise, as in the seals, the look-ahead is nearly the likelihood.
MODEL = replace(sealpop.linear_gaussian(np.zeros(8)), process_sd=0.1)


def test_the_filter_passes_and_fails_once_its_tempering_is_uncorrected():
    options = {"engine": "liu-west", "replicates": 150, "particles": 3000, "runs": 1, "discount": 1, "workers": 1}
    assert sealpop.calibrate(MODEL, **options).passes
    assert not sealpop.calibrate(MODEL, **options, correct_tempering=False).passes


def test_the_verdict_sees_bias_and_overconfidence_and_rarely_cries_wolf():
    from scipy.special import ndtr

    def passes(shift, scale, seed):
        z = np.random.default_rng(seed).normal(shift, scale, (200, 3))
        return Calibration("test", pd.DataFrame(ndtr(z), columns=list("abc")), 0).passes

    assert sum(not passes(0, 1, seed) for seed in range(100)) <= 5
    assert not passes(0.4, 1, 0) and not passes(0, 1.4, 0) and not passes(0, 0.6, 0)


def test_the_command_writes_its_table_and_warns_of_few_replicates(command, tmp_path):
    (tmp_path / "pups.csv").write_text("year,Rock\n2000,900\n2001,1000\n2002,1020\n")
    arguments = ("calibrate", "--pups", "pups.csv", "--replicates", 4, "--workers", 1, "--out", "c", "--years")
    assert command(*arguments, 4)[0] == 2
    code, _, err = command(*arguments, 2)
    assert code == 0 and "--replicates 200" in err
    table, ranks = (pd.read_csv(tmp_path / f"c/{name}.csv") for name in ("calibration", "ranks"))
    assert list(table["quantity"]) == list(ranks) and len(ranks) == 4 and ranks["phi_a"].nunique() == 4
    assert list(ranks)[-1] == "adults_2001"
