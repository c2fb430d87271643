"""Running on a distributed client, whose workers may come and go."""

import asyncio
import concurrent.futures
import logging
import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

from distributed import Client, Future, KilledWorker, system
from distributed.comm.core import CommClosedError

from hdcov_dask.core.errors import WorkerError, listing
from hdcov_dask.engine.schedule.local import Advance, Step

_log = logging.getLogger("hdcov_dask")
_TICK = 0.25
"""Seconds between two looks at the workers and the progress."""
_PATIENCE = 2.0
"""Seconds without a worker before the user is told, and the longest that a look may take."""
_SILENCE = 15.0
"""The same for a scheduler that does not answer. Its first graph has it import this package."""
_SLABS_A_THREAD = 4
"""In flight, so that no thread idles while the oldest step is finished and fetched."""


class DistributedScheduler:
    """A client with at least one worker, all of which have this package."""

    def __init__(self, client: Client) -> None:
        self._client, self._threads_of, self._admitted = client, dict[str, int](), set[str]()
        self._next_look, self._last_well, self._said = 0.0, time.monotonic(), ""
        with self._plain_failures():
            if _is_unfit(version := client.run_on_scheduler(_version)):
                raise _refusal("the dask scheduler", version)
            while not (workers := client.scheduler_info(n_workers=-1)["workers"].values()):
                # A waiting task is what makes an adaptive cluster start a worker.
                first = client.submit(os.getpid, pure=False)
                while not self._is_done(first):
                    self._look()
                first.result()
            self._admit(client.nthreads())
        self.threads = max(worker["nthreads"] for worker in workers)
        self.memory = min(worker["memory_limit"] or system.MEMORY_LIMIT for worker in workers)

    def unseen(self, path: Path) -> list[str]:
        with self._plain_failures():
            seen = self._client.run(os.path.exists, os.fspath(path), on_error="ignore")
        return [address for address, exists in seen.items() if not exists]

    def run(
        self, steps: Iterable[Step], *, wave: int, threads: int, advance: Advance
    ) -> Generator[Any, None, None]:
        """Keep a window of steps in flight, earlier ones first, and at most a wave a worker.

        Each result is fetched and released as its turn comes. A worker that dies therefore takes
        with it only steps of the window, and never the sum so far.
        """
        window: deque[_Flight] = deque()
        remaining = enumerate(steps)
        try:
            while True:
                # A step is made outside the guard: its errors are not those of the cluster.
                while self._has_room(window, wave) and (following := next(remaining, None)):
                    with self._plain_failures():
                        window.append(_Flight(self._client, *following, advance))
                if not window:
                    return
                with self._plain_failures():
                    results = window[0].result_within(_TICK)
                    if self._look():
                        for flight in window:
                            flight.report()
                if results:
                    window[0].report(is_done=True)
                    window.popleft().release()
                    yield results.pop()
        finally:
            for flight in window:
                flight.release()

    def _has_room(self, window: "deque[_Flight]", wave: int) -> bool:
        wanted = _SLABS_A_THREAD * sum(self._threads_of.values())
        is_short = len(window) < 3 or sum(flight.n_tasks for flight in window) < wanted
        return is_short and len(window) <= wave * max(1, len(self._threads_of))

    def _is_done(self, future: "Future[Any]") -> bool:
        with suppress(TimeoutError):
            future.exception(timeout=_TICK)
        return bool(future.done())

    def _look(self) -> bool:
        """Once a tick, see which workers there are, and say once if nothing can happen."""
        if time.monotonic() < self._next_look:
            return False
        try:
            threads_of = self._client.nthreads(callback_timeout=_PATIENCE)
        except TimeoutError:
            trouble, patience = "does not answer. Waiting for it", _SILENCE
        else:
            with suppress(TimeoutError):  # a worker that has left again must not stall the rest
                self._admit(threads_of, _PATIENCE)
            trouble, patience = "" if threads_of else "has no workers. Waiting for one", _PATIENCE
        now = time.monotonic()
        if not trouble:
            self._last_well, self._said = now, ""
        elif now - self._last_well >= patience and trouble != self._said:
            _log.warning("The dask scheduler %s; Ctrl-C stops.", trouble)
            self._said = trouble
        self._next_look = now + _TICK
        return True

    def _admit(self, threads_of: dict[str, int], timeout: float | None = None) -> None:
        """Check the workers that are new."""
        self._threads_of = threads_of
        if new := [address for address in threads_of if address not in self._admitted]:
            found = self._client.run(
                _version, workers=new, on_error="ignore", callback_timeout=timeout
            )
            unfit = [address for address, version in found.items() if _is_unfit(version)]
            if unfit:
                raise _refusal(f"the workers {listing(unfit, 3)}", found[unfit[0]])
            self._admitted.update(new)

    @contextmanager
    def _plain_failures(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise WorkerError(
                f"Worker after worker died on the task {error.task}. If their logs show that they "
                "ran out of memory, lower memory_limit (--memory-limit). Workers that join late "
                "need hdcov_dask too."
            ) from error
        except Exception as error:
            is_cut_off = isinstance(error, CancelledError | CommClosedError)
            if self._client.status == "running" and not is_cut_off:
                raise
            raise ConnectionError(
                "The dask scheduler was lost, or cancelled the work. Connect anew and repeat the "
                "call: with a checkpoint (--checkpoint), it continues where it stopped."
            ) from error


class _Flight:
    """A step that has been submitted. For a progress bar its tasks are followed one by one."""

    def __init__(self, client: Client, number: int, step: Step, advance: Advance) -> None:
        followed = [key for key in step.amounts if key != step.key] if advance else []
        self.future, *futures = client.get(
            step.graph, [step.key, *followed], sync=False, priority=-number, retries=2
        )
        self.n_tasks, self._advance = len(step.amounts), advance
        self._followed = dict(zip(followed, futures, strict=True))
        self._unreported = dict(step.amounts)
        self._loop = cast("Any", client.loop).asyncio_loop
        self._fetching: concurrent.futures.Future[Any] | None = None

    def result_within(self, seconds: float) -> list[Any]:
        """Return the result in a list, or nothing yet. One wait covers the work and the fetch."""
        if self._fetching is None:
            self._fetching = asyncio.run_coroutine_threadsafe(_awaited(self.future), self._loop)
        done, _ = concurrent.futures.wait([self._fetching], seconds)
        return [own.result() for own in done]

    def report(self, *, is_done: bool = False) -> None:
        """Count each task once, even if a worker's death makes it run again."""
        if self._advance is None:
            return
        finished = [key for key, future in self._followed.items() if future.status == "finished"]
        for key in finished:
            self._followed.pop(key).release()
        self._advance(sum(map(self._unreported.pop, [*self._unreported] if is_done else finished)))

    def release(self) -> None:
        if self._fetching is not None:
            self._fetching.cancel()
        for future in (self.future, *self._followed.values()):
            future.release()


async def _awaited(future: "Future[Any]") -> Any:
    return await future


def _is_unfit(version: str | None) -> bool:
    return version is None or bool(version and _VERSION and version != _VERSION)


def _refusal(place: str, version: str | None) -> WorkerError:
    state = "is not installed" if version is None else f"has version {version}"
    return WorkerError(
        f"hdcov_dask {state} on {place}: install the version that runs here ({_VERSION}) in that "
        "environment or image."
    )


def _make_probe() -> Callable[[], str | None]:
    """A nested function is pickled by value, and so runs where this package is missing."""

    def version() -> str | None:
        """Return None without the package, and "" for a copy that was never installed."""
        from importlib import metadata, util

        if util.find_spec("hdcov_dask") is None:
            return None
        return next((found.version for found in metadata.distributions(name="hdcov-dask")), "")

    return version


_version = _make_probe()
_VERSION = _version()
