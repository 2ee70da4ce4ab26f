"""Smoothers, Kalman filters, particle Gibbs and PMMH, right and with one bug each. They use planted.py's models."""

from functools import partial

import numpy as np
from planted import log_normal, model_of, multinomial, normalised, systematic


def weighed(model, t, x):
    y = model.y[t]
    return np.zeros(x.shape) if np.isnan(y) or t < model.first_row else model.weigh(y, x)


def labels(model, task):
    return [f"{model.quantity}_{time}" for time in task.model.times]


def kalman(task, bug=None):
    """With the Rauch-Tung-Striebel smoother, on the local level model."""
    y, q, r = task.data[:, 0], task.parameters["sigma"] ** 2, task.parameters["tau"] ** 2
    means, variances, log_evidence = np.full(len(y), y[0]), np.full(len(y), float(r)), 0.0
    for t in range(1, len(y)):
        means[t], variances[t] = means[t - 1], variances[t - 1] + q
        if not np.isnan(y[t]):
            log_evidence += log_normal(y[t], means[t], np.sqrt(variances[t] + r))
            gain = variances[t] / (variances[t] + r)
            means[t], variances[t] = means[t] + gain * (y[t] - means[t]), (1 - gain) * variances[t]
    smoothed, spread = means.copy(), variances.copy()
    for t in reversed(range(len(y) - 1)):
        gain = variances[t] / (variances[t] + q)
        smoothed[t] += gain * (smoothed[t + 1] - means[t])
        spread[t] += gain ** (1 if bug == "smoother's gain not squared" else 2) * (spread[t + 1] - variances[t] - q)
    by_row = {"filtering": means, "smoothing": smoothed, "smoothing_sd": np.sqrt(np.abs(spread))}
    by_row["filtering_sd"] = variances if bug == "variances given as SDs" else np.sqrt(variances)
    return {"log_evidence": log_evidence} | {key: {"state": values} for key, values in by_row.items()}


def ensemble(task, bug=None):
    """The ensemble Kalman filter, on the local level model."""
    model, tau, rows = model_of(task)(task.parameters, task.data[:, 0], task.rng), task.parameters["tau"], []
    for t, y in enumerate(model.y):
        x = model.step(t, x) if t else model.start(task.particles)  # noqa: F821
        if t and not np.isnan(y):
            perturbed = y + tau * task.rng.standard_normal(len(x)) * (bug != "ensemble's data not perturbed")
            x = x + x.var(ddof=1) / (x.var(ddof=1) + tau**2) * (perturbed - x)
        rows.append((x.mean(), x.std(ddof=1)))
    return dict(zip(("filtering", "filtering_sd"), ({"state": x} for x in np.transpose(rows)), strict=True))


def links(model, t, before, log_w, x, bug):
    """The log chances that each of the particles `before` was the parent of `x`."""
    log_w = log_w * ("without the filter's weights" not in (bug or ""))
    return log_w + model.log_step(t, before, x) * ("without the transition" not in (bug or ""))


def smoother(task, bug=None):
    """Backward sampling, by a few Metropolis moves from each path's own ancestor (Bunch and Godsill 2013)."""
    n, rng = task.particles, task.rng
    model, xs, log_ws, parents = model_of(task)(task.parameters, task.data[:, 0], rng), [], [], [None]
    for t in range(len(model.y)):
        if t:
            parents.append(systematic(normalised(log_ws[-1])[0], rng))
        xs.append(model.step(t, xs[-1][parents[t]]) if t else model.start(n))
        log_ws.append(weighed(model, t, xs[t]))
    picks, path = systematic(normalised(log_ws[-1])[0], rng), []
    for t in reversed(range(len(xs))):
        path.insert(0, x := xs[t][picks])
        if t:
            picks, chances = parents[t][picks], normalised(log_ws[t - 1] * ("weights" not in (bug or "")))[0]
            # The ancestor is already a right draw, and a bug needs longer to forget it.
            for _ in range(24 if bug else 3):
                others = rng.permutation(systematic(chances, rng))
                ratio = links(model, t, xs[t - 1][others], 0, x, bug) - links(model, t, xs[t - 1][picks], 0, x, bug)
                picks = np.where(rng.exponential(size=n) > -ratio, others, picks)
    values, filtered = model.value(np.array(path)), model.value(np.array(xs))
    weights = np.array([normalised(log_w * (bug != "SDs taken without the weights"))[0] for log_w in log_ws])
    sds = np.sqrt(np.vecdot(weights, np.square(filtered - np.vecdot(weights, filtered)[:, None])))
    by_row = {"filtering_sd": sds, "smoothing": values.mean(axis=1), "smoothing_sd": values.std(axis=1)}
    return {key: {model.quantity: x} for key, x in by_row.items()}


