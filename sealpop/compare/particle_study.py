"""The findings of a bias study of an algorithm, which has particles but no discount."""

from dataclasses import dataclass, replace

import pandas as pd

from sealpop.compare.study import BiasStudy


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
