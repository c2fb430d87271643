"""Tests between covariance matrices: of several groups, and across two sets of features."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.analyses.collect import open_data, open_study, summary_of
from hdcov_dask.analyses.components.spikes import spikes_of
from hdcov_dask.analyses.covariance.pooling import pooled_scatter
from hdcov_dask.analyses.resampling import Seed, generator
from hdcov_dask.analyses.results import TestResult
from hdcov_dask.core.design import MIN_SAMPLES, Design
from hdcov_dask.core.errors import InputError, check_choice, check_count, listing, warn
from hdcov_dask.core.labels import name_key, spelling_hint
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet
from hdcov_dask.core.samples import has_names, take_samples
from hdcov_dask.core.types import Ints
from hdcov_dask.maths import association, covariances
from hdcov_dask.maths.gram import u_centre
from hdcov_dask.matrix import Matrix
from hdcov_dask.readers.labels import resolve_design
from hdcov_dask.readers.sheets import with_sheet
from hdcov_dask.summary import Summary

HYPOTHESES = ("equal", "proportional")


def covariance_test(
    data: Data,
    groups: Groups,
    *,
    hypothesis: str = "equal",
    design: Sheet = None,
    covariates: str | None = None,
    strata: Groups = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    sample_dim: SampleDim = None,
) -> TestResult:
    """Test whether two or more groups have the same covariance matrix, whatever their means.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    groups
        One label a sample, or the name of a sample coordinate. A group needs 4 samples.
    hypothesis
        ``"equal"``, or ``"proportional"``: equal but for one factor for each group.
    design, covariates, sample_dim
        As in `summarize`. The test is of the residuals from the covariates.
    strata
        Pairs or blocks, within which the samples are permuted. The statistic and the estimates are
        without the means of blocks of four or more. With smaller ones, go by the p-value.
    n_resamples, rng
        The number of permutations, and a seed or generator for them.

    Returns
    -------
    TestResult
        Its statistic is Li and Chen's, and for more groups that of all pairs. The estimate
        ``"delta"`` is of the squared Frobenius distance between two matrices, summed over the
        pairs; for proportionality, once they are scaled to their mean trace.
        ``"variance_ratio"`` is the largest group's total variance over the smallest.

    Notes
    -----
    For equality the p-value also weighs the ratio of the variances, in which a difference of scale
    shows long before it does in the statistic.

    References
    ----------
    Li and Chen (2012), "Two sample tests for high-dimensional covariance matrices".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(30, 2000))
    >>> x[15:] = 1.2 * x[15:] + 5
    >>> groups = np.arange(30) < 15
    >>> hd.covariance_test(x, groups, rng=0).pvalue < 0.001
    True
    >>> hd.covariance_test(x, groups, hypothesis="proportional", rng=0).pvalue < 0.05
    False
    """
    check_choice("hypothesis", hypothesis, HYPOTHESES)
    n_resamples, rng = check_count("n_resamples", n_resamples, 1), generator(rng)
    options = {"groups": groups, "design": design, "sample_dim": sample_dim}
    opened, blocks = open_study(data, covariates, strata, **options)
    model = resolve_design(opened.samples, groups, covariates)
    check_comparable(model, blocks)
    summary = summary_of(opened, model)
    return compare_covariances(summary, model, blocks, hypothesis, n_resamples, rng)


def check_comparable(model: Design, blocks: Design | None) -> None:
    """Refuse a design that hides any difference between the groups' covariances."""
    if model.n_groups < 2:
        raise InputError("All samples are in one group, and this test needs two: check groups.")
    if model.has_covariates and not covariances.tells_spreads_apart(model):
        raise InputError(
            f"The residuals from {model.formula!r} do not show which group their variance is of, "
            "as those of a pair mirror each other: give pairs or small blocks as strata instead."
        )
    if blocks is None:
        return
    if blocks.crossed(model).n_groups == blocks.n_groups:
        raise InputError(
            "Each stratum lies within one group, so none can be permuted: check strata."
        )
    if blocks.projector.added_by(model.indicators).shape[1] < model.n_groups - 1:
        warn(
            "Some groups share no stratum with the others, and samples are permuted only within "
            "the strata. So the test cannot see how those groups differ from the rest."
        )


