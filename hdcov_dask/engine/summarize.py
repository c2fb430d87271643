"""From data to its summary, in one pass."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import Data, Groups, ReadOptions, SampleDim, Variables
from hdcov_dask.core.samples import label_text
from hdcov_dask.core.storage import StrPath
from hdcov_dask.engine.compute.reductions import Basics, BasicSums, Collector
from hdcov_dask.engine.compute.structures import Known, Structure, content_key
from hdcov_dask.engine.reading import Reading, open_reading
from hdcov_dask.engine.schedule.job import Job, run
from hdcov_dask.engine.second_pass import quadratic_form
from hdcov_dask.matrix import Matrix
from hdcov_dask.readers.groups import resolve_groups
from hdcov_dask.summary import Summary
from hdcov_dask.summary.audit import Audit, judge_samples
from hdcov_dask.summary.terms import MOMENTS


def summarize(
    data: Data,
    *,
    sample_dim: SampleDim = None,
    variable: Variables = None,
    groups: Groups = None,
    structures: Sequence[Structure] = (),
    weights: Any = None,
    standardize: bool = False,
    nan_policy: str = "raise",
    missing_value: float | None = None,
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
        or URL. Or a list or glob of these, which split the features between them.
    sample_dim
        An axis, one or several dimensions' names, or ``"rows"`` or ``"columns"`` for a table. All
        other dimensions are features. The default is the one dimension named sample, samples,
        obs, member or time, and otherwise the first of a matrix or of an unlabelled array.
    variable
        The variable of a Dataset or store, or the layer of an AnnData. Several make one set of
        features.
    groups
        One label a sample, the name of a sample coordinate, or a file of names and labels. Terms
        that are summed feature by feature then hold for tests with these groups.
    structures
        Those that will be tested, such as ``[Diagonal()]``.
    weights
        Factors that broadcast over the features, or the name of a variable that holds them.
    standardize
        Give each feature mean 0 and variance 1, before the weights. Constant ones are dropped.
    nan_policy
        For a feature that some samples lack: ``"raise"``, ``"omit"`` the feature, or fill in its
        ``"mean"``. A feature that all samples lack is always dropped.
    missing_value
        A number, such as -999, that stands for a missing value.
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
    reading = open_reading(data, ReadOptions.among(locals()))
    design = resolve_groups(groups, reading.matrix.samples)
    return summarize_reading(reading, design, structures, checkpoint, progress)


def summarize_reading(
    reading: Reading,
    design: Design,
    structures: Sequence[Structure] = (),
    checkpoint: StrPath | None = None,
    progress: bool | None = None,
) -> Summary:
    """Do the same for data that is open."""
    matrix, structures = reading.matrix, distinct(structures)
    job = plan_summary(reading, design, structures)
    n_absent = preflight(matrix, strict=reading.opening.strict)
    basics, *found = run(job, checkpoint=checkpoint, progress=progress)
    n_features = _count_kept(reading, basics)

    terms = {collector.key: term for collector, term in zip(job.collectors[1:], found, strict=True)}
    for structure in structures:
        if isinstance(structure, Known) and (full := structure._full_matrix(matrix)) is not None:
            terms[structure.key] = quadratic_form(reading, full)
    audit = Audit(
        orientation=matrix.orientation,
        n_absent_chunks=n_absent,
        standardized=reading.preparation.standardize,
        weighted=reading.weights is not None,
        **basics.counts,
    )
    if np.isfinite(basics.gram.trace()):  # the summary refuses the rest
        audit = judge_samples(audit, basics.gram, matrix.samples, design)
    summary = Summary(
        basics.gram, n_features, matrix.samples, audit, basics.origin,
        {MOMENTS: basics.moments, **terms}, _options=reading.opening.stored(), _reading=reading,
    )  # fmt: skip
    for doubt in audit.warnings:
        warn(doubt)
    return summary


def plan_summary(reading: Reading, design: Design, structures: Sequence[Structure]) -> Job:
    """Plan the pass that collects the basic sums and the structures' terms."""
    collectors = [structure._collector(reading.matrix, design) for structure in structures]
    basics = Collector(content_key("basics", design.codes), BasicSums(design))
    return Job(reading, [basics, *filter(None, collectors)])


def distinct(structures: Sequence[Structure]) -> list[Structure]:
    """Check the structures, and take each once."""
    given: Any = structures if isinstance(structures, list | tuple) else [structures]
    if others := [item for item in given if not isinstance(item, Structure)]:
        raise InputError(
            f"A structure is hd.Diagonal(), hd.Intraclass(), hd.Blocks(labels), "
            f"hd.Subspaces(bases) or hd.Known(covariance), got {listing(others, 1)}."
        )
    return [*{structure.key: structure for structure in given}.values()]


def _count_kept(reading: Reading, basics: Basics) -> int:
    matrix, counts = reading.matrix, basics.counts
    n_present = matrix.n_features - counts["n_masked"]
    if n_present and (empty := basics.gaps == n_present).any():
        names = listing(map(label_text, matrix.samples.values[empty]))
        raise InputError(f"Sample {names} is missing in every feature: leave it out.")
    n_constant = counts["n_constant"] * reading.preparation.standardize
    n_kept = n_present - counts["n_omitted"] - n_constant
    if n_kept < 2:
        raise InputError(
            f"At least 2 features are needed, but of {matrix.n_features:,} there are "
            f"{counts['n_masked']:,} missing in every sample, {counts['n_omitted']:,} missing in "
            f"some and {n_constant:,} with no variance. Check the variable and nan_policy."
        )
    return n_kept


def preflight(matrix: Matrix, *, strict: bool) -> int:
    """Warn if the matrix may be the wrong way round, and count the chunks that its stores lack."""
    if matrix.guessed and matrix.n_samples > matrix.n_features:
        warn(
            f"There are more samples ({matrix.n_samples:,}) than features ({matrix.n_features:,}) "
            f"with {matrix.orientation}. Set sample_dim (--sample-dim) to confirm that, or if the "
            "matrix is the wrong way round."
        )
    counts = [source.count_absent() for source in matrix.sources]
    n_absent = sum(filter(None, counts))
    if strict and None in counts:
        raise InputError("The store cannot be listed, so strict=True cannot check it: omit that.")
    if strict and n_absent:
        raise InputError(
            f"Chunks absent from the store: {n_absent:,}. Copy it again in full. If they hold only "
            "the fill value, which zarr does not write, leave out strict=True (--strict)."
        )
    return n_absent
