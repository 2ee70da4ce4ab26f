"""Peer particle filters, each in its own environment, and particle MCMC built on their likelihoods."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from sealpop.models.coordinates import Coordinates

REQUIREMENTS = {"particles": "particles==0.4", "pypomp": "pypomp==1.2.0"}
# Random-walk particle MCMC in many dimensions does best with about this much noise (Sherlock et al. 2015).
NOISE_SD = 1.8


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
    rates = []
    for size in (10_000, 100_000):
        seconds = on_both(peers, lambda peer, _, size=size: [peer.filter(theta, size, True)[1] for _ in range(2)][1])
        rates.append(sum(size * len(peers[0].counts) / took for took in seconds))
    return max(rates)


def tuned_size(peer: Peer, theta: np.ndarray) -> tuple[int, float]:
    """The particles per region that give the best noise, and the mean log likelihood with many more."""
    values = [peer.filter(theta, 200)[0] for _ in range(60)]
    precise = [peer.filter(theta, 10_000)[0] for _ in range(8)]
    return max(16, int(200 * np.var(values) / NOISE_SD**2)), float(np.logaddexp.reduce(precise) - np.log(8))


def particle_mcmc(peers: list[Peer], model, draws: np.ndarray, size: int, seconds: float) -> tuple[np.ndarray, float]:
    """Two chains, given a start and the ideal random walk from posterior `draws`. Only the peer's filter is timed."""
    coordinates = Coordinates(model.priors, model.ridge)
    points = coordinates.from_theta(draws)
    root = np.linalg.cholesky(np.cov(points)) * 2.562 / np.sqrt(len(points))

    def chain(peer: Peer, index: int) -> tuple[list, float]:
        rng, u, theta = np.random.default_rng(index), points[:, [index]], draws[:, [index]]
        target, spent, kept = coordinates.to_theta(u)[1][0] + peer.filter(theta[:, 0], size)[0], 0.0, []
        while spent < seconds:
            step = u + root @ rng.standard_normal(u.shape)
            proposed, [log_prior] = coordinates.to_theta(step)
            if log_prior > -np.inf:
                value, took = peer.filter(proposed[:, 0], size)
                spent += took
                if np.log(rng.random()) < log_prior + value - target:
                    u, theta, target = step, proposed, log_prior + value
            kept.append(theta[:, 0])
        return kept, spent

    chains = on_both(peers, chain)
    length = min(len(kept) for kept, _ in chains)
    used = np.mean([spent * length / len(kept) for kept, spent in chains])
    return np.array([kept[:length] for kept, _ in chains]).transpose(2, 0, 1), float(used)
