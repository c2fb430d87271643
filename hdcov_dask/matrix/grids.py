"""The grids that features lie on: telling them apart, and putting values back on them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError
from hdcov_dask.core.identity import digest_of_labels
from hdcov_dask.matrix import Field
from hdcov_dask.matrix.affines import AFFINE
from hdcov_dask.matrix.features import (
    LONGEST_LOADED,
    are_equal,
    are_names,
    first_difference,
    lazily,
)
from hdcov_dask.summary.terms import Grid

OWNER = "of_variable"
"""The attribute of a coordinate that labels only one of the variables in a Dataset of maps."""
_UNKNOWN = "?"
"""In place of the digest of labels that are too many to load. It equals no other."""


def grid_of(fields: Sequence[Field]) -> Grid:
    """Describe the features' dimensions. Several fields lie on no grid, but in one long row."""
    if fields[1:]:
        return (("", sum(field.size for field in fields), _UNKNOWN),)
    (field,) = fields

    def labels(dim: Hashable, size: int) -> str | None:
        if dim not in field.context.coords:
            return None
        return (
            _UNKNOWN if size > LONGEST_LOADED else digest_of_labels(field.context[dim].to_numpy())
        )

    return tuple((str(dim), size, labels(dim, size)) for dim, size in field.sizes.items())


def grid_of_values(values: Any) -> Grid:
    """Describe the dimensions of an array in the same way."""
    axes: list[tuple[Hashable, Any]]
    if isinstance(values, xr.DataArray):
        axes = [(d, values[d].to_numpy() if d in values.coords else None) for d in values.dims]
    elif isinstance(values, pd.Series | pd.DataFrame):
        axes = [
            (
                "/".join(map(str, filter(None, a.names))),
                None if a.equals(pd.RangeIndex(len(a))) and isinstance(a, pd.RangeIndex) else a,
            )
            for a in values.axes
        ]
    else:
        axes = [("", None)] * len(np.shape(values))
    return tuple(
        (str(dim), size, None if labels is None else digest_of_labels(np.asarray(labels)))
        for (dim, labels), size in zip(axes, np.shape(values), strict=True)
    )


def lies_as(values: Any, grid: Grid) -> bool:
    """Tell whether an array's values, in C order, follow the features and need no labels."""
    own, n_features = grid_of_values(values), math.prod(size for _, size, _ in grid)
    sizes, wanted = ([size for _, size, _ in axes] for axes in (own, grid))
    if not any(dim or labels for dim, _, labels in own):
        return len(own) <= 1 or sizes == wanted or sizes[0] == n_features
    if not grid or sizes[: len(grid)] != wanted:
        return False
    if sizes == [n_features] * 2 and own[1][2] not in (None, own[0][2]):
        return False  # a matrix whose columns are not in the order of its rows
    return all(
        (dim == name or (len(wanted) == 1 and name not in [d for d, _, _ in own[1:]]))
        and (None in (ours, theirs) or ours == theirs)
        for (dim, _, ours), (name, _, theirs) in zip(own, grid, strict=False)
    )


def on_grids(
    fields: Sequence[Field], arrays: Sequence[da.Array], leading: str
) -> xr.DataArray | xr.Dataset:
    """Label lazy arrays of shape (k, *field.shape). Several variables make a Dataset.

    Fields of one name, as from a store for each chromosome, are joined along the dimensions in
    which they differ.
    """
    by_name: dict[Hashable, list[xr.DataArray]] = {}
    for field, array in zip(fields, arrays, strict=True):
        if leading in (*field.dims, *field.context.coords):
            raise InputError(f"The features have a dimension or coordinate {leading!r}: rename it.")
        labelled = xr.DataArray(array, _coords(field), (leading, *field.dims))
        by_name.setdefault(field.name, []).append(labelled)
    try:
        maps = {name: _finished(_joined(parts)) for name, parts in by_name.items()}
        for field in fields:
            if len(by_name[field.name]) == 1:
                maps[field.name] = maps[field.name].assign_coords(_indexed(field.context))
        if len(maps) == 1:
            return maps.popitem()[1].rename(f"{leading}s")
        named = [_own_labels(name or "unnamed", array, maps) for name, array in maps.items()]
        return xr.merge(named, compat="override", join="exact")
    except ValueError as error:
        raise InputError(
            f"The features do not lie on one grid ({error}): give the variables of different "
            "grids different names and dimensions, and all parts of a grid in one order."
        ) from error


def _own_labels(
    name: Hashable, array: xr.DataArray, maps: Mapping[Hashable, xr.DataArray]
) -> xr.DataArray:
    """Put the variable's name before each coordinate that a Dataset would lend to another."""

    def is_shared(key: Hashable, ours: xr.Variable, other: xr.DataArray) -> bool:
        if key not in other.coords:
            return not {*ours.dims} <= {*other.dims}
        # A dimension's own labels stay: if they differ there are two grids, which is refused.
        return key in array.dims or are_equal(ours, other.coords[key].variable)

    others = [other for other in maps.values() if other is not array]
    for key, coord in [*array.coords.items()]:
        if not all(is_shared(key, coord.variable, other) for other in others):
            own = xr.Variable(coord.dims, coord.data, coord.attrs | {OWNER: str(name)})
            array = array.drop_vars([key]).assign_coords({f"{name}_{key}": own})
    return array.rename(name)


