"""zarr arrays, read by each task from the store itself."""

import asyncio
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from gzip import BadGzipFile
from io import FileIO
from pathlib import Path
from typing import Any, Literal

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

from hdcov_dask.core.checked_store import check_whole, guarded
from hdcov_dask.core.errors import InputError
from hdcov_dask.core.secrets import without_credentials
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.boxes import Box, overlaps, regular_edges
from hdcov_dask.matrix.buffers import LARGEST, borrow
from hdcov_dask.matrix.sources import Reader, Source, assemble, file_stamp

_SMALL_CHUNK = 2**20
"""zarr fetches chunks below this many bytes together, and larger ones one at a time."""

_DAMAGE = (ValueError, RuntimeError, EOFError, BadGzipFile, zlib.error, lzma.LZMAError)
"""What codecs raise for bytes that they cannot decode, as opposed to a failure to fetch them."""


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
        self._values = self._array if self._files else guarded(self._array)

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

    def part(self, box: Box) -> Reader:
        return self

    def read(self, box: Box) -> Array:
        # To a machine that does not see the store, all its chunks would look absent.
        if self.path is not None and not self.path.exists():
            raise InputError(
                f"The store {self.path} is gone, or a worker cannot see it: put it on a file "
                "system that all workers share, or give a URL."
            )
        if self._files is None and self.chunk_bytes < _SMALL_CHUNK:
            try:
                return np.asarray(self._values[box])
            except _DAMAGE:
                pass  # it is named below, chunk by chunk
        return assemble(box, self.edges, self._chunk)

    def _chunk(self, index: tuple[int, ...]) -> Array:
        try:
            if self._files is not None:
                return self._files.read(index)
            return np.asarray(self._values[self._box_of(index)])  # `blocks` would count in shards
        except _DAMAGE as error:
            (key,) = self._keys(self._box_of(index))
            raise InputError(
                f"Chunk {key} of {self._place} is corrupt ({error}): copy or write it again."
            ) from error

    def _box_of(self, index: tuple[int, ...]) -> Box:
        return tuple(slice(e[at], e[at + 1]) for at, e in zip(index, self.edges, strict=True))

    def _keys(self, box: Box) -> list[str]:
        """Name the stored objects, chunks or shards, that hold a box."""
        encode = self._array.metadata.encode_chunk_key
        return [encode(index) for index, _, _ in overlaps(box, self._file_edges)]

    @property
    def _place(self) -> str:
        return without_credentials(str(self._array.store_path)).removeprefix("file://")

    def stamp(self, box: Box) -> str:
        if self.path is None:
            return self._place
        files = [self.path / key for key in self._keys(box)] if self.path.is_dir() else [self.path]
        return f"{self._place}:{[*map(file_stamp, files)]}"

    def count_absent(self) -> int | None:
        grid = [len(edges) - 1 for edges in self._file_edges]
        n_stored = count_stored(self._array, grid)
        return None if n_stored is None else math.prod(grid) - n_stored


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
            check_whole(encoded, len(encoded))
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


_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")


def count_stored(array: "zarr.Array[Any]", grid: Sequence[int]) -> int | None:
    """Count the chunks, or shards, of a grid that are there. None if the store does not tell."""
    try:
        keys = _keys(array.store, array.path)
        if keys is None:
            per_file = math.prod(array.shards or array.chunks) // math.prod(array.chunks)
            return array.nchunks_initialized // per_file
        count, is_listed = 0, False
        for key in keys:
            count += _is_chunk(key, grid)
            is_listed |= key in ("zarr.json", ".zarray")
    except (OSError, NotImplementedError):
        return None
    return count if is_listed else None  # a web server may give no listing


def _keys(store: Store, path: str) -> Iterable[str] | None:
    """List the objects under a path, for the kinds of store that are known here."""
    if isinstance(store, LocalStore):
        return _files_under(store.root / path)
    if isinstance(store, FsspecStore):
        # The store's file system belongs to zarr's event loop, so its twin does the listing.
        options = store.fs.storage_options | {"asynchronous": False, "skip_instance_cache": True}
        fs = type(store.fs)(*store.fs.storage_args, **options)
        folder = f"{store.path.rstrip('/')}/{path}".rstrip("/")
        return {name.lstrip("/").removeprefix(f"{folder.lstrip('/')}/") for name in fs.find(folder)}
    if isinstance(store, MemoryStore | ZipStore):
        prefix = f"{path}/" if path else ""

        async def listed() -> set[str]:
            return {key.removeprefix(prefix) async for key in store.list_prefix(prefix)}

        with ThreadPoolExecutor(1) as thread:  # in a notebook this thread has a loop already
            return thread.submit(asyncio.run, listed()).result()
    return None


def _files_under(folder: Path, prefix: str = "") -> Iterator[str]:
    """Unlike `os.walk`, hold no list of a folder's names, which may be millions."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _files_under(folder / entry.name, f"{prefix}{entry.name}/")
            elif not entry.is_symlink() or entry.is_file():  # a dangling link reads as absent
                yield prefix + entry.name


def _is_chunk(key: str, grid: Sequence[int]) -> bool:
    match = _CHUNK_KEY.fullmatch(key)
    index = match[1].replace("/", ".").split(".") if match else []
    return len(index) == len(grid) and all(map(int.__lt__, map(int, index), grid))
