"""zarr arrays and groups, with the labels that xarray, AnnData or VCF-Zarr keep beside them."""

import base64
import re
import struct
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.errors import ContainsArrayError
from zarr.storage import ZipStore

from hdcov_dask.core.checked_store import CheckedStore, checked_array, secrets_of
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import Data, ReadOptions, as_tuple
from hdcov_dask.core.secrets import is_refusal, secrets_hidden
from hdcov_dask.core.storage import is_zarr
from hdcov_dask.matrix.decoding import cf_masks, cf_unpacking
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.matrix.zarr_source import ZarrSource
from hdcov_dask.readers import annotated
from hdcov_dask.readers.datasets import GENOTYPES, choose, from_dataset, open_lazily
from hdcov_dask.readers.places import is_url, name_of
from hdcov_dask.summary.stored import FORMAT

Node: TypeAlias = "zarr.Array[Any] | zarr.Group"
Arrays: TypeAlias = "dict[str, zarr.Array[Any]]"

_SUFFIXES = (".zarr", ".vcz")


def recognises(thing: Data) -> bool:
    if isinstance(thing, Path):
        return is_zarr(thing) or thing.suffix.lower() == ".zip"
    return isinstance(thing, str | Store | zarr.Array | zarr.Group)


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    if isinstance(thing, Path) and thing.is_file():
        arrays = open_arrays(store := ZipStore(thing.resolve(), mode="r"), options)
        for array in arrays:
            array.source.close = store.close
        return arrays
    storage = dict(options.storage_options or {}) or None if isinstance(thing, str) else None
    place = None
    if isinstance(thing, str) and re.search(r"https?://[^?]*\?", thing):
        raise InputError(
            f"zarr cannot add the names of chunks to {thing} behind its query. Give the query as "
            "storage_options={'params': {...}} (--storage-option 'params={...}')."
        )
    if isinstance(thing, Path | str):
        thing = place = thing if isinstance(thing, str) else thing.resolve().as_posix()
    node = thing
    if not isinstance(thing, zarr.Array | zarr.Group):
        node = zarr.open(thing, mode="r", storage_options=storage)
    with secrets_hidden(*secrets_of(node.store)):
        above = _groups_above(node, place, storage)
        if isinstance(node, zarr.Group):
            return _from_group(node, above, options)
        name = node.basename or (place and _dims(node) and name_of(place)) or None
        if name and _dims(node) and (parent := next(above, None)) is not None:
            return _from_group(parent, above, replace(options, variable=name))
        return [_from_array(node, node.basename or None)]


def _groups_above(
    node: Node, place: str | None, storage_options: dict[str, Any] | None
) -> Iterator[zarr.Group]:
    """Yield the groups that hold a node, nearest first. A path may start inside their hierarchy."""
    path = node.path
    while path or (place and (place := _folder_of(place, is_array=isinstance(node, zarr.Array)))):
        try:
            if path:
                path = path.rpartition("/")[0]
                node = zarr.open_group(node.store, path=path, mode="r")
            else:
                node = zarr.open_group(place, mode="r", storage_options=storage_options)
        except (FileNotFoundError, ContainsArrayError):
            return
        except Exception as error:
            cause = (
                f"Cannot read the group above the data, which holds any names of the samples "
                f"({type(error).__name__}: {error})."
            )
            if place is None or any(f"{suffix}/" in f"{place}/" for suffix in _SUFFIXES):
                raise InputError(
                    f"{cause} Try again, or check the access to it. To do without names, pass "
                    "zarr.open_array(...) of the array alone."
                ) from error
            warn(f"{cause} If there is none, give the store a name that ends in .zarr.")
            return
        yield node


def _folder_of(place: str, *, is_array: bool) -> str | None:
    """Return where the group above would be. None at a root, or at a group named as a store is."""
    folder = place.rstrip("/").rpartition("/")[0]
    is_named = place.rstrip("/").lower().endswith(_SUFFIXES) and (is_url(place) or not is_array)
    return None if is_named or not folder.strip("/") or folder.endswith(":/") else folder


