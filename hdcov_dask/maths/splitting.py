"""Divisive clustering, with an exact test of each split against one Gaussian population.

Whatever that population's covariance, the dual eigenvectors of its samples are a uniformly random
frame orthogonal to the vector of ones, independent of the eigenvalues. Splitting random frames,
scaled by the observed eigenvalues, therefore draws from the exact null.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdcov_dask.core.types import Floats, Ints, Mask
from hdcov_dask.maths.components import dual_eigenpairs
from hdcov_dask.maths.nulls import batch_sizes, resampled_tail

N_SCORES = 5
MIN_SIZE = 10
"""A cluster with fewer samples is split further only to reach a given number of clusters."""

_LLOYD_STEPS = 10
_MOST_DOUBLINGS = 5
_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Cut:
    """The best way to split some samples in two."""

    parts: tuple[Ints, Ints]
    """The positions of the samples on either side, in the order of their first score."""
    between: float
    """The between-cluster sum of squares of the scores."""
    share: float
    """The same as a share of their total sum of squares."""
    pvalue: float
    threshold: float
    n_resamples: int
    significant: bool

    @property
    def size(self) -> int:
        return sum(map(len, self.parts))


@dataclass(frozen=True, eq=False)
class Tree:
    """The clusters from left to right, the cuts that made them, and those tested in vain."""

    leaves: list[Ints]
    made: list[Cut]
    declined: list[Cut]


def divide(
    gram: Floats,
    *,
    n_clusters: int | None,
    alpha: float,
    n_resamples: int | None,
    rng: np.random.Generator,
) -> Tree:
    """Split while a cut is significant, or until there are `n_clusters` or no distinct samples.

    Significant cuts go first, and among equals the one that explains most.
    """
    test = partial(_tested_cut, gram, alpha=alpha, n_resamples=n_resamples, rng=rng)
    least = 2 if n_clusters else min(MIN_SIZE, len(gram))
    leaves = untested = [np.arange(len(gram))]
    made: list[Cut] = []
    cuts: dict[int, Cut] = {}  # by the cluster's first sample
    while len(leaves) != n_clusters:
        cuts |= {leaf[0]: cut for leaf in untested if len(leaf) >= least and (cut := test(leaf))}
        key = max(cuts, key=lambda key: (cuts[key].significant, cuts[key].between), default=None)
        if key is None or not (n_clusters or cuts[key].significant):
            break
        made.append(cuts.pop(key))
        untested = list(made[-1].parts)
        place = [leaf[0] for leaf in leaves].index(key)
        leaves = [*leaves[:place], *untested, *leaves[place + 1 :]]
    return Tree(leaves, made, list(cuts.values()))


def two_means(scores: Floats) -> tuple[Floats, Mask]:
    """Split each k x N matrix of centred scores in a batch, by Lloyd's steps from k starts.

    Return the between-cluster sum of squares and the side of each sample. Each start is the
    sign of one score. The test is exact for any rule that treats data and null alike, so the
    steps need not have converged.
    """
    n = scores.shape[-1]
    sides = scores > 0
    for step in range(_LLOYD_STEPS + 1):
        weights = sides.astype(np.float64)
        sizes = weights.sum(axis=-1, keepdims=True)
        totals = weights @ scores.mT
        squares = np.vecdot(totals, totals)[..., None]
        # The means are totals / sizes and -totals / (n - sizes). Cut halfway between them.
        moved = totals @ scores > squares * (1 / sizes - 1 / (n - sizes)) / 2
        if step == _LLOYD_STEPS or np.array_equal(moved, sides):
            break
        sides = moved
    between = (squares * n / (sizes * (n - sizes)))[..., 0]
    best = np.arange(len(scores)), between.argmax(axis=-1)
    return between[best], sides[best]


def _tested_cut(
    gram: Floats, leaf: Ints, *, alpha: float, n_resamples: int | None, rng: np.random.Generator
) -> Cut | None:
    """Split some samples and test the split, unless they are identical."""
    dual = dual_eigenpairs(gram[np.ix_(leaf, leaf)])
    # Nothing is left after noise reduction of two samples, or of equidistant ones.
    variances = (dual.reduced if dual.reduced.any() else dual.values)[:N_SCORES]
    variances = variances[variances > 0]
    if not variances.size:
        return None
    lengths = np.sqrt(variances / variances.sum())[:, None]
    scores = lengths * dual.vectors[:, : len(lengths)].T
    (share,), (side,) = two_means(scores[None])

    size = len(leaf)
    threshold = alpha * (size - 1) / (len(gram) - 1)
    count_better = partial(_count_better_frames, share, lengths, size, rng=rng)
    if n_resamples is None:
        n_better, n_resamples = _draw_until_clear(count_better, threshold)
    else:
        n_better = count_better(n_resamples)
    pvalue = resampled_tail(n_better, n_resamples).value
    significant = pvalue <= threshold and size >= min(MIN_SIZE, len(gram))

    lowest = leaf.argmin()  # its side and its sign come first, whatever signs LAPACK chose
    order = np.argsort(scores[0] * np.copysign(1, -scores[0, lowest]), kind="stable")
    left = side[order] == side[lowest]
    parts = leaf[order][left], leaf[order][~left]
    between = size * variances.sum() * share
    return Cut(parts, float(between), float(share), pvalue, threshold, n_resamples, significant)


def _draw_until_clear(count_better: Callable[[int], int], threshold: float) -> tuple[int, int]:
    """Double the draws while the p-value is within three standard errors of the threshold.

    Otherwise the seed would decide a close case. Return the better draws, and all.
    """
    n_draws = max(999, math.ceil(5 / threshold))
    n_better = count_better(n_draws)
    for _ in range(_MOST_DOUBLINGS):
        pvalue = resampled_tail(n_better, n_draws).value
        if abs(pvalue - threshold) > 3 * math.sqrt(pvalue * (1 - pvalue) / n_draws):
            break
        n_better += count_better(n_draws)
        n_draws *= 2
    return n_better, n_draws


def _count_better_frames(
    share: float, lengths: Floats, size: int, n_resamples: int, rng: np.random.Generator
) -> int:
    """Count the random frames that split at least as well as the data."""
    count = 0
    for batch in batch_sizes(n_resamples, len(lengths) * size):
        normal = rng.standard_normal((batch, len(lengths), size))
        frames = np.linalg.qr((normal - normal.mean(axis=-1, keepdims=True)).mT).Q
        shares, _ = two_means(np.ascontiguousarray(lengths * frames.mT))
        count += int(np.count_nonzero(shares >= share - _TIE))
    return count
