"""Taking out of a Gram matrix the samples' means, and their own noise levels."""

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.projector import Projector
from hdcov_dask.core.types import Array, Floats

_BLOCK = 256


def centre(gram: Floats) -> Floats:
    """Return the Gram matrix of the samples less their mean. Leading axes are a batch."""
    means = gram.mean(axis=-1, keepdims=True)
    means -= means.mean(axis=-2, keepdims=True) / 2
    centred: Floats = gram - (means + means.mT)
    return centred


def u_centre(matrix: Floats, projector: Projector | None = None) -> Floats:
    """Return the U-residuals of a symmetric matrix G. Leading axes are a batch.

    They are R (G - L) R, for a diagonal L that leaves them a zero diagonal. So they depend on
    neither what R removes nor the samples' lengths. By default R removes one mean, and this is the
    U-centring of Szekely and Rizzo.
    """
    n = matrix.shape[-1]
    projector = projector or Design.one_group(n).projector
    hollow = matrix.astype(np.float64)
    hollow[..., range(n), range(n)] = 0
    hollow[..., range(n), range(n)] = -projector.own_levels(residual_squares(hollow, projector))
    residuals = projector.residual_gram(hollow)
    residuals[..., range(n), range(n)] = 0
    return residuals


def residual_squares(gram: Floats, projector: Projector) -> Floats:
    """Return the diagonal of R G R, without forming it. Leading axes are a batch."""
    basis = projector.basis
    along = gram @ basis
    lost = np.vecdot(2 * along - basis @ (basis.T @ along), basis)
    return np.asarray(gram.diagonal(axis1=-2, axis2=-1) - lost)


def u_centre_square(factor: Floats, projector: Projector) -> Floats:
    """Return the U-residuals of F F', in one product of thin matrices.

    Off the diagonal, -R L R is B C' + C B', for the projector's basis B and some C of its shape.
    """
    basis, left = projector.basis, projector.residuals(factor.T).T
    shift = projector.own_levels(np.vecdot(left, left))[:, None] * basis
    shift -= basis @ (basis.T @ shift) / 2
    residuals: Floats = np.hstack([left, basis, shift]) @ np.hstack([left, shift, basis]).T
    np.fill_diagonal(residuals, 0)
    return residuals


def quadratic_forms(rows: Array, symmetric: Array) -> Floats:
    """Return x' M x for each row x. Of a large M only the upper blocks are multiplied."""
    forms = np.zeros(len(rows))
    for start in range(0, len(symmetric), _BLOCK):
        own, later = slice(start, start + _BLOCK), slice(start + _BLOCK, None)
        products = rows[:, own] @ symmetric[own, own]
        if later.start < len(symmetric):
            products += 2 * (rows[:, later] @ symmetric[own, later].T)
        forms += np.vecdot(products, rows[:, own])
    return forms


def mixing_spectrum(design: Design) -> tuple[Floats, Floats]:
    """Return the eigenvalues of R o R that are not zero, and how often each occurs."""
    if design.has_covariates:
        rank = design.projector.unmixing.rank
        return np.asarray(
            np.linalg.eigvalsh(design.projector.matrix() ** 2)[-rank:], float
        ), np.ones(rank)
    n = design.sizes
    return np.concatenate([1 - 2 / n, 1 - 1 / n]), np.concatenate([n - 1.0, np.ones(len(n))])


def is_positive_semidefinite(gram: Floats, *, scale: float) -> bool:
    """Tell whether no eigenvalue is below zero by more than the rounding of numbers of `scale`."""
    try:
        np.linalg.cholesky(gram + (1e-7 * abs(scale) or 1.0) * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True
