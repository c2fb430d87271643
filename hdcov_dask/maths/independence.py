"""Signs, in a Gram matrix, that the samples are not independent."""

from collections.abc import Iterable

import numpy as np

from hdcov_dask.core.design import MIN_SAMPLES, Design
from hdcov_dask.core.types import Floats, Ints, Mask
from hdcov_dask.maths.gram import u_centre

_CLEAR_Z = 5.0
"""Standard deviations beyond chance at which serial correlation counts as clear."""
_ORDERS, _ORDERS_AT_ONCE = 10_000, 100
"""It must also exceed that of this many random orders, which bounds the rate of false alarms."""


def duplicates(gram: Floats) -> list[tuple[int, int]]:
    """Pair each sample that repeats an earlier one, to rounding, with its first occurrence."""
    # By rows, so that nothing else of size N x N is allocated.
    same = (np.flatnonzero(look_alike(gram, slice(j), j)) for j in range(len(gram)))
    return [(int(earlier[0]), j) for j, earlier in enumerate(same) if earlier.size]


def look_alike(gram: Floats, these: Ints | slice, those: Ints | int) -> Mask:
    """Tell where the distance between two samples is lost in rounding."""
    norms = gram.diagonal()
    both = norms[these] + norms[those]
    alike: Mask = both - 2 * gram[those, these] <= 1e-12 * both + 1e-14 * norms.mean()
    return alike


def serial_correlation(gram: Floats, design: Design, order: Ints | None = None) -> float | None:
    """Return the correlation of neighbouring samples if it is clearly beyond chance.

    The inner products of neighbours are compared with those of all pairs. For independent
    samples any order is as likely as another, so their mean has a known mean and variance.
    Each group loses its mean, and a sample's neighbour is the next of its group, in `order`.
    Fitting a trend or batches makes neighbours alike or unlike, but not in the U-residuals.
    """
    projector = design.projector
    within = gram if design.dof == len(gram) - 1 else projector.residual_gram(gram)
    if not (scale := within.diagonal().mean()) > 1e-13 * gram.diagonal().mean():
        return None
    if design.has_covariates:
        within = u_centre(within, projector)
    order = np.arange(len(gram)) if order is None else order
    groups = [order[own] for own in design.select(order).members if len(own) >= MIN_SAMPLES]
    if not groups:
        return None
    by_chance = variance = 0.0
    for own in groups:
        mean, spread = _off_diagonal_moments(within, own, scale)
        by_chance += (len(own) - 1) * mean
        variance += (len(own) - 1) * spread

    def excess(orders: Iterable[Ints]) -> Floats:
        total = sum(within[own[..., :-1], own[..., 1:]].sum(axis=-1) for own in orders)
        return np.asarray(total / scale - by_chance)

    seen = float(excess(groups))
    if abs(seen) <= _CLEAR_Z * np.sqrt(variance) + 1e-9:
        return None
    # A few outlying samples that happen to be neighbours reach any z, but so do other orders.
    rng = np.random.default_rng(0)
    for _ in range(_ORDERS // _ORDERS_AT_ONCE):
        shuffled = (rng.permuted(np.tile(own, (_ORDERS_AT_ONCE, 1)), axis=1) for own in groups)
        if (np.abs(excess(shuffled)) >= abs(seen) - 1e-9).any():
            return None
    return seen / sum(len(own) - 1 for own in groups)


def _off_diagonal_moments(within: Floats, own: Ints, scale: float) -> tuple[float, float]:
    """Return the mean and variance of the products of a centred group's pairs, over `scale`."""
    n_pairs = len(own) * (len(own) - 1) / 2
    mean = -within.diagonal()[own].sum() / scale / (2 * n_pairs)
    squares = sum(np.square(within[i, own[:j]] / scale - mean).sum() for j, i in enumerate(own))
    return mean, squares / n_pairs