def within_blocks(model: Design, blocks: Design | None) -> Design:
    """Give blocks their own means, if they are large enough to leave the groups' spreads apart.

    That serves the estimates. The permutations do without: a group's lone sample in a noisy block
    would then stand out, and true nulls were rejected up to 11% of the time.
    """
    if blocks is None or np.median(blocks.sizes) < MIN_SAMPLES:
        return model
    within = model.adjusted(blocks.indicators)
    return within if within.projector.u_dof and covariances.tells_spreads_apart(within) else model


def _doubt_blocks(summary: Summary, model: Design, within: Design, blocks: Design) -> None:
    """Warn where the blocks' means swell one group's variance more than another's."""
    mix = blocks.indicators.T @ model.indicators / blocks.sizes[:, None]
    left = pooled_scatter(summary, within).trace / pooled_scatter(summary, model).trace
    if np.ptp(mix, axis=0).max() > 0.3 and left < 0.9:
        warn(
            "The strata differ in their means, and hold the groups in unlike proportions. That can "
            "hide a difference of covariance from the p-value, though not from the estimates. If "
            "the strata are about equally noisy, give them as covariates instead."
        )


def compare_covariances(
    summary: Summary,
    model: Design,
    blocks: Design | None,
    hypothesis: str,
    n_resamples: int,
    rng: np.random.Generator,
) -> TestResult:
    """Make the test of `covariance_test` on a summary."""
    within, equal = within_blocks(model, blocks), hypothesis == "equal"
    if blocks is not None:
        _doubt_blocks(summary, model, within, blocks)
    scatter = pooled_scatter(summary, within)
    variances = covariances.group_variances(summary.gram, within)
    if (flat := variances <= 1e-12 * scatter.trace).any():
        raise InputError(
            f"Group {listing(np.array(model.names, object)[flat])} has no variance of its own: its "
            "samples are identical, the covariates explain them, or a far noisier sample hides it. "
            "Leave out the group, or what hd.outliers names."
        )
    traces = covariances.observed_traces(summary.gram, within)
    scales = np.ones(model.n_groups) if equal else scatter.trace / variances
    delta, statistic = covariances.li_chen(traces * np.outer(scales, scales), model.sizes)
    spikes = spikes_of(summary, model.without_groups())
    pvalue = covariances.covariance_pvalue(spikes, model, blocks, n_resamples, rng, equal=equal)
    estimates = {"delta": delta, "variance_ratio": variances.max() / variances.min()}
    return _result(
        f"{hypothesis}_covariances",
        "li_chen",
        statistic,
        pvalue,
        model,
        summary.n_features,
        estimates,
    )


def association_test(
    first: Data,
    second: Data,
    *,
    design: Sheet = None,
    covariates: str | None = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    sample_dim: SampleDim = None,
) -> TestResult:
    """Test whether any feature of one data set is correlated with any of another.

    Parameters
    ----------
    first, second
        Two sets of features of the same samples, each as data or as a `Summary`. Samples are
        matched by name, in any order, and those that only one has are left out with a warning.
        Samples without names go by position.
    design, covariates, sample_dim
        As in `summarize`. The covariates may be coordinates of either, and are removed from both.
    n_resamples, rng
        The number of permutations, and a seed or generator for them.

    Returns
    -------
    TestResult
        Its estimate ``"rv"`` is the RV coefficient without the bias that makes the usual one near
        1 for any wide data, and ``"delta"`` the sum of the squared covariances between the sets.
        ``n_features`` counts both.

    References
    ----------
    The test is this package's own, built on the RV coefficient: see "Association" on the manual's
    page of methods.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> age, (x, y) = rng.uniform(20, 80, 30), rng.normal(size=(2, 30, 2000))
    >>> x[:, 0], y[:, 0] = age, -age
    >>> hd.association_test(x, y, rng=0).pvalue < 0.001
    True
    >>> hd.association_test(x, y, design={"age": age}, covariates="age", rng=0).pvalue < 0.05
    False
    """
    n_resamples, rng = check_count("n_resamples", n_resamples, 1), generator(rng)
    opened = [
        open_data(own, sample_dim=sample_dim, covariates=covariates) for own in (first, second)
    ]
    rows = _common_rows(opened[0].samples, opened[1].samples)
    samples = with_sheet(_labels_of_both([own.samples for own in opened], rows), design)
    model = resolve_design(samples, None, covariates)

    residuals, sizes, n_features = [], [], 0
    for own, kept in zip(opened, rows, strict=True):
        scatter = pooled_scatter(_summary_of_rows(own, kept, model), model)
        residuals.append(u_centre(scatter.gram / scatter.trace, model.projector))
        sizes.append(float(scatter.trace))
        n_features += scatter.n_features
    one, two = residuals
    norms = np.linalg.norm(one), np.linalg.norm(two)
    if min(norms) <= 1e-12:
        raise InputError(
            "In one of the data sets all samples are equally far apart, or all but one identical, "
            "so it can be associated with nothing: check it."
        )
    null = association.null_statistics(one, two, model.projector, n_resamples, rng)
    if (least := np.mean(np.abs(null - null[0]) <= 1e-9)) > 0.05:
        warn(
            f"There are too few distinct permutations to reach 0.05: no p-value can be below "
            f"{least:.2g}. That takes more samples, or a larger n_resamples."
        )
    product = np.vdot(one, two)
    estimates = {
        "rv": product / math.prod(norms),
        "delta": product * math.prod(sizes) / (2 * model.projector.u_dof),
    }
    pvalue = float(np.mean(null >= null[0] - 1e-9))
    return _result("no_association", "rv", null[0], pvalue, model, n_features, estimates)


