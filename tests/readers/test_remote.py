"""URLs, on an S3 server of the tests' own, and the extras that some inputs need."""

import logging
import sys
import traceback

import fsspec
import numpy as np
import pytest
import zarr
from moto.server import ThreadedMotoServer

import hdcov_dask as hd
from tests.inputs import check, field, refused, rows, saved

SECRET = "dummy-secret-of-the-tests"


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    """Serve a store for each hemisphere, and yield the storage options that reach them."""
    folder = tmp_path_factory.mktemp("bucket")
    for name, half in {"1": field()[:, :3], "2": field()[:, 3:]}.items():
        saved(half.chunk(lon=2), folder / f"half{name}.zarr")
    saved(field().chunk(lon=2), folder / "cut.zarr", 3)
    (folder / "cut.zarr/sst/c/0/0/2").unlink()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, str(folder / "none"))
        server.start()
        try:
            endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
            given = {"key": "dummy", "secret": SECRET, "endpoint_url": endpoint}
            fs = fsspec.filesystem("s3", **given)
            fs.mkdir("bucket")
            fs.put(f"{folder}/", "bucket", recursive=True)
            yield given
        finally:
            server.stop()


def test_a_store_an_array_and_a_glob(options):
    south = rows(field()[:, :3])
    opened = zarr.open("s3://bucket/half1.zarr", mode="r", storage_options=options)
    for data, matrix in [
        ("s3://bucket/half1.zarr/sst", south),
        ("s3://bucket/half*.zarr", rows(field())),
        (opened, south),
    ]:
        summary = check(data, matrix, storage_options=options, strict=True)
        np.testing.assert_array_equal(summary.samples, field()["time"])


def test_absent_chunks_and_no_secret_in_what_is_saved(options, tmp_path):
    url = "s3://bucket/cut.zarr"
    refused("absent from the store: 1", url, storage_options=options, strict=True)
    with pytest.warns(hd.AssumptionWarning, match="absent from the store.*: 1"):
        summary = check(url, rows(field()[..., :4]), storage_options=options, checkpoint=tmp_path)
    summary.save(tmp_path / "summary")
    written = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    assert b"n_absent_chunks" in written
    assert SECRET.encode() not in written


def test_what_cannot_be_opened_is_named(options):
    refused("Cannot open s3://bucket/none.zarr", "s3://bucket/none.zarr", storage_options=options)
    refused("Nothing matches", "s3://bucket/chr*.zarr", storage_options=options)
    refused("download s3://bucket/a.nc", "s3://bucket/a.nc", storage_options=options)


@pytest.mark.parametrize("path", ["a.zarr", "*.zarr"])
def test_no_secret_in_errors(path):
    class Talkative(fsspec.AbstractFileSystem):
        def __init__(self, **given):
            raise PermissionError(f"refused {given}")

    fsspec.register_implementation("talkative", Talkative, clobber=True)
    url = f"talkative://me:{SECRET}@host/{path}?signature={SECRET}"
    error = refused("refused", url, storage_options={"client": {"token": SECRET}})
    assert SECRET not in "".join(traceback.format_exception(error))


@pytest.mark.parametrize(
    ("module", "name", "extra"), [("netCDF4", "a.nc", "netcdf"), ("h5py", "a.h5ad", "anndata")]
)
def test_a_missing_extra_is_named(module, name, extra, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).touch()
    refused(f"'{extra}' extra", tmp_path / name)


def test_the_missing_extra_for_s3_is_named(options, monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    refused("'s3' extra", "s3://bucket/half1.zarr", storage_options=options)
