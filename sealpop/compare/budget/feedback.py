"""The noise that the formula leaves out. It takes each kernel as given, but a filter fits it to its own particles."""

from dataclasses import replace

import numpy as np

from sealpop.compare.budget.drifting import renewal
from sealpop.compare.budget.measured import measured
from sealpop.compare.budget.result import Budget
from sealpop.engines.liu_west.budget.averages import EVIDENCE
from sealpop.engines.liu_west.fused import WORTH_COMPILING, moves_for
from sealpop.runs import Runner

# From this `renewal` up, that noise matters.
STRONG = 0.1
# Runs that measure it have this many particles for each that a draw needs, so that they are nearly asymptotic.
AMPLE, LEAST_PARTICLES = 30, 2000
# They are made if at least the fewer number fit in so many years of one region's particles: about half a minute.
FEW_RUNS, MANY_RUNS, AFFORDABLE = 128, 512, 3e8


def allowance(strength: float) -> float:
    """The share by which it may raise a figure, at this `renewal`. See docs/budget.md."""
    # Beyond a few renewals the parameters have forgotten the noise too.
    return float(np.expm1(min(strength, 4.0) / 2))


def allowed_for(budget: Budget) -> Budget:
    """With each quantity's figure raised by the `allowance`, and half of that added to every error."""
    table, strength = budget.demand.table, renewal(budget.model, budget.demand.settings)
    # The kernel's mean acts on the parameters directly, and on the evidence only through them.
    raised = allowance(strength) * (table["quantity"] != EVIDENCE)
    smoothed = table["particles_per_draw"] - table["final"]
    table = table.assign(
        particles_per_draw=table["particles_per_draw"] + raised * smoothed,
        bulk=table["bulk"] + raised * (table["bulk"] - table["final"]).clip(lower=0),
        mcse=np.hypot(table["mcse"] * (1 + raised), allowance(strength) / 2 * smoothed),
    )
    note = (
        "The formula leaves out the noise in the smoothing kernel's own mean and covariance, so each quantity's "
        f"figure has been raised by a rough allowance of {allowance(strength):.0%}."
    )
    demand = replace(budget.demand, table=table)
    return replace(budget, demand=demand, notes=budget.notes + (note,) * (strength >= STRONG))


def measured_if_cheap(budget: Budget, seed: int, runner: Runner) -> Budget:
    """By brute force, where the smoothing is strong and the problem easy. Otherwise it is `allowed_for`."""
    model, demand, table = budget.model, budget.demand, budget.demand.table
    needed = (table["particles_per_draw"] - table["final"])[budget.overview.index].max()
    particles = int(max(AMPLE * needed, LEAST_PARTICLES))
    runs = int(min(AFFORDABLE / (particles * model.counts.values.size), MANY_RUNS))
    if renewal(model, demand.settings) < STRONG or runs < FEW_RUNS:
        return allowed_for(budget)
    # The final rejection control is eased in small runs, so its part stays the formula's.
    settings = replace(demand.settings, particles=particles, final_rejection=0.0)
    moves = moves_for(model, replace(settings, particles=WORTH_COMPILING))
    brute = measured(moves, settings, list(table["quantity"][1:]), runs, seed, runner)
    figures = brute["particles_per_draw"] + table["final"]
    table = table.assign(particles_per_draw=figures, bulk=figures, mcse=brute["mcse"])
    note = (
        f"Smoothing this strong adds noise that the formula leaves out, so the figures were measured over {runs} "
        f"runs of {particles:,} particles. The split by time is the formula's."
    )
    return replace(budget, demand=replace(demand, table=table), notes=(*budget.notes, note))
