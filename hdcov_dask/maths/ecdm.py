"""The extended cross-data-matrix (ECDM) estimators, from a Gram matrix in O(N^2).

For each pair of samples i < j, y1 is x_i less the mean of one half of the samples and y2 is x_j
less the mean of the other half, scaled so that they are independent with covariance Sigma.
Equation numbers are those of Ishii, Yata and Aoshima, "Tests for high-dimensional covariance
structures under the non-strongly spiked eigenvalue model".
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.gram import centre

_EXACT_UP_TO = 20
"""The largest group whose weights are computed. Beyond it, a formula is within 0.3% of them."""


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
    for product, first, second in _pairs(design.projector.residual_gram(gram), design):
        totals[0] += np.vecdot(product, product)
        totals[1] += first.sum(axis=-1) + second.sum(axis=-1)
        totals[2] += np.vecdot(first, second)
    return PairMeans(*totals / (design.n_samples * (design.n_samples - 1) / 2))


def weight_sums(sizes: Sequence[int]) -> Floats:
    """Return the sums of the squares and cubes of the weights in W, for groups of these sizes.

    As p grows, the products x_i'x_j become independent normal variables, and W over its mean a
    weighted sum of chi-square variables on one degree of freedom. The weights add up to 1.
    """
    n, powers = np.array(sizes, dtype=np.float64)[:, None], np.array([2, 3])
    # Between two groups, the weight u_g u_h occurs (n_g - 1) (n_h - 1) times.
    each = (n - 1) * (n / (n - 1)) ** powers
    across = (each[1:] * each.cumsum(axis=0)[:-1]).sum(axis=0)
    within = np.sum([_weight_sums_within(int(size)) for size in sizes], axis=0)
    return np.asarray((within + across) / (n.sum() * (n.sum() - 1) / 2) ** powers)


@cache
def _weight_sums_within(n: int) -> tuple[float, float]:
    """Do the same for one group, whose weights add up to its number of pairs."""
    n_pairs = n * (n - 1) / 2
    if n > _EXACT_UP_TO:
        by_variance = (n - 2) * (n - 3) / 2  # the degrees of freedom that match each moment
        by_skewness = by_variance - (n - 6)
        squares = n_pairs**2 / by_variance
        return squares, (squares**3 / by_skewness) ** 0.5
    i, j = np.triu_indices(n, 1)
    units = np.zeros((len(i), n, n))
    units[range(len(i)), i, j] = 1
    products, _, _ = _pairs_within(centre(units + units.mT))
    form = products @ products.T
    return float(np.vdot(form, form)), float(np.vdot(form, form @ form))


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
