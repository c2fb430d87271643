"""Estimates of the squared distance between two means, with their variances when it is zero.

``first`` marks the samples of the first group. Sections and equations are those of Aoshima and
Yata, "High-dimensional two-sample tests under strongly spiked eigenvalue models".
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hdcov_dask.core.types import Floats, Mask
from hdcov_dask.maths import components
from hdcov_dask.maths.gram import u_centre


class Distance(NamedTuple):
    """An estimate of a squared distance between the means."""

    estimate: float
    null_variance: float
    """K_1 of section 2."""


class SpikedGroup(NamedTuple):
    """One group, with its strong spikes set apart."""

    members: Mask
    spikes: components.Components
    rest_trace: float
    """tr(Sigma) without the spikes."""
    rest_trace_of_square: float
    """tr(Sigma^2) without the spikes: the paper's Psi."""

    @property
    def is_spiked(self) -> bool:
        """Tell whether the spikes hold a third of tr(Sigma^2). Noise counted as one holds less."""
        return bool(2 * np.sum(self.spikes.eigenvalues**2) > self.rest_trace_of_square)


class PowerCurve(NamedTuple):
    """The asymptotic power of Theorem 2, as a function of the squared distance."""

    null_error: float
    """The square root of K_1."""
    growth: float
    """K_2 over the squared distance."""

    def at(self, squared_distance: float, alpha: float) -> float:
        """Return the power of a test of level `alpha`."""
        error = np.hypot(self.null_error, np.sqrt(self.growth) * np.sqrt(squared_distance))
        critical = -special.ndtri(alpha) * self.null_error
        return float(special.ndtr((squared_distance - critical) / error))


def squared_distance(gram: Floats, first: Mask) -> float:
    """Return T(I, I), the unbiased estimate of Chen and Qin. It needs no origin."""
    within = sum(_off_diagonal_mean(gram[np.ix_(own, own)]) for own in (first, ~first))
    return float(within - 2 * gram[np.ix_(first, ~first)].mean())


def distance(gram: Floats, first: Mask) -> Distance:
    """Add its variance, with each tr(Sigma^2) estimated by its U-statistic."""
    blocks = [u_centre(gram[np.ix_(own, own)]) for own in (first, ~first)]
    traces_of_squares = [float(np.sum(u**2)) / (len(u) * (len(u) - 3)) for u in blocks]
    cross = components.centred_cross(gram[np.ix_(first, ~first)])
    return Distance(squared_distance(gram, first), _null_variance(traces_of_squares, cross))


def set_spikes_apart(gram: Floats, members: Mask, dual: components.Dual, k: int) -> SpikedGroup:
    """Estimate a group's first k components, and what is left without them."""
    spikes = components.noise_reduction(dual, k)
    rest = components.cross_data_values(gram[np.ix_(members, members)])[k:]
    rest_trace = dual.values.sum() - spikes.eigenvalues.sum()
    return SpikedGroup(members, spikes, float(rest_trace), float(rest @ rest))


def distance_without_spikes(gram: Floats, one: SpikedGroup, two: SpikedGroup) -> Distance:
    """Return the estimate T_* of section 3.2, which depends on the origin of `gram`."""
    (within_one, mean_one), (within_two, mean_two) = _despike(gram, one), _despike(gram, two)
    across = gram[np.ix_(one.members, two.members)]
    estimate = within_one + within_two - 2 * mean_one @ across @ mean_two

    cross, left, right = components.centred_cross(across), _frame(one), _frame(two)
    cross -= left @ (left.T @ cross)
    cross -= cross @ right @ right.T
    traces_of_squares = [one.rest_trace_of_square, two.rest_trace_of_square]
    return Distance(float(estimate), _null_variance(traces_of_squares, cross))


def spike_agreement(gram: Floats, one: SpikedGroup, two: SpikedGroup) -> float:
    """Estimate the cosine between the spiked parts of the two covariance matrices.

    It is near 1 when the spikes share their directions, and near 0 when they are orthogonal or
    only one group has any.
    """
    norms = [np.linalg.norm(group.spikes.eigenvalues) for group in (one, two)]
    if not all(norms):
        return float(not any(norms))
    cross = components.centred_cross(gram[np.ix_(one.members, two.members)])
    return min(1.0, float(np.sum((_frame(one).T @ cross @ _frame(two)) ** 2) / np.prod(norms)))


def power_curve(
    null: Distance, one: SpikedGroup, two: SpikedGroup, n_features: int, unit: float
) -> PowerCurve:
    """Return the power against a shift in a direction of average variance, in the data's units.

    `unit` is the number that the Gram matrix was divided by.
    """
    growth = 4 * sum(group.rest_trace / group.members.sum() for group in (one, two)) / n_features
    return PowerCurve(float(np.sqrt(null.null_variance) * unit), float(growth * unit))


def _despike(gram: Floats, group: SpikedGroup) -> tuple[float, Floats]:
    """Without the spikes: the mean product within the group, and the coefficients of its mean."""
    own, coefficients = gram[np.ix_(group.members, group.members)], group.spikes.coefficients
    scores = components.bias_reduced_scores(own, coefficients)
    mean = 1 / len(own) - coefficients @ scores.mean(axis=0)
    return _off_diagonal_mean(own - scores @ scores.T), mean


def _frame(group: SpikedGroup) -> Floats:
    """Return the spikes' unit dual eigenvectors."""
    frame: Floats = group.spikes.scores / np.linalg.norm(group.spikes.scores, axis=0)
    return frame


def _off_diagonal_mean(matrix: Floats) -> float:
    return float(matrix.sum() - matrix.trace()) / (len(matrix) * (len(matrix) - 1))


def _null_variance(traces_of_squares: list[float], cross: Floats) -> float:
    sizes = np.array(cross.shape)
    within = np.sum(traces_of_squares / (sizes * (sizes - 1)))
    return float(2 * within + 4 * np.mean(cross**2))
