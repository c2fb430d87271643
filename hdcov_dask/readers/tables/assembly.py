"""A grid and its orientation, checked and put together as a labelled array."""

from typing import Any, NamedTuple

import dask.array as da
import xarray as xr
from numpy.typing import NDArray

from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import option
from hdcov_dask.readers.tables.grid import Grid, Side, as_objects, unused_name
from hdcov_dask.readers.tables.names import is_grouping, is_identifier, is_locus, is_total
from hdcov_dask.readers.tables.orientation import SIDES, Orientation
from hdcov_dask.readers.tables.spool import Spool

CHUNK_CELLS = 2**19
"""A table with more cells stays on disk, and is read in chunks of about this many."""

MOST_INDEXED = 100_000
"""Beyond this many features their names stay compact, and get no index."""


class Table(NamedTuple):
    """A matrix with dimensions "sample" and "feature", and how they were told apart."""

    data: xr.DataArray
    orientation: str
    guessed: bool


def check_names(grid: Grid, axis: int) -> None:
    """Refuse numbers that, by their name, are neither a sample nor a feature."""
    suspects = [name for name in grid.rows.edges() + grid.columns.edges() if is_total(name)]
    if axis == 1:
        suspects += [name for name in grid.columns.edges() if is_locus(name)]
    if suspects:
        raise InputError(
            f"By their names, the numbers under {listing(suspects)} are totals or annotations. "
            f"Leave each out, as in {option('exclude', suspects[0])}, or rename it if it is data."
        )
    names = grid.rows.names
    if names is not None and str(names[-1]) == "" and (names == "").sum() == 1:
        raise InputError(
            "The last row alone has no name, as a row of totals often has not: remove it, or name "
            "it if it is data."
        )


def assemble(grid: Grid, orientation: Orientation, groups: object) -> Table:
    """Label the matrix, and say in words how it was read."""
    axis = orientation.axis
    samples, features = (grid.columns, grid.rows) if axis else (grid.rows, grid.columns)
    for name in filter(is_grouping, features.edges()):
        warn(
            f"{name!r} was read as a feature. If it holds labels, name it in groups (--groups), "
            f"or leave it out with {option('exclude', name)}."
        )
    notes = [f"samples are {SIDES[axis]} ({orientation.reason})", *grid.notes]
    if not grid.format and (labels := [*samples.labels, *features.labels]):
        notes.append(f"taken as labels: {listing(labels)}")
    title = samples.title
    if title and samples.names is not None and (not is_identifier(title) or title == str(groups)):
        samples.labels.setdefault(title, samples.names)
    dims = ("feature", "sample") if axis else ("sample", "feature")
    data = xr.DataArray(_array(grid.values, axis), dims=dims, name="data")
    data = _with_side(data, "sample", samples)
    data = _with_side(data, "feature", features)
    return Table(data, "; ".join(notes), orientation.guessed)


def _array(values: NDArray[Any] | Spool, axis: int) -> Any:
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
    coords = {name: (dim, as_objects(a) if is_short else a) for name, a in arrays.items()}
    return data.assign_coords(xr.Coordinates(coords, indexes=None if is_short else {}))
