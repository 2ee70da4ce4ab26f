"""Checks a model's code for the mistakes that would give a wrong answer in silence, before any fit."""

from copy import copy
from dataclasses import replace

import numpy as np

from sealpop.errors import InputError
from sealpop.models.model import Model
from sealpop.models.priors import SPARE
from sealpop.models.rehearsal import PARTICLES, Rehearsal, rehearse, some_parameters

# Saved fits and PyMC models have variables or dimensions with these names.
RESERVED = (
    "age ancestor cell chain count counts diverging draw energy exact_log_weight first_noise last_state log_weight "
    "noise region run sample survey year"
)


def probed[M: Model](model: M) -> M:
    """The model, with any coupling of regions declared. Code that no engine can run rightly is refused."""
    notes, years = [], model.counts.years
    if lost := [survey for survey in model.surveys if survey.year not in years]:
        model = replace(model, surveys=tuple(survey for survey in model.surveys if survey.year in years))
        notes += [
            f"The {survey.year} survey is not used: the counts run from {years[0]} to {years[-1]}." for survey in lost
        ]
    theta = some_parameters(model)
    first = rehearse(model, theta)
    _check_outputs(model, first)
    _check_draws(model, first)
    _check_repeats(model, theta, first)
    _check_particles(model, theta, first)
    notes += [*_unread(model, theta, first), *_about_covariates(model, theta, first)]
    if any(draw.fractional for draw in first.draws):
        notes.append("A binomial draw is given a number of trials that is not whole. Round it with draw.whole.")
    if len(model.counts.regions) > 1 and not model.moves_together and _mixes_regions(model, theta, first):
        model = replace(model, mixes_regions=True)
        notes.append("The model's code mixes regions without declaring it, so they are fitted together.")
    if new := [note for note in notes if note not in model.counts.notes]:
        model = replace(model, counts=replace(model.counts, notes=(*model.counts.notes, *new)))
    return model


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a, b, rtol=1e-7, atol=1e-9, equal_nan=True))


def _alike(a: Rehearsal, b: Rehearsal) -> bool:
    same_size = len(a.reported) == len(b.reported) and a.states[0].shape == b.states[0].shape
    return same_size and all(map(_same, [a.regional, *a.reported], [b.regional, *b.reported]))


def _check_outputs(model: Model, first: Rehearsal) -> None:
    names = [*(parameter.symbol for parameter in model.priors.free), *first.quantities]
    for name, values in zip(first.quantities, first.reported, strict=False):
        if values.shape != (len(first.rows), len(model.counts.regions), PARTICLES):
            raise InputError(f"The reported quantity {name!r} must have a value for each time, region and particle.")
    for name in names:
        if name in RESERVED.split() or "/" in name:
            raise InputError(f"{name!r} is a name that saved fits use, or has a / in it. Choose another.")
        if names.count(name) > 1:
            raise InputError(f"{name!r} names both a parameter and a reported quantity. Rename one.")


def _check_draws(model: Model, first: Rehearsal) -> None:
    years, regions = [model.counts.shown[t] for t in first.rows], len(model.counts.regions)
    for t, draw in enumerate(first.draws):
        if t > 1 and draw.used != first.draws[1].used:
            raise _varying(model, f"{first.draws[1].used} at time {years[1]} and {draw.used} at time {years[t]}")
        if regions > 1 and any(np.broadcast(*pair).shape[-2:-1] != (regions,) for pair in draw.arguments):
            raise InputError(
                f"{model.title} makes a draw whose arguments have no region axis, so some engines would share it "
                "between regions and others would not. Add 0 * state[0] to an argument for one draw in each region, "
                "and to share one, keep only [..., :1, :] of the result."
            )


def _varying(model: Model, how: str) -> InputError:
    return InputError(
        f"{model.title} makes a varying number of draws: {how}. Make the same draws in every step, and switch one off "
        "through its arguments, such as a chance of draw.xp.where(test, p, 0.0)."
    )


