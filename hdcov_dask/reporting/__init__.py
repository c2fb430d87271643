"""Every analysis that the data allows, from one pass, as text, JSON and HTML."""

import os
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

from hdcov_dask.analyses.clustering import ClusterResult, clusters_in_report
from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.components import PCAResult, pca_in_report
from hdcov_dask.analyses.components.spikes import SpikeEvidence, spikes_in_report
from hdcov_dask.analyses.covariance import structures_for
from hdcov_dask.analyses.covariance.dimension import EffectiveDimension, dimension_in_report
from hdcov_dask.analyses.covariance.findings import REPORT_METHODS, covariance_in_report
from hdcov_dask.analyses.covariance.methods import default_method
from hdcov_dask.analyses.means import means_in_report
from hdcov_dask.analyses.means.results import PairwiseTest
from hdcov_dask.analyses.outlying import OutlierResult, outliers_in_report
from hdcov_dask.analyses.resampling import Seed, seed_of
from hdcov_dask.analyses.results import Result, Study, Table, TestResult, first_few, wrap
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import AssumptionWarning, check_between, check_choice, check_count, warn
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet, plain
from hdcov_dask.core.storage import StrPath, replacing
from hdcov_dask.reporting.page import render_page
from hdcov_dask.summary import Summary

ANALYSES: dict[str, Callable[[Study], Result | None]] = {
    "covariance": covariance_in_report,
    "effective_dimension": dimension_in_report,
    "pca": pca_in_report,
    "spikes": spikes_in_report,
    "clusters": clusters_in_report,
    "outliers": outliers_in_report,
    "means": means_in_report,
}
"""In the order of the findings. The name is the key in JSON, unless the result is of "tests"."""

_PACKAGES = ("hdcov-dask", "numpy", "scipy", "numba", "dask", "xarray", "zarr")


def _versions() -> dict[str, str]:
    """Return the versions of what the numbers depend on."""
    installed = {name: metadata.version(name) for name in _PACKAGES}
    return installed | {"python": platform.python_version()}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report:
    """What `report` found. Print it, or use `to_dict` and `to_html`.

    Attributes
    ----------
    summary, grouping
        The summary of the data, for further analyses, and the samples' groups.
    covariance_tests
        The tests of identity, sphericity and a diagonal covariance.
    effective_dimension
        The estimate within groups, with its interval, or None.
    mean_tests
        For each pair of groups, the ``result`` and its ``adjusted_pvalue``.
    spikes, pca, clusters, outliers
        The evidence for strong spikes, and the results of those three functions, or None.
    left_out
        Why each analysis that the data does not allow is missing.
    warnings
        The doubts about the data and the analyses.
    alpha, seed
        The level of the tests, and the `rng` that reproduces the report.
    options
        The source and the options, without credentials.
    """

    summary: Summary
    grouping: Design
    covariance_tests: tuple[TestResult, ...]
    effective_dimension: EffectiveDimension | None
    mean_tests: tuple[PairwiseTest, ...]
    spikes: SpikeEvidence
    pca: PCAResult | None
    clusters: ClusterResult | None
    outliers: OutlierResult | None
    left_out: Mapping[str, str]
    warnings: tuple[str, ...]
    alpha: float
    seed: int
    options: Mapping[str, Any]
    versions: Mapping[str, str] = field(default_factory=_versions)
    _study: Study

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", plain(self.options))

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain values that JSON can hold."""
        tests, others = [], {}
        for name, result in self._study.results.items():
            if (values := result and result.to_dict()) and "tests" in values:
                tests += values["tests"]
            else:
                others[name] = values
        return {
            "n_samples": self.summary.n_samples,
            "n_features": self.summary.n_features,
            "audit": self.summary.audit.to_dict(),
            "warnings": list(self.warnings),
            "findings": self._findings(),
            "tests": tests,
            **others,
            "left_out": dict(self.left_out),
            "samples": [str(name) for name in self.summary.samples.to_numpy()],
            "groups": self._study.labels,
            "seed": self.seed,
            "options": dict(self.options),
            "versions": dict(self.versions),
        }

    def to_html(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the report and its figures as one file that needs no network."""
        figures = [figure for result in self._results() for figure in result._figures(self._study)]
        with replacing(path, overwrite=overwrite) as scratch:
            words = {"findings": self._findings(), "tables": self._tables()}
            page = render_page(figures, self.summary.audit, report=self, **words)
            scratch.write_text(page, encoding="utf-8")

    def __repr__(self) -> str:
        words = [
            "\n".join([title, *(wrap(paragraph, "  - ") for paragraph in paragraphs)])
            for title, paragraphs in self._findings().items()
        ]
        footer = f"hdcov_dask {self.versions['hdcov-dask']}, seed {self.seed}"
        return "\n\n".join([*words, *map(str, self._tables()), footer])

    def _results(self) -> list[Result]:
        return [result for result in self._study.results.values() if result is not None]

    def _findings(self) -> dict[str, list[str]]:
        """Return the paragraphs under each heading that has any."""
        study, results = self._study, self._results()
        caution = "Settle the warnings first: the findings rest on the assumptions that they doubt."
        sections = {
            "What was read": [*_reading(self.summary, self.grouping)],
            "Warnings": [*self.warnings],
            f"Findings, at level {self.alpha:g}": [t for r in results for t in r._findings(study)],
            "Left out": [*_left_out(self.left_out)],
            "What to use next": [caution] * bool(self.warnings)
            + [text for result in results for text in result._advice(study)],
        }
        return {title: paragraphs for title, paragraphs in sections.items() if paragraphs}

    def _tables(self) -> list[Table]:
        """Return the tables that have rows, those of tests first."""
        results = sorted(self._results(), key=lambda result: "tests" not in result.to_dict())
        return [table for result in results for table in result._tables(self._study) if table.rows]


