"""Every analysis on one shared cluster of real processes, against local threads."""

import re
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.utils import key_split
from distributed import get_task_stream
from tornado.iostream import IOStream

import hdcov_dask as hd
from hdcov_dask.tools.convert import convert
from hdcov_dask.tools.inspect import inspect
from tests.processes import PATIENCE, Cluster, Store, assert_same_bits, until, without_folder

N, P = 16, 600
GROUPS = np.arange(N) % 2


@pytest.fixture(scope="module")
def unshared(tmp_path_factory):
    """A folder that the workers do not see."""
    return tmp_path_factory.mktemp("unshared")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, unshared):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        for threads, memory in ((1, "6GB"), (2, "8GB")):
            setup = partial(without_folder, unshared)
            cluster.add_worker(nthreads=threads, memory_limit=memory, setup=setup)
        yield cluster


@pytest.fixture(scope="module")
def labelled():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(N, P)) + np.outer(rng.normal(size=N), rng.normal(size=P))
    coords = {"sample": [f"s{j}" for j in range(N)], "lat": np.arange(20) / 2, "lon": range(30)}
    return xr.DataArray(values.reshape(N, 20, 30), coords, name="t")


@pytest.fixture(scope="module")
def path(tmp_path_factory, labelled):
    path = tmp_path_factory.mktemp("data") / "grid.zarr"
    labelled.chunk(lat=2).to_zarr(path, zarr_format=2)
    return path


def on_both(cluster, call):
    """Return a call's result on the cluster and on threads, and the names of the workers' tasks."""
    with cluster.active(), get_task_stream(cluster.client) as stream:
        remote = call()
    assert stream.data
    with dask.config.set(scheduler="threads"):
        return remote, call(), {key_split(task["key"]) for task in stream.data}


def structures():
    covariance = np.eye(P) + 0.1
    return [
        hd.Diagonal(),
        hd.Intraclass(),
        hd.Blocks(np.arange(P) // 70),
        hd.Subspaces([np.ones(P), (-1.0) ** np.arange(P)]),
        hd.Known(np.linspace(1, 2, P)),
        hd.Known(covariance),
    ]


@pytest.mark.parametrize("kind", ["path", "numpy", "dask", "persisted", "xarray"])
def test_each_kind_of_input_gives_the_bits_of_threads(cluster, labelled, path, kind):
    values = labelled.to_numpy().reshape(N, P)
    lazy = da.from_array(values, (5, 100)) + 0

    def call():
        data = {"path": path, "numpy": values, "dask": lazy, "xarray": xr.open_zarr(path)["t"]}
        return hd.summarize(
            lazy.persist() if kind == "persisted" else data[kind],
            groups=GROUPS,
            structures=structures(),
        )

    remote, local, _ = on_both(cluster, call)
    assert_same_bits(remote, local)
    centred = values - values.mean(axis=0)
    np.testing.assert_allclose(remote.gram, centred @ centred.T, rtol=1e-11, atol=1e-10)


@pytest.mark.parametrize(
    "analysis",
    [
        hd.identity_test,
        hd.sphericity_test,
        hd.diagonal_test,
        partial(hd.structure_test, structure=hd.Intraclass()),
        hd.trace_of_square,
        hd.trace_powers,
        partial(hd.plan_sphericity, min_effect=0.5),
        hd.pca,
        hd.count_spikes,
        partial(hd.mean_test, groups=GROUPS, n_resamples=99, rng=0),
        partial(hd.cluster, n_clusters=2, n_resamples=99, rng=0),
        partial(hd.report, groups=GROUPS, n_resamples=99, rng=0),
    ],
    ids=lambda analysis: getattr(analysis, "func", analysis).__name__,
)
@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")
def test_each_analysis_runs_on_the_client(cluster, path, analysis):
    def call():
        result = analysis(path)
        found = result.to_dict() if hasattr(result, "to_dict") else result
        return found | {"provenance": None} if analysis_name == "report" else found

    analysis_name = getattr(analysis, "func", analysis).__name__
    remote, local, names = on_both(cluster, call)
    np.testing.assert_equal(remote, local)
    assert names == {"hdcov-slab", "hdcov-merge"}


def test_components_are_written_by_the_workers_and_new_samples_projected(cluster, path, labelled):
    def call():
        result, out = hd.pca(path, 2), path.with_name("components.zarr")
        result.components.to_dataset(name="c").to_zarr(out, mode="w", zarr_format=2)
        return xr.load_dataset(out, engine="zarr"), result.transform(labelled[:3] + 1)

    remote, local, names = on_both(cluster, call)
    for ours, theirs in zip(remote, local, strict=True):
        xr.testing.assert_identical(ours, theirs)
    assert any("hdcov-map" in name for name in names)


def test_data_is_converted_by_the_workers(cluster, path, labelled, tmp_path):
    with cluster.active():
        convert(path, tmp_path / "copy.zarr", progress=True)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "copy.zarr")["t"], labelled)


