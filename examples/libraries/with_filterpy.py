"""The Kalman filters of filterpy, on the local level model. bridge.py runs them in that library's own environment."""

from types import SimpleNamespace

import numpy as np
from filterpy.kalman import InformationFilter, KalmanFilter


def run(task, one, variance):
    y, rows, log_evidence = task.data[:, 0], [], 0.0
    one.x, one.F, one.H, one.Q = np.array([[y[0]]]), np.eye(1), np.eye(1), np.eye(1) * task.parameters["sigma"] ** 2
    for t, value in enumerate(y):
        if t:
            one.predict()
        if t and not np.isnan(value):
            one.update(value)
            log_evidence += one.log_likelihood
        rows.append((one.x.item(), np.sqrt(variance(one).item())))
    means, sds = np.transpose(rows)
    return {"log_evidence": log_evidence, "filtering": {"state": means}, "filtering_sd": {"state": sds}}


def kalman(task):
    one = KalmanFilter(1, 1)
    one.P, one.R = np.eye(1) * task.parameters["tau"] ** 2, np.eye(1) * task.parameters["tau"] ** 2
    return run(task, one, lambda one: one.P)


def information(task):
    one = InformationFilter(1, 1)
    one.P_inv, one.R_inv = np.eye(1) / task.parameters["tau"] ** 2, np.eye(1) / task.parameters["tau"] ** 2
    return run(task, one, lambda one: 1 / one.P_inv)


def check_information():
    found = information(SimpleNamespace(data=np.array([[0.0], [1.0]]), parameters={"sigma": 1.0, "tau": 1.0}))
    return (
        f"For a value of 1 from N(0, 3), it gives a log likelihood of {found['log_evidence']:.3f}, and not "
        f"{-1 / 6 - np.log(6 * np.pi) / 2:.3f}. It takes the state's new precision for the innovation's variance."
    )
