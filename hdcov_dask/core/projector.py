"""The projector R = I - B B' that leaves what a model's orthonormal basis B does not explain.

"o" is the entrywise product. R o R turns the samples' own variances into their residuals', so its
inverse finds them again.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdcov_dask.core.types import Floats

_DEPENDENT = 1e-8
"""A unit vector with less than this outside a span lies in it."""


class Unmixing(NamedTuple):
    """The pseudo-inverse of R o R, as diag(diagonal) + sign * factor @ factor.T, and its rank."""

    diagonal: Floats
    factor: Floats
    sign: float
    rank: int


@dataclass(frozen=True, eq=False)
class Projector:
    """R, held as the N x r basis of what it removes. Leading axes of any argument are a batch."""

    basis: Floats

    @property
    def dof(self) -> int:
        """m, the rank of R."""
        return len(self.basis) - len(self.basis.T)

    @property
    def u_dof(self) -> int:
        """f, the dimension of the matrices R G R that have a zero diagonal."""
        return self.dof * (self.dof + 1) // 2 - self.unmixing.rank

    @cached_property
    def shares(self) -> Floats:
        """The diagonal of R: the share of a sample's variance that its residual keeps."""
        shares = 1 - np.vecdot(self.basis, self.basis)
        return np.where(shares > _DEPENDENT, shares, 0.0)

    def matrix(self) -> Floats:
        """Return R itself."""
        return np.eye(len(self.basis)) - self.basis @ self.basis.T

    def residuals(self, rows: Floats) -> Floats:
        """Return x R for each vector x along the last axis."""
        flat = rows.reshape(-1, len(self.basis))
        return (flat - flat @ self.basis @ self.basis.T).reshape(rows.shape)

    def residual_gram(self, gram: Floats) -> Floats:
        """Return R G R, which is symmetric to rounding."""
        basis = self.basis
        along = gram @ basis
        along -= basis @ (basis.T @ along) / 2
        beside = np.broadcast_to(basis, along.shape)
        # One thin product, and no transposed pass over N x N numbers.
        shift: Floats = np.concat([along, beside], -1) @ np.concat([beside, along], -1).mT
        return np.subtract(gram, shift, out=shift)

    def over_shares(self, values: Floats, otherwise: Floats | float = 0.0) -> Floats:
        """Divide by the shares. A sample that the model fits exactly has none, and no residual."""
        has_share = self.shares > 0
        return np.where(has_share, values / np.where(has_share, self.shares, 1), otherwise)

    def own_levels(self, squares: Floats, floor: float = 0.0) -> Floats:
        """Find each sample's own variance from the residuals' squares: solve (R o R) x = squares.

        What that leaves open, as between the two of a pair, is taken to be as in the mean sample.
        Eigenvalues of R o R count as at least `floor`, which is at most 0.2.
        """
        diagonal, factor, sign, _ = self.unmixing
        if floor and sign > 0:  # each column is an eigenvector over the root of its value
            factor = factor / np.sqrt(np.maximum(1, floor * np.vecdot(factor.T, factor.T)))
        mean = squares.sum(axis=-1, keepdims=True) / self.dof
        excess = squares - mean * self.shares
        levels: Floats = mean + excess * diagonal + sign * (excess @ factor) @ factor.T
        return levels

    @cached_property
    def unmixing(self) -> Unmixing:
        """R o R is diag(2 shares - 1) + K K', and K holds the products of the basis's columns."""
        basis, n, diagonal = self.basis, len(self.basis), 2 * self.shares - 1
        first, second = np.nonzero(np.triu(basis.T**2 @ basis**2))  # groups share no sample
        if 2 * len(first) <= n and diagonal.min() > 0.2:  # by Woodbury's identity
            products = (
                basis[:, first] * basis[:, second] * np.where(first < second, math.sqrt(2), 1)
            )
            scaled = products / diagonal[:, None]
            root = np.linalg.cholesky(np.eye(len(first)) + products.T @ scaled)
            return Unmixing(1 / diagonal, np.linalg.solve(root, scaled.T).T, -1.0, n)
        values, vectors = np.linalg.eigh(self.matrix() ** 2)
        kept = values > _DEPENDENT
        return Unmixing(np.zeros(n), vectors[:, kept] / np.sqrt(values[kept]), 1.0, int(kept.sum()))

    def added_by(self, columns: Floats) -> Floats:
        """Return an orthonormal basis of what columns add to a model that has an intercept."""
        centred = columns - columns.mean(axis=0)
        lengths = np.linalg.norm(centred, axis=0)
        varies = lengths > 1e-13 * np.linalg.norm(columns, axis=0)
        left = self.residuals(self.residuals(centred.T[varies] / lengths[varies, None]))
        vectors, values, _ = np.linalg.svd(left.T, full_matrices=False)
        added: Floats = vectors[:, values > _DEPENDENT]
        return added

    def weighted(self, factors: Floats) -> "Projector":
        """Return the projector of the same model, for samples multiplied by these factors."""
        return Projector(np.linalg.qr(self.basis * factors[:, None]).Q)

    def __getstate__(self) -> dict[str, Floats]:
        return {"basis": self.basis}  # the rest can be N x N, and would travel with every task
