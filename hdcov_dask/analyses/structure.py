"""The ECDM test of any structure."""

import numpy as np

from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.covariance import diagonal_test
from hdcov_dask.analyses.ecdm import known_test, scales_test
from hdcov_dask.analyses.marginals import refuse_standardized
from hdcov_dask.analyses.pooling import pooled_scatter
from hdcov_dask.analyses.results import TestResult
from hdcov_dask.core.design import Design
from hdcov_dask.core.options import Data, Groups, SampleDim
from hdcov_dask.core.types import Floats
from hdcov_dask.engine.compute.structures import Diagonal, Intraclass, Known, Structure
from hdcov_dask.engine.summarize import distinct
from hdcov_dask.maths.ecdm import pair_means
from hdcov_dask.summary import Summary, require_term


def structure_test(
    data: Data, structure: Structure, *, groups: Groups = None, sample_dim: SampleDim = None
) -> TestResult:
    """Test that the covariance matrix has a structure, by ECDM, without assuming normality.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary` made with this structure.
    structure
        `Diagonal`, `Intraclass`, `Blocks`, `Subspaces` or `Known`.
    groups, sample_dim
        As in `identity_test`.

    Returns
    -------
    TestResult
        Its estimate ``"delta"`` is of the squared Frobenius distance of Sigma from the structure.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> labels = np.repeat(["quiet", "loud"], 1000)
    >>> x = np.random.default_rng(0).normal(size=(40, 2000)) * np.repeat([1, 2], 1000)
    >>> hd.structure_test(x, hd.Blocks(labels)).pvalue < 0.05
    False
    >>> hd.structure_test(x, hd.Intraclass()).pvalue < 0.05
    True
    """
    if isinstance(structure, Diagonal):
        return diagonal_test(data, groups=groups, sample_dim=sample_dim)
    (structure,) = distinct([structure])
    summary, design = collect(data, sample_dim=sample_dim, groups=groups, structures=[structure])
    hypothesis = structure.hypothesis
    need = f"The {hypothesis} test"
    refuse_standardized(summary, design, need=need)

    if isinstance(structure, Known) and (variance := structure._scalar) is not None:
        norm_sum = variance * float(pooled_scatter(summary, design).pair_means.norm_sum)
        square = summary.n_features * variance * variance
        return known_test(
            summary, design, hypothesis=hypothesis, norm_sum=norm_sum, trace_of_square=square
        )
    term = require_term(summary, structure.key, design, need=need, spelled=repr(structure))
    if term.gram is not None:
        norm_sum, square = float(pair_means(term.gram, design).norm_sum), float(term.sums[0])
        return known_test(
            summary, design, hypothesis=hypothesis, norm_sum=norm_sum, trace_of_square=square
        )
    if term.projections is None:
        total, squares = map(float, term.sums)
    elif isinstance(structure, Intraclass):
        total, squares = _scales(summary, design, term.projections / np.sqrt(term.sums), [1])
    else:
        total, squares = _scales(summary, design, term.projections, [*map(int, term.sums)])
    return scales_test(
        summary, design, hypothesis=hypothesis, total=total, rank_one_squares=squares
    )


@np.errstate(over="ignore")  # TestResult refuses what is not finite
def _scales(
    summary: Summary, design: Design, projections: Floats, ranks: list[int]
) -> tuple[float, float]:
    """Return U of Ishii et al. (14) over subspaces and the rest, and its rank-one squares."""
    parts = np.split(projections, np.cumsum(ranks)[:-1], axis=1)
    scales = [
        pair_means(p @ p.T, design).norm_product / rank
        for p, rank in zip(parts, ranks, strict=True)
    ]
    if rest := summary.n_features - sum(ranks):
        complement = summary.gram - projections @ projections.T
        scales, ranks = (
            [*scales, pair_means(complement, design).norm_product / rest],
            [*ranks, rest],
        )
    return float(np.sum(scales)), float(np.square(scales)[np.equal(ranks, 1)].sum())
