"""The length of a NetCDF 3 file. The libraries read the lost end of one that is cut as zeros.

The header is that of the NetCDF User's Guide, "File Format Specifications", in its three variants.
"""

import math
from pathlib import Path
from typing import IO

from hdcov_dask.core.errors import InputError

_TYPE_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


def check_length(path: Path) -> None:
    """Refuse a file that is shorter than its header says. Files of other formats pass."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        try:
            needed = _promised_length(file, magic[3])
        except (EOFError, LookupError, OverflowError, OSError):
            raise InputError(
                f"{path} is cut short or damaged within its header: copy or download it again."
            ) from None
    if (size := path.stat().st_size) < needed:
        raise InputError(
            f"{path} is cut short: it has {size:,} bytes, and its variables take {needed:,}. "
            "Copy or download it again."
        )


def _promised_length(file: IO[bytes], version: int) -> int:
    width = 8 if version == 5 else 4

    def number(size: int = width) -> int:
        if len(found := file.read(size)) < size:
            raise EOFError
        return int.from_bytes(found)

    def skip(item_size: int = 1) -> None:
        file.seek(_padded(item_size * number()), 1)

    def entries() -> range:
        number(4)  # the tag of the list
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_TYPE_SIZES[number(4)])

    n_records, lengths = number(), []
    for _ in entries():
        skip()
        lengths.append(number())
    skip_attributes()
    variables = []
    for _ in entries():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_SIZES[number(4)] * math.prod(filter(None, shape))
        number()  # the size again, which overflows for large variables
        variables.append((number(4 if version == 1 else 8) + size, size, shape[:1] == [0]))
    ends = [end for end, _, is_record in variables if not is_record]
    records = [(end, size) for end, size, is_record in variables if is_record]
    # A lone record variable is not padded, and a file that was streamed does not count its records.
    stride = sum(_padded(size) if records[1:] else size for _, size in records)
    if 0 < n_records < 2 ** (8 * width) - 1:
        ends += [end + (n_records - 1) * stride for end, _ in records]
    return max(ends, default=0)


def _padded(size: int) -> int:
    return size + -size % 4
