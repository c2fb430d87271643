"""Unbiased estimates of the traces of powers of the covariance matrix."""

import numpy as np

from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.covariance.methods import default_method
from hdcov_dask.analyses.covariance.pooling import pooled_scatter, require_order
from hdcov_dask.core.errors import InputError, check_choice, check_count
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.trace_powers import MAX_ORDER


def trace_of_square(
    data: Data,
    *,
    method: str | None = None,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
) -> float:
    """Estimate tr(Sigma^2), without bias for any distribution.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary`.
    method
        ``"ecdm"``, the default, is W_n of Yata and Aoshima. ``"chen"``, that with covariates, is
        the U-statistic A_n of Chen, Zhang and Zhong, which ignores the order of the samples.
    groups, design, covariates, sample_dim
        As in `identity_test`.

    Returns
    -------
    float
        The estimate, which in few samples can be negative.

    References
    ----------
    Yata, Aoshima and Nakayama (2018), "A test of sphericity for high-dimensional data and its
    application for detection of divergently spiked noise".

    Examples
    --------
    >>> import numpy as np
    >>> import hdcov_dask as hd
    >>> x = np.random.default_rng(0).normal(size=(200, 5000))
    >>> round(hd.trace_of_square(x) / 5000, 1)
    1.0
    """
    method = "chen" if method is None and covariates else default_method(method, covariates)
    check_choice("method", method, ("ecdm", "chen"))
    scatter = pooled_scatter(
        *collect(data, groups=groups, sample_dim=sample_dim, design=design, covariates=covariates)
    )
    return float(scatter.pair_means.squared_product if method == "ecdm" else scatter.u_statistic)


def trace_powers(
    data: Data,
    *,
    order: int = MAX_ORDER,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
) -> Floats:
    """Estimate tr(Sigma^k) for k = 1, ..., order, without bias for Gaussian data.

    The noise of the k-th estimate grows as (p / N)^(k/2), so a high power may come out negative.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary`.
    order
        At most 6, and at most the number of samples less the number of groups.
    groups, design, covariates, sample_dim
        As in `identity_test`.

    Returns
    -------
    numpy.ndarray
        One estimate for each power, from the first.

    References
    ----------
    Fisher (2012), "On testing for an identity covariance matrix when the dimensionality equals or
    exceeds the sample size".

    Qian, Tao, Li and Tian (2020), "Hypothesis testing for the identity of high-dimensional
    covariance matrices".

    Examples
    --------
    >>> import numpy as np
    >>> import hdcov_dask as hd
    >>> x = np.random.default_rng(0).normal(scale=2**0.5, size=(500, 1000))
    >>> (hd.trace_powers(x, order=3) / 1000).round()
    array([2., 4., 8.])
    """
    order = check_count("order", order, 1)
    if order > MAX_ORDER:
        raise InputError(f"order must be at most {MAX_ORDER}, got {order}.")
    scatter = pooled_scatter(
        *collect(data, groups=groups, sample_dim=sample_dim, design=design, covariates=covariates)
    )
    require_order(scatter, order, need=f"order={order}")
    if order * abs(np.log10(scatter.trace)) > 290:
        raise InputError(
            f"tr(Sigma) is {scatter.trace:.3g}, so tr(Sigma^{order}) is too near the limits of "
            "float64: rescale the data by a constant, or lower the order."
        )
    return np.array([scatter.trace_power(k) for k in range(1, order + 1)])
