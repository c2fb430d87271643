"""The pass on local clusters, and a projection to large ones: python -m benchmarks.workers"""

import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import pandas as pd
import zarr
from distributed import Client, LocalCluster

import hdcov_dask as hd
from benchmarks.measure import best_seconds, run_parts, seconds, show
from benchmarks.stores import stored
from hdcov_dask.core.design import Design
from hdcov_dask.engine.schedule.tasks import merge
from hdcov_dask.engine.summarize import plan_summary
from hdcov_dask.readers import open_matrix
from hdcov_dask.tools.simulate import simulated

ROUNDS = 5
SAMPLE_BYTES = 256 * 2**20
NETWORK = 1.25e9
"""Bytes a second into the client, assumed: 10 Gbit/s."""
STORAGE = 10e9
"""Bytes a second from shared storage, assumed."""


@contextmanager
def cluster(n_workers: int) -> Iterator[Client]:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=n_workers, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def summarize_on(scheduler: Client | str, path: Path) -> None:
    with dask.config.set(scheduler=scheduler):
        hd.summarize(path)


def speedup() -> None:
    with stored(simulated(100, 10_000_000)) as path, cluster(1) as one, cluster(2) as two:
        schedulers: dict[str, Client | str] = {"one": one, "two": two, "threads": "threads"}
        cases = {name: partial(summarize_on, own, path) for name, own in schedulers.items()}
        rounds = [{name: seconds(work) for name, work in cases.items()} for _ in range(1 + ROUNDS)]
    times = pd.DataFrame(rounds[1:])  # the first loads the kernels
    gains = times["one"] / times["two"]
    show("100 x 1e7 on one single-thread worker, s", times["one"].median())
    show(
        f"  two workers, times as fast ({gains.min():.2f} to {gains.max():.2f})",
        gains.median(),
        "1.7",
    )
    show("  two workers over two local threads", (times["two"] / times["threads"]).median(), "1.2")


def projection() -> None:
    """Measure what a slab costs a worker, the client and the scheduler, and divide."""
    with stored(simulated(8, 6400, chunk_features=100)) as path, cluster(1) as client:
        summarize_on(client, path)
        start = time.process_time()  # the scheduler runs in this process, beside the client
        for _ in range(5):
            summarize_on(client, path)
        task = (time.process_time() - start) / (5 * 64)
    show("scheduler and client, ms a slab", task * 1e3)

    for n in (100, 1000):
        with stored(simulated(n, SAMPLE_BYTES // (4 * n))) as path:
            summarize_on("sync", path)
            rate = SAMPLE_BYTES / seconds(partial(summarize_on, "sync", path))
            job = plan_summary(open_matrix(path, hd.ReadOptions()), Design.one_group(n), {})[0]
        result = [reduction.start() for reduction in job.reductions]
        adding = best_seconds({"": partial(merge, job.reductions, [result, result])})[""]
        batch = (adding + len(pickle.dumps(result)) / NETWORK) / job.plan.batch_size
        show(f"N = {n:,}: one thread, MB/s", rate / 1e6)
        show("  a merge on the client, ms", adding * 1e3)
        show("  projected: threads that storage feeds", STORAGE / rate)
        for size in (4e10, 4e11, 4e12):
            shape, chunks = (n, int(size) // (4 * n)), (n, 10**6 // n)
            plan = hd.inspect(zarr.create_array({}, shape=shape, chunks=chunks, dtype="f4"))
            slab = size / plan.n_slabs / rate
            show(f"  {size / 1e9:,.0f} GB: slabs", plan.n_slabs)
            show("    projected: threads that the scheduler feeds", slab / task)
            show("    projected: threads that the client's link and merge serve", slab / batch)


if __name__ == "__main__":
    run_parts(speedup, projection)
