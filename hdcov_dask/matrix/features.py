"""Values given for each feature, such as weights, matched by label to the grid of each field.

The labels of features may be too many to load, and are then compared piece by piece.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.samples import are_positions, differing, is_keyed, look_up, spell_difference
from hdcov_dask.core.types import Array, Ints
from hdcov_dask.matrix import Field, Matrix
from hdcov_dask.matrix.boxes import Box
from hdcov_dask.matrix.zarr_source import checked_lazily

LONGEST_LOADED = 1_000_000
"""A longer coordinate stays in its store until it is used, and is compared piece by piece."""


def lazily(variable: xr.Variable) -> xr.Variable:
    """Make a long variable that is still in its store a dask array, so that nothing loads it."""
    variable = variable.to_base_variable()
    is_stored = variable.chunks is None and "preferred_chunks" in variable.encoding
    if is_stored and variable.size > LONGEST_LOADED:
        return variable.chunk(
            {variable.dims[0]: LONGEST_LOADED * len(variable) // variable.size + 1}
        )
    return variable


def first_difference(ours: xr.Variable, theirs: xr.Variable) -> str | None:
    """Spell the first labels in which two variables of one shape differ. None if they agree."""
    ours, theirs = (side if side.ndim else side.set_dims("one") for side in (ours, theirs))
    for start in range(0, len(ours), LONGEST_LOADED):
        left, right = (s[start : start + LONGEST_LOADED].to_numpy().ravel() for s in (ours, theirs))
        if differing(left, right).any():
            return spell_difference(left, right)
    return None


def are_equal(ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Tell whether two variables hold the same labels, in any order of their dimensions."""
    return ours.sizes == theirs.sizes and not first_difference(ours, theirs.transpose(*ours.dims))


def are_names(coords: Mapping[Any, xr.DataArray], dim: Hashable) -> bool:
    """Tell whether a dimension's labels identify its features, as "." and 0, 1, 2 do not."""
    if dim not in coords:
        return False
    first = coords[dim].variable[:64].to_numpy()
    return not are_positions(first) and len({*first.tolist()}) == len(first)


def align(values: Any, matrix: Matrix, *, what: str) -> list[Any]:
    """Return, for each field, a NumPy or dask array that broadcasts over its features.

    `values` is a DataArray, the name of a coordinate or variable, a Dataset with an entry for
    each variable, an array that broadcasts as in NumPy, or a vector over all the features.
    """
    fields, values = matrix.fields, _understood(values, matrix.fields, what)
    if isinstance(values, str | xr.Dataset):
        return [_on_grid(_find(values, field, what), field, what) for field in fields]
    if (
        isinstance(values, pd.Series | xr.DataArray)
        and (index := _key(values, fields, what)) is not None
    ):
        data = values.data if isinstance(values, xr.DataArray) else values.to_numpy()
        keyed = [_along(field.dims[0], data, index) for field in fields]
        return [_on_grid(own, field, what) for own, field in zip(keyed, fields, strict=True)]
    is_vector = np.shape(values) == (matrix.n_features,)
    if isinstance(values, xr.DataArray) and not (is_vector and fields[1:]):
        is_named = any(set(values.dims) & set(field.dims) for field in fields)
        if is_named or (any(field.context.coords for field in fields) and not is_vector):
            return [_on_grid(values, field, what) for field in fields]
    if isinstance(values, xr.DataArray | pd.DataFrame) or not _is_keyed_by_feature(fields):
        for axis in (
            values.indexes.values()
            if isinstance(values, xr.DataArray)
            else getattr(values, "axes", ())
        ):
            is_keyed(axis, None, f"The {what} have")
    array = as_array(values)
    if is_vector:
        stops = np.cumsum([field.size for field in fields])
        return [array[s - f.size : s].reshape(f.shape) for f, s in zip(fields, stops, strict=True)]
    return [_broadcastable(array, field, matrix, what) for field in fields]


def in_feature_order(values: Any, matrix: Matrix, *, what: str) -> Ints | None:
    """Return, each feature's row among values that have labels. None if they are in order."""
    if isinstance(values, pd.Series | pd.DataFrame):
        places = pd.Series(np.arange(len(values)), values.index)
    elif isinstance(values, xr.DataArray) and values.dims[0] in values.indexes:
        places = pd.Series(np.arange(len(values)), values.indexes[values.dims[0]])
    else:
        return None
    pairs = zip(align(places, matrix, what=what), matrix.fields, strict=True)
    rows = np.concatenate([np.broadcast_to(own, field.shape).ravel() for own, field in pairs])
    return None if are_positions(rows) and len(rows) == len(values) else rows


