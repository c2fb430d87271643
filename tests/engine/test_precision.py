"""The short cuts for genotypes and whole numbers lose nothing. Single precision loses little."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import hdcov_dask as hd
from hdcov_dask.engine.compute import products, reductions
from hdcov_dask.summary import uncentred_gram
from tests.inputs import noise

pytestmark = pytest.mark.filterwarnings("ignore:Features constant", "ignore:Missing values")
MANY = 131  # samples, for which BLAS is used


def calls(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.binomial(2, rng.uniform(0, 1, p), (n, p)).astype(np.int8)


def exact_gram(x):
    """Centre and multiply in integers."""
    whole = len(x) * x.astype(np.int64) - x.sum(axis=0, dtype=np.int64)
    return whole @ whole.T / len(x) ** 2


def assert_close(gram, expected, share):
    np.testing.assert_allclose(gram, expected, rtol=0, atol=share * expected.max())


@pytest.fixture
def rounded_products(monkeypatch):
    """The type of each panel that was multiplied as real numbers."""
    seen, add = [], reductions.add_products
    monkeypatch.setattr(reductions, "add_products", lambda g, x: seen.append(x.dtype) or add(g, x))
    return seen


@given(
    st.integers(8, 40),
    st.integers(30, 1200),
    st.sampled_from(["i1", "u1", ">i2", "f4", "f8"]),
    st.sampled_from("CF"),
    st.integers(1, 2),
)
@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")
def test_genotypes_give_every_sum_of_the_general_loop(n, p, dtype, order, n_groups):
    x, groups = calls(n, p), np.arange(n) % n_groups
    lazy = da.from_array(x.astype(dtype, order=order), chunks=(n, p // 3 + 1))
    options = {"groups": groups, "structures": [hd.Diagonal()]}
    fast, general = hd.summarize(lazy, **options), hd.summarize(x, weights=1.0, **options)
    assert_close(fast.gram, exact_gram(x), 1e-14)
    assert_close(uncentred_gram(fast), x.astype(int) @ x.T, 1e-14)
    assert fast.audit.n_constant == np.sum(np.ptp(x, axis=0) == 0)
    assert fast._fingerprints == general._fingerprints
    for key, term in general._terms.items():
        np.testing.assert_allclose(fast._terms[key].sums, term.sums, 1e-10, 1e-10)


def test_genotypes_make_no_panel(monkeypatch):
    monkeypatch.setattr(reductions, "add_marginals", None)
    for x in (calls(MANY, 9000), calls(6, 9000) > 0):
        assert_close(hd.summarize(x).gram, exact_gram(x), 1e-14)


@pytest.mark.parametrize(("dtype", "odd"), [("i1", 3), ("i1", -1), ("i2", 257), ("f4", 1.5)])
@pytest.mark.parametrize("place", [(0, 0), (0, 777), (9, 4999)])
@pytest.mark.filterwarnings("ignore:Sample .* far beyond")
def test_one_value_that_is_no_genotype(dtype, odd, place):
    x = calls(10, 5000).astype(dtype)
    x[place] = odd
    assert_close(hd.summarize(x).gram, exact_gram(2 * x.astype(float)) / 4, 1e-13)


def test_identical_and_rare_genotypes():
    with pytest.raises(hd.InputError, match="no variance"):
        hd.summarize(np.tile(calls(1, 5000), (7, 1)))
    rare = (np.random.default_rng(0).random((30, 50_000)) < 2e-3).astype(np.int8)
    rare[21] = rare[4]
    with pytest.warns(hd.AssumptionWarning, match="'4' and '21' are duplicates"):
        assert_close(hd.summarize(rare).gram, exact_gram(rare), 1e-14)


@pytest.mark.parametrize(
    ("dtype", "low", "high", "is_small"),
    [
        ("u1", 0, 256, True),
        ("i8", 10**12, 10**12 + 99, True),
        ("f4", -9, 9, True),
        ("i2", 0, 999, False),
    ],
)
def test_whole_numbers_are_exact(dtype, low, high, is_small, rounded_products, monkeypatch):
    monkeypatch.setattr(products, "_TILE", 50)
    x, keep = np.random.default_rng(0).integers(low, high, (MANY, 1500)), np.arange(1500) % 7 > 0
    summary = hd.summarize(x.astype(dtype), mask=keep)
    assert_close(summary.gram, exact_gram(x[:, keep]), 1e-14)
    assert (not rounded_products) == is_small


@pytest.mark.parametrize("n", [12, MANY])
@pytest.mark.parametrize("precision", ["double", "single"])
def test_missing_calls_are_filled_and_scaled(n, precision, rounded_products):
    x = calls(n, 3000)
    absent = np.random.default_rng(1).random(x.shape) < 0.05
    absent[:, 5], absent[: n - 3, 6] = True, True
    held = np.ma.array(x, mask=absent, dtype=float)
    centred = (held - held.mean(axis=0)).filled(0)
    varying = centred[:, np.ptp(centred, axis=0) > 0]
    scaled = varying / varying.std(axis=0, ddof=1)
    options = {"missing_value": -1, "nan_policy": "mean", "standardize": True}
    summary = hd.summarize(np.where(absent, -1, x), precision=precision, **options)
    assert_close(summary.gram, scaled @ scaled.T, {"double": 1e-13, "single": 1e-6}[precision])
    assert (summary.n_features, summary.audit.n_imputed) == (scaled.shape[1], absent.sum() - n)
    assert {*rounded_products} == {np.dtype(precision)}


@pytest.mark.parametrize("n", [10, MANY])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e8), (1e-30, 0), (1e30, 0)])
def test_single_precision_keeps_the_statistics(n, scale, offset):
    x = noise(n, 20_000) * scale + offset
    double, single = (
        hd.summarize(x, precision=own, structures=[hd.Diagonal()]) for own in ("double", "single")
    )
    assert_close(single.gram, double.gram, 1e-6)
    assert_close(single.gram.sum(axis=0) + double.gram.max(), np.full(n, double.gram.max()), 1e-13)
    for test in (hd.sphericity_test, hd.diagonal_test):
        assert test(single).statistic == pytest.approx(test(double).statistic, abs=1e-3)


def test_a_summary_records_its_precision(tmp_path):
    x = noise(8, 400)
    single, double = hd.summarize(x[:, :200], precision="single"), hd.summarize(x[:, 200:])
    single.save(tmp_path / "saved")
    summaries = double, hd.load_summary(tmp_path / "saved"), double + single
    assert [own.audit.precision for own in summaries] == ["double", "single", "single"]
    assert hd.summarize(x[:, :20], precision="single").audit.precision == "double"
    found = hd.pca(tmp_path / "saved", 1).components_from(x[:, :200])
    np.testing.assert_allclose(found, hd.pca(x[:, :200], 1).components, atol=1e-5)
    with pytest.raises(hd.InputError, match=r"precision.*'double'"):
        hd.summarize(x, precision="half")


def test_single_precision_warns_where_it_blurs():
    x = noise(10, 5000) + 100 * noise(2, 5000, seed=1)[np.arange(10) % 2]
    options = {"groups": np.arange(10) % 2}
    with pytest.warns(hd.AssumptionWarning, match='again without precision="single"'):
        hd.summarize(x, precision="single", **options)
    assert not hd.summarize(x, **options).audit.warnings


def test_a_checkpoint_keeps_to_its_precision(tmp_path):
    x, options = noise(8, 4000), {"checkpoint": tmp_path / "checkpoint"}
    first = hd.summarize(x, precision="single", **options)
    with pytest.raises(hd.InputError, match="other data or options"):
        hd.summarize(x, **options)
    np.save(tmp_path / "x.npy", x)  # whose stamps differ, so that it is read and compared
    again = hd.summarize(tmp_path / "x.npy", precision="single", **options)
    assert np.array_equal(again.gram, first.gram)


@pytest.mark.parametrize("factor", [1, 3, 0.3])
def test_the_same_bits_on_any_threads(factor):
    x, grams = da.from_array(calls(MANY, 6000) * factor, chunks=(-1, 500)), []
    with ThreadPoolExecutor(3) as pool:
        for scheduler in ("sync", "threads", pool):
            with dask.config.set(scheduler=scheduler):
                grams.append(hd.summarize(x, precision="single").gram.tobytes())
    assert len({*grams}) == 1


@pytest.mark.parametrize(("n", "factor"), [(4, 1), (300, 1), (300, 3), (300, 0.3)])
def test_memory_stays_within_the_prediction(n, factor, tmp_path):
    x = np.tile(calls(n, 1000), 6000 // n) * factor
    array = zarr.create_array(tmp_path / "x", data=x, chunks=(n, x.shape[1] // 2))
    options = {"precision": "single", "structures": [hd.Diagonal()]}
    hd.summarize(x[:, :2000], **options)  # compiles
    tracemalloc.start()
    try:
        hd.summarize(array, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= hd.inspect(array, **options).peak_memory
