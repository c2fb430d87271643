"""The largest sizes: python -m benchmarks.scale [PART ...]"""

import time
from functools import partial

import numpy as np
import xarray as xr

import hdcov_dask as hd
from benchmarks.measure import best_seconds, resident_bytes, run_parts, seconds, show
from benchmarks.stores import footprint, stored
from hdcov_dask.core.design import Design
from hdcov_dask.engine.summarize import plan_summary
from hdcov_dask.readers import open_matrix
from hdcov_dask.tools.simulate import simulated

BILLION = 10**9


def beyond_memory() -> None:
    """100 x 5e7 genotypes, which are 40 GB in float64."""
    with stored(simulated(100, 50_000_000, dtype="int8")) as path:
        used = footprint(path)
    show("100 x 5e7 int8 genotypes, s", used.seconds)
    show("  peak resident, MB", used.resident, "1,000")
    show("  working memory over its prediction", used.working / used.predicted, "1")


def billion_null() -> None:
    summary = _reduce_billion(simulated(30, BILLION, chunk_features=250_000))
    show("  p-value of identity", hd.identity_test(summary).pvalue)
    show("  p-value of sphericity", hd.sphericity_test(summary).pvalue)


def billion_spike(spike: float = 3e7) -> None:
    """A spike that is a thirtieth of the total variance, and about as large as the noise's bias."""
    data = simulated(30, BILLION, spikes=[spike], chunk_features=250_000)
    summary = _reduce_billion(data)
    # The spike's direction is constant, so a mean of many features shows the scores as drawn.
    scores = data.data[:, :1_000_000].compute().mean(axis=1, dtype=float) * BILLION**0.5
    reduced = hd.pca(summary, 1)
    show("  log10 p-value of sphericity", hd.sphericity_test(summary).log10_pvalue)
    show("  planted eigenvalue", spike)
    show("  variance of the scores as drawn", scores.var(ddof=1))
    show("  noise-reduced eigenvalue", reduced.eigenvalues.item())
    show("  conventional eigenvalue", hd.pca(summary, 1, method="conventional").eigenvalues.item())
    show(
        "  1 - correlation of the scores", 1 - abs(np.corrcoef(scores, reduced.scores[:, 0])[0, 1])
    )


def _reduce_billion(data: xr.DataArray) -> hd.Summary:
    def build() -> None:
        job, _ = plan_summary(open_matrix(data, hd.ReadOptions()), Design.one_group(len(data)), {})
        list(job.steps(range(len(job.plan.batches)), job.reductions))

    print(f"{len(data)} x 1e9, generated as it is read")
    show("  planning and building every graph, s", seconds(build), "5")
    start = time.perf_counter()
    summary = hd.summarize(data)
    show("  generating and reducing, s", time.perf_counter() - start)
    show("  peak resident, MB", resident_bytes() / 1e6)
    return summary


def many_samples() -> None:
    for n, p in ((1000, 100_000), (5000, 40_000)):
        with stored(simulated(n, p)) as path:
            used = footprint(path)
        show(f"N = {n:,}, p = {p:,}, s", used.seconds)
        show("  working memory, MB", used.working)
        show("  working memory over its prediction", used.working / used.predicted, "1")


def linear() -> None:
    costs = []
    for p in (300_000, 3_000_000, 30_000_000):
        with stored(simulated(100, p, dtype="int8")) as path:
            costs.append(best_seconds({"": partial(hd.summarize, path)}, repeats=2)[""] / p)
        show(f"N = 100, p = {p:,}: microseconds a feature", costs[-1] * 1e6)
    show("time a feature at 100 times p", costs[-1] / costs[0], "1")


if __name__ == "__main__":
    run_parts(beyond_memory, billion_null, billion_spike, many_samples, linear)
