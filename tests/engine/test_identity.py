"""Checkpoints, terms, sums and second passes know their own data, and take no other."""

import itertools
import logging
import shutil
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import hdcov_dask as hd
from hdcov_dask.engine.schedule import tasks
from tests.inputs import N, gram_of, noise, saved, stored

P = 120
X = noise(N, P)


def labelled(x):
    return xr.DataArray(x, dims=("sample", "gene"), name="v")


def as_zip(x, folder):
    with zarr.storage.ZipStore(folder / "a.zip", mode="w") as store:
        stored(store, x, chunks=(N, 40))
    return folder / "a.zip"


def as_store(x, folder):
    return saved(labelled(x).chunk(gene=40), folder / "a.zarr", mode="w")


def rewritten(x, folder):
    """Change the chunks alone, which changes neither the folder's time nor dask's name."""
    if not (folder / "a.zarr").exists():
        return as_store(x, folder)
    zarr.open_array(folder / "a.zarr/v")[:] = x
    return folder / "a.zarr"


def as_file(name, write):
    def form(x, folder):
        write(x, folder / name)
        return folder / name

    return form


as_npy = as_file("a.npy", lambda x, path: np.save(path, x))
FORMS = {
    "numpy": lambda x, _: x,
    "dask of a fixed name": lambda x, folder: da.from_delayed(
        dask.delayed(np.load, name="load", pure=True)(str(as_npy(x, folder))),
        x.shape,
        float,
    ),
    "dask of a given name": lambda x, _: da.from_array(x, (N, 40), name="data"),
    "zarr in memory": lambda x, _: zarr.array(x),
    "zarr": rewritten,
    "zarr behind dask": lambda x, folder: da.from_zarr(str(rewritten(x, folder) / "v")),
    "zarr behind xarray": lambda x, folder: xr.open_zarr(rewritten(x, folder)),
    "zip": as_zip,
    "zip by URL": lambda x, folder: f"zip://::{as_zip(x, folder)}",
    "npy": as_npy,
    "NetCDF": as_file("a.nc", lambda x, path: labelled(x).to_netcdf(path)),
    "table": as_file(
        "a.csv", lambda x, path: pd.DataFrame(x.T, columns=[*"abcdefgh"]).to_csv(path)
    ),
}


@pytest.fixture
def slabs(monkeypatch):
    """Note, for each slab that is read, whether its Gram matrix is summed."""
    seen, reduce_slab = [], tasks.reduce_slab

    def spy(slab, reductions, values):
        seen.append("summed" if reductions[0].shapes["gram"] == (N, N) else "checked")
        return reduce_slab(slab, reductions, values)

    monkeypatch.setattr(tasks, "reduce_slab", spy)
    return seen


def refused_checkpoint(data, folder, **options):
    before = (folder / "checkpoint.npz").read_bytes()
    with pytest.raises(hd.InputError, match=r"checkpoint in .* is for other data"):
        hd.summarize(data, checkpoint=folder, **options)
    assert (folder / "checkpoint.npz").read_bytes() == before


@pytest.mark.parametrize("form", FORMS)
def test_a_checkpoint_takes_the_same_values_and_no_others(form, tmp_path, slabs):
    write, folder, rng = FORMS[form], tmp_path / "checkpoint", np.random.default_rng(0)
    hd.summarize(write(X, tmp_path), checkpoint=folder)
    nudged, swapped = X.copy(), X.copy()
    nudged[rng.integers(N), rng.integers(P)] += 1e-6
    swapped[[1, 2], 50] = X[[2, 1], 50]
    for other in (nudged, swapped, X[::-1].copy(), X + 1):
        refused_checkpoint(write(other, tmp_path), folder)
    slabs.clear()
    resumed = hd.summarize(write(X, tmp_path), checkpoint=folder)
    np.testing.assert_allclose(resumed.gram, gram_of(X), atol=1e-10)
    assert "summed" not in slabs


