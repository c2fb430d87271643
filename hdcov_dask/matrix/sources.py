"""What the engine asks of an array, wherever it lives."""

import hashlib
import itertools
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import optimize
from dask.task_spec import List, Task, TaskRef
from scipy import sparse

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.boxes import (
    Box,
    Edges,
    boxes_of,
    overlaps,
    regular_edges,
    relative,
    shape_of,
    tile,
    widest,
)

_NPY_HEADER = threading.Lock()
"""NumPy parses a header as Python, which in two threads at once can fail in CPython 3.11."""

SPARSE_PARTS = ("data", "indices", "indptr")
"""The arrays of a compressed sparse matrix."""


class Reader(Protocol):
    """What a task holds of an array."""

    def read(self, box: Box) -> Array:
        """Return a box, measured from the corner of the whole array. It may be SciPy sparse."""


class Source(ABC):
    """An array that has not been read.

    Attributes
    ----------
    edges
        Its chunks' edges along each axis. Without chunks it may be cut anywhere.
    """

    is_computed = False
    """Whether the chunks are results of other tasks, all held until the slab is done."""
    chunks_at_once = 1
    """How many chunks a read may fetch together, each at the cost of `reading_bytes`."""
    path: Path | None = None
    """The local file or folder that a worker must be able to see."""

    def __init__(
        self, shape: Sequence[int], dtype: np.dtype[Any], edges: Sequence[Edges] | None = None
    ) -> None:
        self.shape, self.dtype = tuple(shape), dtype
        self.is_chunked = edges is not None
        self.edges = tuple(edges or [regular_edges(size, 1) for size in shape])

    @abstractmethod
    def part(self, box: Box) -> Reader | Task:
        """Return as little as a task needs to read this box, or a node of `graph` that does."""

    @abstractmethod
    def stamp(self, box: Box) -> str:
        """Return text that changes when the values in the box do, as far as is cheap to tell."""

    @property
    def graph(self) -> Mapping[Any, Any]:
        """The tasks that `part` refers to."""
        return {}

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        """The shape of the largest chunk."""
        return tuple(map(widest, self.edges))

    @property
    def chunk_bytes(self) -> int:
        """The size of the largest chunk, decoded."""
        return math.prod(self.chunk_shape) * self.dtype.itemsize

    @property
    def reading_bytes(self) -> int:
        """The memory that reading takes besides its result: a chunk, encoded and decoded."""
        return 2 * self.chunk_bytes

    @property
    def n_bytes(self) -> int:
        """The size of all chunks, decoded."""
        return math.prod(self.shape) * self.dtype.itemsize

    def count_absent(self) -> int | None:
        """Count the chunks that the store does not hold. None if that cannot be known."""
        return 0


def assemble(box: Box, edges: Sequence[Edges], chunk: Callable[[tuple[int, ...]], Any]) -> Array:
    """Put a box together from the chunks that it touches, holding one of them at a time."""
    block, shape = None, shape_of(box)
    for index, in_chunk, in_box in overlaps(box, edges):
        piece = dense(chunk(index)[in_chunk])
        if piece.shape == shape:
            return piece
        if block is None:
            block = np.empty(shape, piece.dtype)
        elif not np.can_cast(piece.dtype, block.dtype):  # integers became floats under a mask
            block = block.astype(np.promote_types(piece.dtype, block.dtype))
        block[in_box] = piece
        del piece
    assert block is not None
    return block


def dense(values: Any) -> Array:
    """Return a plain array, with a sparse one's zeros and with NaN under a masked one's mask."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, xr.Variable):
        return values.to_numpy()
    if np.ma.is_masked(values):
        values = values.astype(np.promote_types(values.dtype, np.float32)).filled(np.nan)
    return np.asarray(values.todense() if hasattr(values, "todense") else values)


def is_sparse(values: object) -> bool:
    """Tell whether this is a SciPy sparse matrix."""
    return sparse.issparse(values)


@contextmanager
def damage_named(path: Path | None) -> Iterator[None]:
    """Name the file, if there is one, whose values HDF5 or NetCDF cannot decode."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # The system's errors, which have a number, speak for themselves.
        if path is None or getattr(error, "errno", None):
            raise
        raise InputError(f"{path} is corrupt ({error}): copy or write it again.") from error


