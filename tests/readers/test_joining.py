"""Several stores that split the features, and two sets of samples over the same features."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from tests.inputs import N, check, field, noise, refused, rows, saved

SITES = xr.DataArray(
    noise(N, 60), {"sample": [*"abcdefgh"], "site": 10 * np.arange(60)}, name="methylation"
)


def components(data, **options):
    return hd.pca(hd.summarize(data, **options), n_components=2).components.compute()


def chromosomes(folder, change=lambda part: part):
    parts = {1: SITES[:, :25], 2: change(SITES[:, 25:40]), 10: SITES[:, 40:].T}
    return [saved(part, folder / f"chr{number}.zarr") for number, part in parts.items()]


def test_lists_and_globs(tmp_path):
    paths = chromosomes(tmp_path)
    for data in (paths, tmp_path / "chr*.zarr", [f"{tmp_path}/chr?.zarr", SITES[:, 40:]]):
        check(data, SITES)
        xr.testing.assert_allclose(components(data), components(SITES))
    refused("chr2.zarr is given twice", [paths[1], tmp_path / "chr*.zarr"])
    refused("does not exist", [*paths, tmp_path / "chrX.zarr"])


def test_samples_in_another_order_are_matched_by_name(tmp_path):
    paths = chromosomes(tmp_path, lambda part: part[[3, 0, 1, 2, 7, 4, 6, 5]])
    check(paths, SITES)
    xr.testing.assert_allclose(components(paths), components(SITES))
    left, right = SITES[:, :30], SITES[:, 30:].copy()
    right[2, 4] = np.nan
    refused("Sample 'c' is missing .* site=340", [left, right.roll(sample=3, roll_coords=True)])


def test_parts_with_other_samples_are_refused():
    left, right = SITES[:, :30], SITES[:, 30:]
    refused("8 samples and another 7", [left, right[1:]])
    refused("differ: 'h' against 'z'", [left, right.assign_coords(sample=[*"abcdefgz"])])
    years = [field(n=16)[:8], field(n=16)[8:]]
    refused("'2001-01-01', .* against '2001-09-01', .*open_mfdataset", years)


def test_the_same_times_in_another_resolution_are_the_same_samples():
    south, north = (
        half.assign_coords(time=half["time"].to_numpy().astype(f"M8[{unit}]"))
        for half, unit in [(field()[:, :3], "s"), (field()[:, 3:], "ns")]
    )
    check([south, north], rows(field()))


def test_sample_coordinates_that_differ_between_parts():
    def parts(values):
        left = SITES[:, :30].assign_coords(note=("sample", values))
        return [left, SITES[:, 30:].assign_coords(note=("sample", values[::-1]))]

    rates = np.linspace(0.9, 1, N)
    assert "note" not in check(parts(rates), SITES).samples.coords
    refused("'note' differs", [part.drop_vars("sample") for part in parts(rates)])
    refused("'note' differs", parts([*"mmmmffff"]))


def test_maps_of_parts_come_back_on_one_grid():
    data = field()
    xr.testing.assert_allclose(components([data[..., :3], data[..., 3:].T]), components(data))
    levels = xr.concat([data, field(1)], pd.Index([500, 850], name="level"))
    joined = components([levels[0], levels[1]]).transpose("component", "level", ...)
    xr.testing.assert_allclose(joined, components(levels))
    assert components([data, field(1)]).sizes["part"] == 2
    x = SITES.to_numpy()
    np.testing.assert_allclose(components([x[:, :30], x[:, 30:]]), components(x))
    with pytest.raises(hd.InputError, match="one grid"):
        components([data, field(1)[:, :4].rename("ice")])


def test_maps_of_variables_restore_the_mask_and_can_be_written(tmp_path):
    dataset = xr.Dataset({"sst": field().where(field().lon != 60), "slp": field(1)})
    maps = hd.pca(hd.summarize(dataset, variable=["sst", "slp"]), n_components=2).components
    written = xr.open_zarr(saved(maps, tmp_path / "maps.zarr"))
    xr.testing.assert_equal(
        written["sst"][0].isnull().drop_vars("component"), dataset["sst"].isnull().all("time")
    )
    assert written["slp"].notnull().all()


def test_maps_keep_the_index_of_stacked_features():
    stacked = components(field().stack(cell=["lat", "lon"]))
    xr.testing.assert_allclose(stacked.unstack(), components(field()))


def test_weights_are_matched_by_label_across_parts(tmp_path):
    weights = pd.Series(np.linspace(1, 2, 60), index=SITES["site"].to_numpy())
    for given in (weights[::-1], xr.DataArray(weights[::-1]), weights.to_numpy()):
        check([SITES[:, :25], SITES[:, 25:]], SITES * weights.to_numpy(), weights=given)


@pytest.fixture(scope="module")
def fitted():
    return hd.pca(field(), n_components=2, method="conventional")


def projected(fitted, new):
    return ((new - field().mean("time")) * fitted.components).sum(["lat", "lon"]).to_numpy()


def test_transform_takes_new_samples_in_any_form(fitted, tmp_path):
    new = field(1, n=3)
    expected = projected(fitted, new)
    turned = new.transpose("lon", "time", "lat")
    for form in (
        turned,
        turned.rename(time="case"),
        turned.rename(lon="longitude"),
        turned.assign_coords(lat=new["lat"].astype(np.float32)),
        xr.Dataset({"slp": field(2, n=3), "sst": turned}),
        saved(turned.rename(time="case"), tmp_path / "new.zarr"),
        new.to_numpy(),
    ):
        np.testing.assert_allclose(fitted.transform(form), expected)
    np.testing.assert_array_equal(fitted.transform(turned)["time"], new["time"])
    for one in (new[0].T, new[0].to_dataset(), new[0].to_numpy()):
        np.testing.assert_allclose(fitted.transform(one), expected[:1])
    last = new.to_numpy().transpose(1, 2, 0)
    np.testing.assert_allclose(fitted.transform(last, sample_dim=2), expected)


def test_transform_inherits_only_the_options_that_apply():
    x, new = SITES.to_numpy(), noise(3, 60, seed=1)
    expected = hd.pca(x, n_components=2).transform(new)
    by_axis = hd.pca(x.T, n_components=2, sample_dim=1)
    np.testing.assert_allclose(by_axis.transform(new.T), expected)
    dataset = SITES.rename(sample="mouse").to_dataset()
    by_name = hd.pca(hd.summarize(dataset, sample_dim="mouse", variable=SITES.name), n_components=2)
    np.testing.assert_allclose(by_name.transform(new), expected)


MISMATCHES = {
    "in 'lat'": field(1)[:, ::-1],
    "in 'lon'": field(1).assign_coords(lon=np.arange(6) * 60.0 - 180),
    "in 'lat': '-60.1'": field(1).transpose("time", "lon", "lat").rename(lat="y", lon="x"),
    "'lon': 6} against .*'lon': 5": field(1)[..., 1:],
    "against {'lat': 6}": field(1)[..., 0],
}


@pytest.mark.parametrize("message", MISMATCHES)
def test_other_features_are_refused(fitted, message):
    with pytest.raises(hd.InputError, match=message):
        fitted.transform(MISMATCHES[message])
    with pytest.raises(hd.InputError, match=message):
        hd.mean_test(field(), MISMATCHES[message])


def test_two_stores_with_dimensions_in_another_order(tmp_path):
    first, second = field(), field(1)
    expected = hd.mean_test(rows(first), rows(second), rng=0).statistic
    paths = [saved(first, tmp_path / "a.zarr"), saved(second.T.chunk(lon=4), tmp_path / "b.zarr")]
    assert hd.mean_test(*paths, rng=0).statistic == pytest.approx(expected, rel=1e-10)
    halves = [[data[:, :2], data[:, 2:]] for data in (first, second)]
    assert hd.mean_test(*halves, rng=0).statistic == pytest.approx(expected, rel=1e-10)


def test_two_curvilinear_grids_are_compared_by_their_coordinates():
    height = xr.DataArray(noise(6, 6), dims=("lat", "lon")).where(lambda h: h > -1)
    first, second = (field(s).drop_vars(["lat", "lon"]).assign_coords(h=height) for s in (0, 1))
    assert hd.mean_test(first, second.T, rng=0).n_features == 36
    with pytest.raises(hd.InputError, match="do not match in 'h'"):
        hd.mean_test(first, second[:, ::-1])


def maps(seed, name="tas", **coords):
    grid = {"sample": [*"abcdefgh"], "lat": [-30.0, 0, 30, 60], "lon": 10.0 + np.arange(6)}
    values = np.random.default_rng(seed).normal(size=(N, 4, 6))
    return xr.DataArray(values, grid, name=name).assign_coords(coords)


@pytest.mark.parametrize("along", ["lev", "part"])
@pytest.mark.parametrize("n_parts", [2, 3])
def test_effects_of_parts_on_one_grid(along, n_parts):
    parts = [maps(at, **{"lev": 500 + at} if along == "lev" else {}) for at in range(n_parts)]
    given = {"design": {"arm": [*"ab"] * 4}, "rng": 0}
    found, whole = (hd.anova(own, "arm", **given) for own in (parts, xr.concat(parts, along)))
    expected = xr.concat(
        [own[1::2].mean("sample") - own[::2].mean("sample") for own in parts], along
    )
    np.testing.assert_allclose(found.effects("arm")["estimate"], expected)
    xr.testing.assert_allclose(found.effects("arm"), whole.effects("arm"))
    pd.testing.assert_frame_equal(found.top("arm"), whole.top("arm"))
    assert components(parts).dims == ("component", along, "lat", "lon")


def test_tiles_give_the_maps_of_the_whole():
    whole = maps(0)
    tiles = [whole[:, a, b] for b in (slice(4), slice(4, 6)) for a in (slice(1), slice(1, 4))]
    expected = components(whole)
    xr.testing.assert_allclose(components(tiles), expected)
    for order in itertools.permutations(tiles):
        xr.testing.assert_allclose(components([*order]).sortby(["lat", "lon"]), expected)


def test_features_without_distinct_names_go_by_their_other_coordinates():
    def chromosome(part, number):
        return part.assign_coords(site=["."] * 30, chromosome=("site", [number] * 30))

    parts = [chromosome(SITES[:, :30], 1), chromosome(SITES[:, 30:], 2)]
    np.testing.assert_allclose(components(parts), components(SITES))
    with pytest.raises(hd.InputError, match="do not match in 'chromosome'"):
        hd.pca(parts[0], 2).transform(parts[1])


@pytest.mark.parametrize(
    "parts",
    [[maps(0, "t"), maps(1, "u")], [maps(0, lev=850), maps(1, lev=500)]],
    ids=["name", "lev"],
)
def test_variables_and_levels_are_matched_in_any_order(parts):
    found = hd.pca(parts, 2, method="conventional")
    np.testing.assert_allclose(found.transform(parts[::-1]), found.scores, atol=1e-9)


def test_a_level_is_not_given_to_another_variable():
    found = components([maps(0, "t", lev=850), maps(1, "u")])
    assert ("lev" in found.coords, found["t_lev"]) == (False, 850)


def test_each_variable_keeps_its_own_labels_among_the_top_features():
    rna, protein = (SITES[:, at : at + 3].drop_vars("site").copy() for at in (0, 3))
    rna = rna.rename("rna").assign_coords(entrez=("site", [7, 8, 9]), lev=1)
    parts = [rna, protein.rename("protein").assign_coords(lev=2)]
    top = hd.anova(parts, "arm", design={"arm": [*"ab"] * 4}, rng=0).top("arm", 6).reset_index()
    top = top.set_index(["variable", "site"]).sort_index()
    assert top["lev"].tolist() == [2, 2, 2, 1, 1, 1]
    assert top.loc["rna", "entrez"].tolist() == [7, 8, 9]
    assert top.loc["protein", "entrez"].isna().all()


def test_pieces_and_levels_of_a_curvilinear_grid():
    flat = maps(0)
    whole = flat.drop_vars(["lat", "lon"]).assign_coords(
        north=(flat.lat + flat.lon / 100).variable, east=(flat.lat / 100 + 20 * flat.lon).variable
    )
    for parts in ([whole[..., :3], whole[..., 3:]], [whole[:, :2], whole[:, 2:]]):
        xr.testing.assert_allclose(components(parts), components(whole))
    levels = [(whole**power).assign_coords(lev=power) for power in (1, 2)]
    xr.testing.assert_allclose(
        components(levels), components(xr.concat(levels, "lev"), sample_dim="sample")
    )


def test_levels_that_are_cut_into_strips():
    levels = [maps(0, lev=850), maps(1, lev=500)]
    parts = [own[:, half] for half in (slice(2), slice(2, 4)) for own in levels]
    xr.testing.assert_allclose(components(parts), components(xr.concat(levels, "lev")))


def test_a_part_without_names_beside_one_with_them():
    refused("name them in all, or in none", [SITES, noise(N, 20)])
