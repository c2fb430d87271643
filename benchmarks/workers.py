"""The pass on local clusters, and a projection to large ones: python -m benchmarks.workers"""

import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
from distributed import Client, LocalCluster

import hdcov_dask as hd
from benchmarks.measure import best_seconds, run_parts, seconds, show
from benchmarks.stores import stored
from hdcov_dask.core.design import Design
from hdcov_dask.engine.schedule.tasks import merge
from hdcov_dask.engine.summarize import plan_summary
from hdcov_dask.readers import open_matrix
from hdcov_dask.tools.simulate import simulated

SLAB_BYTES = 256 * 2**20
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
        times = best_seconds({k: partial(summarize_on, s, path) for k, s in schedulers.items()}, 3)
    show("100 x 1e7 on one single-thread worker, s", times["one"])
    show("  two workers, times as fast", times["one"] / times["two"], "1.7")
    show("  two workers over two local threads", times["two"] / times["threads"], "1.2")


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
        with stored(simulated(n, SLAB_BYTES // (4 * n))) as path:
            summarize_on("sync", path)
            slab = seconds(partial(summarize_on, "sync", path))
            job = plan_summary(open_matrix(path, hd.ReadOptions()), Design.one_group(n), {})[0]
        result = [reduction.start() for reduction in job.reductions]
        adding = best_seconds({"": partial(merge, job.reductions, [result, result])})[""]
        batch = adding + len(pickle.dumps(result)) / NETWORK
        print(f"N = {n:,}, slabs of 256 MiB")
        show("  a slab on one thread, s", slab)
        show("  a merge on the client, ms", adding * 1e3)
        show("  projected: threads that storage feeds", STORAGE * slab / SLAB_BYTES)
        show("  projected: threads that the scheduler feeds", slab / task)
        show(
            "  projected: threads that the client's link and merge serve",
            slab * job.plan.batch_size / batch,
        )


if __name__ == "__main__":
    run_parts(speedup, projection)
