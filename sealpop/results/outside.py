"""Anyone's draws as a `Fit` that can be compared with ours, and whether their chains can be trusted."""

import os
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sealpop.arguments import checked
from sealpop.data.draws import DrawTable, open_tree, read_draw_table, tree_table
from sealpop.data.table import name_key
from sealpop.errors import InputError
from sealpop.limits import MIN_ESS
from sealpop.models import Model
from sealpop.results import Fit, Posterior
from sealpop.results.labels import match_labels
from sealpop.results.posterior import WEIGHTED, Design
from sealpop.results.simulation import specimen
from sealpop.results.store import load_fit

if TYPE_CHECKING:
    import xarray as xr


# Whether someone else's MCMC chains can be trusted.

# For the parameters of our own chains (Vehtari et al. 2021). Other people's are judged on every quantity, and the
# largest of what may be hundreds is allowed to be higher.
MAX_RHAT, MAX_RHAT_OF_MANY = 1.01, 1.05
SHORTEST_CHAIN = 4


def check_chains(values: np.ndarray, labels: list[str], run: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """Diagnostics and problems. `values` is (quantity, draw), sorted by chain; chains are cut to the shortest."""
    from arviz_stats.base import array_stats

    lengths = np.bincount(run)
    if (length := lengths.min()) < SHORTEST_CHAIN:
        return {}, [f"Its shortest chain has {length} draws, too few to check. Run the chains for longer."]
    chains = values[:, np.cumsum(lengths)[:, None] - length + np.arange(length)]
    varies = np.ptp(values, axis=1) > 0
    # A count of few animals may rightly stay put, but not a real number.
    still = (np.ptp(chains, axis=2) == 0) & (varies & (values % 1 != 0).any(axis=1))[:, None]
    if still.any() or not varies.any():
        quantity, chain = np.unravel_index(still.argmax(), still.shape)
        stuck = f"Chain {chain + 1} of {len(lengths)} is stuck: {labels[quantity]} never moves in it."
        return {}, [f"{stuck} Start it elsewhere, or take smaller steps."]
    chains, names = chains[varies], np.array(labels)[varies]
    halves = chains if len(lengths) > 1 else chains[..., length % 2 :].reshape(len(chains), 2, -1)
    with np.errstate(all="ignore"):
        rhat = np.nan_to_num(array_stats.rhat(halves), nan=1.0, posinf=np.inf)
        ess = np.nan_to_num(array_stats.ess(chains, method="bulk"))
    problems = []
    if rhat.max() > MAX_RHAT_OF_MANY:
        problems.append(
            f"Its chains have not converged: R-hat is {rhat.max():.2f} for {names[rhat.argmax()]}, and should be under "
            f"{MAX_RHAT_OF_MANY}. Run them for longer, and leave out the warm-up."
        )
    elif ess.min() < MIN_ESS:
        problems.append(
            f"Its chains mix too slowly to judge: the ESS is {ess.min():.0f} for {names[ess.argmin()]}, and should be "
            f"over {MIN_ESS}. Run them for longer."
        )
    return {"chains": len(lengths), "max_rhat": float(rhat.max()), "min_bulk_ess": float(ess.min())}, problems


# Reading the draws. docs/compare.md lists the formats.

type DrawSource = str | Path | pd.DataFrame | xr.DataTree | xr.Dataset

# Columns that are about the draws, by their headings without case or punctuation.
ROLES = {
    "log_weight": ("logweight", "logweights", "logw", "logwt", "lw", "lnweight"),
    "weight": ("weight", "weights", "wt"),
    "run": ("run", "runid", "replicate"),
    "chain": ("chain", "chains", "chainid"),
    "iteration": ("iteration", "iter", "iterations", "draw", "sample"),
    "divergent": ("divergent", "diverging"),
}
ROW_NAMES = re.compile(r"Unnamed: \d+|\.\.\.\d+|\.draw|draw__|index|rownames?", re.I)
STATISTICS = re.compile(r".*__|lp|deviance|logProb_.*")
MOST_LISTED = 12
# For batch means: few enough to outlast a usable chain's memory, and enough for a steady error (Schmeiser 1982).
BATCHES = 30


@checked
def read_draws(
    path: "DrawSource",
    model: Model | None = None,
    *,
    name: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Fit:
    """Draws from a table with a column for each quantity, or in ArviZ's layout; in a file or in memory.

    Optional columns are `weight` or `log_weight`, which must be comparable across runs, and `run`
    (independent runs) or `chain` (MCMC chains). Headings such as chi[1] take the labels of `model`;
    without one, they take those of the fit that they are compared with. `name` is what verdicts call them.
    """
    table = open_draws(path, encoding=encoding, sheet=sheet, decimal=decimal)
    name = name or source_name(path)
    if isinstance(table, Fit):
        return replace(table, engine=name)
    return as_fit(table, model, name)


def as_fit(table: DrawTable, model: Model | None, name: str) -> Fit:
    roles, labels, unused = _headings(table, model, name)
    values = np.stack([table.finite(heading) for heading in labels])
    posterior, diagnostics, problems = _posterior(table, roles, list(labels.values()), values)
    diagnostics |= {"design": posterior.design, "unused": unused, "notes": list(dict.fromkeys(table.notes))}
    return Fit(
        engine=name, posterior=posterior, diagnostics=diagnostics, problems=tuple(problems), errors_hold=not problems
    )


def labelled_draws(source: DrawSource | DrawTable, model: Model, name: str) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns that `read_draws` would use, as numbers under the model's labels, and notes of the rest."""
    table = source if isinstance(source, DrawTable) else open_draws(source)
    if isinstance(table, Fit):
        raise InputError("Give the draws as a table, and not as a saved fit.")
    if len(table.frame) == 1:  # One particle may be all that a run has left.
        table = replace(table, frame=pd.concat([table.frame] * 2, ignore_index=True))
    roles, labels, unused = _headings(table, model, name)
    columns = {label: table.finite(heading) for heading, label in labels.items()}
    columns["log_weight"] = _log_weights(table, roles)
    if not _says_chain(table, roles):
        roles.pop("iteration", None)
    elif "chain" not in roles:
        columns["chain"] = _unnamed_chains(table, roles)
    for role in sorted(roles.keys() - {"weight", "log_weight"}):
        values = table.frame[roles[role]]
        columns[role] = table.finite(roles[role]) if values.dtype.kind == "f" else pd.factorize(values)[0]
    if unused:
        table.notes.append(f"Columns not used: {_listed(unused)}.")
    return columns, table.notes


def _headings(table: DrawTable, model: Model | None, name: str) -> tuple[dict[str, str], dict[str, str], list[str]]:
    """The heading that plays each role, the label of each heading that has one, and the headings left over."""
    like = None if model is None else specimen(model).posterior
    roles = table_roles(table, like)
    headings = [h for h in table.frame if h not in roles.values() and not ROW_NAMES.fullmatch(h)]
    if like is None:
        labels = {heading: heading for heading in headings if _is_quantity(heading, table.frame[heading])}
    else:
        matching = match_labels(headings, like, model, table.source)
        labels = matching.labels
        table.notes.extend(matching.notes)
        if not labels:
            raise _nothing_shared(name, headings, like)
    if len(table.frame) < 2 or not labels:
        raise InputError(f"{table.source} needs at least two draws of at least one quantity.")
    return roles, labels, [heading for heading in headings if heading not in labels]


def relabelled(fit: Fit, reference: Fit) -> Fit:
    """Draws that were read without a model, under the reference's labels. A fit of our own must share some."""
    current = fit.posterior.parameters
    if "unused" not in fit.diagnostics and not any(x in reference.posterior for x in (*current, *fit.posterior.cells)):
        raise _nothing_shared(fit.engine, list(current), reference.posterior)
    if "unused" not in fit.diagnostics or all(label in reference.posterior for label in current):
        return fit
    matching = match_labels(list(current), reference.posterior, reference.model, fit.engine)
    if not matching.labels:
        raise _nothing_shared(fit.engine, list(current), reference.posterior)
    renamed = {
        "unused": [*fit.diagnostics["unused"], *(heading for heading in current if heading not in matching.labels)],
        "notes": [*fit.diagnostics["notes"], *matching.notes],
    }
    posterior = replace(fit.posterior, parameters={label: current[h] for h, label in matching.labels.items()})
    return replace(fit, posterior=posterior, diagnostics=fit.diagnostics | renamed)


def coverage(fit: Fit, reference: Fit) -> str:
    """What a verdict on `fit` leaves out, and what was assumed in reading it; empty if there is nothing to say."""
    known, said = reference.posterior, []
    if unchecked := [label for label in known.labels if label not in fit.posterior and np.ptp(known[label]) > 0]:
        said.append(f"Not checked, as the draws lack them: {_listed(unchecked)}.")
    if known.cells and not any(label in fit.posterior for label in known.cells):
        said.append(f"Nothing of {' or '.join(known.population)} at any time was checked.")
    extra = [label for label in fit.posterior.parameters if label not in known]
    if unused := [*fit.diagnostics.get("unused", ()), *extra]:
        said.append(f"Columns not used: {_listed(unused)}.")
    return " ".join([*said, *(fit.diagnostics["notes"] if "unused" in fit.diagnostics else ())])


def _listed(names: list[str]) -> str:
    """Every name, but a long array as its first element and a count."""
    arrays: dict[str, list[str]] = {}
    for name in names:
        arrays.setdefault(re.sub(r"[\[._][\d ,.]+]?(\[.*])?$", "", name), []).append(name)
    most = MOST_LISTED if len(names) > 2 * MOST_LISTED else len(names)
    return ", ".join(
        ", ".join(values) if len(values) <= most else f"{values[0]} and {len(values) - 1} more like it"
        for values in arrays.values()
    )


def _nothing_shared(name: str, headings: list[str], like: Posterior) -> InputError:
    examples = ", ".join([*list(like.parameters)[:8], *list(like.cells)[-1:]])
    listed = ", ".join(headings[:MOST_LISTED]) or "no other columns"
    return InputError(f"{name} has none of the model's quantities, but {listed}. Name them like this: {examples}.")


def source_name(source: DrawSource) -> str:
    if not isinstance(source, str | os.PathLike):
        return "draws"
    path = Path(source).resolve()
    return path.parent.name if path.name == "posterior.nc" else re.sub(r"[-_]?\*", "", path.stem) or path.parent.name


def open_draws(source: DrawSource, **reading: Any) -> DrawTable | Fit:
    """A fit of our own is opened whole."""
    if isinstance(source, pd.DataFrame):
        return read_draw_table(source, **reading)
    if hasattr(source, "data_vars"):
        if WEIGHTED not in getattr(source, "children", ()):
            return tree_table(source, "The DataTree")
        with tempfile.TemporaryDirectory() as folder:
            source.to_netcdf(Path(folder) / "posterior.nc", engine="h5netcdf")  # type: ignore[union-attr]
            return load_fit(Path(folder) / "posterior.nc")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Draws are given as a file's name, a DataFrame or a DataTree, not {type(source).__name__}.")
    path = Path(source) / "posterior.nc" if (Path(source) / "posterior.nc").is_file() else Path(source)
    if not _is_netcdf(path):
        return read_draw_table(path, **reading)
    tree = open_tree(path)
    return load_fit(path) if WEIGHTED in tree.children else tree_table(tree, str(path))


def _is_netcdf(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(4) == b"\x89HDF"
    except (OSError, ValueError):
        return False


def table_roles(table: DrawTable, like: Posterior | None) -> dict[str, str]:
    """The heading that plays each role. A model's own quantity plays none, whatever it is called."""
    keys = {name_key(heading): heading for heading in reversed(table.frame.columns) if heading not in (like or ())}
    columns = {role: keys[key] for role, spellings in ROLES.items() for key in reversed(spellings) if key in keys}
    if "log_weight" in columns and "weight" in columns:
        table.notes.append(f"The weights are those of {columns['log_weight']}, and not {columns['weight']}.")
    return columns


def _is_quantity(heading: str, values: pd.Series) -> bool:
    counts_rows = len(values) > 20 and values.dtype.kind == "f" and (values.diff()[1:] == 1).all()
    has_numbers = pd.to_numeric(values, errors="coerce").notna().any()
    return has_numbers and not (counts_rows or STATISTICS.fullmatch(heading))


def _posterior(
    table: DrawTable, roles: dict[str, str], labels: list[str], values: np.ndarray
) -> tuple[Posterior, dict[str, Any], list[str]]:
    """The draws under the design that suits how they were made, with its diagnostics and problems."""
    log_weight = _log_weights(table, roles)
    even = not (log_weight != log_weight[0]).any()
    if groups := _groups(table, roles, even):
        kind, run = groups
    else:
        kind, values, log_weight, run = _undeclared(values, log_weight, even)
        errors = "allow for dependence between nearby rows, so they hold for independent draws or for one chain"
        if kind == "independent":
            errors = "hold only for independent draws, since the rows are sorted and so have no order of their own"
        table.notes.append(
            f"The errors {errors}, and convergence is not checked. Add a column 'chain' for MCMC, or 'run' for "
            "independent runs."
        )
    declared_chains = groups is not None and kind == "chains"
    in_turn = declared_chains and "iteration" in roles and table.frame[roles["iteration"]].dtype.kind == "f"
    order = np.lexsort([table.frame[roles["iteration"]], run] if in_turn else [run])
    values, log_weight, run = values[:, order], log_weight[order], run[order]
    diagnostics, problems = check_chains(values, labels, run) if declared_chains else ({}, [])
    if "divergent" in roles and (diverged := int(np.count_nonzero(table.finite(roles["divergent"])))):
        diagnostics["divergences"] = diverged
        problems.append(
            f"{diverged:,} of its transitions diverged, so part of the posterior may be missed. "
            "Take smaller steps (a higher adapt_delta or target_accept), or reparameterise."
        )
    lengths = np.bincount(run)
    if kind == "chains" and not (even and np.ptp(lengths) == 0 and lengths[0] >= SHORTEST_CHAIN):
        kind = "runs"
    kept = log_weight > -np.inf
    posterior = Posterior(dict(zip(labels, values[:, kept], strict=True)), log_weight[kept], run[kept], kind)
    effective = posterior.effective_runs if kind == "runs" else posterior.weights.ess
    if effective < 3:
        problems.append(f"Its weights leave only {effective:.1f} independent runs or draws; supply more runs.")
    return posterior, diagnostics, problems


def _groups(table: DrawTable, roles: dict[str, str], even: bool) -> tuple[Design, np.ndarray] | None:
    """How the table says that its draws depend on one another, and the run or chain of each."""
    if group := roles.get("run") or roles.get("chain"):
        if (run := pd.factorize(table.frame[group].replace("", None))[0]).min() < 0:
            raise table.error(group, int(run.argmin()), "should name its run or chain")
    elif _says_chain(table, roles):
        run = _unnamed_chains(table, roles)
    else:
        return None
    if "run" in roles:
        return "runs", run
    # Autocorrelation gives no error for weighted draws, and a lone chain has no spread to give one.
    return ("chains", run) if even or run.any() else None


def _says_chain(table: DrawTable, roles: dict[str, str]) -> bool:
    """By a column of chains or iterations, or by Stan's own columns. Any draws may be numbered as `draw`."""
    iterations = name_key(roles.get("iteration", "")).startswith("iter")
    return iterations or "chain" in roles or "divergent" in roles or "lp__" in table.frame


def _unnamed_chains(table: DrawTable, roles: dict[str, str]) -> np.ndarray:
    """The chain of each draw: a new one starts wherever the iterations start again."""
    iteration = table.frame.get(roles.get("iteration"))
    if iteration is None or iteration.dtype.kind != "f" or iteration.is_unique:
        return np.zeros(len(table.frame), dtype=int)
    return np.cumsum(iteration.diff().to_numpy() < 0)


def _undeclared(
    values: np.ndarray, log_weight: np.ndarray, even: bool
) -> tuple[Design, np.ndarray, np.ndarray, np.ndarray]:
    """A design whose error holds whether or not the draws are a chain, and the draws, log weights and runs for it."""
    _, first, copy_of = np.unique(values, axis=1, return_index=True, return_inverse=True)
    # Rows that were sorted have no order of their own left to allow for.
    moves = np.diff(values[np.ptp(values, axis=1) > 0])
    is_sorted = ((moves >= 0).all(axis=1) | (moves <= 0).all(axis=1)).any()
    if even and not is_sorted and len(first) == len(log_weight) > BATCHES:
        return "chains", values, log_weight, np.zeros(len(first), dtype=int)
    # Weights rule out an error from the autocorrelation, and a copy is more weight for one draw. Batches allow both.
    merged = np.full(len(log_weight), -np.inf)
    np.logaddexp.at(merged, first[copy_of], log_weight)
    kept = np.flatnonzero(merged > -np.inf)
    if is_sorted:
        return "independent", values[:, kept], merged[kept], np.zeros(len(kept), dtype=int)
    return "runs", values[:, kept], merged[kept], np.arange(len(kept)) * BATCHES // len(kept)


def _log_weights(table: DrawTable, roles: dict[str, str]) -> np.ndarray:
    if "log_weight" in roles:
        log_weight = table.finite(roles["log_weight"], also=-np.inf)
    else:
        weight = table.finite(roles["weight"]) if "weight" in roles else np.ones(len(table.frame))
        if (weight < 0).any():
            raise InputError(f"{table.source}, draw {(weight < 0).argmax() + 1}: the weight is negative.")
        with np.errstate(divide="ignore"):
            log_weight = np.log(weight)
    if log_weight.max() == -np.inf:
        raise InputError(f"{table.source}: every weight is zero.")
    return log_weight
