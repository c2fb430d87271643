"""Compiled loops over a panel of a few hundred features: centring, and sums by feature."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.lib.stride_tricks import as_strided

from hdcov_dask.core.types import Array, Floats, Ints, Mask

F = TypeVar("F", bound=Callable[..., object])

_READ_DIRECTLY = (np.float32, np.float64, np.int8)
"""The common types, for each of which the centring is compiled. Others are converted first."""
_jit = partial(numba.njit, nogil=True, cache=True, error_model="numpy")


def compiled(function: F) -> F:
    """Compile on first use and cache on disk. Sums may be reordered, but NaN stays NaN."""
    return cast("F", _jit(fastmath={"contract", "reassoc"})(function))


def compiled_as_written(function: F) -> F:
    """Compile what must round alike on every processor."""
    return cast("F", _jit(fastmath=False)(function))


class Rows(NamedTuple):
    """A matrix whose row i is ``flat[i * step :][:width]``.

    The compiler vectorises only over rows that it knows to be contiguous.
    """

    flat: Array
    step: int

    @classmethod
    def of(cls, given: Array, types: tuple[type, ...] = _READ_DIRECTLY) -> "Rows":
        if given.dtype not in types:
            given = given.astype(np.float64, order="C")
        (n, width), size = given.shape, given.itemsize
        if given.strides[1] != size or given.strides[0] < 0 or not given.flags.aligned:
            given = given.copy()
        step = given.strides[0] // size
        return cls(as_strided(given, ((n - 1) * step + width,), (size,), writeable=False), step)


@compiled_as_written
def centre(
    flat: Array, step: int, panel: Array, weights: Floats, standardize: bool, fill: bool
) -> tuple[Floats, Mask, Floats, Ints, Floats, float, bool]:
    """Write the features to `panel` less their means, filled in and scaled, or as 0 if dropped.

    All is done in one call, since waiting for the GIL again would cost more than most steps.

    Returns
    -------
    by_feature
        Rows of the means, the scales, the sums of squares and the numbers of missing values.
    kept, fingerprint, gaps
        The features that were not dropped, their sums of `add_hash`, and each sample's NaNs.
    scaled_means, largest
        The means on the scale of the panel, and its largest sum of squares.
    is_plain
        Whether every feature is whole and finite, and varies.
    """
    n, width = panel.shape
    first, shift, squares, absent, pattern = _survey(flat, step, n, width, False)
    has_gaps = np.isnan(squares).any()
    if has_gaps:
        first, shift, squares, absent, pattern = _survey(flat, step, n, width, True)
    means, scales, kept = np.zeros(width), np.zeros(width), np.zeros(width, np.bool_)
    fingerprint, largest, is_plain = np.zeros(3), 0.0, True
    for f in range(width):
        is_plain &= absent[f] == 0 and 0 < squares[f] < np.inf
        if absent[f] == n or (absent[f] > 0 and not fill):
            squares[f] *= 0
        elif squares[f] > 0 or not standardize:
            kept[f], means[f] = True, first[f] + shift[f]
            scales[f] = weights[f] * (np.sqrt((n - 1) / squares[f]) if standardize else 1.0)
            largest = max(largest, squares[f] * scales[f] ** 2)
            if squares[f] > 0 and scales[f] > 0:
                add_hash(fingerprint, means[f], pattern[f])

    gaps = np.zeros(n, np.int64)
    for i in range(n):
        row, out, count = flat[i * step :], panel[i], 0
        for f in range(width):
            out[f] = ((row[f] - first[f]) - shift[f]) * scales[f]
        for f in range(width * has_gaps):
            out[f] = out[f] if row[f] == row[f] else 0.0
            count += row[f] != row[f]
        gaps[i] = count
    by_feature = np.stack((means, scales, squares, absent))
    scaled_means = np.zeros(width) if standardize else means * scales
    return by_feature, kept, fingerprint, gaps, scaled_means, largest, is_plain


@compiled_as_written
def _survey(flat: Array, step: int, n: int, width: int, has_gaps: bool) -> tuple[Floats, ...]:
    """Return each feature's first value, its mean less that, and its squares, NaNs and pattern.

    Sums are taken about the first value. That leaves a constant feature exactly zero, and the sum
    of squares loses at most a factor of n in precision, whatever the offset. Looking for NaN
    takes time, so it is done only with `has_gaps`.
    """
    first = flat[:width].astype(np.float64)
    for i in range(1, n * has_gaps):
        row, n_unknown = flat[i * step :], 0
        for f in range(width):
            first[f] = first[f] if first[f] == first[f] else row[f]
            n_unknown += first[f] != first[f]
        if not n_unknown:
            break

    total, squares = np.zeros(width), np.zeros(width)
    absent, pattern = np.zeros(width), np.zeros(width)
    for i in range(0, n, 4):
        # Four rows at once hide the wait for memory. Beyond the last, row 0 adds only its NaNs.
        p = flat[i * step :]
        q = flat[(i + 1) * step :] if i + 1 < n else flat
        r = flat[(i + 2) * step :] if i + 2 < n else flat
        s = flat[(i + 3) * step :] if i + 3 < n else flat
        u, v, w, x = hash_weight(i), hash_weight(i + 1), hash_weight(i + 2), hash_weight(i + 3)
        for f in range(width):
            (a, no_a), (b, no_b) = _less(p[f], first[f], has_gaps), _less(q[f], first[f], has_gaps)
            (c, no_c), (d, no_d) = _less(r[f], first[f], has_gaps), _less(s[f], first[f], has_gaps)
            total[f] += (a + b) + (c + d)
            squares[f] += (a * a + b * b) + (c * c + d * d)
            if has_gaps:
                absent[f] += (no_a + no_b) + (no_c + no_d)
            pattern[f] += (u * a + v * b) + (w * c + x * d)
    for f in range(width):
        absent[f] -= -n % 4 * (flat[f] != flat[f])
        shift = total[f] / max(1.0, n - absent[f])
        squares[f] -= shift * total[f]
        total[f] = shift
    return first, total, squares, absent, pattern


@compiled_as_written
def _less(value: float, first: float, has_gaps: bool) -> tuple[float, float]:
    return (0.0, 1.0) if has_gaps and value != value else (value - first, 0.0)


@compiled_as_written
def hash_weight(sample: int) -> int:
    """Return a sample's weight in a feature's pattern: from 1 to 1,024, in no order."""
    return 1 + ((sample + 1) ** 2 * 0x9E3779B1 >> 22) % 1024


@compiled_as_written
def add_hash(fingerprint: Floats, mean: float, pattern: float) -> None:
    """Add three parts of the hash of a feature, as it is stored, to those of the others.

    The parts are whole numbers below 2^21. So their sums are exact, whatever the chunks, the order
    of the features, the weights or the processor. The pattern, a weighted sum about the first
    value, tells features apart that have the same values in other samples.
    """
    mixed = np.uint64(0)
    for value in (mean, pattern):
        mixed = (mixed ^ np.float64(value).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
        mixed ^= mixed >> np.uint64(29)
    for part in range(3):
        fingerprint[part] += (mixed >> np.uint64(21 * part)) & np.uint64(2**21 - 1)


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
    products[n] += np.sum(means * means)
    for i in range(n):
        row, total = panel[i], 0.0
        for f in range(width):
            total += row[f] * means[f]
        products[i] += total


@compiled
def add_moments(panel: Floats, order: Ints, bounds: Ints, sums: Floats, scales: Floats) -> None:
    """Add the sums of `terms.MOMENTS` and `terms.U_SCALES`, which share their powers of the data.

    Group g is the samples ``order[bounds[g]:bounds[g+1]]``.
    """
    width, n_groups = panel.shape[1], len(bounds) - 1
    pooled = np.zeros((3, width))
    for group in range(n_groups):
        own = order[bounds[group] : bounds[group + 1]]
        mean, second, fourth = np.zeros(width), np.zeros(width), np.zeros(width)
        if n_groups > 1:
            for i in own:
                for f in range(width):
                    mean[f] += panel[i, f]
            mean /= len(own)
        for i in own:
            for f in range(width):
                square = (panel[i, f] - mean[f]) ** 2
                second[f] += square
                fourth[f] += square * square
        pool_group(pooled, len(own), second, fourth)
    add_pooled(pooled, len(order), n_groups, sums, scales)


@compiled
def pool_group(pooled: Floats, size: int, second: Floats, fourth: Floats) -> None:
    """Add what `add_pooled` needs of one group, from the sums of powers about its means."""
    n, squares, own_part, cumulant = float(size), pooled[0], pooled[1], pooled[2]
    for f in range(len(second)):
        squares[f] += second[f]
        # The squares times their `gram.own_levels`
        own_part[f] += (fourth[f] - second[f] ** 2 * (1 / (n * (n - 1)))) * (n / (n - 2))
        # n - 1 times the fourth k-statistic
        cumulant[f] += (n * (n + 1) * fourth[f] - 3 * (n - 1) * second[f] ** 2) * (
            1 / ((n - 2) * (n - 3))
        )


@compiled
def add_pooled(pooled: Floats, n: int, n_groups: int, sums: Floats, scales: Floats) -> None:
    """Add the features' moments, once all groups are pooled."""
    dof, squares, own_part = n - n_groups, pooled[0], pooled[1]
    per_product = 1 / (dof * (dof + 1) - 2 * n)  # of the U-residuals: 1 / (2 f)
    second = fourth = total = total_of_squares = 0.0
    for f in range(len(squares)):
        variance, scale = squares[f] * (1 / dof), (squares[f] ** 2 - own_part[f]) * per_product
        second, fourth = second + variance**2, fourth + variance**4
        total, total_of_squares = total + scale, total_of_squares + scale * scale
    sums += np.array([second, fourth, pooled[2].sum() / dof])
    scales += np.array([total, total_of_squares])
