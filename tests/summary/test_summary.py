"""A summary can be cut down, added, stored and made from a Gram matrix."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import hdcov_dask as hd
from hdcov_dask.summary import uncentred_gram


@pytest.fixture
def data():
    values = np.random.default_rng(0).normal(size=(12, 200)) + 5
    coords = {
        "time": pd.date_range("2020-01-01", periods=12),
        "group": ("time", list("ab") * 6),
        "gram": ("time", np.arange(12.0)),
        "a/b ü": ("time", np.array(["=1", None] * 6, dtype=object)),
    }
    return xr.DataArray(values, coords, ("time", "gene"))


def assert_same_numbers(one, other):
    assert (one.n_samples, one.n_features) == (other.n_samples, other.n_features)
    np.testing.assert_allclose(one.gram, other.gram, atol=1e-9)
    np.testing.assert_allclose(uncentred_gram(one), uncentred_gram(other), 1e-12)


@pytest.mark.parametrize("rows", [[7, 0, 3, -1, 5], np.arange(12) % 2 == 0])
def test_select_equals_the_summary_of_those_samples(data, rows):
    chosen = hd.summarize(data).select(rows)
    assert_same_numbers(chosen, hd.summarize(data[rows]))
    np.testing.assert_array_equal(chosen.samples["group"], data["group"][rows])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([0, 1, 2], "at least 4"),
        ([0, 1, 2, 12], "between 0 and 11"),
        ([0, 1, 2, -12], "twice"),
        ([True] * 11, "mask of length 12"),
        (["a"] * 4, "isin"),
    ],
)
def test_bad_selection(data, rows, message):
    with pytest.raises(hd.InputError, match=message):
        hd.summarize(data).select(rows)


def test_sum_equals_the_summary_of_all_features(data):
    parts = [hd.summarize(data[:, start : start + 70]) for start in (0, 70, 140)]
    assert_same_numbers(sum(parts), hd.summarize(data))


def test_summaries_of_other_samples_do_not_add(data):
    summary = hd.summarize(data)
    for other in (data[:8], data[::-1], data.assign_coords(group=("time", list("ba") * 6))):
        with pytest.raises(hd.InputError, match="same samples"):
            summary + hd.summarize(other)


def test_selections_of_unnamed_samples_do_not_add_unless_equal(data):
    summary = hd.summarize(data.values)
    with pytest.raises(hd.InputError, match="same samples"):
        summary.select(range(6)) + summary.select(range(6, 12))


def test_from_gram_takes_centred_and_uncentred_products(data):
    x = data.values
    assert_same_numbers(hd.Summary.from_gram(x @ x.T, n_features=200), hd.summarize(x))
    centred = hd.Summary.from_gram(hd.summarize(x).gram, n_features=200)
    assert hd.identity_test(centred).statistic == pytest.approx(hd.identity_test(x).statistic)
    with pytest.raises(hd.InputError, match="does not know the origin"):
        uncentred_gram(centred)


@pytest.mark.parametrize(
    ("gram", "message"),
    [
        (np.ones((5, 6)), "square"),
        (np.eye(3), "At least 4"),
        (np.eye(5) * np.nan, "NaN"),
        (np.tri(5), "not symmetric"),
        (1 - np.eye(5), "not distances"),
        (np.ones((5, 5)), "no variance"),
    ],
)
def test_bad_gram(gram, message):
    with pytest.raises(hd.InputError, match=message):
        hd.Summary.from_gram(gram, n_features=10)


def test_saved_summary_opens_here_and_in_xarray(data, tmp_path):
    summary, path = hd.summarize(data, groups="group", structures=[hd.Diagonal()]), tmp_path / "s"
    summary.save(path)
    loaded = hd.load_summary(path)
    np.testing.assert_array_equal(loaded.gram, summary.gram)
    assert_same_numbers(loaded, summary)
    assert loaded.audit == summary.audit
    xr.testing.assert_equal(loaded.samples.drop_vars("a/b ü"), summary.samples.drop_vars("a/b ü"))
    assert list(loaded.samples["a/b ü"].values[:2]) == ["=1", ""]
    assert hd.diagonal_test(loaded, groups="group") == hd.diagonal_test(data, groups="group")

    opened = xr.open_zarr(path)
    assert opened.attrs["format_version"] == 2
    np.testing.assert_array_equal(opened["gram"], summary.gram)


def test_save_replaces_a_summary_and_nothing_else_unasked(data, tmp_path):
    summary = hd.summarize(data)
    summary.save(tmp_path / "s")
    summary.select(range(6)).save(tmp_path / "s")
    assert hd.load_summary(tmp_path / "s").n_samples == 6

    zarr.create_array(tmp_path / "data", data=data.values)
    with pytest.raises(hd.InputError, match="exists"):
        summary.save(tmp_path / "data")
    with pytest.raises(hd.InputError, match="other files"):
        summary.save(tmp_path, overwrite=True)
    summary.save(tmp_path / "data", overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "s"]


def test_damaged_newer_and_foreign_stores_are_refused(data, tmp_path):
    hd.summarize(data).save(tmp_path / "s")
    shutil.copytree(tmp_path / "s", tmp_path / "newer")
    zarr.open_group(tmp_path / "newer").attrs["format_version"] = 99
    (tmp_path / "s" / "gram" / "0.0").unlink()
    for name, message in (("s", "damaged"), ("newer", "upgrade"), ("nothing", "not a saved")):
        with pytest.raises(hd.InputError, match=message):
            hd.load_summary(tmp_path / name)


def test_pickled_summary_holds_no_data():
    x = np.random.default_rng(0).normal(size=(8, 100_000))
    pickled = pickle.dumps(hd.summarize(x))
    assert len(pickled) < 10_000
    assert_same_numbers(pickle.loads(pickled), hd.summarize(x))


def test_gram_is_read_only(data):
    with pytest.raises(ValueError, match="read-only"):
        hd.summarize(data).gram[0, 0] = 1


@pytest.mark.parametrize("name", ["s", "gram", "sample"])
def test_a_summary_may_be_named_as_one_of_its_arrays(data, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hd.summarize(data).save(name)
    assert_same_numbers(hd.load_summary(name), hd.summarize(data))
