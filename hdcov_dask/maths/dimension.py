"""The effective dimension tr(Sigma)^2 / tr(Sigma^2), with a jackknife interval in O(N^2)."""

import math

import numpy as np
from scipy import special

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.gram import u_centre
from hdcov_dask.maths.scatter import Scatter

_ROUNDING = 1e-24
"""Of A, relative to tr(S)^2. Samples that are orthogonal by construction have no more."""


def dimension(scatter: Scatter) -> Floats:
    """Return the ratio of the two U-statistics. It is at least 1, and by chance may exceed p."""
    return scatter.squared_trace / np.maximum(scatter.u_statistic, _ROUNDING * scatter.trace**2)


def left_out_dimensions(scatter: Scatter) -> Floats:
    """Return the same without each sample in turn, for one Gram matrix.

    Leaving sample i out is fitting its indicator too, which takes from the residuals E and the
    U-residuals U only what their row i holds.
    """
    projector, n, squares = scatter.projector, scatter.dof - 1, scatter.squares
    rows = np.square(projector.residual_gram(scatter.gram)).sum(axis=1)
    lost = projector.over_shares(squares)
    trace, square = squares.sum() - lost, rows.sum() - 2 * projector.over_shares(rows) + lost**2

    u_squares = np.square(u_centre(scatter.gram, projector))
    left = u_squares.sum() - 2 * (u_squares / _u_shares(scatter.design)).sum(axis=1)
    u_statistic = np.maximum(left / (2 * (projector.u_dof - n)), _ROUNDING * scatter.trace**2)
    return np.asarray(1 + np.maximum(trace**2 - square, 0) / (n * (n - 1)) / u_statistic)


def _u_shares(design: Design) -> Floats:
    """Return how much of what leaves with a sample each entry of its row of U shows.

    That is exact for groups. With covariates a row has one share, which is right on average.
    """
    projector = design.projector
    shares, r = projector.shares, projector.matrix()
    if not design.has_covariates:
        return shares[:, None] - 2 * r**2 / (2 * shares - 1) * (1 - np.eye(len(r)))
    diagonal, factor, sign, _ = projector.unmixing
    unmixed = projector.residual_gram((np.diag(diagonal) + sign * factor @ factor.T) * r)
    expected = shares * (design.dof + 1) - 2 * unmixed.diagonal()  # a row's squares, over A
    return np.where(expected > 1e-8, expected / (design.dof - 1), np.inf)[:, None]


def dimension_interval(scatter: Scatter, confidence: float) -> tuple[float, float]:
    """Return the jackknife interval, on the scale of logarithms, cut to lie between 1 and p."""
    projector, p = scatter.projector, scatter.n_features
    if projector.u_dof < projector.dof:  # the others leave no U-residuals
        return 1.0, float(p)
    logs, shares = np.log(left_out_dimensions(scatter)), projector.shares
    error = math.sqrt(shares @ (logs - np.average(logs, weights=shares)) ** 2)  # as Wu weighs them
    reach = special.stdtrit(projector.dof, (1 + confidence) / 2) * error
    factor, estimate = math.exp(min(reach, 700)), float(dimension(scatter))
    low, high = np.clip([estimate / factor, estimate * factor], 1, p)
    return float(low), float(high)
