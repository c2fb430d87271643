"""A zarr store that refuses chunks that are cut short, where zarr would read them as data.

Blosc trusts the length in its header and reads on beyond the end. A shard's checksum covers only
its index, and zarr takes an empty shard, or a chunk beyond a shard's end, for an absent one.
"""

import math
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self, cast

import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.codecs import BloscCodec
from zarr.storage import FsspecStore, StorePath, WrapperStore

from hdcov_dask.core.secrets import is_network_error, is_refusal, secrets_hidden

_BLOSC_HEADER = 16
_NO_FILE_IS_LONGER = 2**44
_CUT = "it is cut short"


def check_blosc(start: bytes | memoryview, length: int) -> None:
    """Refuse a chunk of `length` bytes if its first ones promise more."""
    if length < max(_BLOSC_HEADER, int.from_bytes(start[12:_BLOSC_HEADER], "little")):
        raise ValueError(_CUT)


def secrets_of(store: Store) -> tuple[object, object]:
    """Return a store's address and its storage options."""
    if isinstance(store, FsspecStore):
        return store.path, store.fs.storage_options
    return None, None


@contextmanager
def fetching(key: str, store: Store) -> Iterator[None]:
    """Turn a server's failure into an OSError that names the key, and holds no secret."""
    with secrets_hidden(*secrets_of(store)):
        try:
            yield
        except Exception as error:
            if not is_network_error(error):
                raise
            kind = PermissionError if is_refusal(error) else ConnectionError
            raise kind(f"Cannot fetch {key}: {error}") from error


def checked_array(array: "zarr.Array[Any]") -> "zarr.Array[Any]":
    """Return the same array, read through a `CheckedStore`."""
    place = StorePath(CheckedStore(array.store, [array]), array.path)
    return zarr.Array.from_dict(place, array.metadata.to_dict())


def checked_group(group: zarr.Group) -> zarr.Group:
    """Return the same group, with all arrays below it read through a `CheckedStore`."""
    arrays = [node for _, node in group.members(max_depth=None) if isinstance(node, zarr.Array)]
    place = StorePath(CheckedStore(group.store, arrays), group.path)
    return zarr.Group(zarr.AsyncGroup(group.metadata, place))


class CheckedStore(WrapperStore[Store]):
    """Checks the chunks of some arrays of a store as they are fetched."""

    def __init__(self, store: Store, arrays: Iterable["zarr.Array[Any]"] = ()) -> None:
        super().__init__(store)
        self._arrays = {f"{array.path}/".lstrip("/"): array for array in arrays}

    def _with_store(self, store: Store) -> Self:
        return type(self)(store, self._arrays.values())

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        with self._fetching(key, byte_range):
            found = await super().get(key, prototype, byte_range)
        return self._checked(found, key, byte_range)

    # Later versions of zarr have two more ways to read, which a wrapper passes on unchecked.

    def get_sync(
        self, key: str, *, byte_range: ByteRequest | None = None, **options: Any
    ) -> Buffer | None:
        with self._fetching(key, byte_range):
            found = cast("Any", super()).get_sync(key, byte_range=byte_range, **options)
        return self._checked(found, key, byte_range)

    async def get_ranges(self, *args: Any, **options: Any) -> AsyncIterator[Any]:
        """Read through `get`, as a store that wraps none does, and fail with one plain error."""
        given = {name: value for name, value in options.items() if value is not None}
        try:
            async for batch in cast("Any", Store).get_ranges(self, *args, **given):
                yield batch
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    def _fetching(self, key: str, byte_range: ByteRequest | None) -> AbstractContextManager[None]:
        if isinstance(byte_range, RangeByteRequest) and byte_range.end >= _NO_FILE_IS_LONGER:
            raise ValueError("its index is damaged")
        return fetching(key, self._store)  # here, since labels are read whenever they are needed

    def _checked(
        self, found: Buffer | None, key: str, byte_range: ByteRequest | None
    ) -> Buffer | None:
        owner = next((array for path, array in self._arrays.items() if key.startswith(path)), None)
        if found is not None and owner is not None and key[-1].isdigit():
            _check(found, owner, byte_range)
        return found


def _check(found: Buffer, array: "zarr.Array[Any]", byte_range: ByteRequest | None) -> None:
    least = 1
    if isinstance(byte_range, RangeByteRequest):
        least = byte_range.end - byte_range.start
        if len(found) > least:
            raise OSError("The server ignores requests for a part of a shard: download the store.")
    elif isinstance(byte_range, SuffixByteRequest):
        least = byte_range.suffix
    elif array.shards:
        least = _shard_length(found, array)
    elif any(map(_is_blosc, array.compressors[-1:])):
        check_blosc(found[:_BLOSC_HEADER].to_bytes(), len(found))
    if len(found) < least:
        raise ValueError(_CUT)


def _is_blosc(codec: object) -> bool:
    name = getattr(codec, "codec_id", None) or getattr(codec, "codec_name", "")
    return isinstance(codec, BloscCodec) or str(name).endswith("blosc")


def _shard_length(shard: Buffer, array: "zarr.Array[Any]") -> int:
    """Return the length that a shard's index promises: zarr's sharding codec, version 1.0."""
    metadata: dict[str, Any] = array.metadata.to_dict()
    codec, *outer = metadata["codecs"]
    if outer or codec["name"] != "sharding_indexed":
        return 1  # the index lies behind another codec
    settings: Mapping[str, Any] = codec["configuration"]
    serializer, *checksums = settings["index_codecs"]
    n_entries = 2 * math.prod(array.shards or ()) // math.prod(array.chunks)
    size, is_first = 8 * n_entries + 4 * len(checksums), settings["index_location"] == "start"
    if len(shard) < size:
        return size
    order = ">" if serializer.get("configuration", {}).get("endian") == "big" else "<"
    index = (shard[:size] if is_first else shard[len(shard) - size :]).to_bytes()
    pairs = np.frombuffer(index, f"{order}u8", n_entries).reshape(-1, 2).tolist()
    ends = (offset + length for offset, length in pairs if offset != 2**64 - 1)
    return int(max(ends, default=0)) + (0 if is_first else size)
