"""The samples' groups, also from a file, and the design that they make with any covariates."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from hdcov_dask.core import labels
from hdcov_dask.core.design import MIN_SAMPLES, Design
from hdcov_dask.core.errors import InputError
from hdcov_dask.core.options import Groups
from hdcov_dask.core.types import Array
from hdcov_dask.readers.formulas import with_covariates
from hdcov_dask.readers.tables import read_labels


def resolve_design(samples: xr.DataArray, groups: Groups, covariates: str | None) -> Design:
    """Number the groups and evaluate the covariates. Without labels all samples are one group."""
    design = Design.one_group(samples.size) if groups is None else partition(groups, samples)
    check_sizes(design, MIN_SAMPLES)
    return with_covariates(design, covariates, samples)


def partition(groups: Groups, samples: xr.DataArray, option: str = "groups") -> Design:
    """Number the groups, however small they are."""
    return labels.partition(_read(groups, samples), samples, option)


def sample_labels(groups: Groups, samples: xr.DataArray) -> Array:
    """Return one label a sample, some of which may be missing."""
    return labels.sample_labels(_read(groups, samples), samples)


def check_sizes(design: Design, least: int) -> None:
    """Refuse a group with too few samples."""
    if (size := design.sizes.min()) < least:
        raise InputError(
            f"Each group needs at least {least} samples, but "
            f"{str(design.names[np.argmin(design.sizes)])!r} has {size}: merge it with another "
            "group or leave its samples out with drop_samples (--drop-samples). Covariates and "
            "hd.anova take smaller groups."
        )


def _read(groups: Groups, samples: xr.DataArray) -> Groups:
    is_place = isinstance(groups, str | os.PathLike) and labels.coordinate(groups, samples) is None
    return read_labels(groups) if is_place and Path(groups).is_file() else groups  # type: ignore[arg-type]
