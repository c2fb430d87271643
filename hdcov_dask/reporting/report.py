"""Every analysis that the data allows, from one pass."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from hdcov_dask.analyses import covariance
from hdcov_dask.analyses.clustering import ClusterResult, cluster
from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.components import PCAResult, pca
from hdcov_dask.analyses.components.spikes import SpikeEvidence, spike_evidence
from hdcov_dask.analyses.means import PairwiseTest, pairwise_mean_tests
from hdcov_dask.analyses.resampling import Seed
from hdcov_dask.analyses.results import TestResult
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, check_between, check_choice, check_count, warn
from hdcov_dask.core.options import Data, Groups, SampleDim
from hdcov_dask.core.storage import StrPath, replacing
from hdcov_dask.engine.compute.structures import Diagonal, Structure
from hdcov_dask.reporting import provenance
from hdcov_dask.reporting.findings import findings
from hdcov_dask.reporting.page import render_page
from hdcov_dask.reporting.text import render_text
from hdcov_dask.summary import Summary

T = TypeVar("T")

_TESTS: Mapping[str, tuple[Callable[..., TestResult], Sequence[str]]] = {
    "identity": (covariance.identity_test, covariance.IDENTITY_METHODS),
    "sphericity": (covariance.sphericity_test, covariance.SPHERICITY_METHODS),
    "diagonal": (covariance.diagonal_test, covariance.DIAGONAL_METHODS),
}
METHODS = tuple(dict.fromkeys(name for _, names in _TESTS.values() for name in names))
_MOST_GROUPS = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report:
    """What `report` found. Print it, or use `to_dict` and `to_html`.

    Attributes
    ----------
    summary, grouping
        The summary of the data, for further analyses, and the samples' groups.
    covariance_tests
        The tests of identity, sphericity and a diagonal covariance.
    mean_tests
        For each pair of groups, the ``result`` and its ``adjusted_pvalue``.
    spikes, pca, clusters
        The evidence for strong spikes, the principal components and the clusters, or None.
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
    mean_tests: tuple[PairwiseTest, ...]
    spikes: SpikeEvidence
    pca: PCAResult | None
    clusters: ClusterResult | None
    left_out: Mapping[str, str]
    warnings: tuple[str, ...]
    alpha: float
    seed: int
    options: Mapping[str, Any]
    versions: Mapping[str, str] = field(default_factory=provenance.versions)

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain values that JSON can hold."""
        tests = [test.to_dict() for test in self.covariance_tests]
        groups = [str(self.grouping.names[code]) for code in self.grouping.codes]
        return {
            "n_samples": self.summary.n_samples,
            "n_features": self.summary.n_features,
            "audit": self.summary.audit.to_dict(),
            "warnings": list(self.warnings),
            "findings": findings(self),
            "tests": tests + [test.to_dict() for test in self.mean_tests],
            "spikes": self.spikes.to_dict(),
            "pca": self.pca and self.pca.to_dict(),
            "clusters": self.clusters and self.clusters.to_dict(),
            "left_out": dict(self.left_out),
            "samples": [str(name) for name in self.summary.samples.to_numpy()],
            "groups": groups if self.grouping.n_groups > 1 else None,
            "seed": self.seed,
            "options": dict(self.options),
            "versions": dict(self.versions),
        }

    def to_html(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the report and its figures as one file that needs no network."""
        with replacing(path, overwrite=overwrite) as scratch:
            scratch.write_text(render_page(self), encoding="utf-8")

    def __repr__(self) -> str:
        return render_text(self)


