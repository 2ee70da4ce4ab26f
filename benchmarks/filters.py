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

    def filter(self, theta: np.ndarray, size: int, jointly: bool = False) -> tuple[float, float]:
        """A log likelihood, and the seconds spent inside the peer."""
        request = {"counts": self.counts, "theta": theta.tolist(), "size": size, "jointly": jointly}
        print(json.dumps(request), file=self.process.stdin, flush=True)
        answer = json.loads(self.process.stdout.readline())
        return answer["log_likelihood"], answer["seconds"]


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


def on_both(peers: list[Peer], work) -> list:
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, peers, range(2)))


def throughput(peers: list[Peer], theta: np.ndarray) -> float:
    """Particle-years a second for the four-region bootstrap filter, at its best size, once compiled."""
    seconds = on_both(peers, lambda peer, _: min(peer.filter(theta, SIZE, True)[1] for _ in range(4)))
    return sum(SIZE * len(peers[0].counts) / took for took in seconds)
