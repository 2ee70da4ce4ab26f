"""Every benchmark, in one run: `uv run python benchmarks/run.py [SECTION ...]`.

The sections that the manual shows run by default, and rewrite their tables. The others are only printed.
Needs Linux and two idle cores. uv fetches the peers into environments of their own, except for Stan: see stan.py.
"""

import subprocess
import sys
import tempfile
import timeit
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import filters
import large
import numpy as np
from chains import pmmh
from own import Run, measure, numpyro, numpyro_python, processor_run, simulated_colonies
from pymc_models import from_pymc
from stan import stan
from statsmodels.tsa.statespace.structural import UnobservedComponents

import sealpop
from sealpop.models.files import PRESETS
from sealpop.montecarlo.readings import Random, generator

sys.path.append(str(Path(__file__).parents[1] / "studies"))
from tables import ROOT, markdown, publish

RELEASE = "15608e1"
SEEDS = (1, 2, 3)
BOOTSTRAP = ("--initial-rejection", 0, "--no-look-ahead", "--tempering", 1, "--discount", 1)

type Rows = Iterator[tuple]


def posterior_draws():
    model = sealpop.load_model(survey=False)
    posterior = sealpop.fit(model).posterior
    return model, posterior.theta[:, generator(0).choice(len(posterior.run), 4000, p=posterior.weights.normalised)]


def posterior() -> Rows:
    def ours(*options, cold=False) -> list[Run]:
        return [
            measure("fit", "--no-survey", "--seed", seed, *options, cold=cold) for seed in SEEDS[: 1 if cold else 3]
        ]

    yield "Sampler", "Seconds", "Least ESS", "Divergences", "ESS a second", "Times NumPyro's"
    samplers = {
        "NumPyro's NUTS": [numpyro(seed) for seed in SEEDS],
        "NumPyro, four times as long": [numpyro(SEEDS[0], 10_000)],
        **stan(SEEDS),
        "`exact`": ours(),
        "`exact --ess 10000`": ours("--ess", 10_000),
        "`exact --ess 30000`": ours("--ess", 30_000),
        "`exact`, cold": ours(cold=True),
        "`nuts`": ours("--engine", "nuts"),
        "`nuts --ess 4000`": ours("--engine", "nuts", "--ess", 4000),
        "`nuts`, cold": ours("--engine", "nuts", cold=True),
    }
    best = 0.0
    for name, runs in samplers.items():
        seconds, ess = (float(np.mean([getattr(run, field) for run in runs])) for field in ("seconds", "ess"))
        divergences = [run.record.get("diagnostics", run.record).get("divergences") for run in runs]
        best = best or ess / seconds
        listed = "" if None in divergences else ", ".join(map(str, divergences))
        yield name, seconds, ess, listed, ess / seconds, ess / seconds / best


@contextmanager
def last_release() -> Iterator[str]:
    """A folder with its package, which git must have. Python imports the package in the current folder first."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE, "sealpop"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def commands() -> Rows:
    """The main job, beside the last release's."""
    yield "`sealpop compare`", "Seconds", "MB written", f"Seconds at commit {RELEASE}", "Times as quick"
    with last_release() as folder:
        caches = {"ours": Path(folder) / "ours", "theirs": Path(folder) / "theirs"}
        for name in ("Cold", "Warm"):
            with chdir(folder):
                theirs = measure("compare", cache=caches["theirs"])
            ours = measure("compare", cache=caches["ours"])
            yield name, ours.seconds, ours.megabytes, theirs.seconds, theirs.seconds / ours.seconds
    shown = ours.record["printed"].partition("--verbose")[0].strip()
    publish("screen", f"```text\n{shown}\n```")


def release() -> Rows:
    """Each engine and kind of model, by turns with the last release, on three seeds."""
    yield "Command", "Seconds", f"Seconds at commit {RELEASE}", "Ratio"
    jobs = [f"fit {name} --ess 1000" for name in ("british", "dds", "atlantic", "local-level", "ricker", "growth")]
    jobs += [f"fit --engine {name}" for name in ("exact", "nuts", "liu-west", "limit")]
    jobs += ["fit local-level --engine pmmh", "fit local-level --engine smc2", "budget"]
    with last_release() as folder:
        for job in jobs:
            seconds = np.zeros(2)
            for seed in SEEDS:
                seconds[0] += measure(*job.split(), "--seed", seed).seconds / len(SEEDS)
                with chdir(folder):
                    seconds[1] += measure(*job.split(), "--seed", seed).seconds / len(SEEDS)
            yield f"`{job}`", *seconds, seconds[0] / seconds[1]


def sizes() -> Rows:
    yield "Model", "Seconds", "Least ESS", "Converged"
    with tempfile.TemporaryDirectory() as folder:
        cases = {f"`{name}`": (name,) for name in PRESETS}
        for title, size in {"40 colonies": (40,), "A colony of 5 pups": (1, 27, 5)}.items():
            cases[title] = "--pups", simulated_colonies(folder, *size), "--zeros", "counts"
        for title, arguments in cases.items():
            run = measure("fit", *arguments, "--ess", 1000)
            yield title, run.seconds, run.ess, "yes" if run.record["converged"] else "no"


