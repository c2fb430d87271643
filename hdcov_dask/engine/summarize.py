"""From data to its summary, in one pass."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import (
    Data,
    Groups,
    ReadOptions,
    SampleDim,
    Selection,
    Sheet,
    Variables,
)
from hdcov_dask.core.samples import as_option, label_text
from hdcov_dask.core.secrets import secrets_hidden
from hdcov_dask.core.storage import StrPath
from hdcov_dask.core.types import Ints
from hdcov_dask.engine.compute.reductions import Basics, basic_sums
from hdcov_dask.engine.compute.residuals import residual_sums
from hdcov_dask.engine.compute.structures import Known, Structure, checked_structures
from hdcov_dask.engine.depth import depth_ratio, normalized
from hdcov_dask.engine.quadratic_form import quadratic_form
from hdcov_dask.engine.schedule.checkpoint import Checkpoint, slabs_grow
from hdcov_dask.engine.schedule.identities import identify
from hdcov_dask.engine.schedule.job import Job
from hdcov_dask.engine.schedule.run import run
from hdcov_dask.engine.second_pass import glance
from hdcov_dask.maths.gram import centre
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.grids import grid_of
from hdcov_dask.matrix.overlap import shared_feature
from hdcov_dask.readers import open_matrix
from hdcov_dask.readers.labels import resolve_design
from hdcov_dask.summary import Summary
from hdcov_dask.summary.audit import Audit, judge_samples


def summarize(
    data: Data,
    *,
    sample_dim: SampleDim = None,
    variable: Variables = None,
    samples: Selection = None,
    drop_samples: Selection = None,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    structures: Sequence[Structure] = (),
    weights: Any = None,
    mask: Any = None,
    normalize: str | None = None,
    standardize: bool = False,
    nan_policy: str = "raise",
    missing_value: float | None = None,
    precision: str = "double",
    strict: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    table_options: Mapping[str, Any] | None = None,
    memory_limit: int | str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool | None = None,
) -> Summary:
    """Read the data once, on the active dask scheduler, and return all that the analyses need.

    Parameters
    ----------
    data
        An array (NumPy, dask, zarr, sparse), DataArray, Dataset, DataFrame or AnnData. Or a path
        or URL. Or a list or glob of these, which split the features between them. Or a dict
        with the samples of one group under each key, which `groups` then names as a coordinate.
    sample_dim
        An axis, one or several dimensions' names, or ``"rows"`` or ``"columns"`` for a table. All
        other dimensions are features. The default is the one dimension named sample, samples,
        obs, member or time, and otherwise the first of a matrix or of an unlabelled array.
    variable
        The variable of a Dataset or store, or the layer of an AnnData. Several make one set of
        features.
    samples, drop_samples
        Read only these samples, or all but these: names, a pattern such as ``"tumour_*"``, or a
        mask. Samples without names go by their positions.
    groups
        One label a sample, the name of a sample coordinate, or a file of names and labels. Terms
        that are summed feature by feature then hold for tests with these groups.
    design
        The sample sheet: a DataFrame, a mapping of columns, or a file. Its rows are matched to
        named samples by name, and otherwise by position. Its columns become sample coordinates.
    covariates
        The right side of a formula over the sample coordinates, such as ``"batch + age"``. The
        audit judges the residuals, and the diagonal test can then take these covariates. Like
        `groups`, they apply only to an analysis that is given them.
    structures
        Those that will be tested, such as ``[Diagonal()]``.
    weights
        Factors that broadcast over the features, or the name of a variable that holds them.
    mask
        True for the features to keep, in any form that `weights` takes; a list of their names; or a
        file of either. The others may hold anything.
    normalize
        For counts and intensities: ``"log"`` is log2(x + 1), ``"log_cpm"`` is log2(1e6 x / the
        sample's total + 1), and ``"clr"`` is ln(x + 1) less its mean over the sample's features.
        The last two read the data once more, for the totals.
    standardize
        Give each feature mean 0 and variance 1, before the weights. Constant ones are dropped.
    nan_policy
        For a feature that some samples lack: ``"raise"``, ``"omit"`` the feature, or fill in its
        ``"mean"``. A feature that all samples lack is always dropped.
    missing_value
        A number, such as -999, that stands for a missing value.
    precision
        ``"single"`` multiplies the centred values in float32, and adds in float64. With hundreds of
        samples that is much faster. A warning says if the data needs ``"double"``.
    strict
        Refuse a zarr store that lacks chunks, and do not read them as its fill value.
    storage_options, table_options
        For fsspec, with a URL; and what a table leaves ambiguous, such as ``{"decimal": ","}``.
    memory_limit
        The working memory of one process, in bytes or as ``"2 GB"``. By default half of that of
        the machine, or of the smallest worker.
    checkpoint
        A folder in which partial sums are kept, so that the same call continues from them.
    progress
        Whether to show a bar. By default only on a terminal.

    Returns
    -------
    Summary
        What every analysis takes in place of the data.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import dask.array as da
    >>> x = da.random.default_rng(0).normal(size=(30, 100_000), chunks=(30, 10_000))
    >>> summary = hd.summarize(x, structures=[hd.Diagonal()])
    >>> summary
    <Summary of 30 samples x 100,000 features, with terms for diagonal>
    >>> hd.diagonal_test(summary).pvalue < 0.05
    False
    """
    matrix = open_matrix(data, ReadOptions.among(locals()))
    model = resolve_design(matrix.samples, matrix.options.groups, covariates)
    return summarize_matrix(
        matrix, model, structures or (), audited=model, checkpoint=checkpoint, progress=progress
    )


def summarize_matrix(
    matrix: Matrix,
    design: Design,
    structures: Sequence[Structure],
    *,
    audited: Design,
    checkpoint: StrPath | None = None,
    progress: bool | None = None,
) -> Summary:
    """Make the pass. Its terms hold for `design`, and it audits the residuals of `audited`."""
    structures = checked_structures(structures)
    grid = grid_of(matrix.fields) if any(structure._given for structure in structures) else ()
    by_key = {structure._key_on(grid): structure for structure in structures}

    n_absent, seen = preflight(matrix), glance(matrix)
    matrix = normalized(matrix, progress=progress)
    grow = checkpoint is None or slabs_grow(checkpoint)
    job, collected = plan_summary(matrix, design, by_key, slabs_grow=grow)
    identity = partial(identify, job, design, [by_key[key] for key in collected])
    saved = None if checkpoint is None else Checkpoint(checkpoint, identity, slabs_grow=grow)
    basics, *found = run(job, checkpoint=saved, progress=progress)
    if job.is_single:  # whose rounding leaves the rows' sums short of 0
        basics = basics._replace(gram=centre(basics.gram))
    n_features = _count_kept(matrix, basics)

    terms = basics.terms | (found.pop() if design.has_covariates else {})
    terms |= zip(collected, found, strict=True)
    for key, structure in by_key.items():
        if isinstance(structure, Known) and (full := structure._full_matrix(matrix)) is not None:
            terms[key] = quadratic_form(matrix, full)
    audit = _audit(matrix, audited, basics, n_features, n_absent)
    summary = Summary(
        basics.gram, n_features, matrix.samples, audit, basics.origin, terms,
        _options=matrix.options.stored(), _design=audited, _fingerprints=basics.fingerprints,
        _grid=grid, _data=(matrix, seen),
    )  # fmt: skip
    for doubt in summary.audit.warnings:
        warn(doubt)
    return summary


def plan_summary(
    matrix: Matrix, design: Design, structures: Mapping[str, Structure], *, slabs_grow: bool = True
) -> tuple[Job, list[str]]:
    """Plan the pass, and return it with the keys of the structures whose terms it collects."""
    groups = design.without_covariates()
    wanted = {key: own._reduction(matrix, groups) for key, own in structures.items()}
    terms = {key: reduction for key, reduction in wanted.items() if reduction is not None}
    residuals = [residual_sums(design)] if design.has_covariates else []
    reductions = [basic_sums(groups, len(matrix.fields)), *terms.values(), *residuals]
    return Job(matrix, reductions, is_single=_is_single(matrix), slabs_grow=slabs_grow), [*terms]


def _is_single(matrix: Matrix) -> bool:
    """With few features a sample, the smallest eigenvalues are near 0, and the pass is short."""
    return matrix.options.precision == "single" and matrix.n_features >= 4 * matrix.n_samples


def _audit(matrix: Matrix, design: Design, basics: Basics, n_features: int, n_absent: int) -> Audit:
    prints = [own for own in basics.fingerprints if any(own)]
    audit = Audit(
        orientation=matrix.orientation,
        n_absent_chunks=n_absent,
        n_repeated_parts=len(prints) - len({*prints}),
        standardized=matrix.options.standardize,
        weighted=matrix.is_weighted,
        normalized=matrix.options.normalize,
        precision="single" if _is_single(matrix) else "double",
        **basics.counts,
    )
    if not np.isfinite(basics.gram.trace()):
        return audit  # the summary refuses that
    with secrets_hidden(None, matrix.options.storage_options):  # each may look at the data
        if not audit.n_repeated_parts:
            audit = replace(audit, shared_feature=shared_feature(matrix.fields))
        audit = judge_samples(
            audit, basics.gram, matrix.samples, design, partial(_any_differ, matrix)
        )
        return (
            audit
            if audit.swamped
            else replace(audit, depth_ratio=depth_ratio(matrix, basics.gram, basics.origin))
        )


def _any_differ(matrix: Matrix, these: Ints, those: Ints) -> bool:
    """Compare pairs of samples in a few of their own values, which no centring has rounded."""
    values = max(matrix.fields, key=lambda field: field.size).peek(2048).astype(np.float64)
    return bool(np.any(np.abs(values[these] - values[those]) > 1e-6 * np.abs(values[these])))


def _count_kept(matrix: Matrix, basics: Basics) -> int:
    counts = basics.counts
    n_present = matrix.n_features - counts["n_masked"]
    if n_present and (empty := matrix.samples.values[basics.gaps == n_present]).size:
        raise InputError(
            f"Sample {listing(map(label_text, empty))} is missing in every feature: leave it out "
            f"with drop_samples={[*map(as_option, empty)]} (--drop-samples)."
        )
    n_constant = counts["n_constant"] * matrix.options.standardize
    n_kept: int = n_present - counts["n_omitted"] - n_constant
    if n_kept < 2:
        raise InputError(
            f"At least 2 features are needed, but of {matrix.n_features:,} there are "
            f"{counts['n_masked']:,} masked or missing in every sample, {counts['n_omitted']:,} in "
            f"some and {n_constant:,} with no variance. Check the variable, mask and nan_policy."
        )
    return n_kept


def preflight(matrix: Matrix) -> int:
    """Warn if the matrix may be the wrong way round, and count the chunks that its stores lack."""
    if matrix.guessed and matrix.n_samples > matrix.n_features:
        warn(
            f"There are more samples ({matrix.n_samples:,}) than features ({matrix.n_features:,}) "
            f"with {matrix.orientation}. Set sample_dim (--sample-dim) to confirm that, or if the "
            "matrix is the wrong way round."
        )
    counts = [source.count_absent() for source in matrix.sources]
    n_absent, strict = sum(filter(None, counts)), matrix.options.strict
    if strict and None in counts:
        raise InputError("The store cannot be listed, so strict=True cannot check it: omit that.")
    if None in counts:
        warn(
            "The store cannot be listed, so chunks that it lacks are read as its fill value "
            "without being counted. Pass its path or URL, which can be checked."
        )
    if strict and n_absent:
        raise InputError(
            f"Chunks absent from the store: {n_absent:,}. Copy it again in full. If they hold only "
            "the fill value, which zarr does not write, leave out strict=True (--strict)."
        )
    return n_absent
