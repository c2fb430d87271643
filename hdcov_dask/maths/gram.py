"""Moving the origin of a Gram matrix, which is all that a mean of samples ever needs."""

import numpy as np

from hdcov_dask.core.types import Floats


def centre(gram: Floats) -> Floats:
    """Return the Gram matrix of the samples less their mean. Leading axes are a batch."""
    means = gram.mean(axis=-1, keepdims=True)
    means -= means.mean(axis=-2, keepdims=True) / 2
    centred: Floats = gram - (means + means.mT)
    return centred


def u_centre(matrix: Floats) -> Floats:
    """Give a symmetric matrix a zero diagonal and zero row sums. Leading axes are a batch.

    What is left of a Gram matrix depends on neither the origin nor the samples' lengths.
    """
    n = matrix.shape[-1]
    sums = matrix.sum(axis=-1) - matrix.diagonal(axis1=-2, axis2=-1)
    shifts = (sums - sums.sum(axis=-1, keepdims=True) / (2 * (n - 1))) / (n - 2)
    centred: Floats = matrix - (shifts[..., :, None] + shifts[..., None, :])
    centred[..., range(n), range(n)] = 0
    return centred


def is_positive_semidefinite(gram: Floats, *, scale: float) -> bool:
    """Tell whether no eigenvalue is below zero by more than the rounding of numbers of `scale`."""
    try:
        np.linalg.cholesky(gram + (1e-7 * abs(scale) or 1.0) * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True
