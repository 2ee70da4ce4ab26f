"""The settings that were tried for a given time, and the best of them in words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sealpop.results.wording import duration, many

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
        switches = ["--no-look-ahead"] * (not best["look_ahead"])
        return " ".join([*numbers, *switches, *[integrating] * (self.table["integrate_precision"].nunique() > 1)])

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
