"""The second pass, for whatever has a value for each feature, and for new samples."""

import itertools
import uuid
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task
from scipy import linalg, sparse

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.identity import combined
from hdcov_dask.core.options import Data, ReadOptions
from hdcov_dask.core.samples import differing, label_text, look_up
from hdcov_dask.core.types import Array, Floats, Ints
from hdcov_dask.engine.compute.panels import Panel
from hdcov_dask.engine.compute.plan import Slab
from hdcov_dask.engine.compute.reductions import (
    Basics,
    Reduction,
    State,
    basic_sums,
    probe_vectors,
)
from hdcov_dask.engine.depth import normalized
from hdcov_dask.engine.schedule.job import Job
from hdcov_dask.engine.schedule.run import run
from hdcov_dask.engine.schedule.tasks import map_slab
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.array_objects import source_of
from hdcov_dask.matrix.boxes import boxes_of
from hdcov_dask.matrix.grids import on_grids
from hdcov_dask.matrix.joining import stacked
from hdcov_dask.readers import open_matrix
from hdcov_dask.summary import Summary
from hdcov_dask.summary.terms import MOMENTS


def by_feature(matrix: Matrix, kernel: Callable[[Panel], Floats], n_maps: int) -> list[da.Array]:
    """Apply a kernel lazily, which turns a panel into `n_maps` values for each of its features.

    The result has an array on the grid of each field, with NaN at dropped features.
    """
    job = Job(matrix, output_bytes=3 * 8 * n_maps)
    job.prepare()  # a scratch folder lives as long as the graphs that refer to it
    arrays = []
    for field, tiling in enumerate(job.plan.tilings):
        name, graph = f"hdcov-map-{uuid.uuid4().hex}", {}
        indices = itertools.product(*(range(len(cuts) - 1) for cuts in tiling.cuts))
        for index, box in zip(indices, boxes_of(tiling.cuts), strict=True):
            key = (name, 0, *index)
            graph[key] = Task(key, map_slab, job.panels(Slab(field, box)), box, kernel, n_maps)
        chunks = ((n_maps,), *(tuple(np.diff(cuts).tolist()) for cuts in tiling.cuts))
        arrays.append(da.Array(job.complete(graph, [*graph]), name, chunks, dtype=np.float64))
    return arrays


class Reopened(NamedTuple):
    """A summary's data, and the weights that make each of the summary's samples of the data's."""

    summary: Summary
    matrix: Matrix
    weights: sparse.csr_array
    is_certain: bool
    """Whether the data is known to be that of the summary without reading it."""

    def run(self, *reductions: Reduction, progress: bool | None = None) -> list[Any]:
        """Make a pass, which also checks that the data is that of the summary."""
        basics, *found = run(Job(self.matrix, [_own_sums(self), *reductions]), progress=progress)
        _check_sums(self, basics)
        return found


def feature_maps(
    summary: Summary, coefficients: Floats, data: Data | None = None, **options: Any
) -> xr.DataArray | xr.Dataset:
    """Return ``coefficients @ X`` lazily, on the data's grid, where X is what `summary` is of."""
    own = reopen(summary, data, options)
    # No slab can check its own part of the Gram matrix, so data in doubt is read once beforehand.
    if not own.is_certain:
        own.run()
    spread = (coefficients - coefficients.mean(axis=1, keepdims=True)) @ own.weights
    maps = by_feature(own.matrix, partial(_combine, spread), len(spread))
    return on_grids(own.matrix.fields, maps, "component")


def _combine(coefficients: Floats, panel: Panel) -> Floats:
    return coefficients @ panel.values


def cross_products(own: Reopened, new: Matrix) -> Floats:
    """Return the products of new samples with the summary's, about its mean."""
    old = own.matrix
    names = np.concatenate([matrix.samples.to_numpy().astype(object) for matrix in (old, new)])
    both = replace(stacked(old, new), samples=xr.DataArray(names))
    both = normalized(both, n_new=new.n_samples)
    add, shape = partial(_add_cross_products, own.weights), (new.n_samples, own.summary.n_samples)
    crossed = Reduction({"products": shape}, add, itemgetter("products"))
    basics, products = run(Job(both, [_own_sums(own), crossed], n_new=new.n_samples))
    _check_sums(own, basics)
    return np.asarray(products)


