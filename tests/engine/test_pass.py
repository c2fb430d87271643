"""The pass gives the in-memory answer, whatever the chunks, dtype and scheduler."""

import pickle
import re
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import hdcov_dask as hd
from hdcov_dask.core.design import Design
from hdcov_dask.engine.compute import reductions
from hdcov_dask.engine.summarize import plan_summary
from hdcov_dask.readers import open_matrix
from hdcov_dask.summary import uncentred_gram
from tests import naive
from tests.counting import counted
from tests.strategies import data_sets

pytestmark = pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")


def noise(n, p, seed=0):
    return np.random.default_rng(seed).normal(size=(n, p))


def stored(path, x, chunks):
    zarr.create_array(path, data=x, chunks=chunks)
    return path


@given(data_sets())
def test_sums_equal_their_definitions(case):
    x, chunks, labels = case
    lazy = da.from_array(x, chunks=chunks)
    summary = hd.summarize(lazy, groups=labels, structures=[hd.Diagonal()])

    exact = x.astype(float)
    centred = exact - exact.mean(axis=0)
    gram = centred @ centred.T
    np.testing.assert_allclose(summary.gram, gram, atol=1e-9 * gram.max())
    np.testing.assert_allclose(
        uncentred_gram(summary), exact @ exact.T, atol=1e-9 * np.sum(exact**2)
    )

    groups = naive.split(centred, labels)
    variances = naive.covariance(centred, labels).diagonal()
    cumulants = [stats.kstat(rows - rows.mean(axis=0), 4, axis=0).sum() for rows in groups]
    moments = (
        np.sum(variances**2),
        np.sum(variances**4),
        np.average(cumulants, weights=[len(rows) - 1 for rows in groups]),
    )
    np.testing.assert_allclose(summary._terms["moments"].sums, moments, 1e-7, 1e-9 * moments[0])
    scales = np.mean([y1**2 * y2**2 for y1, y2 in naive.ecdm_pairs(centred, labels)], axis=0)
    np.testing.assert_allclose(
        summary._terms["diagonal"].sums, [scales.sum(), scales @ scales], 1e-7
    )


@pytest.mark.parametrize("n", [18, 19, 20, 21, 36, 51])
def test_diagonal_kernel_on_long_runs_and_many_panels(n):
    x = noise(n, 5003) * np.linspace(1, 3, 5003)
    scales = np.mean([y1**2 * y2**2 for y1, y2 in naive.ecdm_pairs(x)], axis=0)
    sums = hd.summarize(x, structures=[hd.Diagonal()])._terms["diagonal"].sums
    np.testing.assert_allclose(sums, [scales.sum(), scales @ scales], 1e-11)


def test_gram_of_more_samples_than_one_strip_is_symmetric():
    x = noise(300, 1000)
    gram = hd.summarize(x).gram
    np.testing.assert_array_equal(gram, gram.T)
    np.testing.assert_allclose(gram, (x - x.mean(0)) @ (x - x.mean(0)).T, atol=1e-9)


def test_full_report_reads_each_chunk_once():
    array, reads = counted(noise(24, 6000), (12, 250))
    hd.report(array, groups=["a", "b"] * 12, n_resamples=99)
    assert len(reads) == 48
    assert set(reads.values()) == {1}


def test_all_structures_but_a_full_matrix_share_the_pass():
    array, reads = counted(noise(10, 3000), (10, 100))
    structures = [
        hd.Diagonal(),
        hd.Intraclass(),
        hd.Blocks(np.arange(3000) % 7),
        hd.Subspaces([np.ones(3000)]),
        hd.Known(np.full(3000, 2.0)),
    ]
    hd.summarize(array, structures=structures)
    assert (len(reads), set(reads.values())) == (30, {1})


def test_each_chunk_of_a_dask_array_is_computed_once():
    computed = []

    def record(block, block_id=None):
        computed.append(block_id)
        return block

    lazy = da.from_array(noise(10, 5000), chunks=(5, 50)).map_blocks(record, meta=np.empty((0, 0)))
    hd.summarize(lazy)
    assert len(computed) == len(set(computed)) == 200


