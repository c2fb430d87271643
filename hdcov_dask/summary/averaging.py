"""One sample for each label, as the mean of the samples that have it."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.design import MIN_SAMPLES, Design
from hdcov_dask.core.errors import InputError, check_count
from hdcov_dask.core.labels import is_missing, partition
from hdcov_dask.core.options import Groups
from hdcov_dask.core.samples import differing, labelled_samples, narrowed
from hdcov_dask.core.types import Array, Floats


class Averaging(NamedTuple):
    """How a summary's samples come from those of the data, which a second pass must repeat."""

    names: Array
    """The data's samples."""
    weights: Floats
    """A row for each of the summary's samples, and a column for each of those."""


def blocks_of(by: Groups | int, samples: xr.DataArray) -> tuple[Design, xr.DataArray]:
    """Return the sets of samples that become one, and the labels of what they become."""
    dim = by.rpartition(".")[2] if isinstance(by, str) and by not in samples.coords else by
    if isinstance(by, int | np.integer):
        by = np.arange(samples.size) // check_count("by", by, 1)
    blocks = partition(by, samples, "by")
    if blocks.n_groups < MIN_SAMPLES:
        raise InputError(
            f"by has {blocks.n_groups} different labels, and at least {MIN_SAMPLES} samples are "
            "needed: average over smaller sets."
        )
    dim = dim if isinstance(dim, str) else "sample"
    coords: dict[Hashable, xr.Variable] = {}
    for name, own in samples.coords.items():
        if (values := _one_each(own.to_numpy(), blocks)) is not None:
            coords[name] = xr.Variable(dim, values, own.attrs)
    if not isinstance(by, str) or dim != by or dim not in coords:
        coords[dim] = xr.Variable(dim, narrowed(np.fromiter(blocks.names, object)))
    return blocks, labelled_samples(dim, blocks.n_groups, coords)


def averaged_design(design: Design, blocks: Design, weights: Floats) -> Design:
    """Keep the groups if no block lies across two, and average the covariates."""
    codes = _one_each(design.codes, blocks)
    groups = Design.one_group(blocks.n_groups)
    if codes is not None:
        groups = Design.of(design.names[code] for code in codes)
    columns = None if design.covariates is None else weights @ design.covariates
    return groups.adjusted(columns, design.formula)


def _one_each(values: Array, blocks: Design) -> Array | None:
    """Return each block's value if it has only one, or its mean date. Gaps do not count."""
    is_gap = is_missing(values)
    first: Array = values[np.lexsort([is_gap, blocks.codes])[blocks.bounds[:-1]]]
    if not differing(first[blocks.codes], values)[~is_gap].any():
        return first
    is_date = values.dtype.kind == "M" or hasattr(values[0], "calendar")
    if not is_date or pd.isna(values).any():
        return None
    return np.array([xr.DataArray(values[own]).mean().to_numpy()[()] for own in blocks.members])
