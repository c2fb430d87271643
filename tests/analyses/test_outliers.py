"""Samples that stand apart, and why."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import hdcov_dask as hd
from benchmarks.spiked_samples import GAUSSIAN, OUTLIERS, Setting, flags_all_planted
from hdcov_dask.maths.components import dual_eigenpairs
from hdcov_dask.maths.outlying import isolation_pvalue
from tests import naive_spiked as naive
from tests.inputs import gram_of


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data(rng):
    """Sample 3 is noisy, 8 is far along the second spike, and "<b>" is off by itself."""
    x = naive.draw(rng, 40, 2000, [900, 225])
    x[3, 2:] *= 3
    x[8, 1] = -150
    x[11, 100:200] += 5
    names = [f"s{i}" if i != 11 else "<b>" for i in range(40)]
    return xr.DataArray(x, {"sample": names}, ("sample", "gene"))


def flagged(x, **options):
    summary = hd.Summary.from_gram(gram_of(x), x.shape[1])
    return np.flatnonzero(hd.outliers(summary, **options).is_outlier).tolist()


def test_each_kind_is_found_with_its_reason_and_size(data):
    result, planted = hd.outliers(data), ["s3", "s8", "<b>"]
    assert result.is_outlier["sample"][result.is_outlier].values.tolist() == planted
    assert result.reason.sel(sample=planted).values.tolist() == ["noise", "component", "noise"]
    assert result.component.sel(sample=planted).values.tolist() == [0, 2, 0]
    assert set(result.reason[~result.is_outlier].values) == {""}

    rest = data.drop_sel(sample=planted).values
    values, directions, _ = naive.noise_reduction(rest[:, :400], 2)
    along = abs((data.values[8] - rest.mean(axis=0))[:400] @ directions[1]) / np.sqrt(values[1])
    assert_allclose(result.size.sel(sample=planted), [3, along, 1.5], rtol=0.05)
    assert hd.outliers(hd.summarize(data).select(~result.is_outlier)).n_outliers == 0


@pytest.mark.parametrize("n", [6, 10, 20])
@pytest.mark.parametrize("kind", GAUSSIAN)
def test_gaussian_samples_are_seldom_flagged(rng, kind, n):
    # With 300 runs a rate of 4% has a standard error of 1.1%.
    summaries = (GAUSSIAN[kind].draw(n, rng) for _ in range(300))
    assert np.mean([hd.outliers(summary).n_outliers > 0 for summary in summaries]) <= 0.07


@pytest.mark.parametrize("kind", OUTLIERS)
def test_bad_samples_are_found_and_do_not_hide_each_other(rng, kind):
    setting = OUTLIERS[kind]
    n = 20 if setting.noisy else 40
    found = [flags_all_planted(setting, setting.draw(n, rng), rng) for _ in range(60)]
    assert np.mean(found) >= 0.95


@pytest.mark.parametrize("n", [6, 12, 40])
@pytest.mark.parametrize("code", [-9999, 1e20])
def test_two_samples_with_the_same_code_are_both_found(rng, n, code):
    x = naive.draw(rng, n, 100)
    x[[1, 4], :3] = code
    assert flagged(x) == [1, 4]


@pytest.mark.parametrize(
    ("n", "setting"),
    [
        (40, Setting(sizes=(20,), distance=4000)),
        (40, Setting((400, 100), sizes=(5,), distance=4000)),
        (150, Setting(sizes=(4,), distance=400)),
        (40, Setting(noisy=(1.5,) * 10)),
    ],
    ids=["half", "small", "too small for a spike", "noisier"],
)
def test_a_group_is_no_set_of_outliers(rng, n, setting):
    size = sum(setting.sizes) + len(setting.noisy)
    masks = [hd.outliers(setting.draw(n, rng)).is_outlier.values[:size] for _ in range(60)]
    assert np.mean(masks) <= 0.02


def test_an_outlier_is_found_beside_groups(rng):
    x = naive.draw(rng, 30, 1000) + (np.arange(30) % 2)[:, None]
    x[6] *= 2
    assert flagged(x) == [6]


def test_isolation_equals_its_definition_under_random_rotations(rng):
    x = naive.draw(rng, 12, 40, [30, 10])
    x[0] *= 2.5
    x -= x.mean(axis=0)
    values, vectors = (part[:11] for part in naive.eigenpairs(x))
    whitened = x @ vectors.T / np.sqrt(values)

    def statistic(rows):
        return rows**2 @ (1 / (values + np.median(values))) / np.sum(rows**2, axis=-1)

    null = statistic(stats.uniform_direction(11).rvs(400_000, random_state=rng))
    expected = np.mean(null <= statistic(whitened)[:, None], axis=1)
    found = np.array([isolation_pvalue(dual_eigenpairs(gram_of(x)), i) for i in range(12)])
    assert expected.min() < 0.05
    drawn = 3 * np.sqrt(expected.min() / len(null))  # the error of the reference in its far tail
    assert_allclose(found[expected < 0.4], expected[expected < 0.4], rtol=0.1, atol=drawn)
    assert (found[expected >= 0.4] > 0.35).all()


def test_a_shuffled_sample_is_the_only_outlier_of_real_data(expression, rng):
    for data in expression.values():
        x = data.values.copy()
        assert flagged(x) == []
        rng.shuffle(x[7])
        assert flagged(x) == [7]


def test_order_origin_and_units_do_not_matter(data, rng):
    x, order = data.values, rng.permutation(40)
    for moved in (x + 1e5, -1e80 * x, 1e-80 * x[:, ::-1]):
        assert flagged(moved) == [3, 8, 11]
    assert sorted(order[flagged(x[order])]) == [3, 8, 11]


def test_alpha_sets_the_bar(rng):
    draws = [naive.draw(rng, 20, 200) for _ in range(40)]
    strict, lax = (sum(bool(flagged(x, alpha=alpha)) for x in draws) for alpha in (0.001, 0.9))
    assert strict == 0
    assert lax >= 10


@pytest.mark.parametrize(
    "x",
    [np.eye(4, 9), np.eye(12, 20), np.eye(3)[np.arange(12) % 3], np.arange(20.0).reshape(10, 2)],
    ids=["four samples", "equidistant", "three points", "a line"],
)
def test_degenerate_samples_have_no_outlier(x):
    assert flagged(x) == []


def test_printing_and_plain_values(data, rng):
    result = hd.outliers(data)
    plain = result.to_dict()
    assert json.loads(json.dumps(plain)) == plain
    assert [(o["sample"], o["reason"], o["component"]) for o in plain["outliers"]] == [
        ("s3", "noise", None),
        ("s8", "component", 2),
        ("<b>", "noise", None),
    ]
    assert plain["is_outlier"] == result.is_outlier.values.tolist()
    assert "3 outliers among 40 samples" in repr(result)
    assert "standard deviations along component 2" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert repr(hd.outliers(naive.draw(rng, 10, 50))) == "No outliers among 10 samples"


def test_the_report_names_them(data):
    report = hd.report(data, n_resamples=99, rng=0)
    assert report.to_dict()["outliers"] == report.outliers.to_dict() == hd.outliers(data).to_dict()
    for text in ("3 outliers: 's3', 's8', '<b>'.", "times as noisy", "drop_samples"):
        assert text in repr(report)


@pytest.mark.parametrize("alpha", [0, 1e-9, 1, "5%"])
def test_a_bad_alpha_is_refused_before_reading(alpha):
    with pytest.raises(hd.InputError, match="alpha"):
        hd.outliers("absent.zarr", alpha=alpha)


ODD = {
    "binary": lambda rng, shape: rng.integers(0, 2, shape),
    "mostly zero": lambda rng, shape: rng.normal(size=shape) * (rng.random((shape[0], 1)) < 0.4),
    "of any size": lambda rng, shape: (
        rng.normal(size=shape) * 10 ** rng.uniform(0, 12, (shape[0], 1))
    ),
}


@pytest.mark.parametrize("kind", ODD)
def test_odd_samples_give_finite_outliers_and_clusters(rng, kind):
    for n in [*range(4, 26)] * 5 + [300]:
        x = ODD[kind](rng, (n - 2, rng.choice([2, 8, 50])))
        x = np.vstack([x, np.eye(2, x.shape[1]) * 3 * np.abs(x).max(initial=1)])
        summary = hd.Summary.from_gram(gram_of(x), x.shape[1])
        assert 2 * (found := hd.outliers(summary)).n_outliers < n
        assert np.isfinite(found.size).all()
        assert hd.cluster(summary, 3, n_resamples=9, rng=rng).n_clusters == 3
