"""The null laws of the tests built on tr(Sigma^2), for any number of samples.

As p grows with N fixed, the entries of the Gram matrix become independent normal variables. An
estimate of tr(Sigma^2) is a quadratic form in them, so it is not normal, but a weighted sum of
chi-square variables. Each law here has the first three cumulants of that sum, and describes a
statistic's `excess`.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats
from hdcov_dask.maths import ecdm
from hdcov_dask.maths.gram import mixing_spectrum
from hdcov_dask.maths.nulls import ChiSquare
from hdcov_dask.maths.scatter import Scatter

_LARGE = 20_000


def ecdm_law(design: Design) -> ChiSquare:
    """Return the law of W, for equally noisy samples."""
    squares, cubes = ecdm.weight_sums(design.sizes.tolist())
    return ChiSquare(0.0, 2 * squares, 8 * cubes)


def u_law(design: Design) -> ChiSquare:
    """Return that of A, in which all f weights are equal."""
    f = design.projector.u_dof
    return ChiSquare(0.0, 2 / f, 8 / f**2)


def wishart_law(design: Design, kurtosis: Floats | float, *, with_trace: bool = False) -> ChiSquare:
    """Return that of the estimate which assumes normality, and so keeps the samples' lengths.

    An excess kurtosis K adds to their variance, which gives the weight 1 + K e / 2 to each
    eigenvalue e of R o R. Only the likelihood ratio keeps the direction of the trace.
    """
    values, counts = mixing_spectrum(design)
    if not with_trace:
        shares = design.projector.shares
        values, counts = np.append(values, shares @ shares / design.dof), np.append(counts, -1)
    weights = 1 + np.multiply.outer(np.maximum(kurtosis, -2), values) / 2
    f = design.projector.u_dof
    first, second, third = ((f + weights**k @ counts) / (f + counts.sum()) ** k for k in (1, 2, 3))
    return ChiSquare(first - 1, 2 * second, 8 * third)


def for_size(law: Callable[[Design], ChiSquare], n_samples: int) -> ChiSquare:
    """Return a law for one group of any size. That of a large one has about N^2 / 2 weights."""
    reference = law(Design.one_group(min(n_samples, _LARGE)))
    shrinking = min(1, _LARGE / n_samples) ** 2
    return ChiSquare(0.0, reference.variance * shrinking, reference.third * shrinking**2)


def centred(law: ChiSquare) -> ChiSquare:
    """Return the law for a test whose own scale takes up the mean, as the diagonal test's does."""
    return _scaled(law._replace(mean=0.0), 1 / (1 + law.mean))


def pair_null(
    law: Callable[[Design], ChiSquare], scatter: Scatter, *, known_scale: bool = False
) -> ChiSquare:
    """Fit `ecdm_law` or `u_law` to this data: its samples' noise, and its number of features."""
    widened = with_noise_levels(law(scatter.design), scatter, known_scale=known_scale)
    return with_features(widened, scatter.n_features)


def known_null(
    law: Callable[[Design], ChiSquare], scatter: Scatter, weighted: Scatter, null_square: float
) -> ChiSquare:
    """Do the same for a known Sigma*, a few of whose eigenvalues may dominate.

    Those act as r = tr(Sigma*^2)^2 / tr(Sigma*^4) features. Under the null, A of the `weighted`
    Gram matrix X Sigma* X' estimates the denominator.
    """
    relative = replace(weighted, gram=weighted.gram / null_square)
    rank = 1 / np.clip(relative.u_statistic, 1 / scatter.n_features, 1)
    widened = with_noise_levels(law(scatter.design), scatter, known_scale=True)
    return with_features(_scaled(widened, np.sqrt(1 + 1 / rank)), rank)


def with_features(law: ChiSquare, n_features: Floats | float) -> ChiSquare:
    """Add the skewness that a finite p leaves.

    With N far above p the law is chi-square on p (p + 1) / 2 degrees of freedom. In between, the
    skewness of the two limits adds.
    """
    skewness = 4 / np.sqrt(n_features * (n_features + 1.0))
    return law._replace(third=law.third + skewness * law.variance**1.5)


def with_noise_levels(law: ChiSquare, scatter: Scatter, *, known_scale: bool) -> ChiSquare:
    """Widen the law of W or A for samples that are unequally noisy, as under multivariate t.

    The product of two samples has a variance in proportion to the product of their levels, so a
    few noisy samples carry most of the weight. A test with a `known_scale` also sees the mean
    level's own error, which is one more chi-square variable.
    """
    levels, n = noise_levels(scatter), scatter.design.n_samples
    first, second, third = (_mean_product(levels**k) for k in (1, 2, 3))
    weight = known_scale * levels.var(axis=-1, ddof=1) / (n - 1)
    return ChiSquare(
        law.mean,
        law.variance * second / first**2 + 2 * weight**2,
        law.third * third / first**3 + 8 * weight**3,
    )


def noise_levels(scatter: Scatter) -> Floats:
    """Return the samples' relative levels, less the spread that equally noisy ones would show."""
    levels = scatter.levels
    seen, by_chance = levels.var(axis=-1, ddof=1), 2 * scatter.u_statistic / scatter.trace**2
    real = 1 - by_chance / np.maximum(seen, np.maximum(by_chance, np.finfo(float).tiny))
    return np.asarray(1 + (levels - 1) * np.sqrt(real)[..., None])


def _scaled(law: ChiSquare, factor: Floats | float) -> ChiSquare:
    return ChiSquare(law.mean * factor, law.variance * factor**2, law.third * factor**3)


def _mean_product(values: Floats) -> Floats:
    """Average the products of distinct entries along the last axis."""
    n = values.shape[-1]
    return np.asarray(np.vecdot(values[..., 1:], values.cumsum(-1)[..., :-1]) / math.comb(n, 2))