def _summary_of_rows(opened: Summary | Matrix, rows: Ints, design: Design) -> Summary:
    """Read only some samples, in the data's order, and then put them in that of the design."""
    if not isinstance(opened, Summary):
        order = np.argsort(rows)
        taken = opened if len(rows) == opened.n_samples else opened.take(rows[order])
        opened, rows = summary_of(taken, design.select(order)), np.argsort(order)
    return summary_of(opened.select(rows), design)


def _common_rows(first: xr.DataArray, second: xr.DataArray) -> tuple[Ints, Ints]:
    """Return where the samples that both have are in each, in the order of the first."""
    ours, theirs = (pd.Index([*map(name_key, own.to_numpy())]) for own in (first, second))
    if ours.equals(theirs) or not (has_names(first) and has_names(second)):
        if len(ours) != len(theirs):
            raise InputError(
                f"The data sets have {len(ours):,} and {len(theirs):,} samples, and not both have "
                "names to match them by: name the samples, or give the same ones in one order."
            )
        if not ours.equals(theirs):
            warn(
                "Only one of the data sets names its samples, so they were matched by position. If "
                "that is not right, name them in both."
            )
        return np.arange(len(ours)), np.arange(len(ours))
    if twice := [*ours[ours.duplicated()], *theirs[theirs.duplicated()]]:
        raise InputError(
            f"Sample {listing(twice)} occurs twice, and so cannot be matched: rename one, or join "
            "them with summary.average."
        )
    common, alone = np.flatnonzero(ours.isin(theirs)), ours.symmetric_difference(theirs, sort=False)
    hint = spelling_hint([*ours.difference(theirs)], [*theirs.difference(ours)]) or ""
    if len(common) < MIN_SAMPLES:
        raise InputError(
            f"The data sets have {len(common)} samples in common, and at least {MIN_SAMPLES} are "
            f"needed. One has {listing(ours, 3)}, and the other {listing(theirs, 3)}. "
            + (hint or "Name the samples alike in both, or check sample_dim.")
        )
    if alone.size:
        warn(f"Sample {listing(alone)} is in only one data set, and was left out. {hint}".rstrip())
    return common, theirs.get_indexer(ours[common])


def _labels_of_both(samples: list[xr.DataArray], rows: tuple[Ints, Ints]) -> xr.DataArray:
    """Return the samples of one that has names, with the coordinates that only the other has."""
    taken = [take_samples(s, r) if has_names(s) else s for s, r in zip(samples, rows, strict=True)]
    ours, theirs = sorted(taken, key=has_names, reverse=True)
    extra = {
        k: (ours.dims, v.data, v.attrs) for k, v in theirs.coords.items() if k not in ours.coords
    }
    return ours.assign_coords(extra)


def _result(
    hypothesis: str,
    method: str,
    statistic: object,
    pvalue: float,
    design: Design,
    n_features: int,
    estimates: dict[str, object],
) -> TestResult:
    return TestResult(
        hypothesis=hypothesis,
        method=method,
        statistic=np.asarray(statistic).item(),
        pvalue=pvalue,
        log10_pvalue=math.log10(pvalue),
        calibration="permutation",
        n_samples=design.n_samples,
        n_features=n_features,
        covariates=design.formula,
        estimates={name: np.asarray(value).item() for name, value in estimates.items()},
    )
