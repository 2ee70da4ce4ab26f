"""Our particle MCMC beside that of `particles`, in processor seconds."""

import json
import subprocess
from dataclasses import astuple
from pathlib import Path

import numpy as np
from filters import REQUIREMENTS
from own import children_seconds, measure

import sealpop
from sealpop.results.discrepancy import MeanAndSD, discrepancy

# The model, its regions, and the peer's steps and particles.
CASES = {
    "One region of seals": ("british", ["Outer Hebrides"], 9000, 64),
    "`local-level`": ("local-level", [], 3500, 300),
}


def ours(name: str, regions: list[str], *options) -> tuple[int, float, float]:
    """Its particles, its seconds and its least ESS."""
    before, where = children_seconds(), [word for region in regions for word in ("--region", region)]
    run = measure("fit", name, *where, "--engine", "pmmh", "--workers", 1, *options)
    assert run.record["converged"], run.record["problems"]
    return run.record["settings"]["particles"], children_seconds() - before, run.ess


def theirs(name: str, regions: list[str], steps: int, particles: int) -> tuple[int, float, float]:
    """It starts at a draw from the exact posterior, and is given that posterior's covariance."""
    model = sealpop.load_model(name, regions=regions or None)
    exact = sealpop.fit(model, ess=400, workers=1).posterior
    unbounded = model.priors.unbound(exact.theta[:, exact.evenly(2000)])
    request = {
        "model": name,
        "data": model.counts.values.tolist(),
        "priors": [[type(prior).__name__, *astuple(prior)] for prior in model.priors.distributions],
        "start": unbounded[:, 0].tolist(),
        "covariance": np.cov(unbounded).tolist(),
        "steps": steps,
        "particles": particles,
    }
    script = Path(__file__).parent / "peers/with_particles_pmmh.py"
    command = ["uv", "run", "--quiet", "--isolated", "--no-project", "--with", REQUIREMENTS["particles"], "python"]
    answer = json.loads(subprocess.check_output([*command, script], input=json.dumps(request), text=True))
    draws = dict(zip(exact.parameters, np.transpose(answer["draws"]), strict=True))
    chain = sealpop.Posterior(draws, np.zeros(steps), np.zeros(steps, int), "chains")
    for label in draws:
        gap = discrepancy(MeanAndSD.of(chain, label), MeanAndSD.of(exact, label)).shift
        assert abs(gap.size) < 4.5 * gap.error, f"The peer has another posterior for {label}: {gap}"
    return particles, answer["seconds"], chain.least_ess


def pmmh():
    yield "Model", "Sampler", "Particles", "Processor seconds", "Least ESS", "ESS a second", "Times the peer's"
    for title, (name, regions, steps, particles) in CASES.items():
        peer = theirs(name, regions, steps, particles)
        runs = {"`particles`": peer, "`pmmh`": ours(name, regions)}
        runs["`pmmh --ess 4000`"] = ours(name, regions, "--ess", 4000)
        for sampler, (used, seconds, ess) in runs.items():
            yield title, sampler, used, seconds, ess, ess / seconds, ess / seconds / (peer[2] / peer[1])
