"""Divisive clustering, with a test of each split against one population.

Whatever a Gaussian population's covariance, the dual eigenvectors of its samples are a uniformly
random frame orthogonal to the mean and any covariates, independent of the eigenvalues. Cutting
random frames therefore draws from the null. The eigenvectors are not weighted, so that a strong
continuous component hides nothing, and they are those of the levelled matrix, so that no noisy
sample does.

The parts of a cut are not Gaussian even if the whole was: they end abruptly. No part of a Gaussian
population can be cut better than a flat one, so later cuts are tested against that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.projector import Projector
from hdcov_dask.core.types import Floats, Ints, Mask
from hdcov_dask.maths.components import ROUNDING, leading_eigenpairs
from hdcov_dask.maths.nulls import batch_sizes, resampled_tail
from hdcov_dask.maths.spikes import Spikes, product_deviation

N_SCORES = 5
MIN_SIZE = 10
"""A cluster with fewer samples is split further only to reach a given number of clusters."""

_LLOYD_STEPS = 6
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
    """The share of the variance that lies between the sides, in the direction where it is most."""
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
    spikes: Spikes,
    *,
    n_clusters: int | None,
    alpha: float,
    n_resamples: int | None,
    rng: np.random.Generator,
) -> Tree:
    """Split while a cut is significant, or until there are `n_clusters` or no distinct samples.

    Significant cuts go first, and among equals the one that explains most.
    """
    n = len(spikes.gram)
    test = partial(_tested_cut, spikes, alpha=alpha, n_resamples=n_resamples, rng=rng)
    least = 2 if n_clusters else min(MIN_SIZE, n)
    leaves = untested = [np.arange(n)]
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


def _tested_cut(
    whole: Spikes, leaf: Ints, *, alpha: float, n_resamples: int | None, rng: np.random.Generator
) -> Cut | None:
    """Split some samples and test the split, unless they are identical."""
    size, n = len(leaf), len(whole.gram)
    if not (projector := whole.design.select(leaf).projector).dof:
        return None
    spikes = whole if size == n else whole.of_samples(leaf)
    values, frame, rank = _directions(spikes)
    if not values.size:
        return None
    strength, side = -np.inf, frame[0] > 0
    if rank:
        (strength,), (side,) = _clearest_cuts(frame[None, :rank], projector.dof)

    threshold = alpha * (size - 1) / (n - 1)
    count_better = partial(_count_better, strength, rank, projector, size < n, rng=rng)
    if n_resamples is None:
        n_better, n_resamples = _draw_until_clear(count_better, threshold)
    else:
        n_better = count_better(n_resamples)
    pvalue = resampled_tail(n_better, n_resamples).value
    significant = pvalue <= threshold and size >= min(MIN_SIZE, n)

    scores = np.sqrt(values)[:, None] * frame
    if not significant:  # the clearest cut is then chance, and the widest is of more use
        every = np.arange(len(scores))
        (widths,), (sides,) = _two_means(scores[None], every, np.full_like(every, len(every)))
        side = sides[widths.argmax()]
    contrast = (side - side.mean()) / (side.std() * math.sqrt(size))
    between = float(np.sum((scores @ contrast) ** 2) * spikes.unit)
    share = float(np.sum((frame[: rank or 1] @ contrast) ** 2))

    lowest = leaf.argmin()  # its side and its sign come first, whatever signs LAPACK chose
    order = np.argsort(scores[0] * np.copysign(1, -scores[0, lowest]), kind="stable")
    left = side[order] == side[lowest]
    parts = leaf[order][left], leaf[order][~left]
    return Cut(parts, between, share, pvalue, threshold, n_resamples, significant)


def _directions(spikes: Spikes) -> tuple[Floats, Floats, int]:
    """Return the leading eigenvalues, their vectors as rows, and how many of them to search.

    Those are the first, and any other above the edge of the noise's eigenvalues. Among under four
    samples, or equidistant ones, nothing can be told from noise.
    """
    projector = spikes.design.projector
    k = min(N_SCORES, projector.dof)
    if projector.u_dof:
        values, vectors = leading_eigenpairs(spikes.levelled(), k)
        if (kept := values > ROUNDING).any():
            edge = 2 * math.sqrt(projector.dof + 1) * product_deviation(spikes.rest(), projector)
            return values[kept], vectors.T[kept], max(1, int(np.sum(values[kept] > edge)))
    values, vectors = leading_eigenpairs(spikes.scaled(), k)
    return values[values > ROUNDING], vectors.T[values > ROUNDING], 0


def _clearest_cuts(frames: Floats, dof: int) -> tuple[Floats, Mask]:
    """Cut each k x N frame in a batch, in the span of its first 1, 2, ..., k vectors.

    Return the strength of the best cut, and each sample's side. More vectors fit any cut better,
    so its strength is -log of the chance of its share for sides chosen beforehand: the far tail
    of a beta variable. A side of under four samples is left to the test for outliers.
    """
    _, k, n = frames.shape
    last, starts = np.tril_indices(k)
    shares, sides = _two_means(frames, starts, last + 1)
    a, b = (last + 1) / 2, np.maximum(dof - 1 - last, 1) / 2
    left = np.maximum(1 - shares, _TIE)
    strengths = special.betaln(a, b) + np.log(b) - b * np.log(left) - (a - 1) * np.log(shares)
    sizes = sides.sum(axis=-1)
    strengths[np.minimum(sizes, n - sizes) < min(MIN_SAMPLES, n // 2)] = -np.inf
    best = np.arange(len(frames)), strengths.argmax(axis=-1)
    return strengths[best], sides[best]


def _two_means(scores: Floats, starts: Ints, ranks: Ints) -> tuple[Floats, Mask]:
    """Split each k x N matrix of centred scores in a batch by Lloyd's steps, in several tries.

    A try starts from the sign of one score, and uses only the first few. Return its between-cluster
    sum of squares and the side of each sample. The test holds for any rule that treats data and
    null alike, so the steps need not have converged.
    """
    _, k, n = scores.shape
    used, sides = np.arange(k) < ranks[:, None], scores[:, starts] > 0
    # A row of ones lets one product also count a side, and another also subtract the threshold.
    rows = np.concatenate([scores, np.ones((len(scores), 1, n))], axis=1)
    work = np.empty(sides.shape)
    for step in range(_LLOYD_STEPS + 1):
        work[...] = sides
        totals, sizes = np.split(work @ rows.mT, [k], axis=-1)
        totals = totals * used
        squares = np.vecdot(totals, totals)[..., None]
        if step == _LLOYD_STEPS:
            break
        # The means are totals / sizes and -totals / (n - sizes). Cut halfway between them.
        halfway = squares * (1 / sizes - 1 / (n - sizes)) / 2
        moved = np.matmul(np.concatenate([totals, -halfway], axis=-1), rows, out=work) > 0
        if np.array_equal(moved, sides):
            break
        sides = moved
    return (squares * n / (sizes * (n - sizes)))[..., 0], sides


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


def _count_better(
    strength: float,
    k: int,
    projector: Projector,
    flat: bool,
    n_resamples: int,
    rng: np.random.Generator,
) -> int:
    """Count the random frames that have as clear a cut. If `flat`, their first vector is."""
    if strength == -np.inf:
        return n_resamples
    n, count = len(projector.basis), 0
    for batch in batch_sizes(n_resamples, math.comb(k + 1, 2) * n):
        draws = rng.standard_normal((batch, k, n))
        if flat:
            draws[:, 0] = rng.random((batch, n))
        frames = np.linalg.qr(projector.residuals(draws).mT).Q
        strengths, _ = _clearest_cuts(np.ascontiguousarray(frames.mT), projector.dof)
        count += int(np.count_nonzero(strengths >= strength - _TIE))
    return count
