"""A web server's failures are not absences, and its secrets appear nowhere."""

import base64
import http.server
import logging
import threading
import traceback
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import hdcov_dask as hd
from hdcov_dask.engine.schedule import tasks
from tests.inputs import N, check, noise, refused, saved

X, NAMES = noise(N, 300), [*"abcdefgh"]
DATA = xr.DataArray(X, {"sample": NAMES}, ("sample", "x"), "v").chunk(x=100)
SECRET = "dummy-secret"


class Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def list_directory(self, path):
        status = self.server.listing
        return super().list_directory(path) if status == 200 else self.send_error(status)

    def send_head(self):
        for ending, status in self.server.failures.items():
            if self.path.partition("?")[0].endswith(ending):
                return self.send_error(status)
        return super().send_head()


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "_RETRY_DELAYS", (0, 0, 0))
    handler = partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.listing, server.failures = 200, {}
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("listing", [200, 403, 404])
@pytest.mark.parametrize("consolidated", [True, False])
def test_a_store_is_read_with_its_names_and_absent_chunks(listing, consolidated, server, tmp_path):
    server.listing = listing
    saved(DATA, tmp_path / "a.zarr", consolidated=consolidated)
    url = f"{server.url}/a.zarr"
    for data, options in [(url, {"variable": "v"}), (f"{url}/v", {}), *[(url, {})] * consolidated]:
        assert check(data, X, strict=True, **options).samples.to_numpy().tolist() == NAMES
    (tmp_path / "a.zarr/v/0.2").unlink()
    refused("absent from the store: 1", f"{url}/v", strict=True)
    with pytest.warns(hd.AssumptionWarning, match="absent from the store.*: 1"):
        assert check(f"{url}/v", X[:, :200]).audit.n_absent_chunks == 1


@pytest.mark.parametrize("listing", [403, 404])
def test_a_store_whose_arrays_cannot_be_found_names_the_option(listing, server, tmp_path):
    server.listing = listing
    saved(DATA, tmp_path / "a.zarr", consolidated=False)
    refused("name the array with variable", f"{server.url}/a.zarr")


@pytest.mark.parametrize("status", [403, 500])
@pytest.mark.parametrize("ending", ["a.zarr/.zgroup", "sample/.zarray", "sample/0", "v/0.1"])
def test_a_failure_is_never_read_as_an_absence(status, ending, server, tmp_path):
    server.listing, server.failures = 404, {ending: status}
    saved(DATA, tmp_path / "a.zarr", consolidated=False)
    with pytest.raises((hd.InputError, OSError), match=str(status)):
        hd.summarize(f"{server.url}/a.zarr/v")


def test_the_advice_for_a_group_that_may_not_be_read_works(server, tmp_path):
    server.failures = {"a.zarr/.zgroup": 403}
    saved(DATA, tmp_path / "a.zarr")
    refused("zarr.open_array", f"{server.url}/a.zarr/v")
    check(zarr.open_array(f"{server.url}/a.zarr/v", mode="r"), X)


def test_a_folder_that_may_be_no_group_and_may_not_be_read_warns(server, tmp_path):
    server.failures = {"public/.zgroup": 403}
    saved(DATA, tmp_path / "public/store")
    with pytest.warns(hd.AssumptionWarning, match="Cannot read the group above"):
        check(f"{server.url}/public/store", X)


def test_a_store_that_was_rewritten_does_not_resume(server, tmp_path):
    url, folder = f"{server.url}/a.zarr", tmp_path / "checkpoint"
    saved(DATA, tmp_path / "a.zarr")
    for _ in range(2):
        check(url, X, checkpoint=folder)
    saved(2 * DATA, tmp_path / "a.zarr", mode="w")
    refused("has changed since", url, checkpoint=folder)


def all_that_is_said(error):
    """Spell an error and all that hangs on it, whether or not Python would print that."""
    said = []
    while error is not None:
        said += [*traceback.format_exception(error), repr(error), repr(vars(error))]
        error = error.__cause__ or error.__context__
    return "".join(said)