def conditional(model, n, path, way, bug):
    """One sweep of conditional SMC, which keeps `path` as particle 0. `way` is plain, ancestor or backward."""
    rng, xs, log_ws, parents = model.rng, [], [], [None]
    keeps = path is not None and bug != "reference path forgotten"

    def pick(log_w, size=1):
        return multinomial(np.exp(log_w - np.logaddexp.reduce(log_w)), rng, size)

    for t in range(len(model.y)):
        if t:
            plain = bug == "systematic resampling, not conditional"
            parents.append(systematic(normalised(log_ws[-1])[0], rng) if plain else pick(log_ws[-1], n))
            if keeps and bug != "reference path's parent not kept":
                parents[t][0] = pick(links(model, t, xs[-1], log_ws[-1], path[t], bug))[0] if way == "ancestor" else 0
        xs.append(model.step(t, xs[-1][parents[t]]) if t else model.start(n))
        if keeps:
            xs[t][0] = path[t]
        log_ws.append(weighed(model, t, xs[t]))
    k, new = pick(log_ws[-1] * (bug != "last particle picked evenly"))[0], np.empty(len(xs))
    for t in reversed(range(len(xs))):
        new[t] = xs[t][k]
        if t:
            k = pick(links(model, t, xs[t - 1], log_ws[t - 1], new[t], bug))[0] if way == "backward" else parents[t][k]
    return new


def particle_gibbs(task, way="plain", bug=None):
    """At fixed parameters. It is a kernel if it is given a start, and otherwise a chain."""
    model = model_of(task)(task.parameters, task.data[:, 0], task.rng)
    names, paths = labels(model, task), []
    path = model.state(np.array([task.start[name] for name in names])) if task.start else None
    for _ in range(task.iterations):
        paths.append(path := conditional(model, task.particles, path, way, bug))
    return {"draws": dict(zip(names, model.value(np.transpose(paths)), strict=True)), "chain": True}


def pmmh(task, bug=None):
    """One chain for sigma, which half the time proposes from the prior."""
    y, n, rng, priors = task.data[:, 0], task.particles, task.rng, task.model

    def log_likelihood(sigma):
        model, total = model_of(task)(task.parameters | {"sigma": sigma}, y, rng), 0.0
        x = model.start(n)
        for t in range(len(y)):
            x = model.step(t, x) if t else x
            log_w = weighed(model, t, x)
            edges = np.exp(log_w - (top := log_w.max())).cumsum()
            total += log_w.mean() if bug == "log weights averaged" else top + np.log(edges[-1] / n)
            x = x[edges[:-1].searchsorted((rng.random() + np.arange(n)) * (edges[-1] / n))]
        return total

    proposals = priors.prior(task.iterations + 1)[:, 0]
    sigma, current, kept = proposals[-1], log_likelihood(proposals[-1]), []
    for proposal in proposals[:-1]:
        ratio = 0.0
        if rng.random() < 0.5:
            proposal = sigma * np.exp(0.5 * rng.standard_normal())
            ratio = np.diff(priors.log_prior(np.array([[sigma], [proposal]])))[0]
            ratio += np.log(proposal / sigma) * (bug != "lognormal proposal taken as symmetric")
        current = log_likelihood(sigma) if bug == "current likelihood estimated afresh" else current
        if (proposed := log_likelihood(proposal) if ratio > -np.inf else 0.0) + ratio - current > -rng.exponential():
            sigma, current = proposal, proposed
        elif bug == "rejected moves left out" and kept:
            continue
        kept.append(sigma)
    return {"draws": {"sigma": kept, "chain": [0] * len(kept)}}


def with_bugs(algorithm, *bugs, **options):
    return {bug: partial(algorithm, bug=bug, **options) for bug in bugs}


LINEAR = {"Kalman filter and smoother": kalman, "ensemble Kalman filter": ensemble}
LINEAR_BUGS = with_bugs(kalman, "smoother's gain not squared", "variances given as SDs")
LINEAR_BUGS |= with_bugs(ensemble, "ensemble's data not perturbed")
SMOOTHER_BUGS = with_bugs(
    smoother,
    "smoother without the filter's weights",
    "smoother without the transition",
    "SDs taken without the weights",
)
GIBBS = {f"particle Gibbs, {way}": partial(particle_gibbs, way=way) for way in ("plain", "ancestor", "backward")}
GIBBS_BUGS = with_bugs(
    particle_gibbs,
    "reference path forgotten",
    "reference path's parent not kept",
    "last particle picked evenly",
    "systematic resampling, not conditional",
)
for way in ("ancestor", "backward"):
    lacking = ("the filter's weights", "the transition")
    GIBBS_BUGS |= with_bugs(particle_gibbs, *(f"{way} sampling without {term}" for term in lacking), way=way)
PMMH_BUGS = with_bugs(
    pmmh,
    "current likelihood estimated afresh",
    "log weights averaged",
    "rejected moves left out",
    "lognormal proposal taken as symmetric",
)
