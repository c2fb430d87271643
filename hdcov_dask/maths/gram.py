"""Taking out of a Gram matrix the samples' means, and their own noise levels.

R is the projector that leaves the residuals of a design, and "o" is the entrywise product.
"""

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats


def centre(gram: Floats) -> Floats:
    """Return the Gram matrix of the samples less their mean. Leading axes are a batch."""
    means = gram.mean(axis=-1, keepdims=True)
    means -= means.mean(axis=-2, keepdims=True) / 2
    centred: Floats = gram - (means + means.mT)
    return centred


def u_centre(matrix: Floats, design: Design | None = None) -> Floats:
    """Return the U-residuals of a symmetric matrix G. Leading axes are a batch.

    They are R (G - L) R, for the diagonal L that leaves them a zero diagonal. So they depend on
    neither the design's means nor the samples' lengths. Without a design there is one mean, and
    this is the U-centring of Szekely and Rizzo.
    """
    n = matrix.shape[-1]
    design = design or Design.one_group(n)
    hollow = matrix.astype(np.float64)
    hollow[..., range(n), range(n)] = 0
    squares = design.residual_gram(hollow).diagonal(axis1=-2, axis2=-1).copy()
    hollow[..., range(n), range(n)] = -own_levels(squares, design)
    residuals = design.residual_gram(hollow)
    residuals[..., range(n), range(n)] = 0
    return residuals


def u_dof(design: Design) -> int:
    """Return f, the dimension of the U-residuals: that of R G R less the rank of R o R."""
    return design.dof * (design.dof + 1) // 2 - design.n_samples


def own_levels(squares: Floats, design: Design) -> Floats:
    """Find each sample's own variance from the residuals' squares, by solving (R o R) x = squares.

    In a group of n >= 3, R o R is (1 - 2 / n) I + 11' / n^2. Leading axes are a batch.
    """
    n = design.sizes[design.codes]
    sums = np.add.reduceat(squares[..., design.order], design.bounds[:-1], axis=-1)
    levels: Floats = (squares - sums[..., design.codes] / (n * (n - 1))) * (n / (n - 2))
    return levels


def residual_shares(design: Design) -> Floats:
    """Return the diagonal of R: the share of a sample's variance that its residual keeps."""
    return 1 - 1 / design.sizes[design.codes]


def mixing_spectrum(design: Design) -> tuple[Floats, Floats]:
    """Return the eigenvalues of R o R, and how often each occurs."""
    n = design.sizes
    return np.concatenate([1 - 2 / n, 1 - 1 / n]), np.concatenate([n - 1.0, np.ones(len(n))])


def is_positive_semidefinite(gram: Floats, *, scale: float) -> bool:
    """Tell whether no eigenvalue is below zero by more than the rounding of numbers of `scale`."""
    try:
        np.linalg.cholesky(gram + (1e-7 * abs(scale) or 1.0) * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True
