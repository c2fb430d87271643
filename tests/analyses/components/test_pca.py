"""Eigenvalues, scores and spike counts: what PCA takes from the summary alone."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

import hdcov_dask as hd
from hdcov_dask.analyses.components import METHODS
from tests import naive_spiked as naive


@pytest.fixture(params=[14, 15])
def x(request):
    return naive.draw(np.random.default_rng(0), request.param, 90, [60, 25, 10]) + 3


def from_gram(x):
    return hd.Summary.from_gram(x @ x.T, x.shape[1])


def signs(found, reference):
    """Return the sign that turns each reference column towards the one found."""
    return np.sign(np.sum(np.asarray(found) * reference, axis=0))


@pytest.mark.filterwarnings("ignore:Neighbouring samples")  # the files list classes in runs
@pytest.mark.parametrize("name", ["colon", "leukemia"])
def test_expected_eigenvalues_and_spikes(name, expression, expected):
    summary = hd.summarize(expression[name])
    for method in METHODS:
        found = hd.pca(summary, 5, method=method).eigenvalues
        assert_allclose(found, expected[name]["eigenvalues"][method], rtol=1e-8)
    assert hd.count_spikes(summary, method="aoshima_yata") == expected[name]["n_spikes"]


def test_conventional_equals_scikit_learn(x):
    result, peer = hd.pca(x, 6, method="conventional"), PCA(6, svd_solver="full").fit(x)
    flip, new = signs(result.scores, peer.transform(x)), x[:5] ** 2
    assert_allclose(result.eigenvalues, peer.explained_variance_)
    assert_allclose(result.explained_variance_ratio, peer.explained_variance_ratio_)
    assert_allclose(result.scores, flip * peer.transform(x))
    assert_allclose(result.components.T, flip * peer.components_.T)
    assert_allclose(result.transform(new), flip * peer.transform(new))
    assert result.bias_reduced_scores is None


def test_noise_reduction_equals_the_formulas(x):
    result, (values, directions, duals) = hd.pca(x, 4), naive.noise_reduction(x, 4)
    flip = signs(result.scores, duals.T)
    assert_allclose(result.eigenvalues, values)
    assert_allclose(result.explained_variance_ratio, values / x.var(axis=0, ddof=1).sum())
    assert_allclose(result.scores, flip * duals.T * np.sqrt(len(x) * values))
    assert_allclose(result.components.T, flip * directions.T)
    centred = x - x.mean(axis=0)
    assert_allclose(result.bias_reduced_scores, flip * naive.bias_reduced_scores(centred, 4))


def test_cross_data_matrix_equals_the_formulas(x):
    result = hd.pca(x, 6, method="cross_data_matrix")
    values, directions, scores = naive.cross_data_matrix(x)
    flip = signs(result.scores, scores)
    assert_allclose(result.eigenvalues, values)
    assert_allclose(result.scores, flip * scores)
    assert_allclose(result.components.T, flip * directions.T)


def test_noise_reduction_removes_the_bias():
    rng, spikes = np.random.default_rng(0), np.array([400, 100])
    summaries = [from_gram(naive.draw(rng, 50, 4000, spikes)) for _ in range(100)]
    ratios = {
        method: np.mean([hd.pca(s, 2, method=method).eigenvalues for s in summaries], 0) / spikes
        for method in METHODS
    }
    # A ratio's standard error is 0.02, and the conventional bias is p / ((N - 1) lambda).
    assert_allclose(ratios["conventional"], 1 + 4000 / 49 / spikes, atol=0.08)
    assert_allclose(ratios["noise_reduction"], 1, atol=0.08)
    assert_allclose(ratios["cross_data_matrix"], 1, atol=0.12)


def test_bias_reduced_scores_are_nearer_the_truth_than_projections():
    x = naive.draw(np.random.default_rng(0), 40, 8000, [300])
    result, truth = hd.pca(x, 1), x[:, :1] - x[:, 0].mean()
    truth *= signs(result.scores, truth)
    errors = [float(np.std(s - truth)) for s in (result.bias_reduced_scores, result.transform(x))]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("spikes", [[], [300], [900, 300], [2000, 700, 250]])
def test_spike_count_equals_the_rule_and_the_truth(spikes):
    x = naive.draw(np.random.default_rng(0), 81, 1000, spikes)
    assert hd.count_spikes(x, method="aoshima_yata") == naive.count_spikes(x) == len(spikes)
    assert hd.count_spikes(x) == len(spikes)


def test_spike_count_equals_the_rule_where_it_overcounts():
    rng = np.random.default_rng(0)
    for n in range(4, 20):
        x = naive.draw(rng, n, 50, [30])
        assert hd.count_spikes(from_gram(x), method="aoshima_yata") == naive.count_spikes(x)


def test_an_unknown_count_is_refused_before_reading():
    with pytest.raises(hd.InputError, match="aoshima_yata"):
        hd.count_spikes("absent.zarr", method="scree")


def test_spike_evidence():
    x = naive.draw(np.random.default_rng(0), 60, 500, [400, 100])
    evidence = json.loads(
        json.dumps(hd.report(from_gram(x), n_resamples=99, rng=0).spikes.to_dict())
    )
    assert_allclose(evidence["leading_share"], naive.leading_share(x))
    assert np.greater(evidence["shares"], evidence["thresholds"]).tolist() == [True, True, False]
    assert (evidence["n_spikes"], evidence["most_spikes"]) == (2, 28)


@pytest.mark.parametrize(("spikes", "count"), [([], 2), ([2000, 700, 250], 3)])
def test_default_count_is_the_spikes_and_at_least_two(spikes, count):
    assert hd.pca(naive.draw(np.random.default_rng(0), 81, 1000, spikes)).n_components == count


def test_scores_carry_the_samples_labels(x):
    names, site = [f"s{i}" for i in range(len(x))], np.arange(len(x)) % 2
    coords = {"patient": names, "site": ("patient", site)}
    result = hd.pca(xr.DataArray(x.T, coords, ("gene", "patient")), 3, sample_dim="patient")
    for scores in (result.scores, result.bias_reduced_scores):
        assert scores.dims == ("patient", "component")
        assert scores["patient"].values.tolist() == names
        assert scores["site"].values.tolist() == site.tolist()
        assert scores["component"].values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("method", METHODS)
def test_each_component_points_to_its_farthest_sample(method):
    x = naive.draw(np.random.default_rng(0), 20, 90)
    scores = hd.pca(from_gram(x), 8, method=method).scores.values
    assert (scores.max(axis=0) > -scores.min(axis=0)).all()


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("method", METHODS)
def test_scale(x, method, scale):
    scaled, plain = (hd.pca(from_gram(data), method=method) for data in (scale * x, x))
    assert_allclose(scaled.scores / scale, plain.scores)


def test_tied_eigenvalues_give_the_same_scores_in_any_basis():
    angles = np.arange(8) * np.pi / 4
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    for seed in range(5):
        basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(30, 2))).Q
        result = hd.pca(from_gram(ring @ basis.T), 2, method="conventional")
        assert_allclose(result.scores, ring, atol=1e-12)


def test_changing_a_result_leaves_the_summary_alone(x):
    summary = from_gram(x)
    hd.pca(summary, 2).eigenvalues.values[:] = 0
    assert_allclose(hd.pca(summary, 2).eigenvalues, naive.noise_reduction(x, 2)[0])


def test_printing_and_plain_values(x):
    result = hd.pca(x, 2)
    plain = json.loads(json.dumps(result.to_dict()))
    assert plain["eigenvalues"] == result.eigenvalues.values.tolist()
    assert (plain["n_samples"], plain["n_features"], plain["n_components"]) == (*x.shape, 2)
    for text in (repr(result), result._repr_html_()):
        assert f"eigenvalue {plain['eigenvalues'][1]:.6g}" in text


@pytest.mark.parametrize(
    ("method", "most"), [("conventional", 11), ("noise_reduction", 10), ("cross_data_matrix", 5)]
)
def test_more_components_than_the_samples_allow(method, most):
    summary = from_gram(naive.draw(np.random.default_rng(0), 12, 50))
    assert hd.pca(summary, most, method=method).n_components == most
    with pytest.raises(hd.InputError, match=f"only 12 samples: ask for at most {most}"):
        hd.pca(summary, most + 1, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_rank_deficient_data(method):
    rng = np.random.default_rng(0)
    summary = hd.summarize(rng.normal(size=(20, 3)) @ rng.normal(size=(3, 200)) + 100)
    assert np.isfinite(hd.pca(summary, 3, method=method).components).all()
    assert hd.pca(summary, method=method).n_components <= 3
    with pytest.raises(hd.InputError, match="has rank 3: ask for at most 3"):
        hd.pca(summary, 4, method=method)


def test_equidistant_samples_are_all_noise():
    summary = from_gram(np.eye(8, 20))
    assert hd.count_spikes(summary) == 0
    assert_allclose(hd.pca(summary, 7, method="conventional").eigenvalues, 1 / 7)
    with pytest.raises(hd.InputError, match=r'all equal.*method="conventional"'):
        hd.pca(summary)
    with pytest.raises(hd.InputError, match="two halves of the samples share no"):
        hd.pca(summary, method="cross_data_matrix")


@pytest.mark.parametrize("analysis", [hd.pca, hd.count_spikes, hd.cluster, hd.outliers])
def test_identical_samples(analysis):
    with pytest.raises(hd.InputError, match=r"identical|constant"):
        analysis(np.tile(np.linspace(0, 1, 50), (8, 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 0}, "at least 1"),
        ({"n_components": 0.9}, "whole number"),
        ({"method": "svd"}, "noise_reduction"),
    ],
)
def test_bad_options_are_refused_before_reading(options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.pca("absent.zarr", **options)


def test_a_sample_coordinate_named_component(x):
    data = xr.DataArray(x, {"component": ("sample", np.arange(len(x)))}, ("sample", "gene"))
    with pytest.raises(hd.InputError, match="rename"):
        hd.pca(data)
