"""The effective dimension tr(Sigma)^2 / tr(Sigma^2), with a jackknife interval in O(N^2)."""

import math

import numpy as np
from scipy import special

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.gram import residual_shares, u_centre, u_dof
from hdcov_dask.maths.scatter import Scatter

_ROUNDING = 1e-24
"""Of A, relative to tr(S)^2. Samples that are orthogonal by construction have no more."""


def dimension(scatter: Scatter) -> Floats:
    """Return the ratio of the two U-statistics. It is at least 1, and by chance may exceed p."""
    return scatter.squared_trace / np.maximum(scatter.u_statistic, _ROUNDING * scatter.trace**2)


def left_out_dimensions(scatter: Scatter) -> Floats:
    """Return the same without each sample in turn, for one Gram matrix.

    Leaving sample i out is fitting its indicator too, which takes from the residuals E and the
    U-residuals U only what their row i holds. The shares of U are exact for groups.
    """
    design, n, squares = scatter.design, scatter.dof - 1, scatter.squares
    shares = residual_shares(design)
    rows = np.square(design.residual_gram(scatter.gram)).sum(axis=1)
    trace = squares.sum() - squares / shares
    square = rows.sum() - 2 * rows / shares + (squares / shares) ** 2

    projector = design.residual_gram(np.eye(design.n_samples))
    u_shares = shares[:, None] - 2 * projector**2 / (2 * shares - 1)
    np.fill_diagonal(u_shares, 1)
    u_squares = np.square(u_centre(scatter.gram, design))
    left = u_squares.sum() - 2 * (u_squares / u_shares).sum(axis=1)
    u_statistic = np.maximum(left / (2 * (u_dof(design) - n)), _ROUNDING * scatter.trace**2)
    return np.asarray(1 + np.maximum(trace**2 - square, 0) / (n * (n - 1)) / u_statistic)


def dimension_interval(scatter: Scatter, confidence: float) -> tuple[float, float]:
    """Return the jackknife interval, on the scale of logarithms, cut to lie between 1 and p."""
    design, p = scatter.design, scatter.n_features
    if design.n_samples == MIN_SAMPLES:  # the others leave no U-residuals
        return 1.0, float(p)
    error = math.sqrt(design.n_samples - 1) * np.log(left_out_dimensions(scatter)).std()
    reach = special.stdtrit(design.dof, (1 + confidence) / 2) * error
    factor, estimate = math.exp(min(reach, 700)), float(dimension(scatter))
    low, high = np.clip([estimate / factor, estimate * factor], 1, p)
    return float(low), float(high)
