"""Whether two sets of features of the same samples are correlated, from their U-residuals."""

import numpy as np

from hdcov_dask.core.projector import Projector
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.gram import u_centre
from hdcov_dask.maths.shuffles import shuffles


def null_statistics(
    first: Floats, second: Floats, projector: Projector, n_resamples: int, rng: np.random.Generator
) -> Floats:
    """Return <U1, U2> over its standard error, as observed and with U2 permuted.

    The error comes from the products' own squares. A sample that is noisy in both sets is then no
    evidence that they are correlated.
    """
    n, statistics = len(first), []
    for orders in shuffles(np.arange(n), n_resamples, rng, values_each=4 * n * n):
        moved = np.stack([second.take(order, axis=0).take(order, axis=1) for order in orders])
        if projector.dof < n - 1:  # a permutation leaves the mean removed, and nothing else
            moved = u_centre(moved, projector)
        moved *= first
        products = moved.reshape(len(orders), -1)
        variances = 2 * np.vecdot(products, products)
        statistics.append(
            products.sum(axis=1) / np.sqrt(np.where(variances > 0, variances, np.inf))
        )
    return np.concatenate(statistics)
