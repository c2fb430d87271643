"""zarr arrays, read by each task from the store itself.

Local chunk files are decoded directly, which halves the cost of reading them.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from io import FileIO
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numcodecs
import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, ZipStore

from hdcov_dask.core.checked_store import check_blosc, checked_array, secrets_of
from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.core.identity import combined, file_stamp
from hdcov_dask.core.secrets import secrets_hidden, without_credentials
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.boxes import Box, overlaps, regular_edges, whole
from hdcov_dask.matrix.buffers import LARGEST, borrow
from hdcov_dask.matrix.sources import DAMAGE, Read, Source, assemble
from hdcov_dask.matrix.zarr_listing import (
    count_missing,
    count_stored,
    remote_listing,
    stored_bytes,
)

_SMALL_CHUNK = 2**20
"""zarr fetches chunks below this many bytes together, and larger ones one at a time."""


class ZarrSource(Source):
    """A zarr array."""

    def __init__(self, array: "zarr.Array[Any]") -> None:
        try:
            edges = [*map(regular_edges, array.shape, array.chunks)]
            self._file_edges = [*map(regular_edges, array.shape, array.shards or array.chunks)]
        except NotImplementedError:
            raise InputError(
                "The store's chunks differ in size: open it with xarray or dask, and pass that."
            ) from None
        super().__init__(array.shape, np.dtype(array.dtype), edges)
        self._array, self._files = array, None
        if type(array.store) is LocalStore:  # a subclass may want to see every read
            root = array.store.root.resolve()  # workers have working directories of their own
            self.path = root / array.path
            self._array = zarr.open_array(root, path=array.path, mode="r")
            self._files = ChunkFiles.of(self._array, self.path)
            self._check_unchanged(array)
        elif isinstance(array.store, ZipStore):
            self.path = array.store.path.resolve()
        if self._files is None and self.chunk_bytes < _SMALL_CHUNK:
            self.chunks_at_once = zarr.config.get("async.concurrency") or 10
        self._values = checked_array(self._array)

    def _check_unchanged(self, given: "zarr.Array[Any]") -> None:
        then, now = ((a.shape, a.chunks, a.dtype.name) for a in (given, self._array))
        if then != now:
            raise InputError(
                f"{self.path} has changed since it was opened or its metadata was consolidated: "
                "open it again, after zarr.consolidate_metadata if it is in a group."
            )

    @property
    def reading_bytes(self) -> int:
        if self._files is not None:
            return super().reading_bytes
        return 4 * self.chunk_bytes

    def part(self, box: Box) -> Read:
        return self.read

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_listing": None}  # which a task does not need

    def read(self, box: Box) -> Array:
        # To a machine that does not see the store, all its chunks would look absent.
        if self.path is not None and not self.path.exists():
            raise InputError(
                f"The store {self.path} is gone, or a worker cannot see it: put it on a file "
                "system that all workers share, or give a URL."
            )
        if self._files is None and self.chunk_bytes < _SMALL_CHUNK:
            with suppress(*DAMAGE):  # it is named below, chunk by chunk
                return np.asarray(self._values[box])
        return assemble(box, self.edges, self._chunk)

    def _chunk(self, index: tuple[int, ...]) -> Array:
        try:
            if self._files is not None:
                return self._files.read(index)
            return np.asarray(self._values[self._box_of(index)])  # `blocks` would count in shards
        except DAMAGE as error:
            (key,) = self.keys(self._box_of(index))
            raise InputError(
                f"Chunk {key} of {self._place} is corrupt ({error}): copy or write it again."
            ) from error

    def _box_of(self, index: tuple[int, ...]) -> Box:
        return tuple(slice(e[at], e[at + 1]) for at, e in zip(index, self.edges, strict=True))

    def keys(self, box: Box) -> list[str]:
        """Name the stored objects, chunks or shards, that hold a box."""
        encode = self._array.metadata.encode_chunk_key
        return [encode(index) for index, _, _ in overlaps(box, self._file_edges)]

    @property
    def _place(self) -> str:
        return without_credentials(str(self._array.store_path)).removeprefix("file://")

    @cached_property
    def _listing(self) -> dict[str, str | None]:
        return remote_listing(self._array)

    def stamp(self, box: Box) -> str | None:
        array, keys = self._array, self.keys(box)
        store = array.store
        stamps: Sequence[str | bytes | None] = [None]
        if isinstance(store, LocalStore):
            stamps = [file_stamp(store.root / array.path / key) for key in keys]
        elif isinstance(store, ZipStore):
            stamps = [file_stamp(store.path), array.path]
        elif isinstance(store, FsspecStore):
            unlisted = "absent" if None not in self._listing.values() and self._listing else None
            stamps = [self._place, *(self._listing.get(key, unlisted) for key in keys)]
        elif "memory://" in str(store):  # also behind a wrapper
            stamps = stored_bytes(array, keys)
        metadata = array.metadata.to_buffer_dict(default_buffer_prototype())
        return combined([*(own.to_bytes() for own in metadata.values()), *stamps])

    def glance(self) -> str | None:
        if isinstance(self._array.store, FsspecStore):
            self.__dict__.pop("_listing", None)  # which may be old
        corners = [(0, size // 2, size - 1) for size in self.shape]
        boxes = [tuple(slice(at, at + 1) for at in place) for place in zip(*corners, strict=True)]
        return combined([*map(self.stamp, boxes)])

    def count_absent(self) -> int | None:
        array, grid = self._array, [len(edges) - 1 for edges in self._file_edges]
        if isinstance(array.store, FsspecStore):
            unlisted = [key for key in self.keys(whole(self.shape)) if key not in self._listing]
            with secrets_hidden(*secrets_of(array.store)):
                return count_missing(array, unlisted)
        n_stored = count_stored(array, grid)
        return None if n_stored is None else math.prod(grid) - n_stored


class DirectArray:
    """Stands in for a zarr array in a dask graph, and reads boxes as `ZarrSource` does."""

    def __init__(self, array: "zarr.Array[Any]") -> None:
        self._array, self._source = array, ZarrSource(array)

    def __getitem__(self, key: Any) -> Any:
        sides, shape = key if isinstance(key, tuple) else (key,), self._source.shape
        if len(sides) == len(shape) > 0 and all(isinstance(side, slice) for side in sides):
            ranges = [range(size)[side] for size, side in zip(shape, sides, strict=True)]
            if all(own and own.step == 1 for own in ranges):
                box = tuple(slice(own.start, own.stop) for own in ranges)
                return np.require(self._source.read(box), self._source.dtype, ["WRITEABLE"])
        return self._array[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # which pickle asks for before there is an array
            raise AttributeError(name)
        return getattr(self._array, name)


def checked_lazily(array: "zarr.Array[Any]") -> da.Array:
    """Return values for each feature as a dask array, read with the same care as the data."""
    if n_absent := ZarrSource(array).count_absent():
        warn(
            f"Chunks absent from {array.store_path}, and read as its fill value: {n_absent:,}. "
            "That is harmless only if they hold nothing else: otherwise copy it again in full."
        )
    plain = da.from_zarr(array)  # whose name the summaries of version 1 know it by
    checked: da.Array = da.from_array(
        array, plain.chunks, plain.name, getitem=_read_box, meta=plain
    )
    return checked


def _read_box(array: "zarr.Array[Any]", box: Box, *_: object) -> Array:
    return ZarrSource(array).read(box)


_COMPRESSORS = {"blosc": numcodecs.Blosc, "gzip": numcodecs.GZip, "zstd": numcodecs.Zstd}
_MARK = b"not yet decoded."


@dataclass(frozen=True, eq=False)
class ChunkFiles:
    """Chunks that are each one file of raw values behind at most one compressor."""

    folder: Path
    key: Callable[[tuple[int, ...]], str]
    compressor: Any
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    fill_value: Any

    @classmethod
    def of(cls, array: "zarr.Array[Any]", folder: Path) -> "ChunkFiles | None":
        """Describe an array's files. None if shards or filters leave the decoding to zarr."""
        metadata: dict[str, Any] = array.metadata.to_dict()
        if array.filters or array.shards or metadata.get("storage_transformers"):
            return None
        dtype = np.dtype(array.dtype)
        if metadata["zarr_format"] == 2:
            order, compressor = metadata["order"], next(iter(array.compressors), None)
        else:
            serializer, *rest = metadata["codecs"]
            names = [codec["name"] for codec in rest]
            if serializer["name"] != "bytes" or names not in ([], *([n] for n in _COMPRESSORS)):
                return None
            endian = serializer.get("configuration", {}).get("endian", "little")
            dtype = dtype.newbyteorder(">" if endian == "big" else "<")
            order, compressor = "C", _COMPRESSORS[names[0]]() if names else None
        fill_value = 0 if array.fill_value is None else array.fill_value
        key = array.metadata.encode_chunk_key
        return cls(folder, key, compressor, dtype, array.chunks, order, fill_value)

    def read(self, index: tuple[int, ...]) -> Array:
        """Return a chunk, or the fill value in place of an absent one."""
        try:
            # For a tiny chunk, a Path and a buffered file would cost more than the decoding.
            with FileIO(f"{self.folder}/{self.key(index)}") as file:
                encoded = _read_all(file, self._room) if self._room else file.readall()
        except FileNotFoundError:
            return np.broadcast_to(np.array(self.fill_value, self.dtype), self.shape)
        if not encoded:
            raise ValueError("its file is empty")
        decoded = encoded if self.compressor is None else self._decompress(encoded)
        return np.frombuffer(decoded, self.dtype).reshape(self.shape, order=self.order)

    @cached_property
    def _room(self) -> int:
        """A chunk's decoded bytes, or 0 if it is too small or too large for a kept buffer."""
        size = math.prod(self.shape) * self.dtype.itemsize
        return size if 2**16 <= size <= LARGEST // 2 else 0

    def _decompress(self, encoded: bytes | memoryview) -> Any:
        if self.compressor.codec_id == "blosc":
            check_blosc(encoded, len(encoded))
        if self._room and self.compressor.codec_id in ("blosc", "zstd"):
            # These codecs do not tell if they filled less than the buffer, but the mark does.
            out = borrow("decoded", self._room)
            out.data[-len(_MARK) :] = _MARK
            self.compressor.decode(encoded, out)
            if out.data[-len(_MARK) :] != _MARK:
                return out.data
        try:
            return self.compressor.decode(encoded)
        except OSError as error:  # no file is involved any more: this is how bz2 reports damage
            raise ValueError(error) from error


def _read_all(file: FileIO, decoded_size: int) -> bytes | memoryview:
    buffer, filled = borrow("encoded", decoded_size + decoded_size // 16).data, 0
    while filled < len(buffer):
        if not (count := file.readinto(buffer[filled:])):
            return buffer[:filled]
        filled += count
    return bytes(buffer) + file.readall()
