"""NetCDF files, versions 3 and 4."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import NetCDF4DataStore

from hdcov_dask.core.errors import import_extra
from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.readers import datasets
from hdcov_dask.readers.netcdf3 import check_length

_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")


def recognises(thing: Data) -> bool:
    return isinstance(thing, Path) and thing.suffix.lower() in _SUFFIXES


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    """xarray decodes the variables, and opens the file again to read."""
    import_extra("netCDF4", "netcdf", "Reading NetCDF")
    check_length(path := thing.resolve())
    with closing(file := NetCDF4DataStore.open(str(path))):

        @cache
        def group(name: str) -> xr.Dataset:
            """Open a group, with the coordinates that those above it have for its dimensions."""
            store = file.get_child_store(name) if name else file
            own = datasets.open_lazily(partial(xr.open_dataset, store, cache=False))
            above = [group(name[:at]) for at in range(len(name)) if name[at] == "/"]
            for parent in above[::-1]:
                inherited = {
                    key: item
                    for key in parent.coords
                    if key not in own.variables
                    and (item := parent.variables[key]).sizes.items() <= own.sizes.items()
                }
                own = own.assign_coords(xr.Coordinates(inherited, indexes={}))
            return own

        below = {f"{name[1:]}/": partial(group, name) for name in _paths(file.ds)}
        arrays = datasets.from_groups(group(""), below, options)
    for at, array in enumerate(arrays):
        # HDF5 answers from memory for a file that is still open, even if it has been replaced.
        array.source.path, array.source.close = path, file.close
        encoding = array.context[str(array.name).rpartition("/")[2]].encoding
        if encoding["dtype"].kind == "f" and "_FillValue" not in encoding:
            # The slabs of released checkpoints leave room for this mask, and for no other.
            steps = tuple((name.replace("invalid code", "mask"), v) for name, v in array.decoding)
            arrays[at] = replace(array, decoding=steps)
    return arrays


def _paths(group: Any) -> Iterator[str]:
    for child in group.groups.values():
        yield child.path
        yield from _paths(child)
