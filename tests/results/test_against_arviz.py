"""What is computed here for speed equals the libraries' own."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.ndimage import gaussian_filter1d

from sealpop.results.checks import STEP, density, sensitivities
from sealpop.smc.weights import pareto_k


@pytest.mark.parametrize("size", [40, 225, 226, 10_000])
@pytest.mark.parametrize("spread", [0.2, 1.0, 4.0])
def test_pareto_k(size, spread):
    log_weights = spread * np.random.default_rng(size).standard_normal(size)
    wanted = array_stats.pareto_khat(np.exp(log_weights)[None], r_eff=1.0, tail="right")
    assert pareto_k(log_weights) == pytest.approx(float(wanted), abs=1e-9)


def test_power_scaling():
    rng = np.random.default_rng(0)
    values = np.stack([rng.standard_normal(500), rng.gamma(2, size=500), rng.poisson(3, 500)])
    log_densities, powers = np.stack([-(values[0] ** 2), np.log(values[1]) - values[2]]), (1 / (1 + STEP), 1 + STEP)
    wanted = [
        [
            float(array_stats.power_scale_sense(row[None], *(np.exp((p - 1) * part)[None] for p in powers), *powers))
            for row in values
        ]
        for part in log_densities
    ]
    assert sensitivities(values, log_densities) == pytest.approx(np.array(wanted), rel=1e-5)


def test_density():
    values = np.random.default_rng(0).beta(1, 3, 300)
    width = 0.9 * values.std() * 300**-0.2 * 64
    wanted = gaussian_filter1d(np.histogram(values, 64, (0, 1), density=True)[0], width, mode="reflect")
    assert density((values, np.full(300, 1 / 300)), (0, 1), 64)[1] == pytest.approx(wanted)
