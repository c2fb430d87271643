"""Processes die, join and are interrupted, and the bits are those of an undisturbed run."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import metadata
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import zarr
from distributed import Future

import hdcov_dask as hd
from hdcov_dask.cli import main
from hdcov_dask.engine.schedule import distributed as cluster_module
from tests.processes import (
    PATIENCE,
    Cluster,
    Process,
    Store,
    assert_same_bits,
    n_saved,
    summarize,
    until,
    without_folder,
    without_package,
)

# Blocks that straddle slabs and batches, so that a partial sum is more than a sum.
STRUCTURES = [hd.Diagonal(), hd.Blocks(np.arange(Store.n_chunks * Store.width) // 130)]
MIDWAY = 35


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path)


@pytest.fixture
def expected(store):
    summary = summarize(store.path, structures=STRUCTURES)
    centred = store.values - store.values.mean(axis=0)
    np.testing.assert_allclose(summary.gram, centred @ centred.T, rtol=1e-11, atol=1e-10)
    return summary


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as cluster, cluster.active():
        yield cluster


@pytest.fixture
def start(store, expected, monkeypatch):
    """Start the pass in a thread, and return the function that waits for its summary."""
    monkeypatch.setattr(cluster_module, "_PATIENCE", 0.3)
    monkeypatch.setattr(cluster_module, "_SILENCE", 0.3)
    monkeypatch.setattr(cluster_module, "_TICK", 0.02)
    pool = ThreadPoolExecutor(1)

    def start(**options):
        running = pool.submit(hd.summarize, store.path, structures=STRUCTURES, **options)
        return partial(running.result, PATIENCE)

    yield start
    pool.shutdown(wait=False)


def test_a_worker_is_killed(cluster, store, expected, start, capsys):
    cluster.add_worker(), cluster.add_worker()
    with store.gate(MIDWAY) as reader:
        finish = start(progress=True)
        cluster.workers[reader()].kill()
    assert_same_bits(finish(), expected)
    assert len(set(store.readers(MIDWAY))) == 2
    assert "| 3.20k/3.20k" in capsys.readouterr().err.split("\r")[-1]


def test_all_workers_are_lost_and_the_sum_so_far_is_not(cluster, store, expected, start, caplog):
    first, checkpoint = cluster.add_worker(), store.folder / "checkpoint"
    with store.gate(MIDWAY) as reader:
        finish = start(checkpoint=checkpoint)
        reader()
        n_folded = until(lambda: n_saved(checkpoint))
        first.kill()
    until(lambda: "has no workers" in caplog.text)
    store.forget()
    cluster.add_worker()
    assert_same_bits(finish(), expected)
    assert n_folded * store.batch <= min(store.reads()) <= MIDWAY


def test_the_last_worker_dies_just_before_its_result_is_fetched(
    cluster, store, expected, start, caplog, monkeypatch
):
    first, result = cluster.add_worker(), Future.result

    def too_late(future):
        first.kill()
        return result(future)

    monkeypatch.setattr(Future, "result", too_late)
    finish = start()
    until(lambda: "has no workers" in caplog.text)
    cluster.add_worker()
    assert_same_bits(finish(), expected)


def test_workers_join_late(cluster, store, expected, start, caplog):
    with store.gate(MIDWAY) as reader:
        finish = start()
        until(lambda: "has no workers" in caplog.text)
        cluster.add_worker()
        reader()
        late = cluster.add_worker(nthreads=2)
        until(lambda: late.pid in store.readers())
    assert_same_bits(finish(), expected)
    assert store.reads() == dict.fromkeys(range(store.n_chunks), 1)
    assert caplog.text.count("has no workers") == 1


@pytest.mark.parametrize(("first", "second"), [(True, True), (True, False), (False, True)])
def test_the_client_is_killed_and_resumed(cluster, store, expected, first, second):
    """On the cluster or on threads, and not always the same."""
    cluster.add_worker(), cluster.add_worker()
    checkpoint = store.folder / "checkpoint"
    call = partial(Process, summarize, store.path, structures=STRUCTURES, checkpoint=checkpoint)
    with store.gate(MIDWAY) as reader, call(address=first and cluster.address) as client:
        reader()
        until(lambda: n_saved(checkpoint))
        client.send(signal.SIGKILL)
        assert client.exit_code() == -signal.SIGKILL
    until(lambda: not any(cluster.client.run(_n_tasks).values()))
    unsaved = range(n_saved(checkpoint) * store.batch, store.n_chunks)
    store.forget()
    with call(address=second and cluster.address) as client:
        assert_same_bits(client.result(), expected)
    assert store.reads() == dict.fromkeys(unsaved, 1)


def _n_tasks(dask_worker):
    return len(dask_worker.state.tasks)


def test_the_scheduler_dies(cluster, store, expected, start):
    cluster.add_worker()
    checkpoint = store.folder / "checkpoint"
    with store.gate(MIDWAY) as reader:
        finish = start(checkpoint=checkpoint)
        reader()
        until(lambda: n_saved(checkpoint))
        cluster.scheduler.kill()
        with pytest.raises(ConnectionError, match="The dask scheduler was lost"):
            finish()
    assert_same_bits(summarize(store.path, structures=STRUCTURES, checkpoint=checkpoint), expected)


def test_the_scheduler_freezes_and_recovers(cluster, store, expected, start, caplog):
    cluster.add_worker()
    with store.gate(MIDWAY) as reader:
        finish = start()
        reader()
        caplog.clear()
        cluster.scheduler.send(signal.SIGSTOP)
        try:
            until(lambda: "does not answer" in caplog.text)
        finally:
            cluster.scheduler.send(signal.SIGCONT)
    assert_same_bits(finish(), expected)


def test_a_slab_that_kills_every_worker_is_named(tmp_path, store, start):
    with Cluster(tmp_path, allowed_failures=0) as cluster, cluster.active():
        cluster.add_worker()
        with store.gate(MIDWAY) as reader:
            finish = start()
            cluster.workers[reader()].kill()
            cluster.add_worker()
        with pytest.raises(hd.InputError, match=r"died on the task .*hdcov-.* lower memory_limit"):
            finish()


def test_a_scheduler_without_the_package(tmp_path, store):
    with (
        Cluster(tmp_path, setup=without_package) as cluster,
        cluster.active(),
        pytest.raises(hd.InputError, match="hdcov_dask is not installed on the dask scheduler"),
    ):
        hd.summarize(store.path)


def _with_another_version():
    metadata.distributions = lambda **_: [SimpleNamespace(version="0.0.1")]


@pytest.mark.parametrize(
    ("setup", "state"),
    [(without_package, "is not installed"), (_with_another_version, "has version 0.0.1")],
)
def test_a_worker_without_the_package(cluster, store, setup, state):
    cluster.add_worker()
    (fit,) = cluster.client.nthreads()
    cluster.add_worker(setup=setup)
    (unfit,) = cluster.client.nthreads().keys() - {fit}
    with pytest.raises(hd.InputError, match=f"hdcov_dask {state} on the workers '{unfit}': "):
        hd.summarize(store.path)


def test_a_late_worker_without_the_package(tmp_path, store, start):
    """It dies of its first task, most often before it can be asked."""
    with Cluster(tmp_path, allowed_failures=0) as cluster, cluster.active():
        cluster.add_worker()
        with store.gate(0) as reader:
            finish = start()
            reader()
            cluster.add_worker(setup=without_package).exit_code()
        with pytest.raises(
            hd.InputError, match=r"late need hdcov_dask|hdcov_dask is not installed"
        ):
            finish()


def test_a_late_worker_with_another_version(cluster, store, start):
    cluster.add_worker()
    with store.gate(0) as reader:
        finish = start()
        reader()
        cluster.add_worker(setup=_with_another_version)
        with pytest.raises(hd.InputError, match=r"hdcov_dask has version 0\.0\.1 on the workers"):
            finish()


def test_a_worker_that_cannot_see_the_store(cluster, store):
    cluster.add_worker(setup=partial(without_folder, store.path))
    with pytest.raises(hd.InputError, match=r"The workers 'tcp://.*' cannot see .*data\.zarr"):
        hd.summarize(store.path)
    assert not store.reads()


def test_a_late_worker_that_cannot_see_the_store(cluster, store, start):
    """To it the chunks look absent, and it must not read them as zeros."""
    first = cluster.add_worker()
    with store.gate(MIDWAY) as reader:
        finish = start()
        reader()
        cluster.add_worker(setup=partial(without_folder, store.path))
        first.kill()
    with pytest.raises(hd.InputError, match=r"data\.zarr .* cannot see it"):
        finish()


def command(folder, *args):
    """Be the program `hdcov`, with a file as its standard error and a folder for scratch files."""
    with (folder / "said").open("w") as said:
        os.dup2(said.fileno(), 2)
    with dask.config.set({"temporary-directory": str(folder / "scratch"), "num_workers": 2}):
        main(list(map(str, args)))


@pytest.mark.parametrize("on_cluster", [False, True])
def test_ctrl_c_stops_the_command_while_a_read_hangs(cluster, store, on_cluster):
    cluster.add_worker(), cluster.add_worker()
    checkpoint, out = store.folder / "checkpoint", store.folder / "out.zarr"
    args = ["summarize", store.path, out, "--checkpoint", checkpoint]
    args += ["--scheduler", cluster.address] * on_cluster
    with store.gate(MIDWAY) as reader, Process(command, store.folder, *args) as process:
        reader()
        until(lambda: n_saved(checkpoint))
        process.send(signal.SIGINT)
        assert process.exit_code() == 130
    said = (store.folder / "said").read_text().strip()
    assert said == f"Interrupted. The same command continues from the checkpoint {checkpoint}."
    assert not out.exists()
    if not on_cluster:
        assert n_saved(checkpoint) == MIDWAY // store.batch  # all that was summed, due or not
    with Process(command, store.folder, *args) as process:
        assert process.exit_code() == 0
    assert hd.load_summary(out).gram.tobytes() == summarize(store.path).gram.tobytes()


def test_the_command_outlives_its_scheduler(cluster, store):
    cluster.add_worker()
    args = ["report", store.path, "--scheduler", cluster.address]
    with store.gate(MIDWAY) as reader, Process(command, store.folder, *args) as process:
        reader()
        cluster.scheduler.kill()
        assert process.exit_code() == 2
    (line,) = (store.folder / "said").read_text().splitlines()
    assert line.startswith("Error: The dask scheduler was lost")


def test_ctrl_c_removes_staged_files(store):
    values = np.random.default_rng(1).normal(size=(40, 100_000)).astype(np.float32)
    zarr.create_array(store.path, data=values, chunks=(1, 50_000), overwrite=True)
    scratch = store.folder / "scratch"
    scratch.mkdir()
    args = ["report", store.path, "--memory-limit", "8MB"]
    with store.gate(1) as reader, Process(command, store.folder, *args) as process:
        reader()
        until(lambda: [*scratch.rglob("*.npy")])
        process.send(signal.SIGINT)
        assert process.exit_code() == 130
    assert [*scratch.iterdir()] == []
