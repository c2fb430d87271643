"""Compiled averages over the ECDM pairs, for each feature or each small block of features.

Both kernels return avg(|y1|^2 |y2|^2), as `maths.ecdm.pair_means` does from a Gram matrix. In a
centred group, y1 is x_i - m and y2 is x_j + ratio * m, where m is the mean of the window that ends
at k = (i + j) // 2. Across groups the average factors into the groups' sums of squares. Group g
is the samples ``order[bounds[g]:bounds[g+1]]``.
"""

import numba
import numpy as np

from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.engine.compute.kernels import compiled

_LANES = 32
"""Features taken together. The innermost loops run over them, in vector registers."""


@compiled
def feature_pair_means(panel: Floats, order: Ints, bounds: Ints) -> Floats:
    """Return U_s of each feature of a samples x features panel."""
    n_samples, width = panel.shape
    result, room = np.empty(width), np.zeros((n_samples + 1) * _LANES)
    skip = -np.int64(room.ctypes.data // 8) % 8  # to a cache line, so that no load spans two
    flat = room[skip : skip + n_samples * _LANES]
    tile = flat.reshape(n_samples, _LANES)
    for start in range(0, width, _LANES):
        lanes = min(_LANES, width - start)
        total, earlier = np.zeros(_LANES), np.zeros(_LANES)
        for group in range(len(bounds) - 1):
            own = order[bounds[group] : bounds[group + 1]]
            n, mean, squares = len(own), np.zeros(_LANES), np.zeros(_LANES)
            for i in range(n):
                row = panel[own[i], start:]
                for f in range(lanes):
                    tile[i, f] = row[f]
                    mean[f] += row[f] * (1 / n)
            for i in range(n):
                for f in range(lanes):
                    tile[i, f] -= mean[f]
                    squares[f] += tile[i, f] ** 2 * (n / (n - 1))
            pairs, inflation = _feature_pairs(flat, n), _inflation(n)
            for f in range(lanes):
                total[f] += inflation * pairs[f] + earlier[f] * squares[f]
                earlier[f] += squares[f]
        for f in range(lanes):
            result[start + f] = total[f] / (n_samples * (n_samples - 1) / 2)
    return result


@compiled
def _feature_pairs(tile: Floats, n: int) -> Floats:
    """Sum over the pairs of one group: i = k - t with both j = k + t and j = k + t + 1."""
    half = (n + 1) // 2
    ratio = half / (n // 2)
    mean, total = np.zeros(_LANES), np.zeros(_LANES)
    for i in range(n - half, n):
        for f in range(_LANES):
            mean[f] += _at(tile, i, f) * (1 / half)
    for k in range(n - 1):
        leaving = k - half + n * (k < half)
        for f in range(_LANES):
            mean[f] += (_at(tile, k, f) - _at(tile, leaving, f)) * (1 / half)
            total[f] += ((_at(tile, k, f) - mean[f]) * (_at(tile, k + 1, f) + ratio * mean[f])) ** 2
        t, stop = 1, min(k + 1, n - 1 - k)
        t = _add_runs(tile, k, t, stop, 8, mean, ratio, total)
        t = _add_runs(tile, k, t, stop, 3, mean, ratio, total)
        t = _add_runs(tile, k, t, stop, 1, mean, ratio, total)
        if t <= k:  # j is the last sample, which has no successor to share its i with
            for f in range(_LANES):
                first, second = _at(tile, k - t, f), _at(tile, n - 1, f)
                total[f] += ((first - mean[f]) * (second + ratio * mean[f])) ** 2
    return total


@numba.njit(inline="always")
def _add_runs(
    tile: Floats, k: int, t: int, stop: int, length: int, mean: Floats, ratio: float, total: Floats
) -> int:
    """Add whole runs of steps from t, and return the next t.

    Inlined with a constant length, a run unrolls: its squares and its sum stay in registers.
    """
    while t + length <= stop:
        for f in range(_LANES):
            shift, run = ratio * mean[f], 0.0
            near = (_at(tile, k + t, f) + shift) ** 2
            for step in range(length):
                far = (_at(tile, k + t + step + 1, f) + shift) ** 2
                run += (_at(tile, k - t - step, f) - mean[f]) ** 2 * (near + far)
                near = far
            total[f] += run
        t += length
    return t


@numba.njit(inline="always")
def _at(tile: Floats, sample: int, lane: int) -> float:
    """Index with a constant stride and no check of the sign, which halves the loops' time."""
    value: float = tile[np.uint64(sample * _LANES + lane)]
    return value


@compiled
def block_pair_means(features: Floats, starts: Ints, order: Ints, bounds: Ints) -> Floats:
    """Return the average for each block, whose features are rows ``starts[b]:starts[b+1]``."""
    n_samples, result = len(order), np.zeros(len(starts) - 1)
    for block in range(len(result)):
        rows, earlier = features[starts[block] : starts[block + 1]], 0.0
        for group in range(len(bounds) - 1):
            own = order[bounds[group] : bounds[group + 1]]
            n, centred = len(own), np.empty((len(rows), len(own)))
            for f in range(len(rows)):
                for i in range(n):
                    centred[f, i] = rows[f, own[i]]
                centred[f] -= centred[f].mean()
            squares = (centred * centred).sum() * n / (n - 1)
            result[block] += _inflation(n) * _block_pairs(centred) + earlier * squares
            earlier += squares
    result /= n_samples * (n_samples - 1) / 2
    return result


@compiled
def _block_pairs(centred: Floats) -> float:
    size, n = centred.shape
    half = (n + 1) // 2
    ratio, total = half / (n // 2), 0.0
    means, norms = centred[:, n - half :].sum(axis=1) / half, np.empty(n)
    for k in range(n - 1):
        low, high = max(0, 2 * k + 1 - n), min(n, 2 * k + 2)
        norms[low:high] = 0
        for f in range(size):
            means[f] += (centred[f, k] - centred[f, k - half]) / half
            _add_squares(norms[low : k + 1], centred[f, low : k + 1], -means[f])
            _add_squares(norms[k + 1 : high], centred[f, k + 1 : high], ratio * means[f])
        for j in range(k + 1, high):
            total += norms[j] * (norms[2 * k + 1 - j] + (norms[2 * k - j] if j <= 2 * k else 0.0))
    return total


@compiled
def _add_squares(norms: Floats, values: Floats, shift: float) -> None:
    for i in range(len(norms)):
        norms[i] += (values[i] + shift) ** 2


@compiled
def _inflation(n: int) -> float:
    """Return u1 u2, which undoes the centring of the two halves of n samples."""
    first, second = (n + 1) // 2, n // 2
    return first / (first - 1) * second / (second - 1)
