"""A command's results: printed, and written as a labelled CSV file or zarr store."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hdcov_dask.analyses.means import PairwiseTest
from hdcov_dask.cli.console import show, show_json
from hdcov_dask.core.errors import InputError
from hdcov_dask.core.samples import storable
from hdcov_dask.core.storage import replacing
from hdcov_dask.readers.groups import sample_labels
from hdcov_dask.summary import Summary

_FORMULA = re.compile(r"(?![+-]?\d*\.?\d+\Z)(\s*[=+\-@]|[\t\r\n])")


def show_result(summary: Summary, text: str, values: Mapping[str, Any], *, as_json: bool) -> None:
    """Print the text, or the values together with what every command says of its data."""
    if not as_json:
        show(text)
        return
    size = {"n_samples": summary.n_samples, "n_features": summary.n_features}
    show_json({**size, "audit": summary.audit.to_dict(), **values})


def check_format(path: str | None) -> None:
    """Refuse a name that does not say which format to write."""
    if path is not None and Path(path).suffix.lower() not in (".csv", ".zarr"):
        raise InputError(f"--out {path} must end in .csv or .zarr, which chooses the format.")


def by_sample(summary: Summary, groups: str | None, **variables: xr.DataArray) -> xr.Dataset:
    """Gather results along the samples, with their coordinates and the labels from a file."""
    samples = summary.samples
    if groups is not None and groups not in samples.coords:
        labels = xr.DataArray(sample_labels(groups, samples), dims=samples.dims)
        variables = {**variables, "group": labels}
    # A coordinate with a result's name, say "cluster" from an earlier run, steps aside.
    aside = {name: f"{name}_given" for name in variables}
    return xr.Dataset(
        {
            name: array.rename({old: new for old, new in aside.items() if old in array.coords})
            for name, array in variables.items()
        }
    )


def by_pair(pairs: Sequence[PairwiseTest]) -> xr.Dataset:
    """Gather the tests between pairs of groups."""
    rows = [
        {
            "group": str(pair.result.groups[0]),
            "against": str(pair.result.groups[1]),
            "n_group": pair.result.group_sizes[0],
            "n_against": pair.result.group_sizes[1],
            "method": pair.result.method,
            "statistic": pair.result.statistic,
            "pvalue": pair.result.pvalue,
            "log10_pvalue": pair.result.log10_pvalue,
            "adjusted_pvalue": pair.adjusted_pvalue,
            **pair.result.estimates,
        }
        for pair in pairs
    ]
    return xr.Dataset({name: ("pair", [row[name] for row in rows]) for name in rows[0]})


def write_result(path: str, result: xr.Dataset, *, overwrite: bool) -> None:
    """Write a result in the format that the path's name asks for."""
    if Path(path).suffix.lower() == ".zarr":
        write_zarr(path, result, overwrite=overwrite)
        return
    table = _table(result).map(_as_text).rename(columns=_as_text)
    with replacing(path, overwrite=overwrite) as scratch:
        # Quotes keep a label in one cell where spreadsheets split at semicolons.
        table.to_csv(scratch, index=False, quoting=csv.QUOTE_NONNUMERIC)


def write_zarr(path: str, result: xr.Dataset, *, overwrite: bool) -> None:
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
