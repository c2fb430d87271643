"""Which side of a table holds the samples, and why."""

import os
from collections.abc import Iterable, Mapping, Sized
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.readers.tables.grid import Grid, Side
from hdcov_dask.readers.tables.label_files import read_labels
from hdcov_dask.readers.tables.names import is_sample_identifier, loose

SIDES = ("rows", "columns")
_CHOICE = "sample_dim='rows' or 'columns' (--sample-dim)"
_MOST_SAMPLES = 10**5
"""A side that is longer than this is not searched for the names of samples."""


class Orientation(NamedTuple):
    """The axis of the samples, and the reason for taking it."""

    axis: int
    reason: str
    guessed: bool = False


def given_orientation(sample_dim: object) -> Orientation | None:
    """Interpret `sample_dim` for a table."""
    if sample_dim is None:
        return None
    axes = {"rows": 0, "columns": 1, 0: 0, 1: 1, -2: 0, -1: 1}
    if isinstance(sample_dim, bool | list) or sample_dim not in axes:
        raise InputError(f"A table takes {_CHOICE}, got {sample_dim!r}.")
    return Orientation(axes[sample_dim], "as given")


def file_orientation(grid: Grid, groups: object) -> Orientation:
    """Let the format decide, else the group labels, else take the shorter side."""
    if grid.format:
        return Orientation(1, f"as in every {grid.format} file")
    by_rows, by_columns = _matches(grid, groups)
    if by_rows != by_columns:
        return Orientation(int(by_columns > by_rows), "the side that the group labels match")
    n_rows, n_columns = grid.values.shape
    if n_rows == n_columns:
        raise InputError(
            f"The table has {n_rows:,} rows and as many columns of numbers, so either may be the "
            f"samples: pass {_CHOICE}."
        )
    if n_columns < n_rows and is_sample_identifier(grid.rows.title):
        warn(
            f"The {n_columns:,} columns were taken as the samples, being the shorter side, though "
            f"the {n_rows:,} rows are titled {grid.rows.title!r}. Settle it with {_CHOICE}."
        )
    return Orientation(int(n_columns < n_rows), "the shorter side", guessed=True)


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


def _share_named(side: Side, names: Iterable[object]) -> float:
    """Compare loosely, so that names which R has changed are reported for the right side."""
    if side.names is None or len(side.names) > _MOST_SAMPLES:
        return 0
    wanted = {loose(name) for name in names}
    return sum(loose(name) in wanted for name in side.names) / len(side.names)
