"""Births and pregnancy rates have one fecundity, which is reported."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats
from support import assert_moments

import sealpop
from sealpop.models import Process
from sealpop.montecarlo.readings import Random, generator

SIZE = 4000
RATES = [0.7, 0.9, 0.6]


@pytest.fixture
def load(tmp_path):
    (tmp_path / "pups.csv").write_text("year,pups,se\n2000,5000,200\n2001,5000,1e6\n2002,5000,1e6\n")
    (tmp_path / "rates.csv").write_text("year,rate,se\n2000,0.7,0.03\n2001,0.9,0.03\n2002,0.6,0.03\n")
    (tmp_path / "ice.csv").write_text("year,ice\n2000,1\n2001,5\n2002,2\n")

    def load(text):
        (tmp_path / "model.toml").write_text(f'pups = "pups.csv"\nobservation = "se"\n{text}')
        return sealpop.load_model(tmp_path / "model.toml")

    return load


@dataclass(frozen=True)
class Cull(Process):
    def __call__(self, state, params, draw, t):
        return [*state[:-1], state[-1] / 2]


@pytest.mark.parametrize("crowded", ["pup_survival", "fecundity"])
def test_births_are_binomial_at_the_reported_rate(load, crowded):
    parts = f'year_effect = "regional"\ndensity_dependence = "{crowded}"\ncovariates = "ice.csv"\n'
    model = load(
        f'pregnancy = "rates.csv"\n{parts}[effects]\nalpha = "ice"\n[priors]\nrho = 1\nchi = 8000\nsigma_alpha = 0.5'
    )
    model = replace(model, processes=(*model.processes, Cull()))
    params, draw = model.params(model.priors.sample(generator(0), SIZE)), Random(generator(1), SIZE)
    state = model.next_state(model.first_state(params, draw), params, draw, 1)
    reported = model.quantities(np.array([model.track(state)]), params)
    rate, mothers = reported["pregnancy_rate"], 2 * state[-1]
    squares = (reported["pups"] - mothers * rate) ** 2 / (mothers * rate * (1 - rate))
    assert abs(squares.mean() - 1) < 4.5 * np.sqrt(2 / SIZE)


@pytest.mark.parametrize("engine", ["exact", pytest.param("nuts", marks=pytest.mark.slow)])
def test_each_years_fecundity_follows_its_pregnancy_rate_as_quadrature_says(load, engine):
    """The later counts of pups say nothing, so each year's effect has only its own rate to go by."""
    model = load('pregnancy = "rates.csv"\nyear_effect = "regional"\n[priors]\nalpha = 0.8\nsigma_alpha = 0.5')
    posterior = sealpop.fit(model, engine=engine, ess=500, workers=1).posterior
    rates = special.expit(special.logit(0.8) + 0.5 * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    for year, measured in enumerate(RATES, 2000):
        weights = stats.norm(rates, 0.03).pdf(measured)
        mean = np.average(rates, weights=weights)
        sd = np.sqrt(np.average((rates - mean) ** 2, weights=weights))
        assert_moments(posterior, f"pregnancy_rate_{year}", mean, sd)
