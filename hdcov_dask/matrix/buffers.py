"""Memory that each thread uses again and again.

glibc hands a freed block of megabytes back to the system, and on dask's workers it is set to do so
always. The page faults of the next chunk then cost as much as decoding it.
"""

import threading
import weakref

import numpy as np

from hdcov_dask.core.types import Array

LARGEST = 2**24
"""The most bytes that a thread keeps for one purpose."""

_CACHE_LINE = 64
_kept = threading.local()


def borrow(purpose: str, size: int) -> Array:
    """Return bytes that start on a cache line: the last ones, if nothing refers to them now."""
    room, lent = getattr(_kept, purpose, (b"", lambda: None))
    if len(room) < size or lent() is not None:
        block = np.empty(size + _CACHE_LINE, np.uint8)
        room = block[-block.ctypes.data % _CACHE_LINE :].data
    # Every view of an array over a memoryview keeps that array alive.
    array = np.frombuffer(room, np.uint8, size)
    if size <= LARGEST:
        setattr(_kept, purpose, (room, weakref.ref(array)))
    return array
