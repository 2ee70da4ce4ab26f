"""A fitted capture-recapture model, with the paper's outputs as tables and sentences."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sealpop.field.resightings.model import CaptureModel, growth_rate, naive_fecundity, scenario, skipping_mass
from sealpop.field.resightings.processes import Mass, gain
from sealpop.models.arrays import Params
from sealpop.results import Fit
from sealpop.results.tables import Shown, trusted
from sealpop.results.wording import error_text, probability, rounded_interval

COARSEST = 1.3


@dataclass(frozen=True, eq=False, repr=False)
class Resightings(Shown):
    """`sampled` has the parameters and the fecundity; `fit` adds what follows from them."""

    model: CaptureModel
    sampled: Fit
    tallies: np.ndarray
    pup_survival: float
    breeding_age: int

    @cached_property
    def params(self) -> Params:
        condition = self.model.condition
        params = condition.derive(dict(self.sampled.posterior.parameters))
        return (
            params | {"long_run_fecundity": condition.long_run_fecundity(params)} if self.model.has_breeding else params
        )

    @cached_property
    def fit(self) -> Fit:
        params, problems, condition = dict(self.params), self.sampled.problems, self.model.condition
        if self._environments:
            params["skipping_mass"] = skipping_mass(params, next(iter(self._environments.values())))
        if self.model.has_breeding:
            rates = params | {"fecundity": params["long_run_fecundity"]}
            params["growth_rate"] = growth_rate(rates, self.pup_survival, self.breeding_age)
        if isinstance(condition, Mass) and condition.coarseness({k: x.mean() for k, x in params.items()}) > COARSEST:
            problems += (
                "The masses vary too little from year to year for the grid that sums over them. Check for outliers.",
            )
        return replace(self.sampled, posterior=replace(self.sampled.posterior, parameters=params), problems=problems)

    @cached_property
    def maximum_likelihood(self) -> tuple[dict[str, float], float] | None:
        """The estimates and −2 log L. None for the mass-dependent model, or if the search did not converge."""
        return None if isinstance(self.model.condition, Mass) else self.model.maximum_likelihood()

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table in summary.csv."""
        table, posterior = self.fit.summary.drop(columns="split_half"), self.fit.posterior
        table["r_hat"] = table["quantity"].map(self.fit.diagnostics["rhat"])
        if self.maximum_likelihood:
            table["mle"] = table["quantity"].map(self.maximum_likelihood[0])
        if not self.model.has_breeding:
            return table
        higher = 1.0 * (posterior.extras["replicated_fecundity"] > posterior["fecundity"])
        error = posterior.mcse(higher) if np.ptp(higher) else 1 / len(higher)
        rows = [
            {"quantity": "naive_fecundity", "mean": naive_fecundity(self.model.histories)},
            {"quantity": "bayesian_p_value", "mean": higher.mean(), "mcse": error},
        ]
        return pd.concat([table, pd.DataFrame(rows)], ignore_index=True)

    @cached_property
    def histories(self) -> pd.DataFrame:
        """The table in histories.csv. Pupping and mass are given that she was alive; errors come from the chains."""
        h, means = self.model.histories, self.tallies.mean(axis=0)
        animal, t = np.nonzero(np.arange(len(h.years)) >= h.first[:, None])
        alive, chains = means[0, animal, t], self.tallies[:, :, animal, t]
        columns = {
            "animal": np.array(h.animals, dtype=object)[animal],
            "year": h.years[t],
            "seen": 1 * h.seen[animal, t],
        }
        columns |= {"alive": alive, "alive_mcse": chains[:, 0].std(axis=0, ddof=1) / np.sqrt(len(chains))}
        names = ["pupped", "weaning_mass"][: self.model.has_breeding + isinstance(self.model.condition, Mass)]
        with np.errstate(invalid="ignore", divide="ignore"):
            for row, name in enumerate(names, 1):
                columns[name] = mean = means[row, animal, t] / alive
                columns[f"{name}_mcse"] = (chains[:, row] - mean * chains[:, 0]).std(axis=0, ddof=1) / (
                    alive * np.sqrt(len(chains))
                )
            if len(names) == 2:
                columns["weaning_mass_sd"] = np.sqrt((means[3, animal, t] / alive - mean**2).round(6).clip(0))
        return pd.DataFrame(columns)

    @cached_property
    def _environments(self) -> dict[str, float]:
        """The covariate in the poorest year and the best. None unless heavier females clearly pup more."""
        condition = self.model.condition
        if not isinstance(condition, Mass) or np.quantile(self.params["pupping_slope"], 0.005) <= 0:
            return {}
        years = sorted(condition.covariate[1:], key=lambda x: gain(self.params, x).mean())
        return {"poor": years[0], "good": years[-1]} if "gain_slope" in self.params else {"average": 0.0}

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table that is saved, by the file's name."""
        tables, posterior = {"summary": self.table, "histories": self.histories}, self.fit.posterior
        if self._environments:
            tables["scenarios"] = pd.DataFrame(
                {"conditions": name, "pupping": when, **posterior.estimate(chance)}
                for name, covariate in self._environments.items()
                for when, chance in scenario(self.params, posterior["skipping_mass"], covariate).items()
            )
        if self.model.has_breeding:
            years = enumerate(self.model.histories.years[1:], 1)
            rows = [{"year": year, **posterior.estimate(posterior["growth_rate"] ** t)} for t, year in years]
            tables["projection"] = pd.DataFrame(rows)
        return tables

    @property
    def shown(self) -> pd.DataFrame:
        return trusted(self.table, self.fit.errors_hold)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return self.findings, self.shown

    @property
    def priors_toml(self) -> str:
        """A model file with beta priors that have the posterior's means and SDs.

        A population's α is the long-run rate. `fecundity` is a tally of these females' years: it is raised by their
        being marked as mothers, and its SD is only that of the years in which they were not seen.
        """
        lines = ["# From resightings. Survival is apparent: females that left for good count as dead.", "[priors]"]
        for symbol, name in (("phi_a", "survival"), ("alpha", "long_run_fecundity"))[: 1 + self.model.has_breeding]:
            mean, variance = self.params[name].mean(), self.params[name].var()
            weight = mean * (1 - mean) / max(variance, 1e-9) - 1
            lines.append(f"{symbol} = {{ beta = [{mean * weight:.6g}, {(1 - mean) * weight:.6g}] }}")
        return "\n".join(lines) + "\n"

    @property
    def findings(self) -> list[str]:
        rows, h = self.table.set_index("quantity"), self.model.histories

        def said(name: str) -> str:
            mean, lower, upper = rounded_interval(*rows.loc[name, ["mean", "lower", "upper"]])
            error = f"; Monte Carlo error {error_text(rows['mcse'][name])}" if self.fit.errors_hold else ""
            return f"{mean} (95% interval {lower} to {upper}{error})"

        answer = f"Yearly apparent survival is {said('survival')}."
        if self.model.has_breeding:
            naive = rows["mean"]["naive_fecundity"]
            answer += (
                f" Fecundity in the long run, which priors.toml holds, is {said('long_run_fecundity')}. Among the "
                f"marked females, the share of years with a pup was {said('fecundity')}; taking unseen years as "
                f"pupless would give {naive:.3f}."
            )
        fitted = f"Fitted {self.model.describe()}, to {len(h.animals):,} animals over {len(h.years)} occasions."
        if self.maximum_likelihood:
            best, deviance = self.maximum_likelihood
            fitted += (
                f" Maximum likelihood gives survival {best['survival']:.4f} and resighting {best['resighting']:.4f}, "
                f"with -2 log L = {deviance:.4f}."
            )
        return [answer, fitted]

    @property
    def notes(self) -> list[str]:
        flat = isinstance(self.model.condition, Mass) and not self._environments
        lost = not (isinstance(self.model.condition, Mass) or self.maximum_likelihood)
        return [
            *self.model.notes,
            *(["Pupping does not clearly rise with mass, so there is no skipping point."] if flat else []),
            *(
                ["The search for the maximum likelihood did not converge, so only the posterior is given."]
                if lost
                else []
            ),
        ]

    @property
    def problems(self) -> list[str]:
        doubts = [
            f"The fit has not converged. {problem}" for problem in self.fit.problems
        ] + self.model.histories.doubts
        p_value = self.table.set_index("quantity")["mean"].get("bayesian_p_value", 0.5)
        misfit = f"The model does not reproduce the fecundity that it infers (Bayesian p-value {probability(p_value)})."
        return doubts + ([misfit] if not 0.025 < p_value < 0.975 else [])
