"""Compiled loops and BLAS over a panel: N samples by a few hundred features, in float64."""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import get_cython_function_address
from numpy.lib.stride_tricks import as_strided
from threadpoolctl import ThreadpoolController

from hdcov_dask.core.types import Array, Floats, Ints, Mask

F = TypeVar("F", bound=Callable[..., object])


_READ_DIRECTLY = (np.float32, np.float64, np.int8)
"""The common types, for each of which the centring is compiled. Others are converted first."""
_jit = partial(numba.njit, nogil=True, cache=True, error_model="numpy")


def compiled(function: F) -> F:
    """Compile on first use and cache on disk. Sums may be reordered, but NaN stays NaN."""
    return cast("F", _jit(fastmath={"contract", "reassoc"})(function))


def _compiled_as_written(function: F) -> F:
    return cast("F", _jit()(function))


def centre_into(panel: Floats, given: Array) -> tuple[Floats, Floats, Floats, Mask, bool]:
    """Write the features less their means to `panel`.

    Return the means, the patterns for `fingerprint`, the sums of squares, which of those are
    finite, and whether all are finite and positive. NumPy would release the GIL for each of these,
    and waiting for it again costs more.
    """
    if given.dtype not in _READ_DIRECTLY:
        given = given.astype(np.float64, order="C")
    (n, width), size = given.shape, given.itemsize
    if given.strides[1] != size or given.strides[0] < 0 or not given.flags.aligned:
        given = given.copy()
    # The compiler vectorises only over rows that it knows to be contiguous.
    step = given.strides[0] // size
    flat = as_strided(given, ((n - 1) * step + width,), (size,), writeable=False)
    return _centre(flat, step, panel)


@_compiled_as_written
def _centre(flat: Array, step: int, panel: Floats) -> tuple[Floats, Floats, Floats, Mask, bool]:
    """The first sample is subtracted beforehand, which leaves a constant feature exactly zero."""
    n, width = panel.shape
    first, shift, squares = flat[:width].astype(np.float64), np.zeros(width), np.zeros(width)
    for i in range(1, n, 4):
        # Four rows at once hide the wait for memory. Beyond the last, the first adds nothing.
        a = flat[i * step :]
        b = flat[(i + 1) * step :] if i + 1 < n else flat
        c = flat[(i + 2) * step :] if i + 2 < n else flat
        d = flat[(i + 3) * step :] if i + 3 < n else flat
        for f in range(width):
            own = first[f]
            shift[f] += ((a[f] - own) + (b[f] - own)) + ((c[f] - own) + (d[f] - own))
    shift /= n
    pattern = np.zeros(width)
    for i in range(n):
        row, weight = flat[i * step :], np.sqrt(i + 2.0)
        for f in range(width):
            panel[i, f] = value = (row[f] - first[f]) - shift[f]
            squares[f] += value * value
            pattern[f] += weight * value
    is_finite = np.isfinite(squares)
    return first + shift, pattern, squares, is_finite, bool(is_finite.all() and squares.min() > 0)


@numba.njit(cache=True)  # too short to be worth releasing the GIL
def fingerprint(means: Floats, pattern: Floats, squares: Floats, scale: Floats) -> Floats:
    """Add up three parts of a hash over the features that vary.

    The hash is of a feature as it is stored, and the sums are of whole numbers below 2^21. So they
    are exact, whatever the chunks, the order of the features, the weights or the processor. The
    pattern, a weighted sum, tells features apart that have the same values in other samples.
    """
    sums = np.zeros(3)
    bits = means.view(np.uint64), squares.view(np.uint64), pattern.view(np.uint64)
    for f in range(len(means)):
        if squares[f] > 0 and scale[f] > 0:
            mixed = np.uint64(0)
            for row in bits:
                mixed = (mixed ^ row[f]) * np.uint64(0x9E3779B97F4A7C15)
                mixed ^= mixed >> np.uint64(32)
            for part in range(3):
                sums[part] += (mixed >> np.uint64(21 * part)) & np.uint64(2**21 - 1)
    return sums


