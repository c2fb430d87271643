"""ReadOptions whatever the user has as a matrix."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.abc.store import Store

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import Data, ReadOptions, SampleDim, as_tuple
from hdcov_dask.core.secrets import without_credentials
from hdcov_dask.matrix import Field, Matrix
from hdcov_dask.matrix.choose import source_of
from hdcov_dask.matrix.decoding import MaskCode
from hdcov_dask.matrix.joining import side_by_side
from hdcov_dask.matrix.orientation import TURN_IT, Labelled, Orientation, is_positional, to_matrix
from hdcov_dask.readers import annotated, paths, zarr_stores
from hdcov_dask.readers.datasets import from_data_array, from_dataset
from hdcov_dask.readers.tables import is_table, read_frame, read_table


def open_matrix(data: Data, opening: ReadOptions) -> Matrix:
    """Find the samples and features of the data. Nothing but labels and tables is read."""
    parts = parts_of(data, opening)
    if opening.table_options and not any(map(is_tabular, parts)):
        raise InputError("Table options were given, but the data is not a table: leave them out.")
    arrays = _open(parts, opening)
    if opening.variable is not None and {a.name for a in arrays} != {*as_tuple(opening.variable)}:
        raise InputError(
            f"variable={opening.variable!r} was given, but the data is a single array: "
            "leave it out."
        )
    first = arrays[0].orient(opening.sample_dim)
    if first.guessed and _could_be_samples(parts):
        raise InputError(
            f"These {len(parts)} arrays could each be a sample, or each a part of the features. "
            "Stack samples with np.stack or xr.concat; for parts, set sample_dim."
        )
    return _matrix(
        arrays,
        [first if array.follows(first) else array.orient(opening.sample_dim) for array in arrays],
        MIN_SAMPLES,
    )


def open_alike(data: Data, old: Matrix, opening: ReadOptions, sample_dim: SampleDim) -> Matrix:
    """Open any number of new samples over the features of the old, whose `opening` is given."""
    names = [*dict.fromkeys(field.name for field in old.fields)]
    has_names = isinstance(data, xr.Dataset) and set(names) <= set(data.data_vars)
    is_inherited = sample_dim is None and is_positional(opening.sample_dim)
    alike = replace(
        opening,
        sample_dim=opening.sample_dim if is_inherited else sample_dim,
        variable=[*map(str, names)] if has_names else opening.variable,
        groups=opening.groups if isinstance(opening.groups, str) else None,
    )
    arrays = _open(parts_of(data, alike), alike)
    # Should their numbers differ, `stacked` says so.
    fields = [*old.fields, *old.fields[-1:] * len(arrays)]
    orientations = [
        (sample_dim is None and _beside(array, field)) or array.orient(alike.sample_dim)
        for array, field in zip(arrays, fields, strict=False)
    ]
    return _matrix(arrays, orientations, least_samples=1)


def _open(parts: Sequence[Any], opening: ReadOptions) -> list[Labelled]:
    arrays = [array for part in parts for array in open_part(part, opening)]
    code = opening.missing_value
    if code is None:
        return arrays
    mask = MaskCode(code)
    return [replace(array, decoders=(*array.decoders, mask)) for array in arrays]


def _matrix(
    arrays: Sequence[Labelled], orientations: Sequence[Orientation], least_samples: int
) -> Matrix:
    pairs = zip(arrays, orientations, strict=True)
    matrix = side_by_side([to_matrix(*pair, least_samples) for pair in pairs])
    if not all(field.size for field in matrix.fields):
        raise InputError("An array of the data has no features: check how it was selected.")
    if matrix.n_features < 2:
        raise InputError(f"At least 2 features are needed, got {matrix.n_features}. {TURN_IT}")
    return matrix


def _could_be_samples(parts: Sequence[Any]) -> bool:
    """Tell a list of arrays that NumPy would stack along a new first axis."""
    shapes = {getattr(part, "shape", None) for part in parts}
    return len(parts) >= MIN_SAMPLES and len(shapes) == 1 and None not in shapes


def _beside(array: Labelled, field: Field) -> Orientation | None:
    """Take as samples what an array has beside a field's dimensions. None left is one sample."""
    if array.orientation is not None:
        return None
    if array.dims is None:
        return Orientation((), "one sample") if array.source.shape == field.shape else None
    if not set(field.dims) <= set(array.dims):
        return None
    others = tuple(dim for dim in array.axes if dim not in field.dims)
    return Orientation(others, "samples along what is no dimension of the features")


