"""posterior.nc: a fit as an ArviZ DataTree.

ArviZ's summaries take no weights, so its `posterior` group holds equally weighted draws. The draws
as the engine made them, with `log_weight` and `run`, are in the group `weighted_posterior`.
"""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from sealpop.results.fit import Fit
from sealpop.results.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr

WEIGHTED = "weighted_posterior"
RESAMPLED_DRAWS = 4000


def to_datatree(fit: Fit) -> "xr.DataTree":
    import xarray as xr

    posterior = fit.posterior
    weighted = _dataset(posterior)
    draws = weighted.drop_vars(["log_weight", "run", *posterior.extras])
    if posterior.design == "chains":
        picks = np.arange(len(posterior.run)).reshape(posterior.runs, -1)
    else:
        picks = posterior.evenly(RESAMPLED_DRAWS)[None]
        draws.attrs["note"] = f"Resampled from the group {WEIGHTED}. Take Monte Carlo errors from summary.csv."
    equal = draws.isel(sample=xr.DataArray(picks, dims=("chain", "draw")))
    groups = {"posterior": equal.assign_coords(chain=range(len(picks)), draw=range(picks.shape[1])), WEIGHTED: weighted}
    if "diverging" in posterior.extras:
        diverging = posterior.extras["diverging"][picks]
        groups["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
    if fit.model is not None:
        coords = {"year": list(posterior.years), "region": list(posterior.regions)}
        tables = {"counts": fit.model.counts.values, "se": fit.model.counts.se}
        data = {name: (("year", "region"), table) for name, table in tables.items() if table is not None}
        groups["observed_data"] = xr.Dataset(data, coords)
    return xr.DataTree.from_dict(groups)


def _dataset(posterior: Posterior) -> "xr.Dataset":
    import xarray as xr

    variables: dict[str, Any] = {}
    for label, values in posterior.parameters.items():
        if regional := re.fullmatch(r"(\w+)\[.*\]", label, re.DOTALL):
            rows = [posterior.parameters[f"{regional[1]}[{region}]"] for region in posterior.regions]
            variables[regional[1]] = (("sample", "region"), np.stack(rows, axis=1))
        else:
            variables[label] = ("sample", values)
    for name, values in posterior.population.items():
        variables[name] = (("sample", "year", "region"), np.moveaxis(values, -1, 0))
    for name, values in {"log_weight": posterior.log_weight, "run": posterior.run, **posterior.extras}.items():
        variables[name] = (("sample", "age", "region")[: values.ndim], np.moveaxis(values, -1, 0))
    coords = {"year": list(posterior.years), "region": list(posterior.regions)}
    return xr.Dataset(variables, coords, {"design": posterior.design, "extras": " ".join(posterior.extras)})


def from_dataset(weighted: "xr.Dataset") -> Posterior:
    """The inverse of the group `weighted_posterior`."""
    arrays = {str(name): np.moveaxis(variable.values, 0, -1) for name, variable in weighted.data_vars.items()}
    log_weight, run = arrays.pop("log_weight"), arrays.pop("run")
    extras = {name: arrays.pop(name) for name in weighted.attrs["extras"].split()}
    regions = tuple(str(region) for region in weighted["region"].values)
    parameters = {}
    for name, values in arrays.items():
        if values.ndim == 1:
            parameters[name] = values
        elif values.ndim == 2:
            parameters |= {f"{name}[{region}]": row for region, row in zip(regions, values, strict=True)}
    population = {name: np.ascontiguousarray(values) for name, values in arrays.items() if values.ndim == 3}
    years = tuple(weighted["year"].values.tolist())
    return Posterior(parameters, log_weight, run, weighted.attrs["design"], population, years, regions, extras)