def _from_group(
    group: zarr.Group, above: Iterator[zarr.Group], options: ReadOptions
) -> list[Labelled]:
    if group.attrs.get("format") == FORMAT:
        raise InputError("This is a saved summary and not data: open it with hd.load_summary.")
    if group.attrs.get("encoding-type") == "anndata":
        return annotated.from_store(group, options.variable)
    variable = options.variable
    arrays, is_listed = _arrays_of(group, () if variable is None else as_tuple(variable))
    if not arrays and (groups := sorted(group.group_keys()) if is_listed else None):
        raise InputError(
            f"The store holds only groups: {listing(groups)}. Add one to the path, or a glob "
            "for several that split the features."
        )
    if not arrays:
        raise InputError(
            "No array was found in the store. If its server gives no listings, name the array "
            "with variable (--variable), or run zarr.consolidate_metadata on the store."
        )
    unnamed = {name for name, array in arrays.items() if array.ndim and not _dims(array)}
    if any(arrays[name].ndim >= 2 for name in unnamed):
        candidates = sorted(name for name, array in arrays.items() if array.ndim >= 2)
        variable = [*map(str, choose(candidates, variable, available=sorted(arrays)))]
        if unnamed.intersection(variable):
            return [_from_array(arrays[name], name) for name in variable]

    def stored(name: Hashable, opened: xr.Variable) -> Labelled:
        ranges = {key: value for key, value in opened.attrs.items() if key.startswith("valid_")}
        return _labelled(arrays[str(name)], name, opened.encoding | ranges)

    dataset = _inheriting(_dataset(group, arrays, is_listed=is_listed), above)
    return from_dataset(dataset, variable, options.sample_dim, stored)


def _arrays_of(group: zarr.Group, wanted: Sequence[Hashable]) -> tuple[Arrays, bool]:
    """Return a group's arrays, and whether they were listed.

    If a listing fails or lacks what is wanted, that and its coordinates are fetched by name.
    """
    try:
        arrays, is_listed = dict(group.arrays()), True
    except Exception as error:
        if not is_refusal(error):
            raise
        arrays, is_listed = {}, False
    if arrays.keys() >= set(wanted):
        return arrays, is_listed
    plain = zarr.open_group(group.store, path=group.path, mode="r", use_consolidated=False)
    names, n_listed = [*map(str, wanted)], len(arrays)
    for name in names:  # which grows
        if name not in arrays and isinstance(found := plain.get(name), zarr.Array):
            arrays[name] = found
            names += [
                *map(str, _dims(found) or ()),
                *str(found.attrs.get("coordinates", "")).split(),
            ]
            names += ["sample_id"] * name.startswith("call_")
    return arrays, is_listed and len(arrays) == n_listed


def _dataset(group: zarr.Group, arrays: Arrays, *, is_listed: bool) -> xr.Dataset:
    """Let xarray decode the arrays that have dimension names."""
    # VCF-Zarr has codes of its own, and its fill values may be alleles or contigs.
    is_masked = GENOTYPES not in arrays and "vcf_zarr_version" not in group.attrs
    named = {name: array for name, array in arrays.items() if _dims(array) or not array.ndim}
    if is_listed and len(named) == len(arrays):
        is_consolidated = not group.path and group.metadata.consolidated_metadata is not None
        store = CheckedStore(group.store, arrays.values())
        where = partial(xr.open_zarr, store, group.path or None, consolidated=is_consolidated)
        with suppress(TypeError, KeyError):
            opened = open_lazily(partial(where, mask_and_scale=is_masked))
            if opened.variables.keys() == arrays.keys():  # its listing may have failed
                return opened
    # xarray opens no group with an array that it would not have written so itself.
    variables = {
        name: xr.Variable(_dims(a) or (), da.from_zarr(checked_array(a)), _attributes(a))
        for name, a in named.items()
    }
    return xr.decode_cf(xr.Dataset(variables), mask_and_scale=is_masked, decode_timedelta=False)


def _inheriting(dataset: xr.Dataset, above: Iterator[zarr.Group]) -> xr.Dataset:
    """Add the labels of dimensions that a DataTree writes only in the groups above."""
    while lacking := [dim for dim in dataset.dims if dim not in dataset.variables]:
        if (group := next(above, None)) is None:
            break
        arrays, is_listed = _arrays_of(group, lacking)
        if arrays.keys() & set(lacking):
            theirs = _dataset(group, arrays, is_listed=is_listed).variables
            own = {d: theirs[d] for d in lacking if d in theirs and theirs[d].dims == (d,)}
            dataset = dataset.assign_coords(xr.Coordinates(own, indexes={}))
    return dataset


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
    decoding = cf_unpacking(packing) + cf_masks(packing, np.dtype(array.dtype), is_netcdf=False)
    return Labelled(ZarrSource(array), name, _dims(array), decoding=decoding)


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
