"""A study's tables, the limit of each method that was run at several sizes, and what they say in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from sealpop.compare.study.running import Method, Runs
from sealpop.models import Model
from sealpop.results.discrepancy import Gap
from sealpop.results.tables import Shown
from sealpop.results.wording import plus_minus, rounded, setting_text

LOG_EVIDENCE, OK = "log_evidence", "ok"
# Each figure, and the column of its Monte Carlo error.
ERRORS = {
    "cpu_seconds": "cpu_mcse",
    "bias_sd": "bias_mcse",
    "noise_sd": "noise_mcse",
    "rmse_sd": "rmse_mcse",
    "sd_ratio": "sd_ratio_mcse",
    "truth_rmse_sd": "truth_rmse_mcse",
    "coverage": "coverage_mcse",
    "limit_sd": "limit_mcse",
    "too_few_sd": "too_few_mcse",
}
FIRST = ["quantity", "cpu_seconds", "bias_sd", "bias_mcse", "noise_sd", "rmse_sd", "sd_ratio", "sd_ratio_mcse"]
LAST = [*(name for pair in ERRORS.items() for name in pair if name not in FIRST), "runs", "status"]
# No setting may have the name of another column.
RESERVED = ("method", "dataset", "datasets", "cell", *FIRST, *LAST)
FEWEST_SIZES = 3
# A line in 1/N is doubted at this level, over all the quantities, or if runs scatter by this much of a posterior SD.
MISFIT, COLLAPSED = 0.01, 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Study(Shown):
    """Errors are those of one run's posterior means, in SDs of the exact posterior. The evidence's are in its log.

    table: study.csv, with a row for each method, setting, data set and quantity. Data set 0 is the real one.
    averages: averages.csv, the same averaged over the data sets.
    overall: root mean squares over the quantities and the data sets.
    """

    model: Model
    results: list[Runs]
    notes: tuple[str, ...] = ()

    @cached_property
    def settings(self) -> list[str]:
        """The columns that tell a method's rows apart, besides `particles`."""
        return list(dict.fromkeys(name for runs in self.results for name in _settings(runs.method)))

    @property
    def varied(self) -> list[str]:
        """Those that some method has several values of, and last the particles."""
        by_method = self.table.astype({name: str for name in self.settings}).query("dataset == 0").groupby("method")
        return [name for name in [*self.settings, "particles"] if (by_method[name].nunique() > 1).any()]

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """With a `cell` that is the same for one method and setting in every data set."""
        ladders: dict[tuple[Any, ...], list[Runs]] = {}
        for runs in self.results:
            ladders.setdefault((runs.data.number, runs.method.label, repr(_settings(runs.method))), []).append(runs)
        tables = []
        for (number, label, settings), ladder in ladders.items():
            by_size = [_table(runs).assign(cell=f"{label} {settings} {runs.method.options}") for runs in ladder]
            if (limit := _extrapolated(ladder)) is not None:
                by_size = [_split(table, limit) for table in by_size] + [limit.assign(cell=f"{label} {settings}")]
            shared = {"method": label, "dataset": number} | _settings(ladder[0].method)
            tables += [
                table.assign(**{name: [value] * len(table) for name, value in shared.items()}) for table in by_size
            ]
        columns = ["cell", "method", "dataset", "particles", *self.settings, *FIRST, *LAST]
        return pd.concat(tables, ignore_index=True).reindex(columns=columns)

    @property
    def table(self) -> pd.DataFrame:
        return self._rows.drop(columns="cell")

    @cached_property
    def averages(self) -> pd.DataFrame:
        """With several data sets, each error is that between them, or the mean's own if that is more."""
        groups = self._rows.dropna(subset="bias_sd").groupby(["cell", "quantity"], sort=False)
        table = groups[["method", *self.settings]].first().assign(datasets=groups.size())
        table.insert(1, "particles", groups["particles"].median())
        for name, error in ERRORS.items():
            within = np.sqrt(groups[error].agg(lambda errors: (errors**2).mean()) / groups[name].count())
            table[name], table[error] = groups[name].mean(), np.fmax(groups[name].sem(), within)
        figures = (name for pair in ERRORS.items() for name in pair)
        return table.reset_index()[["method", "particles", *self.settings, "quantity", "datasets", *figures]]

    @cached_property
    def overall(self) -> pd.DataFrame:
        rows = self._rows[self._rows["quantity"] != LOG_EVIDENCE].dropna(subset="bias_sd")
        return pd.DataFrame([self._overall(cell_rows) for _, cell_rows in rows.groupby("cell", sort=False)])

    def _overall(self, rows: pd.DataFrame) -> dict[str, Any]:
        """Quantities move together, so an error is that of a single one in each data set."""
        sets, bias = rows["dataset"].nunique(), Gap(rows["bias_sd"], rows["bias_mcse"], 0.0)
        rms = np.sqrt((rows[["noise_sd", "rmse_sd", "rmse_mcse"]].astype(float) ** 2).mean())
        return {
            "method": rows["method"].iloc[0],
            "particles": rows["particles"].median(),
            **rows[self.settings].iloc[0],
            "cpu_seconds": rows["cpu_seconds"].median(),
            "bias_sd": bias.beyond_noise,
            "bias_mcse": bias.noise / np.sqrt(sets),
            "noise_sd": rms["noise_sd"],
            "rmse_sd": rms["rmse_sd"],
            "rmse_mcse": rms["rmse_mcse"] / np.sqrt(sets),
            "sd_ratio": rows["sd_ratio"].mean(),
            "sd_ratio_mcse": rows["sd_ratio_mcse"].mean() / np.sqrt(sets),
            "coverage": rows["coverage"].mean(),
        }

    @property
    def shown(self) -> pd.DataFrame:
        """`overall` for reading, with its settings as they were typed."""
        table = self.overall.dropna(axis=1, how="all")
        settings = table.filter(["particles", *self.settings])
        return table.assign(**{name: values.map(setting_text) for name, values in settings.items()})

    def name_of(self, row: Any, but: str = "") -> str:
        """A row's method, with the settings that tell it from that method's other rows."""
        first_rows = self.table.query("dataset == 0").astype(str)
        first_rows = first_rows[first_rows["method"] == row["method"]]
        varied = [name for name in self.varied if name != but and first_rows[name].nunique() > 1]
        return ", ".join([row["method"], *(f"{name} {setting_text(row[name])}" for name in varied)])

    @property
    def findings(self) -> list[str]:
        finite, said = self.overall[self.overall["particles"] != np.inf], []
        if len(finite):
            best = finite.loc[finite["rmse_sd"].idxmin()]
            said.append(
                f"The least error of one run is that of {self.name_of(best)}: "
                f"{plus_minus(best['rmse_sd'], best['rmse_mcse'])} posterior SDs, in "
                f"{rounded(best['cpu_seconds'], best['cpu_seconds'])} processor seconds."
            )
        limits = self.overall[self.overall["particles"] == np.inf].iterrows()
        biases = [
            f"{plus_minus(row['bias_sd'], row['bias_mcse'])} SDs for {self.name_of(row, 'particles')}"
            for _, row in limits
        ]
        return said + ([f"With infinitely many particles, the bias would be {'; '.join(biases)}."] if biases else [])

    @property
    def problems(self) -> list[str]:
        return list(self._problems())

    def _problems(self) -> Iterator[str]:
        for data in dict.fromkeys(runs.data for runs in self.results):
            for problem in data.reference.problems:
                yield f"The reference for data set {data.number} has not converged, so its rows are in doubt. {problem}"
        for _, rows in self._rows[self._rows["status"] != OK].groupby("cell", sort=False):
            numbers, row = rows["dataset"].unique(), rows.iloc[0]
            where = f"data {'sets' if len(numbers) > 1 else 'set'} {', '.join(map(str, numbers))}"
            yield f"{self.name_of(row)}, on {where}: {row['status']}"

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return self.findings, self.shown