def as_array(values: Any) -> Any:
    """Return a dask array for what is chunked, and a NumPy array for the rest."""
    if isinstance(values, xr.DataArray):
        values = values.data
    if isinstance(values, zarr.Array):
        return checked_lazily(values)
    if isinstance(values, da.Array):
        return values
    return (
        np.ma.filled(values.astype(float), np.nan)
        if np.ma.is_masked(values)
        else np.asarray(values)
    )


def clip(box: Box, shape: Sequence[int]) -> Box:
    """Return the part of a broadcasting array that lies under a box of features."""
    return tuple(slice(0, 1) if size == 1 else side for side, size in zip(box, shape, strict=True))


def _understood(values: Any, fields: Sequence[Field], what: str) -> Any:
    """Make an array of a list, and a DataArray of pandas values whose axes name dimensions."""
    if isinstance(values, pd.Series | pd.DataFrame):
        names = {name for axis in values.axes for name in axis.names}
        if any(field.dims[1:] and names <= set(field.dims) for field in fields):
            return values.to_xarray() if isinstance(values, pd.Series) else xr.DataArray(values)
    try:
        return np.asarray(values) if isinstance(values, list | tuple) else values
    except ValueError:
        raise InputError(f"The {what} have rows of different lengths: give an array.") from None


def _key(values: Any, fields: Sequence[Field], what: str) -> Array | None:
    """Return the labels of a vector, if they are to be matched to those of the features."""
    if values.ndim != 1 or not _is_keyed_by_feature(fields):
        return None
    if isinstance(values, xr.DataArray):
        return values[values.dims[0]].to_numpy() if values.dims[0] in values.coords else None
    if isinstance(values.index, pd.RangeIndex):  # which may be names, or the numbers of rows
        names = np.concatenate([field.context[field.dims[0]].to_numpy() for field in fields])
        if not is_keyed(values.index, names, f"The {what} have"):
            return None
    labels: Array = values.index.to_numpy()
    return labels


def _is_keyed_by_feature(fields: Sequence[Field]) -> bool:
    """Tell whether a vector's labels can only be those of the features, whatever it calls them."""
    return all(len(field.dims) == 1 and field.dims[0] in field.context.coords for field in fields)


def _along(dim: Hashable, data: Any, labels: Array) -> xr.DataArray:
    return xr.DataArray(data, xr.Coordinates({dim: labels}, indexes={}), [dim])


def _find(values: str | xr.Dataset, field: Field, what: str) -> xr.DataArray:
    holder, name = (field.context, values) if isinstance(values, str) else (values, field.name)
    if name not in holder.variables:
        raise InputError(
            f"Cannot find {name!r} for the {what} among the variables over the features: "
            f"{listing(holder.variables) or 'there are none'}."
        )
    return holder[name]


def _on_grid(values: xr.DataArray, field: Field, what: str) -> Any:
    variable = lazily(values.variable)
    for dim in values.dims:
        if dim in values.coords and dim in field.dims and dim in field.context.coords:
            variable = _by_label(variable, values[dim].variable, field.context[dim].variable, what)
        elif dim in values.coords and dim in field.dims:
            is_keyed(values[dim].to_index(), None, f"The {what} have")
    if any(field.sizes.get(dim) != size for dim, size in variable.sizes.items()):
        raise InputError(
            f"The {what} have the dimensions {dict(values.sizes)}, but must lie over some of "
            f"those of the features, {field.sizes}."
        )
    absent = [dim for dim in field.dims if dim not in values.dims]
    return variable.set_dims([*absent, *values.dims]).transpose(*field.dims).data


def _by_label(
    values: xr.Variable, given: xr.Variable, wanted: xr.Variable, what: str
) -> xr.Variable:
    """Pick the values of the data's labels along one dimension, in the data's order."""
    if given.shape == wanted.shape and not first_difference(given, wanted):
        return values
    (dim,), positions = given.dims, look_up(wanted.to_numpy(), given.to_numpy())
    if positions is None:
        raise InputError(
            f"The {what} and the data have different labels along {dim!r}: take them from the "
            "data's own coordinates, or pass plain values in the data's order."
        )
    return values.isel({dim: positions})


def _broadcastable(array: Any, field: Field, matrix: Matrix, what: str) -> Any:
    shape = (1,) * (len(field.shape) - array.ndim) + array.shape
    if len(shape) > len(field.shape) or any(
        size not in (1, wanted) for size, wanted in zip(shape, field.shape, strict=True)
    ):
        raise InputError(
            f"The {what} have shape {array.shape}, but there are {matrix.n_features:,} features, "
            f"of shape {field.shape}: give one for each, or a DataArray over their dimensions."
        )
    if array.ndim == 1 and array.size > 1 and field.shape.count(array.size) > 1:
        raise InputError(
            f"The {what} could lie along any dimension of length {array.size} among "
            f"{listing(field.dims)}: pass a DataArray, which names it."
        )
    return array.reshape(shape)