@pytest.mark.parametrize("way", ["password", "query", "header"])
@pytest.mark.parametrize(
    ("path", "failing"),
    [
        ("none.csv", ""),
        ("a.csv", "a.csv"),
        ("none.zarr", ""),
        ("a.zarr", ".zmetadata"),
        ("a.zarr/v", "a.zarr/.zgroup"),
        ("a.zarr", "sample/0"),
        ("a.zarr", "v/0.1"),
        ("b*.zarr", ""),
        ("a.nc", ""),
    ],
)
def test_no_secret_in_an_error_or_a_log(way, path, failing, server, tmp_path, caplog):
    saved(DATA, tmp_path / "a.zarr")
    pd.DataFrame(X).to_csv(tmp_path / "a.csv")
    server.failures = {failing: 500} if failing else {}
    url, options = f"{server.url}/{path}", None
    if way == "password":
        url = url.replace("://", f"://user:{SECRET}@")
    elif way == "query":
        url += f"?token={SECRET}"
    else:
        options = {"headers": {"Authorization": f"Bearer {SECRET}"}}
    with (
        caplog.at_level(logging.DEBUG, "hdcov_dask"),
        pytest.raises((hd.InputError, OSError)) as caught,
    ):
        hd.summarize(url, storage_options=options)
    said = all_that_is_said(caught.value) + caplog.text
    assert SECRET not in said
    assert base64.b64encode(f"user:{SECRET}".encode()).decode() not in said


def test_no_secret_when_labels_or_weights_are_read_late(server, tmp_path):
    saved(DATA.assign_coords(block=("x", np.arange(300) // 50)), tmp_path / "a.zarr")
    url, options = f"{server.url}/a.zarr", {"storage_options": {"params": {"token": SECRET}}}
    result = hd.pca(hd.summarize(url, **options), 1)
    weights = zarr.open_array(url, path="block", mode="r", **options)
    server.failures = {"block/0": 403}
    for call in (
        lambda: hd.summarize(url, structures=[hd.Blocks("block")], **options),
        lambda: hd.summarize(X, weights=weights),
        lambda: hd.convert(url, tmp_path / "copy", **options),
        lambda: result.components,
    ):
        with pytest.raises(PermissionError, match="403") as caught:
            call()
        assert SECRET not in all_that_is_said(caught.value)


def test_the_advice_for_a_store_with_a_query_works(server, tmp_path):
    saved(DATA, tmp_path / "a.zarr")
    refused("'params'", f"{server.url}/a.zarr?token={SECRET}")
    check(f"{server.url}/a.zarr", X, storage_options={"params": {"token": SECRET}}, strict=True)


def test_no_secret_in_what_is_written(server, tmp_path):
    saved(DATA, tmp_path / "a.zarr")
    url = server.url.replace("://", f"://user:{SECRET}@") + "/a.zarr"
    options, out = {"storage_options": {"headers": {"X-Token": SECRET}}}, tmp_path / "out"
    summary = hd.summarize(url, checkpoint=out, **options)
    summary.save(out / "summary")
    hd.convert(url, out / "copy", **options)
    assert not any(SECRET.encode() in f.read_bytes() for f in out.rglob("*") if f.is_file())
    assert SECRET not in repr(vars(summary)) + str(hd.inspect(url, **options))


@pytest.mark.parametrize(
    "call",
    [
        hd.load_summary,
        lambda url: hd.summarize(X).save(url),
        lambda url: hd.summarize(X, checkpoint=url),
        lambda url: hd.summarize(X, groups=url),
        lambda url: hd.convert(X, url),
        lambda url: hd.summarize([url, url]),
    ],
)
def test_no_secret_from_a_url_where_none_is_taken(call):
    with pytest.raises(hd.InputError, match=r"127\.0\.0\.1") as caught:
        call(f"http://user:{SECRET}@127.0.0.1:1/a?{SECRET}")
    assert SECRET not in all_that_is_said(caught.value)


@pytest.mark.parametrize("name", ["tree.zarr", "tree"])
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
def test_a_group_of_a_datatree_inherits_the_names_of_its_samples(name, version, server, tmp_path):
    tree = {
        "/": xr.Dataset(coords={"sample": NAMES}),
        "/a/rna": DATA.drop_vars("sample").compute().to_dataset(),
    }
    tree = xr.DataTree.from_dict(tree)
    tree.to_zarr(path := tmp_path / name, zarr_format=version)
    root = zarr.open_group(path, mode="r")
    for data in (path / "a/rna", path / "a/rna/v", root["a/rna"], root["a/rna/v"], tree["a/rna"]):
        assert check(data, X).samples.to_numpy().tolist() == NAMES
    server.listing = 404
    np.testing.assert_array_equal(check(f"{server.url}/{name}/a/rna/v", X).samples, NAMES)
