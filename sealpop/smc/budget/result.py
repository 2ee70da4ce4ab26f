"""A budget, the settings that were tried for it, and what they say in words."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from sealpop.data.counts import counted
from sealpop.job import FILTER_RUNS
from sealpop.limits import MIN_ESS
from sealpop.models import Model
from sealpop.results.tables import Shown
from sealpop.results.wording import duration, in_units, many, named
from sealpop.smc.budget.demand import Demand
from sealpop.smc.budget.formula import BULK, EVIDENCE

# The settings that were tried for a given time, and the best of them in words.

SETTING = ["discount", "tempering", "look_ahead", "initial_rejection", "integrate_precision"]


@dataclass(frozen=True, eq=False)
class Tuning:
    """`table` is tuning.csv, the least error first. Its row marked `as_set` is the filter as it was given."""

    table: pd.DataFrame
    seconds: float
    notes: tuple[str, ...] = ()

    @property
    def best(self) -> dict[str, Any]:
        """As options of `fit`."""
        return self.table[SETTING].head(1).to_dict("records")[0]

    @property
    def flags(self) -> str:
        best = self.best
        numbers = [f"--{name.replace('_', '-')} {best[name]:.10g}" for name in best if not isinstance(best[name], bool)]
        integrating = f"--{'' if best['integrate_precision'] else 'no-'}integrate-precision"
        switches = ["--no-look-ahead"] if not best["look_ahead"] else []
        return " ".join(
            [*numbers, *switches, *([integrating] if self.table["integrate_precision"].nunique() > 1 else [])]
        )

    @property
    def findings(self) -> list[str]:
        best, time = self.table.iloc[0], duration(self.seconds)
        if best["noise"] >= 1:
            return [
                f"No setting gives even one effective draw in {time}. The nearest is {self.flags}, which needs "
                f"{many(best['particles_per_draw'])} particles for each where there is time for "
                f"{many(best['particles'])}, and has a bias of {best['bias']:.2f} SDs. Use the exact engine."
            ]
        given = [f" As set, it is {row.error:.2g}." for row in self.table.itertuples() if row.as_set]
        return [
            f"In {time}, the least error comes with {self.flags}, and {many(best['particles'])} particles in all.",
            f"That error is {best['error']:.2g} ± {best['error_mcse']:.1g} posterior SDs, from a bias of "
            f"{best['bias']:.2g} and noise of {best['noise']:.2g}." + "".join(given),
        ]


# A budget, and what it says in words.

COLUMNS = ["quantity", "particles_per_draw", "mcse"]
BYTES = {"kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12, "PB": 1e15}
# An estimate with a larger relative error than this rests on a few paths.
NOISY = 0.35
# A path's candidates should be about even, and the pilots should keep some particles in a typical year.
LEAST_EVENNESS, LEAST_PILOT_ESS = 0.4, 30.0
# So many steps, or noisy quantities, are named in a sentence.
MOST_NAMED = 3
# A figure this many times the bulk's is set by a small corner of the posterior. Four regions' is about five times.
CORNER = 30.0
# Advice aims at this ESS, twice what the filter's checks ask for, in runs that are no more than so many.
ADVISED_ESS, ADVISED_RUNS = 2 * MIN_ESS, 400
# The papers' size, which fits in a few GB.
LARGE_RUN = 1_000_000
# Years of one region's particles that take a core about a day. A filter that needs more is not advised.
WITHIN_REACH = 1e12


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Shown):
    """The particles that a filter needs for each effective draw: N times its variance, in posterior variances.

    `ess` is the one wanted of the `headline` quantities, and `runs` those of the filter as it was set.
    At fixed parameters, `bootstrap` is the plain filter's demand.
    """

    model: Model
    demand: Demand
    headline: tuple[str, ...]
    ess: int
    runs: int
    cores: int
    bytes_each: float
    bootstrap: Demand | None = None
    tuning: Tuning | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """budget.csv."""
        return self.demand.table[COLUMNS]

    @property
    def costs(self) -> pd.DataFrame:
        """costs.csv: the evidence's figure, by year and step."""
        years = self.demand.years
        return years.assign(share=years["particles_per_draw"] / (years["particles_per_draw"].sum() or 1.0))

    @cached_property
    def overview(self) -> pd.DataFrame:
        return self.table[self.table["quantity"].isin([EVIDENCE, *self.headline])]

    @property
    def shown_table(self) -> pd.DataFrame:
        """The overview, rounded for reading."""
        return self.overview.assign(**{name: self.overview[name].map(many) for name in COLUMNS[1:]})

    @cached_property
    def cornered(self) -> bool:
        """Whether a small corner of the posterior sets the figures. A filter of any usual size just misses it."""
        rows = self._main
        return bool(rows["particles_per_draw"].max() > CORNER * max(rows["bulk"].max(), 1.0))

    @cached_property
    def _main(self) -> pd.DataFrame:
        """The headline quantities' rows, or the evidence's if none varies."""
        rows = self.demand.table.loc[self.overview.index].set_index("quantity")
        return rows.iloc[1:] if len(rows) > 1 else rows

    @property
    def _needs(self) -> pd.Series:
        return self._main["bulk" if self.cornered else "particles_per_draw"]

    @property
    def hardest(self) -> str:
        """The headline quantity that needs the most."""
        return str(self._needs.idxmax())

    def particles(self, ess: float) -> float:
        """In all runs together, for this ESS of every headline quantity. If `cornered`, of its bulk alone."""
        return ess * float(self._needs.max())

    def seconds(self, particles: float) -> float:
        """On all the cores."""
        return particles * self.demand.seconds / self.cores

    def cost(self, particles: float) -> str:
        return f"about {duration(self.seconds(particles))} on {counted(self.cores, 'core')}"

    @property
    def expected_ess(self) -> float:
        """Of the filter as it was set."""
        return self.runs * self.demand.settings.particles / max(self.particles(1), 1e-300)

    @property
    def need(self) -> str:
        """The answer in one sentence."""
        wanted = self.particles(self.ess)
        if not self.cornered:
            return (
                f"The filter needs {self._figure(self.hardest)} particles for each effective draw, so an ESS of "
                f"{self.ess:,} would take {many(wanted)} particles: {self.cost(wanted)}."
            )
        return (
            f"For {BULK:.0%} of the posterior, the filter needs roughly {many(self.particles(1))} particles for each "
            f"effective draw, so an ESS of {self.ess:,} would take {many(wanted)} particles: {self.cost(wanted)}. The "
            f"rest is so hard to reach that it raises the figure to {self._figure(self.hardest)}. A smaller filter "
            "misses some of it, and its checks will not show that."
        )

    def advice(self) -> str:
        """For a filter that has failed its checks. It names no time, so that one seed gives one result."""
        size = self.demand.settings.particles
        wanted = self.particles(ADVISED_ESS)
        if wanted < self.runs * size:
            return ""  # It has failed for some other reason.
        opening = f"Its budget puts an ESS of {ADVISED_ESS:.0f} at {many(wanted)} particles in all"
        opening += f", for {BULK:.0%} of the posterior" if self.cornered else ""
        if wanted * self.model.counts.values.size > WITHIN_REACH:
            fewer = ", or fit one --region" if len(self.model.counts.regions) > 1 else ""
            return f"{opening}. No usual --particles and --runs come near that: use --engine exact{fewer}."
        if wanted > ADVISED_RUNS * size:
            size = max(size, int(float(f"{min(wanted / FILTER_RUNS, LARGE_RUN):.1g}")))
        return f"{opening}: use --particles {size} --runs {math.ceil(wanted / size)}."

    @property
    def findings(self) -> list[str]:
        tuned = [" ".join(self.tuning.findings)] if self.tuning else []
        if self.bootstrap is not None:
            return [*self._for_mcmc(self.bootstrap), self.costliest, ASYMPTOTIC]
        return [self.need, *tuned, self.as_set, self._detail, self._memory, self.costliest, ASYMPTOTIC]

    @property
    def problems(self) -> list[str]:
        rows, demand = self.overview, self.demand
        # Under one particle a draw, the figure is a small difference, and its error does no harm.
        noisy = rows["quantity"][~(rows["mcse"] <= NOISY * rows["particles_per_draw"].clip(lower=1.0))]
        which = ", ".join(noisy) if len(noisy) <= MOST_NAMED else f"{len(noisy)} of its {len(rows)} main figures"
        checks = {
            f"The budget is too noisy to use for {which}, except as an order of magnitude: its error is "
            f"over {NOISY:.0%}, and the true figure may be much higher. "
            f"Try `sealpop budget --paths {4 * demand.paths}`.": len(noisy) > 0,
            "The paths behind this budget seldom follow the counts, so it may be off by more than its errors. A model "
            "that cannot describe its data does this.": demand.evenness < LEAST_EVENNESS,
            f"In a typical step the pilot runs kept an ESS of only {demand.pilot_ess:.0f}, too few to scale the later "
            "steps. Take the figures as lower bounds.": demand.pilot_ess < LEAST_PILOT_ESS,
        }
        return [*self.doubts, *(problem for problem, failed in checks.items() if failed)]

    def _figure(self, quantity: str, demand: Demand | None = None) -> str:
        particles, mcse = (demand or self.demand)[quantity]
        return f"{many(particles)} ± {many(mcse)}"

    @property
    def _detail(self) -> str:
        return (
            f"The hardest of the main quantities, which sets that figure, is {named(self.hardest, self.model)}. "
            f"The evidence needs {self._figure(EVIDENCE)} for a relative variance of 1."
        )

    @property
    def as_set(self) -> str:
        """What the filter should give at its own size."""
        size = f"With {counted(self.runs, 'run')} of {self.demand.settings.particles:,} particles"
        if self.expected_ess < 1:
            return f"{size}, it falls short of even one effective draw by a factor of {many(1 / self.expected_ess)}."
        return f"{size}, it should give an ESS of about {many(self.expected_ess)}."

    @property
    def _memory(self) -> str:
        memory = in_units(self.particles(self.ess) / self.runs * self.bytes_each, BYTES)
        return f"Split into {self.runs:,} runs, an ESS of {self.ess:,} needs about {memory} of memory for each."

    @property
    def costliest(self) -> str:
        rows = self.costs.nlargest(MOST_NAMED, "share").itertuples()
        steps = (f"{row.step} in {row.year} ({row.share:.0%})" for row in rows if row.share > 0)
        return f"The steps that add most to the evidence's variance are {', '.join(steps) or 'none'}."

    def _for_mcmc(self, bootstrap: Demand) -> list[str]:
        seconds = bootstrap[EVIDENCE][0] * bootstrap.seconds
        return [
            f"At these parameters, the log likelihood has a variance of about 1 with {self._figure(EVIDENCE)} "
            "particles, which is what particle MCMC needs.",
            f"A plain bootstrap filter needs {self._figure(EVIDENCE, bootstrap)}, and takes about "
            f"{duration(seconds)} for each likelihood.",
        ]

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return self.findings, self.shown_table


ASYMPTOTIC = (
    "These figures are asymptotic: they hold once each run has many more particles than one draw needs. A smaller "
    "run is also biased, and its errors look smaller than they are."
)
