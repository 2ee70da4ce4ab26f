"""`from_pymc`: a `pm.Model` as a model that every engine can fit. docs/from-pymc.md says what it may hold."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from itertools import product
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.transforms import Ordered
from pymc.util import UNSET
from pytensor.graph.traversal import ancestors
from scipy import stats

from sealpop.arguments import checked
from sealpop.data import Counts
from sealpop.errors import InputError
from sealpop.models import Beta, Observation, observations, state_space
from sealpop.models.model import UNNAMED
from sealpop.models.translated import (
    FlatGraph,
    Function,
    Node,
    Origin,
    Translated,
    Variable,
    as_node,
    each,
    identity,
    in_order,
)
from sealpop.pymc.proof import prove
from sealpop.pymc.unrolling import ByRow, Rolled, Unroller, Untranslatable, as_nodes, is_symbolic

# By the name of PyMC's random variable, with its arguments.
PRIORS: dict[str, Callable[..., Any]] = {
    "normal": stats.norm,
    "halfnormal": stats.halfnorm,
    "truncated_normal": lambda mean, sd, a, b: stats.truncnorm((a - mean) / sd, (b - mean) / sd, mean, sd),
    "lognormal": lambda mean_log, sd_log: stats.lognorm(sd_log, 0, np.exp(mean_log)),
    "uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "beta": stats.beta,
    "gamma": lambda shape, scale: stats.gamma(shape, 0, scale),
    "exponential": lambda scale: stats.expon(0, scale),
    "invgamma": lambda shape, scale: stats.invgamma(shape, 0, scale),
    "weibull": lambda shape, scale: stats.weibull_min(shape, 0, scale),
    "t": stats.t,
    "halfstudentt": lambda df, scale: stats.truncate(scale * stats.make_distribution(stats.t)(df=df), 0),
    "cauchy": stats.cauchy,
    "halfcauchy": lambda *arguments: stats.halfcauchy(0, arguments[-1]),
    "laplace": stats.laplace,
    "logistic": stats.logistic,
}
# Each gives a class of errors, its signal, and its settings.
ERRORS: dict[str, Callable[..., tuple[type[Observation], Any, dict[str, Any]]]] = {
    "normal": lambda mean, sd: (observations.NormalErrors, mean, {"scale": sd}),
    "t": lambda df, centre, scale: (observations.StudentErrors, centre, {"scale": scale, "df": df}),
    "lognormal": lambda mean_log, sd: (observations.LogNormalErrors, each("Exp", mean_log), {"scale": sd}),
    "poisson": lambda mean: (observations.PoissonCounts, mean, {}),
    "negative_binomial": lambda n, p: (observations.NegativeBinomialCounts, n * (1 - p) / p, {"size": n}),
    "bernoulli": lambda p: (observations.BinomialCounts, p, {"trials": as_node(1)}),
    "binomial": lambda n, p: (
        (observations.BinomialCounts, n, {"chance": p})
        if _reads_state(n)
        else (observations.BinomialCounts, p, {"trials": n})
    ),
}
# A vector of independent draws that is longer than this is a series, and not so many parameters.
LONGEST_PARAMETER = 24
MOST_STREAMS = 16


@checked
def from_pymc(pm_model: pm.Model) -> Translated:
    """A model that every engine and command can take, whose results have the PyMC model's names and dims.

    The model has priors, one or more latent time series, and observed variables that depend on each row's state.
    The translation is checked against PyMC's own density or simulations. Anything that it cannot hold is refused.
    """
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        model = _Translation(pm_model).model()
        note = prove(model, pm_model)
    return replace(model, counts=replace(model.counts, notes=(*model.counts.notes, note)))


@contextmanager
def _naming(variable: Any) -> Iterator[None]:
    try:
        yield
    except Untranslatable as error:
        name = variable if isinstance(variable, str) else repr(variable.name)
        raise InputError(f"The PyMC model's {name} cannot be translated, since {error}.") from None


class _Translation:
    """Unrolls each variable in turn, and sorts its entries into parameters, states and data."""

    def __init__(self, source: pm.Model) -> None:
        self.source, self.unrolled = source, Unroller()
        self.priors, self.conditions, self.notes = dict[str, Any](), list[Node](), list[str]()
        # Each quantity's nodes, by row; or its one node, if it is drawn once. And where each came from.
        self.quantities, self.sources, self.times = dict[str, list[Node]](), dict[Any, Any](), dict[str, Any]()
        for rv in source.observed_RVs:
            self.unrolled.known[rv] = self.unrolled(source.rvs_to_values[rv])[0]
        # A variable such as a missing value, which follows from others and has no bearing on the data, is left out.
        needed = set(ancestors([*source.observed_RVs, *source.potentials]))
        self.free = [rv for rv in source.free_RVs if rv in needed or not self._parents(rv)]
        for rv in self.free:
            with _naming(rv):
                self.unrolled.known[rv] = self._free(rv)
                self._restrict(rv)
        for potential in source.potentials:
            with _naming(potential):
                self.conditions += [self._condition(x) for x in as_nodes(self.unrolled(potential)[0]).flat]

    def _parents(self, rv: Any) -> set[Any]:
        return set(ancestors(rv.owner.inputs)) & set(self.source.free_RVs)

    def _labels(self, variable: Any, shape: tuple[int, ...]) -> list[list[Any]]:
        """Along each axis: its coords, or else its places."""
        dims = self.source.named_vars_to_dims.get(variable.name, (None,) * len(shape))
        return [list(self.source.coords.get(dim) or range(size)) for dim, size in zip(dims, shape, strict=True)]

    def _free(self, rv: Any) -> np.ndarray:
        op = rv.owner.op
        if op.name in (*PRIORS, "dirichlet") and not self._parents(rv):
            size, *arguments = self.unrolled(op.size_param(rv.owner), *op.dist_params(rv.owner))
            shape = np.broadcast_shapes(*map(np.shape, arguments)) if size is None else tuple(size)
            if op.name == "dirichlet":
                return self._dirichlet(
                    rv, np.broadcast_to(arguments[0], shape + np.shape(arguments[0])[-1:] * (size is not None))
                )
            if max(shape, default=0) <= LONGEST_PARAMETER:
                laws = np.vectorize(PRIORS[op.name], [object])(
                    *(np.broadcast_to(x, shape).astype(float) for x in arguments)
                )
                return np.reshape([self._parameter(rv, shape, k, law) for k, law in enumerate(laws.flat)], shape)
        # An entry that is not drawn still needs a node of its own, which says where it is.
        nodes = as_nodes(self.unrolled(rv)[0])
        nodes = np.vectorize(lambda node: node if node.args else each("Identity", node), [object])(nodes)
        depths, places = np.vectorize(lambda node: node.depth)(nodes), np.arange(nodes.size).reshape(nodes.shape)
        spans = [np.ptp(depths, axis).max() + (size > LONGEST_PARAMETER) / 2 for axis, size in enumerate(nodes.shape)]
        labels = self._labels(rv, nodes.shape)
        if max(spans, default=0):
            self.times[rv.name] = labels.pop(axis := int(np.argmax(spans)))
            places = np.moveaxis(places, axis, -1)
        for index, entry in zip(
            product(*labels), places.reshape(int(np.prod([len(x) for x in labels])), -1), strict=True
        ):
            name = ".".join(map(str, (rv.name, *index))).replace("/", " ")
            self.quantities[name] = list(nodes.flat[entry])
            self.sources |= {(name, t): (rv.name, int(place)) for t, place in enumerate(entry)}
        return nodes

    def _parameter(self, rv: Any, shape: tuple[int, ...], place: int, prior: Any, *earlier: int) -> Node:
        index = ", ".join(
            str(axis_labels[k])
            for axis_labels, k in zip(self._labels(rv, shape), np.unravel_index(place, shape), strict=True)
        )
        label = (f"{rv.name}[{index}]" if shape else rv.name).replace("/", " ") + (" of the rest" if earlier else "")
        self.priors[label], self.sources[label] = prior, (rv.name, place, *earlier)
        return Node("given", value=label)

    def _dirichlet(self, rv: Any, weights: np.ndarray) -> np.ndarray:
        """Each entry takes a share of what the earlier ones leave. Those shares are independent betas."""
        entries, size = list[Any](), weights.shape[-1]
        for place in range(weights.size):
            start, later = place - place % size, weights.flat[place + 1 : place - place % size + size]
            share: Any = 1.0
            if len(later):
                prior = Beta(float(weights.flat[place]), float(later.sum()))
                share = self._parameter(rv, weights.shape, place, prior, *range(start, place))
            entries.append(share * (1 - sum(entries[start:])) if place > start else share)
        return np.reshape(entries, weights.shape)

    def _restrict(self, rv: Any) -> None:
        """A transform other than the usual one may change the prior."""
        (plain := pm.Model(model=None)).create_value_var(rv, default_transform=UNSET, transform=UNSET)
        transform, usual = self.source.rvs_to_transforms[rv], plain.rvs_to_transforms[rv]
        parts = [one for one in getattr(transform, "transform_list", [transform]) if type(one) is not type(usual)]
        if transform is None or not parts:
            return
        rises = [type(one) for one in parts] == [Ordered] and parts[0].ascending and not parts[0].positive
        if not rises or not any(self.sources[label][0] == rv.name for label in self.priors):
            raise Untranslatable(f"its transform, {type(parts[0]).__name__}, restricts it")
        nodes = self.unrolled.known[rv]
        self.conditions += list(each("LT", nodes[..., :-1], nodes[..., 1:]).flat)

    def _condition(self, term: Node) -> Node:
        values = [arg.value for arg in term.args[1:]] if term.op == "Switch" else []
        if sorted(map(str, values)) != ["-inf", "0.0"] or FlatGraph.of([term]).is_random:
            raise Untranslatable("a Potential may only restrict the parameters, as pt.switch(test, 0, -np.inf) does")
        return each("GT", term, -1.0)

    def model(self) -> Translated:
        if len(lengths := {len(times) for times in self.times.values()}) != 1 or not self.source.observed_RVs:
            series = ", ".join(f"{name!r} has {len(times)}" for name, times in self.times.items()) or "it has none"
            raise InputError(
                f"The PyMC model needs observed data, and latent time series that all have as many rows: {series}. "
                "A series is a RandomWalk, AR or EulerMaruyama, or a CustomDist that is built on scan."
            )
        rows = lengths.pop()
        entries = [[nodes[t % len(nodes)] for nodes in self.quantities.values()] for t in range(rows)]
        rolled = Rolled(entries, self.unrolled.carried, self._vectors(rows))
        streams = dict(self._streams(rolled))
        wanted = defaultdict[int, list[Node]](list)
        for _, data in streams.values():
            for t, (_, *arguments) in data.items():
                wanted[t] += arguments
        with _naming(" and ".join(map(repr, [*self.times, *(rv.name for rv in self.source.observed_RVs)]))):
            states = rolled.states(wanted)
            step = rolled.step(states)
        full = [state + [as_node(0)] * (len(step) - len(state)) for state in states]
        observe, errors, merged = {}, {}, rolled.of_state(states)
        for name, (rv, data) in streams.items():
            with _naming(rv):
                by_row = zip(*([(t, x) for x in arguments] for t, (_, *arguments) in data.items()), strict=True)
                observe[name], errors[name] = _errors(*ERRORS[rv.owner.op.name](*map(merged, by_row)))
        variables = dict(self._variables())
        report = {name: _function(Node("given", value=k)) for k, name in enumerate(self.quantities)}
        report |= self._reports(rolled, states, variables)
        values = pd.DataFrame({name: {t: row[0] for t, row in data.items()} for name, (_, data) in streams.items()})
        plain = state_space(
            self._table(values.reindex(range(rows))),
            priors=self.priors,
            first=Function(FlatGraph.of(full[0]), tuple(self.priors)).first,
            step=Function(FlatGraph.of(step)),
            observe=observe if len(streams) > 1 else observe[name],
            errors=errors if len(streams) > 1 else errors[name],
            report=report,
            condition=_function(each("Mul", *self.conditions)).holds if self.conditions else None,
            covariates=rolled.covariates or None,
            name=self.source.name or UNNAMED,
        )
        if self.conditions:
            self.notes.append("The evidence is for the restricted prior, scaled up to have a total of 1.")
        plain = replace(plain, counts=replace(plain.counts, notes=(*plain.counts.notes, *self.notes)))
        coords = {dim: list(labels) for dim, labels in self.source.coords.items() if labels is not None}
        everything = FlatGraph.of([node for state in full for node in state], self._keys)
        origin = Origin(
            cloudpickle.dumps(self.source), identity(plain), rows, variables, coords, self.sources, everything
        )
        return Translated(origin=origin, **{part.name: getattr(plain, part.name) for part in fields(plain)})

    @property
    def _keys(self) -> dict[Node, tuple[str, int]]:
        return {node: (name, t) for name, nodes in self.quantities.items() for t, node in enumerate(nodes)}

    def _vectors(self, rows: int) -> dict[str, np.ndarray]:
        """The data's own, and any that were worked out from them."""
        vectors = {x.name: x.get_value() for x in self.source.data_vars if x.name not in (*self.priors, "t")}
        vectors |= {f"data {k}": x for k, x in enumerate(self.unrolled.known.values()) if not is_symbolic(x)}
        tables = {name: np.asarray(x, float) for name, x in vectors.items() if np.shape(x)[:1] == (rows,)}
        return {
            name if table.ndim == 1 else f"{name}[{k}]": column
            for name, table in tables.items()
            for k, column in enumerate(table.reshape(rows, -1).T)
            if np.isfinite(column).all()
        }

    def _streams(self, rolled: Rolled) -> Iterator[tuple[str, tuple[Any, dict[int, tuple[Any, ...]]]]]:
        """Each has a value and its distribution's arguments, in some rows. A row's second value starts another."""
        for rv in self.source.observed_RVs:
            with _naming(rv):
                if (op := rv.owner.op).name not in ERRORS:
                    raise Untranslatable(f"it is {op.name}, and data may be {', '.join(ERRORS)}")
                arguments = map(as_nodes, self.unrolled(*op.dist_params(rv.owner)))
                streams: list[dict[int, tuple[Any, ...]]] = []
                for value, *nodes in np.broadcast(self.unrolled.known[rv], *arguments):
                    t = max(rolled.row(*nodes), 0)
                    if all(t in stream for stream in streams):
                        streams.append({})
                    next(stream for stream in streams if t not in stream)[t] = (float(value), *nodes)
                    if len(streams) > MOST_STREAMS:
                        raise Untranslatable(f"over {MOST_STREAMS} of its values belong to one row of the state")
            name = rv.name.removesuffix("_observed")
            for k, stream in enumerate(streams):
                yield name if len(streams) == 1 else f"{name}.{k}", (rv, dict(sorted(stream.items())))

    def _variables(self) -> Iterator[tuple[str, Variable]]:
        keys = self._keys
        for variable in [*self.free, *self.source.deterministics]:
            try:
                nodes = as_nodes(self.unrolled(variable)[0])
            except Untranslatable as error:
                self.notes.append(f"The results leave out {variable.name}, since {error}.")
                continue
            if not (program := FlatGraph.of(list(nodes.flat), keys)).is_random:
                dims = self.source.named_vars_to_dims.get(variable.name) or (None,) * nodes.ndim
                named = tuple(dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(dims))
                yield variable.name, Variable(named, nodes.shape, program)

    def _reports(self, rolled: Rolled, states: list[list[Node]], variables: dict[str, Variable]) -> dict[str, Function]:
        """The Deterministics that are the same function of each row's state."""
        reports, covariates = {}, dict(rolled.covariates)
        for variable in self.source.deterministics:
            if variable.name in variables and len(nodes := np.atleast_1d(self.unrolled.known[variable])) == len(states):
                labels, merged = self._labels(variable, nodes.shape)[1:], rolled.of_state(states)
                for index, column in zip(product(*labels), as_nodes(nodes).reshape(len(nodes), -1).T, strict=True):
                    with suppress(Untranslatable):
                        by_row: ByRow = tuple(enumerate(column))
                        if _reads_state(node := merged(by_row)):
                            function = _function(node)
                            if all(isinstance(key, int) or key in self.priors for key in function.program.keys):
                                reports[".".join(map(str, (variable.name, *index))).replace("/", " ")] = function
        rolled.covariates = covariates
        return reports

    def _table(self, values: pd.DataFrame) -> Counts:
        """Its rows have the series' coords as their times, if those are rising numbers or dates."""
        table = Counts(0, tuple(values), values.to_numpy(float), source="the PyMC model's data")
        times = pd.Index(next(iter(self.times.values())))
        if times.dtype.kind in "iufM" and times.is_monotonic_increasing and times.is_unique:
            return table.at(times.to_numpy() if times.dtype.kind == "M" else times.tolist())
        return table


def _function(node: Node, signal: Node | None = None) -> Function:
    return Function(FlatGraph.of([node], {} if signal is None else {signal: 0}))


def _reads_state(node: Node) -> bool:
    return any(one.op == "given" and isinstance(one.value, int) for one in in_order([node]))


def _errors(kind: type[Observation], centre: Node, settings: dict[str, Node]) -> tuple[Function, Observation]:
    """Data see the state through one signal: the last node that all their arguments' dependence on it goes through."""
    order = in_order([centre, *settings.values()])
    ways = {node for node in (centre, *settings.values()) if _reads_state(node)} or {centre}
    while len(ways) > 1 and (deeper := [node for node in ways if node.args]):
        ways.remove(last := max(deeper, key=order.index))
        ways |= set(filter(_reads_state, last.args))
    signal = ways.pop()
    if ways or (signal is not centre and "centre" not in {part.name for part in fields(kind)}):  # type: ignore[arg-type]
        raise Untranslatable("its mean and its spread depend on the state in separate ways")
    settings = settings if signal is centre else settings | {"centre": centre}
    given = {name: x.value if x.op == "constant" else _function(x, signal) for name, x in settings.items()}
    return _function(signal), kind(**given)
