"""The covariance tests from a summary, and from data beside scikit-covtest (group `bench`)."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from covtest.methods import hypothesis_identity as peer

import hdcov_dask as hd
from benchmarks.measure import best_seconds, seconds, show
from hdcov_dask.analyses.covariance import DIAGONAL_METHODS, IDENTITY_METHODS, SPHERICITY_METHODS
from hdcov_dask.core.types import Floats


def noise(n_samples: int, n_features: int) -> Floats:
    return np.random.default_rng(0).standard_normal((n_samples, n_features))


def all_tests(summary: hd.Summary) -> None:
    """Run every test and estimate on a copy, which has forgotten what earlier runs computed."""
    summary = replace(summary)
    for method in IDENTITY_METHODS:
        hd.identity_test(summary, method=method)
    for method in SPHERICITY_METHODS:
        hd.sphericity_test(summary, method=method)
    for method in DIAGONAL_METHODS:
        hd.diagonal_test(summary, method=method)
    hd.trace_of_square(summary)
    hd.trace_powers(summary)


def from_a_summary() -> None:
    small = hd.summarize(noise(100, 8_000), structures=[hd.Diagonal()])
    times = best_seconds({"tests": partial(all_tests, small)})
    show("N = 100: all tests, ms", 1e3 * times["tests"], "< 50")

    large = hd.summarize(noise(2_000, 52_000), structures=[hd.Diagonal()])
    times = best_seconds(
        {"tests": partial(all_tests, large), "eigvalsh": partial(np.linalg.eigvalsh, large.gram)}
    )
    show("N = 2,000: all tests, s", times["tests"])
    show("N = 2,000: all tests over one eigvalsh", times["tests"] / times["eigvalsh"], "<= 3")


def beside_the_peer(
    method: str, theirs: Callable[[Floats], Mapping[str, float]], p: int, *, slow: bool, target: str
) -> None:
    """Time both from the same array in memory. A `slow` peer runs once only."""
    x, statistics = noise(100, p), {}

    def run_ours() -> None:
        statistics["ours"] = hd.identity_test(x, method=method).statistic

    def run_theirs() -> None:
        statistics["peer"] = theirs(x)["stat"]

    if slow:
        times = best_seconds({"ours": run_ours}) | {"peer": seconds(run_theirs)}
    else:
        times = best_seconds({"ours": run_ours, "peer": run_theirs})
    label = f"{method}, N = 100, p = {p:,}"
    show(f"{label}: ours, s", times["ours"])
    show(f"{label}: scikit-covtest, s", times["peer"])
    show(f"{label}: times faster", times["peer"] / times["ours"], target)
    show(f"{label}: statistics differ by", abs(statistics["ours"] - statistics["peer"]))


CASES: dict[str, Callable[[], None]] = {
    "summary": from_a_summary,
    "chen": partial(
        beside_the_peer, "chen", peer.chen_2010_identity, 500_000, slow=False, target=">= 1"
    ),
    "fisher": partial(
        beside_the_peer, "fisher_t2", peer.fisher_single_sample, 8_000, slow=True, target=">= 1,000"
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, help="the peer's Fisher test takes minutes")
    only = parser.parse_args().only
    for name in [only] if only else CASES:
        CASES[name]()
