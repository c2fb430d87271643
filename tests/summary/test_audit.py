"""The warnings about samples that are not independent, or grossly unlike the rest."""

import numpy as np
import pytest
import xarray as xr

import hdcov_dask as hd
from hdcov_dask.core.design import Design
from hdcov_dask.maths.independence import duplicates, serial_correlation
from hdcov_dask.maths.neighbours import gross_outliers
from tests.inputs import field, gram_of, noise


def autoregressive(n, p, rho):
    x = noise(n, p)
    for t in range(1, n):
        x[t] = rho * x[t - 1] + np.sqrt(1 - rho**2) * x[t]
    return x


INDEPENDENT = {
    "noise": lambda rng, n: rng.normal(size=(n, 200)),
    "spiked": lambda rng, n: rng.normal(size=(n, 200)) * np.r_[100, 30, np.ones(198)],
    "heavy tails": lambda rng, n: rng.standard_cauchy(size=(n, 50)),
    "lognormal spike": lambda rng, n: rng.lognormal(0, 2, (n, 1)) + rng.normal(size=(n, 50)),
}


@pytest.mark.parametrize("kind", INDEPENDENT)
def test_no_false_alarms(kind):
    rng = np.random.default_rng(0)
    for n in [4, 5, 8, 12, 30, 60, 100] * 40:
        gram = gram_of(INDEPENDENT[kind](rng, n))
        assert serial_correlation(gram, Design.of(np.arange(n) % (2 if n > 8 else 1))) is None
        assert serial_correlation(gram, Design.one_group(n)) is None
        assert not duplicates(gram)


def test_one_outlying_pair_of_neighbours_is_no_series():
    x = noise(100, 2000)
    x[40:42] += 10 * noise(2000, seed=1)
    assert serial_correlation(gram_of(x), Design.one_group(100)) is None


@pytest.mark.parametrize(("n", "rho"), [(16, 0.5), (60, 0.1), (200, 0.5), (200, -0.5)])
def test_a_time_series_warns(n, rho):
    with pytest.warns(hd.AssumptionWarning, match="Neighbouring samples are correlated"):
        audit = hd.summarize(autoregressive(n, 2000, rho)).audit
    assert audit.serial_correlation == pytest.approx(rho, abs=2 / n + 0.01)


def test_batches_warn_unless_they_are_the_groups():
    batch = np.repeat(np.arange(4), 8)
    x = noise(32, 1000) + noise(4, 1000, seed=1)[batch] / 2
    with pytest.warns(hd.AssumptionWarning, match="batches"):
        hd.summarize(x)
    assert hd.summarize(x, groups=batch).audit.serial_correlation is None


def test_a_series_warns_within_groups_that_alternate():
    with pytest.warns(hd.AssumptionWarning, match="Neighbouring"):
        hd.summarize(autoregressive(40, 1000, 0.8), groups=np.arange(40) % 2)


@pytest.mark.parametrize("sample_dim", [("member", "time"), ("time", "member")])
def test_the_series_of_an_ensemble_warn_in_either_order(sample_dim):
    x = autoregressive(12, 2000, 0.7).reshape(12, 4, 500)
    with pytest.warns(hd.AssumptionWarning, match="Neighbouring"):
        hd.summarize(xr.DataArray(x, dims=("time", "member", "x")), sample_dim=sample_dim)


def test_duplicates_are_named_and_stay_in_the_audit(tmp_path):
    data = field()
    data[5] = data[1].astype(np.float32)
    with pytest.warns(hd.AssumptionWarning, match="'2001-02-01' and '2001-06-01' are duplicates"):
        summary = hd.summarize(data)
    summary.save(tmp_path / "summary")
    assert hd.load_summary(tmp_path / "summary").audit == summary.audit
    assert summary.select(np.arange(5)).audit.warnings == ()


def test_samples_that_are_merely_close_are_no_duplicates():
    x = noise(8, 500) + 1e6
    x[5] = x[1] + noise(500, seed=1) / 1000
    assert hd.summarize(x).audit.duplicates == ()


def test_sums_selections_and_files_keep_the_groups(tmp_path):
    groups = np.repeat([0, 1], 20)
    x, y = noise(2, 40, 400) + groups[:, None]
    first, second = hd.summarize(x, groups=groups), hd.summarize(y, groups=groups)
    first.select(range(2, 40)).save(tmp_path / "chosen")
    with pytest.warns(hd.AssumptionWarning, match="Neighbouring"):
        ungrouped = hd.summarize(y)
    loaded = hd.load_summary(tmp_path / "chosen")
    for summary in (first + second, ungrouped + first, loaded, loaded.select(range(36))):
        assert summary.audit.warnings == ()


def test_a_series_is_still_seen_within_the_groups_of_a_sum():
    x, groups = autoregressive(40, 1000, 0.8), np.repeat([0, 1], 20)
    with pytest.warns(hd.AssumptionWarning, match="Neighbouring"):
        first, second = (hd.summarize(half, groups=groups) for half in np.hsplit(x, 2))
    assert (first + second).select(range(36)).audit.serial_correlation > 0.5


