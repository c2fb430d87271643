"""NumPy, dask and sparse arrays, .npy files, and what is no matrix at all."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import hdcov_dask as hd
from tests.inputs import N, check, field, noise, refused, rows

X = noise(N, 60)
SPARSE = np.where(np.abs(X) > 0.8, X, 0) + np.eye(N)[:, np.arange(60) % N]


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
def test_sparse_formats(layout, kind):
    make = getattr(sparse, f"{layout}_{kind}")
    check(make(SPARSE), SPARSE)
    check(make(SPARSE.T), SPARSE, sample_dim=1)


def test_repeated_sparse_entries_add_and_are_left_as_they_were():
    once = sparse.coo_array(SPARSE)
    twice = sparse.coo_array((np.tile(once.data, 2), np.tile(once.coords, 2)), shape=once.shape)
    check(twice, 2 * SPARSE)
    assert twice.nnz == 2 * once.nnz


@pytest.mark.parametrize("axis", [0, 1])
def test_a_sparse_matrix_is_never_dense_whole(axis):
    n, p, rng = 100, 100_000, np.random.default_rng(0)
    x = sparse.csr_array((rng.normal(size=p), (rng.integers(0, n, p), np.arange(p))))
    hd.summarize(X)  # loading the kernels is not what is measured
    tracemalloc.start()
    summary = hd.summarize(x.T if axis else x, sample_dim=axis, memory_limit="1 GB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p / 3
    centring = np.eye(n) - 1 / n
    np.testing.assert_allclose(summary.gram, centring @ (x @ x.T) @ centring, atol=1e-9)


@pytest.mark.parametrize("make", [sparse.csr_array, sparse.csc_matrix, sparse.coo_matrix])
def test_dask_with_sparse_chunks(make):
    check(da.from_array(SPARSE, chunks=(3, 25)).map_blocks(make), SPARSE)


@pytest.mark.parametrize("dtype", ["i2", "i8", "f4"])
def test_what_is_masked_is_missing(dtype):
    x = np.ma.masked_array((1000 * X).astype(dtype))
    x[:, 40], x[5, 41] = np.ma.masked, np.ma.masked
    for form in (x, [*x], da.from_array(x, chunks=(3, 25))):
        audit = check(form, np.delete(x.data, [40, 41], axis=1), nan_policy="omit").audit
        assert (audit.n_masked, audit.n_omitted) == (1, 1)


def test_dask_chunks_that_are_empty_unknown_or_misdeclared():
    check(da.from_array(X, chunks=((5, 0, 3), (0, 7, 53))), X)
    lazy = da.from_array(X, chunks=(N, 20))
    refused("compute_chunk_sizes", lazy[:, lazy[0] > 0])
    refused(r"shape \(8, 40\), not the \(8, 20\)", lazy.map_blocks(np.tile, 2, dtype=float))


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_views_subclasses_and_lists():
    for form in (np.asfortranarray(X), np.asmatrix(X), X.tolist(), [*X], X.astype(np.longdouble)):
        check(form, X)
    check(X[::-1, ::3], X[::-1, ::3].copy())
    check(X.reshape(N, 5, 12).transpose(1, 0, 2), X, sample_dim=-2)
    check(X.T, X, sample_dim="columns")


@pytest.mark.parametrize("order", "CF")
def test_npy(order, tmp_path):
    np.save(tmp_path / "x.npy", np.asarray(X.T, ">f8", order=order))
    check(tmp_path / "x.npy", X, sample_dim=1)
    check(np.load(tmp_path / "x.npy", mmap_mode="r"), X, sample_dim=1)


def test_npy_of_objects_or_cut_short(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, X.astype(object))
    refused("Python objects", path)
    np.save(path, X)
    path.write_bytes(path.read_bytes()[:-8])
    refused("Cannot open.*complete", path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (X[:3], "At least 4 samples are needed, got 3"),
        (X[:0], "got 0"),
        (X[:, :1], "At least 2 features are needed, got 1"),
        (X[:, :0], "no features"),
        (da.zeros((N, 0)), "no features"),
        (X[0], "at least 2 dimensions"),
        ([], "at least 2 dimensions"),
        (X + 1j, "complex"),
        (X.astype(str), "must be numbers"),
        (X.astype(object), "must be numbers"),
        (X.astype("m8[s]"), "must be numbers"),
        (np.full((N, 9), 0.1), "no variance"),
        (np.full((N, 9), np.nan), "9 masked or missing in every sample"),
        (X * 1e200, "overflow"),
        ([[1, 2], [3]], "rows differ in length"),
        (sparse.coo_array(X.reshape(N, 5, 12)), "must be a matrix"),
        ({"a": X}, "Cannot read a dict"),
        (None, "Cannot read a NoneType"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_data(data, message):
    refused(message, data)


@pytest.mark.parametrize("sample_dim", [3, "depth", 0.5, [], [0, "time"], [0, 1, 2]])
def test_a_bad_sample_dim_lists_the_dimensions(sample_dim):
    refused("'time', 'lat', 'lon'", field(), sample_dim=sample_dim)


def test_a_list_that_may_be_samples_or_parts_is_refused():
    maps = [*field()]
    refused("could each be a sample", maps)
    refused("could each be a sample", [one.to_numpy() for one in maps])
    check([X[:, at : at + 15] for at in range(0, 60, 15)], X, sample_dim=0)
    check(xr.concat(maps, "time"), rows(field()))


def test_too_many_samples_are_refused_at_once():
    tall = np.broadcast_to(np.int8(0), (10**9, 50))
    refused("At most 20,000 samples.*1,000,000,000.*sample_dim", tall)
    refused("At most 20,000", xr.DataArray(tall.reshape(10**5, -1, 50)), sample_dim=(0, 1))
    refused("N x N.*sample_dim", tall[:15_000], sample_dim=0, memory_limit="1 GB")


def test_a_default_that_gives_more_samples_than_features_warns():
    with pytest.warns(hd.AssumptionWarning, match=r"more samples \(60\) than features \(8\)"):
        check(X.T, X.T)
    check(X.T, X.T, sample_dim=0)
