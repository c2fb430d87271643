"""Versions of the same samples along a dimension, and variables in groups."""

import os
import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback

import hdcov_dask as hd
from tests.inputs import N, check, field, noise, refused, rows, saved


def versions(data, places, dim="expver"):
    """Put each sample in one place along a new dimension."""
    places = xr.DataArray(places, dims="time")
    parts = [data.where(places == at) for at in range(int(places.max()) + 1)]
    return xr.concat(parts, pd.Index(4 * np.arange(len(parts)) + 1, name=dim)).transpose(
        "time", ...
    )


@pytest.mark.parametrize("name", ["versions.nc", "grouped.nc"])
def test_the_reference_files(reference, name):
    summary = hd.summarize(reference / "cases" / name)
    assert (summary.n_features, np.trace(summary.gram)) == (60, pytest.approx(480.4760125))


@pytest.mark.parametrize(
    ("dim", "places"), [("expver", [0] * 6 + [1] * 2), ("sensor", [2, 0, 1, 0, 2, 2, 1, 0])]
)
def test_versions_are_merged(tmp_path, dim, places):
    clean = (8 * field()).round() / 4
    data = versions(clean, places, dim)
    data.encoding = {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -999}
    data.to_netcdf(tmp_path / "a.nc")
    forms = [data, tmp_path / "a.nc", saved(data.T, tmp_path / "a.zarr")]
    for form in forms + [data.chunk(time=2)] * (dim == "expver"):
        summary = check(form, rows(clean))
        assert f"{dim!r} merged" in summary.audit.orientation
    maps = hd.pca(tmp_path / "a.nc", n_components=2).components
    xr.testing.assert_allclose(maps, hd.pca(clean, n_components=2).components)
    check(data.transpose(dim, ..., "time"), rows(clean), sample_dim=3)


def test_only_the_last_year_has_versions(tmp_path):
    data = field(n=12).where(field().lon != 120)
    data[:6].to_netcdf(tmp_path / "2001.nc")
    versions(data[6:], [0, 0, 0, 0, 1, 1]).to_netcdf(tmp_path / "2002.nc")
    check(tmp_path / "*.nc", rows(data.dropna("lon")))


def test_other_gaps_are_no_versions():
    data = xr.concat([field(), field(1) * np.nan], "kind")
    assert check(data, rows(field())).audit.n_masked == 36
    both = xr.concat([field(), field(1)], "expver")
    check(both, rows(both))


def test_versions_that_overlap_are_named():
    data = versions(field(), [0] * 6 + [1] * 2)
    data[5, 1, 5, 5] = data[5, 0, 5, 5]
    refused(r"merge them first: data.mean\('expver'\)", data)
    data[5, 1] = data[5, 0]
    with pytest.warns(hd.AssumptionWarning, match=r"data.mean\('expver'\)"):
        refused("missing", data)
    check(data.mean("expver"), rows(field()))


@pytest.fixture
def tree():
    """The times are in the root alone, and the grid is in the group above each variable."""
    nodes = {"/": field().coords.to_dataset()[["time"]], "forecast": field().coords.to_dataset()}
    nodes |= {"forecast/surface": field().to_dataset(), "analysis": field(1).to_dataset()}
    return xr.DataTree.from_dict(nodes)


@pytest.mark.parametrize("is_file", [True, False])
def test_variables_in_groups(tmp_path, tree, is_file):
    def given(tree, name):
        return (tree.to_netcdf(tmp_path / name) or tmp_path / name) if is_file else tree

    data = given(tree, "two.nc")
    refused("Several .*'analysis/sst'", data)
    refused("candidates are: .*'forecast/surface/sst'", data, variable="sst")
    summary = check(data, rows(field()), variable="forecast/surface/sst")
    np.testing.assert_array_equal(summary.samples, field()["time"])
    np.testing.assert_array_equal(hd.pca(summary, 1).components["lat"], field()["lat"])
    both = np.hstack([rows(field(1)), rows(field())])
    check(data, both, variable=["analysis/sst", "forecast/surface/sst"])
    check(given(tree.drop_nodes("forecast"), "one.nc"), rows(field(1)))
    tree["ice"] = field(2)
    assert check(given(tree, "root.nc"), rows(field(2))).n_samples == N


def test_a_checkpoint_knows_the_group(tmp_path, tree):
    tree.to_netcdf(path := tmp_path / "two.nc")
    check(path, rows(field(1)), variable="analysis/sst", checkpoint=tmp_path / "kept")
    refused("other data", path, variable="forecast/surface/sst", checkpoint=tmp_path / "kept")


WHILE_OPEN = """
import sys, xarray as xr, hdcov_dask as hd
held = xr.open_dataset(sys.argv[1])
for _ in range(5):
    hd.pca(sys.argv[1], 2).components.compute()
    print(*hd.summarize(sys.argv[1]).samples.values, sep="")
"""


def test_a_file_with_strings_can_be_read_while_it_is_open_elsewhere(tmp_path):
    """In a process of its own, since HDF5 would crash this one."""
    data = field().rename(time="sample").assign_coords(sample=[*"abcdefgh"])
    data.to_netcdf(path := tmp_path / "a.nc")
    done = subprocess.run([sys.executable, "-c", WHILE_OPEN, path], capture_output=True, check=True)
    assert done.stdout.split() == [b"abcdefgh"] * 5


def test_a_file_with_strings_in_a_group_travels_to_other_processes(tmp_path):
    data = field().rename(time="sample").assign_coords(sample=[*"abcdefgh"])
    data.to_netcdf(tmp_path / "a.nc", group="forecast")
    copy = cloudpickle.loads(cloudpickle.dumps(hd.pca(tmp_path / "a.nc", 2).components))
    xr.testing.assert_allclose(copy, hd.pca(data, 2).components)


def test_files_in_other_units_draw_a_warning(tmp_path):
    data = field()
    data[:4].assign_attrs(units="K").to_netcdf(tmp_path / "1.nc")
    data[4:].assign_attrs(units="degC").to_netcdf(tmp_path / "2.nc")
    with pytest.warns(hd.AssumptionWarning, match="1.nc has the units 'K', and .*2.nc 'degC'"):
        check(tmp_path / "?.nc", rows(data))


@pytest.mark.parametrize("name", ["mask.nc", "mask.zarr"])
@pytest.mark.parametrize("dtype", [bool, "i1"])
def test_a_mask_of_one_dimension_in_a_store(tmp_path, name, dtype):
    genes = [f"g{j}" for j in range(20)]
    data = xr.DataArray(noise(N, 20), {"gene": genes}, ("sample", "gene"))
    mask = xr.DataArray((np.arange(20) % 2).astype(dtype), {"gene": genes}, name="kept")[::-1]
    mask.to_netcdf(tmp_path / name) if name == "mask.nc" else saved(mask, tmp_path / name)
    check(data, data[:, 1::2], mask=tmp_path / name)
    mask.to_netcdf(tmp_path / "mask.nc")  # which fails if it was left open


def test_a_file_that_changes_during_the_pass(tmp_path):
    field().to_netcdf(path := tmp_path / "a.nc")
    with Callback(start=lambda graph: os.utime(path, ns=(0, 0))):
        refused("a.nc changed while it was read", path)


def test_a_file_with_strings_that_is_emptied_between_passes(tmp_path):
    data = field().rename(time="sample").assign_coords(sample=[*"abcdefgh"])
    data.to_netcdf(path := tmp_path / "a.nc")
    found = hd.pca(path, 2)
    path.write_bytes(b"")
    with pytest.raises(hd.InputError, match=r"a\.nc is corrupt"):
        found.components.compute()
