"""The tables of docs/measurements.md. Name `brute_force`, `presets` or `tuning` to make only that part.

Each row is kept in sealpop-results/studies/budget, so an interrupted run resumes.
"""

import re
import sys
from dataclasses import replace
from functools import partial

import numpy as np
from tables import ROOT, kept, markdown, publish

import sealpop
from sealpop.engines import as_engine
from sealpop.job import Job
from sealpop.models.distributions import Normal
from sealpop.models.observations import Survey
from sealpop.montecarlo.readings import generator
from sealpop.results.wording import duration, many
from sealpop.runs import Runner
from sealpop.smc.budget.demand import PathCounts, demands
from sealpop.smc.budget.finding import labels_of, limit_target, measured, needs_limit, rough_budget
from sealpop.smc.budget.formula import EVIDENCE, FixedMoves
from sealpop.smc.budget.paths import FilterTarget, PathSampler
from sealpop.smc.budget.result import NOISY
from sealpop.smc.limit.sampler import plan_runs
from sealpop.smc.liu_west.compiled import moves_for

exact = as_engine("exact").fit
FOLDER = ROOT / "sealpop-results/studies/budget"
PLAIN = {"discount": 1, "final_rejection": 0}
BOOTSTRAP = {"tempering": 1, "look_ahead": False, "initial_rejection": 0}
# Each brute-force run has so many particles for each that a draw is predicted to need.
RUNS, AMPLE, LEAST_PARTICLES = 200, 25, 2000


def figure(particles: float, mcse: float) -> str:
    return f"{many(particles)} ± {many(mcse)}"


def against_brute_force(model, labels: list[str], options: dict, runner: Runner, fixed: bool = False) -> dict:
    """The formula alone, which `budget` would replace by brute force where smoothing is strong."""
    job = Job.of(model, PLAIN | options)
    model, settings = job.model, job.filter
    if fixed:
        posterior = exact(job, runner).posterior
        theta = posterior.theta @ posterior.weights.normalised
        sampler, moves = PathSampler.at(model, theta, generator(0)), FixedMoves(model, theta=theta)
    else:
        if needs_limit(model, settings):
            target = limit_target(plan_runs(model, settings, 0, runner), runner)
        else:
            target = FilterTarget.of(exact(job, runner))
        sampler, moves = PathSampler.of(target, generator(0)), moves_for(model, replace(settings, particles=10**6))
    [demand] = demands(sampler, [settings], labels, PathCounts(most=3072), 0, runner)
    particles = job.particles or max(int(AMPLE * demand.table["particles_per_draw"].max()), LEAST_PARTICLES)
    brute = measured(moves, replace(settings, particles=particles), labels, RUNS, 0, runner)
    both = demand.table.merge(brute, on="quantity").set_index("quantity")
    columns = ["particles_per_draw_x", "mcse_x", "particles_per_draw_y", "mcse_y"]
    return {"particles": particles, "figures": {label: list(row) for label, row in both[columns].iterrows()}}


def brute_force(runner: Runner) -> None:
    north_sea, seals = sealpop.load_model(regions=["North Sea"]), ["psi", "adults_2010"]
    surveyed = replace(north_sea, surveys=(Survey(2008, (0,), Normal(20_000, 2000)),))
    orkney, dds = sealpop.load_model(regions=["Orkney"]), sealpop.load_model("dds", survey=False)
    early_dds = replace(dds, counts=dds.counts.head(4))
    cases = {
        "North Sea": (north_sea, seals, {}),
        "North Sea, bootstrap filter": (north_sea, seals, BOOTSTRAP),
        "North Sea, ψ integrated": (north_sea, seals, {"integrate_precision": True}),
        "North Sea, an invented survey": (surveyed, seals, {}),
        "North Sea, discount 0.997": (north_sea, seals, {"discount": 0.997}),
        "North Sea, discount 0.99": (north_sea, seals, {"discount": 0.99}),
        "North Sea, dropped weights": (north_sea, seals, {"drop_weights": True}),
        "North Sea, uncorrected tempering": (north_sea, seals, {"correct_tempering": False}),
        "`dds`, first four years": (early_dds, ["psi", "adults_1987"], {}),
        "`local-level`": ("local-level", ["sigma"], {}),
        # With the look-ahead, a corner of the posterior would set the figure, and no brute force could reach it.
        "`local-level`, bootstrap filter, discount 0.95": ("local-level", ["sigma"], BOOTSTRAP | {"discount": 0.95}),
        "`local-level`, final rejection": ("local-level", [], {"final_rejection": 4, "particles": 20_000}),
        "Orkney, fixed parameters, bootstrap filter": (orkney, ["adults_2010"], BOOTSTRAP),
        "`ricker`, fixed parameters, bootstrap filter": ("ricker", [], BOOTSTRAP),
    }
    rows = []
    for name, (model, labels, options) in cases.items():
        # A preset's last headline quantity is its last state.
        labels = [*labels, last_state(model)] if isinstance(model, str) else labels
        result = kept("budget", name, partial(against_brute_force, model, labels, options, runner, "fixed" in name))
        gaps = {name: (x[2] - x[0]) / np.hypot(x[1], x[3]) for name, x in result["figures"].items()}
        predicted, mcse, brute, brute_mcse = result["figures"][EVIDENCE]
        rows.append({"Setting": name, "Predicted": figure(predicted, mcse), "Measured": figure(brute, brute_mcse)})
        rows[-1]["Largest gap in any quantity, in errors"] = f"{max(gaps.values(), key=abs):+z.1f}"
    publish("brute-force", markdown(rows))


def last_state(preset: str) -> str:
    return labels_of(sealpop.load_model(preset))[1][-1]


def preset_row(name: str, options: dict, runner: Runner) -> dict[str, str]:
    job = Job.of(name, options)
    budget = rough_budget(job, None if needs_limit(job.model, job.filter) else exact(job, runner), runner)
    print(*budget.problems, *budget.notes, budget.costliest)
    evidence, table = budget.demand[EVIDENCE], budget.demand.table.set_index("quantity")[1:]
    # Where a few paths set the figures, the bulk's are the firmer sampler.
    noisy = evidence[1] > NOISY * evidence[0]
    needs = table["bulk" if noisy else "particles_per_draw"]
    hardest = needs.idxmax()
    return {
        "Discount": f"{job.filter.discount:.10g}",
        "Evidence": figure(*evidence),
        "Hardest quantity": f"`{hardest}`",
        "Its figure": figure(*budget.demand[hardest]),
        "For the easiest 95%": many(table["bulk"][hardest]),
        "Time for one draw": duration(needs.max() * budget.demand.seconds) + " (95%)" * noisy,
    }


def presets(runner: Runner) -> None:
    cases = {
        "`british`, Outer Hebrides": ("british", {"regions": ["Outer Hebrides"]}),
        **{f"`{name}`": (name, {}) for name in ("british", "dds", "eddf", "atlantic", "ricker", "gompertz")},
    }
    rows = [
        {"": name} | kept("budget", f"preset {name}", partial(preset_row, *case, runner))
        for name, case in cases.items()
    ]
    publish("presets", markdown(rows))


def tuning(runner: Runner) -> None:
    budget = sealpop.budget(regions=["Outer Hebrides"], minutes=1, workers=1, out=FOLDER / "tuning")
    publish("tuning", "> " + re.sub(r"(--.*?), and", r"`\1`, and", " ".join(budget.tuning.findings)))


if __name__ == "__main__":
    with Runner() as runner:
        for part in (brute_force, presets, tuning):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part(runner)
