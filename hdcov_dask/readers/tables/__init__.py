"""Tables in files and DataFrames, as labelled matrices.

A text file or worksheet becomes rows of cells (`text`, `workbook`), whose layout is declared
(`formats`) or found (`layout`), and whose numbers are streamed (`body`) to a temporary file
(`spool`). That, like a DataFrame or Parquet file (`frames`), gives a `Grid`, which is oriented
(`orientation`) and labelled (`assembly`).
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import TableOptions, option
from hdcov_dask.core.storage import StrPath
from hdcov_dask.readers.tables.assembly import Table, assemble, check_names
from hdcov_dask.readers.tables.body import read_body
from hdcov_dask.readers.tables.files import TableFile, is_table, open_table
from hdcov_dask.readers.tables.formats import lay_out
from hdcov_dask.readers.tables.frames import frame_grid, parquet_grid
from hdcov_dask.readers.tables.grid import Grid, check_excluded, label_names, unused_name
from hdcov_dask.readers.tables.label_files import read_labels
from hdcov_dask.readers.tables.names import as_r_name, loose
from hdcov_dask.readers.tables.numbers import NumberParser
from hdcov_dask.readers.tables.orientation import Orientation, file_orientation, given_orientation

__all__ = [
    "Table",
    "TableOptions",
    "as_r_name",
    "is_table",
    "loose",
    "read_frame",
    "read_labels",
    "read_table",
    "unused_name",
]


def read_table(
    path: StrPath,
    *,
    sample_dim: str | int | None,
    groups: object,
    options: TableOptions,
    storage_options: Mapping[str, Any] | None = None,
) -> Table:
    """Read a table file. `groups` helps to tell the samples from the features and the labels."""
    orientation = given_orientation(sample_dim)
    labels = label_names(groups, options)
    with open_table(path, storage_options) as file:
        if file.kind == "parquet":
            grid = parquet_grid(file.stream, labels)
        else:
            grid = _text_grid(file, options, labels)
        _finish(grid, groups, options)
        orientation = orientation or file_orientation(grid, groups)
        check_names(grid, orientation.axis)
    return assemble(grid, orientation, groups)


def read_frame(
    frame: pd.DataFrame,
    *,
    sample_dim: str | int | None,
    groups: object,
    options: TableOptions | None = None,
) -> Table:
    """Read a DataFrame. Its rows are the samples, unless `sample_dim` says otherwise."""
    orientation = given_orientation(sample_dim) or Orientation(0, "the default", guessed=True)
    options = options or TableOptions()
    grid = frame_grid(frame, label_names(groups, options))
    _finish(grid, groups, options)
    return assemble(grid, orientation, groups)


def _text_grid(file: TableFile, options: TableOptions, labels: frozenset[str]) -> Grid:
    rows, text = file.rows(options)
    layout, body = lay_out(rows, options, labels)
    grid = read_body(layout, body, NumberParser(options, text.delimiter if text else None), labels)
    if layout.header is None:
        grid.notes.append("no header")
    if text and text.last_legacy_line >= layout.line:
        grid.notes.append(
            "names that are not UTF-8 were read as Windows-1252; if they look wrong, name the "
            f"encoding, as in {option('encoding', 'cp1251')}"
        )
    return grid


def _finish(grid: Grid, groups: object, options: TableOptions) -> None:
    check_excluded(grid, options)
    if 0 in grid.values.shape:
        n_rows, n_columns = grid.values.shape
        raise InputError(
            f"The table has {n_rows:,} rows and {n_columns:,} columns of numbers: check that the "
            "values are stored as numbers."
        )
    grid.rows.name_by_label(groups)
