"""Linear models written out with dense projectors and loops. Nothing here uses the package."""

import itertools

import numpy as np
import pandas as pd


def study(n=24, p=40, seed=0):
    """Return skewed data and its sheet, in which nothing is balanced and all terms matter."""
    rng = np.random.default_rng(seed)
    sheet = pd.DataFrame(
        {
            "diet": rng.permutation(np.resize(["lean", "rich", "rich"], n)),
            "batch": rng.permutation(np.resize(["a", "b", "b", "c"], n)),
            "age": rng.uniform(20, 80, n),
            "pair": np.arange(n) // 2,
            "side": np.resize(["left", "right"], n),
        }
    )
    z = np.column_stack([dummies(sheet["diet"]), dummies(sheet["batch"]), sheet["age"] / 30])
    return rng.exponential(size=(n, p)) + z @ rng.normal(size=(z.shape[1], p)) / 2, sheet


def dummies(labels):
    return pd.get_dummies(np.asarray(labels)).to_numpy(float)


def hat(*columns):
    z = np.column_stack([np.ones(len(columns[0])), *columns])
    return z @ np.linalg.pinv(z, rtol=1e-10)


def leaving(*columns):
    return np.eye(len(columns[0])) - hat(*columns)


def u_residuals(gram, r):
    """Project a matrix on those of the form R G R that have a zero diagonal, by least squares."""
    own = np.array([np.outer(row, row).ravel() for row in r]).T
    flat = (r @ gram @ r).ravel()
    return (flat - own @ np.linalg.lstsq(own, flat, rcond=1e-8)[0]).reshape(gram.shape)


def u_dof(r):
    rank = round(r.trace())
    return rank * (rank + 1) // 2 - np.linalg.matrix_rank(r * r, 1e-9)


def u_statistic(x, r):
    return np.sum(u_residuals(x @ x.T, r) ** 2) / (2 * u_dof(r))


def term_statistic(x, columns, r):
    """Return the statistic of docs/methods.md, in the view that has all the spikes."""
    h = r @ columns @ np.linalg.pinv(r @ columns, rtol=1e-8)
    view, f, squares = u_residuals(x @ x.T, r), u_dof(r), np.sum((r @ x) ** 2, axis=1)
    levels = np.maximum(np.linalg.pinv(r * r, rtol=1e-9) @ squares, 0)
    levels /= levels.mean()
    predicted = u_statistic(x, r) * levels @ u_residuals(h, r) ** 2 @ levels
    return np.sum(h * view) / np.sqrt(2 * (f * np.sum(h**2 * view**2) + 50 * predicted) / (f + 50))


def cross_trace(x, y):
    """Estimate tr(Sigma_x Sigma_y) from differences of samples, as Li and Chen (2012) do."""
    if x is y:
        return (
            np.mean([((a - b) @ (c - d)) ** 2 for a, b, c, d in itertools.permutations(x, 4)]) / 4
        )
    return np.trace(np.cov(x.T) @ np.cov(y.T))


def distance_covariance(x, y):
    """Estimate the sum of the squared covariances between two sets, from all quadruples."""
    quadruples = itertools.permutations(range(len(x)), 4)
    return (
        np.mean(
            [
                (x[a] - x[b]) @ (x[c] - x[d]) * ((y[a] - y[b]) @ (y[c] - y[d]))
                for a, b, c, d in quadruples
            ]
        )
        / 4
    )
