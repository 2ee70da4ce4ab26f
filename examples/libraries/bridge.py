"""Runs an algorithm in another Python environment, in one process that serves every run.

`--command` starts a program afresh for each run, which is slow for a library that compiles its code.

    sealpop.validate(in_environment("env/bin/python", "with_particles", "bootstrap"), "local-level", parameters=...)
"""

import importlib
import json
import subprocess
import sys
from functools import cache
from types import SimpleNamespace

import numpy as np


def in_environment(python, module, name):
    """The function `name` of a `module` beside this file, as an algorithm. Its task has no `model` or `rng`."""

    def algorithm(task):
        server = _server(python, module, name)
        given = {"parameters": task.parameters, "particles": task.particles, "seed": task.seed}
        print(json.dumps(given | {"data": task.data.tolist()}), file=server.stdin, flush=True)
        if not (answer := server.stdout.readline()):
            raise RuntimeError(f"{module}.{name} stopped. Its error is printed above.")
        return json.loads(answer)

    algorithm.__name__ = name
    return algorithm


@cache
def _server(python, module, name):
    """It ends with this process, which closes its input."""
    return subprocess.Popen([python, __file__, module, name], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, sys.stderr
    algorithm = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])
    for line in sys.stdin:
        given = json.loads(line)
        answer = algorithm(SimpleNamespace(**given | {"data": np.array(given["data"])}))
        print(json.dumps(answer, default=lambda x: np.asarray(x).tolist()), file=answers, flush=True)
