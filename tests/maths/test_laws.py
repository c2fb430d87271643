"""The chi-square laws, against the quadratic forms that they stand for."""

import numpy as np
import pytest
from scipy import stats

from hdcov_dask.core.design import Design
from hdcov_dask.maths import calibration
from hdcov_dask.maths.nulls import ChiSquare
from tests import naive


def ecdm_cumulants(labels):
    """The pairs of the identity matrix are the contrasts that give y1 and y2."""
    first, second = map(np.array, zip(*naive.ecdm_pairs(np.eye(len(labels)), labels), strict=True))
    mixed = first @ second.T
    form = ((first @ first.T) * (second @ second.T) + mixed * mixed.T) / len(first)
    return np.trace(form) - 1, 2 * np.trace(form @ form), 8 * np.trace(form @ form @ form)


@pytest.mark.parametrize(
    ("sizes", "tolerance"),
    [([4], 1e-9), ([7], 1e-9), ([20], 1e-9), ([4, 5, 9], 1e-9), ([21], 3e-3), ([32, 6], 3e-3)],
)
def test_the_ecdm_law_has_the_cumulants_of_its_quadratic_form(sizes, tolerance):
    labels = np.random.default_rng(0).permutation(np.repeat(range(len(sizes)), sizes))
    law = calibration.ecdm_law(Design.of(labels))
    assert law == pytest.approx(ecdm_cumulants(labels), rel=tolerance)


@pytest.mark.parametrize("kurtosis", [-1.2, 0, 6])
@pytest.mark.parametrize("with_trace", [False, True])
@pytest.mark.parametrize("labels", ["aaaaaa", "abababab"])
def test_the_wishart_law_has_the_cumulants_of_its_quadratic_form(labels, with_trace, kurtosis):
    n, design = len(labels), Design.of(labels)
    same = np.equal.outer([*labels], [*labels])
    r = np.eye(n) - same / same.sum(axis=1)
    kept = np.kron(r, r) - (not with_trace) * np.outer(r, r) / np.trace(r)
    # Half the covariance of the entries of x x', for a feature x with this kurtosis.
    swap = np.eye(n * n).reshape(n, n, -1).transpose(1, 0, 2).reshape(n * n, -1)
    normal = (np.eye(n * n) + swap) / 2
    weights = np.linalg.eigvalsh(kept @ (normal + kurtosis / 2 * np.diag(np.eye(n).ravel())) @ kept)
    weights /= np.trace(kept @ normal)
    expected = weights.sum() - 1, 2 * (weights**2).sum(), 8 * (weights**3).sum()
    law = calibration.wishart_law(design, kurtosis, with_trace=with_trace)
    assert law == pytest.approx(expected)


def test_a_law_is_the_chi_square_with_its_cumulants():
    law, true = ChiSquare(3 + 2 * 7, 2**2 * 2 * 7, 2**3 * 8 * 7), stats.chi2(7, loc=3, scale=2)
    values = np.array([-5.0, 3, 10, 80])
    assert law.above(values) == pytest.approx(true.sf(values))
    assert law.tail(80).log10 == pytest.approx(true.logsf(80) / np.log(10))
    assert law.critical_value(0.05) == pytest.approx(true.isf(0.05))
