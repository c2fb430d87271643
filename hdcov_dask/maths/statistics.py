"""The statistics of the covariance tests. All but Q2 are standard normal under their null.

"Ishii" is Ishii, Yata and Aoshima, "Tests for high-dimensional covariance structures under the
non-strongly spiked eigenvalue model"; "Fisher" is Fisher (2012).
"""

import math
from typing import NamedTuple

import numpy as np

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.trace_powers import Contrast

_ROUNDING = 1e-12


class Statistic(NamedTuple):
    """A statistic and the estimates behind it, each with the batch shape of the scatter."""

    value: Floats
    delta: Floats
    """The squared Frobenius distance of Sigma from the hypothesis."""
    trace_of_square: Floats
    """tr(Sigma^2)."""
    excess: Floats
    """Delta over the null's tr(Sigma^2): what the laws of `calibration` describe."""


def ecdm_known(scatter: Scatter, norm_sum: Floats | float, null_square: float) -> Statistic:
    """Ishii (7) and (10), given avg(y1' Sigma* y1 + y2' Sigma* y2) and tr(Sigma*^2)."""
    square = scatter.pair_means.squared_product
    return _relative(square, square + null_square - norm_sum, null_square, scatter.effective_size)


def ecdm_scales(scatter: Scatter, total: Floats | float, squares: Floats | float) -> Statistic:
    """Ishii (15), given U of (14) and the sum of its rank-one terms' squares."""
    square, spread = scatter.pair_means.squared_product, _null_spread(scatter, total, squares)
    return _relative(square, square - total, spread, scatter.effective_size)


def ecdm_identity(scatter: Scatter) -> Statistic:
    """Ishii (10) for Sigma* = I, with the factors u that section 2.4 drops."""
    return ecdm_known(scatter, scatter.pair_means.norm_sum, scatter.n_features)


def ecdm_sphericity(scatter: Scatter) -> Statistic:
    """Ishii, section 4.1."""
    return ecdm_scales(scatter, scatter.pair_means.norm_product / scatter.n_features, 0)


def u_scales(scatter: Scatter, total: Floats | float, squares: Floats | float) -> Statistic:
    """Ishii (15) with U-statistics in place of the ECDM averages, and their exact variance."""
    square, spread = scatter.u_statistic, _null_spread(scatter, total, squares)
    return _relative(square, square - total, spread, math.sqrt(2 * scatter.projector.u_dof))


def u_known(scatter: Scatter, norm_sum: Floats | float, null_square: float) -> Statistic:
    """Ishii (10) in the same way, given 2 tr(Sigma* S) and tr(Sigma*^2)."""
    square, size = scatter.u_statistic, math.sqrt(2 * scatter.projector.u_dof)
    return _relative(square, square - norm_sum + null_square, null_square, size)


def u_identity(scatter: Scatter) -> Statistic:
    """Chen's statistic, over its exact standard error for large p."""
    return u_known(scatter, 2 * scatter.trace, scatter.n_features)


def u_sphericity(scatter: Scatter) -> Statistic:
    """The same for one unknown scale."""
    return u_scales(scatter, scatter.squared_trace / scatter.n_features, 0)


def chen_identity(scatter: Scatter) -> Statistic:
    """Chen, Zhang and Zhong (2010): Ishii, remark 2.2, with its missing factor 2."""
    statistic = u_identity(scatter)
    return statistic._replace(value=scatter.effective_size * statistic.excess / 2)


def chen_sphericity(scatter: Scatter) -> Statistic:
    """Chen, Zhang and Zhong (2010). The excess is free of the bias of tr(S)^2."""
    statistic = _against_mean_variance(scatter, scatter.u_statistic, scatter.effective_size)
    return statistic._replace(excess=u_sphericity(scatter).excess)


def srivastava_sphericity(scatter: Scatter) -> Statistic:
    """Srivastava (2005): n (a_2 / a_1^2 - 1) / 2."""
    return _against_mean_variance(scatter, scatter.trace_power(2), scatter.dof)