def report(
    data: Data,
    *,
    groups: Groups = None,
    sample_dim: SampleDim = None,
    methods: str | Sequence[str] = "ecdm",
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Seed = None,
) -> Report:
    """Test the covariance, count spikes, find components and clusters, and compare the groups.

    The data is read once. An analysis that it does not allow is left out, with the reason.

    Parameters
    ----------
    data
        Anything that `summarize` reads, or a `Summary`.
    groups
        One label a sample, or the name of a sample coordinate. The covariance tests give each
        group its own mean, and every pair of means is compared, with Holm's correction.
    sample_dim
        The dimension of the samples, as in `summarize`.
    methods
        One or more methods of `identity_test`, or ``"all"``. Each tests every hypothesis that it
        can, and the findings rest on the first.
    alpha
        The level at which the findings reject a hypothesis and the clusters are split.
    n_resamples
        The draws for each mean test and split. By default as in `mean_test` and `cluster`, but
        999 permutations above 500 samples, and more where Holm's correction needs them.
    rng
        A seed, or a generator to draw one from. The report records the seed.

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
    methods = check_options(methods, alpha, n_resamples)
    seed, structures = provenance.seed_of(rng), structures_for(methods)
    with provenance.recorded_warnings() as doubts:
        summary, grouping = collect(
            data, sample_dim=sample_dim, groups=groups, structures=structures
        )
        left_out: dict[str, str] = {}
        attempt = partial(_attempt, left_out)
        labels = None if groups is None else grouping.codes
        tests = [
            attempt(f"{name} test ({method})", partial(test, summary, method=method, groups=labels))
            for name, (test, offered) in _TESTS.items()
            for method in methods
            if method in offered
        ]
        components = attempt("principal components", partial(pca, summary))
        split = partial(cluster, summary, alpha=alpha, n_resamples=n_resamples, rng=seed)
        clusters = attempt("clusters", split)
        compare = partial(_compare, summary, grouping, alpha, n_resamples, seed)
        pairs = None if groups is None else attempt("mean test", compare)
    for doubt in doubts:
        warn(doubt)

    options = {
        "source": data if isinstance(data, str | os.PathLike) else None,
        "sample_dim": sample_dim,
        "groups": groups if isinstance(groups, str | os.PathLike) else None,
        "methods": methods,
        "alpha": alpha,
        "n_resamples": n_resamples,
    }
    return Report(
        summary=summary,
        grouping=grouping,
        covariance_tests=tuple(filter(None, tests)),
        mean_tests=tuple(pairs or ()),
        spikes=spike_evidence(summary),
        pca=components,
        clusters=clusters,
        left_out=left_out,
        warnings=tuple(dict.fromkeys([*summary.audit.warnings, *doubts])),
        alpha=float(alpha),
        seed=seed,
        options=provenance.recordable(options),
    )


def check_options(methods: str | Sequence[str], alpha: float, n_resamples: int | None) -> list[str]:
    """Refuse bad options before any data is read, and spell out the methods."""
    check_between("alpha", alpha, 0, 1)
    if n_resamples is not None:
        check_count("n_resamples", n_resamples, 1)
    names = [*methods] if isinstance(methods, list | tuple) and methods else [methods]
    for name in names:
        check_choice("method", name, [*METHODS, "all"])
    return list(METHODS if "all" in names else dict.fromkeys(map(str, names)))


def structures_for(methods: Sequence[str]) -> list[Structure]:
    """Return what the pass must collect for these methods."""
    return [Diagonal()] if "ecdm" in methods else []


def _attempt(left_out: dict[str, str], name: str, analysis: Callable[[], T]) -> T | None:
    try:
        return analysis()
    except InputError as refusal:
        left_out[name] = str(refusal)
        return None


def _compare(
    summary: Summary, grouping: Design, alpha: float, n_resamples: int | None, seed: int
) -> list[PairwiseTest]:
    if n_resamples is None:
        n_pairs = math.comb(grouping.n_groups, 2)
        if grouping.n_groups > _MOST_GROUPS:
            raise InputError(
                f"{grouping.n_groups} groups make {n_pairs:,} pairs, which take long to test: "
                f"set n_resamples (--n-resamples) above {n_pairs / alpha:,.0f} to test them all."
            )
        usual = 9999 if summary.n_samples <= 500 else 999
        n_resamples = max(usual, min(math.ceil(2 * n_pairs / alpha), 99_999))
    return pairwise_mean_tests(summary, grouping, n_resamples=n_resamples, rng=seed)
