"""Whether vectors of numbers look like samples of one kind. Each row here is a candidate sample.

Samples may differ in depth and in their means, so a difference in level proves little. But they
are numbers of one sort, and they rank the features alike if the features have levels of their own.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdcov_dask.core.types import Floats, Mask

LEAST_VALUES = 10
"""With fewer values a row is not judged."""

_PAIRED = 0.6
"""Two measures of a sample vary together at least so closely. Paired samples seldom do."""

_LEVELS = np.linspace(0.05, 0.95, 19)


@dataclass(frozen=True)
class Likeness:
    """How each row compares with a typical one.

    Attributes
    ----------
    foreign
        It holds another sort of number: whole ones among fractions or the reverse, probabilities,
        or sizes of another order.
    astray
        It has a range of its own, or a distribution and an order of the features of its own.
        So may a whole group of samples.
    shifted
        It has another distribution, and does not follow.
    follows
        It ranks the features as the others do.
    derived
        It is the sum or the mean of the others.
    """

    foreign: Mask
    astray: Mask
    shifted: Mask
    follows: Mask
    derived: Mask


def compare(values: Floats, trusted: Mask) -> Likeness:
    """Compare all rows with the usual ones among those that are `trusted`."""
    values = np.where(np.isfinite(values), values, np.nan)
    counts = np.isfinite(values).sum(axis=1)
    is_judged = counts >= LEAST_VALUES
    if (trusted := trusted & is_judged).sum() < 3:
        return Likeness(*np.zeros((5, len(values)), dtype=bool))
    agreement, quantiles = _agreement(values, trusted), _quantiles(values, _LEVELS)
    usual = np.quantile(agreement[trusted], 0.6)
    nonzero = np.where(values == 0, np.nan, np.abs(values))
    size = _quantiles(nonzero, np.array([0.9]))[:, 0]
    # One real row stands for all: medians of a table of two kinds would be of neither.
    best = np.flatnonzero(trusted & (agreement >= np.median(agreement[trusted])))
    typical = best[np.argsort(size[best])[len(best) // 2]]

    # Where some rank the features the other way round, that is a strong component and no profile.
    has_profile = usual >= 0.5 and agreement[trusted].min() > -0.6
    follows = has_profile & (agreement > max(2 * usual - 1.05, 0.6 * usual))
    chance = np.sqrt(1 / np.maximum(counts, 1) + 1 / counts[typical])
    distance = _distances(values, values[typical])
    differs = distance > np.maximum(0.25, 1.5 * chance)

    fractions = (nonzero % 1 > 0).sum(axis=1) / np.maximum(np.isfinite(nonzero).sum(axis=1), 1)
    is_dosage = _lie_within(values, 2) & ~_lie_within(values, 1)  # which may be called or imputed
    is_whole, is_fractional = (fractions == 0) & (size > 0), (fractions > 0.5) & ~is_dosage
    gap = np.abs(quantiles - quantiles[typical]).max(axis=1)
    is_unlike = gap > 0.5 * np.ptp(quantiles[typical])
    is_unit = is_fractional & _lie_within(values, 1) & (quantiles[:, 0] < 0.2)
    is_outside = ((quantiles[typical] < 0) | (quantiles[typical] > 1)).mean() > 0.5
    ratio = size / size[typical]
    foreign = is_whole & is_fractional[typical] & is_unlike
    foreign |= ~follows & ((is_unit & is_outside) | (ratio > 50) | (ratio < 1 / 50))
    foreign = (foreign & differs) | (is_fractional & is_whole[typical])

    low, high = quantiles[:, 1], quantiles[:, -2]
    is_apart = (low > high[typical]) | (high < low[typical])
    lag = np.arctanh(min(usual, 0.99)) - np.arctanh(np.clip(np.abs(agreement), 0, 0.99))
    disagrees = has_profile & (np.abs(agreement) < 0.6 * usual) & (lag > 3 * chance)
    astray = ~follows & differs & (is_apart | disagrees)
    shifted = ~follows & (disagrees | (distance > np.maximum(0.3, 2 * chance)))
    derived = _derived(values, trusted & (follows | ~(foreign | astray)))
    return Likeness(foreign & is_judged, astray & is_judged, shifted & is_judged, follows, derived)


def resemble(values: Floats, row: Floats) -> Mask:
    """Tell which rows have the distribution or the order of one, as those of its group do."""
    bound = max(0.25, 3 / np.sqrt(np.isfinite(row).sum()))  # which chance exceeds 1 in 4,000
    return (_distances(values, row) < bound) | (
        _correlations(_ranks(values), _ranks(row[None])) > 0.6
    )


def differ_in_kind(first: Floats, second: Floats) -> bool:
    """Tell whether all rows of one set are another sort of number than those of the other."""
    is_first = np.arange(len(first) + len(second)) < len(first)
    both = np.concatenate([first, second])
    return any(compare(both, own).foreign[~own].all() for own in (is_first, ~is_first))


def are_paired(first: Floats, second: Floats) -> bool:
    """Tell whether the rows of two sets vary about their profiles in step, each with its own."""
    one, other = (
        (ranks - ranks.mean()).to_numpy()
        for ranks in (pd.DataFrame(_ranks(own[:30])) for own in (first, second))
    )
    matrix = np.array([_correlations(other, row[None]) for row in one])
    is_closest = np.abs(matrix).argmax(axis=1) == np.arange(len(one))
    return bool(np.median(matrix.diagonal()) > _PAIRED and is_closest.mean() > 0.8)


def _lie_within(values: Floats, top: float) -> Mask:
    return np.asarray(~((values < 0) | (values > top)).any(axis=1))


def _quantiles(values: Floats, levels: Floats) -> Floats:
    """Return each row's quantiles. Unlike np.nanquantile, this does not loop over the rows."""
    last = np.maximum(np.isfinite(values).sum(axis=1, keepdims=True) - 1, 0)
    return np.take_along_axis(np.sort(values), (levels * last).round().astype(int), axis=1)


