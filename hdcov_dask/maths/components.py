"""Principal components, from a Gram matrix.

A direction in feature space is held as its *coefficients*: the N weights of the centred samples
that add up to it. Equation numbers are those of Aoshima and Yata, "High-dimensional two-sample
tests under strongly spiked eigenvalue models".
"""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh
from threadpoolctl import ThreadpoolController

from hdcov_dask.core.design import Design
from hdcov_dask.core.projector import Projector
from hdcov_dask.core.types import Floats

ROUNDING = 1e-13
"""A part of a Gram matrix that is smaller than this share of its trace is rounding error."""

_LANCZOS_ROWS = 40
"""Iteration beats a dense solver on a matrix with this many rows for each pair, and two more."""


class Dual(NamedTuple):
    """The eigenpairs of the dual covariance matrix, largest first: N - 1, or with covariates m."""

    values: Floats
    """The eigenvalues of the sample covariance matrix. Those beyond its rank are exactly 0."""
    reduced: Floats
    """The noise-reduced eigenvalues of equation (3.1), which are one fewer."""
    vectors: Floats
    """One unit vector a column, with whatever sign LAPACK gave it."""
    shares: Floats
    """The squared length of each sample's row of the vectors, if they are all there."""


class CrossData(NamedTuple):
    """The N // 2 - 1 singular triplets of the cross-data matrix, largest first."""

    values: Floats
    """The estimates of the eigenvalues. Those beyond the matrix's rank are exactly 0."""
    vectors: Floats
    """In each column, the first half's unit vector above the second half's."""


class Components(NamedTuple):
    """The leading k components."""

    eigenvalues: Floats
    scores: Floats
    """N x k."""
    coefficients: Floats
    """N x k: the directions."""


def dual_eigenpairs(gram: Floats, projector: Projector | None = None) -> Dual:
    """Decompose the residuals of a Gram matrix about any origin: by default, from one mean."""
    projector = projector or Design.one_group(len(gram)).projector
    dof = projector.dof
    floor = ROUNDING * gram.trace() / dof
    ascending, vectors = np.linalg.eigh(projector.residual_gram(gram) / dof)
    ascending = _flush(ascending[-dof:], floor)
    noise = np.cumsum(ascending[:-1]) / np.arange(1, dof)
    reduced = _flush(ascending[1:] - noise, floor)
    return Dual(ascending[::-1], reduced[::-1], vectors[:, ::-1][:, :dof], projector.shares)


def leading_eigenpairs(
    matrix: Floats, k: int, *, plus: Floats | None = None, tol: float = 1e-10
) -> tuple[Floats, Floats]:
    """Return the k largest eigenvalues of a symmetric M + F F', and their vectors as columns."""
    n = len(matrix)
    factor = np.zeros((n, 0)) if plus is None else plus
    if n > _LANCZOS_ROWS * (k + 2):
        start = np.random.default_rng(0).standard_normal(n)
        total = LinearOperator((n, n), lambda x: matrix @ x + factor @ (x @ factor), dtype=float)
        # It fails on a matrix of zeros, or with many tied eigenvalues.
        with suppress(ArpackError), _scipys_own_blas().limit(limits=1):
            values, vectors = eigsh(total, k, which="LA", v0=start, ncv=k + max(10, k), tol=tol)
            return values[::-1], vectors[:, ::-1]
    matrix = matrix + factor @ factor.T
    values, vectors = np.linalg.eigh(matrix)  # LAPACK's solver for a subset can fail on ties too
    return values[: -k - 1 : -1], vectors[:, : -k - 1 : -1]


@cache
def _scipys_own_blas() -> ThreadpoolController:
    """SciPy's wheels bring a second BLAS, whose idle threads would take the cores from NumPy's."""
    loaded = ThreadpoolController()
    paths = [Path(own["filepath"]) for own in loaded.info()]
    return loaded.select(filepath=[str(own) for own in paths if own.parent.name == "scipy.libs"])


