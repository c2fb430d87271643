"""Values that only the conventions call missing, and attributes that have outlived their values."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr

import hdcov_dask as hd
from tests.inputs import N, check, noise, refused, saved

COUNTS = np.random.default_rng(0).integers(10, 90, (N, 30))


def written(path, dtype, attrs, values):
    """Write values as they are, and leave the masked ones unwritten."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", N)
        file.createDimension("x", 30)
        variable = file.createVariable("v", dtype, ("time", "x"))
        variable.set_auto_maskandscale(False)
        for row, own in enumerate(np.ma.asarray(values)):
            if own.count():
                variable[row, : own.count()] = own.compressed().astype(dtype)
        variable.setncatts(attrs)
    return path


def forms(path):
    with xr.open_dataset(path) as opened, xr.open_dataset(path, mask_and_scale=False) as packed:
        yield from (path, opened, packed["v"], opened["v"].chunk(x=7))


def check_against_netcdf4(path, n_dropped):
    with netCDF4.Dataset(path) as file:
        expected = np.ma.compress_cols(np.ma.asarray(file["v"][:]))
    assert expected.shape == (N, 30 - n_dropped)
    for form in forms(path):
        check(form, expected, nan_policy="omit")


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize("attrs", [{}, {"scale_factor": 0.25, "add_offset": 3.0}], ids=str)
def test_what_was_never_written_is_missing(dtype, attrs, tmp_path):
    values = np.ma.array(COUNTS)
    values[5, 26:] = np.ma.masked
    check_against_netcdf4(written(tmp_path / "a.nc", dtype, attrs, values), 4)


def test_bytes_have_no_value_for_what_was_never_written(tmp_path):
    values = np.where(COUNTS > 80, 255, COUNTS)
    check(written(tmp_path / "a.nc", "u1", {}, values), values)


@pytest.mark.parametrize(
    ("dtype", "attrs", "n_dropped"),
    [
        ("f8", {"valid_range": np.array([5.0, 95.0])}, 2),
        ("f4", {"valid_min": np.float32(5)}, 1),
        ("i2", {"valid_max": np.int16(95)}, 1),
        ("i2", {"valid_range": np.array([5, 95], "i2"), "scale_factor": 0.5}, 2),
        ("i2", {"valid_min": np.int16(5), "scale_factor": -0.5, "add_offset": 1.0}, 1),
    ],
)
def test_what_is_outside_the_valid_range_is_missing(dtype, attrs, n_dropped, tmp_path):
    values = COUNTS.copy()
    values[2, :4] = 4, 5, 95, 96
    path = written(tmp_path / "a.nc", dtype, attrs, values)
    check_against_netcdf4(path, n_dropped)
    store = saved(xr.load_dataset(path, mask_and_scale=False), tmp_path / "a.zarr")
    assert hd.summarize(store, nan_policy="omit").audit.n_omitted == n_dropped


def test_a_range_of_packed_integers_that_is_given_unpacked(tmp_path):
    values = COUNTS.copy()
    values[2, 0] = 3000
    attrs = {"scale_factor": 0.5, "add_offset": 200.0, "valid_range": np.array([150.0, 350.0])}
    path = written(tmp_path / "a.nc", "i2", attrs, values)
    check(path, values[:, 1:] / 2, nan_policy="omit")


@pytest.mark.parametrize("attrs", [{"valid_range": np.array([185.0, 331.0])}, {"valid_min": 0.0}])
@pytest.mark.parametrize("policy", ["raise", "omit", "mean"])
def test_the_range_that_anomalies_have_inherited_is_ignored(attrs, policy, tmp_path):
    anomalies = noise(N, 30)
    path = written(tmp_path / "a.nc", "f8", attrs, anomalies)
    for form in (*forms(path), saved(xr.load_dataset(path), tmp_path / "a.zarr")):
        with pytest.warns(hd.AssumptionWarning, match="valid range, which was therefore ignored"):
            check(form, anomalies, nan_policy=policy)


