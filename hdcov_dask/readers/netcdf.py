"""NetCDF files, versions 3 and 4."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

from hdcov_dask.core.errors import InputError, import_extra
from hdcov_dask.core.options import ReadOptions
from hdcov_dask.matrix.decoding import MaskCode
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.readers.datasets import from_dataset, open_lazily

SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")


def from_file(path: Path, opening: ReadOptions) -> list[Labelled]:
    """Label the chosen variables. xarray decodes them, and opens the file again to read."""
    library = import_extra("netCDF4", "netcdf", "Reading NetCDF")
    with open_lazily(partial(xr.open_dataset, path, engine="netcdf4", cache=False)) as dataset:
        _check_length(path, dataset)
        arrays = from_dataset(dataset, opening.variable, opening.sample_dim)
    # xarray masks only a declared fill value, and would take what was never written for 1e37.
    unwritten = MaskCode(library.default_fillvals["f8"])
    for at, array in enumerate(arrays):
        array.source.path = path
        encoding = dataset[array.name].encoding
        if encoding["dtype"].kind == "f" and "_FillValue" not in encoding:
            arrays[at] = replace(array, decoders=(*array.decoders, unwritten))
    return arrays


def _check_length(path: Path, dataset: xr.Dataset) -> None:
    """Refuse a version 3 file that is cut short, whose lost end the library reads as zeros."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    needed = sum(v.size * v.encoding["dtype"].itemsize for v in dataset.variables.values())
    if (size := path.stat().st_size) < needed:
        raise InputError(
            f"{path} is cut short: it has {size:,} bytes, and its variables take {needed:,}. "
            "Copy or download it again."
        )
