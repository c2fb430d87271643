"""X Sigma* X' for a full known matrix, which couples every slab with every other."""

import itertools
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np
from dask.base import compute
from dask.delayed import delayed

from hdcov_dask.core.types import Floats
from hdcov_dask.engine.compute.products import single_threaded
from hdcov_dask.engine.compute.structures import check_symmetric
from hdcov_dask.engine.schedule.job import Job
from hdcov_dask.engine.second_pass import by_feature
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.sources import dense, is_sparse
from hdcov_dask.summary.terms import Term

_DENSE_SIDE = 2048
_TILE_BYTES = 2**25


def quadratic_form(matrix: Matrix, covariance: Any) -> Term:
    """Add up pairs of tiles, a wave at a time. Each wave reads again the features that it needs."""
    n, p = matrix.n_samples, matrix.n_features
    fields = by_feature(matrix, attrgetter("values"), n)
    features = da.concatenate([field.reshape(n, -1) for field in fields], axis=1)
    plan = Job(matrix).plan
    share = min(_TILE_BYTES, plan.limit // (16 * plan.threads))
    side = max(16, share // (8 * n))
    if not is_sparse(covariance):
        side = min(side, _DENSE_SIDE, max(16, int((share / 8) ** 0.5)))
    tiles = [slice(start, min(start + side, p)) for start in range(0, p, side)]
    scale = float(abs(covariance.diagonal() if is_sparse(covariance) else covariance[0, 0]).max())

    gram, trace, pairs = np.zeros((n, n)), 0.0, _pairs(covariance, tiles)
    wave = max(plan.threads, min(64, plan.limit // (8 * max(share, 8 * n * n))))
    while current := [*itertools.islice(pairs, wave)]:
        parts = [
            delayed(_tile, name=f"hdcov-known-{i.start}-{j.start}")(
                features[:, i], features[:, j], covariance[i, j], covariance[j, i], i == j, scale
            )
            for i, j in current
        ]
        for products, squares in compute(*parts):
            gram += products
            trace += squares
    return Term(np.array([trace]), gram=(gram + gram.T) / 2)


def _pairs(covariance: Any, tiles: list[slice]) -> Iterator[tuple[slice, slice]]:
    """Yield the tiles on and above the diagonal, but for the empty ones of a sparse matrix."""
    side = tiles[0].stop
    for at, rows in enumerate(tiles):
        others: Any = range(len(tiles))
        if is_sparse(covariance):
            others = np.unique(covariance[rows].indices // side)
        yield from ((rows, tiles[other]) for other in others if other >= at)


def _tile(
    left: Floats, right: Floats, upper: Any, lower: Any, is_diagonal: bool, scale: float
) -> tuple[Floats, float]:
    if not is_sparse(upper):
        upper, lower = dense(upper), dense(lower)
    check_symmetric(upper, lower, scale)
    kept_left, kept_right = ~np.isnan(left[0]), ~np.isnan(right[0])
    tile = upper[kept_left][:, kept_right].astype(np.float64)
    count = 1 if is_diagonal else 2
    with single_threaded():
        products = left[:, kept_left] @ (tile @ right[:, kept_right].T)
    return count * products, count * float((tile * tile).sum())
