"""The extended cross-data-matrix (ECDM) estimators, from a Gram matrix in O(N^2).

For each pair of samples i < j, y1 is x_i less the mean of one half of the samples and y2 is x_j
less the mean of the other half, scaled so that they are independent with covariance Sigma.
Equation numbers are those of Ishii, Yata and Aoshima, "Tests for high-dimensional covariance
structures under the non-strongly spiked eigenvalue model".
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats


class PairMeans(NamedTuple):
    """Averages over all pairs, each with the batch shape of the Gram matrix."""

    squared_product: Floats
    """Of (y1'y2)^2: W of equation (5), unbiased for tr(Sigma^2)."""
    norm_sum: Floats
    """Of |y1|^2 + |y2|^2: unbiased for 2 tr(Sigma), as in equation (7)."""
    norm_product: Floats
    """Of |y1|^2 |y2|^2: unbiased for tr(Sigma)^2, as in equation (14)."""


def pair_means(gram: Floats, design: Design) -> PairMeans:
    """Average over pairs, for groups with their own means. Leading axes of `gram` are a batch."""
    totals = np.zeros((3, *gram.shape[:-2]))
    for product, first, second in _pairs(design.residual_gram(gram), design):
        totals[0] += np.vecdot(product, product)
        totals[1] += first.sum(axis=-1) + second.sum(axis=-1)
        totals[2] += np.vecdot(first, second)
    return PairMeans(*totals / (design.n_samples * (design.n_samples - 1) / 2))


def _pairs(gram: Floats, design: Design) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield y1'y2, |y1|^2 and |y2|^2 for all pairs, a group at a time."""
    codes, sizes = design.codes, design.sizes
    inflation = (sizes / (sizes - 1))[codes]
    norms = gram.diagonal(axis1=-2, axis2=-1) * inflation
    for code, own in enumerate(design.members):
        yield _pairs_within(gram[..., own[:, None], own])
        # Samples of two groups are independent already, once each has lost its group's mean.
        later = np.flatnonzero(codes > code)
        i, j = np.repeat(own, len(later)), np.tile(later, len(own))
        yield gram[..., i, j] * np.sqrt(inflation[i] * inflation[j]), norms[..., i], norms[..., j]


def _pairs_within(gram: Floats) -> tuple[Floats, Floats, Floats]:
    """Do the same for one centred group.

    The first half is the circular window that ends at sample k = (i + j) // 2. The samples sum
    to zero, so the other half's mean is -ratio times this one's.
    """
    n = gram.shape[-1]
    n1, n2 = (n + 1) // 2, n // 2
    u1, u2, ratio = n1 / (n1 - 1), n2 / (n2 - 1), n1 / n2
    with_mean = _window_means(gram, n1)  # [i, k]: x_i' (mean of window k)
    mean_norms = _window_means(with_mean.mT, n1).diagonal(axis1=-2, axis2=-1)
    norms = gram.diagonal(axis1=-2, axis2=-1)

    i, j = np.triu_indices(n, 1)
    k = (i + j) // 2
    at_i, at_j, mean_norm = with_mean[..., i, k], with_mean[..., j, k], mean_norms[..., k]
    return (
        np.sqrt(u1 * u2) * (gram[..., i, j] - at_j + ratio * (at_i - mean_norm)),
        u1 * (norms[..., i] - 2 * at_i + mean_norm),
        u2 * (norms[..., j] + ratio * (2 * at_j + ratio * mean_norm)),
    )


def _window_means(values: Floats, size: int) -> Floats:
    """Average, along the last axis, the circular window of `size` that ends at each position."""
    running = np.cumsum(np.concatenate([values[..., -size:], values], axis=-1), axis=-1)
    means: Floats = (running[..., size:] - running[..., :-size]) / size
    return means
