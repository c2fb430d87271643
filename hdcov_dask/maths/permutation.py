"""A permutation test of two means that looks both with and without the strong spikes.

The spikes swell the variance of the distance between the means and hide a shift elsewhere, but
removing them hides a shift along them. So the test studentizes the distance in both views, ranks
it among the permutations in each, and calibrates the better rank on the same permutations.

A large shift is itself counted as a spike of the pooled samples. Beneath a stronger spike it shows
in neither view, so there is also one for each smaller count. Such a shift stands far out, and the
ranks in these views are squared, so that they take almost no power from the other two.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hdcov_dask.core.types import Array, Floats, Ints, Mask
from hdcov_dask.maths.gram import quadratic_forms
from hdcov_dask.maths.nulls import draws_to_multiply
from hdcov_dask.maths.shuffles import shuffles

_TIE = 1e-9


class Permutations(NamedTuple):
    """The outcome of the test."""

    pvalue: float
    view: int
    """The number of spikes removed in the view that decided the p-value."""
    null: Floats
    """The statistic under each labelling, the observed one first, in each view."""


def permutation_test(
    views: Iterable[Floats], first: Mask, n_resamples: int, rng: np.random.Generator
) -> Permutations:
    """Test equal means in the views without 0, 1, ... spikes.

    Where there are at most `n_resamples` relabellings, all are used.
    """
    n = len(first)
    orders = shuffles(
        first.astype(np.intp), n_resamples, rng, values_each=n, least=draws_to_multiply(n, 1)
    )
    batches = [np.packbits(first[batch], axis=1) for batch in orders]
    return best_view(np.column_stack([_statistics(view, batches) for view in views]))


def best_view(null: Floats) -> Permutations:
    """Judge row 0 among all rows by the best of its ranks in the columns."""
    ranks = np.column_stack([_count_at_least(column) for column in null.T])
    ranks[:, 1:-1] **= 2
    best = ranks.min(axis=1)
    # Each view gives a rank to some labelling, and of those the largest statistic goes first.
    leading = np.where(ranks == best[:, None], null, -np.inf)
    wins_tie = leading.max(axis=1) >= leading[0].max() - _TIE
    as_extreme = (best < best[0]) | ((best == best[0]) & wins_tie)
    return Permutations(float(as_extreme.mean()), int(leading[0].argmax()), null)


def _statistics(view: Floats, batches: list[Array]) -> Floats:
    """Return a view's statistic for each labelling, which the batches hold as bits."""
    squares = view**2
    totals = squares.sum(axis=1)
    unpacked = (np.unpackbits(bits, axis=1, count=len(view)).astype(np.float64) for bits in batches)
    return np.concatenate([_studentized(view, squares, totals, labels) for labels in unpacked])


def _studentized(view: Floats, squares: Floats, totals: Floats, labels: Floats) -> Floats:
    """Return the distance between the means over its standard error, for each row of labels."""
    n1 = labels[0].sum()
    n2 = len(view) - n1
    pairs_11, pairs_22, pairs_12 = n1 * (n1 - 1), n2 * (n2 - 1), n1 * n2
    # The rows of a view sum to zero, so its sum within either group is minus its sum across.
    distance = quadratic_forms(labels, view) * (1 / pairs_11 + 1 / pairs_22 + 2 / pairs_12)

    sum_11 = quadratic_forms(labels, squares)
    sum_12 = labels @ totals - sum_11
    sum_22 = totals.sum() - sum_11 - 2 * sum_12
    variance = 2 * sum_11 / pairs_11**2 + 2 * sum_22 / pairs_22**2 + 4 * sum_12 / pairs_12**2
    statistic: Floats = distance / np.sqrt(np.where(variance > 0, variance, np.inf))
    return statistic


def _count_at_least(values: Floats) -> Ints:
    """Count, for each value, those that are as large but for rounding."""
    return len(values) - np.searchsorted(np.sort(values), values - _TIE)
