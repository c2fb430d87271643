"""Checkpoints, failing reads and full disks, on local threads."""

import errno
import io
import json
import logging
import resource
import threading
from collections import Counter
from logging.handlers import BufferingHandler
from pathlib import Path

import aiohttp
import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import hdcov_dask as hd
from hdcov_dask.engine.compute import plan
from hdcov_dask.engine.schedule import tasks
from hdcov_dask.engine.schedule.checkpoint import Checkpoint, Identity, slabs_grow
from hdcov_dask.matrix import zarr_source
from tests.counting import counted
from tests.processes import Process, Store, assert_same_bits, n_saved

P = Store.n_chunks * Store.width
MIDWAY = 35


@pytest.fixture(autouse=True)
def two_threads_and_no_delays(monkeypatch):
    monkeypatch.setattr(tasks, "_RETRY_DELAYS", (0, 0, 0))
    with dask.config.set(num_workers=2):
        yield


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "checkpoint"


class Disk:
    """Counts the reads of chunk files, and lets a test act before each."""

    def __init__(self):
        self.reads, self.before = Counter(), lambda chunk: None

    def fail(self, chunk, error, times=np.inf):
        def before(read):
            if read == chunk and self.reads[read] <= times:
                raise error()

        self.before = before

    def mend(self):
        self.__init__()


@pytest.fixture
def disk(monkeypatch):
    disk, lock = Disk(), threading.Lock()

    def watched(path):
        if "/data.zarr/c/0/" in path:
            chunk = int(Path(path).name)
            with lock:
                disk.reads[chunk] += 1
            disk.before(chunk)
        return io.FileIO(path)

    monkeypatch.setattr(zarr_source, "FileIO", watched)
    return disk


def stop_midway(disk, *args, **options):
    disk.fail(MIDWAY, PermissionError)
    with pytest.raises(PermissionError):
        hd.summarize(*args, **options)
    assert n_saved(options["checkpoint"]) == 4
    disk.mend()


