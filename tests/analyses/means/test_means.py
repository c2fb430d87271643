"""The tests of two means."""

import itertools
import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import hdcov_dask as hd
from hdcov_dask.analyses.means import METHODS, holm
from tests import naive_spiked as naive


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def groups(rng):
    """Two groups that are large and alike enough for every method to keep quiet."""
    return naive.draw(rng, 27, 120, [300, 100]) + 1, naive.draw(rng, 32, 120, [300, 100]) + 1.1


def compare(x, y, **options):
    """Test two arrays through their Gram matrix, which spares a simulation the pass."""
    pooled = np.vstack([x, y])
    summary = hd.Summary.from_gram(pooled @ pooled.T, pooled.shape[1])
    return hd.mean_test(summary, ["x"] * len(x) + ["y"] * len(y), **options)


def rejections(draw, runs, rng, **options):
    tests = (compare(*draw(), n_resamples=199, rng=rng, **options) for _ in range(runs))
    return np.mean([test.pvalue <= 0.05 for test in tests])


@pytest.mark.parametrize("origin", ["zero", "pooled"])
@pytest.mark.parametrize("name", ["colon", "leukemia"])
def test_expected_aoshima_yata(name, origin, expression, expected):
    values = expected[name]["aoshima_yata"]
    with warnings.catch_warnings(action="ignore", category=hd.AssumptionWarning):
        result = hd.mean_test(expression[name], "group", method="aoshima_yata", origin=origin)
    assert dict(zip(result.groups, result.n_spikes, strict=True)) == values["n_spikes"]
    assert_allclose(result.statistic, values[f"origin_{origin}"], rtol=1e-8)


@pytest.mark.parametrize("counts", [(2, 2), (3, 1), (0, 0)])
@pytest.mark.parametrize("origin", ["zero", "pooled"])
def test_aoshima_yata_equals_the_formulas(groups, origin, counts):
    result = compare(*groups, method="aoshima_yata", origin=origin, n_spikes=counts)
    centre = np.vstack(groups).mean(axis=0) * (origin == "pooled")
    estimate, variance = naive.aoshima_yata(groups[0] - centre, groups[1] - centre, counts)
    assert_allclose(result.estimates["squared_distance_without_spikes"], estimate)
    assert_allclose(result.statistic, estimate / math.sqrt(variance))
    assert_allclose(result.pvalue, stats.norm.sf(result.statistic))


def test_ways_to_give_the_spike_counts(groups):
    for given, counts in [
        (None, (2, 2)),
        (3, (3, 3)),
        ([2, 3], (2, 3)),
        ({"y": 2, "x": 3}, (3, 2)),
    ]:
        assert compare(*groups, method="aoshima_yata", n_spikes=given).n_spikes == counts


def test_asymptotic_power_predicts_the_rejections(rng):
    # The formula needs a spike that is small beside n^2 times the standard error, here 3,400.
    def draw():
        return naive.draw(rng, 60, 400, [40]), naive.draw(rng, 60, 400, [40]) + math.sqrt(2 / 400)

    results = [compare(*draw(), method="aoshima_yata", n_spikes=1) for _ in range(300)]
    predicted = np.mean([result.power(2) for result in results])
    assert_allclose(np.mean([result.pvalue <= 0.05 for result in results]), predicted, atol=0.09)
    assert_allclose(results[0].power(0, alpha=0.01), 0.01)


def test_distance_equals_the_formula(rng):
    x, y = naive.draw(rng, 6, 40) + 5, 2 * naive.draw(rng, 8, 40) + 5.5
    result = compare(x, y, method="distance")
    assert_allclose(result.statistic, naive.distance_statistic(x, y))
    assert_allclose(10**result.log10_pvalue, stats.norm.sf(result.statistic))


@pytest.mark.parametrize("method", METHODS)
def test_every_result_has_the_squared_distance(groups, method):
    result = compare(*groups, method=method)
    assert_allclose(result.estimates["squared_distance"], naive.squared_distance(*groups))


@pytest.mark.parametrize(("sizes", "k"), [((4, 6), 0), ((6, 4), 2), ((5, 5), 1), ((4, 7), 3)])
def test_permutation_equals_the_enumeration(rng, sizes, k):
    x, y = naive.draw(rng, sizes[0], 40, [30]) + 5, naive.draw(rng, sizes[1], 40, [30]) + 5.3
    result = compare(x, y, n_spikes=k)
    null = result.null_distribution
    choices = itertools.combinations(range(sum(sizes)), len(x))
    assert_allclose(null[:, 0], naive.permutation_statistics(np.vstack([x, y]), choices))
    assert result.pvalue == pytest.approx(naive.pvalue_of_views(null))
    for j in range(k):
        assert_allclose(null[:, j], compare(x, y, n_spikes=j).null_distribution[:, -1])


