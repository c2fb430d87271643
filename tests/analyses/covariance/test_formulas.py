"""Every covariance statistic against the naive formula, and against published numbers."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given

import hdcov_dask as hd
from hdcov_dask.analyses.covariance import IDENTITY_METHODS, SPHERICITY_METHODS
from hdcov_dask.analyses.covariance.methods import METHODS
from hdcov_dask.core.design import Design
from hdcov_dask.maths.scatter import Scatter
from tests import naive
from tests.strategies import data_sets

# Tiny samples and sorted groups raise doubts, which are beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::hdcov_dask.AssumptionWarning")

FEWEST_DEGREES = {"fisher_t1": 4, "fisher_t2": 4, "qian": 6}


def summarized(case):
    """Return the summary, the same values in float64 less an exact shift, and the labels."""
    x, chunks, labels = case
    summary = hd.summarize(da.from_array(x, chunks), groups=labels, structures=[hd.Diagonal()])
    return summary, x.astype(float) - x[0], labels


def close_to(value):
    return pytest.approx(float(value), rel=1e-7, abs=1e-7)


@given(data_sets())
def test_identity_statistics(case):
    summary, x, labels = summarized(case)
    n = naive.degrees_of_freedom(x, labels)
    for method in IDENTITY_METHODS:
        if n < FEWEST_DEGREES.get(method, 0) or (method == "srivastava_lrt" and x.shape[1] <= n):
            with pytest.raises(hd.InputError, match="needs"):
                hd.identity_test(summary, method=method, groups=labels)
        else:
            result = hd.identity_test(summary, method=method, groups=labels)
            assert result.statistic == close_to(naive.identity(method, x, labels)), method


@given(data_sets())
def test_sphericity_and_diagonal_statistics(case):
    summary, x, labels = summarized(case)
    for method in SPHERICITY_METHODS:
        result = hd.sphericity_test(summary, method=method, groups=labels)
        assert result.statistic == close_to(naive.sphericity(method, x, labels)), method
    for method in ("ecdm", "u_statistic"):
        result = hd.diagonal_test(summary, method=method, groups=labels)
        assert result.statistic == close_to(naive.diagonal(method, x, labels)), method
    s = naive.covariance(x, labels).diagonal()
    n = naive.degrees_of_freedom(x, labels)
    if (n / (n + 2) * (s**2).sum()) ** 2 > (s**4).sum():
        result = hd.diagonal_test(summary, method="srivastava", groups=labels)
        assert result.statistic == close_to(naive.diagonal("srivastava", x, labels))
    else:
        with pytest.raises(hd.InputError, match="no null variance"):
            hd.diagonal_test(summary, method="srivastava", groups=labels)


@given(data_sets())
def test_trace_estimates(case):
    summary, x, labels = summarized(case)
    ecdm, chen = (hd.trace_of_square(summary, method=m, groups=labels) for m in ("ecdm", "chen"))
    assert ecdm == close_to(naive.ecdm_trace_of_square(x, labels))
    assert chen == close_to(naive.chen_trace_of_square(x, labels))
    n = naive.degrees_of_freedom(x, labels)
    traces = naive.sample_traces(naive.covariance(x, labels), min(n, 6))
    for k, estimate in enumerate(hd.trace_powers(summary, order=min(n, 6), groups=labels), 1):
        expected = naive.trace_power(traces, k, n)
        assert estimate == pytest.approx(expected, rel=1e-7, abs=1e-10 * traces[k]), k


@pytest.mark.parametrize("n_samples", [4, 5, 6, 7])
def test_the_smallest_samples_straight_from_data(n_samples):
    x = np.random.default_rng(n_samples).normal(size=(n_samples, 30))
    for method in ("ecdm", "u_statistic", "srivastava"):
        for test, reference in [
            (hd.identity_test, naive.identity),
            (hd.sphericity_test, naive.sphericity),
            (hd.diagonal_test, naive.diagonal),
        ]:
            result = test(x.T, sample_dim=1, method=method)
            assert result.statistic == close_to(reference(method, x))
            assert (result.hypothesis, result.method) == (reference.__name__, method)
            assert (result.n_samples, result.n_features) == x.shape


@pytest.mark.parametrize("test", [hd.identity_test, hd.sphericity_test, hd.diagonal_test])
def test_the_u_statistic_ignores_the_order_of_the_samples(test):
    rng = np.random.default_rng(0)
    x, labels, order = rng.exponential(size=(13, 80)), np.arange(13) % 2, rng.permutation(13)
    for method, same in {"u_statistic": True, "ecdm": False}.items():
        one, other = (test(x[at], method=method, groups=labels[at]) for at in (order, range(13)))
        assert (one.pvalue == pytest.approx(other.pvalue, rel=1e-9)) == same


def test_delta_and_the_trace_powers_are_unbiased():
    """The naive formulas could share a misreading of the papers; the truth cannot."""
    rng = np.random.default_rng(0)
    variances, labels = np.linspace(0.5, 2, 6), np.array([0, 1] * 4 + [1] * 5)
    x = rng.normal(size=(20_000, 13, 6)) * np.sqrt(variances) + 5 * labels[:, None]
    scatter = Scatter(x @ x.mT, Design.of(labels), 6)
    methods = [METHODS["identity"][name] for name in ("ecdm", "chen", "srivastava")]
    deltas = [m.statistic(scatter).delta for m in (*methods, METHODS["sphericity"]["ecdm"])]
    estimates = np.transpose([*deltas, *map(scatter.trace_power, range(1, 7))])
    truth = [((variances - 1) ** 2).sum()] * 3 + [6 * variances.var()]
    truth += [(variances**k).sum() for k in range(1, 7)]
    errors = np.std(estimates, axis=0) / np.sqrt(len(estimates))
    np.testing.assert_array_less(np.abs(np.mean(estimates, axis=0) - truth), 4 * errors)


def test_all_tests_share_one_eigendecomposition(monkeypatch):
    summary = hd.summarize(np.random.default_rng(0).normal(size=(12, 300)))
    calls, eigvalsh = [], np.linalg.eigvalsh
    monkeypatch.setattr(np.linalg, "eigvalsh", lambda a: calls.append(a.shape) or eigvalsh(a))
    for method in IDENTITY_METHODS:
        hd.identity_test(summary, method=method)
    hd.sphericity_test(summary, method="srivastava")
    hd.trace_powers(summary)
    assert calls == [(12, 12)]


@pytest.fixture(scope="module")
def stores(expression, tmp_path_factory):
    folder = tmp_path_factory.mktemp("expression")
    for name, data in expression.items():
        data.drop_vars(["sample", "group"]).chunk(gene=700).to_zarr(
            folder / f"{name}.zarr", consolidated=False
        )
    return folder


@pytest.mark.parametrize("name", ["colon", "leukemia"])
@pytest.mark.parametrize("pooling", ["one_sample", "pooled_by_group"])
def test_reference_values_from_a_zarr_store(stores, expression, expected, name, pooling):
    groups = expression[name]["group"].to_numpy() if pooling == "pooled_by_group" else None
    summary = hd.summarize(stores / f"{name}.zarr", groups=groups, structures=[hd.Diagonal()])
    values = expected[name][pooling]
    for estimate in ("trace_of_square", "trace_powers"):
        ours = getattr(hd, estimate)(summary, groups=groups)
        assert ours == pytest.approx(values[estimate], rel=1e-8), estimate
    for hypothesis in ("identity", "sphericity", "diagonal"):
        test = getattr(hd, f"{hypothesis}_test")
        ours = {m: test(summary, method=m, groups=groups).statistic for m in values[hypothesis]}
        assert ours == pytest.approx(values[hypothesis], rel=1e-8)


# Fisher (2012), section 5. His leukemia T1 of 6955.651 is not what his formulas give.
PUBLISHED = {
    "colon": {
        "fisher_t1": 6062.642,
        "fisher_t2": 5666.707,
        "srivastava": 180.929,
        "ledoit_wolf": 183.095,
    },
    "leukemia": {"fisher_t2": 6640.174, "srivastava": 198.442, "ledoit_wolf": 200.483},
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_fishers_published_values(expression, name):
    for method, value in PUBLISHED[name].items():
        result = hd.identity_test(expression[name], method=method, groups="group")
        assert result.statistic == pytest.approx(value, abs=0.002), method
