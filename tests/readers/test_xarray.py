"""DataArrays and Datasets, in memory, in zarr stores and in NetCDF files."""

import itertools
import shutil
import subprocess
import sys
from inspect import isfunction, signature

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore, MemoryStore, WrapperStore

import hdcov_dask as hd
from hdcov_dask.matrix.zarr_source import ChunkFiles
from tests.inputs import N, check, field, noise, refused, rows, saved, stored, unconsolidated

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")  # netCDF4's import


def ensemble():
    coords = {"member": ["a", "b"], "time": pd.date_range("2001-01", periods=4, freq="3MS")}
    return xr.DataArray(noise(2, 4, 5, 6), coords, ("member", "time", "y", "x"), name="t")


@pytest.mark.parametrize("dims", [*itertools.permutations(["time", "lat", "lon"])])
def test_any_order_of_dimensions(dims, tmp_path):
    data = field().transpose(*dims)
    path = saved(data.chunk(time=3, lat=4, lon=5), tmp_path / "a.zarr")
    for form in (data, data.to_dataset(), data.chunk(time=3, lon=4), path):
        summary = check(form, rows(field()))
        assert summary.audit.orientation == "samples along 'time', by its name"
        np.testing.assert_array_equal(summary.samples["time"], data["time"])


@unconsolidated
@pytest.mark.parametrize("consolidated", [False, True])
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("group", ["", "runs/first"])
def test_every_way_to_name_a_store(version, consolidated, group, tmp_path):
    data, root = field(), tmp_path / "a.zarr"
    saved(data.chunk(lat=4), root, version, consolidated=consolidated, group=group or None)
    path, opened = root / group, zarr.open_group(root, path=group, mode="r")
    archive = shutil.make_archive(tmp_path / "packed", "zip", path)
    lazy = xr.open_zarr(root, group=group or None, consolidated=consolidated, chunks=None)
    forms = [path, f"{path}/", f"file://{path}", path / "sst", archive, lazy, lazy.chunk(lon=2)]
    for form in [*forms, opened, opened["sst"], LocalStore(path, read_only=True)]:
        np.testing.assert_array_equal(check(form, rows(data)).samples, data["time"])


def test_a_store_of_groups_lists_them(tmp_path):
    for name in ("chr1", "chr2"):
        saved(field(), tmp_path / "a.zarr", group=name)
    refused("only groups: 'chr1', 'chr2'", tmp_path / "a.zarr")


def test_a_group_without_dimension_names(tmp_path):
    x = noise(N, 30)
    stored(tmp_path, x, name="counts")
    stored(tmp_path, np.arange(30), name="position")
    check(tmp_path, x)
    stored(tmp_path, 2 * x.T, name="turned")
    refused("could be the data: 'counts', 'turned'", tmp_path)
    check(tmp_path, 2 * x, variable="turned", sample_dim=1)


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_that_xarray_refuses_costs_the_others_no_labels(version, tmp_path):
    data = field().where(field().lon != 60)
    saved(data, tmp_path, version, consolidated=False, encoding={"sst": {"_FillValue": -9.0}})
    stored(tmp_path, np.arange(3), name="notes", zarr_format=version)
    np.testing.assert_array_equal(check(tmp_path, rows(data.dropna("lon"))).samples, data["time"])


def test_fill_values_as_other_writers_leave_them(tmp_path):
    x, dims = noise(N, 30), ["time", "x"]
    x[:, 0] = 0
    stored(tmp_path / "3", x, name="t", dimension_names=dims, attributes={"_FillValue": 0.0})
    check(tmp_path / "3", x[:, 1:])
    stored(tmp_path / "2", x, name="t", zarr_format=2, attributes={"_ARRAY_DIMENSIONS": dims})
    with pytest.warns(hd.AssumptionWarning, match="zeros of t are read as missing"):
        check(tmp_path / "2", x[:, 1:])
    with pytest.warns(hd.AssumptionWarning, match="constant"):
        check(xr.open_zarr(tmp_path / "2", consolidated=False).fillna(0), x)


