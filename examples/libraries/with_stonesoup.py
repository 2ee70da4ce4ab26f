"""Stone Soup's ensemble filters, on the local level model. bridge.py runs them in that library's own environment."""

import datetime
from functools import partial

import numpy as np
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.predictor.ensemble import EnsemblePredictor
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import EnsembleState
from stonesoup.updater.ensemble import EnsembleUpdater


def run(task, updater):
    np.random.seed(task.seed)  # noqa: NPY002 (the library draws from NumPy's global generator)
    y, sigma, tau = task.data[:, 0], task.parameters["sigma"], task.parameters["tau"]
    times = [datetime.datetime(2000, 1, 1) + datetime.timedelta(seconds=t) for t in range(len(y))]
    predictor, updater = EnsemblePredictor(RandomWalk(sigma**2)), updater(LinearGaussian(1, [0], np.array([[tau**2]])))
    members = np.random.default_rng(task.seed).normal(y[0], tau, (1, task.particles))
    states = [EnsembleState(StateVectors(members), timestamp=times[0])]
    for value, time in zip(y[1:], times[1:], strict=True):
        state = predictor.predict(states[-1], timestamp=time)
        seen = not np.isnan(value)
        states.append(updater.update(SingleHypothesis(state, Detection([value], timestamp=time))) if seen else state)
    members = np.array([np.asarray(state.state_vector, float)[0] for state in states])
    return {"filtering": {"state": members.mean(axis=1)}, "filtering_sd": {"state": members.std(axis=1, ddof=1)}}


ensemble = partial(run, updater=EnsembleUpdater)


def check_ensemble():
    time = datetime.datetime(2000, 1, 1)
    np.random.seed(0)  # noqa: NPY002
    prior = EnsembleState(StateVectors(np.random.default_rng(1).normal(size=(1, 100_000))), timestamp=time)
    updated = EnsembleUpdater(LinearGaussian(1, [0], np.eye(1))).update(SingleHypothesis(prior, Detection([0.0], time)))
    return (
        f"A prior and a measurement that each have variance 1 give {np.var(np.asarray(updated.state_vector)):.2f}, "
        "and not 0.5. Noise is added to the measurement and to its prediction, which gives 0.75."
    )
