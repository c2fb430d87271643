"""The statistics of `structure_test`: by ECDM, or with covariates by U-statistics."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdcov_dask.analyses.covariance.pooling import pooled_scatter
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError
from hdcov_dask.core.types import Floats
from hdcov_dask.engine.compute.structures import Intraclass, Known, Structure, term_key
from hdcov_dask.maths import statistics
from hdcov_dask.maths.calibration import ecdm_law, known_null, pair_null, u_law
from hdcov_dask.maths.nulls import ChiSquare
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.statistics import Statistic
from hdcov_dask.summary import Summary, require_term


class _Estimators(NamedTuple):
    """One way to estimate the traces without bias, with its statistics and their law."""

    twice_trace: Callable[[Scatter], Floats]
    squared_trace: Callable[[Scatter], Floats]
    known: Callable[[Scatter, float, float], Statistic]
    scales: Callable[[Scatter, float, float], Statistic]
    law: Callable[[Design], ChiSquare]


_ECDM = _Estimators(
    lambda scatter: scatter.pair_means.norm_sum,
    lambda scatter: scatter.pair_means.norm_product,
    statistics.ecdm_known,
    statistics.ecdm_scales,
    ecdm_law,
)
_U = _Estimators(
    lambda scatter: 2 * scatter.trace,
    lambda scatter: scatter.squared_trace,
    statistics.u_known,
    statistics.u_scales,
    u_law,
)


@np.errstate(over="ignore", invalid="ignore")  # TestResult refuses what is not finite
def structure_statistic(
    summary: Summary, design: Design, structure: Structure
) -> tuple[Statistic, ChiSquare]:
    """Return the statistic and null law of a known covariance, or of one with unknown scales."""
    by = _U if design.has_covariates else _ECDM
    if isinstance(structure, Known) and (variance := structure._scalar) is not None:
        scatter, square = pooled_scatter(summary, design), summary.n_features * variance * variance
        statistic = by.known(scatter, variance * float(by.twice_trace(scatter)), _usable(square))
        return statistic, pair_null(by.law, scatter, known_scale=True)
    need, key = f"The {structure.hypothesis} test", term_key(structure, summary)
    term = require_term(summary, key, design, need=need, spelled=repr(structure))
    scatter = pooled_scatter(summary, design)
    if term.gram is not None:
        weighted, square = replace(scatter, gram=term.gram), _usable(float(term.sums[0]))
        statistic = by.known(scatter, float(by.twice_trace(weighted)), square)
        return statistic, known_null(by.law, scatter, weighted, square)
    if term.projections is None:
        total, squares = map(float, term.sums)
    elif isinstance(structure, Intraclass):
        total, squares = _scales(by, scatter, term.projections / np.sqrt(term.sums), [1])
    else:
        total, squares = _scales(by, scatter, term.projections, [*map(int, term.sums)])
    return by.scales(scatter, total, squares), pair_null(by.law, scatter)


def _usable(trace_of_square: float) -> float:
    if not 0 < trace_of_square < math.inf:
        raise InputError(
            f"The squares of the known covariance add up to {trace_of_square:g}: it must not be "
            "zero, and values of extreme size must be rescaled together with the data."
        )
    return trace_of_square


def _scales(
    by: _Estimators, scatter: Scatter, projections: Floats, ranks: list[int]
) -> tuple[float, float]:
    """Return U of Ishii et al. (14) over subspaces and the rest, and its rank-one squares."""

    def scale(gram: Floats, rank: int) -> float:
        return float(by.squared_trace(replace(scatter, gram=gram))) / rank

    parts = np.split(projections, np.cumsum(ranks)[:-1], axis=1)
    scales = [scale(part @ part.T, rank) for part, rank in zip(parts, ranks, strict=True)]
    if rest := scatter.n_features - sum(ranks):
        scales.append(scale(scatter.gram - projections @ projections.T, rest))
        ranks = [*ranks, rest]
    return float(np.sum(scales)), float(np.square(scales)[np.equal(ranks, 1)].sum())
