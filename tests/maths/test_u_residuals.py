"""U-residuals and the statistics made of them, against dense linear algebra and feature space."""

import itertools

import numpy as np
import pytest

from hdcov_dask.core.design import Design
from hdcov_dask.maths.dimension import dimension, left_out_dimensions
from hdcov_dask.maths.gram import (
    mixing_spectrum,
    quadratic_forms,
    residual_squares,
    u_centre,
    u_centre_square,
)
from hdcov_dask.maths.scatter import Scatter

LABELS = ["aaaa", "aaaaaaa", "abbabaabb", "abcabcabcabccc"]


def projector(labels):
    indicators = np.array([[own == label for label in set(labels)] for own in labels], dtype=float)
    return np.eye(len(labels)) - indicators @ np.linalg.pinv(indicators)


def scatter_of(x, labels):
    return Scatter(x @ x.mT, Design.of(labels), x.shape[-1])


@pytest.mark.parametrize("labels", LABELS)
def test_u_residuals_are_those_of_the_projector(labels):
    x = np.random.default_rng(0).exponential(size=(2, len(labels), 30))
    r, design = projector(labels), Design.of(labels)
    for gram, ours in zip(x @ x.mT, u_centre(x @ x.mT, design.projector), strict=True):
        levels = np.linalg.pinv(r * r) @ np.diag(r @ gram @ r)
        np.testing.assert_allclose(ours, r @ (gram - np.diag(levels)) @ r, atol=1e-10)
    assert design.projector.shares == pytest.approx(r.diagonal())
    values, counts = mixing_spectrum(design)
    assert sorted(np.repeat(values, counts.astype(int))) == pytest.approx(np.linalg.eigvalsh(r * r))


@pytest.mark.parametrize("labels", LABELS)
def test_their_degrees_of_freedom_are_the_rank_of_what_they_span(labels):
    x = np.random.default_rng(0).normal(size=(200, len(labels), 20))
    spanning = u_centre(x @ x.mT, Design.of(labels).projector).reshape(200, -1)
    assert Design.of(labels).projector.u_dof == np.linalg.matrix_rank(spanning)


def test_without_a_design_there_is_one_mean_and_the_input_stays():
    x = np.random.default_rng(0).normal(size=(6, 9))
    gram = x @ x.T
    np.testing.assert_array_equal(u_centre(gram), u_centre(gram, Design.one_group(6).projector))
    np.testing.assert_array_equal(gram, x @ x.T)


def test_the_squared_trace_is_the_mean_over_disjoint_pairs_of_differences():
    x = np.random.default_rng(0).exponential(size=(7, 12))
    halves = np.square(x[:, None] - x).sum(axis=-1) / 2
    products = [halves[i, j] * halves[k, m] for i, j, k, m in itertools.permutations(range(7), 4)]
    assert scatter_of(x, "a" * 7).squared_trace == pytest.approx(np.mean(products))


def test_both_u_statistics_are_exactly_unbiased_for_skewed_groups():
    """Every data set of nine samples from a law on three points, with its probability."""
    points, chances = np.array([[0, 1.0], [5, 2], [1, -3]]), np.array([0.6, 0.1, 0.3])
    sigma = np.cov(points.T, aweights=chances, ddof=0)
    chosen, codes = np.array([*itertools.product(range(3), repeat=9)]), np.arange(9) % 2
    scatter = scatter_of(points[chosen] + 4 * codes[:, None], codes)
    weights = chances[chosen].prod(axis=1)
    assert weights @ scatter.u_statistic == pytest.approx(np.trace(sigma @ sigma))
    assert weights @ scatter.squared_trace == pytest.approx(np.trace(sigma) ** 2)


@pytest.mark.parametrize("labels", ["aaaaa", *LABELS[1:]])
def test_the_jackknife_is_that_of_really_leaving_samples_out(labels):
    x = np.random.default_rng(0).standard_t(5, (len(labels), 30)) * np.linspace(1, 9, 30)
    expected = [
        dimension(scatter_of(np.delete(x, i, axis=0), labels[:i] + labels[i + 1 :]))
        for i in range(len(x))
    ]
    assert left_out_dimensions(scatter_of(x, labels)) == pytest.approx(expected)


@pytest.mark.parametrize("n", [12, 600])
def test_the_short_cuts_for_many_samples_give_the_plain_products(n):
    rng = np.random.default_rng(0)
    projector = Design.of(np.arange(n) % 2).adjusted(rng.normal(size=(n, 2))).projector
    factor, rows = rng.normal(size=(n, 3)), rng.normal(size=(5, n))
    square, r = factor @ factor.T, projector.matrix()
    levels = np.linalg.solve(r**2, np.diag(r @ square @ r))
    expected = r @ (square - np.diag(levels)) @ r
    np.testing.assert_allclose(u_centre_square(factor, projector), expected, atol=1e-10)
    np.testing.assert_allclose(residual_squares(square, projector), np.diag(r @ square @ r))
    np.testing.assert_allclose(quadratic_forms(rows, square), np.diag(rows @ square @ rows.T))
