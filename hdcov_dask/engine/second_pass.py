"""The second pass, from combinations of samples back to the features."""

import itertools
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute
from dask.delayed import delayed
from dask.task_spec import Task

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.options import Data, ReadOptions, SampleDim
from hdcov_dask.core.samples import differing, label_text
from hdcov_dask.core.types import Array, Floats, Ints
from hdcov_dask.engine.compute.kernels import single_threaded
from hdcov_dask.engine.compute.panels import Panel
from hdcov_dask.engine.compute.plan import Slab
from hdcov_dask.engine.compute.reductions import Collector, Reduction, State
from hdcov_dask.engine.compute.structures import check_symmetric
from hdcov_dask.engine.reading import Reading, open_reading
from hdcov_dask.engine.schedule.job import Job, run
from hdcov_dask.engine.schedule.tasks import project_slab
from hdcov_dask.matrix.boxes import boxes_of
from hdcov_dask.matrix.features import look_up
from hdcov_dask.matrix.grids import on_grids
from hdcov_dask.matrix.joining import stacked
from hdcov_dask.matrix.sources import dense, is_sparse
from hdcov_dask.readers import open_alike
from hdcov_dask.summary import Summary
from hdcov_dask.summary.terms import Term


def feature_maps(
    summary: Summary, coefficients: Floats, data: Data | None = None, **options: Any
) -> xr.DataArray | xr.Dataset:
    """Return ``coefficients @ X`` lazily, on the data's grid, where X is what `summary` is of."""
    reading, rows = _reread(summary, data, options)
    spread = np.zeros((len(coefficients), reading.matrix.n_samples))
    spread[:, rows] = coefficients - coefficients.mean(axis=1, keepdims=True)
    return on_grids(reading.matrix.fields, combinations(reading, spread), "component")


def combinations(reading: Reading, coefficients: Floats) -> list[da.Array]:
    """Combine the prepared samples over each field, with NaN at dropped features."""
    job = Job(reading, output_bytes=3 * 8 * len(coefficients))
    job.prepare()  # a scratch folder lives as long as the graphs that refer to it
    arrays = []
    for field, tiling in enumerate(job.plan.tilings):
        name, graph = f"hdcov-project-{uuid.uuid4().hex}", {}
        indices = itertools.product(*(range(len(cuts) - 1) for cuts in tiling.cuts))
        for index, box in zip(indices, boxes_of(tiling.cuts), strict=True):
            key = (name, 0, *index)
            graph[key] = Task(key, project_slab, job.reader(Slab(field, box)), box, coefficients)
        chunks = [(len(coefficients),), *(tuple(np.diff(cuts).tolist()) for cuts in tiling.cuts)]
        arrays.append(
            da.Array(job.complete(graph, [*graph]), name, tuple(chunks), dtype=np.float64)
        )
    return arrays


def cross_products(
    summary: Summary, new_data: Data, data: Data | None, sample_dim: SampleDim, **options: Any
) -> tuple[Floats, xr.DataArray]:
    """Return the products of new samples with the summary's, about its mean, and their labels."""
    reading, rows = _reread(summary, data, options)
    old = reading.matrix
    new = open_alike(new_data, old, reading.opening, sample_dim)
    names = np.concatenate([matrix.samples.to_numpy().astype(object) for matrix in (old, new)])
    both = replace(stacked(old, new), samples=xr.DataArray(names))
    reduction = _CrossProducts(new.n_samples, rows)
    (products,) = run(Job(replace(reading, matrix=both), [Collector("products", reduction)]))
    return products, new.samples


@dataclass(frozen=True, eq=False)
class _CrossProducts(Reduction[Floats]):
    n_new: int
    rows: Ints

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"products": (self.n_new, len(self.rows))}

    def add(self, state: State, panel: Panel, *per_feature: Array) -> None:
        own = panel.values[self.rows]
        mean = own.mean(axis=0)
        state["products"] += (panel.new_values - mean) @ (own - mean).T

    def finish(self, state: State) -> Floats:
        return state["products"]


def _reread(summary: Summary, data: Data | None, options: dict[str, Any]) -> tuple[Reading, Ints]:
    """Open the summary's data as it was read, and find the summary's samples in it."""
    if data is None and summary._reading is None:
        raise InputError(
            "This summary was loaded, added or made from a Gram matrix, and does not hold the "
            "data. Pass the data too: result.components_from(data), or transform(new, data=data)."
        )
    reading = summary._reading
    if data is not None:
        reading = open_reading(data, ReadOptions(**{**summary._options, **options}))
        if summary._reading is not None and reading.weights is None:
            reading = replace(reading, weights=summary._reading.weights)
    audit, matrix = summary.audit, reading.matrix
    if audit.weighted != (reading.weights is not None):
        raise InputError(
            f"The summary was made {'with' if audit.weighted else 'without'} weights: pass the "
            "same weights= along with the data."
        )
    n_dropped = audit.n_masked + audit.n_omitted + audit.n_constant * audit.standardized
    if matrix.n_features != summary.n_features + n_dropped:
        raise InputError(
            f"The features do not match: the data has {matrix.n_features:,}, and the summary was "
            f"made of {summary.n_features + n_dropped:,}. Pass the data that it was made of."
        )
    return reading, _rows(summary.samples.to_numpy(), matrix.samples.to_numpy())


def _rows(wanted: Array, present: Array) -> Ints:
    if len(wanted) == len(present) and not differing(wanted, present).any():
        return np.arange(len(present))
    rows = look_up(wanted, present)
    if rows is None:
        raise InputError(
            f"The data does not hold the summary's samples ({listing(map(label_text, wanted), 3)}) "
            "under names of their own: pass the data that it was made of, with distinct names."
        )
    return rows


_DENSE_SIDE = 2048
_TILE_BYTES = 2**25


def quadratic_form(reading: Reading, covariance: Any) -> Term:
    """Add up pairs of tiles, a wave at a time. Each wave reads again the features that it needs."""
    n, p = reading.matrix.n_samples, reading.matrix.n_features
    fields = combinations(reading, np.eye(n))
    features = da.concatenate([field.reshape(n, -1) for field in fields], axis=1)
    plan = Job(reading).plan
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
