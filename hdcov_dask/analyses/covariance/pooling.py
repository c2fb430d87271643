"""What the covariance tests share: the scatter within groups, and the labels of a result."""

from hdcov_dask.analyses.results import TestResult
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError
from hdcov_dask.maths.nulls import PValue
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.statistics import Statistic
from hdcov_dask.summary import Summary, memo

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
    pvalue: PValue,
    calibration: str,
    **estimates: float,
) -> TestResult:
    """Label a statistic and its p-value."""
    return TestResult(
        hypothesis=hypothesis,
        method=method,
        statistic=float(statistic.value),
        pvalue=pvalue.value,
        log10_pvalue=pvalue.log10,
        calibration=calibration,
        n_samples=scatter.design.n_samples,
        n_features=scatter.n_features,
        covariates=scatter.design.formula,
        estimates={
            "delta": float(statistic.delta),
            "trace_of_square": float(statistic.trace_of_square),
            **estimates,
        },
    )
