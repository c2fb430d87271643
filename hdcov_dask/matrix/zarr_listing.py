"""Which chunks a zarr store holds. zarr's own count takes time that is quadratic in them."""

import asyncio
import math
import os
import re
from collections.abc import Coroutine, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore, MemoryStore, ZipStore

from hdcov_dask.core.checked_store import fetching
from hdcov_dask.core.secrets import is_network_error

T = TypeVar("T")

_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")
_VERSION_FIELDS = ("ETag", "etag", "generation", "LastModified", "last_modified", "mtime")
"""Under these names, fsspec's file systems say what changes when an object is rewritten."""
_REQUESTS_AT_ONCE = 16


def count_stored(array: "zarr.Array[Any]", grid: Sequence[int]) -> int | None:
    """Count the chunks, or shards, of a grid that are there. None if the store does not tell."""
    store, prefix = array.store, _prefix(array)

    async def listed() -> set[str]:
        return {key.removeprefix(prefix) async for key in store.list_prefix(prefix)}

    try:
        if isinstance(store, LocalStore):
            return sum(_is_chunk(key, grid) for key in _files_under(store.root / array.path))
        if isinstance(store, MemoryStore | ZipStore):
            return sum(_is_chunk(key, grid) for key in _awaited(listed()))
        per_file = math.prod(array.shards or array.chunks) // math.prod(array.chunks)
        return array.nchunks_initialized // per_file
    except Exception as error:
        if isinstance(error, OSError | NotImplementedError) or is_network_error(error):
            return None
        raise


def remote_listing(array: "zarr.Array[Any]") -> dict[str, str | None]:
    """Return the version, if it is told, of each object that a server lists. It may list none."""
    fs, folder = _file_system(array)
    try:
        found = fs.find(folder, detail=True)
    except Exception as error:
        if isinstance(error, OSError | NotImplementedError) or is_network_error(error):
            return {}
        raise
    listing = {}
    for name, details in found.items():
        version = [str(details[field]) for field in _VERSION_FIELDS if details.get(field)]
        key = name.lstrip("/").removeprefix(f"{folder.lstrip('/')}/")
        listing[key] = f"{details.get('size')}@{version}" if version else None
    return listing


def count_missing(array: "zarr.Array[Any]", keys: Sequence[str]) -> int:
    """Ask a server for each of these chunks, and count those that it says it does not have."""
    fs, folder = _file_system(array)

    def is_missing(key: str) -> bool:
        if fs.exists(f"{folder}/{key}"):
            return False
        try:  # over HTTP, `exists` denies also what is forbidden or has failed
            with fetching(key, array.store):
                fs.cat_file(f"{folder}/{key}")
        except (FileNotFoundError, NotADirectoryError):
            return True
        return False

    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        return sum(threads.map(is_missing, keys))


def stored_bytes(array: "zarr.Array[Any]", keys: Sequence[str]) -> list[bytes]:
    """Return some chunks of a store in memory as they are encoded."""
    wanted = [(_prefix(array) + key, None) for key in keys]
    found = _awaited(array.store.get_partial_values(default_buffer_prototype(), wanted))
    return [b"" if chunk is None else chunk.to_bytes() for chunk in found]


def _prefix(array: "zarr.Array[Any]") -> str:
    return f"{array.path}/".lstrip("/")


def _file_system(array: "zarr.Array[Any]") -> tuple[Any, str]:
    """The store's own file system belongs to zarr's event loop, so return its twin."""
    store: Any = array.store
    options = store.fs.storage_options | {"asynchronous": False, "skip_instance_cache": True}
    folder = f"{store.path.rstrip('/')}/{array.path}".rstrip("/")
    return type(store.fs)(*store.fs.storage_args, **options), folder


def _awaited(work: Coroutine[Any, Any, T]) -> T:
    with ThreadPoolExecutor(1) as thread:  # in a notebook this thread has a loop already
        return thread.submit(asyncio.run, work).result()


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
