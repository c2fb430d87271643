"""The source for an array object, and for dask's, whose chunks are results of other tasks."""

import io
import itertools
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import optimize
from dask.task_spec import DataNode, List, Task, TaskRef

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.identity import combined, digest, file_stamp
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.boxes import Box, Edges, overlaps, regular_edges, whole
from hdcov_dask.matrix.sources import (
    Read,
    SlicedSource,
    Source,
    assemble,
    dense,
    glance_at,
    is_sparse,
)
from hdcov_dask.matrix.zarr_source import DirectArray, ZarrSource

_NO_PICKLE = (TypeError, ValueError, RuntimeError, AttributeError, pickle.PicklingError)


def source_of(array: Any) -> Source:
    """Wrap a NumPy, dask, zarr or sparse array, or a variable of xarray, without reading it."""
    if isinstance(array, xr.Variable):
        source = _of_variable(array)
        if isinstance(origin := array.encoding.get("source"), str) and "://" not in origin:
            source.watched = Path(origin)
        return source
    if isinstance(array, da.Array):
        return DaskSource(array)
    if isinstance(array, zarr.Array):
        return ZarrSource(array)
    if is_sparse(array) and array.ndim != 2:
        raise InputError("A sparse array must be a matrix: reshape it to samples x features.")
    return SlicedSource(np.asarray(array) if isinstance(array, np.matrix) else array)


def _of_variable(variable: xr.Variable) -> Source:
    if variable.chunks is not None:
        return source_of(variable.data)
    # The encoding describes the file, and so holds only for a variable that was not cut down.
    encoding, edges = variable.encoding, None
    preferred = encoding.get("preferred_chunks") or {}
    if preferred and tuple(encoding.get("original_shape", variable.shape)) == variable.shape:
        steps = [np.max(preferred.get(dim, size)) for dim, size in variable.sizes.items()]
        pairs = zip(variable.shape, steps, strict=True)
        edges = [regular_edges(size, max(1, min(size, int(step)))) for size, step in pairs]
    return SlicedSource(variable, edges)


class DaskSource(Source):
    """A dask array."""

    is_computed = True

    def __init__(self, array: da.Array) -> None:
        if np.isnan(array.shape).any():
            raise InputError(
                "The dask array's chunks have unknown sizes: call its compute_chunk_sizes() first."
            )
        array = array.rechunk([tuple(filter(None, sizes)) or (0,) for sizes in array.chunks])
        super().__init__(array.shape, array.dtype, [_edges(sizes) for sizes in array.chunks])
        self._array = array

    @cached_property
    def _optimized(self) -> da.Array:
        optimized: da.Array = optimize(self._array)[0]
        return optimized

    @cached_property
    def graph(self) -> Mapping[Any, Any]:
        return {
            key: DataNode(key, _read_directly(node.value)) if isinstance(node, DataNode) else node
            for key, node in self._optimized.__dask_graph__().items()
        }

    def part(self, box: Box) -> Task:
        indices = tuple(index for index, _, _ in overlaps(box, self.edges))
        chunks = List(*(TaskRef((self._optimized.name, *index)) for index in indices))
        return Task(None, _read_chunks, self.shape, self.edges, indices, chunks)

    def peek(self, box: Box) -> Array:
        return dense(self._array[box].compute())

    def stamp(self, box: Box) -> str | None:
        return self._stamp

    @cached_property
    def _stamp(self) -> str | None:
        def stamp(item: Any) -> str | None:
            if isinstance(item, np.ndarray):
                return digest(np.ascontiguousarray(item).tobytes())
            own: str | None = item.stamp(whole(item.shape))
            return own

        return self._described(stamp)

    def glance(self) -> str | None:
        return self._described(
            lambda item: glance_at(item) if isinstance(item, np.ndarray) else item.glance()
        )

    @property
    def files(self) -> list[Path]:
        return [item for item in self._beneath if isinstance(item, Path)]

    def _described(self, describe: Callable[[Any], object]) -> str | None:
        """dask's name may stay when the values change, so describe where they come from too."""
        arrays = [item for item in self._beneath if not isinstance(item, Path)]
        described = [None if item is None else describe(item) for item in arrays]
        return combined([self._array.name, *described, *map(file_stamp, self.files)])

    @cached_property
    def _beneath(self) -> list[Any]:
        """The arrays and files that the graph holds or names, and None for any unknown."""
        found: dict[object, Any] = {}

        class Search(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, item: object) -> int | None:
                if isinstance(item, np.ndarray) and not item.dtype.hasobject:
                    found[id(item)] = item
                elif isinstance(item, zarr.Array):
                    found[id(item)] = ZarrSource(item)
                elif isinstance(item, str | Path) and item not in seen:
                    seen.add(item)
                    if "://" in str(item):
                        found[None] = None
                    elif os.path.isfile(item):  # noqa: PTH113 (it takes any text)
                        found[item] = Path(item)
                return 0 if id(item) in found else None

        seen: set[object] = set()
        try:
            with Path(os.devnull).open("wb") as nowhere:
                Search(nowhere).dump(self._array)
        except _NO_PICKLE:
            found[None] = None  # something live, such as an open file
        return [*found.values()]


def _read_directly(value: Any) -> Any:
    """Copy what a graph reads from, with a `DirectArray` for each zarr array of numbers within.

    Every task still runs, be it xarray's decoding or the user's arithmetic. So nothing has to be
    assumed of what the dask array is.
    """
    if isinstance(value, np.ndarray):
        return value
    within: list[Any] = []

    class Taking(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, item: object) -> int | None:
            if not isinstance(item, np.ndarray | zarr.Array):
                return None
            is_plain = type(item) is zarr.Array and item.dtype.kind in "biuf"
            within.append(DirectArray(item) if is_plain else item)  # type: ignore[arg-type]
            return len(within) - 1

    class Giving(pickle.Unpickler):
        def persistent_load(self, at: int) -> Any:
            return within[at]

    with suppress(*_NO_PICKLE):
        Taking(pickled := io.BytesIO()).dump(value)
        if any(isinstance(item, DirectArray) for item in within):
            return Giving(io.BytesIO(pickled.getvalue())).load()
    return value


def _read_chunks(
    shape: tuple[int, ...],
    edges: Sequence[Edges],
    indices: Sequence[tuple[int, ...]],
    chunks: Sequence[Any],
) -> Read:
    by_index = dict(zip(indices, chunks, strict=True))

    def checked(index: tuple[int, ...]) -> Any:
        chunk, axes = by_index[index], zip(index, edges, shape, strict=True)
        declared = tuple(min(cuts[at + 1], size) - cuts[at] for at, cuts, size in axes)
        if chunk.shape != declared:
            raise InputError(
                f"Chunk {index} of the dask array has shape {chunk.shape}, not the {declared} that "
                "the array declares: correct `chunks` where it is made, as in map_blocks."
            )
        return chunk.tocsr() if is_sparse(chunk) and chunk.format != "csc" else chunk

    return lambda box: assemble(box, edges, checked)


def _edges(sizes: Sequence[int]) -> Edges:
    if len(set(sizes[:-1])) == 1 and sizes[-1] <= sizes[0]:
        return regular_edges(sum(sizes), sizes[0])
    return (0, *itertools.accumulate(sizes))
