"""What the limit's runs share: how to sum out the states, and each year's mixture for newcomers."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from sealpop.compiler.tracing import Layout
from sealpop.engines.exact.adapt import Impossible, anneal
from sealpop.engines.exact.batch import Batch, Weighing
from sealpop.engines.exact.effort import RIVAL, TRIALS, noise, pairs
from sealpop.engines.exact.linearise import Linearisation
from sealpop.engines.exact.mixture import Mixture
from sealpop.engines.exact.paths import Effort, follow
from sealpop.engines.exact.proposal import Proposal
from sealpop.engines.exact.sampler import adapted_fit
from sealpop.engines.limit.drift import resampling_years
from sealpop.engines.limit.reading import Misreading
from sealpop.engines.limit.sequence import Plan
from sealpop.engines.limit.states import ByKalman, ByParticles
from sealpop.errors import InputError
from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.montecarlo.weights import Weights
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

# Each half of a run must be enough to fit a normal in over a hundred dimensions.
PARTICLES, MOST_MOVES = 1536, 30
# With a particle filter inside each. Most moves come in the early years, when few inner particles will do.
NESTED_PARTICLES, NESTED_MOVES = 384, 3
INNER_SHARE, LEAST_INNER = 0.25, 32
# One guided path has no other to fall back on when it ignores the guide.
LEAST_PATHS = 2
# Of the exact fit that decides between the two.
PILOT_ESS = 200
# Inner filters are preferred to a poor Kalman filter if their log likelihood has at most this SD.
STEADY = 1.0
# Prior draws that set the threshold of the initial rejection control.
THRESHOLD_DRAWS = 200_000
# At most so many years have newcomers. Their mixtures need only this ESS for each parameter, as tempering follows.
MOST_ADMISSIONS, MIXTURE_ESS = 32, 20


def plan_runs(model: Model, settings: FilterSettings, seed: int, runner: Runner) -> Plan:
    resampling = resampling_years(model, settings)
    misread = not settings.weighs_rightly and resampling.any()
    if misread and settings.integrate_precision and model.integrated() is not model:
        raise InputError("A misread filter's limit needs the precision as a parameter. Give --no-integrate-precision.")
    linear = Linearisation.of(model)
    task = partial(_pilot, linear, settings, seed, runner.saving_in(None))
    [(_, saved)] = runner.run("limit-pilot", task, [0], here=True)
    log_threshold = float(saved.pop("log_threshold"))
    pilot = Proposal.at_prior(linear, seed).restored(saved)
    effort, space = pilot.effort or RIVAL, replace(pilot.space, nested=False)
    last = int(np.flatnonzero(resampling)[-1]) if misread else -1
    misreading = Misreading(settings, log_threshold, effort.passes > 0, last) if misread else None

    counted = np.flatnonzero(model.observed.informed & (not pilot.space.nested))
    years = counted[:: -(len(counted) // MOST_ADMISSIONS + 1)].tolist()
    if effort.passes:
        search = replace(Proposal.at_prior(linear, seed), space=space, weighing=misreading or Weighing())
        states = ByKalman(replace(effort, paths=max(effort.paths, LEAST_PATHS)))
        saved_years = runner.run("limit-year", partial(_search, search), years, "Limit: searching for modes over time")
        mixtures = {t: Mixture(**arrays) for t, arrays in saved_years}
        return Plan(linear, space, settings, states, misreading, PARTICLES, MOST_MOVES, seed, mixtures, pilot.mixture)
    if misread:
        linear = replace(linear, layout=Layout(linear.layout.regions, linear.layout.regions))
    inner = ByParticles(Effort(max(int(effort.paths * INNER_SHARE), LEAST_INNER), 0))
    # Searching with particle filters is dear, so every year has the last one's mixture.
    mixtures = dict.fromkeys(years, pilot.mixture)
    return Plan(
        linear, space, settings, inner, misreading, NESTED_PARTICLES, NESTED_MOVES, seed, mixtures, pilot.mixture
    )


def _pilot(linear: Linearisation, settings: FilterSettings, seed: int, runner: Runner, index: int) -> Arrays:
    """The proposal of a short exact fit, second opinion and all, and the initial rejection control's threshold."""
    model, rng, log_threshold = linear.model, generator(seed, index, 8), -np.inf
    proposal = adapted_fit(linear, PILOT_ESS, seed, runner)[1]
    # Without a screen, the Kalman filter's likelihood is far from the exact one.
    if proposal.effort and proposal.effort.passes and not proposal.screen:
        spread = noise(pairs(proposal, proposal.draw(TRIALS, rng).points, rng, RIVAL))
        proposal = replace(proposal, effort=replace(RIVAL, paths=2 * RIVAL.paths)) if spread < STEADY else proposal
    if settings.initial_rejection and not settings.weighs_rightly:
        batch = Batch(linear, [model.priors.sample(rng, THRESHOLD_DRAWS)] * min(2, len(linear.forms)))
        first = follow(batch, Effort(1, 0), rng).log_likelihood.sum(axis=0)
        log_threshold = Weights(first).log_sum + np.log(settings.initial_rejection / THRESHOLD_DRAWS)
    return proposal.arrays() | {"log_threshold": np.array(log_threshold)}


def _search(start: Proposal, t: int) -> Arrays:
    """From the prior, so that no other year's modes are assumed."""
    try:
        return asdict(anneal(replace(start, years=t + 1, stream=(*start.stream, t, 6)), MIXTURE_ESS, Runner(1), ""))
    except Impossible:
        return asdict(Mixture.prior())
