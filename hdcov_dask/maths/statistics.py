"""The statistics of the covariance tests. All but Q2 are standard normal under their null.

"Ishii" is Ishii, Yata and Aoshima, "Tests for high-dimensional covariance structures under the
non-strongly spiked eigenvalue model"; "Fisher" is Fisher (2012).
"""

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


def ecdm_known(scatter: Scatter, norm_sum: Floats | float, null_square: float) -> Statistic:
    """Ishii (7) and (10), given avg(y1' Sigma* y1 + y2' Sigma* y2) and tr(Sigma*^2)."""
    square = scatter.pair_means.squared_product
    delta = square + null_square - norm_sum
    return Statistic(scatter.effective_size * delta / (2 * null_square), delta, square)


def ecdm_scales(scatter: Scatter, total: Floats | float, rank_one_squares: float) -> Statistic:
    """Ishii (15), given U of (14) and the sum of its rank-one terms' squares."""
    if np.any(total <= _ROUNDING * scatter.trace**2 / scatter.n_features):
        raise InputError(
            "The ECDM test cannot estimate the scale: no feature varies in both halves of the "
            "samples, as when all samples but one are identical. Check the data for repeats."
        )
    square = scatter.pair_means.squared_product
    delta = square - total
    spread = _null_spread(total, rank_one_squares)
    return Statistic(scatter.effective_size * delta / (2 * spread), delta, square)


def ecdm_identity(scatter: Scatter) -> Statistic:
    """Ishii (10) for Sigma* = I, with the factors u that section 2.4 drops."""
    return ecdm_known(scatter, scatter.pair_means.norm_sum, scatter.n_features)


def ecdm_sphericity(scatter: Scatter) -> Statistic:
    """Ishii, section 4.1."""
    return ecdm_scales(scatter, scatter.pair_means.norm_product / scatter.n_features, 0)


def chen_identity(scatter: Scatter) -> Statistic:
    """Chen, Zhang and Zhong (2010): Ishii, remark 2.2, with its missing factor 2."""
    square, p = scatter.u_statistic, scatter.n_features
    delta = square - 2 * scatter.trace + p
    return Statistic(scatter.effective_size * delta / (2 * p), delta, square)


def chen_sphericity(scatter: Scatter) -> Statistic:
    """Chen, Zhang and Zhong (2010)."""
    return _against_mean_variance(scatter, scatter.u_statistic, scatter.effective_size)


def srivastava_sphericity(scatter: Scatter) -> Statistic:
    """Srivastava (2005): n (a_2 / a_1^2 - 1) / 2."""
    return _against_mean_variance(scatter, scatter.trace_power(2), scatter.dof)


def srivastava_diagonal(scatter: Scatter, squares: float, fourth_powers: float) -> Statistic:
    """Ishii (17), given the sums of the variances' squares and fourth powers.

    The factor n / (n + 2), where c_n is printed, is the one that leaves no bias.
    """
    n, square = scatter.dof, scatter.trace_power(2)
    total = n / (n + 2) * squares
    delta = square - total
    return Statistic(n * delta / (2 * _null_spread(total, fourth_powers)), delta, square)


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
    return _with_identity_estimates(scatter, (n * distance - 1) / 2)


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
    return _with_identity_estimates(scatter, bartlett * p * divergence)


def _with_identity_estimates(scatter: Scatter, value: Floats) -> Statistic:
    square = scatter.trace_power(2)
    return Statistic(value, square - 2 * scatter.trace + scatter.n_features, square)


def _against_mean_variance(scatter: Scatter, square: Floats, size: int) -> Statistic:
    null_square = scatter.trace**2 / scatter.n_features
    delta = square - null_square
    return Statistic(size * delta / (2 * null_square), delta, square)


def _null_spread(total: Floats | float, rank_one_squares: float) -> Floats:
    """Return sqrt(total^2 - rank_one_squares), without squaring what may overflow."""
    remainder = 1 - rank_one_squares / total / total
    if np.any(remainder <= _ROUNDING):
        raise InputError(
            "One feature or direction holds nearly all the variance, which leaves this test "
            "no null variance. Check that several features vary; if their units differ, use "
            "hd.summarize(data, standardize=True) for the diagonal test."
        )
    return np.asarray(total * np.sqrt(remainder))
