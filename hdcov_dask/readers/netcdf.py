"""NetCDF files, versions 3 and 4."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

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
    with closing(file := xr.backends.NetCDF4DataStore.open(str(path))):
        dataset = datasets.open_lazily(partial(xr.open_dataset, file, cache=False))
        arrays = datasets.open_arrays(dataset, options)
    for at, array in enumerate(arrays):
        # HDF5 answers from memory for a file that is still open, even if it has been replaced.
        array.source.path, array.source.close = path, file.close
        encoding = dataset[array.name].encoding
        if encoding["dtype"].kind == "f" and "_FillValue" not in encoding:
            # The slabs of released checkpoints leave room for this mask, and for no other.
            steps = tuple((name.replace("invalid code", "mask"), v) for name, v in array.decoding)
            arrays[at] = replace(array, decoding=steps)
    return arrays