def test_a_few_codes_outside_the_range_are_missing_however_often_they_occur(tmp_path):
    values = COUNTS.copy()
    values[:, 5:25] = 249 + COUNTS[:, 5:25] % 7
    check_against_netcdf4(
        written(tmp_path / "a.nc", "i2", {"valid_max": np.int16(100)}, values), 20
    )


def test_a_code_in_a_wider_type_than_the_data(tmp_path):
    values = noise(N, 30).astype("f4")
    values[2, 0] = 1e20
    path = written(tmp_path / "a.nc", "f4", {"missing_value": np.float64(1e20)}, values)
    for form in forms(path):
        check(form, values[:, 1:], nan_policy="omit")


@pytest.mark.parametrize("policy", ["raise", "omit", "mean"])
def test_the_advice_for_a_time_that_was_never_written_works(policy, tmp_path):
    values = np.ma.array(COUNTS)
    values[7] = np.ma.masked
    path = written(tmp_path / "a.nc", "i2", {"scale_factor": 0.5}, values)
    refused(r"Sample '?7.* drop_samples=\[?7", path, nan_policy=policy)
    check(path, COUNTS[:7] / 2, nan_policy=policy, drop_samples=7)


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_values_that_were_unpacked_by_hand_are_taken_as_they_are(dtype, tmp_path):
    attrs = {"scale_factor": 0.1, "valid_min": np.dtype(dtype).type(10)}
    raw = xr.load_dataarray(written(tmp_path / "a.nc", dtype, attrs, COUNTS), mask_and_scale=False)
    with xr.set_options(keep_attrs=True):
        real = raw * raw.scale_factor
    assert "scale_factor" in real.attrs
    for form in (real, real.to_dataset(), real.chunk(x=7)):
        check(form, real.to_numpy())


@pytest.mark.parametrize(
    ("values", "factor", "taken"), [(COUNTS * 1.0, 0.5, "unpacked"), (COUNTS, 2, "packed")]
)
def test_values_that_could_be_packed_or_not_warn(values, factor, taken):
    data = xr.DataArray(values, attrs={"scale_factor": factor})
    with pytest.warns(hd.AssumptionWarning, match=f"taken as {taken}"):
        check(data, values * (factor if taken == "packed" else 1))
    check(xr.decode_cf(data.to_dataset(name="v")), values * factor)


@pytest.mark.parametrize("name", ["call_DP", "call_XY"])
def test_the_codes_of_vcf_zarr_are_missing_behind_xarray(name, tmp_path):
    depths = COUNTS.T.astype("i2")
    depths[3, 3], depths[5, 5] = -1, -2
    dataset = xr.Dataset({name: (("variants", "samples"), depths)}, attrs={"vcf_zarr_version": "0"})
    path = saved(dataset, tmp_path / "a.vcz", encoding={name: {"_FillValue": -1}})
    opened = xr.open_zarr(path)
    for form in (path, opened, opened[name].compute(), *[opened * 1] * (name == "call_DP")):
        check(form, np.delete(depths, [3, 5], axis=0).T, nan_policy="omit")


def test_likelihoods_of_minus_one_are_values():
    likelihoods = -1.0 * (COUNTS.T % 3)
    check(xr.Dataset({"call_GL": (("variants", "samples"), likelihoods)}), likelihoods.T)


def test_unsigned_values_that_were_never_written_are_missing(tmp_path):
    values = np.ma.array(COUNTS)
    values[5, 26:] = np.ma.masked
    path = written(tmp_path / "a.nc", "i2", {"_Unsigned": "true"}, values)
    check(path, COUNTS[:, :26], nan_policy="omit")


def test_the_advice_for_saturated_values_works(tmp_path):
    values = np.where(COUNTS > 88, 65535, COUNTS)
    path = written(tmp_path / "a.nc", "u2", {}, values)
    refused(r"never written.*drop_encoding\(\)", path)
    with xr.open_dataset(path) as opened, warnings.catch_warnings(action="ignore"):  # of outliers
        check(opened.drop_encoding(), values)
