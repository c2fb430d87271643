"""How far each sample is from the nearest group, which no other sample's fault can change."""

import numpy as np

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.types import Floats

_ROWS_AT_ONCE = 128


def smallest_group(n_samples: int) -> int:
    """Return the fewest samples that are a group, and no outliers."""
    return min(MIN_SAMPLES, (n_samples + 1) // 2)


def squared_distances(gram: Floats, rows: int | slice) -> Floats:
    """Return the squared distances from some samples to all."""
    norms = gram.diagonal()
    squares: Floats = norms[rows, None] + norms - 2 * gram[rows]
    return squares


def group_distances(gram: Floats) -> Floats:
    """Return the squared radius about each sample that takes in a group, itself included."""
    n, last = len(gram), smallest_group(len(gram)) - 1
    blocks = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, n, _ROWS_AT_ONCE))
    return np.concatenate(
        [np.partition(squared_distances(gram, rows), last)[:, last].copy() for rows in blocks]
    )
