"""Blosc trusts the length in its header, and reads on beyond the end of a chunk that is cut."""

from typing import Any

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import BloscCodec
from zarr.storage import StorePath, WrapperStore

_HEADER = 16


def check_whole(start: bytes | memoryview, length: int) -> None:
    """Refuse a chunk of `length` bytes if its first ones promise more."""
    if length < max(_HEADER, int.from_bytes(start[12:_HEADER], "little")):
        raise ValueError("it is cut short")


def guarded(array: "zarr.Array[Any]") -> "zarr.Array[Any]":
    """Return the array with that check before zarr decodes. A shard has a checksum of its own."""
    last = array.compressors[-1] if array.compressors else None
    is_blosc = isinstance(last, BloscCodec) or getattr(last, "codec_id", None) == "blosc"
    if array.shards or not is_blosc:
        return array
    place = StorePath(_Checked(array.store), array.path)
    return zarr.Array.from_dict(place, array.metadata.to_dict())


class _Checked(WrapperStore[Store]):
    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        chunk = await super().get(key, prototype, byte_range)
        if chunk is not None and byte_range is None:
            check_whole(chunk[:_HEADER].to_bytes(), len(chunk))
        return chunk
