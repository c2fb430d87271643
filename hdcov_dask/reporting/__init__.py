"""Every analysis that the data allows, from one pass, as text, JSON and HTML."""

import os
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import pandas as pd

from hdcov_dask.analyses.clustering import ClusterResult, clusters_in_report
from hdcov_dask.analyses.components import PCAResult, pca_in_report
from hdcov_dask.analyses.components.maps import component_maps_in_report
from hdcov_dask.analyses.components.spikes import SpikeEvidence, spikes_in_report
from hdcov_dask.analyses.coordinates import cluster_links_in_report, component_links_in_report
from hdcov_dask.analyses.covariance.dimension import EffectiveDimension, dimension_in_report
from hdcov_dask.analyses.covariance.findings import (
    chosen_methods,
    comparison_in_report,
    covariance_in_report,
)
from hdcov_dask.analyses.covariance.methods import default_method
from hdcov_dask.analyses.means.anova import AnovaResult
from hdcov_dask.analyses.means.reported import features_in_report, means_in_report, terms_in_report
from hdcov_dask.analyses.means.results import PairwiseTest
from hdcov_dask.analyses.outlying import OutlierResult, outliers_in_report
from hdcov_dask.analyses.reading import Reading
from hdcov_dask.analyses.references import cited_in
from hdcov_dask.analyses.resampling import Seed, seed_of
from hdcov_dask.analyses.results import Result, Study, TestResult, wrap
from hdcov_dask.analyses.study import read_study
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import AssumptionWarning, check_between, check_count
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet, plain
from hdcov_dask.core.storage import StrPath, replacing
from hdcov_dask.reporting.page import render_page
from hdcov_dask.reporting.sections import Section
from hdcov_dask.summary import Summary

ANALYSES: dict[str, dict[str, Callable[[Study], Result | None]]] = {
    "Was the data read as meant, and is any sample bad?": {
        "audit": Reading,
        "outliers": outliers_in_report,
    },
    "What drives the variation?": {
        "terms": terms_in_report,
        "pca": pca_in_report,
        "spikes": spikes_in_report,
        "component_links": component_links_in_report,
        "component_features": component_maps_in_report,
        "effective_dimension": dimension_in_report,
    },
    "Do the groups differ, and in which features?": {
        "means": means_in_report,
        "covariance_comparison": comparison_in_report,
        "top_features": features_in_report,
    },
    "Are there clusters?": {
        "clusters": clusters_in_report,
        "cluster_links": cluster_links_in_report,
    },
    "Does the covariance have a simple structure?": {"covariance": covariance_in_report},
}
"""The reader's questions in order. A name is the key in JSON, unless its result is of "tests"."""

