"""Principal components whose eigenvalues are not inflated by the noise of many features."""

import numpy as np
import xarray as xr

from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.pca_result import PCAResult as PCAResult
from hdcov_dask.analyses.pca_result import labelled_scores
from hdcov_dask.analyses.spikes import spike_evidence
from hdcov_dask.core.errors import InputError, check_choice, check_count
from hdcov_dask.core.options import Data, SampleDim
from hdcov_dask.core.types import Floats
from hdcov_dask.maths import components
from hdcov_dask.summary import Summary, memo

METHODS = ("noise_reduction", "cross_data_matrix", "conventional")


def pca(
    data: Data,
    n_components: int | None = None,
    *,
    method: str = "noise_reduction",
    sample_dim: SampleDim = None,
) -> PCAResult:
    """Find the principal components of data with many more features than samples.

    Each component points towards the sample that lies farthest out along it, so the signs do not
    depend on the chunks, the scheduler or the order of the features.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    n_components
        By default the number of strong spikes, and at least 2 if the data has them.
    method
        ``"noise_reduction"`` takes the noise out of each conventional eigenvalue.
        ``"cross_data_matrix"`` compares the first half of the samples with the second; it suits
        heavy tails, and needs samples in no particular order. ``"conventional"`` is the usual
        PCA, whose eigenvalues are too large by about tr(Sigma) / N.
    sample_dim
        The dimension of the samples, as in `summarize`.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(50, 5000))
    >>> x[:, 0] *= 10 / x[:, 0].std(ddof=1)  # a variance of 100
    >>> hd.pca(x, 1, method="conventional").eigenvalues.values.round(-1)
    array([200.])
    >>> result = hd.pca(x, 1)
    >>> result.eigenvalues.values.round(-1)
    array([100.])
    >>> result.scores.shape, result.components.shape
    ((50, 1), (1, 5000))
    """
    check_choice("method", method, METHODS)
    if n_components is not None:
        n_components = check_count("n_components", n_components, 1)
    summary, _ = collect(data, sample_dim=sample_dim)
    found = _decompose(summary, method, n_components)

    scores = labelled_scores(found.scores, summary.samples)
    eigenvalues = xr.DataArray(found.eigenvalues.copy(), [scores["component"]], name="eigenvalues")
    total = summary.gram.trace() / (summary.n_samples - 1)
    bias_reduced = None
    if method == "noise_reduction":
        bias_reduced = scores.copy(
            data=components.bias_reduced_scores(summary.gram, found.coefficients)
        )
    return PCAResult(
        method=method,
        eigenvalues=eigenvalues,
        explained_variance_ratio=(eigenvalues / total).rename("explained_variance_ratio"),
        scores=scores,
        bias_reduced_scores=bias_reduced,
        _summary=summary,
        _dual=_dual(summary),
        _coefficients=found.coefficients,
    )


def _decompose(summary: Summary, method: str, wanted: int | None) -> components.Components:
    if method == "cross_data_matrix":
        cross = components.cross_data_triplets(summary.gram)
        k = _how_many(summary, method, wanted, cross.values)
        return components.cross_data_matrix(cross, summary.gram, k)
    dual = _dual(summary)
    if method == "conventional":
        return components.conventional(dual, _how_many(summary, method, wanted, dual.values))
    return components.noise_reduction(dual, _how_many(summary, method, wanted, dual.reduced))


def _dual(summary: Summary) -> components.Dual:
    return memo(summary, "dual eigenpairs", lambda: components.dual_eigenpairs(summary.gram))


def _how_many(summary: Summary, method: str, wanted: int | None, eigenvalues: Floats) -> int:
    """Choose the number of components, or say why the data has not so many."""
    available = int(np.count_nonzero(eigenvalues))
    if wanted is None and available:
        return min(available, max(2, spike_evidence(summary).n_spikes))
    if wanted is not None and wanted <= available:
        return wanted
    rank = np.count_nonzero(_dual(summary).values)
    if available == len(eigenvalues):
        cause = f"there are only {summary.n_samples} samples"
    elif available == rank:
        cause = f"the centred data has rank {rank}"
    elif method == "noise_reduction":
        cause = "the other eigenvalues are all equal, which makes them noise"
    else:
        cause = "the two halves of the samples share no other direction"
    remedy = f"ask for at most {available}" if available else 'use method="conventional"'
    raise InputError(
        f"The {method} method finds {available} components here, not {wanted or 1}, because "
        f"{cause}: {remedy}."
    )