@pytest.mark.parametrize("form", ["zarr", "zip", "npy", "NetCDF"])
def test_a_checkpoint_follows_data_that_is_moved_or_copied(form, tmp_path, slabs, caplog):
    (old := tmp_path / "old").mkdir()
    name, folder = FORMS[form](X, old).name, tmp_path / "checkpoint"
    summarize = partial(hd.summarize, checkpoint=folder, groups=np.arange(N) % 2)
    first = summarize(old / name)
    slabs.clear()
    moved = old.rename(tmp_path / "moved")
    np.testing.assert_array_equal(summarize(moved / name).gram, first.gram)
    assert not slabs

    copy = shutil.copytree(moved, tmp_path / "copy", copy_function=shutil.copy)
    with caplog.at_level(logging.INFO, "hdcov_dask"):
        np.testing.assert_array_equal(summarize(copy / name).gram, first.gram)
    assert {*slabs} == {"checked"}
    assert "Continuing from the checkpoint" in caplog.text
    slabs.clear()
    summarize(copy / name)
    assert not slabs


def test_a_store_behind_xarray_resumes_without_being_read(tmp_path, slabs):
    path = as_store(X, tmp_path)
    hd.summarize(xr.open_zarr(path), checkpoint=tmp_path / "checkpoint")
    slabs.clear()
    hd.summarize(xr.open_zarr(path), checkpoint=tmp_path / "checkpoint")
    assert not slabs


def test_a_table_that_stays_on_disk_resumes(tmp_path, slabs):
    x = np.random.default_rng(0).integers(0, 99, (70_000, N))
    pd.DataFrame(x, columns=[*"abcdefgh"]).to_csv(tmp_path / "a.csv")
    hd.summarize(tmp_path / "a.csv", checkpoint=tmp_path / "checkpoint")
    slabs.clear()
    resumed = hd.summarize(tmp_path / "a.csv", checkpoint=tmp_path / "checkpoint")
    np.testing.assert_allclose(resumed.gram, gram_of(x.T))
    assert "summed" not in slabs


