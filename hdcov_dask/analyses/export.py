"""Writing a result as a labelled CSV file, a zarr store or a NIfTI image."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from dask.base import compute

from hdcov_dask.core.errors import InputError, import_extra
from hdcov_dask.core.options import Groups
from hdcov_dask.core.samples import storable
from hdcov_dask.core.storage import StrPath, check_target, replacing
from hdcov_dask.matrix.affines import AFFINE, VOXELS, affine_of
from hdcov_dask.readers import nifti
from hdcov_dask.readers.labels import sample_labels
from hdcov_dask.summary import Summary
from hdcov_dask.tools.convert import write_text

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
    """Compute values on the features' grid, and write them as NIfTI or, in flat memory, as zarr."""
    write_as = write_nifti if nifti.recognises(Path(path)) else write_zarr
    write_as(path, maps, overwrite=overwrite)


def write_nifti(path: StrPath, maps: xr.Dataset, *, overwrite: bool) -> None:
    """Write a volume for each map, in the space of the images that they were computed from."""
    nibabel = import_extra("nibabel", "nifti", "Writing NIfTI")
    arrays = [*maps.data_vars.values()]
    if (affine := affine_of(maps)) is None or any(len({*a.dims} - {*VOXELS}) > 1 for a in arrays):
        raise InputError(
            f"Cannot write {path}: the features are not the voxels of one NIfTI volume, which "
            "would give their place in space. Choose a path that ends in .zarr."
        )
    check_target(path, overwrite=overwrite)
    stacks = compute(*(array.transpose(*VOXELS, ...).data for array in arrays))
    volumes = [stack.reshape(*stack.shape[:3], -1) for stack in stacks]
    is_small = max(volumes[0].shape) < 2**15  # all that NIfTI-1's header can hold
    kind = nibabel.Nifti1Image if is_small else nibabel.Nifti2Image
    image, given = kind(np.concatenate(volumes, axis=3), affine), maps[AFFINE].attrs
    image.set_sform(affine, given["space"] or "aligned")
    image.header.set_xyzt_units(given["unit"])
    image.header["descrip"] = ", ".join(map(str, maps.data_vars))
    with replacing(path, overwrite=overwrite) as scratch:
        nibabel.save(image, scratch)


def write_zarr(path: StrPath, result: xr.Dataset, *, overwrite: bool) -> None:
    """Write a store that xarray opens. A lazy result is computed as it is written."""
    # A table's column may have any name, but a slash in zarr is a folder.
    safe = {name: re.sub(r"[/\\]|^\.|^$", "_", str(name)) for name in result.variables}
    result = result.drop_encoding().rename({old: new for old, new in safe.items() if new != old})
    long_texts = {}
    for name, coord in result.coords.items():
        if coord.dtype.kind == "T" and coord.chunks is not None:
            long_texts[str(name)] = coord.variable
        elif coord.dtype.kind in "OT":
            stored = xr.Variable(coord.dims, storable(coord.to_numpy()), coord.attrs)
            result = result.assign_coords({name: stored})
    for array in result.data_vars.values() if long_texts else ():
        array.encoding["coordinates"] = " ".join(
            str(n) for n in array.coords if n not in array.dims
        )
    with replacing(path, overwrite=overwrite) as scratch:
        # Version 2 of zarr's format has a settled way to store text and consolidated metadata.
        result.drop_vars(long_texts).to_zarr(scratch, zarr_format=2, consolidated=False)
        for name, variable in long_texts.items():
            write_text(scratch, name, variable, variable.data.chunksize)
        zarr.consolidate_metadata(scratch)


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
    # A sheet often has PC1 of an earlier analysis. Coordinates come first, and step aside.
    titles = pd.Index([own.name for own in columns])
    titles = titles.where(~titles.duplicated(keep="last"), titles + "_given")
    return pd.concat(columns, axis=1).set_axis(titles, axis=1)


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
