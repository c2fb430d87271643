"""The papers' populations: independent features of one distribution, with given variances."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hdcov_dask.core.types import Floats
from hdcov_dask.maths.nulls import batch_sizes, draw_grams


@dataclass(frozen=True)
class Distribution:
    """A distribution with mean 0 and variance 1."""

    draw: Callable[[np.random.Generator, tuple[int, ...]], Floats]
    kurtosis: float
    """Its excess kurtosis."""


def chi_square(dof: int) -> Distribution:
    """Return a standardized chi-square distribution."""
    scale = math.sqrt(2 * dof)
    return Distribution(lambda rng, shape: (rng.chisquare(dof, shape) - dof) / scale, 12 / dof)


NORMAL = Distribution(lambda rng, shape: rng.standard_normal(shape), 0)
UNIFORM = Distribution(lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape), -1.2)
STUDENT_8 = Distribution(lambda rng, shape: rng.standard_t(8, shape) * 0.75**0.5, 1.5)


def padded(leading: list[float], p: int) -> Floats:
    """Return p variances that start with these and go on with ones."""
    return np.concatenate([leading, np.ones(p - len(leading))])


def draw_gram_batches(
    rng: np.random.Generator, count: int, size: int, distribution: Distribution, variances: Floats
) -> Iterator[Floats]:
    """Yield `count` Gram matrices of `size` samples, in batches.

    Gaussian features of one variance add a Wishart matrix, which is drawn without the features.
    """
    values, repeats = np.unique_counts(variances)
    if distribution is NORMAL and len(values) <= 4:
        for batch in batch_sizes(count, size**2):
            grams = [draw_grams(rng, batch, size, p) for p in repeats]
            yield np.tensordot(values, grams, axes=1).astype(np.float64)
    else:
        for batch in batch_sizes(count, size * len(variances)):
            x = distribution.draw(rng, (batch, size, len(variances))) * np.sqrt(variances)
            yield x @ x.mT