@pytest.mark.parametrize("value", [1e9, 1e12, 1e20, 9.97e36])
@pytest.mark.parametrize("places", [(2, 5), (2, slice(None)), ([0, 2, 3, 5, 7], [1, 2, 3, 4, 5])])
def test_huge_values_make_no_duplicates(value, places):
    x = noise(8, 60)
    x[places] = value
    with pytest.warns(hd.AssumptionWarning, match="'2'.*missing_value"):
        summary = hd.summarize(x)
    for derived in (
        summary,
        summary + hd.summarize(noise(8, 60, seed=1)),
        summary.select(range(7)),
    ):
        assert derived.audit.duplicates == ()
        assert "2" in derived.audit.huge


@pytest.mark.parametrize("kind", ["wild scales", "mostly empty"])
def test_true_duplicates_are_not_taken_for_the_work_of_huge_values(kind):
    x = noise(12, 60) * np.r_[1e9, np.ones(59)]
    if kind == "mostly empty":
        x = (noise(12, 60) > 1) * (np.arange(12) > 7)[:, None]
        x[-1] = ~x[-2]  # so that no feature is constant
    x[3] = x[1]
    with pytest.warns(hd.AssumptionWarning, match="duplicates"):
        first, second = (hd.summarize(half) for half in np.hsplit(x, 2))
    for audit in (first.audit, (first + second).audit):
        assert (audit.swamped, audit.huge) == (False, ())
        assert "3" in [later for _, later in audit.duplicates]


def test_samples_that_differ_only_in_the_lesser_part_of_a_sum_are_no_duplicates():
    large = 1e9 * noise(8, 60)
    large[5] = large[2]
    with pytest.warns(hd.AssumptionWarning, match="duplicates"):
        audit = (hd.summarize(large) + hd.summarize(noise(8, 60, seed=1))).audit
    assert (audit.swamped, audit.duplicates) == (True, ())


def test_what_a_huge_value_has_swamped_cannot_be_selected():
    x = noise(8, 60)
    x[0, 5] = 1e9
    with pytest.warns(hd.AssumptionWarning, match="missing_value"):
        summary = hd.summarize(x)
    with pytest.raises(hd.InputError, match="drop_samples"):
        summary.select(range(1, 8))


@pytest.mark.parametrize("bad", [[2], [2, 5], [0, 2, 5]])
@pytest.mark.parametrize("places", ["same", "different"])
def test_gross_outliers_are_named_and_both_remedies_work(bad, places, tmp_path):
    x = noise(8, 60)
    x[bad, bad if places == "different" else 0] = -9999
    with pytest.warns(hd.AssumptionWarning, match="'2'.*dominate.*missing_value.*drop_samples"):
        summary = hd.summarize(x)
    assert summary.audit.huge == tuple(map(str, bad))
    summary.save(tmp_path / "summary")
    assert hd.load_summary(tmp_path / "summary").audit == summary.audit
    assert (summary + hd.summarize(noise(8, 60, seed=1))).audit.huge == summary.audit.huge
    assert summary.select(np.setdiff1d(range(8), bad)).audit.warnings == ()
    assert hd.summarize(x, drop_samples=bad).audit.warnings == ()
    assert hd.summarize(x, missing_value=-9999, nan_policy="omit").audit.warnings == ()


def test_a_gross_outlier_hides_no_duplicates():
    x = noise(10, 60)
    x[2, 0], x[7] = -9999, x[4]
    with pytest.warns(hd.AssumptionWarning):
        audit = hd.summarize(x).audit
    assert (audit.huge, audit.swamped, audit.duplicates) == (("2",), False, (("4", "7"),))


@pytest.mark.parametrize("name", ["huge.nc", "nines.nc"])
def test_undeclared_codes_are_named(reference, name):
    with pytest.warns(hd.AssumptionWarning, match="missing_value.*drop_samples"):
        assert hd.summarize(reference / "cases" / name).audit.huge == ("2",)


ORDINARY = {
    "one dominant spike": lambda rng, n: rng.normal(size=(n, 50)) * np.r_[1000, np.ones(49)],
    "t(5) samples": lambda rng, n: rng.normal(size=(n, 50)) / rng.chisquare(5, (n, 1)) ** 0.5,
    "t(3) features": lambda rng, n: rng.standard_t(3, (n, 50)),
    "lognormal": lambda rng, n: rng.lognormal(0, 1.5, (n, 200)),
    "a distant group": lambda rng, n: rng.normal(size=(n, 50)) + 1e3 * (np.arange(n) < 4)[:, None],
    "mostly identical": lambda rng, n: rng.normal(size=(n, 50)) * (np.arange(n) < 2)[:, None],
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_samples_are_not_gross(kind):
    rng = np.random.default_rng(0)
    for n in [8, 12, 30, 100] * 25:
        assert not gross_outliers(gram_of(ORDINARY[kind](rng, n))).any()


def test_real_samples_are_not_gross_until_one_holds_a_code(expression):
    rng = np.random.default_rng(0)
    for data in expression.values():
        for n in [4, 6, 20, 60] * 5:
            x = rng.choice(data.values, n, replace=False)
            assert not gross_outliers(gram_of(x)).any()
            assert not gross_outliers(gram_of(2**x)).any()
            x[1, 0] = -9999
            assert np.flatnonzero(gross_outliers(gram_of(x))).tolist() == [1]
