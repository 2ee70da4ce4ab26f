"""Stan as a peer. It needs CmdStan, with CMDSTAN naming its folder, and a C++ compiler."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from subprocess import DEVNULL

import arviz_stats
import numpy as np
import pandas as pd
from own import Run

import sealpop

CHAINS, WARMUP, DRAWS, ACCEPTANCE = 2, 500, 2500, 0.9
PARAMETERS = ("phi_a", "phi_pmax", "alpha", "rho", "psi", "chi.1", "chi.2", "chi.3", "chi.4")
OPTIMISED = ("STAN_CPP_OPTIMS=true", "STAN_NO_RANGE_CHECKS=true", "STANCFLAGS=--O1")


def _write_inputs(folder: Path) -> None:
    counts = sealpop.load_model(survey=False).counts.values
    (years, regions), later = counts.shape, counts[1:].T.ravel()
    seen, (nodes, weights) = np.flatnonzero(~np.isnan(later)), np.polynomial.legendre.leggauss(24)
    data = {"T": years, "R": regions, "Q": len(nodes), "N": len(seen), "nodes": nodes, "weights": weights}
    data |= {"first_counts": counts[0], "counts": later[seen], "seen": seen + 1}
    data |= {"capacity_scales": [5000, 1250, 3750, 10_000]}
    start = {
        "phi_a_unit": 0.85,
        "alpha_unit": 0.6,
        "ridge": 0.3,
        "rho": 5,
        "psi": 100,
        "chi": counts[-1] * [2, 1, 1, 1],
    }
    start |= {"first": np.zeros(regions), "z": np.zeros(regions * (6 + 7 * (years - 1)))}
    for name, content in (("data", data), ("start", start)):
        (folder / f"{name}.json").write_text(json.dumps(content, default=np.ndarray.tolist))


def _compile(folder: Path, name: str) -> float:
    shutil.copy(Path(__file__).parent / "peers/british.stan", folder / f"{name}.stan")
    started = time.perf_counter()
    subprocess.run(["make", *OPTIMISED, folder / name], cwd=os.environ["CMDSTAN"], check=True, capture_output=True)
    return time.perf_counter() - started


def _sample(folder: Path, seed: int) -> Run:
    """Only the chains are timed: reading their files and finding the ESS are not."""
    sample = f"sample num_warmup={WARMUP} num_samples={DRAWS} adapt delta={ACCEPTANCE}"
    command = f"./british {sample} data file=data.json init=start.json random seed={seed}"
    started = time.perf_counter()
    chains = [
        subprocess.Popen(f"{command} id={c} output file={c}.csv".split(), cwd=folder, stdout=DEVNULL, stderr=DEVNULL)
        for c in range(CHAINS)
    ]
    assert not any([chain.wait() for chain in chains]), "Stan failed"
    seconds = time.perf_counter() - started
    columns = [*PARAMETERS, "divergent__"]
    tables = [pd.read_csv(folder / f"{c}.csv", comment="#", usecols=columns) for c in range(CHAINS)]
    found = {name: np.stack([table[name] for table in tables]) for name in columns}
    record = {"divergences": int(found["divergent__"].sum())}
    record["means"] = {name: float(found[name].mean()) for name in PARAMETERS}
    return Run(seconds, np.nan, np.nan, record, min(float(arviz_stats.ess(found[name])) for name in PARAMETERS))


def stan(seeds: Sequence[int]) -> dict[str, list[Run]]:
    """Runs by the name of their row. A cold one compiles the model, but not Stan's own library."""
    if "CMDSTAN" not in os.environ:
        print("Leaving Stan out, since CMDSTAN does not name CmdStan's folder.")
        return {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _write_inputs(folder)
        _compile(folder, "first")
        compiling = _compile(folder, "british")
        runs = [_sample(folder, seed) for seed in seeds]
    return {"Stan's NUTS": runs, "Stan, cold": [replace(runs[0], seconds=runs[0].seconds + compiling)]}