def _coords(field: Field) -> xr.Coordinates:
    """Return a field's coordinates without indexes, so that long ones stay in their store."""
    variables = {name: lazily(field.context.variables[name]) for name in field.context.coords}
    return xr.Coordinates({name: v.drop_encoding() for name, v in variables.items()}, indexes={})


def _indexed(context: xr.Dataset) -> xr.Coordinates:
    """Return the coordinates that came with an index, such as the user's own MultiIndex."""
    others = [name for name in context.variables if name not in context.xindexes]
    return context.drop_vars(others).drop_encoding().coords


def _joined(parts: list[xr.DataArray]) -> xr.DataArray:
    if len(parts) == 1:
        return parts[0]
    shared = set.intersection(*({*part.coords} for part in parts))
    parts = [part.drop_vars({*part.coords} - shared) for part in parts]
    parts = [part.transpose(*parts[0].dims) for part in parts]
    along, *across = _dimensions_to_join(parts)
    if across and along in shared:  # tiles, or parts of levels, which are first joined into strips
        for name in (name for name in across if name in shared):
            order = Design.of(digest_of_labels(np.atleast_1d(part[name])) for part in parts).order
            parts = [parts[at] for at in order]
        strips = Design.of(digest_of_labels(np.atleast_1d(part[along])) for part in parts)
        parts = [_joined([parts[at] for at in own]) for own in strips.members]
    joined = xr.concat(parts, along, coords="different", compat="equals", join="exact")
    return joined.transpose(parts[0].dims[0], ...)  # xarray puts a new dimension first


def _dimensions_to_join(parts: Sequence[xr.DataArray]) -> list[Hashable]:
    """Find in what the parts differ: dimensions, or else a scalar coordinate such as a level."""
    first, *others = parts

    def differs(name: Hashable) -> bool:
        ours = first.coords[name].variable
        return any(first_difference(ours, part.coords[name].variable) for part in others)

    def is_split(dim: Hashable) -> bool:
        if len({part.sizes[dim] for part in parts}) > 1:
            return True
        beside = [name for name, coord in first.coords.items() if coord.dims == (dim,)]
        names = [dim] if are_names(first.coords, dim) else beside
        return dim in first.coords and any(map(differs, names))

    dims = first.dims[1:]
    scalars = [name for name, coord in first.coords.items() if not coord.ndim and differs(name)]
    if split := [*filter(is_split, dims)]:
        # A level comes again in each piece of the grid, as the number of a chromosome does not.
        counts = {n: Design.of(str(part[n].to_numpy()) for part in parts).sizes for n in scalars}
        return [
            *(n for n in scalars if dims[1:] and counts[n].min() == counts[n].max() > 1),
            *split,
        ]
    unlabelled = [dim for dim in dims if dim not in first.coords]
    places = [n for n, coord in first.coords.items() if coord.ndim > 1 and coord.dtype.kind == "f"]
    if moved := [name for name in places if differs(name)]:
        return sorted(unlabelled, key=partial(_gap, first, others[0], moved))[:1] or ["part"]
    is_one_grid = bool(dims[1:]) and (bool(places or scalars) or AFFINE in first.coords)
    return [*([] if is_one_grid else unlabelled), *scalars, "part"][:1]


def _gap(one: xr.DataArray, other: xr.DataArray, names: Sequence[Hashable], dim: Hashable) -> float:
    """Measure how far two pieces of a curvilinear grid are from meeting along a dimension."""
    ends, starts = ({dim: at} for at in (-1, 0))
    steps = (
        one[name].variable.isel(ends, missing_dims="ignore")
        - other[name].variable.isel(starts, missing_dims="ignore")
        for name in names
    )
    return sum(float(abs(step).mean()) for step in steps)


def _finished(array: xr.DataArray) -> xr.DataArray:
    """Index the coordinates that are short enough, and even out the chunks, as zarr requires."""
    steps = {dim: max(sizes) for dim, sizes in array.variable.chunksizes.items()}
    coords = {
        name: coord.variable.compute()
        if coord.size <= LONGEST_LOADED or coord.chunks is None
        else coord.variable.chunk({dim: steps[dim] for dim in coord.dims})
        for name, coord in array.coords.items()
    }
    even = xr.DataArray(array.variable.chunk(steps), xr.Coordinates(coords, indexes={}))
    for dim in even.dims:
        if dim in coords and even.sizes[dim] <= LONGEST_LOADED:
            even = even.set_xindex([dim])
    return even