@pytest.mark.parametrize("spreads", [[30], [300, 30], [1000, 300, 100]], ids=str)
def test_removing_spikes_equals_dropping_their_features(rng, spreads):
    scores = rng.standard_normal((30, len(spreads)))
    noise = naive.noise_beside(rng, scores)
    x, choices = np.hstack([scores * spreads, noise]), [rng.permutation(30)[:12] for _ in range(40)]
    options = {"n_spikes": len(spreads), "n_resamples": 1}
    results = [compare(x[one], np.delete(x, one, axis=0), **options) for one in choices]
    expected = naive.permutation_statistics(noise, choices)
    error = [result.estimates["statistic_without_spikes"] for result in results] - expected
    # The fit stops once a step gains four entries' noise, which is well under 2% of all of it.
    assert error.std() < math.sqrt(0.02) * expected.std()


def test_the_pvalue_weighs_the_views_as_documented(rng):
    for _ in range(20):
        result = compare(*naive.draw(rng, 10, 40, [30, 10]).reshape(2, 5, 40), n_spikes=3)
        assert result.pvalue == pytest.approx(naive.pvalue_of_views(result.null_distribution))


def test_drawn_permutations_approach_the_enumeration(rng):
    x, y = naive.draw(rng, 8, 60, [30]), naive.draw(rng, 10, 60, [30]) + 0.2
    exact = compare(x, y, n_spikes=1, n_resamples=10**5)
    drawn = compare(x, y, n_spikes=1, n_resamples=19_999, rng=rng)
    assert (len(exact.null_distribution), len(drawn.null_distribution)) == (43_758, 20_000)
    assert_allclose(drawn.pvalue, exact.pvalue, atol=0.015)


def test_a_seed_fixes_the_result(groups):
    one, again, other = (compare(*groups, rng=seed).null_distribution for seed in (1, 1, 2))
    assert np.array_equal(one, again)
    assert not np.array_equal(one, other)


@pytest.mark.parametrize("method", METHODS)
def test_origin_and_units_do_not_matter(groups, method, rng):
    x, labels = np.vstack(groups), [0] * 27 + [1] * 32
    plain = hd.mean_test(x, labels, method=method, rng=0)
    for moved in (x + 1e6 * rng.normal(size=120), 1e60 * x, 1e-60 * x):
        result = hd.mean_test(moved, labels, method=method, rng=0)
        assert_allclose([result.statistic, result.pvalue], [plain.statistic, plain.pvalue], 1e-6)


# With 1,000 runs a rate of 5% has a standard error of 0.7%.
def test_size_with_unequal_sizes_scales_and_directions(rng):
    def draw():
        return naive.draw(rng, 15, 200, [50, 16]), 1.5 * naive.draw(rng, 25, 200, [1, 1, 50, 16])

    assert 0.03 <= rejections(draw, 1000, rng) <= 0.075


def test_size_on_halves_of_one_colon_class(expression, rng):
    tumours = expression["colon"].values[expression["colon"]["group"] == "tumour"]
    summary, halves = hd.summarize(tumours), np.arange(len(tumours)) % 2
    tests = (
        hd.mean_test(summary, rng.permutation(halves), n_resamples=199, rng=rng)
        for _ in range(1000)
    )
    assert 0.03 <= np.mean([test.pvalue <= 0.05 for test in tests]) <= 0.075


def test_power_beside_strong_spikes(rng):
    def draw():
        x, y = (naive.draw(rng, n, 1000, [100, 32]) for n in (30, 45))
        return x, y + math.sqrt(6 / 1000)

    assert rejections(draw, 500, rng) >= 0.55
    assert rejections(draw, 100, rng, method="distance") < 0.35


@pytest.mark.parametrize("spike", [1e4, 1e6, 1e8])
def test_no_spike_is_strong_enough_to_hide_a_shift(rng, spike):
    x, y = naive.draw(rng, 30, 1000), naive.draw(rng, 30, 1000) + 0.15
    plain = compare(x, y, n_spikes=0, n_resamples=9).statistic
    x[:, 0], y[:, 0] = math.sqrt(spike) * rng.normal(size=(2, 30))
    spiked = compare(x, y, n_spikes=1, n_resamples=9).estimates["statistic_without_spikes"]
    assert_allclose(spiked, plain, rtol=0.2)