def is_data(candidate: object) -> bool:
    """Tell a matrix, the path of one or a list of these from labels."""
    if isinstance(candidate, str | os.PathLike):
        return paths.names_arrays(os.fspath(candidate))
    if isinstance(candidate, list | tuple):
        return bool(candidate) and all(map(is_data, candidate))
    if isinstance(candidate, xr.Dataset | zarr.Group | Store) or annotated.is_anndata(candidate):
        return True
    shape, dtype = getattr(candidate, "shape", ()), getattr(candidate, "dtype", None)
    is_text = isinstance(dtype, np.dtype) and dtype.kind in "OSTU"
    return len(shape) >= 2 and math.prod(shape[1:]) > 1 and not is_text


def is_tabular(part: object) -> bool:
    """Tell a DataFrame or the path of a table."""
    return isinstance(part, pd.DataFrame) or (isinstance(part, str) and is_table(part))


def parts_of(data: Any, opening: ReadOptions) -> list[Any]:
    """Return the objects and paths that split the features, with globs expanded."""
    if isinstance(data, str | os.PathLike):
        return paths.expand(os.fspath(data), opening.storage_options or {})
    if not isinstance(data, list | tuple):
        return [data]
    if not data or not all(map(_is_part, data)):
        return [_from_rows(data)]
    parts = [part for item in data for part in parts_of(item, opening)]
    places = Counter(p if paths.is_url(p) else Path(p).resolve() for p in parts if type(p) is str)
    if repeated := [str(place) for place, count in places.items() if count > 1]:
        raise InputError(f"{without_credentials(repeated[0])} is given twice: list it once.")
    return parts


def open_part(part: Any, opening: ReadOptions) -> list[Labelled]:
    """Open the chosen arrays of one object or path."""
    if is_tabular(part):
        return [_from_table(part, opening)]
    if isinstance(part, str):
        return paths.open_path(part, opening)
    if isinstance(part, xr.DataArray):
        return [from_data_array(part)]
    if isinstance(part, xr.Dataset):
        return from_dataset(part, opening.variable, opening.sample_dim)
    if isinstance(part, Store):
        with paths.failure_named(str(part)):
            return zarr_stores.from_zarr(zarr.open(part, mode="r"), opening)
    if isinstance(part, zarr.Array | zarr.Group):
        return zarr_stores.from_zarr(part, opening)
    if annotated.is_anndata(part):
        return annotated.from_memory(part, opening.variable)
    if isinstance(getattr(part, "dtype", None), np.dtype) and hasattr(part, "shape"):
        return [Labelled(source_of(part))]
    raise InputError(
        f"Cannot read a {type(part).__name__} as data: pass an array, a DataArray, Dataset, "
        "DataFrame or AnnData, or a path."
    )


def _is_part(item: object) -> bool:
    return (
        isinstance(item, str | os.PathLike) or len(getattr(item, "shape", ())) > 1 or is_data(item)
    )


def _from_rows(rows: Any) -> Any:
    try:
        return np.ma.stack(rows) if any(map(np.ma.is_masked, rows)) else np.asarray(rows)
    except ValueError:
        raise InputError("The rows differ in length: give every sample every feature.") from None


def _from_table(part: pd.DataFrame | str, opening: ReadOptions) -> Labelled:
    options = opening.table
    side: Any = opening.sample_dim
    if isinstance(side, list | tuple) and len(side) == 1:
        side = side[0]
    shared: dict[str, Any] = {"sample_dim": side, "groups": opening.groups, "options": options}
    if isinstance(part, str):
        table = read_table(part, storage_options=opening.storage_options, **shared)
    else:
        table = read_frame(part, **shared)
    orientation = Orientation(("sample",), table.orientation, table.guessed)
    return replace(from_data_array(table.data), orientation=orientation)
