"""Tables in files and DataFrames, as labelled matrices.

A text file or worksheet becomes rows of cells (`files`), whose `outline` is declared or found, and
whose `body` is parsed. That, like a DataFrame or Parquet file (`frames`), gives a `Grid` of numbers
with names and labels on its sides. Here the samples are told from the features, numbers that may be
neither are questioned, and the array is labelled.
"""

import os
from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import pandas as pd
import xarray as xr

from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.labels import loose
from hdcov_dask.core.options import Data, ReadOptions, TableOptions, option
from hdcov_dask.core.storage import StrPath
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.orientation import Labelled, Orientation
from hdcov_dask.readers import datasets
from hdcov_dask.readers.tables import names
from hdcov_dask.readers.tables.body import text_grid
from hdcov_dask.readers.tables.files import is_parquet, is_table, open_table, read_content
from hdcov_dask.readers.tables.frames import frame_grid, parquet_grid
from hdcov_dask.readers.tables.grid import Grid, Side, Spool
from hdcov_dask.readers.tables.labels import read_labels, read_sheet
from hdcov_dask.readers.tables.names import unused_name

__all__ = [
    "is_table",
    "open_arrays",
    "read_labels",
    "read_sheet",
    "recognises",
    "unused_name",
]

CHUNK_CELLS = 2**19
"""A table with more cells stays on disk, and is read in chunks of about this many."""

MOST_INDEXED = 100_000
"""Beyond this many features their names stay compact, and get no index."""

_CHOICE = "sample_dim='rows' or 'columns' (--sample-dim)"
_MOST_SAMPLES = 10**5
"""A side that is longer than this is not searched for the names of samples."""


class Oriented(NamedTuple):
    """A matrix with dimensions "sample" and "feature", and how they were told apart."""

    data: xr.DataArray
    orientation: str
    guessed: bool


def recognises(thing: Data) -> bool:
    return isinstance(thing, pd.DataFrame) or (isinstance(thing, str | Path) and is_table(thing))


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    side: Any = options.sample_dim
    if isinstance(side, list | tuple) and len(side) == 1:
        side = side[0]
    shared: dict[str, Any] = {
        "sample_dim": side,
        "groups": options.groups,
        "options": options.table,
        "labels": options.label_names,
    }
    if isinstance(thing, pd.DataFrame):
        table = read_frame(thing, **shared)
    else:
        table = read_table(thing, storage_options=options.storage_options, **shared)
    (array,) = datasets.open_arrays(table.data, options)
    return [replace(array, orientation=Orientation(("sample",), table.orientation, table.guessed))]


def read_table(
    path: StrPath,
    *,
    sample_dim: str | int | None,
    groups: object,
    options: TableOptions,
    labels: Iterable[str] = (),
    storage_options: Mapping[str, Any] | None = None,
) -> Oriented:
    """Read a table file. `groups` helps to tell the samples from the features and the labels.

    `labels` names further rows or columns that, if they are there, describe the samples.
    """
    given, labels = _given_axis(sample_dim), _label_names(groups, options) | {*labels}
    with open_table(path, storage_options) as stream:
        if is_parquet(stream):
            grid = parquet_grid(stream, labels)
        else:
            grid = text_grid(read_content(stream, options), options, labels)
        _check_grid(grid, options)
        grid.rows.name_by_label(groups)
        axis, reason, guessed = given or _likeliest_axis(grid, groups)
        _refuse_annotations(grid, axis)
    return _labelled(grid, groups, axis, reason, guessed)


def read_frame(
    frame: pd.DataFrame,
    *,
    sample_dim: str | int | None,
    groups: object,
    options: TableOptions | None = None,
    labels: Iterable[str] = (),
) -> Oriented:
    """Read a DataFrame. Its rows are the samples, unless `sample_dim` says otherwise."""
    given, options = _given_axis(sample_dim), options or TableOptions()
    grid = frame_grid(frame, _label_names(groups, options) | {*labels})
    _check_grid(grid, options)
    grid.rows.name_by_label(groups)
    return _labelled(grid, groups, *(given or (0, "the default", True)))


def _label_names(groups: object, options: TableOptions) -> frozenset[str]:
    """Return the names of the rows and columns that the user says are not data."""
    return frozenset([*options.exclude, *([groups] if isinstance(groups, str) else [])])


def _check_grid(grid: Grid, options: TableOptions) -> None:
    """Refuse a name to exclude that the table does not have, and a table without numbers."""
    known = {*grid.rows.labels, *grid.columns.labels, grid.rows.title}
    if unknown := [name for name in options.exclude if name not in known]:
        raise InputError(
            f"exclude names {listing(unknown)}, but no row or column is so named. Check the "
            "spelling and the letter case."
        )
    if 0 in grid.values.shape:
        n_rows, n_columns = grid.values.shape
        raise InputError(
            f"The table has {n_rows:,} rows and {n_columns:,} columns of numbers: check that the "
            "values are stored as numbers."
        )


def _given_axis(sample_dim: object) -> tuple[int, str, bool] | None:
    """Interpret `sample_dim` for a table."""
    if sample_dim is None:
        return None
    axes = {"rows": 0, "columns": 1, 0: 0, 1: 1, -2: 0, -1: 1}
    if isinstance(sample_dim, bool | list) or sample_dim not in axes:
        raise InputError(f"A table takes {_CHOICE}, got {sample_dim!r}.")
    return axes[sample_dim], "as given", False