@pytest.mark.parametrize("others", [[], [10, 8]])
@pytest.mark.parametrize("squared_shift", [2000, 20_000])
def test_a_shift_that_counts_as_a_spike_is_seen_beneath_a_stronger(rng, squared_shift, others):
    x, y = (naive.draw(rng, 30, 1000, [1e7, *np.square(others)]) for _ in range(2))
    result = compare(x, y + math.sqrt(squared_shift / 1000), n_resamples=999, rng=rng)
    assert result.n_spikes == 2 + len(others)
    assert result.pvalue == 0.001
    assert f"1 of {result.n_spikes}" in repr(result)


def test_a_shift_along_a_spike_is_seen(rng):
    x, y = naive.draw(rng, 30, 300, [100]), naive.draw(rng, 30, 300, [100])
    y[:, 0] += 20
    result = compare(x, y, rng=rng)
    assert result.pvalue < 0.001
    assert result.statistic == result.estimates["statistic_with_spikes"]


def test_aoshima_yata_warns_of_small_groups_and_differing_spikes(groups):
    x, y = groups
    with pytest.warns(hd.AssumptionWarning, match="under 25 samples, and one has 24"):
        compare(x[:24], y, method="aoshima_yata", n_spikes=2)
    with pytest.warns(hd.AssumptionWarning, match="different directions"):
        compare(x, y[:, ::-1], method="aoshima_yata")


def test_noise_counted_as_a_spike_does_not_warn(rng):
    x, y = naive.draw(rng, 30, 1000), naive.draw(rng, 30, 1000)
    assert compare(x, y, method="aoshima_yata", n_spikes=(1, 0)).estimates["spike_agreement"] == 0


@pytest.mark.parametrize("method", METHODS)
def test_two_stores_equal_one_with_labels(groups, method, tmp_path):
    paths = tmp_path / "x.zarr", tmp_path / "y.zarr"
    for group, path, width in zip(groups, paths, (50, 17), strict=True):
        data = xr.DataArray(group, {"gene": np.arange(120)}, ("sample", "gene"), name="level")
        data.chunk(gene=width).to_zarr(path, consolidated=False)
    options = {"method": method, "origin": "zero", "rng": 0}
    joined = compare(*groups, **options)
    for given in (paths, groups, [{"case": groups[0], "control": paths[1]}]):
        result = hd.mean_test(*given, **options)
        assert_allclose([result.statistic, result.pvalue], [joined.statistic, joined.pvalue])
    assert (result.groups, result.group_sizes) == (("case", "control"), (27, 32))


def test_two_stores_must_have_the_same_features(groups):
    with pytest.raises(hd.InputError, match="features"):
        hd.mean_test(groups[0], groups[1][:, 1:])
    x, y = (xr.DataArray(g, {"gene": np.arange(120)}, ("sample", "gene")) for g in groups)
    with pytest.raises(hd.InputError, match=r"features|gene"):
        hd.mean_test(x, y.assign_coords(gene=y["gene"] + 1))


def test_two_table_files(groups, tmp_path):
    paths = {"x": tmp_path / "x.csv", "y": tmp_path / "y.csv"}
    for group, (name, path) in zip(groups, paths.items(), strict=True):
        pd.DataFrame(group).add_prefix("gene").add_prefix(name, axis=0).to_csv(path)
    result = hd.mean_test(paths, method="distance", sample_dim="rows")
    assert_allclose(result.statistic, compare(*groups, method="distance").statistic)


def test_parts_of_the_features_are_not_taken_for_groups(groups):
    x = groups[0]
    for parts in (np.hsplit(x, 2), xr.Dataset(dict.fromkeys("ab", (("sample", "gene"), x)))):
        with pytest.raises(hd.InputError, match="needs two groups"):
            hd.mean_test(parts)


def test_two_summaries_are_refused(groups):
    with pytest.raises(hd.InputError, match="no products with samples outside"):
        hd.mean_test(*map(hd.summarize, groups))


def test_holm():
    assert_allclose(holm([0.01, 0.04, 0.03, 0.005]), [0.03, 0.06, 0.06, 0.02])
    assert_allclose(holm([0.6, 0.02, 0.02, 0.7]), [1, 0.08, 0.08, 1])


