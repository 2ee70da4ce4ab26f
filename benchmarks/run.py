"""Every benchmark, in one run: `uv run python benchmarks/run.py [SECTION ...]`.

Needs Linux, two idle cores and `jags` on the path. uv fetches the other peers into environments of
their own. The output is the Markdown tables of docs/performance.md.
"""

import os
import shutil
import sys
import tempfile
import timeit

import filters
import jags
import numpy as np
from arviz_stats.base import array_stats
from own import measure
from sealpop.exact.guided import guided_sample

import sealpop
from sealpop.exact.space import Space
from sealpop.kernels.readings import Random, generator
from sealpop.models.seals.presets import PRESETS

PEER_SECONDS = 45
BOOTSTRAP = {"initial_rejection": 0, "look_ahead": False, "tempering": 1, "discount": 1}


def row(*cells) -> None:
    print(
        "| "
        + " | ".join(
            f"{cell:,.3g}"
            if isinstance(cell, float) and cell < 999
            else f"{cell:,.0f}"
            if isinstance(cell, float)
            else str(cell)
            for cell in cells
        )
        + " |",
        flush=True,
    )


def heading(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def posterior_draws():
    model = sealpop.load_model(survey=False)
    posterior = sealpop.fit(model).posterior
    picks = generator(0).choice(len(posterior.run), 4000, p=posterior.weights.normalised)
    return model, np.stack(list(posterior.parameters.values()))[:, picks]


def binomial() -> None:
    heading("n", "`Generator.binomial`, ns", "sealpop, ns", "Ratio")
    rng, size = generator(0), 16_384
    for low, high in ((1, 20), (50, 400), (300, 20_000), (10**6, 10**7)):
        n, p, draw = rng.integers(low, high, size), rng.uniform(0.05, 0.97, size), Random(rng, size)
        calls = (lambda n=n, p=p: rng.binomial(n, p)), (lambda n=n * 1.0, p=p, draw=draw: draw.binomial(n, p))
        plain, compiled = (min(timeit.repeat(call, number=20, repeat=9)) / 20 / size * 1e9 for call in calls)
        row(f"{low:,} to {high:,}", plain, compiled, plain / compiled)


def posterior() -> None:
    model, draws = posterior_draws()
    heading("Sampler", "Seconds", "Least ESS", "R-hat", "ESS a second", "Exact is faster by")
    runs = [measure(survey=False, seed=seed) for seed in range(3)]
    seconds, ess = (float(np.mean([run[name] for run in runs])) for name in ("seconds", "ess"))
    row("sealpop exact, mean of 3 seeds", seconds, ess, "", ess / seconds, "")

    def chains_row(name: str, chains: np.ndarray, took: float) -> None:
        least = float(array_stats.ess(chains, method="bulk").min())
        row(name, took, least, float(array_stats.rhat(chains).max()), least / took, ess / seconds / (least / took))

    theta = np.median(draws, axis=1)
    ours = np.median(guided_sample(Space(model), np.repeat(theta[:, None], 32, axis=1), 16, generator(0)).log_weight)
    for name in filters.REQUIREMENTS:
        with filters.two_peers(name, model) as peers:
            size, theirs = filters.tuned_size(peers[0], theta)
            assert abs(theirs - ours) < 1, f"{name} is not fitting the same model: {theirs} against {ours}"
            chains_row(
                f"{name}, {size} particles a region", *filters.particle_mcmc(peers, model, draws, size, PEER_SECONDS)
            )
    if shutil.which("jags"):
        chains_row("JAGS", *jags.sample(model, draws, PEER_SECONDS))
    else:
        row("JAGS is not installed", *[""] * 5)


def throughput() -> None:
    heading("Filter", "Cores", "Seconds", "Million particle-years a second", "Ratio", "GB a worker")
    set_ups = {
        "sealpop, the paper's filter": {"workers": 2, "runs": 4},
        "the same, with NumPy's binomials": {"workers": 1, "runs": 1, "binomial": "numpy"},
        "sealpop, as a bootstrap filter": {"workers": 2, "runs": 2, **BOOTSTRAP},
    }
    rate = 0.0
    for name, options in set_ups.items():
        run = measure(engine="liu-west", particles=10**6, **options)
        own = run["work"] / run["seconds"] / 1e6
        rate = rate or own
        row(name, options["workers"], run["seconds"], own, rate / own, run["worker_gb"] or run["main_gb"])
    model, draws = posterior_draws()
    for name in filters.REQUIREMENTS:
        with filters.two_peers(name, model) as peers:
            theirs = filters.throughput(peers, np.median(draws, axis=1)) / 1e6
        row(f"{name}, bootstrap filter", 2, "", theirs, rate / theirs, "")


def scaling() -> None:
    heading("Ten times the", "From", "Time grows by", "Memory grows by")
    base = {"engine": "liu-west", "runs": 1, "workers": 1, "initial_rejection": 0, "particles": 50_000, "regions": 2}
    small = measure(**base)
    for name, size in (("particles", 50_000), ("years", 27), ("regions", 2)):
        large = measure(**base | {name: 10 * size})
        used = [run["main_gb"] - run["idle_gb"] for run in (small, large)]
        row(name, f"{size:,}", large["seconds"] / small["seconds"], used[1] / used[0])
    few, many = (measure(**base | {"particles": 5000, "runs": runs, "workers": 2}) for runs in (20, 200))
    row("runs", 20, many["seconds"] / few["seconds"], many["main_gb"] / few["main_gb"])


def engines() -> None:
    heading("British model with the survey", "Seconds", "of which compiling", "Least ESS")
    exact = measure()
    row("exact", exact["seconds"], "", exact["ess"])
    with tempfile.TemporaryDirectory() as empty:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={empty}"
        for state in ("cold", "warm"):
            nuts = measure(engine="nuts")
            row(f"NUTS, {state}", nuts["seconds"], nuts["compile"], nuts["ess"])


def presets() -> None:
    heading("Preset", "Median seconds", "Slowest", "Ratio to `british`", "Least ESS", "Converged")
    base = 0.0
    for name in PRESETS:
        runs = [measure(preset=name, ess=1000, seed=seed) for seed in range(3)]
        _, median, most = sorted(run["seconds"] for run in runs)
        base, converged = base or median, sum(run["converged"] for run in runs)
        row(f"`{name}`", median, most, median / base, min(run["ess"] for run in runs), f"{converged} of 3")


SECTIONS = {section.__name__: section for section in (binomial, posterior, throughput, scaling, engines, presets)}

if __name__ == "__main__":
    # Compile the kernels first: everything but NUTS is timed warm.
    for engine in ("exact", "liu-west"):
        sealpop.fit(engine=engine, regions=["Orkney"], ess=100, particles=100, runs=1, workers=1)
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