def test_stale_consolidated_metadata_is_refused(tmp_path):
    path = saved(field(), tmp_path / "a.zarr")
    zarr.open_array(path / "sst", mode="r+").resize((N + 1, 6, 6))
    refused("has changed since.*consolidate", path)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_netcdf(kind, calendar, tmp_path):
    time = xr.date_range("2001-01-01", periods=N, freq="MS", calendar=calendar)
    data, path = field().assign_coords(time=time), tmp_path / "a.nc"
    by_time = {"zlib": True, "chunksizes": (1, 6, 6)} if kind == "NETCDF4" else {}
    data.to_netcdf(path, format=kind, encoding={"sst": by_time}, unlimited_dims=["time"])
    summary = check(path, rows(data))
    summary.save(tmp_path / "summary")
    np.testing.assert_array_equal(hd.load_summary(tmp_path / "summary").samples, data["time"])
    with xr.open_dataset(path) as opened:
        check(opened.isel(lon=slice(1, None, 2)), rows(data[..., 1::2]))


def test_netcdf_with_times_that_cannot_be_decoded(tmp_path):
    time = ("time", np.arange(N), {"units": "months since 1960-01-01"})
    field().assign_coords(time=time).to_netcdf(tmp_path / "a.nc")
    assert check(tmp_path / "a.nc", rows(field())).samples.to_numpy().tolist() == [*range(N)]


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_cut_short(kind, tmp_path):
    path = tmp_path / "a.nc"
    xr.Dataset({"t": (("time", "x"), noise(N, 900))}).to_netcdf(path, format=kind)
    path.write_bytes(path.read_bytes()[:40_000])
    refused("cut short|complete store or file", path)


def test_a_corrupt_netcdf_file_is_named(tmp_path):
    path, data = tmp_path / "a.nc", xr.Dataset({"t": (("time", "x"), noise(N, 3000))})
    data.to_netcdf(path, encoding={"t": {"zlib": True, "chunksizes": (1, 3000)}})
    with path.open("r+b") as file:
        file.seek(90_000)
        file.write(bytes(500))
    refused("a.nc is corrupt", path)


def test_netcdf_values_that_were_never_written_are_missing(tmp_path):
    import netCDF4

    x = noise(N, 30).astype(np.float32)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", N)
        file.createDimension("x", 30)
        file.createVariable("t", "f4", ("time", "x"))[:, :20] = x[:, :20]
    assert check(tmp_path / "a.nc", x[:, :20]).audit.n_masked == 10


def test_a_link_is_read_by_its_own_name(tmp_path):
    field().to_netcdf(tmp_path / "3f9a")
    (tmp_path / "SST.NC").symlink_to(tmp_path / "3f9a")
    check(tmp_path / "SST.NC", rows(field()))


PACKINGS = [
    {"dtype": "int16", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -32767},
    {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1, "missing_value": -1},
    {"dtype": "int32", "scale_factor": 0.001, "missing_value": 99999},
    {"dtype": "float32", "_FillValue": -999.9},
    {"dtype": "float64", "_FillValue": 1e20, "add_offset": -2.0},
]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("packing", PACKINGS)
def test_packing_decodes_as_in_xarray(packing, version, tmp_path):
    data = (field() + 5).where(field().lon != 60).chunk(lat=4)
    path, memory = tmp_path / "a.zarr", MemoryStore()
    for store in (path, memory):
        saved(data, store, version, encoding={"sst": packing}, consolidated=False)
    decoded = rows(xr.open_zarr(path, consolidated=False)["sst"].dropna("lon"))
    packed = xr.open_zarr(path, consolidated=False, mask_and_scale=False)
    bare = shutil.copytree(path / "sst", tmp_path / "bare.zarr")
    for form in (path, memory, packed, packed["sst"].compute(), bare):
        assert check(form, decoded).audit.n_masked == 6


@pytest.mark.parametrize("packing", PACKINGS)
def test_packing_in_netcdf(packing, tmp_path):
    path = tmp_path / "a.nc"
    (field() + 5).where(field().lon != 60).to_netcdf(path, encoding={"sst": packing})
    check(path, rows(xr.load_dataarray(path).dropna("lon")))


def test_attributes_of_packing_written_by_hand():
    x = np.random.default_rng(0).integers(0, 250, (N, 30), dtype=np.uint8)
    check(xr.DataArray(x.view(np.int8), attrs={"_Unsigned": "true"}), x)
    x[:, 0] = 255
    check(xr.DataArray(x, attrs={"missing_value": "255", "scale_factor": "0.5"}), x[:, 1:] / 2)
    refused("scale_factor is 'half'", xr.DataArray(x, attrs={"scale_factor": "half"}))


