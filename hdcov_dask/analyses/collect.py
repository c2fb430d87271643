"""Getting a summary for an analysis, from data or from a summary.

The samples' labels come first, so that a design is refused before the data is read.
"""

from collections.abc import Sequence
from typing import Any

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, warn
from hdcov_dask.core.options import Data, Groups, ReadOptions, SampleDim, Sheet, names_in
from hdcov_dask.engine.compute.structures import Structure
from hdcov_dask.engine.summarize import summarize_matrix
from hdcov_dask.matrix import Matrix
from hdcov_dask.readers import open_matrix
from hdcov_dask.readers.labels import partition, resolve_design
from hdcov_dask.readers.sheets import with_sheet
from hdcov_dask.summary import Summary, is_saved_summary, judged_by, load_summary, relabelled
from hdcov_dask.summary.audit import doubt_of_neighbours


def collect(
    data: Data,
    *,
    sample_dim: SampleDim = None,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    structures: Sequence[Structure] | None = None,
) -> tuple[Summary, Design]:
    """Return the summary of `data`, reading it once if it is not one, and its design.

    A test of the covariance gives its `structures`, be they none, and gets their terms and the
    residuals' moments.
    """
    opened = open_data(
        data, sample_dim=sample_dim, groups=groups, design=design, covariates=covariates
    )
    model = resolve_design(opened.samples, groups, covariates)
    return summary_of(opened, model, structures), model


def open_data(data: Data, **options: object) -> Summary | Matrix:
    """Label the samples of data or of a summary, with the columns of any sheet."""
    checked = ReadOptions.among(options)
    if is_saved_summary(data):
        data = load_summary(data)
    if not isinstance(data, Summary):
        return open_matrix(data, checked)
    if checked.design is None:
        return data
    return relabelled(data, samples=with_sheet(data.samples, checked.design))


def open_study(
    data: Data, formula: str | None, strata: Groups, **options: Any
) -> tuple[Summary | Matrix, Design | None]:
    """Label the samples, and number their strata."""
    names = ([] if formula is None else names_in(formula)) + [strata] * isinstance(strata, str)
    # This keeps a table's columns of those names out of its features, and is never evaluated.
    labels = " + ".join(f"`{name}`" for name in names) or None
    opened = open_data(data, covariates=labels, **options)
    return opened, None if strata is None else partition(strata, opened.samples, "strata")


def summary_of(
    opened: Summary | Matrix,
    design: Design,
    structures: Sequence[Structure] | None = None,
    *,
    audited: Design | None = None,
    **running: Any,
) -> Summary:
    """Make the pass, if it is still to be made. The audit is then of the design's residuals.

    Or of those of `audited`, a fuller design. `running` holds any checkpoint and progress.
    """
    audited = audited or design
    if isinstance(opened, Summary):
        summary = _audited_again(opened, audited)
    else:
        termed = design.without_covariates() if structures is None else design
        audited = audited if audited is design or audited.projector.u_dof else design
        summary = summarize_matrix(opened, termed, structures or (), audited=audited, **running)
    check_noise_is_left(summary, design)
    return summary


def _audited_again(summary: Summary, design: Design) -> Summary:
    """See whether covariates explain why neighbouring samples were alike, and warn if not."""
    if summary.audit.serial_correlation is None or not design.has_covariates:
        return summary
    if design.projector.u_dof:
        summary = judged_by(summary, design)
    if (correlation := summary.audit.serial_correlation) is not None:
        warn(doubt_of_neighbours(correlation))
    return summary


def check_noise_is_left(summary: Summary, design: Design) -> None:
    """Refuse covariates whose residuals are rounding error."""
    if not design.has_covariates:
        return
    gram, basis = summary.gram, design.projector.basis
    if gram.trace() - (gram @ basis * basis).sum() <= 1e-13 * gram.trace():
        raise InputError(
            "The model explains all of the data, to rounding, and leaves no noise to judge by. "
            "Check that no term is made of the data itself, and that the samples are no copies."
        )
