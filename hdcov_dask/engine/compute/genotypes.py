"""The sums of every pass for values that are all 0, 1 or 2, in integers and without a panel.

A sample's values less 1 are two rows of bits: where they are not 0, and their signs. A product of
two samples then takes two counts of bits for 64 features. The compiler makes those of whatever the
processor has, be it AVX2, AVX-512 or NEON.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from hdcov_dask.core.types import Array, Floats, Ints
from hdcov_dask.engine.compute.kernels import (
    Rows,
    add_hash,
    add_pooled,
    compiled,
    compiled_as_written,
    hash_weight,
    pool_group,
)

_BLOCK = 16
"""So many samples' bits stay in the nearest cache, while all others pass by."""


def as_genotypes(values: Array) -> Rows | None:
    """Return the values as bytes, unless they are seen to be no genotypes."""
    if values.item(0) not in (0, 1, 2) or not 0 <= values[0].min() <= values[0].max() <= 2:
        return None
    if 4 * values.size >= 2**31:  # which bounds the sums that are made in int32
        return None
    calls = values.view(np.uint8) if values.itemsize == 1 else values.astype(np.uint8)
    is_same = values.itemsize == 1 or np.array_equal(calls, values)
    return Rows.of(calls, (np.uint8,)) if is_same else None


@compiled_as_written
def add_genotypes(
    flat: Array,
    step: int,
    width: int,
    order: Ints,
    bounds: Ints,
    gram: Floats,
    origin: Floats,
    moments: Floats,
    scales: Floats,
    fingerprint: Floats,
) -> int:
    """Add all that a panel would, and return the number of constant features.

    If a value is above 2, add nothing and return -1.
    """
    n, n_groups = len(order), len(bounds) - 1
    nonzero, signs, largest = _bits(flat, step, n, width)
    if largest > 2:
        return -1
    pooled, totals, twos = (
        np.zeros((3, width)),
        np.zeros(width, np.int32),
        np.zeros(width, np.int32),
    )
    patterns = np.zeros(width, np.int32)
    for group in range(n_groups):
        own = order[bounds[group] : bounds[group + 1]]
        own_totals, own_twos = _tally(flat, step, own, patterns)
        pool_group(pooled, len(own), *_powers(len(own), own_totals, own_twos))
        totals += own_totals
        twos += own_twos
    add_pooled(pooled, n, n_groups, moments, scales)

    n_constant, all_weights = 0, sum([hash_weight(i) for i in range(n)])
    for f in range(width):
        first = np.int64(flat[f])
        if totals[f] == n * first and twos[f] == n * (first // 2):
            n_constant += 1
        else:
            mean = first + (totals[f] - n * first) / n
            add_hash(fingerprint, mean, float(patterns[f] - first * all_weights))
    _add_products(gram, nonzero, signs, _offsets(flat, step, totals, origin))
    return n_constant


@compiled
def _bits(flat: Array, step: int, n: int, width: int) -> tuple[Array, Array, int]:
    """Pack eight runs of features into one run of bytes. Their order does not matter to a sum."""
    run = 32 * -(-width // 256)  # whole vector registers
    nonzero, signs = np.zeros((n, run), np.uint8), np.zeros((n, run), np.uint8)
    largest = np.zeros(run, np.uint8)
    for i in range(n):
        own_nonzero, own_signs = nonzero[i], signs[i]
        for start in range(0, width, run):
            calls, bit = flat[i * step + start :], np.uint8(1 << start // run)
            for k in range(min(run, width - start)):
                own_nonzero[k] |= bit if calls[k] != 1 else np.uint8(0)
                own_signs[k] |= bit if calls[k] == 2 else np.uint8(0)
                largest[k] = max(largest[k], calls[k])
    return nonzero.view(np.int64), signs.view(np.int64), largest.max()


@compiled
def _tally(flat: Array, step: int, samples: Ints, patterns: Array) -> tuple[Array, Array]:
    """Return each feature's sum and its number of twos in some samples, and add to its pattern."""
    totals, twos = np.zeros_like(patterns), np.zeros_like(patterns)
    for i in samples:
        calls, weight = flat[i * step :], hash_weight(i)
        for f in range(len(patterns)):
            totals[f] += calls[f]
            twos[f] += calls[f] >> 1
            patterns[f] += weight * calls[f]
    return totals, twos


@compiled
def _powers(n: int, totals: Array, twos: Array) -> tuple[Floats, Floats]:
    """Return each feature's sums of second and of fourth powers about its mean."""
    second, fourth = np.empty(len(totals)), np.empty(len(totals))
    for f in range(len(totals)):
        mean, n_twos = totals[f] / n, float(twos[f])
        n_ones = totals[f] - 2 * n_twos
        n_zeros = n - n_ones - n_twos
        second[f] = n_zeros * mean**2 + n_ones * (1 - mean) ** 2 + n_twos * (2 - mean) ** 2
        fourth[f] = n_zeros * mean**4 + n_ones * (1 - mean) ** 4 + n_twos * (2 - mean) ** 4
    return second, fourth


@compiled
def _offsets(flat: Array, step: int, totals: Array, origin: Floats) -> Ints:
    """Add to the origin, and return the whole numbers that centre the products of the bits.

    If P is such a product, the centred one is (2 n^2 P - offset_i - offset_j) / (2 n^2).
    """
    n, width = len(origin) - 1, len(totals)
    offsets, norm = np.empty(n, np.int64), 0
    for total in totals:
        norm += total * total
    for i in range(n):
        calls, product, own = flat[i * step :], np.int32(0), np.int32(0)
        for f in range(width):
            product, own = np.int32(product + calls[f] * totals[f]), np.int32(own + calls[f])
        origin[i] += (n * product - norm) / n**2
        offsets[i] = 2 * n * (product - n * own) - norm + n**2 * width
    origin[n] += norm / n**2
    return offsets


@compiled
def _add_products(gram: Floats, nonzero: Array, signs: Array, offsets: Ints) -> None:
    """Count the features where neither sample is 0, less twice those where their signs differ."""
    (n, n_words), whole = nonzero.shape, 2 * len(gram) ** 2
    for start in range(0, n, _BLOCK):
        stop = min(n, start + _BLOCK)
        for i in range(stop):
            a, b, sums = nonzero[i], signs[i], gram[i]
            for j in range(max(i, start), stop):
                c, d, product = nonzero[j], signs[j], 0
                for k in range(n_words):
                    both = a[k] & c[k]
                    product += _count(both) - 2 * _count(both & (b[k] ^ d[k]))
                sums[j] += (whole * product - offsets[i] - offsets[j]) * (1 / whole)


def _count_bits(_: object, word: Any) -> Any:
    """Give numba the type of LLVM's instruction, and the code for it."""
    return word(word), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


_count: Any = intrinsic(_count_bits)
