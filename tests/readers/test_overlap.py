"""Parts of the data that hold some of the same features."""

import numpy as np
import pytest
import xarray as xr

import hdcov_dask as hd
from tests.inputs import saved

RNG = np.random.default_rng(0)
NAMES = [*"abcdefgh"]
GENES = xr.DataArray(
    RNG.normal(size=(8, 900)), {"sample": NAMES, "gene": [f"g{j}" for j in range(900)]}, name="x"
)
MAPS = xr.DataArray(
    RNG.normal(size=(8, 40, 60)),
    {"sample": NAMES, "lat": np.arange(40) / 3, "lon": 100 + np.arange(60)},
    name="tas",
)
CALLS = GENES.copy(data=RNG.binomial(2, 0.3, GENES.shape))
pytestmark = pytest.mark.filterwarnings("ignore:Features constant")

OVERLAPPING = {
    "one gene": [GENES[:, :500], GENES[:, 499:]],
    "another order": [GENES[:, :600], GENES[:, 300 + RNG.permutation(600)]],
    "one within the other": [GENES, GENES[:, 100:200]],
    "not neighbours": [GENES[:, :300], GENES[:, 600:], GENES[:, 290:600]],
    "another precision": [GENES[:, :500], GENES[:, 400:].astype(np.float32)],
    "genotypes": [CALLS[:, :500], CALLS[:, 480:]],
    "tiles": [MAPS[:, :21, :31], MAPS[:, :21, 30:], MAPS[:, 20:, :31], MAPS[:, 20:, 30:]],
    "a border over land": [
        own.where((own.lat < 5) | (own.lat > 12)) for own in (MAPS[..., :31], MAPS[..., 30:])
    ],
    "turned round": [MAPS[..., :35], MAPS[..., 30:].transpose("sample", "lon", "lat")],
    "labels in single precision": [
        MAPS[..., :35],
        MAPS[..., 30:].assign_coords(lat=MAPS.lat.astype(np.float32)),
    ],
    "packed": [MAPS[..., :35], MAPS[..., 30:].round(3)],
    "beside another variable": [(MAPS[..., :35] ** 2).rename("pr"), MAPS[..., :35], MAPS[..., 30:]],
    "rows without labels": [own.drop_vars("lat") for own in (MAPS[..., :35], MAPS[..., 30:])],
}
APART = {
    "a clean cut": [GENES[:, :500], GENES[:, 500:]],
    "two assays of the same genes": [GENES[:, :600], GENES[:, 300:] ** 2],
    "tiles": [MAPS[:, :20, :30], MAPS[:, :20, 30:], MAPS[:, 20:]],
    "a border that is empty": [
        own.where(own.lon != 130, 0) for own in (MAPS[..., :31], MAPS[..., 30:])
    ],
}


@pytest.mark.parametrize("parts", OVERLAPPING.values(), ids=OVERLAPPING)
def test_an_overlap_is_named_by_a_feature_that_is_in_it(parts):
    with pytest.warns(hd.AssumptionWarning, match="Parts of the data overlap"):
        named = hd.summarize(parts, sample_dim="sample").audit.shared_feature
    labels = dict(pair.split("=") for pair in named.replace("'", "").split(", "))

    def holds(part):
        own = {dim: part[dim].values for dim in labels}
        return all(
            text in own[dim] if dim == "gene" else np.isclose(own[dim], float(text)).any()
            for dim, text in labels.items()
        )

    assert sum(map(holds, parts)) >= 2


@pytest.mark.parametrize("parts", APART.values(), ids=APART)
def test_parts_without_the_same_values_draw_no_warning(parts):
    assert hd.summarize(parts, sample_dim="sample").audit.shared_feature is None


@pytest.mark.parametrize("option", ["mask", "weights"])
def test_the_overlap_can_be_taken_out(option):
    kept = np.arange(1000) // 100 != 5
    summary = hd.summarize([GENES[:, :500], GENES[:, 400:]], **{option: kept})
    np.testing.assert_allclose(summary.gram, hd.summarize(GENES).gram)


def test_the_doubt_is_found_in_files_and_is_kept(tmp_path):
    GENES[:, :500].to_pandas().to_csv(tmp_path / "one.csv")
    GENES[:, 450:].to_pandas().T.to_csv(tmp_path / "two.csv")
    for at, part in enumerate([MAPS[:, :25], MAPS[:, 20:]]):
        saved(part, tmp_path / f"tile{at}.zarr")
    for pattern in ("*.csv", "tile*.zarr"):
        with pytest.warns(hd.AssumptionWarning, match="overlap"):
            summary = hd.summarize(tmp_path / pattern)
        summary.save(tmp_path / "summary.zarr")
        added = hd.load_summary(tmp_path / "summary.zarr") + hd.summarize(GENES**3)
        assert added.audit.warnings == summary.audit.warnings
