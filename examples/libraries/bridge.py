"""Runs a Python function in another environment, as a program that serves many seeds in each call.

It needs only NumPy there. The function's task has `data`, `parameters`, `particles`, `seed`, `iterations` and `start`.

    sealpop.validate(in_environment("env/bin/python", "with_particles", "bootstrap"), "local-level", parameters=...)
    sealpop validate local-level --command "env/bin/python bridge.py with_particles.py bootstrap" --set ...
"""

import csv
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np


def in_environment(python, module, name):
    """The function `name` of a `module` beside this file, as an algorithm."""
    import sealpop

    return sealpop.Command([python, __file__, Path(__file__).with_name(f"{module}.py"), name], name=name)


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def serve(algorithm, folder, particles):
    data = np.array([[np.nan if x == "NA" else float(x) for x in row[1:]] for row in read(folder / "data.csv")[1:]])
    parameters = {name: float(value) for name, value in read(folder / "parameters.csv")[1:]}
    (_, _, *labels), *runs = read(folder / "runs.csv")
    tables = {}
    for seed, iterations, *start in runs:
        task = SimpleNamespace(data=data.copy(), parameters=dict(parameters), particles=particles, seed=int(seed))
        task.iterations, task.start = int(iterations), dict(zip(labels, map(float, start), strict=True))
        for key, result in algorithm(task).items():
            columns = result if isinstance(result, dict) else {key: [result]}
            rows = tables.setdefault(key, [["run_seed", *columns]])
            rows += [[seed, *row] for row in np.array(list(columns.values()), float).T.tolist()]
    for key, rows in tables.items():
        with open(folder / f"{key}.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)


if __name__ == "__main__":
    file, name, folder, particles, _ = sys.argv[1:]
    serve(runpy.run_path(file)[name], Path(folder), int(particles))
