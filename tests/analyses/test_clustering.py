"""Clusters, and the distances between samples."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score

import hdcov_dask as hd
from benchmarks.spiked_samples import Setting, is_split
from tests import naive_spiked as naive


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def planted(rng, sizes):
    """Return shuffled samples of well separated clusters, and their labels."""
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    centres = 0.6 * rng.normal(size=(len(sizes), 1000))
    return naive.draw(rng, len(labels), 1000) + centres[labels], labels


@pytest.mark.parametrize("spikes", [[], [200, 40]])
def test_one_gaussian_population_has_uniform_pvalues(rng, spikes):
    pvalues = []
    for _ in range(600):
        x = naive.draw(rng, 16, 100, spikes)
        result = hd.cluster(hd.Summary.from_gram(x @ x.T, 100), 2, n_resamples=99, rng=rng)
        pvalues.append(result.splits[0].pvalue)
    assert np.mean(np.less_equal(pvalues, 0.05)) <= 0.075
    assert stats.kstest(pvalues - 0.01 * rng.random(600), "uniform").pvalue > 0.001


@pytest.mark.parametrize("sizes", [(30,), (4, 4), (20, 20), (6, 40), (12, 20, 30), (15,) * 5])
def test_planted_clusters_are_found(rng, sizes):
    x, labels = planted(rng, sizes)
    result = hd.cluster(x, alpha=0.01, rng=rng)
    assert result.n_clusters == len(sizes)
    assert adjusted_rand_score(labels, result.labels) == 1


@pytest.mark.filterwarnings("ignore:Neighbouring samples")  # the files list classes in runs
def test_leukemia(expression):
    data = expression["leukemia"]
    assert adjusted_rand_score(data["group"], hd.cluster(data, rng=0).labels) >= 0.8


def test_a_split_without_evidence_is_two_means_on_the_noise_reduced_scores(rng):
    x = naive.draw(rng, 30, 60, [40, 20])
    result, (values, _, duals) = hd.cluster(x, 2, rng=rng), naive.noise_reduction(x, 5)
    scores, labels = duals.T * np.sqrt(values), result.labels.values
    centres = [scores[labels == side].mean(axis=0) for side in (0, 1)]
    peer = KMeans(2, init=np.array(centres), n_init=1).fit(scores)
    assert result.splits[0].pvalue > 0.05
    assert_array_equal(peer.labels_, labels)


def test_the_statistic_is_the_share_between_the_sides_in_the_strong_components(rng):
    x, labels = naive.draw(rng, 40, 600, [600, 300]), np.arange(40) % 2
    x[:, 2] += 16 * labels
    (split,) = hd.cluster(x, rng=rng).splits
    assert_allclose(split.statistic, naive.share_between(x, labels, 3))


AWKWARD = {
    "spikes": Setting((400, 100)),
    "t(5)": Setting(dof=5),
    "t(5) with spikes": Setting((400, 100), dof=5),
    "a noisy sample": Setting(noisy=(3,)),
}


@pytest.mark.parametrize("n_features", [10**3, 10**7])
@pytest.mark.parametrize("kind", AWKWARD)
def test_one_awkward_population_is_seldom_split(rng, kind, n_features):
    setting = replace(AWKWARD[kind], n_features=n_features)
    # With 300 runs a rate of 5% has a standard error of 1.3%.
    assert np.mean([is_split(setting.draw(24, rng), rng) for _ in range(300)]) <= 0.08


@pytest.mark.parametrize("n_features", [10**3, 10**7])
@pytest.mark.parametrize(
    "nuisance",
    [{"noisy": (3,)}, {"dof": 5}, {"spikes": (600, 300)}, {"spikes": (64, 64)}],
    ids=["a noisy sample", "t(5)", "stronger spikes", "across components"],
)
def test_clear_clusters_are_not_hidden(rng, nuisance, n_features):
    setting = Setting(n_features=n_features, sizes=(20,), distance=256, **nuisance)
    found = (hd.cluster(setting.draw(40, rng), n_resamples=199, rng=rng) for _ in range(20))
    assert np.mean([adjusted_rand_score(setting.labels(40), r.labels) for r in found]) > 0.9


def test_a_false_split_does_not_cascade(rng):
    """The halves of a Gaussian population are skewed, which 500 samples would show."""
    for _ in range(3):
        result = hd.cluster(Setting((400,)).draw(1000, rng), 3, n_resamples=99, rng=rng)
        assert result.splits[1].pvalue > 0.5


def test_clusters_in_a_row_are_all_found(rng):
    x, labels = naive.draw(rng, 60, 1000), np.arange(60) % 3
    x[:, 0] += 20 * labels
    assert adjusted_rand_score(labels, hd.cluster(x, rng=rng).labels) == 1


def test_a_few_distant_samples_are_a_cluster_only_on_request(rng):
    x = naive.draw(rng, 30, 1000)
    x[:2] += 1
    assert hd.cluster(x, rng=rng).n_clusters == 1
    assert hd.cluster(x, 2, rng=rng).sizes == (2, 28)


def test_splits_describe_the_tree(rng):
    x, _ = planted(rng, (8, 20, 30))
    result = hd.cluster(x, rng=rng)
    assert sorted(sum(result.splits[0].clusters, ())) == [0, 1, 2]
    for split in result.splits:
        assert split.sizes == tuple(result.labels.isin(side).sum() for side in split.clusters)
        assert split.pvalue <= split.threshold == pytest.approx(0.05 * (sum(split.sizes) - 1) / 57)
    assert sorted(sum(split.sizes) for split in result.declined_splits) == [20, 30]
    assert all(split.pvalue > split.threshold for split in result.declined_splits)
    assert sorted(result.order) == list(range(58))
    assert np.count_nonzero(np.diff(result.labels[result.order])) == 2


@pytest.mark.parametrize("count", [1, 2, 3, 7, 15])
def test_a_given_number_of_clusters(rng, count):
    x, labels = planted(rng, (4, 5, 6))
    result = hd.cluster(x, count, rng=rng)
    assert result.n_clusters == count
    assert list(dict.fromkeys(result.labels.values)) == list(range(count))
    # The clusters found are unions of the planted ones, or parts of them.
    assert len(set(zip(labels, result.labels.values, strict=True))) == max(count, 3)


def test_labels_are_a_sample_coordinate(rng):
    x, labels = planted(rng, (10, 10))
    data = xr.DataArray(x.T, {"cell": [f"c{i}" for i in range(20)]}, ("gene", "cell"))
    result = hd.cluster(data, sample_dim="cell", rng=rng)
    attached = data.assign_coords(cluster=result.labels)
    assert attached["cluster"].dims == ("cell",)
    assert_array_equal(attached["cluster"], labels != labels[0])


def test_origin_units_and_feature_order_do_not_matter(rng):
    x = naive.draw(rng, 30, 200, [50])
    plain = hd.cluster(x, 4, rng=1)
    for moved in (x + 1e5, -1e80 * x, 1e-80 * x[:, ::-1]):
        result = hd.cluster(moved, 4, rng=1)
        assert_array_equal(result.order, plain.order)
        assert [s.pvalue for s in result.splits] == [s.pvalue for s in plain.splits]


def test_repeated_samples(rng):
    labels = np.arange(36) % 3
    x = rng.normal(size=(3, 50))[labels]
    summary = hd.Summary.from_gram(x @ x.T, 50)
    assert_array_equal(hd.cluster(summary, rng=rng).labels, labels)
    with pytest.raises(hd.InputError, match="only 3 samples are distinct"):
        hd.cluster(summary, 4, rng=rng)


def test_equidistant_samples_are_one_cluster():
    assert hd.cluster(hd.Summary.from_gram(np.eye(12), 50), rng=0).n_clusters == 1


def test_a_close_case_gets_more_draws(rng):
    summary = hd.summarize(naive.draw(rng, 24, 100))
    (precise,) = hd.cluster(summary, 2, n_resamples=20_000, rng=rng).splits
    (close,) = hd.cluster(summary, 2, alpha=precise.pvalue, rng=rng).splits
    (clear,) = hd.cluster(summary, 2, alpha=precise.pvalue / 5, rng=rng).splits
    assert (precise.n_resamples, close.n_resamples, clear.n_resamples) == (20_000, 32 * 999, 999)
    assert_allclose(close.pvalue, precise.pvalue, atol=0.015)


def test_too_few_draws_to_split_warns(rng):
    with pytest.warns(hd.AssumptionWarning, match="n_resamples=9 cannot"):
        assert hd.cluster(planted(rng, (10, 10))[0], n_resamples=9).n_clusters == 1


def test_printing_and_plain_values(rng):
    result = hd.cluster(planted(rng, (12, 12))[0], rng=rng)
    plain = result.to_dict()
    assert json.loads(json.dumps(plain)) == plain
    assert plain["labels"] == result.labels.values.tolist()
    for text in (repr(result), result._repr_html_()):
        assert "2 clusters of 24 samples" in text
        assert "12 + 12 samples, p = 0.001" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 0}, "at least 1"),
        ({"n_clusters": 13}, "there are 12 samples"),
        ({"alpha": 5}, "alpha must lie"),
        ({"n_resamples": 0}, "n_resamples must be"),
        ({"rng": -1}, "rng must be"),
    ],
)
def test_bad_options(rng, options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.cluster(naive.draw(rng, 12, 30), **options)


def test_distances_serve_scipy_and_scikit_learn(rng):
    x, labels = planted(rng, (6, 9))
    distances = hd.summarize(x + 1e4).distances()
    assert_allclose(squareform(distances), pdist(x))  # which demands exact symmetry
    assert_allclose(
        silhouette_score(distances, labels, metric="precomputed"), silhouette_score(x, labels)
    )
