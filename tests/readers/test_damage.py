"""A file that is cut at any byte gives an error or the right answer, never another."""

import anndata
import netCDF4
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse
from zarr.codecs import BloscCodec, BytesCodec, ShardingCodec

import hdcov_dask as hd
from hdcov_dask.core.checked_store import CheckedStore
from hdcov_dask.readers.netcdf3 import check_length
from tests.inputs import N, check, gram_of, noise, refused, saved, stored

X = noise(N, 60)
NAMES = [f"sample number {number}" for number in range(N)]
DATA = xr.DataArray(X, {"time": 100.5 + np.arange(N)}, ("time", "x"), "v")
STORED = BloscCodec(clevel=0)  # which copies the values, so that nothing fails to decode


def cuts(file, count):
    """Cut a file at its ends and at random bytes, and make it whole again."""
    whole = file.read_bytes()
    inner = np.random.default_rng(len(whole)).integers(1, len(whole), count)
    for length in sorted({0, *inner, len(whole) - 1}):
        file.write_bytes(whole[:length])
        yield length
    file.write_bytes(whole)


def assert_never_misread(path, count, read=hd.summarize):
    whole, n_refused = read(path), 0
    np.testing.assert_allclose(whole.gram, gram_of(X), atol=1e-10)
    files = [path] if path.is_file() else sorted(f for f in path.rglob("*") if f.is_file())
    for file in files:
        for length in cuts(file, count):
            try:
                found = read(path)
            except hd.InputError:
                n_refused += 1
                continue
            np.testing.assert_array_equal(found.gram, whole.gram, f"{file} at {length}")
            xr.testing.assert_equal(found.samples, whole.samples)
    assert n_refused > count


@pytest.mark.parametrize("location", ["start", "end"])
@pytest.mark.parametrize("codec", [STORED, None], ids=["blosc", "raw"])
@pytest.mark.parametrize("has_checksum", [True, False])
def test_shards(location, codec, has_checksum, tmp_path):
    sharding = ShardingCodec(
        chunk_shape=(N, 30),
        codecs=[BytesCodec(), *filter(None, [codec])],
        index_location=location,
        **{} if has_checksum else {"index_codecs": [BytesCodec()]},
    )
    stored(tmp_path, X, chunks=(N, 60), serializer=sharding, compressors=None)
    assert_never_misread(tmp_path, 8)


@pytest.mark.parametrize("kept", [0, 20, 160_000 + 52, 160_000 + 500])
def test_a_shard_whose_chunks_are_read_one_by_one(kept, tmp_path):
    shards = {"shape": (N, 5000), "index_location": "start"}
    x = noise(N, 5000)
    stored(tmp_path, x, chunks=(N, 2500), shards=shards, compressors=STORED)
    check(tmp_path, x)
    (tmp_path / "c/0/0").write_bytes((tmp_path / "c/0/0").read_bytes()[:kept])
    refused("Chunk c/0/0 of .* is corrupt", tmp_path)


def test_a_labelled_store_with_its_coordinates(tmp_path):
    encoding = {name: {"compressors": numcodecs.Blosc(clevel=0)} for name in ("v", "time")}
    assert_never_misread(saved(DATA, tmp_path / "a.zarr", encoding=encoding), 2)


def test_a_saved_summary(tmp_path):
    hd.summarize(DATA).save(tmp_path / "summary")
    assert_never_misread(tmp_path / "summary", 1, hd.load_summary)


def test_other_files(tmp_path):
    np.save(tmp_path / "a.npy", X)
    DATA.to_netcdf(tmp_path / "a.nc")
    with zarr.storage.ZipStore(tmp_path / "a.zip", mode="w") as store:
        stored(store, X)
    anndata.AnnData(X).write_h5ad(tmp_path / "a.h5ad")
    DATA.assign_coords(name=("time", NAMES)).to_netcdf(tmp_path / "strings.nc")
    for name in ("a.npy", "a.nc", "strings.nc", "a.zip", "a.h5ad"):
        assert_never_misread(tmp_path / name, 8)


@pytest.mark.filterwarnings("ignore:Writing zarr v2", "ignore:Consolidated metadata")
def test_the_chunks_of_a_sparse_anndata(tmp_path):
    adata = anndata.AnnData(sparse.csr_array(X), obs=pd.DataFrame(index=NAMES))
    adata.write_zarr(path := tmp_path / "a.zarr")
    check(path, X)
    files = [f for part in ("X", "obs") for f in (path / part).rglob("0") if f.is_file()]
    assert len(files) == 4
    for file in files:
        for _ in cuts(file, 1):
            refused("corrupt|cut short", path)


@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("n_record_variables", [0, 1, 2])
def test_netcdf_3_at_every_byte(kind, n_record_variables, tmp_path):
    path, x = tmp_path / "a.nc", np.arange(1, 1 + N * 3, dtype="i2").reshape(N, 3) ** 2 + 1
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{kind}") as file:
        file.history = "an odd length"
        file.createDimension("time", None if n_record_variables else N)
        file.createDimension("x", 3)
        if n_record_variables != 1:
            file.createVariable("flag", "i1", ("time",))[:] = np.ones(N)
        file.createVariable("v", "i2", ("time", "x"))[:] = x
        file["v"].actual_range = np.array([1.0, 2.0])
    whole = path.read_bytes()
    last_value = whole.rindex(x[-1, -1:].astype(">i2").tobytes()) + 2  # padding may follow
    for length in range(4, len(whole) + 1):
        path.write_bytes(whole[:length])
        if length >= last_value:
            check_length(path)
        else:
            with pytest.raises(hd.InputError, match="cut short"):
                check_length(path)
    path.write_bytes(whole[: last_value - 1])
    refused("cut short", path)
    with xr.open_dataset(path) as opened:
        refused("cut short", opened)


def test_each_netcdf_3_file_behind_a_dask_array(tmp_path):
    paths = [tmp_path / f"{year}.nc" for year in (1, 2)]
    for path, half in zip(paths, (DATA[:4], DATA[4:]), strict=True):
        half.to_netcdf(path, format="NETCDF3_CLASSIC")
    with xr.open_mfdataset(paths) as both:
        check(both, X)
    paths[1].write_bytes(paths[1].read_bytes()[:-8])
    with xr.open_mfdataset(paths) as both:
        refused(r"2\.nc is cut short", both + 1)


def test_weights_in_a_store(tmp_path):
    weights = stored(tmp_path, np.linspace(1, 2, 60), chunks=(30,), compressors=STORED)
    check(X, X * weights[:], weights=weights)
    for _ in cuts(tmp_path / "c/1", 2):
        refused("Chunk c/1 of .* is corrupt", X, weights=weights)
    (tmp_path / "c/1").unlink()
    with pytest.warns(hd.AssumptionWarning, match="Chunks absent from"):
        hd.summarize(X, weights=weights)


def test_no_way_of_reading_that_zarr_has_goes_round_the_checks():
    """`get_partial_values` is the exception: zarr reads no array through it."""
    passed_on = {name for name in vars(zarr.storage.WrapperStore) if name.startswith("get")}
    assert passed_on - {"get_partial_values"} <= vars(CheckedStore).keys()
