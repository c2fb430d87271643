"""zarr arrays and groups, with the labels that xarray, AnnData or VCF-Zarr keep beside them."""

import base64
import struct
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import dask.array as da
import xarray as xr
import zarr

from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import ReadOptions
from hdcov_dask.matrix.decoding import cf_decoders
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.matrix.zarr_source import ZarrSource
from hdcov_dask.readers import annotated
from hdcov_dask.readers.datasets import GENOTYPES, choose, from_dataset, open_lazily
from hdcov_dask.summary.stored import FORMAT

Node: TypeAlias = "zarr.Array[Any] | zarr.Group"

_NO_GROUP = (OSError, ValueError, KeyError)
"""What zarr and the storage services raise where there is no group, or none that may be read."""


def from_zarr(node: Node, opening: ReadOptions) -> list[Labelled]:
    """Label an array, or the chosen arrays of a group."""
    if isinstance(node, zarr.Group):
        return _from_group(node, opening)
    folder, _, name = node.path.rpartition("/")
    siblings = None
    if name and _dims(node):
        with suppress(*_NO_GROUP):
            siblings = zarr.open_group(node.store, path=folder, mode="r")
    if siblings is not None and name in siblings:
        return _from_group(siblings, replace(opening, variable=name))
    return [_from_array(node, name or None)]


def in_parent(node: Node, place: str, storage_options: dict[str, Any] | None = None) -> Node:
    """Open an array at a path or URL again from the group above, which holds its coordinates."""
    if isinstance(node, zarr.Group) or not _dims(node):
        return node
    folder, _, name = place.replace("\\", "/").rstrip("/").rpartition("/")
    try:
        return zarr.open_group(folder, mode="r", storage_options=storage_options)[name]
    except _NO_GROUP:
        return node


def _from_group(group: zarr.Group, opening: ReadOptions) -> list[Labelled]:
    if group.attrs.get("format") == FORMAT:
        raise InputError("This is a saved summary and not data: open it with hd.load_summary.")
    if group.attrs.get("encoding-type") == "anndata":
        return annotated.from_store(group, opening.variable)
    arrays = dict(group.arrays())
    if not arrays and (groups := sorted(group.group_keys())):
        raise InputError(
            f"The store holds only groups: {listing(groups)}. Add one to the path, or a glob "
            "for several that split the features."
        )
    variable = opening.variable
    unnamed = {name for name, array in arrays.items() if array.ndim and not _dims(array)}
    if any(arrays[name].ndim >= 2 for name in unnamed):
        candidates = sorted(name for name, array in arrays.items() if array.ndim >= 2)
        variable = [*map(str, choose(candidates, variable, available=sorted(arrays)))]
        if unnamed.intersection(variable):
            return [_from_array(arrays[name], name) for name in variable]

    def stored(name: Hashable, opened: xr.Variable) -> Labelled:
        return _labelled(arrays[str(name)], name, opened.encoding)

    return from_dataset(_dataset(group, arrays), variable, opening.sample_dim, stored)


def _dataset(group: zarr.Group, arrays: Mapping[str, "zarr.Array[Any]"]) -> xr.Dataset:
    """Let xarray decode the arrays that have dimension names."""
    # VCF-Zarr has codes of its own, and its fill values may be alleles or contigs.
    is_masked = GENOTYPES not in arrays and "vcf_zarr_version" not in group.attrs
    named = {name: array for name, array in arrays.items() if _dims(array) or not array.ndim}
    if len(named) == len(arrays):
        is_consolidated = not group.path and group.metadata.consolidated_metadata is not None
        where = partial(xr.open_zarr, group.store, group.path or None, consolidated=is_consolidated)
        with suppress(TypeError, KeyError):
            return open_lazily(partial(where, mask_and_scale=is_masked))
    # xarray opens no group with an array that it would not have written so itself.
    variables = {
        name: xr.Variable(_dims(array) or (), da.from_zarr(array), _attributes(array))
        for name, array in named.items()
    }
    return xr.decode_cf(xr.Dataset(variables), mask_and_scale=is_masked, decode_timedelta=False)


def _from_array(array: "zarr.Array[Any]", name: Hashable | None) -> Labelled:
    return _labelled(array, name, _attributes(array))


def _labelled(
    array: "zarr.Array[Any]", name: Hashable | None, packing: Mapping[Any, Any]
) -> Labelled:
    is_packed = "scale_factor" in packing or "missing_value" in packing
    if array.metadata.zarr_format == 2 and packing.get("_FillValue") == 0 and not is_packed:
        warn(
            f"The zeros of {name or 'the array'} are read as missing, as xarray reads them, since "
            "0 is its fill value. If they are values, pass xr.open_zarr(path).fillna(0)."
        )
    return Labelled(ZarrSource(array), name, _dims(array), decoders=cf_decoders(packing))


def _attributes(array: "zarr.Array[Any]") -> dict[str, Any]:
    """Return the attributes, with the mask from where xarray writes it in each zarr format."""
    attrs: dict[str, Any] = dict(array.attrs)
    if array.metadata.zarr_format == 2 and _dims(array) and array.fill_value is not None:
        attrs["_FillValue"] = array.fill_value
    elif isinstance(fill := attrs.get("_FillValue"), str) and len(fill) == 12 and fill[-1] == "=":
        (attrs["_FillValue"],) = struct.unpack("<d", base64.standard_b64decode(fill))
    return attrs


def _dims(array: "zarr.Array[Any]") -> tuple[Hashable, ...] | None:
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) else None
