"""The formulas for spiked data written out in feature space, as references for the tests.

Nothing here uses the package. Equation numbers are those of Aoshima and Yata, "High-dimensional
two-sample tests under strongly spiked eigenvalue models". Samples are rows.
"""

import itertools
import math

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist


def draw(rng, n_samples, n_features, spikes=()):
    """Draw Gaussian samples whose first variances are `spikes`, and whose others are 1."""
    x = rng.standard_normal((n_samples, n_features))
    x[:, : len(spikes)] *= np.sqrt(spikes)
    return x


def eigenpairs(x):
    """Return the p x p sample covariance matrix's eigenvalues, and its eigenvectors as rows."""
    values, vectors = np.linalg.eigh(np.cov(x, rowvar=False))
    return values[::-1], vectors.T[::-1]


def noise_reduction(x, k):
    """Return the eigenvalues (3.1), the directions (3.2) and the dual eigenvectors, as rows."""
    n, centred = len(x), x - x.mean(axis=0)
    values, vectors = eigenpairs(x)
    reduced = np.array([values[j] - values[j + 1 :].sum() / (n - 2 - j) for j in range(k)])
    duals = vectors[:k] @ centred.T / np.sqrt((n - 1) * values[:k, None])
    return reduced, duals @ centred / np.sqrt((n - 1) * reduced[:, None]), duals


def bias_reduced_scores(x, k):
    """Project each sample on its own directions (3.3)."""
    n, centred = len(x), x - x.mean(axis=0)
    reduced, _, duals = noise_reduction(x, k)
    scores = np.empty((n, k))
    for sample, j in np.ndindex(n, k):
        dual = duals[j].copy()
        dual[sample] = -dual[sample] / (n - 1)
        scores[sample, j] = dual @ centred / math.sqrt((n - 1) * reduced[j]) @ x[sample]
    return scores


def cross_data_matrix(x):
    """Return all eigenvalues, the unit directions as rows, and the scores."""
    halves = np.split(x, [math.ceil(len(x) / 2)])
    one, two = ((half - half.mean(axis=0)) / math.sqrt(len(half) - 1) for half in halves)
    left, values, right = np.linalg.svd(one @ two.T)
    k = len(two) - 1
    left, values, right = left.T[:k], values[:k], right[:k]
    directions = (left @ one + right @ two) / np.sqrt(values[:, None])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    scores = [u.T * np.sqrt(u.shape[1] * values) for u in (left, right)]
    return values, directions, np.vstack(scores)


def psi(x, j):
    """Estimate the sum of the squared eigenvalues from the jth down, counted from 1."""
    return np.sum(cross_data_matrix(x)[0][j - 1 :] ** 2)