def throughput() -> Rows:
    yield "Filter", "Cores", "Million particle-years a second", "Times pypomp's", "Times its best call", "GB a worker"
    model, draws = posterior_draws()
    rows, work = [], []
    for name, cores, options in (
        ("The paper's filter, at its defaults", 2, ()),
        ("The same, in 4 runs of a million", 2, ("--runs", 4, "--particles", 10**6)),
        ("As a bootstrap filter", 2, BOOTSTRAP),
        ("The paper's filter in plain NumPy", 1, ("--runs", 1, "--particles", 10**5, "--binomial", "numpy")),
    ):
        run = measure("fit", "--engine", "liu-west", "--workers", cores, *options)
        work.append(run.record["diagnostics"]["particle_years"])
        rows.append((name, cores, work[-1] / run.seconds, run.worker_gb or run.main_gb))
    # The slower peer has no compiling to spread over its work, so a tenth will do.
    for name, share in (("particles", 0.1), ("pypomp", 1)):
        with filters.two_peers(name, model) as peers:
            whole, best = filters.throughput(peers, np.median(draws, axis=1), share * work[0])
        rows.append((f"`{name}`", 2, whole, ""))
    for name, cores, rate, memory in (*rows, ("`pypomp`, its best call", 2, best, "")):
        yield name, cores, rate / 1e6, rate / whole, rate / best, memory


def scaling() -> Rows:
    yield "Ten times the", "From", "Time grows by", "Memory grows by"
    base = {"particles": 100_000, "years": 27, "regions": 2, "runs": 1}
    with tempfile.TemporaryDirectory() as folder:

        def run(particles: int, years: int, regions: int, runs: int) -> Run:
            counts = ("--pups", simulated_colonies(folder, regions, years), "--initial-rejection", 0, "--workers", 1)
            return measure("fit", "--engine", "liu-west", *counts, "--particles", particles, "--runs", runs)

        small = run(**base)
        for name, size in base.items():
            large = run(**base | {name: 10 * size})
            yield name, f"{size:,}", large.seconds / small.seconds, large.main_gb / small.main_gb


def binomial() -> Rows:
    yield "n", "`Generator.binomial`, ns", "sealpop, ns", "Ratio"
    rng, size = generator(0), 16_384
    for low, high in ((1, 20), (50, 400), (300, 20_000), (10**6, 10**7)):
        n, p, draw = rng.integers(low, high, size), rng.uniform(0.05, 0.97, size), Random(rng, size)
        calls = (lambda n=n, p=p: rng.binomial(n, p)), (lambda n=n * 1.0, p=p, draw=draw: draw.binomial(n, p))
        plain, compiled = (min(timeit.repeat(call, number=20, repeat=9)) / 20 / size * 1e9 for call in calls)
        yield f"{low:,} to {high:,}", plain, compiled, plain / compiled


def large_fit(name: str, size: int, ess: int = 1000) -> Run:
    return processor_run(sys.executable, large.__file__, name, size, ess)


def length() -> Rows:
    yield "Fit", "Processor seconds", "Least ESS", "GB", "MB written", "Converged"
    for name, run in {
        "`local-level`, 500 rows": large_fit("local_level", 500),
        "`local-level`, 5,000 rows": large_fit("local_level", 5000),
        "30 age classes, 40 rows": large_fit("age_classes", 30),
    }.items():
        yield name, run.seconds, run.ess, run.main_gb, run.megabytes, "yes" if run.record["converged"] else "no"


def long_likelihood() -> Rows:
    yield "Rows", "sealpop", "Monte Carlo error", "statsmodels"
    model = large.local_level(5000)
    ours = sealpop.likelihood(model, parameters={"sigma": 0.5, "tau": 1.0})
    kalman = UnobservedComponents(model.counts.values, "llevel", use_exact_diffuse=True)
    # Both are conditional on the first value.
    theirs = kalman.loglikeobs(np.array([1.0, 0.5**2]))[1:].sum()
    yield "5,000", f"{ours.log_likelihood:.3f}", f"{ours.mcse:.3f}", f"{theirs:.3f}"


def volatility() -> Rows:
    yield "Sampler", "Processor seconds", "Least ESS", "ESS a second", "Times NumPyro's", "Means of μ, φ and σ"
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder) / "returns.txt", large.returns(1000))
        peer = *numpyro_python(), Path(__file__).parent / "peers/volatility_numpyro.py", file
        samplers = {
            "NumPyro's NUTS": processor_run(*peer, 1),
            "NumPyro, four times as long": processor_run(*peer, 1, 10_000),
            "`exact --ess 1000`": large_fit("volatility", 1000),
            "`exact --ess 10000`": large_fit("volatility", 1000, ess=10_000),
        }
    usual = 0.0
    for name, run in samplers.items():
        rate, means = run.ess / run.seconds, ", ".join(f"{mean:.3f}" for mean in run.record["means"].values())
        usual = usual or rate
        yield name, run.seconds, run.ess, rate, rate / usual, means


def text(cell) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return "" if np.isnan(cell) else f"{cell:.3g}" if cell < 999 else f"{cell:,.0f}"


SHOWN = (commands, posterior, sizes, throughput, pmmh, from_pymc)
SECTIONS = {one.__name__: one for one in (*SHOWN, release, scaling, binomial, length, long_likelihood, volatility)}

if __name__ == "__main__":
    for section in [SECTIONS[name] for name in sys.argv[1:]] or SHOWN:
        heading, *rows = section()
        table = markdown([dict(zip(heading, map(text, row), strict=True)) for row in rows])
        publish(section.__name__, table) if section in SHOWN else print(table)
