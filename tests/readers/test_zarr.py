"""Codecs, layouts and damage of zarr stores."""

import shutil

import dask.config
import numcodecs
import numpy as np
import pytest
import zarr
from zarr.buffer.cpu import Buffer
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec
from zarr.storage import LocalStore, MemoryStore

import hdcov_dask as hd
from hdcov_dask.matrix.zarr_source import ChunkFiles
from hdcov_dask.tools.inspect import inspect
from tests.inputs import N, check, field, noise, refused, rows, stored

X = (100 * noise(N, 7, 11)).astype(np.float32)
FLAT = X.reshape(N, -1)

V2 = {"zarr_format": 2}
DIRECT = {
    "raw": {"compressors": None},
    "zstd": {"compressors": ZstdCodec()},
    "zstd checksum": {"compressors": ZstdCodec(checksum=True)},
    "gzip": {"compressors": GzipCodec()},
    "blosc": {"compressors": BloscCodec(cname="lz4", shuffle="bitshuffle")},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "big-endian dtype": {"dtype": ">f4"},
    "dots": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "old keys": {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "v2 raw": V2 | {"compressors": None},
    "v2 big-endian": V2 | {"dtype": ">f4"},
    "v2 Fortran": V2 | {"order": "F"},
    "v2 slashes": V2 | {"chunk_key_encoding": {"name": "v2", "separator": "/"}},
} | {
    f"v2 {name}": V2 | {"compressors": numcodecs.get_codec({"id": name})}
    for name in ("blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd")
}
THROUGH_ZARR = {
    "transposed": {"filters": [TransposeCodec(order=(2, 0, 1))]},
    "checksum": {"compressors": [ZstdCodec(), Crc32cCodec()]},
    "transposed blosc": {"filters": [TransposeCodec(order=(2, 0, 1))], "compressors": BloscCodec()},
    "shards": {"shards": (10, 6, 8)},
    "v2 filter": V2 | {"filters": [numcodecs.Shuffle(4)], "compressors": numcodecs.Blosc()},
}
CODECS = DIRECT | THROUGH_ZARR


def chunk_files(path):
    return sorted(f for f in path.rglob("*") if f.is_file() and f.name[-1].isdigit())


@pytest.mark.parametrize("name", CODECS)
def test_codecs(name, tmp_path):
    array = stored(tmp_path, X, chunks=(5, 3, 4), **CODECS[name])
    assert (ChunkFiles.of(array, tmp_path) is not None) == (name in DIRECT)
    np.testing.assert_array_equal(array[...], X)
    check(tmp_path, FLAT, strict=True)
    # The order of the features does not show in their products, but in weights it does.
    weights = np.arange(77.0).reshape(7, 11)
    check(array, FLAT * weights.ravel(), weights=weights)


@pytest.mark.parametrize("name", CODECS)
@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_chunk_that_is_cut_short_is_named(name, kept, tmp_path):
    stored(tmp_path, X, chunks=(5, 3, 4), **CODECS[name])
    file = chunk_files(tmp_path)[1]
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    refused(f"Chunk {file.relative_to(tmp_path)} of {tmp_path} is corrupt", tmp_path)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", ">i2", "u4", "i8", "f2", ">f8"])
def test_any_real_dtype(dtype, tmp_path):
    x = np.random.default_rng(0).integers(0, 2 if dtype == "?" else 100, (30, 90)).astype(dtype)
    check(x, x)
    for version in (2, 3):
        check(stored(tmp_path / str(version), x, chunks=(30, 40), zarr_format=version), x)


@pytest.mark.parametrize("chunks", [(1, 1), (1, 30), (N, 1), (3, 7), (N, 30), (50, 100)])
def test_any_chunks_with_samples_on_either_axis(chunks, tmp_path):
    x = noise(N, 30)
    check(stored(tmp_path / "wide", x, chunks=chunks), x)
    check(stored(tmp_path / "tall", x.T, chunks=chunks[::-1]), x, sample_dim=1)


@pytest.mark.parametrize("name", [*(name for name in DIRECT if name.startswith("v2")), "swollen"])
def test_chunks_that_share_a_buffer(name, tmp_path):
    x = noise(N, 10_000).astype(np.float32)
    codec = DIRECT.get(name, V2 | {"compressors": numcodecs.Base64()})
    check(stored(tmp_path, x, chunks=(N, 3000), **codec), x)


@pytest.mark.parametrize("codec", [None, numcodecs.Zstd(), numcodecs.Blosc()], ids=str)
def test_a_buffer_is_not_used_again_while_its_chunk_is_held(codec, tmp_path):
    x = noise(N, 6000)
    files = ChunkFiles.of(stored(tmp_path, x, chunks=(N, 2000), compressors=codec, **V2), tmp_path)
    views = [files.read((0, number))[1:].T for number in range(3)]
    np.testing.assert_array_equal(np.vstack(views), x[1:].T)
    place = views[-1].ctypes.data
    del views
    assert files.read((0, 0))[1:].ctypes.data == place


@pytest.mark.parametrize("codec", [numcodecs.Zstd(), numcodecs.Blosc()], ids=str)
@pytest.mark.parametrize("width", [1999, 2001])
def test_a_chunk_of_another_size_is_named(codec, width, tmp_path):
    stored(tmp_path, noise(N, 6000), chunks=(N, 2000), compressors=codec, **V2)
    (tmp_path / "0.1").write_bytes(codec.encode(noise(N, width)))
    refused("Chunk 0.1 of .* is corrupt", tmp_path)


def test_shards_of_large_chunks(tmp_path):
    x = noise(N, 50_000)
    check(stored(tmp_path, x, chunks=(N, 20_000), shards=(N, 40_000), compressors=None), x)


def test_a_million_tiny_chunks_make_few_tasks(tmp_path):
    array = zarr.create_array(tmp_path, shape=(N, 2_000_000), chunks=(N, 2), dtype="f4")
    plan = inspect(array)
    assert plan.n_slabs <= 100
    assert plan.reads_per_chunk == 1
    refused("absent from the store: 1,000,000", array, strict=True)


def test_a_chunk_beyond_the_memory_limit_is_refused(tmp_path):
    zarr.create_array(tmp_path, shape=(100, 10**7), chunks=(100, 10**7), dtype="f4")
    refused(r"chunk of shape \(100, 10000000\) is 4 GB", tmp_path, memory_limit="1 GB")


def test_a_chunk_a_sample_is_staged_and_the_scratch_removed(tmp_path):
    x, scratch = noise(40, 30_000).astype(np.float32), tmp_path / "scratch"
    array = stored(tmp_path / "a", x, chunks=(1, 30_000), compressors=None)
    scratch.mkdir()
    with dask.config.set({"temporary-directory": str(scratch)}):
        assert inspect(array, memory_limit="3 MB").staged_bytes == x.nbytes
        check(array, x, memory_limit="3 MB")
        array[7, 29_000] = np.inf
        refused("Sample 7 is infinite at feature=29000", array, memory_limit="3 MB")
    assert not [*scratch.iterdir()]


class OwnStore(LocalStore):
    """Is read through zarr alone."""


@pytest.mark.filterwarnings("ignore:Features constant")  # those that lie wholly in absent shards
@pytest.mark.parametrize("name", ["zstd", "v2 zstd", "v2 slashes", "shards"])
@pytest.mark.parametrize("form", ["path", "zip", "memory", "subclass"])
def test_absent_chunks_are_counted(name, form, tmp_path):
    path = tmp_path / "a.zarr"
    array = stored(path, X, name="values", chunks=(5, 3, 4), fill_value=7, **CODECS[name])
    stored(path, X[0, 0], name="values2", chunks=(1,), zarr_format=array.metadata.zarr_format)
    for file in chunk_files(path / "values")[1:3]:
        file.rename(file.with_name(f"{file.name}.partial"))
    data = {
        "path": lambda: path,
        "zip": lambda: shutil.make_archive(path, "zip", path),
        "memory": lambda: in_memory(path),
        "subclass": lambda: zarr.open_array(OwnStore(path), path="values"),
    }[form]()
    with pytest.warns(hd.AssumptionWarning, match="absent from the store.*: 2. zarr omits"):
        assert check(data, array[...].reshape(N, -1)).audit.n_absent_chunks == 2
    refused("absent from the store: 2", data, strict=True)


def test_a_dangling_link_is_an_absent_chunk(tmp_path):
    stored(tmp_path / "a", X, chunks=(5, 3, 4))
    for file in chunk_files(tmp_path / "a")[:2]:
        file.symlink_to(file.rename(tmp_path / file.name))
    check(tmp_path / "a", FLAT, strict=True)
    (tmp_path / file.name).unlink()
    refused("absent from the store: 1", tmp_path / "a", strict=True)


def in_memory(path):
    files = [file for file in path.rglob("*") if file.is_file()]
    return MemoryStore({str(f.relative_to(path)): Buffer.from_bytes(f.read_bytes()) for f in files})


def test_absent_chunks_of_land_are_harmless(tmp_path):
    data = field().where(field().lat < 0)
    data.chunk(lat=3).to_zarr(tmp_path, zarr_format=2, write_empty_chunks=False)
    with pytest.warns(hd.AssumptionWarning, match="may be harmless"):
        assert check(tmp_path, rows(data[:, :3])).audit.n_masked == 18


def test_paths_that_hold_no_store(tmp_path):
    refused("does not exist", tmp_path / "none.zarr")
    refused("not a zarr store", tmp_path)
    refused("Nothing matches", tmp_path / "chr*.zarr")
    refused("Protocol not known", "nowhere://bucket/a.zarr")
    (tmp_path / "zarr.json").write_text("{")
    refused("Cannot open", tmp_path)
    refused("Cannot open", MemoryStore())
