"""NetCDF files, versions 3 and 4."""

import mmap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from hdcov_dask.core.errors import import_extra
from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.matrix.orientation import Labelled
from hdcov_dask.matrix.sources import closed_after
from hdcov_dask.readers import datasets
from hdcov_dask.readers.netcdf3 import check_length

_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")


def recognises(thing: Data) -> bool:
    return isinstance(thing, Path) and thing.suffix.lower() in _SUFFIXES


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    """xarray decodes the variables, and opens the file again to read."""
    import_extra("netCDF4", "netcdf", "Reading NetCDF")
    check_length(path := thing.resolve())
    is_mapped = _has_strings(path)
    stores = {"": _store(path, is_mapped=is_mapped)}
    opened: dict[str, xr.Dataset] = {}

    def group(name: str) -> xr.Dataset:
        if name not in opened:
            if name:
                stores[name] = _store(path, name, is_mapped=is_mapped)
            own = datasets.open_lazily(partial(xr.open_dataset, stores[name], cache=False))
            above = [group(name[:at]) for at in reversed(range(len(name))) if name[at] == "/"]
            opened[name] = reduce(_inheriting, above, own)
        return opened[name]

    with closed_after(close := partial(_close, stores)):
        below = {f"{own.path[1:]}/": partial(group, own.path) for own in _below(stores[""].ds)}
        arrays = datasets.from_groups(group(""), below, options)
    for at, array in enumerate(arrays):
        # HDF5 answers from memory for a file that is still open, even if it has been replaced.
        array.source.path, array.source.close = path, close
        array.source.closes_after_reads = is_mapped  # or all that was read would count as memory
        encoding = array.context[str(array.name).rpartition("/")[2]].encoding
        if np.dtype(encoding["dtype"]).kind == "f" and "_FillValue" not in encoding:
            # The slabs of released checkpoints leave room for this mask, and for no other.
            steps = tuple((name.replace("invalid code", "mask"), v) for name, v in array.decoding)
            arrays[at] = replace(array, decoding=steps)
    return arrays


def _store(path: Path, group: str | None = None, *, is_mapped: bool) -> NetCDF4DataStore:
    if is_mapped:
        manager = CachingFileManager(_open_mapped, str(path), mode="r")
        return NetCDF4DataStore(manager, group, mode="r")
    store: NetCDF4DataStore = NetCDF4DataStore.open(str(path), group=group)
    return store


def _open_mapped(path: str, mode: Literal["r"]) -> Any:
    """Open a file from a memory map, and so apart from whoever else has it open.

    HDF5 shares what it knows of a file between all its handles. If the file has a variable of
    strings, to close one handle and open another then crashes Python (HDF5's issue 5359).
    """
    import netCDF4

    with Path(path).open("rb") as file:
        if not file.read(1):
            raise OSError("it is empty")
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return netCDF4.Dataset(path, mode, memory=mapped)


def _has_strings(path: Path) -> bool:
    """Whatever keeps this look from succeeding is reported when the file is opened as usual."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        if file.read(3) != b"CDF":  # version 3 is no HDF5
            store = _store(path, is_mapped=True)
            with closed_after(store.close):
                groups = (store.ds, *_below(store.ds))
                return any(own.dtype is str for g in groups for own in g.variables.values())
    return False


def _inheriting(own: xr.Dataset, parent: xr.Dataset) -> xr.Dataset:
    """Add the coordinates that a group above has for these dimensions."""
    theirs = {name: parent.variables[name] for name in parent.coords if name not in own.variables}
    fitting = {name: v for name, v in theirs.items() if v.sizes.items() <= own.sizes.items()}
    return own.assign_coords(xr.Coordinates(fitting, indexes={}))


def _close(stores: Mapping[str, NetCDF4DataStore]) -> None:
    for store in stores.values():
        store.close()


def _below(group: Any) -> Iterator[Any]:
    for child in group.groups.values():
        yield child
        yield from _below(child)
