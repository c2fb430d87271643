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

from hdcov_dask.core.design import Design
from hdcov_dask.core.projector import Projector
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.maths.components import ROUNDING, cross_data_values, leading_eigenpairs
from hdcov_dask.maths.gram import residual_squares, u_centre, u_centre_square
from hdcov_dask.maths.neighbours import group_distances

_MOST_STEPS = 200
_CHANCE_DEVIATIONS = 3
_NOISIEST = 1.5
"""In the count, no sample weighs more than one with this multiple of the median noise level."""
_FEWEST_DOF = 8
"""With fewer, no matrix with a zero diagonal has an eigenvalue that noise could not give."""


class Count(NamedTuple):
    """The count and its limit, and for each eigenvalue up to the first that fails, its test."""

    n_spikes: int
    most_spikes: int
    shares: Floats
    thresholds: Floats


@dataclass(frozen=True, eq=False)
class Spikes:
    """A Gram matrix's residuals in three parts: spikes, each sample's own noise, and the rest.

    All are in units of the matrix's trace. Only the fits are held, which are N x k.
    """

    gram: Floats
    design: Design
    fits: tuple[Floats, ...]
    """For k = 0, 1, ..., the scores F whose F F' fits the U-centred matrix best at rank k."""
    count: Count

    @property
    def unit(self) -> float:
        return float(self.gram.trace()) or 1.0

    def scaled(self) -> Floats:
        """Return the residuals in those units."""
        return _in_units(self.gram, self.design.projector)

    def whole(self) -> Floats:
        """Return the U-residuals in those units."""
        return u_centre(self.gram / self.unit, self.design.projector)

    def fits_up_to(self, n_spikes: int, whole: Floats) -> list[Floats]:
        """Return the fits of rank 0 to `n_spikes`, also beyond the count."""
        projector, fits = self.design.projector, list(self.fits)
        while len(fits) <= n_spikes:
            rest = rest_of(whole, fits[-1], projector)
            fits.append(_fit_one_more(whole, fits[-1], rest, projector)[0])
        return fits[: n_spikes + 1]

    def views(self, n_spikes: int) -> Iterator[Floats]:
        """Yield what the fits of rank 0 to `n_spikes` leave of the U-residuals."""
        whole, projector = self.whole(), self.design.projector
        return (rest_of(whole, scores, projector) for scores in self.fits_up_to(n_spikes, whole))

    def rest(self) -> Floats:
        """Return the view without the spikes that were counted."""
        return rest_of(self.whole(), self.fits[-1], self.design.projector)

    def filled(self) -> Floats:
        """Return the residuals without the samples' own noise: the spikes and the rest."""
        return self.fits[-1] @ self.fits[-1].T + self.rest()

    def noise_levels(self) -> Floats:
        """Estimate the squared length of the part of each sample that no spike explains."""
        scores, projector = self.fits[-1], self.design.projector
        squares = residual_squares(self.gram, projector) / self.unit
        return projector.own_levels(squares - np.vecdot(scores, scores))

    def levelled(self) -> Floats:
        """Return the residuals as they would be if all samples were equally noisy.

        The common level is taken off. About it, the levels of one Gaussian population vary by
        twice the variance of the products. Only what goes beyond chance is cut off, or the
        eigenvectors of noise would be flatter than random directions are.
        """
        rest, scores, levels = self.rest(), self.fits[-1], self.noise_levels()
        projector = self.design.projector
        bound = _CHANCE_DEVIATIONS * math.sqrt(2) * product_deviation(rest, projector)
        excess = np.clip(levels - np.median(levels), -bound, bound)
        return projector.residual_gram(scores @ scores.T + rest + np.diag(excess - excess.mean()))

    def of_samples(self, positions: Ints) -> "Spikes":
        """Fit the design and the spikes anew to some of the samples."""
        return find_spikes(self.gram[np.ix_(positions, positions)], self.design.select(positions))


def most_spikes(n_samples: int) -> int:
    """Return the largest count that leaves one cross-data eigenvalue for the rest."""
    return n_samples // 2 - 2


