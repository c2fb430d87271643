"""Copying any data to a labelled zarr store in the chunks that read best."""

import math
import re
import uuid
from collections.abc import Hashable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from dask.task_spec import List, Task, TaskRef
from numcodecs import Blosc

from hdcov_dask.core.errors import InputError, WorkerError, listing, warn
from hdcov_dask.core.options import Data, Groups, ReadOptions
from hdcov_dask.core.samples import as_text, narrowed, needs_text
from hdcov_dask.core.storage import StrPath, check_target, replacing
from hdcov_dask.core.types import Array
from hdcov_dask.engine.compute.plan import Slab, Tiling
from hdcov_dask.engine.schedule.job import Job
from hdcov_dask.engine.schedule.local import Step
from hdcov_dask.engine.schedule.run import progress_bar
from hdcov_dask.engine.schedule.tasks import SlabPanels, in_turn
from hdcov_dask.engine.summarize import preflight
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.boxes import (
    Box,
    Edges,
    boxes_of,
    regular_edges,
    shape_of,
    size_of,
    tile,
    whole,
    widest,
)
from hdcov_dask.matrix.features import LONGEST_LOADED
from hdcov_dask.readers import open_matrix
from hdcov_dask.readers.labels import sample_labels
from hdcov_dask.readers.tables import unused_name
from hdcov_dask.summary.audit import Audit

CHUNK_BYTES = 2**22

_COMPRESSOR = Blosc("lz4", shuffle=Blosc.SHUFFLE)
"""zarr's default, Zstandard, would take as long to write a table's numbers as it takes to parse."""

_FOR_LATER = {"weights", "mask", "normalize", "standardize", "nan_policy", "covariates"}
_COPIES = 4
"""A slab is held as stored, decoded, joined and compressed."""