def _settings(method: Method) -> dict[str, Any]:
    """A method's own `runs` are pooled into each of the study's."""
    options = {"pooled_runs" if name == "runs" else name: value for name, value in method.options.items()}
    return method.settings | {name: value for name, value in options.items() if name != "particles"}


def _table(runs: Runs) -> pd.DataFrame:
    method, size, failures = runs.method, len(runs), runs.failures
    if not size:
        particles = np.inf if method.engine.is_limit else method.options.get("particles", np.nan)
        return pd.DataFrame({"quantity": runs.data.labels, "particles": particles, "runs": 0, "status": failures[0]})
    status = f"{len(failures)} of {size + len(failures)} runs failed. {failures[0]}" if failures else OK
    if method.engine.is_limit and not runs.converged.all():
        status = "It has not converged."
    table = errors_of(runs.labels, runs.bias, runs.noise * (not method.engine.is_limit), size)
    table = table.assign(sd_ratio=runs.sd_ratio.size, sd_ratio_mcse=runs.sd_ratio.error)
    if (truth := runs.data.truth) is not None:
        true = np.array([truth[label][0] if label in truth else np.nan for label in runs.labels])
        squares = Gap.of_runs(np.square((runs.figures["mean"] - true) / runs.exact.sd), 0.0) if size > 1 else None
        held = np.where(np.isnan(true), np.nan, (runs.figures["lower"] <= true) & (true <= runs.figures["upper"]))
        table["truth_rmse_sd"] = np.sqrt(np.square((runs.figures["mean"] - true) / runs.exact.sd).mean(axis=0))
        table["truth_rmse_mcse"] = squares.error / (2 * table["truth_rmse_sd"]) if squares else runs.stated[0]
        table["coverage"], table["coverage_mcse"] = held.mean(axis=0), held.std(axis=0) / np.sqrt(max(size - 1, 1))
    reference, evidences = runs.data.reference, runs.figures["log_evidence"]
    if reference.log_evidence is not None and np.isfinite(evidences).all():
        spread = evidences.std(ddof=1) if size > 1 else runs.figures["evidence_mcse"][0]
        gap = Gap(evidences.mean() - reference.log_evidence, spread / np.sqrt(size), reference.log_evidence_mcse)
        table = pd.concat([table, errors_of([LOG_EVIDENCE], gap, spread * (not method.engine.is_limit), size)])
    return table.assign(
        particles=np.inf if method.engine.is_limit else np.median(runs.figures["particles"]),
        cpu_seconds=np.median(runs.seconds),
        cpu_mcse=runs.seconds.std() / np.sqrt(size - 1) if size > 1 else np.nan,
        runs=size,
        status=status,
    )