def test_several_sample_dimensions(tmp_path):
    data = ensemble()
    refused("'member', 'time', 'y', 'x'.*sample_dim", data)
    turned = data.transpose("x", "time", "y", "member")
    for form in (turned, saved(turned.chunk(member=1, time=3), tmp_path / "a.zarr")):
        summary = check(form, rows(data, "member", "time"), sample_dim=["member", "time"])
        assert summary.samples.to_numpy()[[0, 5]].tolist() == ["a/2001-01-01", "b/2001-04-01"]
        assert not isinstance(summary.samples.indexes["sample"], pd.MultiIndex)
    assert hd.pca(summary, n_components=2).scores["member"].to_numpy().tolist() == [*"aaaabbbb"]
    unlabelled = check(data.to_numpy(), rows(data, "member", "time"), sample_dim=(0, 1))
    assert set(unlabelled.samples.coords) == {"sample", "sample_0", "sample_1"}


def test_groups_over_several_sample_dimensions():
    data, dims = ensemble(), ["member", "time"]
    labels = np.array([[*"uvvu"], [*"vvuu"]])
    expected = hd.trace_of_square(rows(data, *dims), groups=labels.ravel())
    grid = xr.DataArray(labels, {dim: data[dim] for dim in dims})
    stacked = grid.stack(sample=dims)
    for given, groups, sample_dim in [
        (data, grid.T[::-1], dims),
        (data, grid.to_series()[::-1], dims),
        (data.assign_coords(arm=grid), "arm", dims),
        (data.to_dataset().assign(arm=grid), "arm", dims),
        (data.stack(sample=dims), stacked[::-1], None),
    ]:
        found = hd.trace_of_square(given, groups=groups, sample_dim=sample_dim)
        assert found == pytest.approx(expected, rel=1e-10)
    by_member = hd.trace_of_square(rows(data, *dims), groups=[*"aaaabbbb"])
    assert hd.trace_of_square(data, groups="member", sample_dim=dims) == pytest.approx(by_member)
    other = grid.assign_coords(member=["a", "c"])
    refused("different labels along 'member'", data, sample_dim=dims, groups=other)
    assert hd.mean_test(hd.summarize(data, sample_dim=dims), grid, rng=0).n_samples == 8


def test_groups_are_matched_by_sample_name():
    data, labels = field(n=24), np.array([*"uvvuvuuv"] * 3)
    expected = hd.trace_of_square(rows(data), groups=labels)
    named = xr.DataArray(labels, {"time": data["time"]}).roll(time=1, roll_coords=True)
    for groups in (named, named.rename(time="date"), named.to_series()):
        assert hd.trace_of_square(data, groups=groups) == pytest.approx(expected, rel=1e-10)
    by_season = hd.trace_of_square(rows(data), groups=data["time.season"].to_numpy())
    assert hd.trace_of_square(data, groups="time.season") == pytest.approx(by_season, rel=1e-10)
    refused("twice", data, groups=pd.concat([named.to_series(), named.to_series()[:1]]))
    refused("each of the 24 samples, got 23", data, groups=labels[1:])
    refused("at least 4 samples, but 'w' has 3", data, groups=[*labels[3:], *"www"])
    refused("neither a file nor.*'time'", data, groups="time.era")


def test_several_variables(tmp_path):
    deep = xr.DataArray(noise(3, N, 6, seed=1), dims=("depth", "time", "lat"))
    dataset = xr.Dataset({"sst": field(), "salt": deep, "land": field()[0].drop_vars("time") > 0})
    for form in (dataset, saved(dataset, tmp_path / "a.zarr")):
        refused("could be the data: 's...?', 's...?'. Choose", form)
        refused("candidates are", form, variable="sts")
        refused("each once", form, variable=["sst", "sst"])
        check(form, rows(deep), variable="salt")
        check(form, np.hstack([rows(field()), rows(deep)]), variable=["sst", "salt"])
    refused("single array", field(), variable="salt")


def test_variables_share_the_sample_dimension_of_the_first():
    a, b = noise(N, N), noise(N, N, seed=1)
    dataset = xr.Dataset({"a": (("mouse", "gene"), a), "b": (("gene", "mouse"), b.T)})
    check(dataset, np.hstack([a, b]), variable=["a", "b"])
    check(dataset, np.hstack([a, b]), variable=["a", "b"], sample_dim=0)