def test_each_pair_is_tested_on_its_own_samples(rng):
    labels = np.tile(["a", "b", "c"], 7)
    x = naive.draw(rng, 21, 60) + 0.6 * (labels == "c")[:, None]
    tests = hd.pairwise_mean_tests(x, labels, method="distance").tests
    assert [test.result.groups for test in tests] == [("a", "b"), ("a", "c"), ("b", "c")]
    pairs = [[x[labels == name] for name in test.result.groups] for test in tests]
    pvalues = [stats.norm.sf(naive.distance_statistic(*pair)) for pair in pairs]
    assert_allclose([test.to_dict()["adjusted_pvalue"] for test in tests], holm(pvalues))


@pytest.mark.parametrize("method", METHODS)
def test_printing_and_plain_values(groups, method):
    result = hd.mean_test(np.vstack(groups), ["<b>"] * 27 + ["\x1b[2J"] * 32, method=method)
    plain = json.loads(json.dumps(result.to_dict()))
    assert plain["groups"] == ["<b>", "\x1b[2J"]
    assert plain["n_resamples"] == (9999 if method == "permutation" else None)
    assert r"<b> (27) against \x1b[2J (32)" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (None, "needs two groups"),
        (["a"] * 12, "All samples are in one group"),
        (["a"] * 9 + ["b"] * 3, "at least 4 samples, but 'b' has 3"),
        (["a"] * 6 + ["b"] * 5 + [None], "missing for sample '11'"),
        ([0] * 6 + [1] * 5 + [np.nan], "missing for sample '11'"),
        (["a", "b"] * 5, "one label for each of the 12"),
        (["a"] * 6 + ["b"] * 5 + ["c"], "at least 2 samples, but 'c' has 1"),
    ],
)
def test_bad_labels(rng, labels, message):
    with pytest.raises(hd.InputError, match=message):
        hd.mean_test(naive.draw(rng, 12, 30), labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hotelling"}, "Unknown method"),
        ({"origin": "mean"}, "Unknown origin"),
        ({"n_resamples": 0}, "n_resamples must be"),
        ({"rng": "seed"}, "rng must be"),
        ({"n_spikes": (1, 2)}, "n_spikes must be a whole number"),
        ({"n_spikes": 28}, "59 samples of the two groups allow at most 27"),
        ({"method": "distance", "n_spikes": 1}, "removes no spikes"),
        ({"method": "aoshima_yata", "n_spikes": -1}, "at least 0"),
        ({"method": "aoshima_yata", "n_spikes": [1, 2, 3]}, "a count, a pair or a mapping"),
        ({"method": "aoshima_yata", "n_spikes": {"x": 1}}, "none for 'y'"),
        ({"method": "aoshima_yata", "n_spikes": 12}, "group 'x' allow at most 11"),
    ],
)
def test_bad_options(groups, options, message):
    with pytest.raises(hd.InputError, match=message):
        compare(*groups, **options)


def test_bad_requests_for_power(groups):
    with pytest.raises(hd.InputError, match="aoshima_yata"):
        compare(*groups, method="distance").power(1)
    with pytest.raises(hd.InputError, match="negative"):
        compare(*groups, method="aoshima_yata").power(-1)


def test_groups_of_identical_samples(rng):
    x, y = (np.tile(rng.normal(size=30), (n, 1)) for n in (5, 6))
    assert compare(x, y, rng=rng).pvalue == pytest.approx(1 / math.comb(11, 5))
    for method in ("distance", "aoshima_yata"):
        with pytest.raises(hd.InputError, match="identical"):
            compare(x, y, method=method)


def test_equidistant_samples_give_no_evidence():
    assert compare(*np.split(np.eye(10, 30), 2)).pvalue == 1


def test_rank_deficient_groups(rng):
    basis = rng.normal(size=(2, 100))
    x, y = rng.normal(size=(30, 2)) @ basis, (rng.normal(size=(30, 2)) + 3) @ basis
    assert compare(x, y, rng=rng).pvalue < 0.001
    with pytest.raises(hd.InputError, match="rank 2, so not 3 spikes"):
        compare(x, y, method="aoshima_yata", n_spikes=3)
    with pytest.raises(hd.InputError, match="vary only along their spikes"):
        compare(x, y, method="aoshima_yata", n_spikes=2)