def errors_of(labels: list[str], bias: Gap, noise: Any, runs: int) -> pd.DataFrame:
    """The noise's error is as for normal runs."""
    noise_mcse, rmse = noise / np.sqrt(2 * max(runs - 1, 1)), np.hypot(bias.size, noise)
    rmse_mcse = np.hypot(bias.size * bias.error, noise * noise_mcse) / np.maximum(rmse, 1e-300)
    figures = {"bias_sd": bias.size, "bias_mcse": bias.error, "noise_sd": noise, "noise_mcse": noise_mcse}
    return pd.DataFrame({"quantity": labels, **figures, "rmse_sd": rmse, "rmse_mcse": rmse_mcse})


# A method's limit. One run's bias is the method's own, plus a term in 1/N from having too few particles.


def _extrapolated(ladder: list[Runs]) -> pd.DataFrame | None:
    """Rows for infinitely many particles. The smallest sizes are left out for as long as the line misfits them."""
    sized = sorted((runs for runs in ladder if len(runs) > 1 and "particles" in runs.method.options), key=_particles)
    if len(sized) < FEWEST_SIZES or any(runs.labels != sized[0].labels for runs in sized):
        return None
    while True:
        (bias, misfit), (ratio, other) = (_intercept(sized, name) for name in ("bias", "sd_ratio"))
        holds = min(misfit, other) > MISFIT / 2 and sized[0].overall_noise < COLLAPSED
        if holds or len(sized) == FEWEST_SIZES:
            break
        sized = sized[1:]
    status = (
        f"The sizes are too small for the limit to hold: from {_particles(sized[0]):,} particles, the bias does not "
        "yet fall as 1/N. Add larger sizes."
    )
    table = errors_of(sized[0].labels, bias, 0.0, 2).assign(sd_ratio=ratio.size, sd_ratio_mcse=ratio.error)
    return table.assign(
        particles=np.inf, runs=sum(map(len, sized)), status=OK if holds else status, own_error=bias.own_error
    )


def _particles(runs: Runs) -> int:
    return runs.method.options["particles"]


def _intercept(sized: list[Runs], figure: str) -> tuple[Gap, float]:
    """Of a line in 1/N, and the chance of so poor a fit for the worst of the quantities.

    The weights are the particles, as the variance of a run falls as 1/N. Weights from the runs themselves would be
    noisy, and would make the error too small. The reference's error is shared by every size, so it is added once.
    """
    gaps: list[Gap] = [getattr(runs, figure) for runs in sized]
    sizes, counts = np.array([_particles(runs) for runs in sized], float), np.array([len(runs) for runs in sized])
    values, variances = np.array([gap.size for gap in gaps]), np.square([gap.own_error for gap in gaps])
    design, weights = np.c_[np.ones(len(sizes)), sizes[0] / sizes], sizes * counts
    solver = np.linalg.solve((design.T * weights) @ design, design.T * weights)
    away = np.eye(len(sizes)) - design @ solver
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = (weights @ np.square(away @ values)) / (weights @ np.square(away) @ variances)
    chance = fdtrc(len(sizes) - 2, counts.min() - 1, np.nan_to_num(squares).max())
    intercept = Gap(solver[0] @ values, np.sqrt(solver[0] ** 2 @ variances), gaps[-1].reference_error)
    return intercept, float(chance * values.shape[1])


def _split(table: pd.DataFrame, limit: pd.DataFrame) -> pd.DataFrame:
    """With the bias in its two parts. The second's error is an upper bound, since the limit rests on these runs too."""
    if "bias_sd" not in table:
        return table
    rows = limit.set_index("quantity").reindex(table["quantity"]).set_axis(table.index)
    own_error = table["noise_sd"] / np.sqrt(table["runs"])
    too_few = {"too_few_sd": table["bias_sd"] - rows["bias_sd"], "too_few_mcse": np.hypot(own_error, rows["own_error"])}
    return table.assign(limit_sd=rows["bias_sd"], limit_mcse=rows["bias_mcse"], **too_few)