def test_bounds_and_grid_mappings_are_no_data(tmp_path):
    attrs = {"grid_mapping": "crs", "cell_measures": "area: cells", "ancillary_variables": "flag"}
    dataset = xr.Dataset(
        {
            "sst": field().assign_attrs(attrs),
            "edges": (("lat", "two"), noise(6, 2)),
            "time_bnds": (("time", "two"), noise(N, 2)),
            "cells": (("lat", "lon"), noise(6, 6)),
            "flag": field() > 0,
            "crs": 0,
        }
    )
    dataset["lat"].attrs["bounds"] = "edges"
    dataset.to_netcdf(tmp_path / "a.nc")
    for form in (dataset, tmp_path / "a.nc", saved(dataset, tmp_path / "a.zarr")):
        check(form, rows(field()))


def test_dates_are_no_data_though_stored_as_numbers(tmp_path):
    days = np.datetime64("2001", "ns") + np.arange(N * 9).reshape(N, 9).astype("m8[D]")
    path = saved(xr.Dataset({"onset": (("time", "x"), days)}), tmp_path / "a.zarr")
    refused("must be numbers", path, variable="onset")
    refused("No variable holds numbers", path)


class Watched(WrapperStore):
    """A store that notes the keys that are read, in a list that its copies share."""

    keys = []  # noqa: RUF012

    async def get(self, key, prototype, byte_range=None):
        self.keys.append(key)
        return await self._store.get(key, prototype, byte_range)

    def with_read_only(self, read_only=False):
        return type(self)(self._store.with_read_only(read_only))


def test_no_coordinate_of_the_features_is_loaded():
    p, store = 1_000_001, MemoryStore()
    coords = {"site": np.arange(p), "position": ("site", np.arange(p))}
    x = noise(4, p).astype(np.float32)
    saved(xr.DataArray(x, coords, ("sample", "site"), name="g"), store)
    Watched.keys.clear()
    maps = hd.pca(check(Watched(store), x), n_components=1, method="conventional").components
    assert {key.split("/")[0] for key in Watched.keys if key[-1].isdigit()} == {"g"}
    assert "site" not in maps.xindexes
    assert maps["position"][-1] == p - 1


def test_the_accessor_mirrors_every_analysis_of_data():
    functions = {name: f for name in hd.__all__ if isfunction(f := getattr(hd, name))}
    first = {name: next(iter(signature(f).parameters)) for name, f in functions.items()}
    assert set(dir(field().hdcov)) == {
        name for name in first if first[name] in ("data", "pilot", "first")
    }
    expected = hd.sphericity_test(field()).statistic
    assert field().hdcov.sphericity_test().statistic == expected
    assert field().to_dataset().hdcov.sphericity_test().statistic == expected
    assert "data" not in signature(field().hdcov.pca).parameters
    with pytest.raises(AttributeError, match="sphericity_test"):
        field().hdcov.sphericity()


@pytest.mark.parametrize("modules", ["hdcov_dask, xarray", "xarray, hdcov_dask"])
def test_the_accessor_under_either_order_of_imports(modules):
    code = f"import {modules}; assert 'pca' in dir(xarray.DataArray().hdcov)"
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


def negated_in_place(block):
    return np.negative(block, out=block)


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a,
        lambda a: a * a,
        lambda a: a[::-1, 3:40],
        lambda a: a[[5, 1, 2, 0]].T,
        lambda a: a.copy(data=a.data + 1),
        lambda a: a.chunk(feature=7).where(a > 0, 0),
        lambda a: a.copy(data=a.data.map_blocks(negated_in_place)),
    ],
)
@pytest.mark.parametrize(
    "encoding", [{}, {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}]
)
def test_a_store_under_a_graph_is_read_directly_and_the_graph_still_runs(
    change, encoding, tmp_path, monkeypatch
):
    x = xr.DataArray(noise(N, 50), dims=("sample", "feature"), name="x")
    x.to_zarr(tmp_path, encoding={"x": {"chunks": (N, 20), **encoding}}, consolidated=False)
    lazy = change(xr.open_zarr(tmp_path, consolidated=False)["x"])
    expected, reads, read = rows(lazy.compute(), "sample"), [], ChunkFiles.read
    monkeypatch.setattr(ChunkFiles, "read", lambda own, at: reads.append(at) or read(own, at))
    check(lazy, expected)
    assert {*reads} >= {(0, 0), (0, 1)}