@pytest.fixture(scope="module")
def by_sample(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "rows.zarr"
    values = np.random.default_rng(1).normal(size=(24, 60_000)).astype(np.float32)
    zarr.create_array(path, data=values, chunks=(1, 60_000))
    return path


def test_one_chunk_a_sample_is_staged_by_the_workers(cluster, by_sample, tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path), "num_workers": 2}):
        remote, local, names = on_both(
            cluster, partial(hd.summarize, by_sample, memory_limit="8MB")
        )
    assert_same_bits(remote, local)
    assert any(name.startswith("hdcov-stage") for name in names)
    assert [*tmp_path.iterdir()] == []


def test_without_shared_scratch_files_chunks_are_read_again(cluster, by_sample, unshared, caplog):
    with dask.config.set({"temporary-directory": str(unshared)}):
        remote, local, names = on_both(
            cluster, partial(hd.summarize, by_sample, memory_limit="8MB")
        )
    np.testing.assert_allclose(remote.gram, local.gram, rtol=1e-12)
    assert names == {"hdcov-slab", "hdcov-merge"}
    assert "set dask's temporary-directory to a folder that they share" in caplog.text


def _bytes_sent():
    """Return what this process has sent to sockets since the first call."""
    if not hasattr(IOStream, "n_sent"):
        IOStream.n_sent, write = 0, IOStream.write_to_fd

        def counting(stream, data):
            IOStream.n_sent += (n_bytes := write(stream, data))
            return n_bytes

        IOStream.write_to_fd = counting
    return IOStream.n_sent


def test_only_partial_results_cross_the_network(cluster, tmp_path):
    def traffic(data):
        """All that the client sends, the scheduler sends on."""

        def count():
            client = cluster.client
            return client.run_on_scheduler(_bytes_sent) + sum(client.run(_bytes_sent).values())

        before = count()
        with cluster.active():
            hd.summarize(data)
        return count() - before

    values = np.random.default_rng(0).random((N, 200_000))
    zarr.create_array(tmp_path / "large.zarr", data=values, chunks=(N, 25_000))
    assert traffic(tmp_path / "large.zarr") < 0.02 * values.nbytes
    small = values[:, :20_000].copy()
    assert traffic(small) > small.nbytes  # an array in memory has no other way


def test_the_workers_read_each_chunk_once_and_are_left_empty(
    cluster, tmp_path, monkeypatch, capsys
):
    store = Store(tmp_path)
    monkeypatch.chdir(tmp_path)  # which is not the workers' folder
    with cluster.active():
        hd.summarize("data.zarr", progress=True)
    assert store.reads() == dict.fromkeys(range(store.n_chunks), 1)
    assert set(store.readers()) <= cluster.workers.keys()
    assert re.match(r"Reading: 100%.*\| 3.20k/3.20k", capsys.readouterr().err.split("\r")[-1])
    until(lambda: not cluster.client.who_has())


def test_the_memory_limit_follows_the_smallest_worker(cluster, path):
    with cluster.active():
        assert inspect(path).memory_limit == 3e9
        assert inspect(path, memory_limit="1GB").memory_limit == 1e9


def test_errors_arrive_with_their_labels(cluster, labelled, tmp_path):
    holed = labelled.copy()
    holed[3, 15, 7] = np.nan
    holed.chunk(lat=2).to_zarr(tmp_path / "holed.zarr", zarr_format=2)
    store = Store(tmp_path)
    store.chunk(20).write_bytes(b"not zstd")
    with cluster.active():
        with pytest.raises(hd.InputError, match=r"Sample 's3' is missing .* lat=7.5, lon=7,"):
            hd.summarize(tmp_path / "holed.zarr")
        with pytest.raises(hd.InputError, match=r"Chunk c/0/20 of .*data\.zarr is corrupt"):
            hd.summarize(store.path)


def test_analyses_inside_tasks_do_not_wait_for_each_other(cluster, path):
    futures = cluster.client.map(hd.trace_of_square, [path] * 4, pure=False)  # on 3 threads
    assert [future.result(PATIENCE) for future in futures] == [hd.trace_of_square(path)] * 4
