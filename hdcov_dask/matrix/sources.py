"""What the engine asks of an array that has not been read, and the arrays that are just sliced."""

import hashlib
import lzma
import math
import threading
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from gzip import BadGzipFile
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from dask.task_spec import Task
from scipy import sparse

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.identity import digest, file_stamp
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

_IN_USE = threading.RLock()
"""Held from reading a file to closing it, which no other thread may do in between."""

DAMAGE = (ValueError, RuntimeError, EOFError, BadGzipFile, zlib.error, lzma.LZMAError)
"""What codecs raise for bytes that they cannot decode, as opposed to a failure to fetch them."""

SPARSE_PARTS = ("data", "indices", "indptr")
"""The arrays of a compressed sparse matrix."""


Close: TypeAlias = Callable[[], None] | None
Read: TypeAlias = Callable[[Box], Array]
"""What a task holds of an array. It returns a box, measured from the corner of the whole array,
which may be SciPy sparse."""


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
    watched: Path | None = None
    """The local file from which the values come, as far as is known."""
    close: Close = None
    """Closes a file that reading has opened. A later read opens it again."""
    closes_after_reads = False
    """Whether to do so after each read, and not only after the pass."""

    def __init__(
        self, shape: Sequence[int], dtype: np.dtype[Any], edges: Sequence[Edges] | None = None
    ) -> None:
        self.shape, self.dtype = tuple(shape), dtype
        self.is_chunked = edges is not None
        self.edges = tuple(edges or [regular_edges(size, 1) for size in shape])

    @abstractmethod
    def part(self, box: Box) -> Read | Task:
        """Return as little as a task needs to read this box, or a node of `graph` that does."""

    @abstractmethod
    def stamp(self, box: Box) -> str | None:
        """Return text that changes when the values in the box do. None if only reading tells."""

    def peek(self, box: Box) -> Array:
        """Read a small box here and now, outside any pass."""
        read: Any = self.part(box)
        return dense(read(box))

    def glance(self) -> str | None:
        """Return text that changes when the array is rewritten, from a look at a few places."""
        return digest([*map(file_stamp, self.files)])

    @property
    def files(self) -> list[Path]:
        """The local files, other than zarr's, from which the values are known to come."""
        return [self.watched] if self.watched is not None and self.watched.is_file() else []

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


@contextmanager
def closed_after(*closers: Close) -> Iterator[None]:
    """Close files that their library would keep open, so that their number has no limit."""
    if not any(closers):
        yield
        return
    with _IN_USE:
        try:
            yield
        finally:
            for close in filter(None, closers):
                close()


def map_npy(path: Path) -> Array:
    """Map a .npy file, which never unpickles it."""
    with _NPY_HEADER:
        return np.lib.format.open_memmap(path, mode="r")


class FileSource(Source):
    """An array in a file, which `read` opens each time: an open file cannot travel to a worker."""

    path: Path

    def __init__(
        self, path: Path, read: Read, like: Any, edges: Sequence[Edges] | None = None
    ) -> None:
        super().__init__(like.shape, like.dtype, edges)
        self.path, self.watched, self._read = path, path, read

    def part(self, box: Box) -> Read:
        return self._read

    def stamp(self, box: Box) -> str:
        return file_stamp(self.path)


class SlicedSource(Source):
    """An array whose slices are views, or are read or made dense when they are needed."""

    def __init__(self, values: Any, edges: Sequence[Edges] | None = None) -> None:
        super().__init__(values.shape, values.dtype, edges)
        self._values = self._given = values

    def part(self, box: Box) -> Read:
        if is_sparse(self._values):
            # Slicing is quick along the compressed axis only. A second conversion is free.
            by_rows = box[0].stop - box[0].start < self.shape[0]
            self._values = (sparse.csr_array if by_rows else sparse.csc_array)(self._values)
        close = self.close if self.closes_after_reads else None
        return partial(_read_slice, self._values[box], box, self.path, close)

    def stamp(self, box: Box) -> str:
        if self.path is not None:
            return file_stamp(self.path)
        total, read = hashlib.sha256(), self.part(box)
        for piece in boxes_of(tile(box, self.edges, 2**18)):
            total.update(read(piece).tobytes())
        return total.hexdigest()

    def glance(self) -> str | None:
        values = self._given
        if self.path is not None:
            return super().glance()
        if is_sparse(values):
            values = values.data if values.format in ("csr", "csc", "coo") else values.tocoo().data
        if isinstance(values, np.ndarray) or (self.watched is None and not self.is_chunked):
            return glance_at(values)
        # Each value may cost the decoding of a chunk.
        places = [tuple(size * tenth // 10 for size in self.shape) for tenth in (1, 3, 5, 7, 9)]
        return digest(super().glance(), [dense(values[place]) for place in places])


def glance_at(values: Any) -> str:
    """Digest a few thousand values that are spread over an array in memory."""
    per_axis = max(2, round(4096 ** (1 / max(1, values.ndim))))
    spread = tuple(slice(None, None, 1 + size // per_axis) for size in values.shape)
    return digest(np.ascontiguousarray(dense(values[spread])).tobytes())


def _read_slice(values: Any, outer: Box, path: Path | None, close: Close, box: Box) -> Array:
    with closed_after(close), damage_named(path):
        return dense(values[relative(box, outer)])
