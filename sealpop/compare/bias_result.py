"""The findings of a bias study, and the recommendation that they support."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from sealpop.compare.split import largest_shift, largest_stretch, part_of
from sealpop.models import Model
from sealpop.results import Fit
from sealpop.results.posterior import freedom_among
from sealpop.results.tables import Shown, trusted
from sealpop.results.wording import plus_minus
from sealpop.smc.liu_west.pooling import least_particles

SETTING = ["discount", "particles"]
# A bias or a lead counts as shown at this many Monte Carlo errors. Several quantities are looked at.
CLEAR = 3.5
LEAD = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class BiasStudy(Shown):
    """`table`, `correlations` and `settings` are bias.csv, correlations.csv and discounts.csv.

    They are the finite filters'. `limit` is the same study of the limit, if that was run too. If it
    was run alone, the tables are its own, with infinitely many particles.
    """

    table: pd.DataFrame
    correlations: pd.DataFrame
    settings: pd.DataFrame
    reference: Fit
    jitter: str
    replicates: int
    limit: "BiasStudy | None" = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, tables: list[pd.DataFrame], reference: Fit, jitter: str, replicates: int, warnings: tuple[str, ...]
    ) -> "BiasStudy":
        """From the three tables, with the limit's rows among them."""

        def part(limit: bool, inner: BiasStudy | None = None) -> BiasStudy:
            own = (table[np.isinf(table["particles"]) == limit].reset_index(drop=True) for table in tables)
            kept = (t.dropna(axis=1, how="all") if limit else t.astype({"particles": int}) for t in own)
            table, correlations, settings = kept
            return cls(table, correlations, settings, reference, jitter, replicates, inner, warnings)

        infinite = np.isinf(tables[0]["particles"])
        return part(True) if infinite.all() else part(False, part(True) if infinite.any() else None)

    @property
    def model(self) -> Model | None:
        return self.reference.model

    @property
    def is_limit(self) -> bool:
        return bool(np.isinf(self.settings["particles"]).all())

    @property
    def the_limit(self) -> "BiasStudy | None":
        """The limit's study, whether it was run alone or not."""
        return self if self.is_limit else self.limit

    @property
    def headline(self) -> pd.DataFrame:
        return self.table[self.table["quantity"].isin(self.reference.headline)]

    def trusted(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Rows of this study's tables as they are shown, with no error that does not hold."""

        def hold(study: BiasStudy, keys: list[str]) -> np.ndarray:
            return rows[keys].merge(study.settings, how="left", on=keys)["errors_hold"].to_numpy() == 1

        rows = trusted(rows, hold(self, SETTING))
        if self.limit is None:
            return rows
        return rows.assign(
            **trusted(rows.filter(regex="^(limit|too_few)_"), hold(self.limit, ["discount"])).to_dict("series")
        )

    @property
    def problems(self) -> list[str]:
        problems = [f"The reference has not converged. {problem}" for problem in self.reference.problems]
        doubtful = self.settings[self.settings["errors_hold"] < 1]
        problems += self.warnings
        if len(doubtful) and not self.is_limit and self.reference.converged:
            several = self.settings["particles"].nunique() > 1
            where = f", with up to {doubtful['particles'].max():,} particles," if several else ""
            worst = doubtful.loc[(doubtful["particles"] / doubtful["ancestral_ess"]).idxmax()]
            advice = least_particles(worst["runs"] * worst["particles"], worst["ancestral_ess"])
            problems.append(
                f"At discount {_listed(doubtful)}{where} the filter is short of ancestors or runs, so its errors are "
                f"mostly those of too few particles, and their Monte Carlo errors are unreliable. {advice}"
            )
        return problems

    @property
    def findings(self) -> list[str]:
        """For each discount: the limit's bias, and then what too few particles add, at the most studied."""
        most, limit, sentences = self.settings["particles"].max(), self.the_limit, []
        for discount in self.settings["discount"].unique():
            known = limit is not None and discount in limit.settings["discount"].to_numpy()
            sentence = f"Discount {discount:.10g}: {(limit if limit and known else self)._bias_at(discount)}."
            if known and limit is not self:
                rows, setting = self._at(discount)
                shift = largest_shift(part_of(self.trusted(rows), "too_few"), self.model)
                sentence += f" Against the limit, with {setting['runs']:.0f} runs of {most:,} particles, {shift}."
            sentences.append(sentence)
        return sentences

    def _at(self, discount: float) -> tuple[pd.DataFrame, pd.Series]:
        """The headline rows and the setting, at the most particles studied."""
        most = self.settings["particles"].max()
        rows, settings = (
            t[(t["discount"] == discount) & (t["particles"] == most)] for t in (self.headline, self.settings)
        )
        return rows, settings.iloc[0]

    def _clear(self, discount: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows whose means are clearly off, and those whose SDs are."""
        rows, setting = self._at(discount)
        bar = self._clear_at(setting["effective_runs"]) if setting["errors_hold"] == 1 else np.inf
        shifted, stretched = rows["bias_sd"].abs() > bar * rows["mcse"], (rows["sd_ratio"] - 1).abs()
        return rows[shifted], rows[stretched > bar * rows["sd_ratio_mcse"]]

    def _bias_at(self, discount: float) -> str:
        (rows, setting), (shifted, stretched) = self._at(discount), self._clear(discount)
        sound, clear = setting["errors_hold"] == 1, len(shifted) or len(stretched)
        verdict = "clear bias" if clear else "no bias shown" if sound else "too noisy to tell bias from error"
        if self.is_limit:
            verdict = f"{verdict} with infinitely many particles" if sound else "the limit failed its checks"
        worst = f"{verdict}; at worst, {largest_shift(self.trusted(shifted if len(shifted) else rows), self.model)}"
        spreads = stretched if len(stretched) or not self.is_limit else rows
        return f"{worst}, and {largest_stretch(self.trusted(spreads), self.model)}" if len(spreads) else worst

    def _clear_at(self, runs: float) -> float:
        """Errors that come from few runs or data sets are uncertain too, so Student's t raises the bar."""
        return float(stdtrit(freedom_among(self.replicates if self.replicates > 1 else runs), ndtr(CLEAR)))

    @property
    def recommendation(self) -> str:
        """The discount with the least total error at the most particles studied, if it can be told."""
        if self.is_limit:
            return self._from_the_limit()
        rows = self.settings[self.settings["particles"] == self.settings["particles"].max()]
        best = rows.loc[rows["total_error"].idxmin()]
        budget = f"{best['runs']:.0f} runs of {best['particles']:,.0f} particles"
        least = f"{plus_minus(best['total_error'], self.trusted(rows)['total_error_mcse'][best.name])} SD"
        if best["errors_hold"] < 1:
            return (
                f"At {budget}, these runs cannot tell which discount is best: even at {best['discount']:.10g}, where "
                f"the total error is least ({least}), the filter has not converged."
            )
        if len(rows) == 1:
            return f"At {budget}, discount {_listed(rows)} has a total error of {least}. Study several to choose one."
        gap = (rows["total_error"] - best["total_error"]) / np.hypot(rows["total_error_mcse"], best["total_error_mcse"])
        tied, worse = rows[~(gap > LEAD)], rows[gap > LEAD]
        if len(tied) == 1:
            return f"At {budget}, use discount {_listed(tied)}: it has the least total error, {least}."
        avoid = f" Avoid {_listed(worse)}: the error there is clearly larger." if len(worse) else ""
        return (
            f"At {budget}, these runs cannot tell discounts {_listed(tied)} apart. The least total error is {least}, "
            f"at {best['discount']:.10g}.{avoid}"
        )

    def _from_the_limit(self) -> str:
        """With no particle noise to buy off, less smoothing is always better. So it says where the bias starts."""
        sound = self.settings[self.settings["errors_hold"] == 1]
        biased = np.array([any(map(len, self._clear(discount))) for discount in sound["discount"]], dtype=bool)
        parts = [f"no bias is shown at discount {_listed(sound[~biased])}"] * (not biased.all())
        parts += [f"the filter is biased at discount {_listed(sound[biased])}"] * bool(biased.any())
        if not parts:
            return "The limit or the reference failed its checks at every discount, so the bias is not known."
        return f"With infinitely many particles, {', and '.join(parts)}."

    @property
    def answers(self) -> list[str]:
        """What the limit shows, and then the recommendation."""
        return [*([self.limit.recommendation] if self.limit else []), self.recommendation]

    @property
    def overview(self) -> pd.DataFrame:
        """Each setting's total error, the limit's first."""
        settings = pd.concat([study.trusted(study.settings) for study in (self.limit, self) if study is not None])
        finite = settings["particles"] < np.inf
        shown = settings[["discount", "particles", "total_error", "total_error_mcse", "bias", "noise"]].assign(
            particles=settings["particles"].map("{:,.0f}".format).where(finite, "limit"),
            ancestral_ess=settings["ancestral_ess"].where(finite),
        )
        return shown.dropna(axis=1, how="all").reset_index(drop=True)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [*self.answers, *self.findings, *self.problems], self.overview


def _listed(rows: pd.DataFrame) -> str:
    return ", ".join(f"{discount:.10g}" for discount in rows["discount"].unique())


# The findings of a bias study of an algorithm, which has particles but no discount.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleStudy(BiasStudy):
    engine: str

    def _with(self, size: int) -> "ParticleStudy":
        table, settings = (rows[rows["particles"] == size] for rows in (self.table, self.settings))
        return replace(self, table=table, settings=settings)

    @property
    def findings(self) -> list[str]:
        return [f"With {size:,} particles: {self._with(size)._bias_at(1.0)}." for size in self.settings["particles"]]

    @property
    def problems(self) -> list[str]:
        return [*(f"The reference has not converged. {text}" for text in self.reference.problems), *self.warnings]

    @property
    def recommendation(self) -> str:
        most = self.settings.iloc[-1]
        opening = f"At {most['runs']:.0f} runs of {most['particles']:,.0f} particles"
        if most["errors_hold"] < 1:
            return f"{opening}, the bias of {self.engine} is not known, since a fit failed its checks."
        if any(map(len, self._clear(1.0))):
            return f"{opening}, {self.engine} is biased. If more particles do not help, the fault is in the algorithm."
        return f"{opening}, no bias is shown in {self.engine}."

    @property
    def overview(self) -> pd.DataFrame:
        return super().overview.drop(columns=["discount", "ancestral_ess"], errors="ignore")