def _check_repeats(model: Model, theta: np.ndarray, first: Rehearsal) -> None:
    again, params = rehearse(model, theta), model.params(theta)
    with np.errstate(all="ignore"):
        try:
            counts = [model.sample_counts(0, first.states[0][0], params, np.random.default_rng(0)) for _ in range(2)]
        except (ValueError, NotImplementedError):  # Some engines never ask for samples.
            counts = [np.zeros(1)] * 2
    if not (_alike(first, again) and _same(*counts)):
        raise InputError(
            f"{model.title} gives different results from the same noise, so it has randomness outside `draw`, or "
            "remembers earlier calls. Take every random number from `draw` (binomial, poisson, negative_binomial, "
            "normal, lognormal, gamma), and in an observation's `sample`, from its `rng`."
        )


def _check_particles(model: Model, theta: np.ndarray, first: Rehearsal) -> None:
    """A particle must do alone what it did among the others. The most extreme are the likeliest not to."""
    size = np.nan_to_num(np.arcsinh(first.states[-1])).sum(axis=(0, 1))
    for k in {int(size.argmin()), int(size.argmax())}:
        alone = rehearse(model, theta[:, [k]], lambda noise, k=k: noise[:, [k]])  # type: ignore[misc]
        if [draw.used for draw in alone.draws] != [draw.used for draw in first.draws]:
            raise _varying(model, "it depends on the state or the parameters")
        if not _same(alone.regional, first.regional[..., [k]]):
            raise InputError(
                f"In {model.name}, one particle's state depends on the other particles, or on randomness outside "
                "`draw`. The last axis holds independent particles: do not sum, average or test over it. A sum over "
                "regions is x.sum(axis=-2, keepdims=True)."
            )


def _differs(first: Rehearsal, model: Model, theta: np.ndarray, without: str | None = None) -> bool:
    try:
        return not _alike(first, rehearse(model, theta, without=without))
    except InputError:
        return True


def _about_covariates(model: Model, theta: np.ndarray, first: Rehearsal) -> list[str]:
    if (covariates := model.covariates) is None:
        return []
    notes = list(covariates.notes)
    for name in covariates.names:
        # Not `replace`, since a model may rightly refuse to be built without it.
        lacking = copy(model)
        vars(lacking)["covariate_values"] = {key: x for key, x in model.covariate_values.items() if key != name}
        if not _differs(first, lacking, theta):
            notes.append(f"Nothing in the model reads the covariate {name}.")
    return notes


def _unread(model: Model, theta: np.ndarray, first: Rehearsal) -> list[str]:
    """Refuses a parameter that the code runs just as well without. One left over from a preset gets a note."""
    notes = []
    for parameter in model.priors.parameters if len(model.counts.years) > 1 else ():
        if parameter == SPARE or _differs(first, model, theta, parameter.name):
            continue
        if parameter.symbol not in getattr(model, "description", {}).get("priors", ()):
            raise InputError(
                f"Nothing in {model.name} reads the parameter {parameter.name!r}, so it could not affect the fit. Use "
                "it or remove it. To change an existing parameter's prior, give its name or symbol to with_priors."
            )
        if parameter.distributions:
            notes.append(f"Nothing in the model reads {parameter.symbol}, so its posterior is only its prior.")
    return notes


def _mixes_regions(model: Model, theta: np.ndarray, first: Rehearsal) -> bool:
    """Give some regions other noise and parameters, and see whether the rest notice.

    Splitting by each bit of a region's number, both ways round, separates every pair.
    """
    regions, expected = np.arange(len(model.counts.regions)), first.regional
    bits = [(regions >> bit) % 2 == 1 for bit in range(int(regions[-1]).bit_length())]
    for changed in (*bits, *(~one for one in bits)):

        def swapped(x: np.ndarray, changed: np.ndarray = changed) -> np.ndarray:
            return np.where(changed[:, None], np.roll(x, PARTICLES // 2, axis=1), x)

        other = theta.copy()
        for rows in model.priors.rows.values():
            if isinstance(rows, slice) and rows.stop - rows.start == len(regions):
                other[rows] = swapped(theta[rows])
        if not _same(rehearse(model, other, swapped).regional[:, ~changed], expected[:, ~changed]):
            return True
    return False
