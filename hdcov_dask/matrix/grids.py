"""Putting values for each feature back on the grids that the features came from."""

from collections.abc import Hashable, Sequence

import dask.array as da
import xarray as xr

from hdcov_dask.core.errors import InputError
from hdcov_dask.matrix import Field
from hdcov_dask.matrix.features import LONGEST_LOADED, first_difference, lazily


def on_grids(
    fields: Sequence[Field], arrays: Sequence[da.Array], leading: str
) -> xr.DataArray | xr.Dataset:
    """Label lazy arrays of shape (k, *field.shape). Several variables make a Dataset.

    Fields of one name, as from a store for each chromosome, are joined along the dimension in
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
        named = [array.rename(name or "unnamed") for name, array in maps.items()]
        return xr.merge(named, compat="minimal", join="exact")
    except ValueError as error:
        raise InputError(
            f"The features do not lie on one grid ({error}): give the variables of different "
            "grids different names and dimensions."
        ) from error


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
    along = _dimension_to_join(parts)
    return xr.concat(parts, along, coords="different", compat="equals", join="exact")


def _dimension_to_join(parts: Sequence[xr.DataArray]) -> Hashable:
    """Find in what the parts differ: a dimension, or a scalar coordinate such as a level."""
    first, *others = parts

    def differs(name: Hashable) -> bool:
        ours = first.coords[name].variable
        return any(first_difference(ours, part.coords[name].variable) for part in others)

    dims = first.dims[1:]
    for dim in dims:
        if len({part.sizes[dim] for part in parts}) > 1 or (dim in first.coords and differs(dim)):
            return dim
    unlabelled = [dim for dim in dims if dim not in first.coords]
    scalars = [name for name, coord in first.coords.items() if not coord.ndim and differs(name)]
    return [*unlabelled, *scalars, "part"][0]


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
