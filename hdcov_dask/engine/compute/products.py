"""Adding the products of a panel's samples to the upper triangle of a float64 Gram matrix."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from threadpoolctl import ThreadpoolController

from hdcov_dask.core.types import Array, Floats, Mask
from hdcov_dask.engine.compute.kernels import Rows, compiled
from hdcov_dask.matrix.buffers import borrow

_FEW_SAMPLES = 128
"""BLAS first copies its operands into a layout of its own, which so few rows do not repay."""
_TILE = 1024
"""The most samples whose products are held in single precision at once."""
_EXACT = 2.0**24
"""float32 holds every whole number up to this."""


def add_products(gram: Floats, panel: Array) -> None:
    """Multiply a C-contiguous panel in its own precision."""
    n, width = panel.shape
    if n <= _FEW_SAMPLES:
        _add_few_products(gram, panel)
    elif panel.dtype == np.float32:
        _add_by_tiles(gram, panel, np.zeros(n))
    else:
        _blas("dsyrk", b"L", b"T", n, width, _ONE, panel, width, _ONE, gram, n)


def add_whole_products(gram: Floats, stored: Rows, kept: Mask) -> bool:
    """Add the centred products of whole numbers, if single precision makes them exactly.

    Each feature is taken about its first value. No sum of products exceeds the largest sum of
    squares, in whatever order it is added. The mean is taken out afterwards, in float64.
    """
    n, width = len(gram), len(kept)
    if n <= _FEW_SAMPLES:
        return False
    whole = borrow("whole", 4 * n * width).view(np.float32).reshape(n, width)
    offsets = np.empty(n)
    if is_exact := _write_whole(*stored, kept, whole, offsets):
        _add_by_tiles(gram, whole, offsets)
    return is_exact


@compiled
def _write_whole(flat: Array, step: int, kept: Mask, whole: Array, offsets: Floats) -> bool:
    """Also find offsets such that the centred products are those of `whole` less o_i + o_j."""
    n, width = whole.shape
    first, totals = flat[:width].astype(np.float64), np.zeros(width)
    for i in range(n):
        row, out, squares, n_broken = flat[i * step :], whole[i], 0.0, 0
        for f in range(width):
            value = row[f] - first[f] if kept[f] else 0.0
            out[f] = value
            totals[f] += value
            squares += value * value
            n_broken += value != np.rint(value)
        if n_broken or not squares <= _EXACT:
            return False
    norm = np.sum(totals * totals)
    for i in range(n):
        out, product = whole[i], 0.0
        for f in range(width):
            product += out[f] * totals[f]
        offsets[i] = (product - norm / (2 * n)) / n
    return True


def _add_by_tiles(gram: Floats, panel: Array, offsets: Floats) -> None:
    n, width = panel.shape
    side = -(-n // -(-n // _TILE))
    tile = borrow("tile", 4 * side**2).view(np.float32).reshape(side, side)
    one, zero = ctypes.c_float(1), ctypes.c_float(0)
    for top, left in combinations_with_replacement(range(0, n, side), 2):
        rows, columns = panel[top : top + side], panel[left : left + side]
        if top == left:
            _blas("ssyrk", b"L", b"T", len(rows), width, one, rows, width, zero, tile, side)
        else:
            sizes = len(columns), len(rows), width
            _blas("sgemm", b"T", b"N", *sizes, one, columns, width, rows, width, zero, tile, side)
        _add_tile(gram, tile, top, left, offsets)


@compiled
def _add_tile(gram: Floats, tile: Array, top: int, left: int, offsets: Floats) -> None:
    stop = min(len(gram), left + len(tile))
    for i in range(top, min(len(gram), top + len(tile))):
        start = max(i, left)
        sums, products = gram[i, start:stop], tile[i - top, start - left :]
        own, others = offsets[i], offsets[start:]
        for j in range(len(sums)):
            sums[j] += products[j] - (own + others[j])


@compiled
def _add_few_products(gram: Floats, panel: Array) -> None:
    """Make 4 x 3 products at a time in registers."""
    n, width = panel.shape
    last, zero = n - 1, panel.dtype.type(0)
    for i in range(0, n, 4):
        a, b = panel[i], panel[min(i + 1, last)]
        c, d = panel[min(i + 2, last)], panel[min(i + 3, last)]
        for j in range(i, n, 3):
            x, y, z = panel[j], panel[min(j + 1, last)], panel[min(j + 2, last)]
            ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = zero
            for f in range(width):
                ax, ay, az = ax + a[f] * x[f], ay + a[f] * y[f], az + a[f] * z[f]
                bx, by, bz = bx + b[f] * x[f], by + b[f] * y[f], bz + b[f] * z[f]
                cx, cy, cz = cx + c[f] * x[f], cy + c[f] * y[f], cz + c[f] * z[f]
                dx, dy, dz = dx + d[f] * x[f], dy + d[f] * y[f], dz + d[f] * z[f]
            sums = (ax, ay, az), (bx, by, bz), (cx, cy, cz), (dx, dy, dz)
            for row in range(i, min(i + 4, n)):
                for column in range(max(j, row), min(j + 3, n)):
                    gram[row, column] += sums[row - i][column - j]


_ONE = ctypes.c_double(1)


def _blas(name: str, *arguments: Any) -> None:
    """Call BLAS through SciPy's interface for compiled code, where ctypes releases the GIL.

    SciPy's Python wrappers hold the GIL, and NumPy's product cannot add in place.
    """
    _routine(name, len(arguments))(*map(_address, arguments))


@cache
def _routine(name: str, n_arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _address(argument: Any) -> object:
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data
    if isinstance(argument, bytes):
        return argument
    return ctypes.byref(ctypes.c_int(argument) if isinstance(argument, int) else argument)


def mirrored(gram: Floats) -> Floats:
    """Copy the upper triangle to the lower, in place."""
    for start in range(0, len(gram), 128):
        rows = slice(start, start + 128)
        gram[rows, :start] = gram[:start, rows].T
        gram[rows, rows] += np.triu(gram[rows, rows], 1).T
    return gram


_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run BLAS on one thread. The setting is shared, so the last thread to leave restores it."""
    with _lock:
        _limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            first = _limits.pop()
            if not _limits:
                first.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
