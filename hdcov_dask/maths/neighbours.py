"""How far each sample is from the nearest group, which no other sample's fault can change."""

import numpy as np

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.types import Floats, Mask

_ROWS_AT_ONCE = 32
_GROSS = 100
"""A gross outlier's squared distance is at least this multiple of any ordinary sample's."""


def smallest_group(n_samples: int) -> int:
    """Return the fewest samples that are a group, and no outliers."""
    return min(MIN_SAMPLES, (n_samples + 1) // 2)


def squared_distances(gram: Floats, rows: int | slice) -> Floats:
    """Return the squared distances from some samples to all."""
    norms = gram.diagonal()
    squares: Floats = norms[rows, None] + norms - 2 * gram[rows]
    return squares


def group_distances(gram: Floats, without: Floats | None = None) -> Floats:
    """Return the squared radius about each sample that takes in a group, itself included.

    The distances are those that the N x k scores `without` leave.
    """
    n, last = len(gram), smallest_group(len(gram)) - 1
    scores = np.zeros((n, 0)) if without is None else without
    norms = gram.diagonal() - np.vecdot(scores, scores)
    left, right = np.column_stack([scores, np.ones(n)]), np.vstack([scores.T, norms / 2])
    halves = np.empty(n)
    for rows in (slice(start, start + _ROWS_AT_ONCE) for start in range(0, n, _ROWS_AT_ONCE)):
        block = left[rows] @ right
        block -= gram[rows]
        block.partition(last)
        halves[rows] = block[:, last]
    distances: Floats = norms + 2 * halves
    return distances


def gross_outliers(gram: Floats) -> Mask:
    """Find a minority of samples that lie ten times as far from any group as all the others do.

    Heavy tails leave wide gaps by chance, so the more the others differ, the wider it must be.
    """
    distances = group_distances(gram)
    # Samples that are identical, to rounding, have no distance to compare with.
    ordered = np.sort(distances[distances > 1e-12 * gram.diagonal()])
    if not ordered.size:
        return np.zeros(len(gram), dtype=bool)
    logs, half = np.log(ordered), len(ordered) // 2
    is_wide = np.diff(logs) >= np.log(_GROSS) + 3 * (logs[:-1] - logs[half // 3])
    least = ordered[half + 1 :][is_wide[half:]].min(initial=np.inf)
    gross: Mask = distances >= least
    return gross
