"""Keeping some of the features."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import hdcov_dask as hd
from tests.inputs import N, check, field, noise, refused, rows, saved

KEEP = np.arange(30) % 3 > 0
GENES = [f"gene{n}" for n in range(30)]
TABLE = pd.DataFrame(noise(N, 30), columns=GENES)
OCEAN = (field().isel(time=0, drop=True) > -0.5).rename("ocean")


@pytest.mark.parametrize(
    "form",
    [np.asarray, sparse.csr_array, lambda x: da.from_array(x, (3, 7)), pd.DataFrame],
    ids=["numpy", "sparse", "dask", "frame"],
)
@pytest.mark.parametrize("dtype", ["i1", "i8", "f4"])
def test_a_mask_equals_cutting_the_data(form, dtype):
    x = (30 * noise(N, 30)).astype(dtype) + (2**40 if dtype == "i8" else 0)
    for mask in (KEEP, KEEP.tolist(), 3 * KEEP, np.where(KEEP, 1, np.nan), da.from_array(KEEP, 4)):
        assert (
            check(form(x), x[:, KEEP] - x[0, KEEP] * (dtype == "i8"), mask=mask).audit.n_masked
            == 10
        )


def test_what_is_masked_may_hold_anything():
    x = noise(N, 30)
    x[2, 0], x[3, 3], x[:, 6] = np.nan, np.inf, 1
    assert check(x, x[:, KEEP], mask=KEEP).audit.warnings == ()


def test_masks_on_a_grid(tmp_path):
    data, expected = field(), rows(field())[:, OCEAN.to_numpy().ravel()]
    turned = OCEAN.T.isel(lat=slice(None, None, -1))
    turned.astype("i1").expand_dims(time=1).to_netcdf(tmp_path / "mask.nc")
    np.save(tmp_path / "mask.npy", OCEAN.to_numpy())
    for mask in (
        turned,
        tmp_path / "mask.nc",
        str(tmp_path / "mask.npy"),
        saved(turned, tmp_path / "m"),
    ):
        check(data, expected, mask=mask)
    store = saved(xr.merge([data, OCEAN]), tmp_path / "both.zarr")
    check(store, expected, mask="ocean")
    check(data, rows(data.sel(lat=slice(0, None))), mask=data["lat"] > 0)
    refused("different labels along 'lat'", data, mask=OCEAN.assign_coords(lat=OCEAN["lat"] + 1))


def test_masks_by_name(tmp_path):
    by_name, names = pd.Series(KEEP, GENES)[::-1], np.array(GENES)[KEEP].tolist()
    files = {name: tmp_path / name for name in ("names.txt", "pairs.csv", "plain.txt")}
    files["names.txt"].write_text("\n".join(names[::-1]))
    by_name.to_csv(files["pairs.csv"], header=["keep"])
    files["plain.txt"].write_text("\n".join(map(str, 1 * KEEP)))
    for mask in (by_name, names, *files.values()):
        check(TABLE, TABLE.to_numpy()[:, KEEP], mask=mask)
    with pytest.warns(hd.AssumptionWarning, match="names 'other', which the data does not"):
        check(TABLE, TABLE.to_numpy()[:, KEEP], mask=[*names, "other"])


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (KEEP[1:], "there are 30 features"),
        (np.zeros(30), "30 masked"),
        (["a", "b"], "No name in the mask"),
        ("absent.nc", "neither a file nor a variable"),
        (np.array(GENES), r"tolist\(\)"),
    ],
    ids=["short", "empty", "names", "absent", "text"],
)
def test_bad_masks(mask, message):
    refused(message, TABLE, mask=mask)


def test_a_second_pass_keeps_the_mask(tmp_path):
    x, new = noise(N, 30), noise(3, 30, seed=1)
    summary, cut = hd.summarize(x, mask=KEEP), hd.pca(x[:, KEEP], 2)
    maps = hd.pca(summary, 2).components.to_numpy()
    assert np.isnan(maps[:, ~KEEP]).all()
    np.testing.assert_allclose(maps[:, KEEP], cut.components)
    np.testing.assert_allclose(hd.pca(summary, 2).transform(new), cut.transform(new[:, KEEP]))
    summary.save(tmp_path / "summary")
    loaded = hd.pca(tmp_path / "summary", 2)
    with pytest.raises(hd.InputError, match="same weights, mask"):
        loaded.components_from(x)
    np.testing.assert_allclose(loaded.components_from(x, mask=KEEP), maps)


def test_a_checkpoint_is_for_one_mask(tmp_path):
    x = noise(N, 30)
    for _ in range(2):
        check(x, x[:, KEEP], mask=KEEP, checkpoint=tmp_path)
    for options in ({}, {"mask": ~KEEP}, {"weights": KEEP}):
        refused("other data or options", x, checkpoint=tmp_path, **options)