def convert(
    data: Data,
    path: StrPath,
    *,
    overwrite: bool = False,
    groups: Groups = None,
    strict: bool = False,
    progress: bool | None = None,
    **reading_options: Any,
) -> str:
    """Copy data to a zarr store whose chunks hold all samples and about 4 MB of features.

    The values are decoded, with NaN for what is missing, and keep their names and coordinates.
    The store appears only when it is whole.

    Parameters
    ----------
    data
        Anything that `summarize` reads: a table, a NetCDF file, an array, another store.
    path
        The local path of the new store.
    overwrite
        Whether to replace a file or store at that path.
    groups
        Labels in any form that `summarize` takes. They become the coordinate "group".
    strict, progress, **reading_options
        As in `summarize`, but for `weights`, `mask`, `normalize`, `standardize`, `nan_policy` and
        `covariates`, which wait for the analysis. A `design` is stored as coordinates.

    Returns
    -------
    str
        What was taken as the samples, and why. The store keeps it as its attribute "orientation".

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import hdcov_dask as hd
    >>> x = np.random.default_rng(0).normal(size=(500, 8))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     store = f"{folder}/data.zarr"
    ...     orientation = hd.convert(x, store, sample_dim=1, groups=list("aaaabbbb"))
    ...     summary = hd.summarize(store)
    >>> summary
    <Summary of 8 samples x 500 features>
    >>> "".join(summary.samples["group"].values)
    'aaaabbbb'
    """
    if later := sorted(_FOR_LATER & reading_options.keys()):
        raise InputError(
            f"convert copies the values as they are: leave out {listing(later)} here, and pass "
            "that when the store is analysed."
        )
    check_target(path, overwrite=overwrite)
    matrix = open_matrix(data, ReadOptions(groups=groups, strict=strict, **reading_options))
    labels = None if groups is None else sample_labels(matrix.options.groups, matrix.samples)
    coords, dims = _stored_labels(matrix, labels)
    # The copy is whole and has named dimensions, so these doubts cannot be raised later.
    for doubt in Audit(orientation="", n_absent_chunks=preflight(matrix)).warnings:
        warn(doubt)
    dtypes = [
        np.result_type(
            *(a.decoded_dtype(s.dtype) for s, a in zip(f.sources, f.layouts, strict=True))
        )
        for f in matrix.fields
    ]
    job = Job(matrix, output_bytes=_COPIES * matrix.n_samples * max(d.itemsize for d in dtypes))
    plans = [
        _chunk_and_cuts(tiling, max(1, CHUNK_BYTES // (matrix.n_samples * dtype.itemsize)))
        for tiling, dtype in zip(job.plan.tilings, dtypes, strict=True)
    ]
    slabs = [Slab(at, box) for at, (_, cuts) in enumerate(plans) for box in boxes_of(cuts)]
    with replacing(path, overwrite=overwrite) as store:
        chunks = [(matrix.n_samples, *chunk) for chunk, _ in plans]
        # xarray wants the coordinates chunked as the values are.
        steps = dict(zip(chain(*dims.values()), chain(*chunks), strict=True))
        _write_coords(store, coords, steps, matrix.orientation)
        targets = []
        for at, (name, own) in enumerate(dims.items()):
            sizes = dict(zip(own, (matrix.n_samples, *matrix.fields[at].shape), strict=True))
            targets.append(_create(store, name, sizes, chunks[at], dtypes[at]))
            if beside := [n for n, v in coords.items() if n not in own and {*v.dims} <= {*own}]:
                targets[at].attrs["coordinates"] = " ".join(beside)
        if blind := job.scheduler.unseen(store):
            raise WorkerError(
                f"The workers {listing(blind, 3)} cannot write to {path}: choose a folder that "
                "they share, or convert on local threads."
            )
        try:
            job.prepare()
            _run(job, slabs, targets, progress)
        finally:
            job.clean_up()
        zarr.consolidate_metadata(store)
    return matrix.orientation


def _chunk_and_cuts(tiling: Tiling, features: int) -> tuple[list[int], list[Edges]]:
    """Choose the new chunks, and slabs of whole chunks, so that no two tasks share one.

    The slabs stay as near to the planned ones as they can, since those suit the source.
    """
    shape = tiling.field.shape
    planned = [*map(regular_edges, shape, tiling.slab_shape)]
    sides = [*map(widest, tile(whole(shape), planned, features))]
    pieces = [len(cuts) - 1 for cuts in tile(whole(sides), [range(n + 1) for n in sides], features)]
    chunk: list[int] = []
    cuts: list[Edges] = []
    for size, side, count in zip(shape, sides, pieces, strict=True):
        chunk.append(math.ceil(side / count) if side == size else side // count)
        cuts.append([*range(0, size, chunk[-1] * count), size])
    return chunk, cuts


def _copy(slab: SlabPanels, box: Box, target: "zarr.Array[Any]") -> None:
    strips = slab.data.strips(slab.data.read(box), max(1, 2**18 // target.shape[0]))
    values = np.concatenate([*strips], axis=1)
    if not np.can_cast(values.dtype, target.dtype, "same_kind"):
        raise InputError("The integers are partly masked: convert them with astype(float) first.")
    target[:, *box] = values.reshape(-1, *shape_of(box))


def _run(
    job: Job, slabs: list[Slab], targets: "list[zarr.Array[Any]]", progress: bool | None
) -> None:
    """Copy the slabs in one graph, in which each chunk of the source is made or staged once."""
    name, graph, amounts = f"hdcov-convert-{uuid.uuid4().hex}", {}, {}
    for number, slab in enumerate(slabs):
        work = (_copy, job.panels(slab), slab.box, targets[slab.field])
        graph[name, number] = Task((name, number), in_turn, job.plan.concurrency, *work)
        amounts[name, number] = size_of(slab.box)
    key = (name, len(slabs))
    graph[key] = Task(key, len, List(*map(TaskRef, amounts)))
    step = Step(job.complete(graph, [key]), key, amounts)
    with progress_bar("Writing", " features", 0, job.matrix.n_features, progress) as advance:
        for _ in job.scheduler.run([step], wave=1, threads=job.plan.threads, advance=advance):
            pass


def _stored_labels(
    matrix: Matrix, groups: Array | None
) -> tuple[dict[str, xr.Variable], dict[str, tuple[str, ...]]]:
    """Return the store's coordinates, and the dimensions of the variable of each field."""
    samples, features = matrix.samples, _feature_variables(matrix)
    taken = {"sample"} if groups is None else {"sample", "group"}

    def new_name(name: Hashable) -> str:
        """A name becomes a folder's, and an entry in a list that is split at spaces."""
        taken.add(new := unused_name(re.sub(r"[^\w-]", "_", str(name))[:100] or "unnamed", taken))
        return new

    dims = [dim for field in matrix.fields for dim in field.dims]
    names = {old: new_name(old) for old in dict.fromkeys([*dims, *features])}
    coords = {
        names[name]: xr.Variable([names[dim] for dim in v.dims], v.data, v.attrs)
        for name, v in features.items()
    }
    for name, coord in samples.coords.items():
        if name != "group" or groups is None or not np.array_equal(coord, groups):
            new = "sample" if name == samples.dims[0] else new_name(name)
            coords[new] = xr.Variable("sample", coord.to_numpy(), coord.attrs)
    if groups is not None:
        coords["group"] = xr.Variable("sample", groups)
    return coords, {
        new_name(field.name or "data"): ("sample", *(names[dim] for dim in field.dims))
        for field in matrix.fields
    }


def _write_coords(
    store: Path, given: Mapping[str, xr.Variable], steps: Mapping[Any, int], orientation: str
) -> None:
    """Write version 2 of zarr's format, in which text and consolidated metadata are settled."""
    coords = {name: _narrowed(variable) for name, variable in given.items()}
    chunks = {name: tuple(steps[dim] for dim in v.dims) for name, v in coords.items()}
    texts = {name: variable for name, variable in coords.items() if _is_text(variable)}
    others = {name: variable for name, variable in coords.items() if name not in texts}
    xr.Dataset(
        coords=xr.Coordinates(others, indexes={}), attrs={"orientation": orientation}
    ).to_zarr(
        store,
        zarr_format=2,
        consolidated=False,
        write_empty_chunks=True,
        encoding={name: {"chunks": chunks[name]} for name in others},
    )
    for name, variable in texts.items():
        write_text(store, name, variable, chunks[name])


def write_text(store: Path, name: str, variable: xr.Variable, chunks: tuple[int, ...]) -> None:
    """Write labels piece by piece: xarray would turn all of them into Python strings at once."""
    array = _create(store, name, variable.sizes, chunks, str)
    step = chunks[0] * max(1, LONGEST_LOADED * len(variable) // (4 * chunks[0] * variable.size))
    for start in range(0, variable.shape[0], step):
        part = variable[start : start + step].to_numpy()
        is_plain = part.dtype == np.dtypes.StringDType()
        array[start : start + step] = part if is_plain else as_text(part)


def _feature_variables(matrix: Matrix) -> dict[Hashable, xr.Variable]:
    """Return the coordinates of all fields, which must lie on one grid."""
    variables: dict[Hashable, xr.Variable] = {}
    sizes: dict[Hashable, int] = {}
    fit = len({field.name for field in matrix.fields}) == len(matrix.fields)
    for field in matrix.fields:
        for dim, size in zip(field.dims, field.shape, strict=True):
            fit &= sizes.setdefault(dim, size) == size
        for name, variable in field.context.variables.items():
            fit &= name not in variables or variables[name].equals(variable)
            variables[name] = variable
    if not fit:
        raise InputError(
            "These are several stores or tables with features of their own: convert each on its "
            "own, and analyse the results together as a list or a glob."
        )
    return variables


def _narrowed(variable: xr.Variable) -> xr.Variable:
    if variable.dtype != object:
        return variable  # which may be lazy, and stays so
    return xr.Variable(variable.dims, narrowed(variable.to_numpy()), variable.attrs)


def _is_text(variable: xr.Variable) -> bool:
    return variable.ndim > 0 and needs_text(variable[:1].to_numpy())


def _create(
    store: Path, name: str, sizes: Mapping[Any, int], chunks: tuple[int, ...], dtype: Any
) -> "zarr.Array[Any]":
    # xarray masks the fill value, and a chunk that is left out reads as a damaged store.
    return zarr.create_array(
        store,
        name=name,
        shape=tuple(sizes.values()),
        chunks=chunks,
        dtype=dtype,
        compressors="auto" if dtype is str else _COMPRESSOR,
        fill_value=None,
        zarr_format=2,
        attributes={"_ARRAY_DIMENSIONS": list(sizes)},
        config={"write_empty_chunks": True},
    )