def map_npy(path: Path) -> Array:
    """Map a .npy file, which never unpickles it."""
    with _NPY_HEADER:
        return np.lib.format.open_memmap(path, mode="r")


def file_stamp(path: Path) -> str:
    """Return what changes when a file is written anew."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return "absent"
    return f"{status.st_size}@{status.st_mtime_ns}"


@dataclass(frozen=True, eq=False)
class _Slice:
    values: Any
    box: Box
    path: Path | None

    def read(self, box: Box) -> Array:
        with damage_named(self.path):
            return dense(self.values[relative(box, self.box)])


class SlicedSource(Source):
    """An array whose slices are views, or are read when they become NumPy arrays."""

    def __init__(self, values: Any, edges: Sequence[Edges] | None = None) -> None:
        super().__init__(values.shape, values.dtype, edges)
        self._values = values

    def part(self, box: Box) -> Reader:
        return _Slice(self._values[box], box, self.path)

    def stamp(self, box: Box) -> str:
        if self.path is not None:
            return f"{self.path}:{file_stamp(self.path)}"
        digest, part = hashlib.sha256(), self.part(box)
        for piece in boxes_of(tile(box, self.edges, 2**18)):
            digest.update(part.read(piece).tobytes())
        return digest.hexdigest()


class SparseSource(SlicedSource):
    """A SciPy sparse matrix, which is made dense a box at a time."""

    def part(self, box: Box) -> Reader:
        # Slicing is quick along the compressed axis only. A second conversion is free.
        by_rows = box[0].stop - box[0].start < self.shape[0]
        self._values = (sparse.csr_array if by_rows else sparse.csc_array)(self._values)
        return super().part(box)


class NpySource(Source):
    """A .npy file. It is mapped anew for each read, so that its pages do not stay resident."""

    path: Path

    def __init__(self, path: Path) -> None:
        mapped = map_npy(path)
        super().__init__(mapped.shape, mapped.dtype)
        self.path = path

    def part(self, box: Box) -> Reader:
        return self

    def read(self, box: Box) -> Array:
        return np.asarray(map_npy(self.path)[box])

    def stamp(self, box: Box) -> str:
        return f"{self.path}:{file_stamp(self.path)}"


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
        return dict(self._optimized.__dask_graph__())

    def part(self, box: Box) -> Task:
        indices = tuple(index for index, _, _ in overlaps(box, self.edges))
        chunks = List(*(TaskRef((self._optimized.name, *index)) for index in indices))
        return Task(None, _Chunks, self.shape, self.edges, indices, chunks)

    def stamp(self, box: Box) -> str:
        return str(self._array.name)


class _Chunks:
    def __init__(
        self,
        shape: tuple[int, ...],
        edges: Sequence[Edges],
        indices: Sequence[tuple[int, ...]],
        chunks: Sequence[Any],
    ) -> None:
        self._shape, self._edges = shape, edges
        self._chunks = dict(zip(indices, chunks, strict=True))

    def read(self, box: Box) -> Array:
        return assemble(box, self._edges, self._chunk)

    def _chunk(self, index: tuple[int, ...]) -> Any:
        chunk = self._chunks[index]
        axes = zip(index, self._edges, self._shape, strict=True)
        declared = tuple(min(edges[at + 1], size) - edges[at] for at, edges, size in axes)
        if chunk.shape != declared:
            raise InputError(
                f"Chunk {index} of the dask array has shape {chunk.shape}, not the {declared} that "
                "the array declares: correct `chunks` where it is made, as in map_blocks."
            )
        return chunk.tocsr() if is_sparse(chunk) and chunk.format != "csc" else chunk


def _edges(sizes: Sequence[int]) -> Edges:
    if len(set(sizes[:-1])) == 1 and sizes[-1] <= sizes[0]:
        return regular_edges(sum(sizes), sizes[0])
    return (0, *itertools.accumulate(sizes))
