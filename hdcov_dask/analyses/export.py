"""Writing a result as a labelled CSV file or zarr store."""

import csv
import re
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import Groups
from hdcov_dask.core.samples import storable
from hdcov_dask.core.storage import StrPath, replacing
from hdcov_dask.readers.labels import sample_labels
from hdcov_dask.summary import Summary

_FORMULA = re.compile(r"(?![+-]?\d*\.?\d+\Z)(\s*[=+\-@]|[\t\r\n])")


def by_sample(summary: Summary, groups: Groups, *arrays: xr.DataArray) -> xr.Dataset:
    """Gather named arrays along the samples, with their coordinates and any other labels."""
    samples, variables = summary.samples, {array.name: array for array in arrays}
    if groups is not None and not (isinstance(groups, str) and groups in samples.coords):
        variables["group"] = xr.DataArray(sample_labels(groups, samples), dims=samples.dims)
    # A coordinate with a result's name, say "cluster" from an earlier run, steps aside.
    aside = {name: f"{name}_given" for name in variables}
    return xr.Dataset(
        {
            name: array.rename({old: new for old, new in aside.items() if old in array.coords})
            for name, array in variables.items()
        }
    )


def write(path: StrPath, result: xr.Dataset, *, overwrite: bool) -> None:
    """Write a result in the format that the path's name asks for."""
    if (suffix := Path(path).suffix.lower()) == ".zarr":
        write_zarr(path, result, overwrite=overwrite)
    elif suffix == ".csv":
        write_csv(path, _table(result), overwrite=overwrite)
    else:
        raise InputError(f"{path} must end in .csv or .zarr, which chooses the format.")


def write_csv(path: StrPath, table: pd.DataFrame, *, overwrite: bool) -> None:
    """Write a table in which text stays text."""
    table = table.map(_as_text).rename(columns=_as_text)
    with replacing(path, overwrite=overwrite) as scratch:
        # Quotes keep a label in one cell where spreadsheets split at semicolons.
        table.to_csv(scratch, index=False, quoting=csv.QUOTE_NONNUMERIC)


def write_maps(path: StrPath, maps: xr.Dataset, *, overwrite: bool) -> None:
    """Compute values on the features' grid, and write them in flat memory."""
    write_zarr(path, maps, overwrite=overwrite)


def write_zarr(path: StrPath, result: xr.Dataset, *, overwrite: bool) -> None:
    """Write a store that xarray opens. A lazy result is computed as it is written."""
    result = result.drop_encoding()
    for name, coord in result.coords.items():
        if coord.dtype.kind in "OT":
            stored = xr.Variable(coord.dims, storable(coord.to_numpy()), coord.attrs)
            result = result.assign_coords({name: stored})
    # A table's column may have any name, but a slash in zarr is a folder.
    safe = {name: re.sub(r"[/\\]|^\.|^$", "_", str(name)) for name in result.variables}
    result = result.rename({name: new for name, new in safe.items() if new != name})
    with replacing(path, overwrite=overwrite) as scratch:
        # Version 2 of zarr's format has a settled way to store text and consolidated metadata.
        result.to_zarr(scratch, zarr_format=2)


def _table(result: xr.Dataset) -> pd.DataFrame:
    """Lay out what lies along the first variable's first dimension, with a column a component."""
    rows = next(iter(result.data_vars.values())).dims[0]
    columns = []
    for name in dict.fromkeys([rows, *result.coords, *result.data_vars]):
        array = result[name]
        if array.dims == (rows,):
            columns.append(pd.Series(array.to_numpy(), name=str(name)))
        elif array.dims == (rows, "component"):
            columns += [pd.Series(part.values, name=f"PC{j}") for j, part in enumerate(array.T, 1)]
    return pd.concat(columns, axis=1)


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
