"""How many directions the data really varies in."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.covariance.pooling import pooled_scatter
from hdcov_dask.analyses.results import Result, Study
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, check_between
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet
from hdcov_dask.maths.dimension import dimension, dimension_interval
from hdcov_dask.summary import Summary


@dataclass(frozen=True, kw_only=True, repr=False)
class EffectiveDimension(Result):
    """The number of uncorrelated features of equal variance that the data is worth.

    Attributes
    ----------
    estimate
        Of tr(Sigma)^2 / tr(Sigma^2), between 1 and `n_features`.
    interval, confidence
        Its lower and upper limits, and their confidence.
    n_samples, n_features
        The size of the data.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(40, 500))
    >>> result = hd.effective_dimension(np.tile(x[:, :10], 50))
    >>> result.interval[0] < 10 < result.interval[1]
    True
    """

    estimate: float
    interval: tuple[float, float]
    confidence: float
    n_samples: int
    n_features: int

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold.

        Returns
        -------
        dict
            One entry for each attribute.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(40, 500))
        >>> result = hd.effective_dimension(np.tile(x[:, :10], 50))
        >>> result.to_dict()["confidence"]
        0.95
        """
        return asdict(self) | {"interval": list(self.interval)}

    def _card(self) -> tuple[str, dict[str, str]]:
        return "Effective dimension", {
            "estimate": _count(self.estimate),
            f"{100 * self.confidence:g}% interval": " to ".join(map(_count, self.interval)),
            "samples x features": f"{self.n_samples:,} x {self.n_features:,}",
        }

    def _findings(self, study: Study) -> Iterator[str]:
        low, high = map(_count, self.interval)
        yield (
            f"Effective dimension: {_count(self.estimate)} of {self.n_features:,}, with a "
            f"{100 * self.confidence:g}% interval of {low} to {high}. The samples vary"
            f"{study.within_groups} as if they had that many independent features of one variance."
        )

    def _methods(self, study: Study) -> Iterator[str]:
        yield (
            f"The effective dimension{study.within_groups}, tr(Sigma)^2 / tr(Sigma^2), was "
            "estimated by U-statistics (Chen et al. 2010), with a jackknife interval."
        )


def effective_dimension(
    data: Data,
    *,
    confidence: float = 0.95,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
) -> EffectiveDimension:
    """Estimate tr(Sigma)^2 / tr(Sigma^2): how far the data is from sphericity, as a count.

    It is p if the features are uncorrelated and have one variance, k if k equal eigenvalues hold
    all the variance, and near 1 if one dominates. It can be far above the number of samples.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary`.
    confidence
        That of the interval.
    groups, design, covariates, sample_dim
        As in `identity_test`.

    Returns
    -------
    EffectiveDimension
        With its `estimate` and `interval`.

    Notes
    -----
    Both traces are estimated by U-statistics, without bias for any distribution. The interval is
    the jackknife's for the logarithm. Four samples leave it as wide as it can be, from 1 to p.

    References
    ----------
    Chen, Zhang and Zhong (2010), "Tests for high-dimensional covariance matrices".

    Examples
    --------
    >>> import numpy as np
    >>> import hdcov_dask as hd
    >>> x = np.random.default_rng(0).normal(size=(40, 500))
    >>> low, high = hd.effective_dimension(np.tile(x, 10)).interval  # 5,000 features
    >>> 400 < low < 500 < high < 600
    True
    """
    confidence = check_between("confidence", confidence, 0, 1)
    return _estimate(
        *collect(data, groups=groups, sample_dim=sample_dim, design=design, covariates=covariates),
        confidence,
    )


def dimension_in_report(study: Study) -> EffectiveDimension | None:
    """Estimate it within the groups, at the confidence that goes with the report's level."""
    confidence = 1 - study.alpha
    return study.attempt("effective dimension", _estimate, study.summary, study.within, confidence)


def _estimate(summary: Summary, design: Design, confidence: float) -> EffectiveDimension:
    scatter, p = pooled_scatter(summary, design), summary.n_features
    if scatter.squared_trace <= 1e-12 * scatter.trace**2:
        raise InputError(
            "The effective dimension cannot be estimated when all samples but one are identical: "
            "check the data for repeats."
        )
    return EffectiveDimension(
        estimate=min(max(float(dimension(scatter)), 1.0), float(p)),
        interval=dimension_interval(scatter, confidence),
        confidence=confidence,
        n_samples=design.n_samples,
        n_features=p,
    )


def _count(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
