"""Tables in files and DataFrames, as labelled matrices.

A text file or worksheet becomes rows of cells (`files`), whose `outline` is declared or found, and
whose `body` is parsed. That, like a DataFrame or Parquet file (`frames`), gives a `Grid` of numbers
with names and labels on its sides. Here the samples are told from the features (`clues`), numbers
that may be neither are questioned (`suspects`), and the array is labelled.
"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import Data, ReadOptions, TableOptions, texts_in
from hdcov_dask.core.storage import StrPath
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.orientation import Labelled, Orientation
from hdcov_dask.readers import datasets
from hdcov_dask.readers.tables import names
from hdcov_dask.readers.tables.body import text_grid
from hdcov_dask.readers.tables.clues import Clues
from hdcov_dask.readers.tables.files import is_parquet, is_table, open_table, read_content
from hdcov_dask.readers.tables.frames import frame_grid, parquet_grid
from hdcov_dask.readers.tables.grid import Grid, Side, Spool
from hdcov_dask.readers.tables.labels import read_labels, sheet_table, typed
from hdcov_dask.readers.tables.names import unused_name
from hdcov_dask.readers.tables.suspects import screen

__all__ = [
    "is_table",
    "open_arrays",
    "read_labels",
    "recognises",
    "sheet_table",
    "unused_name",
]

CHUNK_CELLS = 2**19
"""A table with more cells stays on disk, and is read in chunks of about this many."""

MOST_INDEXED = 100_000
"""Beyond this many features their names stay compact, and get no index."""

_CHOICE = "sample_dim='rows' or 'columns' (--sample-dim)"


class Oriented(NamedTuple):
    """A matrix with dimensions "sample" and "feature", and how they were told apart."""

    data: xr.DataArray
    orientation: str
    guessed: bool


def recognises(thing: Data) -> bool:
    if isinstance(thing, Path) and thing.suffix.lower().endswith("raw") and thing.is_dir():
        return False  # a store of raw counts, and no export of PLINK's
    return isinstance(thing, pd.DataFrame) or (isinstance(thing, str | Path) and is_table(thing))


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    table = read_table(thing, options)
    (array,) = datasets.open_arrays(table.data, options)
    return [replace(array, orientation=Orientation(("sample",), table.orientation, table.guessed))]


def read_table(table: StrPath | pd.DataFrame, options: ReadOptions) -> Oriented:
    """Read a file or a DataFrame. Labels and sheets help to tell the samples from the features."""
    given, groups, excluded = _given_axis(options.sample_dim), options.groups, options.table.exclude
    labels = frozenset(
        [*excluded, *options.label_names, *([groups] if isinstance(groups, str) else [])]
    )
    clues = Clues(groups, options.design, texts_in(options.samples))
    with ExitStack() as stack:  # which puts a file's name before every complaint
        if isinstance(table, pd.DataFrame):
            grid = frame_grid(table, labels, excluded)
        elif is_parquet(stream := stack.enter_context(open_table(table, options.storage_options))):
            grid = parquet_grid(stream, labels, excluded)
        else:
            grid = text_grid(read_content(stream, options.table), options.table, labels)
        _check_grid(grid, options.table)
        _recognise_pedigree(grid)
        grid.rows.name_by_label(groups)
        default_axis = _frame_axis if isinstance(table, pd.DataFrame) else _likeliest_axis
        axis, reason, guessed = given or _expected_axis(grid, options) or default_axis(grid, clues)
        screen(grid, axis, options, clues.listed(grid.sides[axis]))
    return _labelled(grid, options, axis, reason, guessed)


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


def _recognise_pedigree(grid: Grid) -> None:
    """Name the rows of PLINK's export by IID, and also by family where IIDs repeat."""
    rows = grid.rows
    columns = rows.labels | ({} if rows.names is None else {rows.title: rows.names})
    if not columns.keys() >= {*names.PEDIGREE}:
        return
    grid.format, rows.title, rows.names, rows.labels = "PLINK", "IID", columns["IID"], columns
    if pd.Index(rows.names.tolist()).has_duplicates:
        pairs = zip(columns["FID"], columns["IID"], strict=True)
        rows.title, rows.names = "", np.array([f"{f}_{i}" for f, i in pairs], dtype=object)
    status = pd.to_numeric(pd.Series(columns["PHENOTYPE"].tolist()), errors="coerce")
    if status.notna().any():
        columns["PHENOTYPE"] = status.mask(status == -9).to_numpy()
    columns["SEX"] = pd.to_numeric(pd.Series(columns["SEX"].tolist()), errors="coerce").to_numpy()