def _add_cross_products(weights: sparse.csr_array, state: State, panel: Panel) -> None:
    own = weights @ panel.values
    mean = own.mean(axis=0)
    state["products"] += (panel.new_values - mean) @ (own - mean).T


def glance(matrix: Matrix) -> str | None:
    """Return text that changes with the data, weights or mask. None if only reading tells."""
    factors = [own for f in matrix.fields for own in (f.weights, f.mask) if own is not None]
    return combined([source.glance() for source in (*matrix.sources, *map(source_of, factors))])


def reopen(summary: Summary, data: Data | None, options: dict[str, Any]) -> Reopened:
    """Open the summary's data as it was read, and find the summary's samples in it."""
    if unknown := options.keys() - {own.name for own in fields(ReadOptions)}:
        raise InputError(f"Unknown option {listing(unknown)}: give those of hd.summarize.")
    held: Matrix | None = summary._data and summary._data[0]
    audit = summary.audit
    n_dropped = audit.n_masked + audit.n_omitted + audit.n_constant * audit.standardized
    if data is not None:
        arrays = {name: getattr(held.options, name) for name in ("weights", "mask")} if held else {}
        counts = [own.size for own in held.fields] if held else [summary.n_features + n_dropped]
        reading = ReadOptions(**{**summary._options, **arrays, **options}, _feature_counts=counts)
        matrix = open_matrix(data, reading)
    elif held is not None:
        matrix = held
    else:
        raise InputError(
            "This summary was loaded, added or made from a Gram matrix, and does not hold the "
            "data. Pass the data too: result.components_from(data), transform(new, data=data) "
            "or effects(term, data)."
        )
    if audit.weighted != matrix.is_weighted:
        raise InputError(
            f"The summary was made {'with' if audit.weighted else 'without'} weights: pass the "
            "same weights= along with the data."
        )
    if matrix.n_features != summary.n_features + n_dropped:
        raise InputError(
            f"The features do not match: the data has {matrix.n_features:,}, and the summary was "
            f"made of {summary.n_features + n_dropped:,}. Pass the data that it was made of, with "
            "sample_dim if it may be the other way round."
        )
    averaging = summary._averaging
    names = averaging.names if averaging else summary.samples.to_numpy()
    mixing = sparse.eye_array(matrix.n_samples, format="csr")[_rows(names, matrix.samples.values)]
    if averaging:
        mixing = sparse.csr_array(averaging.weights) @ mixing
    seen = summary._data[1] if data is None else None
    matrix = matrix if data is None else normalized(matrix)
    return Reopened(summary, matrix, mixing, seen is not None and seen == glance(matrix))


def _own_sums(own: Reopened) -> Reduction:
    """Return what adds up the Gram matrix of the summary's samples, times two vectors."""
    matrix, probes = own.matrix, own.weights.T @ probe_vectors(own.summary.n_samples)
    return basic_sums(Design.one_group(matrix.n_samples), len(matrix.fields), probes)


def _check_sums(own: Reopened, basics: Basics) -> None:
    """Refuse data that would not give the summary's Gram matrix, on which every result rests."""
    summary, probes = own.summary, probe_vectors(own.summary.n_samples)
    found, expected = own.weights @ basics.gram, summary.gram @ probes
    size = linalg.norm(expected.ravel())  # which, unlike NumPy's, does not overflow
    error = np.linalg.norm((found - found.mean(axis=0) - expected) / size)
    # Either side may have been rounded: to single precision, about the data's own origin (a Gram
    # matrix from elsewhere even in its sums), or beside samples that were then left out.
    offset, spread = basics.origin.squared_norm, summary.gram.diagonal().mean()
    single = (
        1e-7 * np.sqrt(offset) * np.sqrt(spread) if summary._options else 1e-6 * (offset + spread)
    )
    largest_trace = len(basics.gram) * np.sqrt(summary.n_features * basics.terms[MOMENTS].sums[0])
    rounding = np.linalg.norm(probes) * (single + 1e-15 * largest_trace)
    if not error <= 1e-6 + np.nan_to_num(rounding / size, posinf=0):
        raise InputError(
            "This is not the data that the summary was made of: the samples' inner products "
            f"differ, by {error:.1g} of their size. Pass that data with the same weights, "
            "mask and options or, if it has changed since, summarize it again."
        )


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