@compiled
def add_few_products(gram: Floats, panel: Floats) -> None:
    """Add ``panel @ panel.T`` to the upper triangle, 4 x 3 products at a time in registers."""
    n, width = panel.shape
    last = n - 1
    for i in range(0, n, 4):
        a, b = panel[i], panel[min(i + 1, last)]
        c, d = panel[min(i + 2, last)], panel[min(i + 3, last)]
        for j in range(i, n, 3):
            x, y, z = panel[j], panel[min(j + 1, last)], panel[min(j + 2, last)]
            ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = 0.0
            for f in range(width):
                ax, ay, az = ax + a[f] * x[f], ay + a[f] * y[f], az + a[f] * z[f]
                bx, by, bz = bx + b[f] * x[f], by + b[f] * y[f], bz + b[f] * z[f]
                cx, cy, cz = cx + c[f] * x[f], cy + c[f] * y[f], cz + c[f] * z[f]
                dx, dy, dz = dx + d[f] * x[f], dy + d[f] * y[f], dz + d[f] * z[f]
            sums = (ax, ay, az), (bx, by, bz), (cx, cy, cz), (dx, dy, dz)
            for row in range(i, min(i + 4, n)):
                for column in range(max(j, row), min(j + 3, n)):
                    gram[row, column] += sums[row - i][column - j]


@compiled
def add_marginals(
    panel: Floats,
    means: Floats,
    order: Ints,
    bounds: Ints,
    origin: Floats,
    moments: Floats,
    scales: Floats,
) -> None:
    """Add the sums that every pass makes beside the Gram matrix."""
    _add_origin(panel, means, origin)
    add_moments(panel, order, bounds, moments, scales)


@compiled
def _add_origin(panel: Floats, means: Floats, products: Floats) -> None:
    """Add each sample's product with the means, and to the last place the means' own."""
    n, width = panel.shape
    for i in range(n + 1):
        row, total = panel[i] if i < n else means, 0.0
        for f in range(width):
            total += row[f] * means[f]
        products[i] += total


@compiled
def add_moments(panel: Floats, order: Ints, bounds: Ints, sums: Floats, scales: Floats) -> None:
    """Add the sums of `terms.MOMENTS` and `terms.U_SCALES`, which share their powers of the data.

    Group g is the samples ``order[bounds[g]:bounds[g+1]]``.
    """
    width, n_groups = panel.shape[1], len(bounds) - 1
    dof = len(order) - n_groups
    variance, own_part, cumulant = np.zeros(width), np.zeros(width), 0.0
    for group in range(n_groups):
        own = order[bounds[group] : bounds[group + 1]]
        n = float(len(own))
        mean, second, fourth = np.zeros(width), np.zeros(width), np.zeros(width)
        if n_groups > 1:
            for i in own:
                for f in range(width):
                    mean[f] += panel[i, f]
            mean /= n
        for i in own:
            for f in range(width):
                square = (panel[i, f] - mean[f]) ** 2
                second[f] += square
                fourth[f] += square * square
        for f in range(width):
            variance[f] += second[f] / dof
            # The squares times their `gram.own_levels`
            own_part[f] += (fourth[f] - second[f] ** 2 * (1 / (n * (n - 1)))) * (n / (n - 2))
            # n - 1 times the fourth k-statistic
            cumulant += (n * (n + 1) * fourth[f] - 3 * (n - 1) * second[f] ** 2) / (
                (n - 2) * (n - 3)
            )
    per_product = 1 / (dof * (dof + 1) - 2 * len(order))  # of the U-residuals: 1 / (2 f)
    for f in range(width):
        scale = ((dof * variance[f]) ** 2 - own_part[f]) * per_product
        sums[0] += variance[f] ** 2
        sums[1] += variance[f] ** 4
        scales[0] += scale
        scales[1] += scale * scale
    sums[2] += cumulant / dof


# SciPy's Python wrapper of dsyrk holds the GIL, and NumPy's product cannot add in place. This is
# the same routine through SciPy's interface for compiled code, and ctypes releases the GIL.
_dsyrk = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(
    get_cython_function_address("scipy.linalg.cython_blas", "dsyrk")
)
_ONE = ctypes.c_double(1.0)
_FEW_SAMPLES = 128
"""BLAS first copies its operands into a layout of its own, which so few rows do not repay."""


def add_products(gram: Floats, panel: Floats) -> None:
    """Add ``panel @ panel.T`` to the upper triangle of `gram`. Both are C-contiguous float64."""
    if len(panel) <= _FEW_SAMPLES:
        add_few_products(gram, panel)
        return
    n, width = (ctypes.byref(ctypes.c_int(size)) for size in panel.shape)
    one = ctypes.byref(_ONE)
    _dsyrk(b"L", b"T", n, width, one, panel.ctypes.data, width, one, gram.ctypes.data, n)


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
