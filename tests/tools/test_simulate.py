import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import stats

from hdcov_dask.core.errors import InputError
from hdcov_dask.tools import simulate as module
from hdcov_dask.tools.simulate import simulated, write_simulation
from tests.commands import run


@pytest.mark.parametrize(
    ("dtype", "mean", "variance"), [("float32", 0, 1), ("float64", 0, 1), ("int8", 1, 0.5)]
)
def test_the_default_is_white_noise(dtype, mean, variance):
    x = simulated(20_001, 23, dtype=dtype, chunk_features=5).to_numpy()
    assert x.dtype == dtype
    np.testing.assert_allclose(x.mean(axis=0), mean, atol=0.035)
    np.testing.assert_allclose(np.cov(x.T), variance * np.eye(23), atol=0.05)


def test_float32_noise_is_normal_and_its_pairs_are_independent():
    x = simulated(64, 2**14, chunk_features=2**14).to_numpy().astype(float)
    assert stats.kstest(x.ravel(), "norm").pvalue > 0.001
    assert stats.kurtosis(x.ravel()) == pytest.approx(0, abs=0.02)
    for values in (x, x**2):
        assert np.abs(np.corrcoef(values) - np.eye(64)).max() < 5 / 2**7


def test_genotypes_are_in_hardy_weinberg_proportions():
    x = simulated(100, 10_000, dtype="int8").to_numpy()
    np.testing.assert_allclose(np.bincount(x.ravel()) / x.size, [0.25, 0.5, 0.25], atol=0.002)


@pytest.mark.parametrize(("dtype", "noise"), [("float32", 1), ("int8", 0.5)])
def test_spikes_and_shift_are_as_large_as_asked(dtype, noise):
    data = simulated(
        21_000, 503, spikes=[4, 2.5], n_groups=3, shift=6, dtype=dtype, chunk_features=64
    ).compute()
    groups = [data.values[data.group == name].astype(float) for name in ("g1", "g2", "g3")]
    assert [len(group) for group in groups] == [7000] * 3
    means = [group.mean(axis=0) for group in groups]
    for first, second in [(0, 1), (0, 2), (1, 2)]:
        distance = np.sum((means[first] - means[second]) ** 2) - 2 * 503 * noise / 7000
        assert distance == pytest.approx(6, rel=0.07)
    within = np.vstack([group - mean for group, mean in zip(groups, means, strict=True)])
    eigenvalues = np.linalg.eigvalsh(np.cov(within.T))[::-1]
    np.testing.assert_allclose(eigenvalues[:2], [4, 2.5], rtol=0.05)
    assert eigenvalues[2] < 1.4 * noise  # the Marchenko-Pastur edge is at 1.33


def test_batches_add_their_shift_beside_that_of_the_groups():
    noise = simulated(14, 50, dtype="float64")
    data = simulated(14, 50, n_groups=2, shift=6, n_batches=3, batch_shift=20, dtype="float64")
    assert list(data["batch"].values) == ["b1"] * 5 + ["b2"] * 5 + ["b3"] * 4
    means, group, batch = data.values - noise.values, data["group"].values, data["batch"].values
    expected = 6 * (group[:, None] != group) + 20 * (batch[:, None] != batch)
    np.testing.assert_allclose(((means[:, None] - means) ** 2).sum(axis=2), expected, atol=1e-12)


def test_batches_without_a_shift_only_label_the_samples():
    model = {"spikes": [30], "n_groups": 2, "shift": 6}
    labelled = simulated(12, 50, n_batches=3, **model)
    xr.testing.assert_identical(labelled.drop_vars("batch"), simulated(12, 50, **model))


def test_the_command_plants_batches(tmp_path):
    store = tmp_path / "x.zarr"
    run("simulate", store, "--samples=12", "--features=50", "--batches=3", "--batch-shift=20")
    expected = simulated(12, 50, n_batches=3, batch_shift=20)
    xr.testing.assert_equal(xr.open_zarr(store)["data"], expected)


def test_the_seed_alone_decides_the_values():
    first, again, other = (simulated(6, 50, chunk_features=7, seed=seed) for seed in (1, 1, 2))
    assert first.data.name == again.data.name != other.data.name
    np.testing.assert_array_equal(first.compute(scheduler="sync"), again.compute())
    assert not np.isin(first, other).any()


def test_any_part_of_a_billion_features_can_be_drawn():
    data = simulated(50, 10**9, spikes=[1e9 + 1])
    first, last = dask.compute(data.data[:, :1000], data.data[:, -1000:])
    assert np.corrcoef(first.mean(axis=1), last.mean(axis=1))[0, 1] > 0.99
    assert np.std(first - last) == pytest.approx(np.sqrt(2), rel=0.02)


def test_the_store_is_labelled_and_chunked_by_feature(tmp_path):
    data = simulated(10, 250_000, n_groups=2, shift=9)
    write_simulation(data, tmp_path / "x.zarr")
    stored = xr.open_zarr(tmp_path / "x.zarr")["data"]
    np.testing.assert_array_equal(stored, data)
    assert list(stored["sample"].values[[0, -1]]) == ["s01", "s10"]
    assert list(stored["group"].values) == list(data["group"].values)
    assert zarr.open_array(tmp_path / "x.zarr" / "data").chunks == (10, 100_000)


def test_the_bar_counts_every_feature(tmp_path, capsys):
    write_simulation(simulated(4, 250, chunk_features=100), tmp_path / "x.zarr", progress=True)
    assert "250/250" in capsys.readouterr().err


def test_a_failure_leaves_the_earlier_store_and_nothing_else(tmp_path, monkeypatch):
    earlier = simulated(4, 10)
    write_simulation(earlier, tmp_path / "x.zarr")

    def draw(self, block_id):
        if block_id[1] == 5:
            raise OSError("full")
        return np.ones((4, 2), "float32")

    expected = earlier.to_numpy()
    monkeypatch.setattr(module._Model, "draw", draw)
    with pytest.raises(OSError, match="full"):
        write_simulation(simulated(4, 40, chunk_features=2), tmp_path / "x.zarr", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["x.zarr"]
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "x.zarr")["data"], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_samples": 3}, "samples must be a whole number of at least 4"),
        ({"n_features": 1}, "features must be a whole number of at least 2"),
        ({"spikes": [1]}, "spike must lie strictly between 1 and"),
        ({"spikes": [2] * 11}, "need 11 features"),
        ({"spikes": [1000], "dtype": "int8"}, "cannot hold so strong"),
        ({"n_groups": 3}, "at most 2 groups"),
        ({"shift": 1}, "at least two"),
        ({"n_groups": 2, "shift": float("nan")}, "shift must lie"),
        ({"n_batches": 3}, "at most 2 batches"),
        ({"n_batches": 0}, "number of batches must be"),
        ({"n_groups": 2, "batch_shift": 1}, "between batches: ask for at least two"),
        ({"n_batches": 2, "batch_shift": -1}, "batch shift must lie"),
        ({"dtype": "int64"}, "Unknown dtype"),
        ({"chunk_features": 0}, "features in a chunk"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulated(**{"n_samples": 8, "n_features": 10} | options)