def _likeliest_axis(grid: Grid, groups: object) -> tuple[int, str, bool]:
    """Return the samples' axis, the reason for taking it, and whether that is a guess."""
    if grid.format:
        return 1, f"as in every {grid.format} file", False
    by_rows, by_columns = _matches(grid, groups)
    if by_rows != by_columns:
        return int(by_columns > by_rows), "the side that the group labels match", False
    n_rows, n_columns = grid.values.shape
    if n_rows == n_columns:
        raise InputError(
            f"The table has {n_rows:,} rows and as many columns of numbers, so either may be the "
            f"samples: pass {_CHOICE}."
        )
    if n_columns < n_rows and names.is_sample_identifier(grid.rows.title):
        warn(
            f"The {n_columns:,} columns were taken as the samples, being the shorter side, though "
            f"the {n_rows:,} rows are titled {grid.rows.title!r}. Settle it with {_CHOICE}."
        )
    return int(n_columns < n_rows), "the shorter side", True


def _matches(grid: Grid, groups: object) -> list[float]:
    """Say for the rows and for the columns how well the group labels fit them, from 0 to 1."""
    sides = (grid.rows, grid.columns)
    if isinstance(groups, str) and any(groups in (*side.labels, side.title) for side in sides):
        return [groups in (*side.labels, side.title) for side in sides]
    if isinstance(groups, str | os.PathLike):
        groups = read_labels(groups) if Path(groups).is_file() else None
    if isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex):
        groups = groups.to_dict()
    if isinstance(groups, Mapping):
        return [_share_named(side, groups) for side in sides]
    is_sequence = isinstance(groups, Sized) and getattr(groups, "ndim", 1) == 1
    size = len(groups) if isinstance(groups, Sized) and is_sequence else None
    return [size == length for length in grid.values.shape]


def _share_named(side: Side, labelled: Iterable[object]) -> float:
    """Compare loosely, so that names which R has changed are reported for the right side."""
    if side.names is None or len(side.names) > _MOST_SAMPLES:
        return 0
    wanted = {loose(name) for name in labelled}
    return sum(loose(name) in wanted for name in side.names) / len(side.names)


def _refuse_annotations(grid: Grid, axis: int) -> None:
    """Refuse numbers that, by their name, are neither a sample nor a feature."""
    suspects = [name for name in grid.rows.edges() + grid.columns.edges() if names.is_total(name)]
    if axis == 1:
        suspects += [name for name in grid.columns.edges() if names.is_locus(name)]
    if suspects:
        raise InputError(
            f"By their names, the numbers under {listing(suspects)} are totals or annotations. "
            f"Leave each out, as in {option('exclude', suspects[0])}, or rename it if it is data."
        )
    rows = grid.rows.names
    if rows is not None and str(rows[-1]) == "" and (rows == "").sum() == 1:
        raise InputError(
            "The last row alone has no name, as a row of totals often has not: remove it, or name "
            "it if it is data."
        )


def _labelled(grid: Grid, groups: object, axis: int, reason: str, guessed: bool) -> Oriented:
    """Label the matrix, and say in words how it was read."""
    samples, features = (grid.columns, grid.rows) if axis else (grid.rows, grid.columns)
    for name in filter(names.is_grouping, features.edges()):
        warn(
            f"{name!r} was read as a feature. If it holds labels, name it in groups (--groups), "
            f"or leave it out with {option('exclude', name)}."
        )
    notes = [f"samples are {'columns' if axis else 'rows'} ({reason})", *grid.notes]
    if not grid.format and (labels := [*samples.labels, *features.labels]):
        notes.append(f"taken as labels: {listing(labels)}")
    title = samples.title
    if (
        title
        and samples.names is not None
        and (not names.is_identifier(title) or title == str(groups))
    ):
        samples.labels.setdefault(title, samples.names)
    dims = ("feature", "sample") if axis else ("sample", "feature")
    data = xr.DataArray(_array(grid.values, axis), dims=dims, name="data")
    data = _with_side(data, "sample", samples)
    data = _with_side(data, "feature", features)
    return Oriented(data, "; ".join(notes), guessed)


def _array(values: Array | Spool, axis: int) -> Any:
    if not isinstance(values, Spool):
        return values
    if values.shape[0] * values.shape[1] <= CHUNK_CELLS:
        return values[:, :]
    chunks = {axis: -1, 1 - axis: max(1, CHUNK_CELLS // values.shape[axis])}
    return da.from_array(values, chunks=chunks, name=False, fancy=False, meta=values[:0, :0])


def _with_side(data: xr.DataArray, dim: str, side: Side) -> xr.DataArray:
    is_short = dim == "sample" or data.sizes[dim] <= MOST_INDEXED
    arrays = {} if side.names is None else {dim: side.names}
    for name, values in side.labels.items():
        if name != dim or values is not side.names:
            taken = {*arrays, *map(str, (*data.dims, *data.coords))}
            arrays[unused_name(name, taken)] = values
    if is_short:  # Python's strings, which every library takes
        arrays = {
            name: a.astype(object) if a.dtype.kind == "T" else a for name, a in arrays.items()
        }
    coords = {name: (dim, values) for name, values in arrays.items()}
    return data.assign_coords(xr.Coordinates(coords, indexes=None if is_short else {}))
