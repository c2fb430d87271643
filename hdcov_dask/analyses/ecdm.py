"""The two ECDM tests of a structure, given what the pass collected for it."""

import math

import numpy as np

from hdcov_dask.analyses.pooling import make_result, pooled_scatter
from hdcov_dask.analyses.results import TestResult
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError
from hdcov_dask.maths.statistics import ecdm_known, ecdm_scales
from hdcov_dask.summary import Summary


@np.errstate(over="ignore")  # TestResult refuses what is not finite
def known_test(
    summary: Summary,
    design: Design,
    *,
    hypothesis: str,
    norm_sum: float,
    trace_of_square: float,
) -> TestResult:
    """Test Sigma = Sigma*, given avg(y1' Sigma* y1 + y2' Sigma* y2) and tr(Sigma*^2)."""
    if not 0 < trace_of_square < math.inf:
        raise InputError(
            f"The squares of the known covariance add up to {trace_of_square:g}: it must not be "
            "zero, and values of extreme size must be rescaled together with the data."
        )
    scatter = pooled_scatter(summary, design)
    statistic = ecdm_known(scatter, norm_sum, trace_of_square)
    return make_result(scatter, statistic, hypothesis=hypothesis, method="ecdm")


def scales_test(
    summary: Summary,
    design: Design,
    *,
    hypothesis: str,
    total: float,
    rank_one_squares: float,
) -> TestResult:
    """Test a structure of unknown scales, given U and the sum of U_s^2 over its rank-one parts."""
    scatter = pooled_scatter(summary, design)
    statistic = ecdm_scales(scatter, total, rank_one_squares)
    return make_result(scatter, statistic, hypothesis=hypothesis, method="ecdm")
