"""Weights, standardizing, missing values and constant features."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from tests.inputs import N, check, field, noise, refused, rows, saved, stored

DATA = field()
AREA = np.sqrt(np.cos(np.deg2rad(DATA["lat"] + 20)))


def with_value(value, *place):
    data = DATA.copy()
    data[place] = value
    return data


def test_weights_in_every_form(tmp_path):
    grid = AREA.broadcast_like(DATA[0]).transpose("lat", "lon")
    wider = AREA.reindex(lat=[*AREA["lat"].to_numpy(), 89.0])
    for weights in (
        AREA,
        AREA[::-1],
        AREA.drop_vars("lat"),
        AREA.assign_coords(lat=AREA["lat"].astype(np.float32))[::-1],
        wider,
        grid.T.chunk(lat=4),
        grid.to_numpy(),
        grid.T.to_pandas(),
        grid.T.to_series(),
        AREA.to_series(),
        grid.to_numpy().ravel().tolist(),
        AREA.to_numpy()[:, None],
        stored(tmp_path / "weights", grid.to_numpy()),
    ):
        assert check(DATA, rows(DATA * AREA), weights=weights).audit.weighted
    path = saved(DATA.T.to_dataset().assign(area=AREA), tmp_path / "a.zarr")
    check(path, rows(DATA * AREA), weights="area")
    check(DATA, 3 * rows(DATA), weights=3)


def test_weights_for_each_variable():
    dataset = xr.Dataset({"sst": DATA, "slp": field(1)})
    weights = xr.Dataset({"slp": 0.5, "sst": AREA})
    expected = np.hstack([rows(DATA * AREA), rows(field(1)) / 2])
    check(dataset, expected, variable=["sst", "slp"], weights=weights)


def test_weights_by_gene_name():
    genes, x = [f"g{n}" for n in range(30)], noise(N, 30)
    data = xr.DataArray(x, {"sample": np.arange(N), "gene": genes})
    weights = pd.Series(np.linspace(1, 2, 30), index=genes)
    for given in (weights[::-1], xr.DataArray(weights[::-1].rename_axis("symbol"))):
        check(data, x * weights.to_numpy(), weights=given)
    refused("different labels along 'gene'", data, weights=weights.rename({"g3": "G3"}))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (AREA.assign_coords(lat=AREA["lat"] + 0.5), "different labels along 'lat'"),
        (AREA[1:], "different labels along 'lat'"),
        (AREA.rename(lat="latitude"), "must lie over"),
        (DATA, "must lie over"),
        (AREA.to_numpy(), "any dimension of length 6"),
        (np.ones(7), r"shape \(7,\)"),
        ("area", "Cannot find 'area'.*'lat', 'lon'"),
        ([[1, 2], [3]], "different lengths"),
        (AREA + 1j, "real numbers"),
        (AREA.where(AREA["lat"] < 60, -1), "weight at lat=60.1, lon=0.0 is negative"),
        (AREA.where(AREA["lat"] < 60), "weight at lat=60.1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_weights(weights, message):
    refused(message, DATA, weights=weights)


def test_land_is_dropped_and_needs_no_weight():
    sea = DATA["lon"] != 60
    summary = check(DATA.where(sea), rows((DATA * AREA)[..., sea]), weights=AREA.where(sea))
    assert (summary.audit.n_masked, summary.audit.warnings) == (6, ())


def test_standardizing_comes_before_the_weights():
    scores = (DATA - DATA.mean("time")) / DATA.std("time", ddof=1)
    assert check(DATA, rows(scores), standardize=True).audit.standardized
    check(DATA, rows(scores * AREA), standardize=True, weights=AREA)


def test_constant_features():
    data = with_value(0.1, ..., 0)
    with pytest.warns(hd.AssumptionWarning, match="constant over the samples: 6. They were kept"):
        assert check(data, rows(data)).audit.n_constant == 6
    others = rows(data[..., 1:])
    with pytest.warns(hd.AssumptionWarning, match="6. They cannot be standardized"):
        check(data, others / others.std(axis=0, ddof=1), standardize=True)


def test_each_nan_policy():
    data = with_value(np.nan, 2, 5, 1)
    refused(r"2001-03-01.* is missing \(NaN\) at lat=60.1, lon=60.0.*nan_policy", data)
    omitted = check(data, np.delete(rows(data), 31, axis=1), nan_policy="omit")
    assert omitted.audit.n_omitted == 1
    with pytest.warns(hd.AssumptionWarning, match="mean: 1. .*approximate"):
        check(data, rows(data.fillna(data.mean("time"))), nan_policy="mean")
    refused("choose 'raise', 'omit', 'mean'", data, nan_policy="drop")


@pytest.mark.parametrize("policy", ["raise", "omit", "mean"])
def test_a_missing_sample_and_an_infinity_are_named(policy):
    refused(
        "Sample '?2001-03-01.* leave (it|the sample) out", with_value(np.nan, 2), nan_policy=policy
    )
    refused(
        "2001-03-01.* infinite at lat=60.1, lon=60.0",
        with_value(-np.inf, 2, 5, 1),
        nan_policy=policy,
    )


def test_a_feature_is_named_by_whatever_labels_it_has():
    data = with_value(np.nan, 2, 5, 1)
    refused("Sample 2 .* at feature_0=5, feature_1=1", data.to_numpy())
    refused("at lon=1, lat=60.1", data.drop_vars("lon"))
    refused("at .*lat=60.1, lon=60.0", data.stack(cell=["lat", "lon"]))
    refused("at time=2001-03-01, lon=60.0,", data, sample_dim="lat")


@pytest.mark.parametrize(
    ("dtype", "code"), [("i2", -999), ("u1", 255), ("i8", -1), ("f4", -999.9), ("f4", 1e20)]
)
def test_a_declared_code_is_missing(dtype, code, tmp_path):
    x = np.random.default_rng(0).integers(0, 200, (N, 30)).astype(dtype)
    x[:, 0] = x[3, 1] = code
    for form in (x, x.astype(np.float64), stored(tmp_path, x)):
        audit = check(form, x[:, 2:], missing_value=code, nan_policy="omit").audit
        assert (audit.n_masked, audit.n_omitted) == (1, 1)
    check(x[:, 2:], x[:, 2:], missing_value=-1e300)
    refused("must be a number", x, missing_value="NA")
