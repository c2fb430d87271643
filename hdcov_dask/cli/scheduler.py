"""Where a command's work runs: on threads, on local workers, or on somebody's scheduler."""

import asyncio
import json
import logging
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.util import find_spec
from multiprocessing import resource_tracker
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster
from distributed.system import MEMORY_LIMIT

import hdcov_dask as hd
from hdcov_dask.cli.console import notify

_LOOPBACK = "127.0.0.1"
_PATIENCE = "10s"


@contextmanager
def client_of(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Make a client the active one, and turn its workers' failures into plain errors."""
    log = logging.getLogger("distributed.client")
    log.disabled = True  # it would add a traceback to each error
    try:
        with _connect(scheduler) if scheduler else _local_client(workers or 1):
            yield
    except KilledWorker as error:
        raise hd.WorkerError(
            "Workers kept dying on one task, most often for lack of memory: lower "
            "--memory-limit, and read the workers' logs."
        ) from error
    except CancelledError as error:
        raise hd.WorkerError(
            "The scheduler was lost, or cancelled the work: check it, and run the command again."
        ) from error
    finally:
        log.disabled = False


def _connect(scheduler: str) -> Client:
    # dask waits half a minute by default. A timeout that the user configured stands.
    configured = dask.config.collect()
    timeout = dask.config.get("distributed.comm.timeouts.connect", _PATIENCE, config=configured)
    address = _address(scheduler)
    try:
        return Client(address, timeout=timeout)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise hd.WorkerError(
            f"Cannot reach a dask scheduler at {address} ({error}): check that it runs there, "
            "and for tls:// the certificates in dask's configuration."
        ) from error


def _address(scheduler: str) -> str:
    """Read a scheduler file here, since a client would wait for ever for one that is missing."""
    path = Path(scheduler).expanduser()
    if not path.is_file() and ":" in scheduler:
        return scheduler
    try:
        return str(json.loads(path.read_bytes())["address"])
    except (FileNotFoundError, IsADirectoryError, ValueError, KeyError, TypeError) as error:
        raise hd.InputError(
            f"--scheduler {scheduler} is neither an address, such as tcp://host:8786, nor a file "
            "that `dask scheduler --scheduler-file` has written."
        ) from error


@contextmanager
def _local_client(workers: int) -> Iterator[None]:
    with _interrupts_not_inherited():
        local = LocalCluster(
            n_workers=0,
            threads_per_worker=max(1, CPU_COUNT // workers),
            memory_limit=MEMORY_LIMIT // workers,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            silence_logs=logging.CRITICAL,
        )
    with local, Client(local) as client:
        local.scale(workers)
        client.wait_for_workers(workers, timeout=300)
        if find_spec("bokeh"):
            notify(f"Dashboard: {local.dashboard_link}")
        try:
            yield
        except BaseException:
            local.sync(_stop_workers, local)
            raise


async def _stop_workers(local: LocalCluster) -> None:
    """Do without the seconds that closing a cluster grants to running tasks."""
    closing = [nanny.close(timeout=0.5) for nanny in local.workers.values()]
    await asyncio.gather(*closing, return_exceptions=True)


@contextmanager
def _interrupts_not_inherited() -> Iterator[None]:
    """Block Ctrl-C in the threads started here, and so in the workers that they will start.

    A terminal sends it to every process, and each worker would answer with a traceback.
    """
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # its start would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
