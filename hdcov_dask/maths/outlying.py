"""Samples that stand apart: by noise of their own, or along a spike.

Either is a list of one value a sample, about normal for a Gaussian population. As in Dixon's test,
a value is outlying by its gap above the highest that a whole group reaches. So a few outliers do
not hide each other, and a group holds none.

A sample that lies off in a direction of its own is, to a Gram matrix, a noisy one: a rotation of
the features turns the one into the other.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from hdcov_dask.core.types import Floats, Ints, Mask
from hdcov_dask.maths.components import ROUNDING, Dual, dual_eigenpairs, leading_eigenpairs
from hdcov_dask.maths.neighbours import group_distances, smallest_group, squared_distances
from hdcov_dask.maths.nulls import batch_sizes
from hdcov_dask.maths.spikes import Spikes

_DRAWS_BEYOND = 20
"""A bar comes from enough normal samples for this many to pass it, and from more if cheap."""
_CHEAP_VALUES = 500_000
_DISTANT = 4
"""An outlier with this multiple of the usual squared distance can hide a lesser one."""
_TIE = 1e-6


class Outlying(NamedTuple):
    """For each sample, whether it stands apart from the rest, and how."""

    is_outlier: Mask
    component: Ints
    """The spike of the rest that accounts for an outlier, counted from 1. Otherwise 0."""
    size: Floats
    """An outlier's standard deviations along that spike, or else its noise over the usual."""


def find_outliers(spikes: Spikes, dual: Callable[[], Dual], alpha: float) -> Outlying:
    """Flag samples, and any in at most about `alpha` of the draws from a Gaussian population.

    `dual` gives the eigenpairs of all samples, which are seldom needed. Distant samples distort
    the spikes and the noise levels of all, so they go first, and the rest are judged anew.
    """
    whole, n = spikes, len(spikes.gram)
    kept, distant = np.ones(n, dtype=bool), True
    while distant and spikes.design.projector.u_dof:
        dual, level = functools.cache(dual), alpha / 2 if spikes.count.n_spikes else alpha
        found = _confirmed(_distant(spikes.scaled(), level), spikes, dual, level / 2)
        if distant := bool(found.any()):
            found = _sources(found, spikes)
        else:
            found = _confirmed(_noisy(spikes, level), spikes, dual, level)
            found |= _far_along_a_spike(spikes, level)
        left = np.flatnonzero(kept)[~found]
        if not found.any() or 2 * len(left) <= n or not whole.design.select(left).dof:
            break
        kept[kept] = ~found
        spikes = whole.of_samples(left)
        dual = functools.partial(dual_eigenpairs, spikes.gram, spikes.design.projector)
    return _explain(whole, kept, spikes)


def _sources(distant: Mask, spikes: Spikes) -> Mask:
    """With covariates keep the farthest alone, since it draws the rest of its batch along."""
    if not spikes.design.has_covariates:
        return distant
    lengths = distant * spikes.design.projector.over_shares(spikes.scaled().diagonal())
    farthest: Mask = lengths >= (1 - _TIE) * lengths.max()  # the two of a pair are tied
    return farthest


def _distant(gram: Floats, level: float) -> Mask:
    distances = np.maximum(group_distances(gram), ROUNDING)
    distant: Mask = distances > _DISTANT * np.median(distances)
    return distant & _high(distances, level)


def _noisy(spikes: Spikes, level: float) -> Mask:
    levels = np.maximum(spikes.noise_levels(), ROUNDING)
    noisy, others = _high(levels, level), smallest_group(len(levels)) - 1
    # A group that is too small to count as a spike raises its levels, and its products as much.
    shared = np.sort(spikes.rest()[noisy])[:, -others]
    noisy[noisy] = 2 * shared < levels[noisy] - np.median(levels)
    return noisy


def _far_along_a_spike(spikes: Spikes, level: float) -> Mask:
    n, k = len(spikes.gram), spikes.count.n_spikes
    if not k:
        return np.zeros(n, dtype=bool)
    vectors = leading_eigenpairs(spikes.levelled(), k)[1].T
    vectors *= np.sqrt(spikes.design.projector.over_shares(np.ones(n)))
    return _beyond(np.vstack([vectors, -vectors]), smallest_group(n), level / (2 * k))


def _confirmed(suspects: Mask, spikes: Spikes, dual: Callable[[], Dual], level: float) -> Mask:
    """Keep the suspects that a Gaussian population of any covariance would not give.

    The gaps alone would flag the far end of a spike too weak to be counted, and this test alone
    every little difference in noise once the features are many.
    """
    gram, n, confirmed = spikes.gram, len(suspects), suspects.copy()
    for i in np.flatnonzero(suspects).tolist():
        if n * isolation_pvalue(dual(), i) > level:
            # Two samples that are off in the same way vouch for each other.
            nearest = np.argsort(squared_distances(spikes.scaled(), i))[: smallest_group(n) - 1]
            alone = np.r_[i, np.setdiff1d(range(n), [i, *nearest[suspects[nearest]]])]
            own, projector = gram[np.ix_(alone, alone)], spikes.design.select(alone).projector
            confirmed[i] = (
                len(alone) < n
                and projector.dof > 0
                and n * isolation_pvalue(dual_eigenpairs(own, projector), 0) <= level
            )
    return confirmed


