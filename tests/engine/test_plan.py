"""The pass keeps to its memory limit, by smaller reads, fewer threads, re-reading or staging."""

import gc
import tracemalloc
from collections import namedtuple

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import hdcov_dask as hd
from hdcov_dask.matrix.boxes import boxes_of, regular_edges, size_of, tile, whole
from hdcov_dask.tools.inspect import inspect
from tests.counting import counted


@pytest.fixture(autouse=True)
def scratch(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    with dask.config.set(temporary_directory=str(folder), num_workers=2):
        yield folder


@pytest.fixture(scope="module")
def field():
    return np.random.default_rng(0).normal(size=(40, 250, 400)).astype("f4")


@pytest.fixture(scope="module")
def gram(field):
    centred = field.reshape(40, -1) - field.reshape(40, -1).mean(axis=0, dtype=float)
    return pytest.approx(centred @ centred.T, abs=1e-7)


@given(
    st.lists(st.tuples(st.integers(1, 30), st.integers(1, 12)), min_size=1, max_size=3),
    st.integers(1, 400),
)
def test_tiles_cover_the_grid_once_and_end_on_chunks(axes, cells):
    shape, chunk = zip(*axes, strict=True)
    covered = np.zeros(shape, int)
    for box in boxes_of(tile(whole(shape), [*map(regular_edges, shape, chunk)], cells)):
        covered[box] += 1
        assert size_of(box) <= max(cells, np.prod(chunk))
        assert all(side.start % width == 0 for side, width in zip(box, chunk, strict=True))
    assert (covered == 1).all()


@pytest.mark.parametrize(
    ("limit", "times", "staged"), [("200 MB", 1, False), ("75 MB", 2, False), ("12 MB", 1, True)]
)
def test_one_chunk_a_sample(field, gram, scratch, limit, times, staged):
    array, reads = counted(field, (1, 250, 400))
    plan = inspect(array, memory_limit=limit)
    assert not reads
    assert (plan.reads_per_chunk, plan.staged_bytes > 0) == (times, staged)
    assert hd.summarize(array, memory_limit=limit).gram == gram
    assert set(reads.values()) == {times}
    assert not [*scratch.iterdir()]


def test_full_scratch_disk_means_reading_again(field, gram, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    array, reads = counted(field, (1, 250, 400))
    plan = inspect(array, memory_limit="40 MB")
    assert plan.reads_per_chunk > 2
    assert hd.summarize(array, memory_limit="40 MB").gram == gram
    assert set(reads.values()) == {plan.reads_per_chunk}


def test_staged_files_are_removed_after_a_failure(field, scratch):
    broken = field.copy()
    broken[7, 200, 3] = np.nan
    with pytest.raises(hd.InputError, match=r"Sample 7 .* feature_0=200, feature_1=3"):
        hd.summarize(da.from_array(broken, (1, -1, -1)), memory_limit="12 MB")
    assert not [*scratch.iterdir()]


def test_components_of_staged_data_take_one_more_pass(field, scratch):
    array, reads = counted(field, (1, 250, 400))
    result = hd.pca(hd.summarize(array, memory_limit="12 MB"), 2)
    np.testing.assert_allclose(result.components, hd.pca(field, 2).components, atol=1e-9)
    assert set(reads.values()) == {2}
    del result
    gc.collect()
    assert not [*scratch.iterdir()]


@pytest.mark.parametrize(
    ("chunks", "limit", "kind"),
    [
        ((40, 5, 400), 12e6, "zarr"),
        ((40, 5, 400), 12e6, "dask"),
        ((1, 250, 400), 12e6, "zarr"),
        ((1, 250, 400), 12e6, "dask"),
        ((7, 90, 130), 8e6, "zarr"),
        ((40, 250, 400), 80e6, "zarr"),
    ],
)
def test_allocations_stay_within_the_prediction(field, gram, tmp_path, chunks, limit, kind):
    array = zarr.create_array(tmp_path / "x.zarr", data=field, chunks=chunks)
    data = da.from_zarr(array) if kind == "dask" else array
    options = {"memory_limit": int(limit), "structures": [hd.Diagonal()], "missing_value": -999}
    hd.summarize(field[:, :2], **options)  # compiles
    tracemalloc.start()
    try:
        summary = hd.summarize(data, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert summary.gram == gram
    assert peak <= inspect(data, **options).peak_memory <= limit


def test_slabs_do_not_depend_on_the_threads_and_threads_yield_to_the_limit():
    array = zarr.create_array({}, shape=(100, 10**7), chunks=(100, 10**5), dtype="f4")
    plans = []
    for threads, limit in ((1, "100 GB"), (64, "100 GB"), (64, "1 GB")):
        with dask.config.set(num_workers=threads):
            plans.append(inspect(array, memory_limit=limit))
    assert len({(plan.n_slabs, plan.slab_features) for plan in plans}) == 1
    assert [plans[0].threads, plans[1].threads] == [1, 64]
    assert 1 < plans[2].threads < 64


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((100, 10**6), (100, 10**6), r"chunk of shape \(100, 1000000\) is 400 MB.*memory_limit"),
        ((10, 10**8), (1, 10**8), "chunk of shape"),
        ((5000, 10**5), (5000, 100), "N is 5,000.*sample_dim"),
    ],
)
def test_what_cannot_fit_is_refused_before_reading(shape, chunks, message):
    array = zarr.create_array({}, shape=shape, chunks=chunks, dtype="f4")
    with pytest.raises(hd.InputError, match=message):
        hd.summarize(array, memory_limit="300 MB")


@pytest.mark.parametrize("limit", ["lots", "", 0, -5, True, float("nan"), [1]])
def test_bad_memory_limit(limit):
    with pytest.raises(hd.InputError, match="must be a size"):
        hd.summarize(np.eye(8), memory_limit=limit)


def test_slabs_and_their_number_both_grow_with_the_data():
    def plan(p):
        return inspect(zarr.create_array({}, shape=(100, p), chunks=(100, 10**4), dtype="f4"))

    small, large = plan(10**9), plan(4 * 10**9)
    assert large.slab_features == pytest.approx(2 * small.slab_features, rel=0.02)
    assert large.n_slabs >= 1000
    assert large.peak_memory < 400 * large.slab_features / 4  # a slab is never held whole
