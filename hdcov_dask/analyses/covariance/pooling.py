"""What the covariance tests share: the pooled scatter, and the checks of their assumptions."""

import math

from scipy import special

from hdcov_dask.analyses.results import TestResult
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError
from hdcov_dask.maths.nulls import PValue, normal_tail
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.statistics import Statistic
from hdcov_dask.summary import Summary, find_term, memo, require_term
from hdcov_dask.summary.terms import MOMENTS

_VARIANCE_RANGE = 1e120
"""Mean variances between its inverse and itself have squares that float64 can add up."""


def pooled_scatter(summary: Summary, design: Design) -> Scatter:
    """Return the scatter within groups. A summary keeps it, with all that it has computed."""
    key = ("scatter", design)
    scatter = memo(summary, key, lambda: Scatter(summary.gram, design, summary.n_features))
    if scatter.trace * scatter.dof <= 1e-13 * summary.gram.trace():
        raise InputError(
            "The data has no variance within groups, to rounding: the samples of each group are "
            "identical. Check the labels, or leave out groups."
        )
    variance = scatter.trace / scatter.n_features
    if not 1 / _VARIANCE_RANGE < variance < _VARIANCE_RANGE:
        raise InputError(
            f"The features' mean variance is {variance:.3g}, whose square is too near the limits "
            "of float64: rescale the data by a constant."
        )
    return scatter


def require_order(scatter: Scatter, order: int, *, need: str) -> None:
    """Refuse a scatter with too few degrees of freedom to estimate tr(Sigma^order)."""
    if scatter.dof < order:
        n_samples = scatter.design.n_samples
        raise InputError(
            f"{need} estimates tr(Sigma^{order}), which needs at least "
            f"{n_samples + order - scatter.dof} samples, got {n_samples}: add samples, or use "
            "lower powers of Sigma."
        )


def make_result(
    scatter: Scatter,
    statistic: Statistic,
    *,
    hypothesis: str,
    method: str,
    pvalue: PValue | None = None,
    calibration: str = "asymptotic",
    **estimates: float,
) -> TestResult:
    """Label a statistic. Unless a p-value is given, it is that of a standard normal."""
    pvalue = pvalue or normal_tail(float(statistic.value))
    return TestResult(
        hypothesis=hypothesis,
        method=method,
        statistic=float(statistic.value),
        pvalue=pvalue.value,
        log10_pvalue=pvalue.log10,
        calibration=calibration,
        n_samples=scatter.design.n_samples,
        n_features=scatter.n_features,
        estimates={
            "delta": float(statistic.delta),
            "trace_of_square": float(statistic.trace_of_square),
            **estimates,
        },
    )


def estimate_kurtosis(summary: Summary, design: Design) -> float:
    """Return the features' mean fourth cumulant over the square of their mean variance."""
    _, _, cumulants = require_term(summary, MOMENTS, design, need='kurtosis="estimate"').sums
    variance = pooled_scatter(summary, design).trace / summary.n_features
    return float(cumulants / summary.n_features / variance**2)


def evident_kurtosis(summary: Summary, design: Design) -> float:
    """Return the same if the summary holds it and it is beyond chance, and otherwise zero."""
    if find_term(summary, MOMENTS, design) is None:
        return 0.0
    estimate = estimate_kurtosis(summary, design)
    normal_error = math.sqrt(24 / (summary.n_features * (design.sizes - 3).sum()))
    return estimate if abs(estimate) > 4 * normal_error else 0.0


def refuse_standardized(summary: Summary, design: Design, *, need: str) -> None:
    """Refuse features that were divided by their sample standard deviation, here or before."""
    if summary.audit.standardized:
        cause = "they were read with standardize=True"
    elif _variances_agree(summary, design) or _variances_agree(
        summary, Design.one_group(design.n_samples)
    ):
        cause = "their sample variances agree far more closely than chance allows"
    else:
        return
    raise InputError(
        f"{need} is not valid for standardized features, and {cause}. Use the unscaled data, "
        "or hd.diagonal_test, which asks whether the features are uncorrelated."
    )


def _variances_agree(summary: Summary, design: Design) -> bool:
    """Tell whether the sample variances spread much less than those of one distribution."""
    term = find_term(summary, MOMENTS, design)
    p = summary.n_features - summary.audit.n_constant
    if term is None or p < 10:  # a few features of whole numbers can tie by chance
        return False
    scatter = pooled_scatter(summary, design)
    squares, _, cumulants = term.sums
    equal = scatter.trace**2 / p
    by_chance = 2 * equal / scatter.dof + cumulants / design.n_samples
    spread = max(squares - equal, 0)
    return bool(spread < by_chance / 10 and special.chdtr(p - 1, p * spread / by_chance) < 1e-9)
