"""Simulation-based calibration (Talts et al. 2018).

Draw the truth from the prior, simulate data from it, and fit them. If the engine is right, the
truth is just another posterior draw, so its rank among them is uniform. The first-year prior is
built from the first counts, so those are held fixed and everything else is simulated given them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import stats

from sealpop.engines import Engine, engine_name
from sealpop.errors import AlgorithmError, FitError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results.simulation import simulate_data, specimen
from sealpop.results.tables import Shown
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

# The chance that a correct engine fails, over all quantities and tests together.
FALSE_ALARM = 0.01
LEVELS = (0.5, 0.95)
# Beyond this share of unconverged fits, a pass would say little of the engine at these settings.
MOST_UNCONVERGED = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Shown):
    """`ranks` has a row for each replicate: the share of the posterior below the truth, NaN if the fit failed."""

    engine: str
    ranks: pd.DataFrame
    unconverged: int
    model: Model | None = None

    @property
    def threshold(self) -> float:
        """The p-value below which one test fails the engine."""
        return FALSE_ALARM / (self.ranks.shape[1] * (1 + len(LEVELS)))

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table in calibration.csv. Uniformity is Kolmogorov and Smirnov's test; coverage, a binomial test."""
        rows = []
        for label, ranks in self.ranks.dropna().items():
            row = {"quantity": label, "replicates": len(ranks), "uniformity_p": stats.kstest(ranks, "uniform").pvalue}
            for level in LEVELS:
                test, name = stats.binomtest(_covered(ranks, level), len(ranks), level), f"coverage_{100 * level:.0f}"
                mcse = np.sqrt(test.statistic * (1 - test.statistic) / len(ranks))
                row |= {name: test.statistic, f"{name}_mcse": mcse, f"{name}_p": test.pvalue}
            least = min(value for name, value in row.items() if name.endswith("_p"))
            verdict = "fails" if least < self.threshold else "passes" if self._beyond_doubt(ranks) else "inconclusive"
            rows.append(row | {"verdict": verdict})
        return pd.DataFrame(rows)

    @property
    def crashed(self) -> int:
        return int(self.ranks.isna().any(axis=1).sum())

    def _beyond_doubt(self, ranks: pd.Series) -> bool:
        """Whether no fit crashed, and the tests would pass whatever ranks the unconverged fits should have had."""
        size, doubtful = len(ranks), self.unconverged
        if self.crashed or doubtful > MOST_UNCONVERGED * size:
            return False
        if not doubtful:
            return True
        extremes = [(_covered(ranks, level) + change, level) for level in LEVELS for change in (-doubtful, doubtful)]
        tests = (stats.binomtest(int(np.clip(count, 0, size)), size, level) for count, level in extremes)
        even = stats.kstest(ranks, "uniform").statistic + doubtful / size <= self.band
        return even and all(test.pvalue >= self.threshold for test in tests)

    @property
    def verdict(self) -> str:
        """`fails` if any quantity does, `passes` only if all do, and otherwise `inconclusive`."""
        return next(word for word in ("fails", "inconclusive", "passes") if word in set(self.table["verdict"]))

    @property
    def passes(self) -> bool:
        return self.verdict == "passes"

    @property
    def band(self) -> float:
        """How far a rank ECDF may stray from the diagonal."""
        return float(stats.kstwo.isf(self.threshold, len(self.ranks.dropna())))

    @property
    def problems(self) -> list[str]:
        failed, size = self.crashed, len(self.ranks)
        checks = [
            (failed, f"{failed} of {size} fits stopped with an error and are left out, which can hide a fault."),
            (self.unconverged, f"{self.unconverged} of {size} fits failed their own checks, and count against a pass."),
            (size < 100, f"{size} replicates can show only gross faults. Use --replicates 200 or more."),
        ]
        return [text for failed, text in checks if failed]

    @property
    def findings(self) -> list[str]:
        table = self.table
        opening = f"Over {table['replicates'][0]} simulated data sets, {engine_name(self.engine)}"
        least, most = table["coverage_95"].agg(["min", "max"])
        covers = f"95% intervals hold the truth {least:.0%} to {most:.0%} of the time"
        if self.passes:
            return [f"{opening} passes calibration on all {len(table)} quantities; {covers}."]
        if self.verdict == "inconclusive":
            causes = [f"{self.crashed} stopped with an error"] if self.crashed else []
            if self.unconverged:
                causes.append(f"{self.unconverged} did not converge")
            advice = (
                "Look for priors so wide that they simulate impossible data"
                if self.crashed
                else "Fit one data set from `sealpop simulate` with the same options: its warnings say what it needs"
            )
            return [
                f"The calibration of {engine_name(self.engine)} is inconclusive: of {len(self.ranks)} fits, "
                f"{' and '.join(causes)}, which could hide a fault. {advice}."
            ]
        return [
            f"{opening} fails calibration on {', '.join(table['quantity'][table['verdict'] == 'fails'])}; {covers}."
        ]

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        shown = ["quantity", "uniformity_p", "coverage_50", "coverage_95", "coverage_95_mcse", "verdict"]
        return self.findings, self.table[shown]


def _covered(ranks: pd.Series, level: float) -> int:
    return int((abs(ranks - 0.5) < level / 2).sum())


def run_calibration(job: Job, engine: Engine, replicates: int, runner: Runner) -> Calibration:
    labels = specimen(job.model).overall
    task = partial(_replicate, job, engine, labels)
    replicated = runner.gather(
        "replicate", task, range(replicates), f"Calibrating {engine.name} on {replicates} data sets"
    )
    ranks = pd.DataFrame([one["ranks"] for one in replicated], columns=labels)
    if ranks.isna().all(axis=None):
        raise FitError(f"Every replicate failed. The first said: {replicated[0]['error']}")
    # An algorithm's draws may have no states.
    ranks = ranks.dropna(axis=1, how="all")
    return Calibration(engine.name, ranks, sum(int(one["unconverged"]) for one in replicated), job.model)


def _replicate(job: Job, engine: Engine, labels: list[str], index: int) -> Arrays:
    rng = generator(job.seed, index)
    try:
        simulation = simulate_data(job.model, rng)
        fit = engine.fit(replace(job, model=simulation.model, seed=int(rng.integers(2**63))), Runner(workers=1))
    except AlgorithmError as error:
        raise AlgorithmError(f"On simulated data set {index}: {error}") from None
    except FitError as error:
        return {"ranks": np.full(len(labels), np.nan), "unconverged": np.array(False), "error": np.array(str(error))}
    ranks = np.full(len(labels), np.nan)
    for place, label in enumerate(labels):
        if label not in fit.posterior:
            continue
        draws, truth = fit.posterior[label], simulation.truth[label][0]
        # Counts can tie with the truth, and a tie is broken at random.
        ranks[place] = fit.posterior.mean((draws < truth) + rng.random() * (draws == truth))
    return {"ranks": np.clip(ranks, 0, 1), "unconverged": np.array(not fit.converged)}
