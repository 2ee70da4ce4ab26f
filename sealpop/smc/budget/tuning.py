"""Tunes the filter without running it: each setting's noise is its budget, and its bias is its limit's."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sealpop.errors import FitError, InputError
from sealpop.filter_settings import FilterSettings
from sealpop.job import Job
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit
from sealpop.results.discrepancy import Moments, discrepancy
from sealpop.runs import Runner
from sealpop.smc.budget.demand import Demand, Size, demands
from sealpop.smc.budget.finding import allowance, limit_target, needs_limit, renewal
from sealpop.smc.budget.paths import PathSampler, Target
from sealpop.smc.budget.result import SETTING, Tuning
from sealpop.smc.limit.sampler import plan_runs

TEMPERINGS = (0.1, 0.25, 0.5, 0.75, 1.0)
REJECTIONS = (0.0, 1.0, 4.0)
DISCOUNTS = (0.9997, 0.997, 0.99, 0.95)
# So many of the best settings without smoothing are tried at each discount.
FINALISTS = 3
# A corner of the posterior that no run reaches would swamp the noise that a run has, so its part is capped.
MOST_OVER_BULK = 10.0
# Each of the many settings has one small pilot.
PILOT_PARTICLES = 20_000


def tune(job: Job, exact: Fit, seconds: float, size: Size, runner: Runner) -> Tuning:
    """Only filters that weigh rightly are tried. The final rejection control and the jitter's formula stay as set."""
    model, size = job.model, replace(size, pilots=1, particles=PILOT_PARTICLES)
    given = replace(job.filter, correct_tempering=True, drop_weights=False)
    given = replace(given, integrate_precision=given.integrate_precision and _can_integrate(model))
    if not needs_limit(model, given):
        given = replace(given, discount=1.0)
    processor_seconds = seconds * job.cores

    def rows(target: Target, settings: list[FilterSettings]) -> Iterator[dict[str, Any]]:
        tried = demands(PathSampler.of(target, generator(job.seed)), settings, exact.headline, size, job.seed, runner)
        bias = _squared_bias(tried[0], exact) if needs_limit(model, settings[0]) else (0.0, 0.0)
        first = np.median([demand.seconds_first for demand in tried])
        for demand in tried:
            # One short pilot is too rough a clock, so those that do the same work share theirs.
            later = [one.seconds_later for one in tried if one.settings.look_ahead == demand.settings.look_ahead]
            timed = replace(demand, seconds_first=float(first), seconds_later=float(np.median(later)))
            yield _row(model, demand, processor_seconds / timed.seconds, *bias)

    table = [row for settings in _unsmoothed(model, given) for row in rows(Target.of(exact), settings)]
    ranked = [row["settings"] for row in sorted(table, key=lambda row: row["noise"])]
    # The limit's plan is the same at every discount.
    plan, notes = cache(partial(plan_runs, model, given, job.seed, runner)), []
    for settings in _smoothed(model, ranked, given):
        first = settings[0]
        part = runner.within(f"discount{first.discount:.10g}{'-integrated' if first.integrate_precision else ''}")
        try:
            target = limit_target(replace(plan(), settings=first), part)
            table += rows(target, settings)
            notes += [f"At discount {first.discount:.10g}, the figures are rough. {doubt}" for doubt in target.doubts]
        except (FitError, InputError) as error:
            notes.append(f"Discount {first.discount:.10g} was not tried, as its limit could not be found. {error}")
    return Tuning(_ranked(pd.DataFrame(table), given if job.filter.weighs_rightly else None), seconds, tuple(notes))


def _unsmoothed(model: Model, given: FilterSettings) -> Iterator[list[FilterSettings]]:
    """The whole grid, in groups that can share their paths."""
    grid = sorted(product({*TEMPERINGS, given.tempering}, (True, False), {*REJECTIONS, given.initial_rejection}))
    for integrate in (False, True) if _can_integrate(model) else (False,):
        base = replace(given, discount=1.0, integrate_precision=integrate)
        yield [
            replace(base, tempering=tempering, look_ahead=look_ahead, initial_rejection=rejection)
            for tempering, look_ahead, rejection in grid
        ]


def _smoothed(model: Model, ranked: list[FilterSettings], given: FilterSettings) -> list[list[FilterSettings]]:
    """The best of the `ranked` settings at each discount, and the `given` one, in groups that share a limit."""
    integrate = ranked[0].integrate_precision
    finalists = [one for one in ranked if one.integrate_precision == integrate][:FINALISTS]
    groups: dict[tuple[float, bool], list[FilterSettings]] = {}
    for one in dict.fromkeys([*(replace(one, discount=d) for d in DISCOUNTS for one in finalists), given]):
        if needs_limit(model, one):
            groups.setdefault((one.discount, one.integrate_precision), []).append(one)
    return list(groups.values())


def _can_integrate(model: Model) -> bool:
    try:
        return model.integrated() is not model
    except InputError:
        return False


def _squared_bias(demand: Demand, exact: Fit) -> tuple[float, float]:
    """The mean over quantities of the squared errors in mean and SD, less what noise adds to it; and its error."""
    rows = demand.table[1:]
    found = Moments(rows["mean"], rows["mean_mcse"], rows["sd"], rows["sd_mcse"] / rows["sd"])
    gaps = discrepancy(found, Moments.of(exact.posterior, list(rows["quantity"]))).together()
    excess, noise = 2 * gaps.beyond_noise**2, 2 * gaps.noise**2
    # Quantities move together, so their errors are taken to be those of just two.
    return excess, float(np.sqrt(2 * excess * noise + noise**2))


def _row(model: Model, demand: Demand, particles: float, squared_bias: float, bias_error: float) -> dict[str, Any]:
    strength, rows = renewal(model, demand.settings), demand.table[1:]
    capped = np.minimum(rows["particles_per_draw"], MOST_OVER_BULK * rows["bulk"].clip(lower=1.0))
    # Smoothing gets no credit for noise that the formula leaves out.
    per_draw = capped.mean() * (1 + allowance(strength))
    mcse = per_draw * rows["mcse"].sum() / (rows["particles_per_draw"].sum() or 1.0)
    row = {name: getattr(demand.settings, name) for name in SETTING} | {"settings": demand.settings}
    row |= {
        "particles_per_draw": per_draw,
        "mcse": mcse,
        "particles": particles,
        "noise": np.sqrt(per_draw / particles),
    }
    return row | {"bias": np.sqrt(squared_bias), "bias_error": bias_error, "renewal": strength}


def _ranked(table: pd.DataFrame, given: FilterSettings | None) -> pd.DataFrame:
    # A bias too small to measure is not nil: it is at least a stronger smoothing's, scaled down in proportion.
    slopes = (table["bias"] / table["renewal"]).fillna(0.0)
    table["bias"] = [strength * slopes[table["renewal"] >= strength].max() for strength in table["renewal"]]
    # Nor is it less than a weaker smoothing's, or a setting could win by a measurement that came out low.
    table["bias"] = [table["bias"][table["renewal"] <= strength].max() for strength in table["renewal"]]
    table["error"] = np.hypot(table["bias"], table["noise"])
    table["error_mcse"] = np.hypot(table["bias_error"], table["mcse"] / table["particles"]) / (2 * table["error"])
    table["as_set"] = [settings == given for settings in table["settings"]]
    return table.drop(columns=["settings", "bias_error", "renewal"]).sort_values("error", ignore_index=True)
