"""No password, token or storage option's value is in anything that a command prints or writes."""

import logging
import warnings
from pathlib import Path

import fsspec
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

from hdcov_dask.tools.simulate import simulated
from tests.commands import invoke, run_json

SECRET = "hunter2"
URL = f"vault://me:{SECRET}@bucket/a.zarr?token={SECRET}"
OTHER = f"vault://you:{SECRET}@bucket/a.zarr"
OPTIONS = [f"--storage-option=key={SECRET}", "--storage-option", f'more={{"token": "x{SECRET}"}}']


class Vault(MemoryFileSystem):
    """Stores in memory, whose URLs carry credentials. Each user has a folder."""

    protocol = "vault"

    @classmethod
    def _strip_protocol(cls, path):
        path = str(path).removeprefix("vault://").replace(f":{SECRET}@", "/")
        return super()._strip_protocol(path.replace(f"?token={SECRET}", ""))


@pytest.fixture(autouse=True)
def _stores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fsspec.register_implementation("vault", Vault, clobber=True)
    for seed, user in enumerate(("me", "you")):
        data = simulated(12, 200, n_groups=2, seed=seed).compute().to_dataset()
        data.to_zarr(f"memory://{user}/bucket/a.zarr", zarr_format=2, mode="w")
    yield
    Vault().rm(["/me", "/you"], recursive=True)


def everything(result):
    """Return what was printed, and the name and contents of all that was written."""
    files = [path for path in Path().rglob("*") if path.is_file()]
    texts = [f"{path} {path.read_bytes().decode('latin-1')}" for path in files]
    for store in Path().glob("*.zarr"):
        texts += [str(array.values.tolist()) for array in xr.open_zarr(store).variables.values()]
    return "\n".join([result.output, *texts])


@pytest.mark.parametrize(
    "args",
    [
        ["report", "--groups=group", "--html=report.html"],
        ["report", "--json", "--checkpoint=partial"],
        ["summarize", "out.zarr"],
        ["convert", "out.zarr"],
        ["inspect", "--json"],
        ["pca", "--out=out.csv", "--maps=maps.zarr"],
        ["cluster", "--out=out.zarr", "--json"],
        ["compare", OTHER, "--out=out.csv"],
        ["compare", OTHER, "--out=out.zarr", "--json"],
    ],
    ids=lambda args: args[0],
)
def test_a_command_that_succeeds(args):
    result = invoke(args[0], URL, *args[1:], *OPTIONS)
    assert result.exit_code == 0, result.stderr
    assert SECRET not in everything(result)


def test_urls_that_differ_only_in_their_credentials_are_two_groups():
    (test,) = run_json("compare", URL, OTHER)["tests"]
    assert test["groups"] == ["vault://bucket/a.zarr (first)", "vault://bucket/a.zarr (second)"]


@pytest.mark.parametrize(
    "args",
    [
        ["report", URL.replace("a.zarr", "absent.zarr"), *OPTIONS],
        ["report", URL.replace("a.zarr", "long" * 100)],
        ["report", URL, "--groups", OTHER],
        ["report", URL, "--html", OTHER],
        ["report", URL, "--alpha", OPTIONS[0]],
        ["report", URL, f"--storage-options=key={SECRET}"],
        ["report", URL, "--storage-option", "anon=false", f"key={SECRET}"],
        ["report", URL, "--storage-option", SECRET],
        ["pca", URL, "--out", OTHER],
        ["summarize", URL, OTHER],
        ["convert", URL, OTHER],
        ["simulate", "out.zarr", "--samples=4", "--features=9", URL],
        ["simulate", OTHER, "--samples=4", "--features=9"],
        [URL],
    ],
)
def test_a_command_that_fails(args):
    result = invoke(*args)
    assert result.exit_code == 2
    assert SECRET not in everything(result)


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(("failure", "status"), [(OSError, 2), (RuntimeError, 1)])
def test_what_another_library_says(monkeypatch, failure, status):
    def report(data, storage_options, **options):
        said = f"denied for {data}, {Path(data)} and {storage_options}"
        logging.getLogger("hdcov_dask").info(said)
        warnings.warn(said, stacklevel=1)
        raise failure(said)

    monkeypatch.setattr("hdcov_dask.report", report)
    result = invoke("report", URL, *OPTIONS)
    assert result.exit_code == status
    assert result.stderr.count("denied for vault://bucket/a.zarr") == 3
    assert SECRET not in result.output
