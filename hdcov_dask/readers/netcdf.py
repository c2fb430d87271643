"""NetCDF files, versions 3 and 4."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import NetCDF4DataStore

from hdcov_dask.core.errors import import_extra
from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.matrix.sources import closed_after
from hdcov_dask.readers import datasets
from hdcov_dask.readers.netcdf3 import check_length

_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")


def recognises(thing: Data) -> bool:
    return isinstance(thing, Path) and thing.suffix.lower() in _SUFFIXES


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    """xarray decodes the variables, and opens the file again to read."""
    import_extra("netCDF4", "netcdf", "Reading NetCDF")
    check_length(path := thing.resolve())
    stores = {"": NetCDF4DataStore.open(str(path))}
    opened: dict[str, xr.Dataset] = {}

    def group(name: str) -> xr.Dataset:
        if name not in opened:
            if name:
                stores[name] = NetCDF4DataStore.open(str(path), group=name)
            own = datasets.open_lazily(partial(xr.open_dataset, stores[name], cache=False))
            above = [group(name[:at]) for at in reversed(range(len(name))) if name[at] == "/"]
            opened[name] = reduce(_inheriting, above, own)
        return opened[name]

    with closed_after(close := partial(_close, stores)):
        below = {f"{name[1:]}/": partial(group, name) for name in _paths(stores[""].ds)}
        arrays = datasets.from_groups(group(""), below, options)
    for at, array in enumerate(arrays):
        # HDF5 answers from memory for a file that is still open, even if it has been replaced.
        array.source.path, array.source.close = path, close
        encoding = array.context[str(array.name).rpartition("/")[2]].encoding
        if encoding["dtype"].kind == "f" and "_FillValue" not in encoding:
            # The slabs of released checkpoints leave room for this mask, and for no other.
            steps = tuple((name.replace("invalid code", "mask"), v) for name, v in array.decoding)
            arrays[at] = replace(array, decoding=steps)
    return arrays


def _inheriting(own: xr.Dataset, parent: xr.Dataset) -> xr.Dataset:
    """Add the coordinates that a group above has for these dimensions."""
    theirs = {name: parent.variables[name] for name in parent.coords if name not in own.variables}
    fitting = {name: v for name, v in theirs.items() if v.sizes.items() <= own.sizes.items()}
    return own.assign_coords(xr.Coordinates(fitting, indexes={}))


def _close(stores: Mapping[str, NetCDF4DataStore]) -> None:
    for store in stores.values():
        store.close()


def _paths(group: Any) -> Iterator[str]:
    for child in group.groups.values():
        yield child.path
        yield from _paths(child)