def test_bits_do_not_depend_on_the_scheduler(tmp_path):
    path = stored(tmp_path / "x.zarr", noise(13, 40_000), (13, 170))
    grams = []
    for config in ({"num_workers": 1}, {"num_workers": 7}, {"scheduler": "sync"}):
        with dask.config.set(config):
            grams.append(hd.summarize(path).gram)
    np.testing.assert_array_equal(grams[0], grams[1])
    np.testing.assert_array_equal(grams[0], grams[2])


def test_a_configured_scheduler_is_used():
    graphs = []

    def get(graph, keys, **options):
        graphs.append(graph)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=get):
        hd.summarize(noise(8, 100))
    assert len(graphs) == 1


def test_graph_is_small_and_carries_no_data(tmp_path):
    path = tmp_path / "x.zarr"
    zarr.create_array(path, shape=(100, 10**8), chunks=(100, 100), dtype="f4")
    job = plan_summary(open_matrix(path, hd.ReadOptions()), Design.one_group(100), {})[0]
    assert len(job.plan.slabs) < 200  # for a million chunks
    assert len(pickle.dumps(next(job.steps(range(1), job.reductions)).graph)) < 100_000


def unaligned(x):
    return np.frombuffer(b"-" + x.tobytes(), x.dtype, offset=1).reshape(x.shape)


@pytest.mark.parametrize("n", [4, 5, 6, 7, 128, 129])
@pytest.mark.parametrize(
    "laid_out",
    [np.asfortranarray, np.flipud, np.fliplr, unaligned, lambda x: x[:, 1::2], lambda x: x[:, 3:]],
)
def test_any_layout_in_memory_on_either_side_of_the_switch_to_blas(n, laid_out):
    x = laid_out(noise(n, 1500).astype(np.float32))
    centred = x - x.mean(axis=0, dtype=float)
    gram = hd.summarize(x).gram
    np.testing.assert_allclose(gram, centred @ centred.T, atol=1e-10)
    assert np.array_equal(gram, hd.summarize(x.astype(float, order="C")).gram)


def test_blas_has_one_thread_in_tasks_and_is_restored(monkeypatch):
    def blas_threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    seen, add = set(), reductions.add_products

    def spy(gram, panel):
        seen.update(blas_threads())
        add(gram, panel)

    monkeypatch.setattr(reductions, "add_products", spy)
    x = noise(8, 400)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        hd.summarize(da.from_array(x, chunks=(8, 100)))
        x[3, 250] = np.nan
        with pytest.raises(hd.InputError):
            hd.summarize(da.from_array(x, chunks=(8, 100)))
        assert blas_threads() == before
    assert seen == {1}


def test_no_thread_outlives_the_pass():
    hd.summarize(da.from_array(noise(8, 400), chunks=(8, 10)))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("hdcov")]


def test_input_is_left_as_it_was():
    x = noise(8, 300) + 3
    copy = x.copy()
    hd.summarize(x, standardize=True, weights=2.0)
    np.testing.assert_array_equal(x, copy)


def test_progress_shows_features_and_time_remaining(capsys):
    hd.summarize(da.from_array(noise(8, 4000), chunks=(8, 100)), progress=True)
    shown = capsys.readouterr()
    assert "100%" in shown.err
    assert re.search(r"4.00k/4.00k \[\d\d:\d\d<00:00", shown.err)
    assert not shown.out
    hd.summarize(noise(8, 4000))
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((3, 50)), "At least 4 samples"),
        (noise(9, 1), "At least 2 features"),
        (np.full((6, 50), 0.1), "no variance"),
        (noise(6, 50) * 1e200, "overflow"),
        (noise(6, 50_000) * 1e152, "overflow"),
        (noise(6, 50) + 1j, "complex"),
        (np.full((6, 50), "a"), "must be numbers"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(hd.InputError, match=message):
        hd.summarize(data)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "missing"), (-np.inf, "infinite")])
def test_bad_value_is_named(value, word):
    x = noise(6, 30_000)
    x[4, 27_123] = value
    with pytest.raises(hd.InputError, match=f"Sample 4 is {word}.* at feature=27123"):
        hd.summarize(da.from_array(x, chunks=(3, 20_000)))