_FIRST_TESTS = ("covariance", "means")  # programs may count on their places in "tests"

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
        The estimate within groups and strata, with its interval, or None.
    mean_tests
        For each pair of groups, the ``result`` and its ``adjusted_pvalue``.
    anova, covariance_comparison
        The tests of the formula's terms, and of equal covariances in the groups, or None.
    top_features
        For each term that was asked for, a DataFrame as `AnovaResult.top` gives.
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
    versions
        Those of Python and of the packages that the numbers depend on.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(12, 500))
    >>> x[3] *= 2
    >>> report = hd.report(x, rng=0)
    >>> report.outliers.n_outliers, report.clusters.n_clusters
    (1, 1)
    """

    summary: Summary
    grouping: Design
    covariance_tests: tuple[TestResult, ...]
    effective_dimension: EffectiveDimension | None
    mean_tests: tuple[PairwiseTest, ...]
    anova: AnovaResult | None
    covariance_comparison: TestResult | None
    top_features: Mapping[str, pd.DataFrame]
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
    _reasons: Mapping[str, Mapping[str, str]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", plain(self.options))

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain values that JSON can hold.

        Returns
        -------
        dict
            Each test under ``"tests"``, each other analysis under its name, the words under
            ``"questions"``, and what reproduces the report. The manual's page on the report lists
            all keys.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(12, 500))
        >>> x[3] *= 2
        >>> report = hd.report(x, rng=0)
        >>> [test["hypothesis"] for test in report.to_dict()["tests"]]
        ['identity', 'sphericity', 'diagonal']
        """
        tests, others, results = [], {}, self._study.results
        for name in dict.fromkeys([*_FIRST_TESTS, *results]):
            result = results[name]
            if (values := result and result.to_dict()) and "tests" in values:
                tests += values["tests"]
            else:
                others[name] = values
        return {
            "n_samples": self.summary.n_samples,
            "n_features": self.summary.n_features,
            "warnings": list(self.warnings),
            "questions": [section.to_dict() for section in self._sections()],
            "findings": self._findings(),
            "tests": tests,
            **others,
            "left_out": dict(self.left_out),
            "samples": [str(name) for name in self.summary.samples.to_numpy()],
            "groups": self._study.labels,
            "methods_paragraph": (methods := self._methods()),
            "references": cited_in(methods),
            "seed": self.seed,
            "options": dict(self.options),
            "versions": dict(self.versions),
        }

    def to_html(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the report and its figures as one file that needs no network.

        Parameters
        ----------
        path
            The file, which appears whole or not at all.
        overwrite
            Whether to replace what is there.

        Examples
        --------
        >>> import os
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(12, 500))
        >>> x[3] *= 2
        >>> report = hd.report(x, rng=0)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/report.html"
        ...     report.to_html(path)
        ...     os.listdir(folder)
        ['report.html']
        """
        with replacing(path, overwrite=overwrite) as scratch:
            paper = {"methods": (methods := self._methods()), "references": cited_in(methods)}
            page = render_page(self._sections(), self.summary.audit, report=self, **paper)
            scratch.write_text(page, encoding="utf-8")

    def __repr__(self) -> str:
        footer = (
            f"hdcov_dask {self.versions['hdcov-dask']}, level {self.alpha:g}, seed {self.seed}. "
            "The page of to_html (--html) adds figures, details and a methods paragraph."
        )
        blocks = [block for section in self._sections() for block in section.blocks()]
        return "\n\n".join([*blocks, wrap(footer, "")])

    def _sections(self) -> list[Section]:
        """Return one for each question. The first has the warnings, on which all others rest."""
        study, sections = self._study, []
        for number, (question, reasons) in enumerate(self._reasons.items(), start=1):
            results = [*filter(None, map(study.results.get, ANALYSES[question]))]
            doubts = self.warnings if number == 1 else ()
            sections.append(Section(f"{number}. {question}", study, results, reasons, doubts))
        return sections

    def _findings(self) -> dict[str, list[str]]:
        """Return the sections' paragraphs by their kind."""
        sections, read = self._sections(), [*self._study.results["audit"]._findings(self._study)]
        findings = [text for own in sections for text in own.findings if text not in read]
        kinds = {
            "What was read": read,
            "Warnings": [*self.warnings],
            f"Findings, at level {self.alpha:g}": findings,
            "Left out": [text for own in sections for text in own.left_out],
            "What to use next": [text for own in sections for text in own.advice],
        }
        return {title: paragraphs for title, paragraphs in kinds.items() if paragraphs}

    def _methods(self) -> str:
        study = self._study
        results = filter(None, study.results.values())
        last = (
            f"All analyses used hdcov_dask {self.versions['hdcov-dask']}, with a significance "
            f"level of {self.alpha:g} and the random seed {self.seed}."
        )
        return " ".join([*(text for result in results for text in result._methods(study)), last])