def report(
    data: Data,
    *,
    groups: Groups = None,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
    methods: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Seed = None,
) -> Report:
    """Test the covariance, find spikes, components, clusters and outliers, and compare groups.

    The data is read once. An analysis that it does not allow is left out, with the reason.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary`.
    groups
        One label a sample, or the name of a sample coordinate. The covariance tests give each
        group its own mean, and every pair of means is compared, with Holm's correction.
    design, covariates
        A sample sheet, and a formula of what every analysis allows for, as in `summarize`.
    sample_dim
        The dimension of the samples, as in `summarize`.
    methods
        One or more methods of `identity_test`, or ``"all"``. Each tests every hypothesis that it
        can, and the findings rest on the first. The default is that of `identity_test`.
    alpha
        The level of the findings' tests, of the splits into clusters and of the outliers. The
        effective dimension's interval has the confidence 1 - alpha.
    n_resamples
        The draws for each mean test and split. By default as in `mean_test` and `cluster`, but
        999 permutations above 500 samples, and more where Holm's correction needs them.
    rng
        A seed, or a generator to draw one from. The report records the seed.

    Returns
    -------
    Report
        Print it, or use its `to_dict` and `to_html`.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(40, 2000))
    >>> x[:, 0] *= 20
    >>> found = hd.report(x, rng=0).to_dict()
    >>> [test["hypothesis"] for test in found["tests"] if test["pvalue"] < 0.05]
    ['identity', 'sphericity']
    >>> found["spikes"]["n_spikes"]
    1
    """
    methods, alpha = _checked_methods(methods, covariates), check_between("alpha", alpha, 0, 1)
    if n_resamples is not None:
        check_count("n_resamples", n_resamples, 1)
    seed, structures = seed_of(rng), structures_for(methods)
    chosen: dict[str, Any] = {"methods": methods, "alpha": alpha, "n_resamples": n_resamples}
    with _recorded_warnings() as doubts:
        summary, model = collect(
            data,
            groups=groups,
            sample_dim=sample_dim,
            design=design,
            covariates=covariates,
            structures=structures,
        )
        study = Study(
            summary=summary, design=model, has_groups=groups is not None, seed=seed, **chosen
        )
        for name, analysis in ANALYSES.items():
            study.results[name] = analysis(study)
    for doubt in doubts:
        warn(doubt)

    places = {"source": data, "groups": groups, "design": design}
    named = {name: x for name, x in places.items() if isinstance(x, str | os.PathLike)}
    return Report(
        summary=summary,
        grouping=model,
        covariance_tests=study.results["covariance"].tests,
        effective_dimension=study.results["effective_dimension"],
        mean_tests=study.results["means"].tests,
        spikes=study.results["spikes"],
        pca=study.results["pca"],
        clusters=study.results["clusters"],
        outliers=study.results["outliers"],
        left_out=study.left_out,
        warnings=tuple(dict.fromkeys([*summary.audit.warnings, *doubts])),
        alpha=alpha,
        seed=seed,
        options={**named, "sample_dim": sample_dim, "covariates": covariates, **chosen},
        _study=study,
    )


def _checked_methods(methods: str | Sequence[str] | None, covariates: str | None) -> list[str]:
    asked: list[Any] = [*methods] if isinstance(methods, list | tuple) and methods else [methods]
    names = [default_method(name, covariates) for name in asked]
    for name in names:
        check_choice("method", name, [*REPORT_METHODS, "all"])
    if "all" in names:
        names = [default_method(None, covariates), *(n for n in REPORT_METHODS if n != "ecdm")]
    return [*dict.fromkeys(names)]


@contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that, once the block ends, holds its doubts. Other warnings pass through."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AssumptionWarning)
        yield doubts
    for found in caught:
        if not issubclass(found.category, AssumptionWarning):
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)
        elif (text := str(found.message)) not in doubts:
            doubts.append(text)


def _reading(summary: Summary, design: Design) -> Iterator[str]:
    audit = summary.audit
    yield f"{summary.n_samples:,} samples x {summary.n_features:,} features: {audit.orientation}."
    if design.n_groups > 1:
        sizes = zip(design.names, design.sizes, strict=True)
        groups = first_few([f"{name} ({size:,})" for name, size in sizes], ", ", 12)
        yield (
            f"{design.n_groups} groups: {groups}. The covariance tests and the effective "
            "dimension give each its own mean; spikes, components and clusters do not use the "
            "labels."
        )
    if design.has_covariates:
        yield (
            f"Every analysis is of the residuals from {design.formula}, which have {design.dof:,} "
            "degrees of freedom."
        )
    if audit.n_masked:
        yield f"Features dropped as masked, or missing in every sample: {audit.n_masked:,}."
    if audit.n_omitted:
        yield f"Features dropped as missing in some samples: {audit.n_omitted:,}."
    if audit.normalized:
        yield f"The values were normalized by {audit.normalized}."
    if audit.standardized:
        yield "Each feature was divided by its standard deviation."
    if audit.weighted:
        yield "The features were multiplied by weights."


def _left_out(reasons: Mapping[str, str]) -> Iterator[str]:
    names: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        names.setdefault(reason, []).append(name)
    for reason, alike in names.items():
        yield f"{', '.join(alike).capitalize()}: {reason}"