def _ranks(values: Floats) -> Floats:
    ranks: Floats = pd.DataFrame(values).rank(axis=1, pct=True).to_numpy() - 0.5
    return ranks


def _agreement(values: Floats, trusted: Mask) -> Floats:
    """Return each row's rank correlation with the other trusted rows' mean ranks."""
    ranks = _ranks(values)
    is_counted = np.isfinite(ranks) & trusted[:, None]
    own = np.where(is_counted, ranks, 0)
    others = (own.sum(axis=0) - own) / np.maximum(is_counted.sum(axis=0) - is_counted, 1)
    return _correlations(ranks, others)


def _correlations(first: Floats, second: Floats) -> Floats:
    """Correlate row with row, where both have values. A constant row gives 0."""
    first, second = np.broadcast_arrays(first, second)
    both = np.isfinite(first + second)
    counts = np.maximum(both.sum(axis=1, keepdims=True), 1)
    x, y = (
        np.where(both, own - own.sum(axis=1, keepdims=True, where=both) / counts, 0)
        for own in (first, second)
    )
    norms = np.sqrt((x * x).sum(axis=1) * (y * y).sum(axis=1))
    correlations: Floats = (x * y).sum(axis=1) / np.maximum(norms, 1e-12)
    return correlations


def _distances(values: Floats, row: Floats) -> Floats:
    """Return the Kolmogorov distance of each row from one, taken at that one's quantiles."""
    counts = np.maximum(np.isfinite(values).sum(axis=1), 1)
    n_own = max(np.isfinite(row).sum(), 1)
    gaps = [
        np.abs(is_below(values, cut).sum(axis=1) / counts - is_below(row, cut).sum() / n_own)
        for cut in _quantiles(row[None], _LEVELS[::2])[0]
        for is_below in (np.less, np.less_equal)
    ]
    distances: Floats = np.max(gaps, axis=0)
    return distances


def _derived(values: Floats, among: Mask) -> Mask:
    """Find a row that is the sum or the mean of the others, to the rounding of a printed table."""
    derived = np.zeros(len(values), dtype=bool)
    rows = values[among][:, np.isfinite(values[among]).all(axis=0)]
    rows = rows[:, np.ptp(rows, axis=0) > 0] if len(rows) > 3 else rows[:, :0]
    if rows.shape[1] >= LEAST_VALUES:
        rows = rows / np.abs(rows).max(axis=0)
        misses = np.abs(rows - rows.mean(axis=0)), np.abs(2 * rows - rows.sum(axis=0))
        for miss in misses:
            error = miss.mean(axis=1)
            derived[among] |= error < 0.02 * np.median(error)
    return derived