def _given_axis(sample_dim: object) -> tuple[int, str, bool] | None:
    """Interpret `sample_dim` for a table."""
    if isinstance(sample_dim, list | tuple) and len(sample_dim) == 1:
        sample_dim = sample_dim[0]
    if sample_dim is None:
        return None
    axes = {"rows": 0, "columns": 1, 0: 0, 1: 1, -2: 0, -1: 1}
    if isinstance(sample_dim, bool | list) or sample_dim not in axes:
        raise InputError(f"A table takes {_CHOICE}, got {sample_dim!r}.")
    return axes[sample_dim], "as given", False


def _expected_axis(grid: Grid, options: ReadOptions) -> tuple[int, str, bool] | None:
    """A summary keeps no labels or sheet, but it knows how many features it has."""
    in_rows, in_columns = (size in options._feature_counts for size in grid.values.shape)
    return None if in_rows == in_columns else (int(in_rows), "as in the first pass", False)


def _frame_axis(grid: Grid, clues: Clues) -> tuple[int, str, bool]:
    """Take the rows, unless only the columns have the samples' names."""
    # Numbers match by chance, as when the labels are keyed by the rows' positions.
    is_named = not all(map(str.isdecimal, grid.columns.edges()))
    for reason, (by_rows, by_columns) in clues.by_name(grid):
        if is_named and by_rows == 0 and by_columns > 0.5:
            return 1, reason, False
    return 0, "the default", grid.format is None


def _likeliest_axis(grid: Grid, clues: Clues) -> tuple[int, str, bool]:
    """Return the samples' axis, the reason for taking it, and whether that is a guess."""
    if grid.format:
        return int(grid.format != "PLINK"), f"as in every {grid.format} file", False
    for reason, (by_rows, by_columns) in [*clues.by_name(grid), *clues.by_length(grid)]:
        if by_rows != by_columns:
            return int(by_columns > by_rows), reason, False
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


def _labelled(grid: Grid, options: ReadOptions, axis: int, reason: str, guessed: bool) -> Oriented:
    """Label the matrix, and say in words how it was read."""
    samples, features = (grid.columns, grid.rows) if axis else (grid.rows, grid.columns)
    for name in filter(names.is_grouping, features.edges()):
        warn(
            f"{name!r} was read as a feature. If it holds labels, name it in groups (--groups), "
            f"or leave it out with {names.excluding([name], options.table)}."
        )
    notes = [f"samples are {'columns' if axis else 'rows'} ({reason})", *grid.notes]
    labels = [*samples.labels, *features.labels]
    if labels := [*filter(names.is_tally, labels)] if grid.format else labels:
        notes.append(f"taken as labels: {listing(labels)}")
    for name in samples.labels.keys() & options.label_names:  # a formula needs its numbers
        if (cells := samples.labels[name]).dtype.kind == "T" and not names.is_identifier(name):
            column = typed(pd.Series([cell or None for cell in cells.tolist()], dtype=object))
            samples.labels[name] = column.to_numpy() if column.dtype.kind in "iuf" else cells
    title = samples.title
    if (
        title
        and samples.names is not None
        and (not names.is_identifier(title) or title == str(options.groups))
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
