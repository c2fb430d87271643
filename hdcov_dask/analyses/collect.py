"""Getting a summary for an analysis, from data or from a summary."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hdcov_dask.core.design import Design
from hdcov_dask.core.options import Data, Groups, ReadOptions, SampleDim
from hdcov_dask.core.samples import labelled_samples
from hdcov_dask.engine.compute.structures import Structure
from hdcov_dask.engine.reading import open_reading
from hdcov_dask.engine.summarize import summarize, summarize_reading
from hdcov_dask.matrix.joining import stacked
from hdcov_dask.readers import open_matrix
from hdcov_dask.readers.groups import resolve_groups
from hdcov_dask.summary import Summary, is_saved_summary, load_summary


def collect(
    data: Data,
    *,
    sample_dim: SampleDim = None,
    groups: Groups = None,
    structures: Sequence[Structure] = (),
) -> tuple[Summary, Design]:
    """Return the summary of `data`, reading it once if it is not one, and its groups."""
    if is_saved_summary(data):
        data = load_summary(data)
    if not isinstance(data, Summary):
        data = summarize(data, sample_dim=sample_dim, groups=groups, structures=structures)
    return data, resolve_groups(groups, data.samples)


def collect_two(
    first: Data, second: Data, *, names: tuple[Hashable, Hashable], **options: Any
) -> tuple[Summary, Design]:
    """Return the summary of two sets of samples over the same features, and which is which."""
    running = {name: options.pop(name, None) for name in ("checkpoint", "progress")}
    reading = open_reading(first, ReadOptions(**options))
    other = open_matrix(second, reading.opening)
    matrix = stacked(reading.matrix, other)
    codes = np.repeat([0, 1], [reading.matrix.n_samples, other.n_samples])
    labels = [
        f"{name}/{sample}"
        for name, own in zip(names, (reading.matrix, other), strict=True)
        for sample in own.samples.to_numpy()
    ]
    samples = labelled_samples("sample", len(codes), {"sample": xr.Variable("sample", labels)})
    both = replace(
        reading,
        matrix=replace(matrix, samples=samples),
        preparation=replace(reading.preparation, n_samples=len(codes)),
    )
    design = Design(codes, names)
    return summarize_reading(both, design, **running), design
