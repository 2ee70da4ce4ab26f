from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sealpop
from sealpop.models.arrays import stack
from sealpop.models.draws import Expected, Relaxed
from sealpop.models.files import SEAL_PRESETS
from sealpop.models.seals.processes import (
    Breed,
    Harvest,
    MoveByDistance,
    MovePooled,
    crowding_at_capacity,
    pup_survival_for_growth,
)
from sealpop.montecarlo.readings import Quantiles, Random, generator

SIZE = 40_000
# Pup survival comes to 0.6, 0.4 and 0.2 at these numbers of pups.
PUPS = np.array([[0.0], [500], [2000]])
PARAMS = {"max_pup_survival": 0.6, "pup_crowding": 1.0, "capacity": 1000.0, "density_shape": 1.0, "mobility": 2.0}
PARAMS |= {"site_fidelity": 0.5, "distance_decay": 1.5, "adults_per_female": 2.0}
GAINS = np.array([[0, 0, 0], [0.2, 0, 0], [0.4, 0.2, 0]])
DISTANCES = ((0, 0.3, 1), (0.3, 0, 0.6), (1, 0.6, 0))
MOVES = [MoveByDistance(DISTANCES), MovePooled(1, 3)]


def readings(size, seed=0):
    noise = generator(seed).standard_normal((9, 3, size))
    return [Random(generator(seed), size), Random(generator(seed), size, "numpy"), Quantiles(noise), Relaxed(noise)]


def assert_mean_and_variance(values, mean, variance):
    assert (np.abs(values.mean(axis=1) - mean) < 4.5 * np.sqrt(variance / SIZE) + 1e-3).all()
    assert values.var(axis=1) == pytest.approx(variance, rel=4.5 * np.sqrt(2 / SIZE))


@pytest.mark.parametrize("reading", range(4))
def test_movement_has_the_papers_multinomials(reading):
    young = np.array([300.0, 500, 900])
    state = [PUPS + np.zeros(SIZE), young[:, None] + np.zeros(SIZE), np.zeros((3, SIZE))]
    by_distance, pooled = (move(state, PARAMS, readings(SIZE)[reading], 1)[1] for move in MOVES)
    chances = 0.5 * np.eye(3) + 2 * GAINS / np.exp(1.5 * np.array(DISTANCES))
    chances /= chances.sum(axis=1, keepdims=True)
    assert_mean_and_variance(by_distance, young @ chances, young @ (chances * (1 - chances)))
    chances = (np.eye(3) + 2 * GAINS) / (1 + 2 * GAINS.sum(axis=1, keepdims=True))
    shares = young @ chances / young.sum()
    assert_mean_and_variance(pooled, young.sum() * shares, young.sum() * shares * (1 - shares))


states = st.lists(st.sampled_from([0, 1, 2, 7, 300, 50_000]), min_size=9, max_size=9).map(
    lambda numbers: list(np.reshape(numbers, (3, 3, 1)) + np.zeros(20))
)


@given(states, st.sampled_from(MOVES), st.integers(0, 100))
def test_movement_conserves_animals(state, move, seed):
    for draw in (*readings(20, seed), Expected()):
        after = stack(move(state, PARAMS, draw, 1))
        assert (after >= 0).all() and after.sum(axis=1) == pytest.approx(stack(state).sum(axis=1), abs=1e-9)
        assert type(draw) in (Relaxed, Expected) or (after == np.rint(after)).all()


@given(states, st.lists(st.sampled_from([0, 1, 75, 10**6]), min_size=3, max_size=3))
def test_harvest_never_makes_a_count_negative_or_larger(state, taken):
    harvest = Harvest.of([(2000, r, *taken) for r in range(3)], np.array([2000, 2001]), 3)
    for draw in readings(20):
        after = stack(harvest(state, PARAMS, draw, 1))
        assert (after >= 0).all() and (after <= stack(state) + 1e-5).all()


