"""The order-free count of spikes, and the parts into which it takes a Gram matrix."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdcov_dask as hd
from benchmarks.spiked_samples import Setting
from hdcov_dask.analyses.components import spikes as analysis
from hdcov_dask.maths.components import leading_eigenpairs
from hdcov_dask.maths.spikes import find_spikes
from tests import naive_spiked as naive
from tests.inputs import gram_of


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def right(setting, n, runs, rng):
    counts = [hd.count_spikes(setting.draw(n, rng)) for _ in range(runs)]
    return np.mean(np.equal(counts, len(setting.spikes)))


@pytest.mark.parametrize("noisy", [1, 3])
def test_the_first_share_equals_the_formula(rng, noisy):
    x = naive.draw(rng, 22, 200, [200, 60])
    x[5] *= noisy
    assert_allclose(find_spikes(gram_of(x)).count.shares[0], naive.leading_share(x + 3))


def test_the_last_share_is_that_of_the_noise_alone(rng):
    scores = rng.normal(size=(24, 2)) * [100, 30]
    noise = naive.noise_beside(rng, scores)
    count = find_spikes(gram_of(np.hstack([scores, noise]))).count
    assert count.n_spikes == 2
    assert_allclose(count.shares[2], naive.leading_share(noise), rtol=0.02)


@pytest.mark.parametrize("n", [10, 14, 20, 40])
@pytest.mark.parametrize(
    "setting",
    [
        Setting(),
        Setting(n_features=10**7),
        Setting(dof=5),
        Setting(noisy=(3,)),
        Setting(noisy=(1e3,)),
    ],
    ids=["noise", "wide", "t(5)", "a noisy sample", "a gross sample"],
)
def test_noise_has_no_spike(rng, setting, n):
    assert right(setting, n, 200, rng) >= 0.95


@pytest.mark.parametrize("changes", [{}, {"n_features": 10**7}, {"dof": 5}, {"noisy": (3,)}])
def test_two_clear_spikes_are_counted_in_15_samples(rng, changes):
    assert right(replace(Setting((400, 100)), **changes), 15, 150, rng) >= 0.9


def test_order_origin_and_units_do_not_matter(rng):
    x = naive.draw(rng, 16, 300, [150, 40])
    plain = find_spikes(gram_of(x)).count
    for moved in (rng.permutation(x), x[np.argsort(x[:, 0])], 1e70 * x, 1e-70 * x, x + 100):
        assert_allclose(find_spikes(moved @ moved.T).count.shares, plain.shares, rtol=1e-6)


@pytest.mark.parametrize("n", range(4, 9))
def test_nothing_is_counted_in_under_nine_samples(n):
    count = find_spikes(gram_of((np.arange(n) % 2)[:, None])).count
    assert (count.n_spikes, count.most_spikes) == (0, 0)
    assert count.shares[0] < count.thresholds[0]


def test_noise_levels_are_those_of_the_samples_beneath_huge_spikes(rng):
    noise = rng.normal(size=(30, 5000)) * rng.uniform(1, 2, (30, 1))
    spikes = find_spikes(gram_of(np.hstack([300 * rng.normal(size=(30, 2)), noise])))
    assert_allclose(spikes.noise_levels() * spikes.unit, np.sum(noise**2, axis=1), rtol=0.04)


@pytest.mark.parametrize("rank", [3, 400])
def test_iteration_finds_the_leading_eigenpairs(rng, rank):
    x = rng.normal(size=(400, rank))
    matrix = x @ x.T - 2 * np.eye(400) * rank * (rank > 3)  # the largest in size are negative
    values, vectors = leading_eigenpairs(matrix, 5)
    assert_allclose(values, np.linalg.eigvalsh(matrix)[:-6:-1], atol=1e-8)
    assert_allclose(matrix @ vectors, vectors * values, atol=1e-6)
    assert_allclose(vectors.T @ vectors, np.eye(5), atol=1e-8)


def test_many_samples_in_tied_clusters():
    labels = np.arange(480) % 4
    summary = hd.Summary.from_gram(np.equal.outer(labels, labels) * 1.0, 10)
    assert hd.count_spikes(summary) == 3
    assert hd.cluster(summary, n_resamples=199, rng=0).labels.values.tolist() == labels.tolist()
    assert hd.outliers(summary).n_outliers == 0


def test_a_report_fits_the_spikes_of_its_summary_once(rng, monkeypatch):
    calls = []
    monkeypatch.setattr(analysis, "find_spikes", lambda *a: calls.append(a) or find_spikes(*a))
    hd.report(naive.draw(rng, 20, 300, [200]), groups=np.arange(20) % 2, n_resamples=99, rng=0)
    assert len(calls) == 1