GRID = xr.DataArray(noise(N, N, N), dims=("time", "lat", "lon"))
SIDE = np.arange(1.0, N + 1)
CHANGES = [
    {"variable": "pr"},
    {"sample_dim": "lat"},
    {"samples": range(7)},
    {"drop_samples": 0},
    {"drop_samples": 1},
    {"groups": np.arange(N) % 2},
    {"groups": np.arange(N) // 4},
    {"weights": "area"},
    {"weights": xr.DataArray(SIDE, dims="lon")},
    {"standardize": True},
    {"nan_policy": "omit"},
    {"missing_value": 9.0},
    {"structures": [hd.Diagonal()]},
    {"structures": [hd.Intraclass()]},
    {"structures": [hd.Blocks("area")]},
    {"structures": [hd.Blocks(xr.DataArray(SIDE, dims="lon"))]},
    {"structures": [hd.Known(xr.DataArray(SIDE, dims="lat"))]},
    {"structures": [hd.Known(xr.DataArray(SIDE, dims="lon"))]},
    {"structures": [hd.Subspaces([np.repeat(SIDE, N)])]},
    {"structures": [hd.Subspaces([np.tile(SIDE, N)])]},
]


def test_any_one_option_changes_what_a_checkpoint_is_for(tmp_path):
    path = tmp_path / "a.nc"
    xr.Dataset({"tas": GRID, "pr": 10 * GRID, "area": ("lat", SIDE)}).to_netcdf(path)
    calls = [{"variable": "tas"} | change for change in [{}, *CHANGES]]
    for number, call in enumerate(calls):
        hd.summarize(path, checkpoint=tmp_path / str(number), **call)
    for (number, _), (_, other) in itertools.permutations(enumerate(calls), 2):
        if number == 0 or other is calls[number - 1]:
            refused_checkpoint(path, tmp_path / str(number), **other)


def test_rewritten_weights_and_fill_values_are_noticed(tmp_path):
    weights = stored(tmp_path / "w.zarr", np.ones(P))
    hd.summarize(X, weights=weights, checkpoint=tmp_path / "weighted")
    weights[7] = 2
    refused_checkpoint(X, tmp_path / "weighted", weights=weights)

    stored(tmp_path / "a.zarr", X, chunks=(4, P), fill_value=0.0)
    (tmp_path / "a.zarr/c/1/0").unlink()
    with pytest.warns(hd.AssumptionWarning):
        hd.summarize(tmp_path / "a.zarr", checkpoint=tmp_path / "filled")
    metadata = tmp_path / "a.zarr/zarr.json"
    metadata.write_text(metadata.read_text().replace('"fill_value": 0.0', '"fill_value": 5.0'))
    refused_checkpoint(tmp_path / "a.zarr", tmp_path / "filled")


SQUARE = xr.DataArray(noise(30, 12, 12) * np.repeat([1, 3], 6), dims=("time", "lat", "lon"))
SQUARE = SQUARE.assign_coords(lat=np.arange(12), lon=np.arange(12))
HALVES = np.repeat([1.0, 9.0], 6)


@pytest.mark.parametrize("kind", [hd.Blocks, hd.Known, lambda values: hd.Subspaces([values])])
def test_the_same_values_on_other_dimensions_or_labels_are_another_structure(kind, tmp_path):
    full = xr.DataArray(np.tile(HALVES, (12, 1)), dims=("lat", "lon"))
    structures = [
        kind(xr.DataArray(HALVES, dims="lon")),
        kind(xr.DataArray(HALVES, dims="lat")),
        kind(xr.DataArray(HALVES, {"lon": np.arange(12)[::-1] * 5 % 12})),
        kind(full),
        kind(full.rename(lat="lon", lon="lat")),
    ]
    assert len({structure.key for structure in structures}) == len(structures)
    hd.summarize(SQUARE, structures=structures).save(tmp_path / "all")
    for structure in structures:
        alone = hd.structure_test(SQUARE, structure).statistic
        assert hd.structure_test(tmp_path / "all", structure).statistic == pytest.approx(alone)
    with pytest.raises(hd.InputError, match="does not hold"):
        hd.structure_test(hd.summarize(SQUARE, structures=structures[:1]), structures[1])


def test_values_in_the_order_of_the_features_are_one_structure_in_any_form():
    genes, variances = [f"g{number}" for number in range(P)], np.linspace(1, 2, P)
    data, series = labelled(X).assign_coords(gene=genes), pd.Series(variances, genes)
    forms = [
        variances,
        da.from_array(variances, 50),
        series,
        xr.DataArray(variances, {"gene": genes}),
    ]
    expected = hd.structure_test(X, hd.Known(variances)).statistic
    for first in forms:
        summary = hd.summarize(data, structures=[hd.Known(first)])
        for form in forms:
            assert hd.structure_test(summary, hd.Known(form)).statistic == pytest.approx(expected)
        with pytest.raises(hd.InputError, match="does not hold"):
            hd.structure_test(summary, hd.Known(pd.Series(variances, genes[::-1])))


def test_a_labelled_matrix_or_basis_is_matched_to_the_features_by_name():
    genes, order = np.array([f"g{n}" for n in range(P)]), np.random.default_rng(0).permutation(P)
    data, root = labelled(X).assign_coords(gene=genes), noise(P, P, seed=1) / 10
    basis, covariance = np.linalg.qr(root[:, :2])[0], root @ root.T
    for kind, plain, named in [
        (hd.Known, covariance, pd.DataFrame(covariance, genes, genes).iloc[order, order]),
        (hd.Subspaces, basis, pd.DataFrame(basis, genes).iloc[order]),
        (hd.Subspaces, basis[:, 0], pd.Series(basis[:, 0], genes).iloc[order]),
    ]:
        expected = hd.structure_test(X, kind(plain)).statistic
        assert hd.structure_test(data, kind(named)).statistic == pytest.approx(expected)
        with pytest.warns(hd.AssumptionWarning, match="applied by position"):
            hd.structure_test(X, kind(named))


@given(st.integers(1, P), st.integers(0, 2**16), st.sampled_from(["f4", "f8"]))
def test_the_same_features_do_not_add_in_any_chunks_order_or_type(width, seed, dtype):
    x, order = X.astype("f4"), np.random.default_rng(seed).permutation(P)
    again = da.from_array(x[:, order].astype(dtype), (N, width))
    with pytest.raises(hd.InputError, match="same features"):
        hd.summarize([noise(N, 9, seed=1), x], sample_dim=0) + hd.summarize(again)


def test_features_are_known_through_sums_selections_scalings_and_files(tmp_path):
    a, b = hd.summarize(X[:, :50]), hd.summarize(X[:, 50:])
    (a + b).save(tmp_path / "both")
    both, rows = hd.load_summary(tmp_path / "both"), range(5)
    for left, right in [
        (a, a),
        (both, b),
        (both, hd.summarize(X)),
        (both.select(rows), a.select(rows)),
        (a.select(rows), hd.summarize(X[:5, :50])),
        (a, hd.summarize(X[:, :50], standardize=True)),
        (a, hd.summarize(X[:, :50], weights=2)),
        (a, hd.Summary.from_gram(a.gram, 50)),
    ]:
        with pytest.raises(hd.InputError, match="same features"):
            left + right


def test_rare_variants_in_other_samples_are_other_features():
    parts = np.split(np.eye(63, dtype="i1")[:, :60], 20, axis=1)
    with pytest.warns(hd.AssumptionWarning):  # of the samples without any variant
        whole, each = (
            hd.summarize(parts, sample_dim=0),
            [hd.summarize(x, sample_dim=0) for x in parts],
        )
    assert whole.audit.n_repeated_parts == 0
    np.testing.assert_allclose(sum(each).gram, whole.gram, atol=1e-12)


def test_a_part_that_is_given_twice_warns(tmp_path):
    path = as_store(X, tmp_path)
    with pytest.warns(hd.AssumptionWarning, match="same features as another: 1"):
        hd.summarize([path, path / "v"])


@pytest.mark.parametrize("options", [{"standardize": True}, {"weights": 2}])
def test_a_sum_of_features_that_were_scaled_differently_warns(options):
    other = noise(N, P, seed=1)
    with pytest.warns(hd.AssumptionWarning, match="and the other is not"):
        hd.summarize(X) + hd.summarize(other, **options)
    assert (hd.summarize(X, **options) + hd.summarize(other, **options)).n_features == 2 * P


def test_a_second_pass_takes_only_the_data_of_its_summary(tmp_path):
    weights, nudged = np.linspace(1, 2, P), X.copy()
    nudged[3, 77] += 0.1
    hd.summarize(X, weights=weights).save(tmp_path / "summary")
    for summary in (whole := hd.load_summary(tmp_path / "summary"), whole.select(range(1, 7))):
        result = hd.pca(summary, 1, method="conventional")
        maps = result.components_from(X, weights=weights).to_numpy()
        own = (X * weights)[summary.samples]
        np.testing.assert_allclose((own - own.mean(axis=0)) @ maps.T, result.scores)
        for data, given_weights in [(nudged, weights), (X[::-1], weights), (X, weights[::-1])]:
            with pytest.raises(hd.InputError, match="not the data that the summary was made of"):
                result.components_from(data, weights=given_weights)
            with pytest.raises(hd.InputError, match="not the data that the summary was made of"):
                result.transform(X, data=data, weights=given_weights)


@pytest.mark.parametrize("form", ["numpy", "zarr", "npy", "zarr behind dask", "zarr behind xarray"])
def test_data_that_is_rewritten_before_the_second_pass_is_refused(form, tmp_path):
    x = X.copy()
    result = hd.pca(FORMS[form](x, tmp_path), 1)
    x[:] = noise(N, P, seed=1)
    FORMS[form](x, tmp_path)
    with pytest.raises(hd.InputError, match="has changed since"):
        result.components.compute()


def test_values_or_weights_that_are_changed_in_place_before_the_second_pass_are_refused(tmp_path):
    labelled(X).to_netcdf(tmp_path / "a.nc")
    loaded, columns, weights = xr.load_dataarray(tmp_path / "a.nc"), sparse.csc_array(X), np.ones(P)
    for data, options, values in [
        (loaded, {}, loaded.values),
        (columns, {}, columns.data),
        (X, {"weights": weights}, weights),
    ]:
        result = hd.pca(hd.summarize(data, **options), 1)
        values *= 100
        with pytest.raises(hd.InputError, match="has changed since"):
            result.components.compute()


@pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")  # of the large value
def test_a_second_pass_allows_for_rounding():
    large, single = X.copy(), (X + 280).astype("f4")
    large[0, 0] = 1e6
    for summary, data in [
        (hd.summarize(large).select(range(1, N)), large),
        (hd.summarize(X + 280), single),
        (hd.Summary.from_gram((y := single - 270) @ y.T, P), y),
    ]:
        result = hd.pca(summary, 1, method="conventional")
        assert np.linalg.norm(result.components_from(data)) == pytest.approx(1, abs=1e-3)
        with pytest.raises(hd.InputError, match="not the data"):
            result.components_from(data + noise(N, P, seed=1))