def find_spikes(gram: Floats, design: Design | None = None) -> Spikes:
    """Fit one spike after another, while the next stands out from both the rest and chance."""
    design = design or Design.one_group(len(gram))
    projector, dof = design.projector, design.dof
    most = most_spikes(dof + 1) if dof >= _FEWEST_DOF else 0
    scaled = _in_units(gram, projector)
    whole, fits = u_centre(scaled, projector), [np.zeros((len(gram), 0))]
    rest, shares, thresholds = rest_of(whole, fits[0], projector), [], []
    for k in itertools.count(1):
        distances = group_distances(scaled, without=fits[-1])
        shares.append(_leading_share(rest, distances, projector))
        thresholds.append(max(_strong_share(k, dof), _chance_share(dof)))
        if k > most or shares[-1] < thresholds[-1]:
            break
        scores, rest = _fit_one_more(whole, fits[-1], rest, projector)
        fits.append(scores)
    count = Count(len(fits) - 1, most, np.array(shares), np.array(thresholds))
    return Spikes(gram, design, tuple(fits), count)


def cross_data_count(gram: Floats) -> Count:
    """Count as Aoshima and Yata do, from the products of the first half with the second."""
    n = len(gram)
    squares = cross_data_values(gram / (gram.trace() or 1.0)) ** 2
    tails = np.cumsum(squares[::-1])[::-1]
    shares = np.divide(squares, tails, out=np.zeros_like(tails), where=tails > 0)
    thresholds = np.array([_strong_share(k + 1, n) for k in range(len(shares))])
    count = int(np.cumprod(shares >= thresholds)[: most_spikes(n)].sum())
    return Count(count, most_spikes(n), shares[: count + 1], thresholds[: count + 1])


def product_deviation(view: Floats, projector: Projector) -> float:
    """Estimate the standard deviation of a product of two samples, the root of tr(Sigma^2)."""
    return float(np.linalg.norm(view)) / math.sqrt(2 * max(1, projector.u_dof))


def _strong_share(k: int, n: int) -> float:
    """Restate the paper's stop at (Psi_{k+1} / Psi_k) (1 + k kappa) > 1 as a share of Psi_k."""
    margin = k * math.sqrt(math.log(n) / n)
    return margin / (1 + margin)


def _chance_share(dof: int) -> float:
    """Return a share that noise seldom reaches: the semicircle's edge, 4 / dof, and a margin."""
    return 4.6 / dof + 4 / math.sqrt(dof**3)


def _leading_share(rest: Floats, distances: Floats, projector: Projector) -> float:
    """Return the largest eigenvalue's share of the sum of squares.

    The large products of one noisy sample would make an eigenvalue by themselves, so samples
    that are noisier than most are scaled down.
    """
    if not rest.any():
        return 0.0
    levels = distances - np.median(distances) / 2  # the other half is the neighbour's noise
    if (usual := _NOISIEST * np.median(levels)) > ROUNDING:
        factors = np.sqrt(usual / np.maximum(levels, usual))
        if factors.min() < 1:
            rest = u_centre(rest * np.outer(factors, factors), projector.weighted(factors))
    (value,), _ = leading_eigenpairs(rest, 1, tol=1e-6)  # its error is about the square of that
    return float((value / np.linalg.norm(rest)) ** 2)


def _fit_one_more(
    whole: Floats, scores: Floats, rest: Floats, projector: Projector
) -> tuple[Floats, Floats]:
    """Raise the rank of a least-squares fit by one, and return it with its new rest.

    Taking off k eigencomponents once is not enough. The spikes have lost their diagonal, so about
    1 / N of them would stay, and that outweighs the noise once they pass N sqrt(p). Each further
    step fills the diagonal in from the last fit, until it gains less than the noise of a few
    entries. The rank grows by one at a time, lest what stays of a huge spike be taken for the next.
    """
    rank, left = scores.shape[1] + 1, np.vdot(rest, rest)
    for _ in range(_MOST_STEPS):
        values, vectors = leading_eigenpairs(rest, rank, plus=scores)
        scores = vectors * np.sqrt(np.maximum(values, 0))
        rest = rest_of(whole, scores, projector)
        before, left = left, np.vdot(rest, rest)
        if before - left <= 2 * left / max(1, projector.u_dof):
            break
    return scores, rest


def rest_of(whole: Floats, scores: Floats, projector: Projector) -> Floats:
    """Return what a fit leaves of the U-residuals."""
    fitted = u_centre_square(scores, projector)
    rest = np.subtract(whole, fitted, out=fitted)
    # Whatever is scaled by the rest would blow rounding error up into a finding.
    return rest if np.linalg.norm(rest) > ROUNDING else np.zeros_like(rest)


def _in_units(gram: Floats, projector: Projector) -> Floats:
    """Divide the residuals by the matrix's trace, so that no fourth power of the data overflows."""
    return projector.residual_gram(gram) / (gram.trace() or 1.0)
