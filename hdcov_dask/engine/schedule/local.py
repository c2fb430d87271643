"""Running graphs on whichever dask scheduler is active, and taking their results in order."""

import itertools
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import dask.base
import dask.config
import dask.local
import dask.system
import dask.threaded
from dask.callbacks import Callback
from distributed import Client, Worker, get_worker, system

from hdcov_dask.engine.compute.products import single_threaded
from hdcov_dask.engine.schedule.tasks import retried


class Step(NamedTuple):
    """A graph, the key of its result, and the progress that some of its tasks stand for."""

    graph: Mapping[Any, Any]
    key: Any
    amounts: Mapping[Any, int]


Advance = Callable[[int], object] | None


def active_client() -> Client | None:
    """Return the distributed client that dask would use."""
    owner = None if _own_worker() else getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def _own_worker() -> Worker | None:
    """Return the worker, if the caller is itself a task, as under ``client.map``.

    Such a call works in its own thread. If all threads waited for new tasks, none would run them.
    """
    try:
        return get_worker()
    except ValueError:
        return None


class LocalScheduler:
    """Threads of this process, or any other `get` function that dask is configured with.

    `DistributedScheduler` has the same interface.

    Attributes
    ----------
    threads, memory
        Those of one process.
    """

    def __init__(self) -> None:
        worker = _own_worker()
        self._get = (
            dask.local.get_sync if worker else dask.base.get_scheduler() or dask.threaded.get
        )
        self.threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        if self._get is dask.local.get_sync:
            self.threads = 1
        self.memory = system.MEMORY_LIMIT
        if worker:
            self.memory = (
                worker.memory_manager.memory_limit or self.memory
            ) // worker.state.nthreads

    def unseen(self, path: Path) -> list[str]:
        """Return the workers that cannot see a local path."""
        return []

    def run(
        self, steps: Iterable[Step], *, wave: int, threads: int, advance: Advance
    ) -> Generator[Any, None, None]:
        """Yield the result of each step, in order. Close the iterator to abandon the rest.

        A wave runs at a time, since a local scheduler returns nothing until it is done.
        """
        remaining = iter(steps)
        while current := [*itertools.islice(remaining, wave)]:
            # The tasks of a dask array do not retry their own reads, so the wave is run again.
            with single_threaded(), _reporting(current, advance):
                results = retried(self._compute, current, threads)
            while results:
                yield results.pop(0)

    def _compute(self, steps: list[Step], threads: int) -> list[Any]:
        graph = {key: task for step in steps for key, task in step.graph.items()}
        pool, interrupted = ThreadPoolExecutor(threads, "hdcov"), False
        options = {"pool": pool} if self._get is dask.threaded.get else {}
        try:
            return [*self._get(graph, [step.key for step in steps], **options)]
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:
            pool.shutdown(wait=not interrupted, cancel_futures=True)


def _reporting(steps: list[Step], advance: Advance) -> AbstractContextManager[object]:
    if advance is None:
        return nullcontext()
    amounts = {key: amount for step in steps for key, amount in step.amounts.items()}
    callback: AbstractContextManager[object] = Callback(
        posttask=lambda key, *_: key in amounts and advance(amounts.pop(key))
    )
    return callback
