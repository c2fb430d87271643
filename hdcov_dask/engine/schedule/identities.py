"""What each version of the checkpoint's format records of a pass."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.identity import combined, digest, digest_of_numbers
from hdcov_dask.engine.compute.structures import Structure
from hdcov_dask.engine.schedule.checkpoint import Identity
from hdcov_dask.engine.schedule.job import Job
from hdcov_dask.matrix import Layout
from hdcov_dask.matrix.array_objects import source_of
from hdcov_dask.matrix.boxes import Box
from hdcov_dask.matrix.features import clip
from hdcov_dask.matrix.sources import SlicedSource, Source
from hdcov_dask.matrix.zarr_source import ZarrSource

_STEPS_IN_VERSION_1 = {
    "unpack": "Unpack(attrs={!r})",
    "mask": "MaskCode(code={!r})",
    "dosage": "Dosage(masked={!r})",
    "rows": "Reorder(rows={!r})",
}


def identify(job: Job, design: Design, structures: Sequence[Structure], version: int) -> Identity:
    """Describe a pass, in which `structures` are those that collect a term."""
    if version == 1:
        return _version_1(job, design, structures)
    matrix, options = job.matrix, job.matrix.options

    def stamp(batch: int) -> str | None:
        return combined([matrix.fields[at].stamp(box) for at, box in job.plan.batches[batch]])

    preparation = [options.nan_policy, options.standardize, options.missing_value]
    preparation += [options.normalize, options.mask is not None]
    kinds = [structure.hypothesis for structure in structures]
    facts = [preparation, matrix.is_weighted, design.codes, kinds, job.side_values]
    facts += [design.covariates] * design.has_covariates + ["single"] * job.is_single
    return Identity(digest(facts, _cuts(job), job.plan.batch_size), stamp)


def _cuts(job: Job) -> list[list[list[int]]]:
    return [[[*map(int, cuts)] for cuts in tiling.cuts] for tiling in job.plan.tilings]


def _version_1(job: Job, design: Design, structures: Sequence[Structure]) -> Identity:
    """Spell a pass as version 1 did, but stamp only the data that its stamps could tell apart."""
    matrix, options = job.matrix, job.matrix.options
    basics = f"basics:{digest_of_numbers([design.codes])[:16]}"
    facts = (
        [matrix.n_samples, options.nan_policy, options.standardize],
        _cuts(job),
        [job.plan.batch_size, matrix.is_weighted],
        [basics, *(structure._key_on(None) for structure in structures)],
        *["a later option"]
        * any([design.has_covariates, options.mask is not None, options.normalize, job.is_single]),
    )

    def stamp(batch: int) -> str | None:
        lines: list[str | None] = []
        for at, box in job.plan.batches[batch]:
            field = matrix.fields[at]
            pairs = zip(field.sources, field.layouts, strict=True)
            spelled = [(_layout_1(a), _source_1(s, a.stored_box(box))) for s, a in pairs]
            if any(own is None for _, own in spelled):
                return None
            lines.append(f"[{', '.join(f'({a}, {own!r})' for a, own in spelled)}]")
            for values in (own[at] for own in job.side_values):
                # On a square grid, values along one side had the stamp of those along the other.
                is_clear = isinstance(values, np.ndarray) and (
                    values.shape == field.shape or len({*field.shape}) == len(field.shape)
                )
                lines.append(source_of(values).stamp(clip(box, values.shape)) if is_clear else None)
        return None if None in lines else "\n".join(map(str, lines))

    return Identity(hashlib.sha256(repr(facts).encode()).hexdigest(), stamp)


def _layout_1(layout: Layout) -> str:
    steps = [_STEPS_IN_VERSION_1.get(name, name).format(value) for name, value in layout.decoding]
    return (
        f"Layout(shape={layout.shape}, sample_axes={layout.sample_axes}, feature_axes="
        f"{layout.feature_axes}, decoders=({', '.join(steps)}{',' * (len(steps) == 1)}))"
    )


def _source_1(source: Source, box: Box) -> str | None:
    """Stamp an array in memory, a .npy file, or a local zarr array whose chunks are all there."""

    def stamp(file: Path) -> str:
        return f"{file.stat().st_size}@{file.stat().st_mtime_ns}"

    path = source.path
    if path is None:
        return source.stamp(box) if isinstance(source, SlicedSource) else None
    if isinstance(source, ZarrSource) and path.is_dir():
        files = [path / key for key in source.keys(box)]
        return f"{path}:{[*map(stamp, files)]}" if all(map(Path.exists, files)) else None
    return f"{path}:{stamp(path)}" if path.suffix == ".npy" else None
