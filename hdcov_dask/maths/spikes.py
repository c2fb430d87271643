"""Strong spikes: how many there are, and what a Gram matrix holds without them.

An eigenvalue is a strong spike when its square is a lasting share of Psi, the sum of its own
square and those of all smaller eigenvalues (Aoshima and Yata). The products of different samples
estimate that share without the noise of the diagonal, and in no particular order.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdcov_dask.core.types import Floats
from hdcov_dask.maths.components import ROUNDING, cross_data_values, leading_eigenpairs
from hdcov_dask.maths.gram import centre, u_centre
from hdcov_dask.maths.neighbours import group_distances

_MOST_STEPS = 30
_CHANCE_DEVIATIONS = 3
_NOISIEST = 1.5
"""In the count, no sample weighs more than one with this multiple of the median noise level."""
_FEWEST_SAMPLES = 9
"""In fewer, no matrix with a zero diagonal has an eigenvalue that noise could not give."""


class Count(NamedTuple):
    """The count and its limit, and for each eigenvalue up to the first that fails, its test."""

    n_spikes: int
    most_spikes: int
    shares: Floats
    thresholds: Floats


@dataclass(frozen=True, eq=False)
class Spikes:
    """A Gram matrix in three parts: its spikes, each sample's own noise, and the rest.

    All are in units of the matrix's trace. Only the fits are held, which are N x k.
    """

    gram: Floats
    fits: tuple[Floats, ...]
    """For k = 0, 1, ..., the scores F whose F F' fits the U-centred matrix best at rank k."""
    count: Count

    @property
    def unit(self) -> float:
        return float(self.gram.trace()) or 1.0

    def scaled(self) -> Floats:
        """Return the centred matrix in those units."""
        return _in_units(self.gram)

    def views(self, n_spikes: int) -> Iterator[Floats]:
        """Yield what the fits of rank 0 to `n_spikes` leave of the U-centred matrix."""
        whole, fits = u_centre(self.scaled()), list(self.fits)
        for k in range(n_spikes + 1):
            if k == len(fits):
                fits.append(_fit_one_more(whole, fits[-1]))
            yield _rest(whole, fits[k])

    def rest(self) -> Floats:
        """Return the view without the spikes that were counted."""
        return _rest(u_centre(self.scaled()), self.fits[-1])

    def noise_levels(self) -> Floats:
        """Estimate the squared length of the part of each sample that no spike explains."""
        n, scores = len(self.gram), self.fits[-1]
        left = self.scaled().diagonal() - np.vecdot(scores, scores)
        # Centring leaves each sample (N - 2) / N of its level, and some of all.
        levels: Floats = (left - left.sum() / (n * (n - 1))) * n / (n - 2)
        return levels

    def levelled(self) -> Floats:
        """Return the centred matrix as it would be if all samples were equally noisy.

        The common level is taken off. About it, the levels of one Gaussian population vary by
        twice the variance of the products. Only what goes beyond chance is cut off, or the
        eigenvectors of noise would be flatter than random directions are.
        """
        rest, scores, levels = self.rest(), self.fits[-1], self.noise_levels()
        bound = _CHANCE_DEVIATIONS * math.sqrt(2) * product_deviation(rest)
        excess = np.clip(levels - np.median(levels), -bound, bound)
        return centre(scores @ scores.T + rest + np.diag(excess - excess.mean()))


def most_spikes(n_samples: int) -> int:
    """Return the largest count that leaves one cross-data eigenvalue for the rest."""
    return n_samples // 2 - 2


def find_spikes(gram: Floats) -> Spikes:
    """Fit one spike after another, while the next stands out from both the rest and chance."""
    n, unit = len(gram), gram.trace() or 1.0
    most = most_spikes(n) if n >= _FEWEST_SAMPLES else 0
    whole, fits = u_centre(_in_units(gram)), [np.zeros((n, 0))]
    shares, thresholds = [], []
    for k in itertools.count(1):
        distances = group_distances(gram / unit - fits[-1] @ fits[-1].T)
        shares.append(_leading_share(_rest(whole, fits[-1]), distances))
        thresholds.append(max(_strong_share(k, n - 1), _chance_share(n - 1)))
        if k > most or shares[-1] < thresholds[-1]:
            break
        fits.append(_fit_one_more(whole, fits[-1]))
    count = Count(len(fits) - 1, most, np.array(shares), np.array(thresholds))
    return Spikes(gram, tuple(fits), count)