def report(
    data: Data,
    *,
    groups: Groups = None,
    formula: str | None = None,
    strata: Groups = None,
    top_features: bool | str | Sequence[str] = False,
    design: Sheet = None,
    covariates: str | None = None,
    sample_dim: SampleDim = None,
    methods: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Seed = None,
    **reading_options: Any,
) -> Report:
    """Answer the first questions about a study, in plain words.

    Is any sample bad? What drives the variation? Do the groups differ, and in which features? Are
    there clusters? Does the covariance have a simple structure? The data is read once. An analysis
    that it does not allow is left out, with the reason.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary`.
    groups
        One label a sample, or the name of a sample coordinate. The groups' means and covariances
        are compared, given the formula's other terms.
    formula
        The terms to test, as in `anova`. Samples with a gap in them are left out of those tests,
        and of the comparison of the groups, with a warning.
    strata
        Pairs or blocks, as in `anova`. Terms and groups are compared within them, and the
        effective dimension and the structure tests allow for them.
    top_features
        Whether to read the data again, for the features of the first components and those that
        differ between the groups, or else with the first term. Or the names of the terms to rank
        the features for.
    design, covariates
        A sample sheet, and a formula of what every analysis allows for, as in `summarize`. The
        components and clusters are set against all of the sheet's columns.
    sample_dim
        The dimension of the samples, as in `summarize`.
    methods
        One or more methods of `identity_test`, or ``"all"``. Each tests every hypothesis that it
        can, and the findings rest on the first. The default is that of `identity_test`.
    alpha
        The level of every test. The effective dimension's interval has the confidence 1 - alpha.
    n_resamples
        The draws for each test. By default 9,999 permutations, or 999 above 500 samples, and more
        where the level needs them. The splits into clusters draw as in `cluster`.
    rng
        A seed, or a generator to draw one from. The report records the seed.
    **reading_options
        Other options of `summarize`, such as ``drop_samples``. A summary takes none.

    Returns
    -------
    Report
        Print it, or use `Report.to_dict` and `Report.to_html`.

    Notes
    -----
    The report's own methods paragraph cites the sources of what it ran.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> sheet = {"diet": ["lean", "rich"] * 12, "batch": np.repeat(list("abc"), 8)}
    >>> x = rng.normal(size=(24, 2000)) + rng.normal(size=(3, 2000)).repeat(8, axis=0)
    >>> x[1::2, :20] += 3
    >>> found = hd.report(x, design=sheet, formula="diet + batch", n_resamples=999, rng=0)
    >>> found.anova.table["pvalue"].to_dict()
    {'diet': 0.001, 'batch': 0.001}
    >>> "The clusters just repeat 'batch'." in str(found)
    True
    """
    alpha, seed = check_between("alpha", alpha, 0, 1), seed_of(rng)
    for method in chosen_methods(methods, covariates):
        default_method(method, covariates)
    if n_resamples is not None:
        check_count("n_resamples", n_resamples, 1)
    chosen: dict[str, Any] = {"formula": formula, "covariates": covariates, "alpha": alpha}
    chosen |= {"n_resamples": n_resamples, "top_features": top_features}
    with _recorded_warnings() as doubts:
        study = read_study(
            data,
            groups=groups,
            strata=strata,
            methods=methods,
            seed=seed,
            labelling={"design": design, "sample_dim": sample_dim},
            reading=reading_options,
            **chosen,
        )
        reasons = {question: _run(analyses, study) for question, analyses in ANALYSES.items()}

    places = {"source": data, "groups": groups, "strata": strata, "design": design}
    named = {name: x for name, x in places.items() if isinstance(x, str | os.PathLike)}
    reading = reading_options | {"sample_dim": sample_dim, "progress": None}
    results = study.results
    return Report(
        summary=study.summary,
        grouping=study.design,
        covariance_tests=results["covariance"].tests,
        effective_dimension=results["effective_dimension"],
        mean_tests=results["means"].tests,
        anova=results["terms"].anova,
        covariance_comparison=results["covariance_comparison"].test,
        top_features={own.name: own.table for own in results["top_features"].rankings},
        spikes=results["spikes"],
        pca=results["pca"],
        clusters=results["clusters"],
        outliers=results["outliers"],
        left_out=study.left_out,
        warnings=tuple(dict.fromkeys([*study.summary.audit.warnings, *doubts])),
        alpha=alpha,
        seed=seed,
        options={**named, **reading, **chosen, "methods": study.methods},
        _study=study,
        _reasons=reasons,
    )


def _run(analyses: Mapping[str, Callable[[Study], Result | None]], study: Study) -> dict[str, str]:
    """Run the analyses of one question, and return why any of them was left out."""
    before = {*study.left_out}
    for name, analysis in analyses.items():
        study.results[name] = analysis(study)
    return {name: reason for name, reason in study.left_out.items() if name not in before}


@contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that gathers the block's doubts, whatever the caller's filters are.

    Each still goes to those filters, once and without delay, since a pass may take hours.
    """
    doubts: list[str] = []
    filters, show = [*warnings.filters], warnings.showwarning

    def note(message: Any, category: Any, filename: str, lineno: int, *_: Any, **__: Any) -> None:
        if not issubclass(category, AssumptionWarning):
            show(message, category, filename, lineno)
        elif str(message) not in doubts:
            doubts.append(str(message))
            with warnings.catch_warnings():
                warnings.filters, warnings.showwarning = filters, show
                warnings.warn_explicit(message, category, filename, lineno)

    with warnings.catch_warnings(action="always", category=AssumptionWarning):
        warnings.showwarning = note
        yield doubts
