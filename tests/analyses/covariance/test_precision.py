"""The statistics at a billion features and at extreme scales, where float64 could fail them."""

import itertools
import math
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest

import hdcov_dask as hd
from hdcov_dask.analyses.covariance import DIAGONAL_METHODS, IDENTITY_METHODS, SPHERICITY_METHODS
from hdcov_dask.core.design import Design
from hdcov_dask.maths import statistics
from hdcov_dask.maths.scatter import Scatter
from tests import naive

N, P = 51, 10**9
UNIT = 256
"""The coordinates are whole multiples of 1 / UNIT, so that their Gram matrix is exact."""


class Exact:
    """51 Gaussian samples of a billion features, in a basis of their span, as Python integers."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        factor = np.tril(rng.normal(size=(N, N)), -1)
        factor += np.diag(np.sqrt(rng.chisquare(P - np.arange(N))))
        self.x = np.rint(factor * UNIT).astype(int).astype(object)
        self.summary = hd.Summary.from_gram((self.x @ self.x.T).astype(float) / UNIT**2, P)
        self.n = n = N - 1

        residuals = N * self.x - self.x.sum(axis=0)
        self.products, self.unit = residuals @ residuals.T, (N * UNIT) ** 2
        traces = naive.sample_traces(self.products, 6)
        self.traces = {k: Fraction(trace, (n * self.unit) ** k) for k, trace in traces.items()}
        self.w, self.norm_sum, self.norm_product = self._pair_means()

        # A_n in closed form, which the test below holds against the sum over quadruples.
        q = Fraction((self.products.diagonal() ** 2).sum(), n * self.unit**2)
        self.a = closed_u_statistic(N, self.traces[1], self.traces[2], q)

    def _pair_means(self):
        totals = np.zeros(3, dtype=object)
        for i, j in itertools.combinations(range(1, N + 1), 2):
            halves = [np.array(half) - 1 for half in naive.index_sets(N, i + j)]
            y1, y2 = (
                len(half) * self.x[at - 1] - self.x[half].sum(axis=0)
                for at, half in zip((i, j), halves, strict=True)
            )
            u1, u2 = (Fraction(1, len(half) * (len(half) - 1) * UNIT**2) for half in halves)
            first, second = u1 * (y1 @ y1), u2 * (y2 @ y2)
            totals += [u1 * u2 * (y1 @ y2) ** 2, first + second, first * second]
        return totals / math.comb(N, 2)

    def identity(self, method):
        if method == "ecdm":
            return N * (self.w + P - self.norm_sum) / (2 * P)
        if method == "chen":
            return N * (self.a - 2 * self.traces[1] + P) / (2 * P)
        if method == "u_statistic":
            return self.identity("chen") * math.sqrt((N - 3) / N)
        if method == "srivastava_lrt":
            return self._likelihood_ratio()
        return naive.trace_statistic(method, self.traces, self.n, P)

    def sphericity(self, method):
        if method == "ecdm":
            return N * (P * self.w / self.norm_product - 1) / 2
        if method == "u_statistic":
            squared_trace = self.a + (self.traces[1] ** 2 - self.traces[2]) * Fraction(N - 1, N - 2)
            return math.sqrt(N * (N - 3)) * (P * self.a / squared_trace - 1) / 2
        srivastava = self.n, naive.trace_power(self.traces, 2, self.n)
        size, square = (N, self.a) if method == "chen" else srivastava
        return size * (P * square / self.traces[1] ** 2 - 1) / 2

    def _likelihood_ratio(self):
        # The non-zero eigenvalues of a centred matrix multiply to N times a principal minor.
        n, minor, previous = self.n, self.products[1:, 1:], 1
        while len(minor) > 1:  # Bareiss's elimination, which stays in integers
            update = minor[1:, 1:] * minor[0, 0] - np.outer(minor[1:, 0], minor[0, 1:])
            minor, previous = update // previous, minor[0, 0]
        with localcontext(prec=60):
            log_product = Fraction((Decimal(N * minor[0, 0]) / (self.unit * P) ** n).ln())
        log_ratio = (P * n + P * log_product - n * self.traces[1]) / 2
        return -2 * (1 - Fraction(2 * n**2 + 3 * n + 1, 6 * P * (n + 1))) * log_ratio


def closed_u_statistic(size, trace, trace_of_square, q):
    bracket = (size - 1) * (size - 2) * trace_of_square + trace**2 - size * q
    return Fraction(size - 1, size * (size - 2) * (size - 3)) * bracket


def test_the_closed_form_is_the_u_statistic():
    x = np.random.default_rng(0).normal(size=(8, 5))
    s, q = naive.covariance(x), (((x - x.mean(axis=0)) ** 2).sum(axis=1) ** 2).sum() / 7
    closed = closed_u_statistic(8, np.trace(s), np.trace(s @ s), q)
    assert closed == pytest.approx(naive.chen_trace_of_square(x), rel=1e-12)


@pytest.fixture(scope="module", params=[0, 1])
def exact(request):
    return Exact(request.param)


@pytest.mark.parametrize("method", IDENTITY_METHODS)
def test_identity_at_a_billion_features(exact, method):
    result = hd.identity_test(exact.summary, method=method, kurtosis=0)
    assert result.statistic == pytest.approx(float(exact.identity(method)), abs=1e-6)
    assert 1e-4 < result.pvalue < 1 - 1e-4


@pytest.mark.parametrize("method", SPHERICITY_METHODS)
def test_sphericity_at_a_billion_features(exact, method):
    result = hd.sphericity_test(exact.summary, method=method, kurtosis=0)
    assert result.statistic == pytest.approx(float(exact.sphericity(method)), abs=1e-6)
    assert 1e-4 < result.pvalue < 1 - 1e-4


def test_diagonal_at_a_billion_features(exact):
    """A Gram matrix has no sums over features, so these stand in at about their null means."""
    scatter, n = Scatter(exact.summary.gram, Design.one_group(N), P), exact.n
    spread = 2 * math.sqrt(P**2 - 2 * P)
    ecdm = statistics.ecdm_scales(scatter, float(P), 2.0 * P)
    assert ecdm.value == pytest.approx(N * (exact.w - P) / spread, abs=1e-6)
    srivastava = statistics.srivastava_diagonal(scatter, P * (n + 2) / n, 2.0 * P)
    square = naive.trace_power(exact.traces, 2, n)
    assert srivastava.value == pytest.approx(n * (square - P) / spread, abs=1e-6)


def test_traces_at_a_billion_features(exact):
    powers = [float(naive.trace_power(exact.traces, k, exact.n)) for k in range(1, 7)]
    assert hd.trace_powers(exact.summary) == pytest.approx(powers, rel=1e-7)
    for method, value in {"ecdm": exact.w, "chen": exact.a}.items():
        estimate = hd.trace_of_square(exact.summary, method=method)
        assert estimate == pytest.approx(float(value), rel=1e-10)


X = np.random.default_rng(0).normal(size=(12, 200))
SCALE_FREE = [(hd.sphericity_test, method) for method in SPHERICITY_METHODS] + [
    (hd.diagonal_test, method) for method in DIAGONAL_METHODS
]


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize(("test", "method"), SCALE_FREE)
def test_scale_free_tests_ignore_the_scale(test, method, scale):
    scaled, plain = (test(x, method=method) for x in (X * scale, X))
    assert scaled.statistic == pytest.approx(plain.statistic, abs=1e-9)
    assert scaled.pvalue == pytest.approx(plain.pvalue)
    assert scaled.estimates["delta"] / scale**4 == pytest.approx(plain.estimates["delta"])


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_kurtosis_and_the_traces_follow_the_scale(scale):
    scaled, plain = (
        hd.sphericity_test(x, method="srivastava", kurtosis="estimate") for x in (X * scale, X)
    )
    assert scaled.estimates["kurtosis"] == pytest.approx(plain.estimates["kurtosis"])
    powers = hd.trace_powers(X * scale, order=4) / scale ** np.arange(2, 10, 2)
    assert powers == pytest.approx(hd.trace_powers(X, order=4))
    with pytest.raises(hd.InputError, match="rescale"):
        hd.trace_powers(X * scale, order=6)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("method", IDENTITY_METHODS)
def test_identity_at_extreme_scales(method, scale):
    if method == "qian" and scale > 1:  # the statistic itself is about 1e360
        with pytest.raises(hd.InputError, match="Rescale"):
            hd.identity_test(X * scale, method=method)
    else:
        result = hd.identity_test(X * scale, method=method)
        with np.errstate(all="ignore"):  # the reference also forms powers that it does not use
            expected = naive.identity(method, X * scale)
        assert result.statistic == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("scale", [1e-140, 1e-70, 1e-45, 1e45, 1e70, 1e140])
@pytest.mark.parametrize(("test", "method"), SCALE_FREE)
def test_beyond_float64_a_test_is_right_or_refuses(test, method, scale):
    if test is hd.sphericity_test and 1e-50 < scale < 1e50:
        expected = pytest.approx(test(X, method=method).statistic, abs=1e-9)
        assert test(X * scale, method=method).statistic == expected
    else:
        with pytest.raises(hd.InputError, match="float64"):
            test(X * scale, method=method)
