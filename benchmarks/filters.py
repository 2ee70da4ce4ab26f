"""Peer particle filters, each in its own environment."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

REQUIREMENTS = {"particles": "particles==0.4", "pypomp": "pypomp==1.2.0"}
# The peers are quickest at about this many particles, which stay in cache.
SIZE = 10_000


class Peer:
    def __init__(self, process: subprocess.Popen, model) -> None:
        self.process, self.counts = process, model.counts.values.tolist()

    def filter(self, theta: np.ndarray) -> dict[str, float]:
        """The log likelihood, the seconds that it took, and the peer's age."""
        request = {"counts": self.counts, "theta": theta.tolist(), "size": SIZE}
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


@contextmanager
def two_peers(name: str, model):
    """One on each of two cores."""
    script = Path(__file__).parent / f"peers/with_{name}.py"
    command = ["uv", "run", "--quiet", "--isolated", "--no-project", "--with", REQUIREMENTS[name], "python", script]
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        cores = sorted(os.sched_getaffinity(0))[:2]
        started = [subprocess.Popen(["taskset", "-c", str(core), *command], **pipes) for core in cores]
        yield [Peer(stack.enter_context(process), model) for process in started]


def throughput(peers: list[Peer], theta: np.ndarray, work: float) -> tuple[float, float]:
    """Particle-years a second: over the whole process for this much `work`, and in the quickest of its calls."""
    each = SIZE * len(peers[0].counts)
    calls = max(round(work / each / len(peers)), 4)
    with ThreadPoolExecutor(len(peers)) as pool:
        answers = list(pool.map(lambda peer: [peer.filter(theta) for _ in range(calls)], peers))
    whole = each * calls * len(peers) / max(own[-1]["age"] for own in answers)
    return whole, sum(each / min(answer["seconds"] for answer in own) for own in answers)