def count_spikes(x):
    n = len(x)
    for j in range(n // 2 - 2):
        if psi(x, j + 2) / psi(x, j + 1) * (1 + (j + 1) * math.sqrt(math.log(n) / n)) > 1:
            return j
    return n // 2 - 2


def _mean_over_pairs(x):
    return np.mean([a @ b for a, b in itertools.combinations(x, 2)])


def squared_distance(x, y):
    """Return T(I, I)."""
    return _mean_over_pairs(x) + _mean_over_pairs(y) - 2 * x.mean(axis=0) @ y.mean(axis=0)


def _null_variance(squares, covariances, sizes):
    within = sum(square / (n * (n - 1)) for square, n in zip(squares, sizes, strict=True))
    return 2 * within + 4 * np.trace(covariances[0] @ covariances[1]) / math.prod(sizes)


def distance_statistic(x, y):
    """Return T(I, I) over its standard error, with tr(Sigma^2) from all quadruples of samples."""
    squares = [
        np.mean([((a - b) @ (c - d)) ** 2 / 4 for a, b, c, d in itertools.permutations(group, 4)])
        for group in (x, y)
    ]
    variance = _null_variance(squares, [np.cov(x.T), np.cov(y.T)], [len(x), len(y)])
    return squared_distance(x, y) / math.sqrt(variance)


def aoshima_yata(x, y, counts):
    """Return the estimate T_* of section 3.2 about the origin 0, and its null variance."""
    within, means, squares, covariances = 0, [], [], []
    for group, k in zip((x, y), counts, strict=True):
        scores, directions = bias_reduced_scores(group, k), noise_reduction(group, k)[1]
        within += _mean_over_pairs(group) - _mean_over_pairs(scores)
        means.append((group - scores @ directions).mean(axis=0))
        squares.append(psi(group, k + 1))
        leading = eigenpairs(group)[1][:k]
        covariances.append(np.cov(group.T) @ (np.eye(group.shape[1]) - leading.T @ leading))
    return within - 2 * means[0] @ means[1], _null_variance(squares, covariances, [len(x), len(y)])


def leading_share(x):
    """Return the largest eigenvalue's share in step 2 of the count in docs/methods.md."""
    n, third_nearest = len(x), np.sort(cdist(x, x, "sqeuclidean"))[:, 3]
    levels = third_nearest - np.median(third_nearest) / 2
    scales = np.maximum(1, levels / (1.5 * np.median(levels))) ** -0.5
    rows, columns = np.nonzero(~np.eye(n, dtype=bool))
    both = scales[rows] * scales[columns]
    design = (np.eye(n)[rows] + np.eye(n)[columns]) * both[:, None]
    products, left = np.sum(x[rows] * x[columns], axis=1) * both, np.zeros((n, n))
    left[rows, columns] = products - design @ np.linalg.lstsq(design, products)[0]
    values = np.linalg.eigvalsh(left)
    return values[-1] ** 2 / np.sum(values**2)


def share_between(x, side, k):
    """Return R^2 of the sides of a cut, regressed on the first k principal components."""
    scores, centred = (x - x.mean(axis=0)) @ eigenpairs(x)[1][:k].T, side - np.mean(side)
    return 1 - np.linalg.lstsq(scores, centred)[1].item() / (centred @ centred)


def _centred_products(pooled):
    """Return each two samples' product, once each has lost any two other, different samples."""
    n = len(pooled)
    products = np.zeros((n, n))
    for i, j in itertools.permutations(range(n), 2):
        others = np.delete(pooled, [i, j], axis=0)
        products[i, j] = ((pooled[i] - others) @ (pooled[j] - others).T)[
            ~np.eye(n - 2, dtype=bool)
        ].sum()
    return products / ((n - 1) * (n - 2))


def permutation_statistics(pooled, first_groups):
    """Return T / sqrt(K) of docs/methods.md for each choice of the first group's positions."""
    squares, statistics = _centred_products(pooled) ** 2, []
    for chosen in first_groups:
        one = np.isin(range(len(pooled)), chosen)
        n1, n2 = one.sum(), (~one).sum()
        trace_11 = squares[one][:, one].sum() / (n1 * (n1 - 1))
        trace_22 = squares[~one][:, ~one].sum() / (n2 * (n2 - 1))
        within = 2 * trace_11 / (n1 * (n1 - 1)) + 2 * trace_22 / (n2 * (n2 - 1))
        variance = within + 4 * squares[one][:, ~one].mean() / (n1 * n2)
        statistics.append(squared_distance(pooled[one], pooled[~one]) / math.sqrt(variance))
    return np.array(statistics)


def noise_beside(rng, scores):
    """Draw features in which least squares finds nothing of these scores, samples x spike.

    That is so if each sample's products with the others sum to zero, both plainly and weighted
    by each column of the scores. Removing the spikes must then leave exactly these features.
    """
    n = len(scores)
    pairs = np.array(
        [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(np.eye(n), 2)]
    )
    sums = (pairs @ np.column_stack([np.ones(n), scores])).reshape(len(pairs), -1)
    free = linalg.null_space(sums.T)
    products = np.tensordot(free @ rng.standard_normal(free.shape[1]), pairs, 1)
    return np.linalg.cholesky(products + n * np.eye(n))


def pvalue_of_views(null):
    """Follow step 5 of docs/methods.md, given each relabelling's statistics, the observed first."""
    evidence = []
    for row in null:
        ranks = [
            int(np.sum(column >= value - 1e-9)) for column, value in zip(null.T, row, strict=True)
        ]
        weighed = [ranks[0], *(rank**2 for rank in ranks[1:-1]), ranks[-1]][: len(row)]
        evidence.append(min(zip(weighed, -row.round(8), strict=True)))
    return np.mean([own <= evidence[0] for own in evidence])
