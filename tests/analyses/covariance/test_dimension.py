"""The effective dimension and its interval."""

import json

import numpy as np
import pytest
from hypothesis import given
from scipy import stats

import hdcov_dask as hd
from hdcov_dask.maths.nulls import draw_grams
from tests import naive
from tests.strategies import data_sets

X = np.random.default_rng(0).normal(size=(10, 60)) * np.geomspace(1, 30, 60)

doubtful_data = pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")


def naive_dimension(x, labels=None):
    return naive.squared_trace(x, labels) / naive.chen_trace_of_square(x, labels)


@doubtful_data
@given(data_sets())
def test_the_estimate_in_feature_space(case):
    x, _, labels = case
    found = hd.effective_dimension(x, groups=labels)
    expected = min(naive_dimension(x.astype(float) - x[0], labels), x.shape[1])
    assert found.estimate == pytest.approx(expected, rel=1e-7)
    assert 1 <= found.interval[0] <= found.estimate <= found.interval[1] <= x.shape[1]


@pytest.mark.parametrize("scale", [1e-50, 1, 1e50])
def test_the_interval_is_the_jackknife_of_the_logarithm(scale):
    logs = np.log([naive_dimension(np.delete(X, i, axis=0)) for i in range(10)])
    reach = stats.t.ppf(0.9, 9) * np.sqrt(9 / 10 * np.sum((logs - logs.mean()) ** 2))
    found = hd.effective_dimension(X * scale, confidence=0.8)
    assert found.interval == pytest.approx(naive_dimension(X) * np.exp([-reach, reach]))


@pytest.mark.parametrize("dof", [None, 5])
def test_the_interval_covers_a_dimension_far_above_the_number_of_samples(dof):
    rng, p, spike = np.random.default_rng(0), 10**7, 2e4
    truth = (p + 100 * (spike - 1)) ** 2 / (p + 100 * (spike**2 - 1))  # about 3,600
    grams = spike * draw_grams(rng, 200, 15, 100) + draw_grams(rng, 200, 15, p - 100)
    scales = np.sqrt(dof / rng.chisquare(dof, (200, 15, 1))) if dof else np.ones((1, 1))
    found = [hd.effective_dimension(hd.Summary.from_gram(g, p)) for g in scales * grams * scales.mT]
    low, high = np.transpose([one.interval for one in found])
    assert np.mean((low < truth) & (truth < high)) > 0.9
    assert np.median(high / low) < (5 if dof else 3)  # no coverage by mere width


@doubtful_data
def test_the_ends_of_its_range():
    assert hd.effective_dimension(np.outer(X[:, 0], X[0])).interval == pytest.approx((1, 1))
    assert hd.effective_dimension(np.eye(8, 50)).estimate == 50  # orthogonal samples
    assert hd.effective_dimension(X[:4]).interval == (1, 60)
    assert hd.effective_dimension(X[[0] * 8 + [1, 2]]).interval[0] >= 1
    with pytest.raises(hd.InputError, match="all samples but one"):
        hd.effective_dimension(X[[0] * 9 + [1]])


def test_it_prints_serializes_and_is_in_the_report():
    labels = np.arange(10) % 2
    x = X + 100 * labels[:, None]
    found = hd.effective_dimension(x, groups=labels, confidence=0.9)
    assert json.loads(json.dumps(found.to_dict()))["interval"] == list(found.interval)
    assert "90% interval" in repr(found)
    report = hd.report(x, groups=labels, alpha=0.1, n_resamples=99, rng=0)
    assert report.effective_dimension == found
    assert report.to_dict()["effective_dimension"] == found.to_dict()
    assert f"Effective dimension: {found.estimate:.3g} of 60" in str(report)