def srivastava_diagonal(
    scatter: Scatter, squares: Floats | float, fourth_powers: Floats | float
) -> Statistic:
    """Ishii (17), given the sums of the variances' squares and fourth powers.

    The factor n / (n + 2), where c_n is printed, is the one that leaves no bias.
    """
    n, square = scatter.dof, scatter.trace_power(2)
    total = n / (n + 2) * squares
    return _relative(square, square - total, _null_spread(scatter, total, fourth_powers), n)


def contrast_identity(scatter: Scatter, contrast: Contrast) -> Statistic:
    """T_S, T_1, T_2 or T: the estimate of a contrast over its standard error."""
    n, p = scatter.dof, scatter.n_features
    terms = (
        weight * (scatter.trace_power(k) / p if k else 1)
        for k, weight in enumerate(contrast.weights)
        if weight
    )
    return _with_identity_estimates(scatter, np.asarray(sum(terms)) / contrast.null_error(n, p))


def ledoit_wolf_identity(scatter: Scatter) -> Statistic:
    """T_W of Fisher (7), in which tr(S^2) - tr(S)^2 / n is n times the eigenvalues' variance."""
    n, p = scatter.dof, scatter.n_features
    distance = (n * scatter.eigenvalues.var(axis=-1) - 2 * scatter.trace) / p + 1
    statistic = _with_identity_estimates(scatter, (n * distance - 1) / 2)
    return statistic._replace(excess=2 * (n * statistic.value + 1) / ((n - 1) * (n + 2)))


def likelihood_ratio_identity(scatter: Scatter) -> Statistic:
    """Q_2 of Fisher (6), which is chi-square on n (n + 1) / 2 degrees of freedom."""
    n, p = scatter.dof, scatter.n_features
    ratios = scatter.eigenvalues * (n / p)
    if np.any(ratios[..., 0] <= n * np.finfo(float).eps * ratios[..., -1]):
        raise InputError(
            f"The srivastava_lrt test needs a sample covariance of rank {n}, but the samples are "
            'linearly dependent: remove duplicates, or use method="srivastava".'
        )
    bartlett = 1 - (2 * n + 1) / (6 * p)
    divergence = (ratios - 1 - np.log(ratios)).sum(axis=-1)
    statistic = _with_identity_estimates(scatter, bartlett * p * divergence)
    return statistic._replace(excess=statistic.value / (n * (n + 1) / 2) - 1)


def _relative(square: Floats, delta: Floats, scale: Floats | float, size: float) -> Statistic:
    """Return size / 2 times delta / scale, the form of every statistic built on tr(Sigma^2)."""
    return Statistic(size * delta / (2 * scale), delta, square, delta / scale)


def _with_identity_estimates(scatter: Scatter, value: Floats) -> Statistic:
    square, p = scatter.trace_power(2), scatter.n_features
    delta = square - 2 * scatter.trace + p
    return Statistic(value, delta, square, delta / p)


def _against_mean_variance(scatter: Scatter, square: Floats, size: int) -> Statistic:
    null_square = scatter.trace**2 / scatter.n_features
    return _relative(square, square - null_square, null_square, size)


def _null_spread(scatter: Scatter, total: Floats | float, squares: Floats | float) -> Floats:
    """Return sqrt(total^2 - squares), without squaring what may overflow."""
    if np.any(total <= _ROUNDING * scatter.trace**2 / scatter.n_features):
        raise InputError(
            "The test cannot estimate the scale: no feature varies in both halves of the "
            "samples, as when all samples but one are identical. Check the data for repeats."
        )
    remainder = 1 - squares / total / total
    if np.any(remainder <= _ROUNDING):
        raise InputError(
            "One feature or direction holds nearly all the variance, which leaves this test "
            "no null variance. Check that several features vary; if their units differ, use "
            "hd.summarize(data, standardize=True) for the diagonal test."
        )
    return np.asarray(total * np.sqrt(remainder))
