"""Components over the features, and new samples: the part of PCA that reads the data again."""

from collections import Counter

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hdcov_dask as hd
from hdcov_dask.analyses.components import METHODS
from tests import naive_spiked as naive


@pytest.fixture
def x():
    return naive.draw(np.random.default_rng(0), 16, 54, [60, 25, 10]) + 280


@pytest.fixture
def field(x):
    coords = {
        "time": np.arange(16).astype("datetime64[Y]").astype("datetime64[ns]"),
        "lat": ("lat", np.linspace(50, -50, 6), {"units": "degrees_north"}),
        "lon": np.arange(9) * 40.0,
    }
    return xr.DataArray(x.reshape(16, 6, 9), coords, ("time", "lat", "lon"), name="sst")


def directions(result, matrix):
    """Return the naive directions of a matrix, signed like the result's scores."""
    _, found, duals = naive.noise_reduction(matrix, result.n_components)
    return found * np.sign(np.sum(duals * result.scores.values.T, axis=1, keepdims=True))


def test_components_lie_on_the_grid(field, x):
    result = hd.pca(field.transpose("lat", "time", "lon").chunk(lat=4, lon=5), 3)
    maps = result.components
    assert isinstance(maps.data, da.Array)
    assert maps.dims == ("component", "lat", "lon")
    assert maps["component"].values.tolist() == [1, 2, 3]
    xr.testing.assert_identical(maps["lat"], field["lat"])
    xr.testing.assert_identical(maps["lon"], field["lon"])
    assert_allclose(maps, directions(result, x).reshape(3, 6, 9))


def test_the_land_mask_is_restored(field, x):
    sea = np.arange(54) % 5 != 3
    masked = field.where(sea.reshape(6, 9)).chunk(lat=2)
    result = hd.pca(masked, 2)
    maps = result.components.values.reshape(2, 54)
    assert np.isnan(maps[:, ~sea]).all()
    assert_allclose(maps[:, sea], directions(result, x[:, sea]))
    expected = (x - x.mean(axis=0))[:3, sea] @ maps[:, sea].T
    assert_allclose(result.transform(masked[:3]), expected)


def test_a_dataset_gives_a_dataset(field, x):
    wind = np.random.default_rng(1).normal(size=(16, 20))
    data = xr.Dataset({"sst": field, "wind": (("time", "station"), wind)})
    result, joined = hd.pca(hd.summarize(data, variable=["sst", "wind"]), 2), np.hstack([x, wind])
    maps, expected = result.components, directions(result, joined)
    assert maps["wind"].dims == ("component", "station")
    assert_allclose(maps["sst"], expected[:, :54].reshape(2, 6, 9))
    assert_allclose(maps["wind"], expected[:, 54:])
    assert_allclose(result.transform(data), (joined - joined.mean(axis=0)) @ expected.T)


@pytest.mark.parametrize("standardize", [False, True])
def test_weights_and_standardize_apply_to_both_passes(field, x, standardize):
    weights = np.cos(np.deg2rad(field["lat"]))
    result = hd.pca(hd.summarize(field, weights=weights, standardize=standardize), 2)
    scale = np.repeat(weights.values, 9) / (x.std(axis=0, ddof=1) if standardize else 1)
    expected = directions(result, x * scale)
    assert_allclose(result.components, expected.reshape(2, 6, 9))
    new = 2 * field[:3] - 279
    shifted = new.values.reshape(3, 54) - x.mean(axis=0)
    assert_allclose(result.transform(new), shifted * scale @ expected.T)


def test_components_go_straight_to_zarr(field, tmp_path):
    field.chunk(time=5, lat=4, lon=2).to_zarr(tmp_path / "sst.zarr", consolidated=False)
    maps = hd.pca(tmp_path / "sst.zarr", 3).components
    maps.to_zarr(tmp_path / "maps.zarr", consolidated=False)
    (saved,) = xr.open_zarr(tmp_path / "maps.zarr", consolidated=False).values()
    xr.testing.assert_allclose(saved, hd.pca(field, 3).components)


@pytest.mark.parametrize("method", METHODS)
def test_signs_do_not_depend_on_chunks_or_feature_order(x, method):
    plain = hd.pca(x, 6, method=method)
    for chunks in [(16, 1), (5, 7), (1, (50, 4))]:
        result = hd.pca(da.from_array(x, chunks), 6, method=method)
        assert_allclose(result.scores, plain.scores)
        assert_allclose(result.components, plain.components)
    assert_allclose(hd.pca(x[:, ::-1], 6, method=method).components[:, ::-1], plain.components)


def test_components_take_one_more_pass_and_only_when_computed(x):
    reads = Counter()

    def read(block, block_id):
        reads[block_id] += 1
        return block

    result = hd.pca(da.from_array(x, (8, 18)).map_blocks(read, meta=x[:0, :0]), 3)
    maps = result.components
    assert list(reads.values()) == [1] * 6
    maps.compute()
    assert list(reads.values()) == [2] * 6


def test_a_saved_summary_takes_the_data_as_an_argument(field, tmp_path):
    weights = np.cos(np.deg2rad(field["lat"]))
    summary = hd.summarize(field, weights=weights)
    summary.save(tmp_path / "summary.zarr")
    fresh, loaded = hd.pca(summary, 2), hd.pca(tmp_path / "summary.zarr", 2)
    with pytest.raises(hd.InputError, match="data"):
        loaded.components  # noqa: B018
    xr.testing.assert_allclose(loaded.components_from(field, weights=weights), fresh.components)
    xr.testing.assert_allclose(
        loaded.transform(field[:2], data=field, weights=weights), fresh.transform(field[:2])
    )


def test_other_data_than_the_summarys_is_refused(field, tmp_path):
    hd.summarize(field).save(tmp_path / "summary.zarr")
    result = hd.pca(tmp_path / "summary.zarr", 2)
    for other in (field[1:], field[:, 1:]):
        with pytest.raises(hd.InputError, match=r"samples|features"):
            result.components_from(other)


def test_components_of_selected_samples(field, x):
    chosen = [9, 1, 4, 12, 7, 3, 15, 0]
    result = hd.pca(hd.summarize(field).select(chosen), 2)
    expected = directions(result, x[chosen])
    assert_allclose(result.components_from(field), expected.reshape(2, 6, 9))
    assert_allclose(result.transform(field, data=field), (x - x[chosen].mean(axis=0)) @ expected.T)


@pytest.mark.parametrize("count", [1, 4])
def test_new_samples_keep_their_labels(field, x, count):
    result, new = hd.pca(field[:12].chunk(lon=4), 2), field[12 : 12 + count]
    scores = result.transform(new.chunk(lat=1))
    assert scores.dims == ("time", "component")
    assert_array_equal(scores["time"], new["time"])
    assert_allclose(
        scores, (x[12 : 12 + count] - x[:12].mean(axis=0)) @ directions(result, x[:12]).T
    )


@pytest.mark.parametrize(
    "change",
    [lambda f: f[:, 1:], lambda f: f.assign_coords(lon=f["lon"] + 1), lambda f: f[:, ::-1]],
    ids=["size", "coordinates", "order"],
)
def test_new_samples_over_other_features_are_refused(field, change):
    with pytest.raises(hd.InputError, match="features"):
        hd.pca(field, 2).transform(change(field))


def test_a_missing_value_in_new_samples_is_refused(field):
    new = field[:2].copy()
    new[1, 2, 3] = np.nan
    with pytest.raises(hd.InputError, match=r"missing|NaN"):
        hd.pca(field, 2).transform(new)