def isolation_pvalue(dual: Dual, sample: int) -> float:
    """Return how often a Gaussian sample has as little in the directions of small variance.

    Whatever the covariance, its row u of the dual eigenvectors points in a uniformly random
    direction. The statistic is the mean of 1 / (eigenvalue + ridge) with weights u^2, so its tail
    is that of a weighted sum of chi-squares at zero, here by Barndorff-Nielsen's saddlepoint.
    """
    if not (dual.values.any() and dual.shares[sample]):
        return 1.0
    ridge = max(float(np.median(dual.values)), _TIE * dual.values[0])
    inverses = ridge / (dual.values + ridge)
    # Beyond the rank the vectors may hold the ones, so count what the others leave of |u|^2.
    weights = 1 - (1 - inverses) @ dual.vectors[sample] ** 2 / dual.shares[sample] - inverses
    if weights.sum() > -_TIE * np.abs(weights).sum() - ROUNDING:
        return 1.0
    if weights.max() <= ROUNDING:
        return 0.0
    weights /= weights.max()
    point = optimize.brentq(lambda t: np.sum(weights / (1 - t * weights)), 0, 1 - ROUNDING)
    root = math.sqrt(np.log1p(-point * weights).sum())
    scaled = np.linalg.norm(point * weights / (1 - point * weights)) / math.sqrt(2)
    return float(special.ndtr(-root - math.log(scaled / root) / root))


def _explain(whole: Spikes, kept: Mask, rest: Spikes) -> Outlying:
    """Split each outlier's distance from what the rest predict into their spikes and its noise."""
    component, size = np.zeros(len(kept), dtype=np.intp), np.zeros(len(kept))
    if kept.all():
        return Outlying(~kept, component, size)
    out, fit, basis = ~kept, rest.fits[-1], whole.design.projector.basis
    prediction = basis[out] @ np.linalg.pinv(basis[kept], rtol=1e-8)
    contrasts = np.zeros((out.sum(), len(kept)))
    contrasts[:, out], contrasts[:, kept] = np.eye(out.sum()), -prediction
    contrasts = whole.design.projector.residuals(contrasts)  # where the rest cannot predict all
    across = contrasts @ whole.gram / rest.unit
    squares, sums = np.vecdot(across, contrasts), np.maximum(np.vecdot(fit.T, fit.T), ROUNDING)
    along = (across[:, kept] @ fit / sums) ** 2

    usual = max(float(np.median(rest.noise_levels())), ROUNDING)
    noise = squares - along.sum(axis=1) - usual * np.vecdot(prediction, prediction)
    # A noisy sample is far along the spikes too, so a spike must account for two thirds.
    reasons = np.column_stack([2 * (noise - usual), along])
    sizes = np.column_stack([np.maximum(noise, 0) / usual, along * rest.design.dof / sums])
    component[out] = reasons.argmax(axis=1)
    size[out] = np.sqrt(sizes[range(len(sizes)), component[out]])
    return Outlying(out, component, size)


def _high(squares: Floats, level: float) -> Mask:
    """Find outlying squared lengths. Bad samples can be alike in these, so a group is larger."""
    n = len(squares)
    return _beyond(np.log(squares)[None], max(smallest_group(n), n // 5), level)


def _beyond(lists: Floats, group: int, level: float) -> Mask:
    """Find the samples with a gap, in any row, that only `level` of normal samples hold.

    It must be half of their way from the median, or they are the edge of a distant group.
    """
    gaps, heights = _gaps(lists, group)
    apart = 2 * gaps > np.abs(heights)
    if apart.any():
        apart &= gaps > _bar(lists.shape[-1], group, level)
    return np.asarray(apart.any(axis=0))


def _gaps(lists: Floats, group: int) -> tuple[Floats, Floats]:
    """Measure values from the `group`-th highest and from the median, in a trimmed spread."""
    heights = lists - np.median(lists, axis=-1, keepdims=True)
    spread = np.sqrt(np.sort(heights**2)[:, : 1 - group].mean(axis=-1, keepdims=True))
    heights /= np.maximum(spread, _TIE)
    return heights - np.sort(heights)[:, [-group]], heights


@functools.lru_cache(maxsize=256)
def _bar(n: int, group: int, level: float) -> float:
    rng = np.random.default_rng(0)
    sizes = batch_sizes(max(math.ceil(_DRAWS_BEYOND / level), _CHEAP_VALUES // n), n)
    largest = [_gaps(rng.standard_normal((size, n)), group)[0].max(axis=-1) for size in sizes]
    return float(np.quantile(np.concatenate(largest), 1 - level))