def test_harvest_follows_the_papers_example():
    state = list(np.array([200.0, 100, 80, 60, 50, 40, 120]).reshape(7, 1, 1))
    rows = [(2000, 0, 30, 75, 0), (2001, 0, 0, 0, 110)]
    harvest, draw = Harvest.of(rows, np.arange(2000, 2003), 1), Random(generator(0), 1)
    taken = [(stack(state) - stack(harvest(state, PARAMS, draw, t))).ravel().tolist() for t in range(3)]
    assert taken == [[0] * 7, [30, 8, 7, 5, 4, 3, 10], [20, 10, 8, 6, 5, 4, 12]]


@pytest.mark.parametrize("crowded", ["pup_survival", "fecundity"])
@pytest.mark.parametrize("name", [name for name in SEAL_PRESETS if name != "drifting"])
def test_mean_dynamics_settle_at_capacity(name, crowded):
    model = replace(sealpop.load_model(name), crowded=crowded)
    theta = model.priors.sample(generator(0), 5)
    # Steep density dependence or eager movement cycles around its capacity instead, and weak growth takes millennia.
    for label, value in {"rho": 2.5, "phi_a": 0.94, "phi_pmax": 0.6, "gamma_dd": 1, "gamma_sf": 0.5}.items():
        if label in model.priors.labels:
            theta[model.priors.labels.index(label)] = value
    params = model.params(theta)
    state = model.first_state(params, Expected())
    for _ in range(600):
        state = model.next_state(state, params, Expected(), 0)
    assert state[0] == pytest.approx(params["capacity"], rel=1e-4)


def test_the_atlantic_equilibrium_is_the_papers_equation_6():
    params = {"adult_survival": 0.95, "fecundity": 0.88, "maturation": 2.3, "max_pup_survival": 0.7}
    four, five = 0.88 * stats.logistic.cdf(2.3 * np.array([-0.5, 0.5]))
    expected = 1 / (0.5 * 0.95**3 * (four + 0.95 * five + 0.95**2 * 0.88 / 0.05))
    assert pup_survival_for_growth(1.0, params, 6) == pytest.approx(expected)
    assert crowding_at_capacity(params, 6) == pytest.approx(0.7 / expected - 1)


def test_the_first_breeders_of_the_fecundity_model_would_have_the_first_pups():
    model = sealpop.load_model("ddf")
    theta = model.priors.sample(generator(0), 200)
    theta[model.priors.rows["capacity"]] += 10_000
    state = model.first_state(params := model.params(theta), Expected())
    assert Breed()(state, params, Expected(), 0)[0] / state[0] == pytest.approx(1)


@pytest.mark.parametrize("kind", ["regional", "shared"])
def test_a_year_effect_is_normal_in_the_logit_of_fecundity(kind):
    females = np.full((2, SIZE), 1e9)
    breed, draw = Breed(kind), Random(generator(0), SIZE)
    params = breed.with_year_effect(females, {"fecundity": 0.8, "fecundity_sd": 0.5}, draw)
    pups = breed([females] * 2, params, draw, 1)[0]
    logits = stats.logistic.ppf(pups / females)
    assert_mean_and_variance(logits, np.log(4), np.full(2, 0.25))
    assert np.corrcoef(logits)[0, 1] == pytest.approx(float(kind == "shared"), abs=4.5 / np.sqrt(SIZE))


def test_switches_and_a_harvest_of_ones_own():
    assert sealpop.load_model(movement=True).coupled and not sealpop.load_model("atlantic", movement=False).coupled
    assert "gamma_sf" not in sealpop.load_model("dds", movement=False).priors.labels
    assert "psi" not in sealpop.load_model("dds", precision=151).priors.labels
    assert np.max(sealpop.load_model("dds").processes[0].distances) == 1
    harvest = pd.DataFrame({"Year": [1990], "Region": ["orkney"], "YOY": [500]})
    taken = sealpop.load_model(harvest=harvest).processes[0].taken
    assert taken.sum() == taken[1991 - 1984, 0, 3] == 500
    assert sealpop.load_model("atlantic").processes[0].taken[2002 - 1977, 0, 2] == 1301