@pytest.mark.parametrize(
    "labels",
    [np.arange(P) // 7, np.arange(P) // 700, np.arange(P) % 3, np.arange(P) % (P // 2)],
    ids=["small", "large", "interleaved", "far pairs"],
)
def test_a_pass_continues_with_every_kind_of_state(store, folder, disk, labels):
    variances = np.linspace(1, 2, P)
    structures = [hd.Blocks(labels), hd.Diagonal(), hd.Intraclass(), hd.Known(variances)]
    options = {"structures": structures, "groups": np.arange(12) % 2, "weights": variances}
    stop_midway(disk, store.path, checkpoint=folder, **options)
    resumed = hd.summarize(store.path, checkpoint=folder, **options)
    assert disk.reads == dict.fromkeys(range(32, 64), 1)
    assert_same_bits(resumed, hd.summarize(store.path, **options))


def test_a_finished_pass_is_not_read_again(store, folder, disk):
    first = hd.summarize(store.path, checkpoint=folder)
    disk.mend()
    assert_same_bits(hd.summarize(store.path, checkpoint=folder), first)
    assert not disk.reads


def test_a_resumed_pass_stages_only_the_chunks_that_it_needs(folder):
    values = np.random.default_rng(0).normal(size=(40, 200_000)).astype(np.float32)
    values[3, 150_000] = np.nan
    array, reads = counted(values, (1, 50_000))
    with pytest.raises(hd.InputError, match="missing"):
        hd.summarize(array, memory_limit="8MB", checkpoint=folder)
    assert (len(reads), set(reads.values())) == (160, {1})
    array[3, 150_000] = 0
    reads.clear()
    resumed = hd.summarize(array, memory_limit="8MB", checkpoint=folder)
    assert {key[-1] for key in reads} <= {"2", "3"}
    assert_same_bits(resumed, hd.summarize(array, memory_limit="8MB"))


def test_the_size_does_not_grow_with_the_features(tmp_path):
    sizes = []
    for p in (1_000, 300_000):
        x = da.random.default_rng(0).normal(size=(12, p), chunks=(12, p // 20))
        hd.summarize(x, structures=[hd.Diagonal()], checkpoint=tmp_path / str(p))
        (file,) = (tmp_path / str(p)).iterdir()
        sizes.append(file.stat().st_size)
    assert sizes[0] == sizes[1] < 8 * 12**2 + 5000


FIRST = {
    "weights": np.ones(P),
    "groups": np.arange(12) % 2,
    "structures": [hd.Blocks(np.arange(P) // 100), hd.Known(np.ones(P))],
}


@pytest.mark.parametrize(
    "change",
    [
        {"weights": None},
        {"weights": np.r_[2, np.ones(P - 1)]},
        {"groups": None},
        {"groups": np.arange(12) // 6},
        {"structures": FIRST["structures"][:1]},
        {"structures": [hd.Blocks(np.arange(P) // 200), FIRST["structures"][1]]},
        {"structures": [FIRST["structures"][0], hd.Known(np.full(P, 2.0))]},
        {"standardize": True},
        {"nan_policy": "omit"},
        {"missing_value": -999},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_options_are_refused_and_lose_nothing(store, folder, disk, change):
    stop_midway(disk, store.path, checkpoint=folder, **FIRST)
    before = (folder / "checkpoint.npz").read_bytes()
    with pytest.raises(hd.InputError, match=r"is for other data.* give another checkpoint path"):
        hd.summarize(store.path, checkpoint=folder, **FIRST | change)
    assert (folder / "checkpoint.npz").read_bytes() == before
    assert not disk.reads


@pytest.mark.parametrize("kind", ["numpy", "dask", "npy", "zarr"])
def test_data_that_was_rewritten_in_place_is_refused(store, folder, kind):
    def written():
        np.save(store.folder / "x.npy", store.values)
        zarr.open_array(store.path)[:, :1] = store.values[:, :1]
        arrays = {"numpy": store.values, "dask": da.from_array(store.values, (12, 400))}
        return (arrays | {"npy": store.folder / "x.npy", "zarr": store.path})[kind]

    hd.summarize(written(), checkpoint=folder)
    store.values[0, 0] += 1
    with pytest.raises(hd.InputError, match="the data has changed since"):
        hd.summarize(written(), checkpoint=folder)


def test_a_chunk_that_changes_between_its_read_and_the_save_is_noticed(store, folder, disk):
    def rewrite(chunk):
        if disk.reads[0] and chunk and store.chunk(0).read_bytes() != other:
            store.chunk(0).write_bytes(other)

    other, disk.before = store.chunk(1).read_bytes(), rewrite
    with dask.config.set(scheduler="sync"):
        hd.summarize(store.path, checkpoint=folder)
    with pytest.raises(hd.InputError, match="the data has changed since"):
        hd.summarize(store.path, checkpoint=folder)


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_torn_checkpoint_is_recomputed(store, folder, disk, caplog, kept):
    stop_midway(disk, store.path, checkpoint=folder)
    file = folder / "checkpoint.npz"
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    (folder / "checkpoint.npz.part").write_bytes(b"left by a kill during a save")
    resumed = hd.summarize(store.path, checkpoint=folder)
    assert "is damaged. Starting anew." in caplog.text
    assert len(disk.reads) == 64
    assert_same_bits(resumed, hd.summarize(store.path))
    assert ([*folder.iterdir()], n_saved(folder)) == ([file], 8)


def test_no_damaged_byte_gives_other_sums(folder):
    def identify(version):
        return Identity("job", str)

    file, state = folder / "checkpoint.npz", {"sums": np.arange(2.0), "gram 3": np.eye(2)}
    Checkpoint(folder, identify).save(3, [state])
    whole, outcomes = file.read_bytes(), Counter()
    for at in range(len(whole)):
        file.write_bytes(whole[:at] + bytes([whole[at] ^ 0x81]) + whole[at + 1 :])
        n_batches, total, _ = Checkpoint(folder, identify).load()
        np.testing.assert_equal(total, [state] if n_batches else None)
        outcomes[n_batches] += 1
    assert outcomes.keys() == {0, 3}  # a time of day may be damaged without harm


@pytest.mark.parametrize(
    ("arrays", "said"),
    [
        ({"layer": np.ones(3)}, "belongs to another program"),
        ({"layer": np.array([{}])}, "belongs to another program"),
        ({"header": json.dumps({"format": "hdcov_dask.checkpoint", "format_version": 3})}, "newer"),
    ],
)
def test_a_file_that_is_not_ours_to_replace_stays(store, folder, arrays, said):
    folder.mkdir()
    np.savez(folder / "checkpoint.npz", **arrays)
    before = (folder / "checkpoint.npz").read_bytes()
    with pytest.raises(hd.InputError, match=said):
        hd.summarize(store.path, checkpoint=folder)
    assert (folder / "checkpoint.npz").read_bytes() == before


def test_a_path_that_cannot_be_a_checkpoint_is_refused(store):
    file = store.path / "zarr.json"
    for path in (store.path, file, file / "below", "memory://checkpoint", True, ""):
        with pytest.raises(hd.InputError, match="checkpoint"):
            hd.summarize(store.path, checkpoint=path)


def test_a_corrupt_chunk_is_named_and_the_pass_continues_after_its_repair(store, folder, disk):
    expected, chunk = hd.summarize(store.path), store.chunk(MIDWAY)
    whole = chunk.read_bytes()
    chunk.write_bytes(whole[:100])
    with pytest.raises(hd.InputError, match=r"Chunk c/0/35 of .*data\.zarr is corrupt"):
        hd.summarize(store.path, checkpoint=folder)
    chunk.write_bytes(whole)
    disk.mend()
    assert_same_bits(hd.summarize(store.path, checkpoint=folder), expected)
    assert disk.reads == dict.fromkeys(range(32, 64), 1)


def _http(status):
    return lambda: aiohttp.ClientResponseError(None, (), status=status)


@pytest.mark.parametrize(
    "error",
    [
        lambda: OSError(errno.ESTALE, "Stale"),
        TimeoutError,
        aiohttp.ServerDisconnectedError,
        _http(503),
    ],
)
def test_a_read_that_fails_for_a_while_is_retried(store, disk, error):
    expected = hd.summarize(store.path)
    disk.mend()
    disk.fail(MIDWAY, error, times=3)
    assert_same_bits(hd.summarize(store.path), expected)
    assert disk.reads == dict.fromkeys(range(64), 1) | {MIDWAY: 4}


@pytest.mark.parametrize(
    ("error", "n_reads"), [(ConnectionResetError, 4), (PermissionError, 1), (_http(403), 1)]
)
def test_a_read_that_keeps_failing_stops_the_pass(store, disk, error, n_reads):
    disk.fail(MIDWAY, error)
    with pytest.raises(type(error())):
        hd.summarize(store.path)
    assert disk.reads[MIDWAY] == n_reads


def test_the_tasks_of_a_dask_array_are_retried_too(store, capsys):
    failures = [ConnectionResetError()]

    def flaky(block, block_id=None):
        if block_id == (0, MIDWAY) and failures:
            raise failures.pop()
        return block

    x = da.from_array(store.values, (12, store.width))
    summary = hd.summarize(x.map_blocks(flaky, meta=store.values[:0]), progress=True)
    assert not failures
    assert_same_bits(summary, hd.summarize(x))
    assert "| 3.20k/3.20k" in capsys.readouterr().err.split("\r")[-1]


def _on_a_full_disk(function, *args, **kwargs):
    """The kernel then cuts every write short, as it does when the disk is full."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (900, 900))
    return function(*args, **kwargs)


def test_a_full_disk_keeps_the_checkpoint_and_lets_the_pass_finish(store, folder, disk):
    stop_midway(disk, store.path, checkpoint=folder)
    before = (folder / "checkpoint.npz").read_bytes()
    with Process(_on_a_full_disk, _logged_pass, store.path, checkpoint=folder) as process:
        summary, (said,) = process.result()
    assert said.startswith(f"Cannot save the checkpoint in {folder} (File too large)")
    assert_same_bits(summary, hd.summarize(store.path))
    assert [file.read_bytes() for file in folder.iterdir()] == [before]


def _logged_pass(*args, **options):
    logging.getLogger("hdcov_dask").addHandler(handler := BufferingHandler(100))
    return hd.summarize(*args, **options), [record.getMessage() for record in handler.buffer]


def test_a_full_disk_keeps_a_saved_summary(store):
    path, first = store.folder / "out" / "summary.zarr", hd.summarize(store.values)
    path.parent.mkdir()
    first.save(path)
    second = hd.summarize(2 * store.values)
    with Process(_on_a_full_disk, second.save, path) as process:
        with pytest.raises(OSError, match="File too large"):
            process.result()
        assert [*path.parent.iterdir()] == [path]
    assert_same_bits(hd.load_summary(path), first)


def test_a_pass_begun_with_slabs_of_a_fixed_size_keeps_them(store, folder, disk, monkeypatch):
    assert not slabs_grow(Path(__file__).parents[1] / "stored" / "checkpoint-1")
    monkeypatch.setattr(plan, "_SLABS", 1)
    monkeypatch.setattr(plan, "_LARGE_SLAB", 1)  # so one chunk a slab, unless they grow
    assert hd.inspect(store.path).n_slabs < 8
    with monkeypatch.context() as patch:
        patch.setattr("hdcov_dask.engine.summarize.slabs_grow", lambda path: False)
        stop_midway(disk, store.path, checkpoint=folder)
    resumed = hd.summarize(store.path, checkpoint=folder)
    assert disk.reads == dict.fromkeys(range(32, 64), 1)
    np.testing.assert_allclose(resumed.gram, hd.summarize(store.path).gram, 1e-10)
