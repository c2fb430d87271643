"""What only real processes show: clusters, signals and the standard streams."""

import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import CancelledError
from contextlib import nullcontext

import psutil
import pytest
from distributed import KilledWorker, LocalCluster

import hdcov_dask as hd
from hdcov_dask.cli.scheduler import client_of
from hdcov_dask.tools.simulate import simulated, write_simulation
from tests.commands import SCRIPT, refusal, run_json


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "data.zarr"
    write_simulation(simulated(12, 3000, chunk_features=500), path)
    return path


def test_the_script_runs_on_local_workers(source):
    command = [SCRIPT, "report", source, "--workers=1", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert [line for line in done.stderr.splitlines() if not line.startswith("Dashboard")] == []
    assert json.loads(done.stdout)["tests"] == run_json("report", source)["tests"]


def test_local_workers_listen_on_loopback_only():
    def listeners():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [found for process in processes for found in process.net_connections()]
        return {found.laddr for found in sockets if found.status == psutil.CONN_LISTEN}

    before = listeners()
    with client_of(None, 1):
        opened = listeners() - before
    assert len(opened) >= 4  # scheduler, dashboard, nanny and worker
    assert {address.ip for address in opened} == {"127.0.0.1"}


def test_a_scheduler_is_joined_by_address_or_file_and_left_running(source, tmp_path):
    file, expected = tmp_path / "scheduler.json", run_json("pca", source)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, processes=False, scheduler_kwargs={"scheduler_file": str(file)}, **options
    ) as cluster:
        for scheduler in (cluster.scheduler_address, file):
            before = cluster.workers[0].state.executed_count
            assert run_json("pca", source, "--scheduler", scheduler) == expected
            assert cluster.workers[0].state.executed_count > before


def test_an_unreachable_scheduler_is_one_line(source, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "200ms")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*deaf.getsockname())
        line = refusal("report", source, "--scheduler", address)
    assert f"Cannot reach a dask scheduler at {address}" in line


def test_lost_workers_are_not_blamed_on_the_data(monkeypatch):
    monkeypatch.setattr("hdcov_dask.cli.scheduler._local_client", nullcontext)
    for failure in (KilledWorker("task", None, 3), CancelledError()):
        with pytest.raises(hd.WorkerError), client_of(None, 1):
            raise failure


ENDLESS_PASS = """
import signal, sys, threading
import dask
import hdcov_dask
from hdcov_dask.cli import main

def endless_task():
    print("running", flush=True)
    threading.Event().wait()

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
hdcov_dask.report = lambda *_, **__: dask.delayed(endless_task)().compute()
main(sys.argv[1:])
"""


def test_an_interrupt_does_not_wait_for_running_tasks(source, tmp_path):
    checkpoint = tmp_path / "checkpoint"
    command = [sys.executable, "-c", ENDLESS_PASS, "report", source, "--checkpoint", checkpoint]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            _, said = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130
    assert said.split("\n") == [
        "",
        f"Interrupted. The same command continues from the checkpoint {checkpoint}.",
        "",
    ]


def test_the_module_prints_labels_that_the_terminals_encoding_lacks(source, tmp_path):
    labels = tmp_path / "labels.csv"
    rows = [f"s{j + 1:02},{'腫瘍' if j % 2 else 'normal'}" for j in range(12)]
    labels.write_text("\n".join(["sample,group", *rows]), encoding="utf-8")
    command = [sys.executable, "-m", "hdcov_dask", "compare", source, "--groups", labels]
    environment = os.environ | {"PYTHONIOENCODING": "latin-1"}
    done = subprocess.run(command, capture_output=True, env=environment, timeout=300)
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"normal (6) against \u816b\u760d (6)" in done.stdout