def cross_data_count(gram: Floats) -> Count:
    """Count as Aoshima and Yata do, from the products of the first half with the second."""
    n = len(gram)
    squares = cross_data_values(gram / (gram.trace() or 1.0)) ** 2
    tails = np.cumsum(squares[::-1])[::-1]
    shares = np.divide(squares, tails, out=np.zeros_like(tails), where=tails > 0)
    thresholds = np.array([_strong_share(k + 1, n) for k in range(len(shares))])
    count = int(np.cumprod(shares >= thresholds)[: most_spikes(n)].sum())
    return Count(count, most_spikes(n), shares[: count + 1], thresholds[: count + 1])


def product_deviation(view: Floats) -> float:
    """Estimate the standard deviation of a product of two samples, the root of tr(Sigma^2)."""
    return float(np.linalg.norm(view)) / math.sqrt(len(view) * (len(view) - 3))


def _strong_share(k: int, n: int) -> float:
    """Restate the paper's stop at (Psi_{k+1} / Psi_k) (1 + k kappa) > 1 as a share of Psi_k."""
    margin = k * math.sqrt(math.log(n) / n)
    return margin / (1 + margin)


def _chance_share(dof: int) -> float:
    """Return a share that noise seldom reaches: the semicircle's edge, 4 / dof, and a margin."""
    return 4.6 / dof + 4 / math.sqrt(dof**3)


def _leading_share(rest: Floats, distances: Floats) -> float:
    """Return the largest eigenvalue's share of the sum of squares.

    The large products of one noisy sample would make an eigenvalue by themselves, so samples
    that are noisier than most are scaled down.
    """
    if not rest.any():
        return 0.0
    levels = distances - np.median(distances) / 2  # the other half is the neighbour's noise
    if (usual := _NOISIEST * np.median(levels)) > ROUNDING:
        rest = _weighted(rest, usual / np.maximum(levels, usual))
    (value,), _ = leading_eigenpairs(rest, 1)
    return float((value / np.linalg.norm(rest)) ** 2)


def _weighted(view: Floats, weights: Floats) -> Floats:
    """U-centre a view anew by weighted least squares, and scale it by the weights' roots."""
    sums, counts = view @ weights, weights.sum() - 2 * weights
    shifts = (sums - (weights / counts) @ sums / (1 + np.sum(weights / counts))) / counts
    scaled: Floats = view - np.add.outer(shifts, shifts)
    scaled *= np.outer(np.sqrt(weights), np.sqrt(weights))
    np.fill_diagonal(scaled, 0)
    return scaled


def _fit_one_more(whole: Floats, scores: Floats) -> Floats:
    """Raise the rank of a least-squares fit by one.

    Taking off k eigencomponents once is not enough. The spikes have lost their diagonal, so about
    1 / N of them would stay, and that outweighs the noise once they pass N sqrt(p). Each further
    step fills the diagonal in from the last fit, until it gains less than the noise of a few
    entries. The rank grows by one at a time, lest what stays of a huge spike be taken for the next.
    """
    rank, rest = scores.shape[1] + 1, _rest(whole, scores)
    for _ in range(_MOST_STEPS):
        before = np.linalg.norm(rest)
        values, vectors = leading_eigenpairs(scores @ scores.T + rest, rank)
        scores = vectors * np.sqrt(np.maximum(values, 0))
        rest = _rest(whole, scores)
        if before**2 - np.linalg.norm(rest) ** 2 <= (2 * product_deviation(rest)) ** 2:
            break
    return scores


def _rest(whole: Floats, scores: Floats) -> Floats:
    rest = whole - u_centre(scores @ scores.T)
    # Whatever is scaled by the rest would blow rounding error up into a finding.
    return rest if np.linalg.norm(rest) > ROUNDING else np.zeros_like(rest)


def _in_units(gram: Floats) -> Floats:
    """Centre a matrix and divide it by its trace, so that no fourth power of the data overflows."""
    return centre(gram) / (gram.trace() or 1.0)