def cross_data_values(gram: Floats) -> Floats:
    """Return the values of `cross_data_triplets`, at a fraction of the cost."""
    return _resolved(np.linalg.svdvals(_cross_data_matrix(gram)), gram)


def cross_data_triplets(gram: Floats) -> CrossData:
    """Decompose the products of the first ceil(N / 2) samples with the rest."""
    left, values, right = np.linalg.svd(_cross_data_matrix(gram), full_matrices=False)
    return CrossData(_resolved(values, gram), np.vstack([left, right.T])[:, :-1])


def centred_cross(block: Floats) -> Floats:
    """Centre the products of two sets of samples, and scale them so that |.|^2 = tr(S1 S2)."""
    block = block - block.mean(axis=0)
    block -= block.mean(axis=1, keepdims=True)
    scaled: Floats = block / np.sqrt((block.shape[0] - 1) * (block.shape[1] - 1))
    return scaled


def conventional(dual: Dual, k: int) -> Components:
    """Return the components of the sample covariance matrix."""
    vectors = _orient(dual.values, dual.vectors, k)
    lengths = np.sqrt(len(dual.values) * dual.values[:k])
    return Components(dual.values[:k], vectors * lengths, vectors / lengths)


def noise_reduction(dual: Dual, k: int) -> Components:
    """Return the components of equations (3.1) and (3.2), whose directions are longer than 1."""
    values, vectors = dual.reduced[:k], _orient(dual.values, dual.vectors, k)
    m = len(dual.values)
    return Components(values, vectors * np.sqrt((m + 1) * values), vectors / np.sqrt(m * values))


def cross_data_matrix(cross: CrossData, gram: Floats, k: int) -> Components:
    """Return the components whose directions are the normalised sums of the two halves'."""
    values, n = cross.values[:k], len(gram)
    vectors = np.sqrt(2) * _orient(cross.values, cross.vectors / np.sqrt(2), k)
    halves = [(n + 1) // 2, n // 2]
    sizes = np.repeat(halves, halves)[:, None]
    coefficients = vectors / np.sqrt(sizes - 1)
    coefficients /= np.sqrt(np.vecdot(coefficients.T, coefficients.T @ gram))
    return Components(values, vectors * np.sqrt(sizes * values), coefficients)


def bias_reduced_scores(
    gram: Floats, coefficients: Floats, projector: Projector | None = None
) -> Floats:
    """Project each sample on noise-reduced directions that leave it out: equation (3.3).

    The scores are measured from the origin of `gram`.
    """
    projector = projector or Design.one_group(len(gram)).projector
    centred = projector.residuals(gram)  # [l, s]: x_l' (x_s - mean)
    own = projector.over_shares(centred.diagonal())[:, None] * coefficients
    scores: Floats = centred @ coefficients - own
    return scores


def _cross_data_matrix(gram: Floats) -> Floats:
    half = (len(gram) + 1) // 2
    return centred_cross(gram[:half, half:])


def _resolved(singular_values: Floats, gram: Floats) -> Floats:
    """Drop the value that centring took, and flush those that are rounding error."""
    return _flush(singular_values[:-1], ROUNDING * gram.trace() / (len(gram) - 1))


def _flush(values: Floats, floor: float) -> Floats:
    return np.where(values > floor, values, 0.0)


def _orient(values: Floats, vectors: Floats, k: int) -> Floats:
    """Fix the signs of the first k eigenvectors, and their rotation where eigenvalues are tied.

    Each points towards the sample that lies farthest out in what is left of its eigenspace.
    The first of several that are almost as far is taken, so that rounding decides nothing.
    """
    fixed = np.zeros((len(vectors), k))
    for j in range(k):
        tied = np.isclose(values, values[j], rtol=1e-10, atol=0)
        taken = fixed[:, tied[:k]]
        space = vectors[:, tied] - taken @ (taken.T @ vectors[:, tied])
        reach = np.linalg.norm(space, axis=1)
        sample = np.argmax(reach >= (1 - 1e-6) * reach.max())
        fixed[:, j] = space @ space[sample] / reach[sample]
    return fixed
