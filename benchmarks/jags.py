"""JAGS on the discrete model: two chains at once, each started at a good path from the posterior."""

import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from sealpop.kernels.readings import Random, generator
from sealpop.models.arrays import stack

MONITORED = ("phi_a", "phi_pmax", "alpha", "rho", "psi", "chi")


def r_dump(variables: dict) -> str:
    lines = []
    for name, values in variables.items():
        values = np.asarray(values, dtype=float)
        cells = ", ".join("NA" if np.isnan(x) else repr(x) for x in values.ravel(order="F").tolist())
        shaped = f"structure(c({cells}), .Dim=c({', '.join(map(str, values.shape))}))"
        lines.append(f'"{name}" <- ' + (shaped if values.ndim > 1 else f"c({cells})"))
    return "\n".join(lines) + "\n"


def start_values(model, theta: np.ndarray, seed: int) -> dict:
    """These parameters, and for each region the best of 20,000 paths simulated with them."""
    params, draw = model.params(theta[:, None]), Random(generator(seed), 20_000)
    states = [model.first_state(params, draw)]
    for t in range(1, len(model.counts.years)):
        states.append(model.next_state(states[-1], params, draw, t))
    best = sum(model.log_likelihood(t, state[0], params) for t, state in enumerate(states)).argmax(axis=1)
    n = np.stack([stack(state)[:, np.arange(len(best)), best] for state in states])
    values = {"phi_a_unit": (theta[0] - 0.8) / 0.17, "phi_pmax": theta[1], "alpha_unit": (theta[2] - 0.6) / 0.4}
    values |= {"rho": theta[3], "psi": theta[4], "chi": theta[6:], "centre": n[0, 0].copy(), "start": n[0, 0].copy()}
    values["idle"], n[0, 0], n[0, 6] = n[0, 6] - n[0, 0], np.nan, np.nan
    return values | {"pups": n[:, 0], "young": n[:, 1:6], "breeders": n[:, 6], ".RNG.seed": seed + 1}


def run_chain(model, theta: np.ndarray, iterations: int, seed: int) -> tuple[np.ndarray, float]:
    counts = model.counts.values
    data = {"Y": len(counts), "R": counts.shape[1], "first": counts[0], "y": counts[1:]}
    data["chi_scale"] = [prior.scale for prior in model.priors.distributions[6:]]
    script = ["model in seals.jags", "data in data.R", "compile", "parameters in start.R", "initialize", "adapt 200"]
    script += [*(f"monitor {name}" for name in MONITORED), f"update {iterations}", "coda *", "exit"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "seals.jags").write_text((Path(__file__).parent / "peers/seals.jags").read_text())
        (folder / "data.R").write_text(r_dump(data))
        (folder / "start.R").write_text(
            r_dump(start_values(model, theta, seed)) + '".RNG.name" <- "base::Super-Duper"\n'
        )
        (folder / "script").write_text("\n".join(script) + "\n")
        started = time.perf_counter()
        subprocess.run(["jags", "script"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return np.loadtxt(folder / "CODAchain1.txt")[:, 1].reshape(-1, iterations), time.perf_counter() - started


def sample(model, starts: np.ndarray, seconds: float) -> tuple[np.ndarray, float]:
    """Draws as (parameter, chain, draw), and the time they took."""
    iterations = int(1000 * seconds / run_chain(model, starts[:, 0], 1000, 0)[1])
    with ThreadPoolExecutor(2) as pool:
        chains = list(pool.map(lambda chain: run_chain(model, starts[:, chain], iterations, chain), range(2)))
    return np.stack([draws for draws, _ in chains], axis=1), max(took for _, took in chains)
