"""posterior.nc: a fit's groups as a netCDF file, which ArviZ opens as a DataTree."""

import io
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sealpop.results.groups import UNTHINNED, WEIGHTED, Group
from sealpop.results.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr

# Smaller arrays take less room as they are.
COMPRESS_FROM = 50_000
CHUNK_BYTES = 500_000


def to_netcdf(groups: dict[str, Group], attrs: dict[str, Any]) -> bytes:
    """The file's content. Writing through xarray would import Dask where that is installed, which takes longer."""
    import h5netcdf
    import h5py

    # In memory, because HDF5 reports a full disk late and badly.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs.update(attrs)
        for name, group in groups.items():
            _write(group, file.create_group(name), h5py.string_dtype())
    return content.getvalue()


def _write(group: Group, target: Any, text: np.dtype) -> None:
    target.attrs.update(group.attrs)
    sizes = {dim: size for dims, x in group.variables.values() for dim, size in zip(dims, x.shape, strict=True)}
    target.dimensions = sizes
    for dim in filter(group.coords.__contains__, sizes):
        labels = group.coords[dim]
        target.create_variable(dim, (dim,), data=np.array(labels, dtype=text) if isinstance(labels, list) else labels)
    for name, (dims, values) in group.variables.items():
        truths = values.dtype == bool
        stored = target.create_variable(
            name, dims, data=values.astype(np.int8) if truths else values, **_packing(values)
        )
        if truths:
            stored.attrs["dtype"] = "bool"


def _packing(values: np.ndarray) -> dict[str, Any]:
    if values.nbytes < COMPRESS_FROM:
        return {}
    chunks, longest = list(values.shape), int(np.argmax(values.shape))
    chunks[longest] = -(-chunks[longest] // (1 + values.nbytes // CHUNK_BYTES))
    return {"chunks": tuple(chunks), "shuffle": True, "compression": "gzip", "compression_opts": 1}


def read_posterior(tree: "xr.DataTree") -> Posterior:
    """The draws as the engine made them."""
    unthinned = _read(tree[UNTHINNED].to_dataset()) if UNTHINNED in tree.children else None
    return replace(_read(tree[WEIGHTED].to_dataset()), unthinned=unthinned)


def _read(weighted: "xr.Dataset") -> Posterior:
    arrays = {str(name): np.moveaxis(variable.values, 0, -1) for name, variable in weighted.data_vars.items()}
    log_weight, run = arrays.pop("log_weight"), arrays.pop("run")
    extras = {name: arrays.pop(name) for name in weighted.attrs["extras"].split()}
    regions = tuple(map(str, weighted["region"].values)) if "region" in weighted.coords else ()
    parameters = {}
    for name, values in arrays.items():
        if values.ndim == 1:
            parameters[name] = values
        elif values.ndim == 2:
            parameters |= {f"{name}[{region}]": row for region, row in zip(regions, values, strict=True)}
    population = {name: np.ascontiguousarray(values) for name, values in arrays.items() if values.ndim == 3}
    times = weighted["year"].values.tolist() if "year" in weighted.coords else ()
    years = tuple(int(time) if isinstance(time, float) and time.is_integer() else time for time in times)
    return Posterior(parameters, log_weight, run, weighted.attrs["design"], population, years, regions, extras)
