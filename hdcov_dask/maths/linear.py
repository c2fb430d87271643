"""One term of a linear model given the rest: over all features at once, and feature by feature.

R leaves the residuals of the rest, and H projects on what the term adds to them. A permutation
moves the rows of the term's basis, and applies R again. "o" is the entrywise product.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.projector import Projector
from hdcov_dask.core.types import Array, Floats
from hdcov_dask.maths.gram import quadratic_forms, residual_squares, u_centre, u_centre_square
from hdcov_dask.maths.nulls import draws_to_multiply
from hdcov_dask.maths.shuffles import shuffles
from hdcov_dask.maths.spikes import Spikes, rest_of

_LOST = 1e-10
"""A unit vector of which R leaves less than this, squared, is explained by the rest."""
_MANY = 256
"""With more samples, the variance is summed in single precision. It keeps about six digits."""
_MOST_FLOOR = 0.1
"""Ordinary designs have no smaller eigenvalue in R o R, and so keep unbiased noise levels."""
_PRIOR_DOF = 50
"""The predicted variance counts as this many of the U-residuals' degrees of freedom."""


@dataclass(frozen=True, eq=False)
class Question:
    """Whether a term explains anything beside the rest.

    Attributes
    ----------
    rest
        Everything else in the model, with the strata.
    basis
        N x q orthonormal columns that the term adds.
    strata
        The sets of samples that are permuted among themselves.
    """

    rest: Design
    basis: Floats
    strata: Design | None = None

    @property
    def df(self) -> int:
        return int(self.basis.shape[1])

    @property
    def whole(self) -> Design:
        """The model with the term."""
        return self.rest.adjusted(self.basis)

    @cached_property
    def rests_on_single_samples(self) -> bool:
        """Whether H is no more than what some samples' own noise would give."""
        return bool(np.abs(u_centre_square(self.basis, self.rest.projector)).max() < 1e-8)

    def bases(
        self, n_resamples: int, seed: int, values_each: int, least: int = 1
    ) -> Iterator[Floats]:
        """Yield batches of q x N orthonormal bases, the observed one first.

        A direction that a permutation turns into one of the rest becomes a row of zeros.
        """
        kinds = np.unique(self.basis.round(9), axis=0, return_inverse=True)[1].ravel()
        rng = np.random.default_rng(seed)
        for orders in shuffles(
            kinds, n_resamples, rng, strata=self.strata, values_each=values_each, least=least
        ):
            rows = self.rest.projector.residuals(self.basis[orders].mT)
            values, vectors = np.linalg.eigh(rows @ rows.mT)
            yield vectors.mT @ rows / np.sqrt(np.where(values > _LOST, values, np.inf))[..., None]


def null_statistics(
    question: Question, spikes: Spikes, n_spikes: int, n_resamples: int, seed: int
) -> tuple[Floats, float]:
    """Return <H, V> over its standard error, for each permutation and each view V of the spikes.

    Also return the share of the permutations that leave H as it is, below which no p-value can be.

    Half the variance is about <H o H, V o V>, whatever the samples' covariances. In a small study
    that rests on a few entries, so it is drawn towards what the samples' noise levels predict.
    """
    (n, q), projector = question.basis.shape, question.rest.projector
    n_pairs, f = q * (q + 1) // 2, projector.u_dof
    # Each H is formed only if the columns are many, and more so once no cache holds one.
    in_single = n > _MANY and n_pairs <= 128
    by_columns = in_single or (n_pairs + q) * (n_spikes + 1) <= 4 * q + 60
    whole = spikes.whole()
    fits, squares, norms = spikes.fits_up_to(n_spikes, whole), [], []
    for scores in fits:
        view = rest_of(whole, scores, projector)
        norms.append(np.linalg.norm(view))
        view /= norms[-1] or 1  # so that no square is too small for single precision
        squares.append(np.square(view, out=view).astype(np.float32 if in_single else np.float64))
    inverses = np.array([1 / norm if norm else 0 for norm in norms])
    predict = _predictor(projector, spikes.noise_levels())

    statistics, same = [], []
    batch = (n * n_pairs, draws_to_multiply(n, n_pairs)) if by_columns else (n * n, 1)
    for bases in question.bases(n_resamples, seed, *batch):
        sums = _summed(bases, whole)[:, None] - _fitted(bases, fits, projector)
        seen = (_by_columns if by_columns else _by_projectors)(bases, squares)
        halves = (f * seen + _PRIOR_DOF * predict(bases)[:, None] / (2 * f)) / (f + _PRIOR_DOF)
        errors = np.sqrt(np.where(halves > _LOST / (2 * f), 2 * halves, np.inf))
        statistics.append(sums * inverses / errors)
        same.append(np.square(bases @ question.basis).sum(axis=(1, 2)) > q - 1e-9)
    null, is_same = np.concatenate(statistics), np.concatenate(same)
    is_same |= question.rests_on_single_samples  # then the statistic is 0 whatever the data
    null[is_same] = null[0]  # or rounding would break the ties
    return null, float(is_same.mean())


def _predictor(projector: Projector, levels: Floats) -> Callable[[Floats], Floats]:
    """Return what gives the sum of U(H)_ij^2 w_i w_j, for the relative noise levels w.

    U(H) is H - R L R, and the three parts of its square need no N x N matrix of their own.
    """
    levels = np.maximum(levels, 0)
    weights = levels / levels.mean() if levels.any() else np.ones(len(levels))
    mixed = projector.residual_gram(np.diag(weights)) ** 2

    def predict(bases: Floats) -> Floats:
        weighted, own = bases * weights, projector.own_levels(np.square(bases).sum(axis=1))
        across = np.square(projector.residuals(weighted)).sum(axis=1)
        whole = np.square(weighted @ bases.mT).sum(axis=(1, 2))
        return np.asarray(whole + quadratic_forms(own, mixed) - 2 * np.vecdot(across, own))

    return predict


def _summed(rows: Array, symmetric: Array) -> Floats:
    """Add up x' M x over the rows x of each matrix in a batch."""
    forms = quadratic_forms(rows.reshape(-1, len(symmetric)), symmetric)
    return np.asarray(forms.reshape(len(rows), -1).sum(axis=1))


def _fitted(bases: Floats, fits: Sequence[Floats], projector: Projector) -> Floats:
    """Return <H, U(F F')> for each fit F. As H R = H, that is <H, F F' - L>."""
    flat, diagonals, sums = bases.reshape(-1, bases.shape[-1]), np.square(bases).sum(axis=1), []
    for scores in (projector.residuals(own.T).T for own in fits):
        along = np.square(flat @ scores).reshape(len(bases), -1).sum(axis=1)
        sums.append(along - diagonals @ projector.own_levels(np.vecdot(scores, scores)))
    return np.column_stack(sums)


def _by_columns(bases: Floats, squares: Sequence[Array]) -> Floats:
    """H o H is the sum of the outer squares of the products of two basis vectors."""
    first, second = np.triu_indices(bases.shape[1])
    products = bases[:, first] * bases[:, second] * np.sqrt(1.0 + (first < second))[:, None]
    products = products.astype(squares[0].dtype, order="C", copy=False)
    return np.column_stack([_summed(products, square) for square in squares])


def _by_projectors(bases: Floats, squares: Sequence[Array]) -> Floats:
    projectors = (bases.mT @ bases).reshape(len(bases), -1)
    projectors *= projectors
    return np.column_stack([projectors @ square.ravel() for square in squares])


def noise_levels(question: Question, gram: Floats) -> Floats:
    """Estimate each sample's own total variance, from its residual of the whole model.

    A sample that the model nearly fits shows little of its noise. An eigenvalue v of R o R leaves
    its level a relative variance of 2 tr(Sigma^2) / (v tr(Sigma)^2). Where that is above 1, the
    level is drawn towards the mean sample's.
    """
    projector = question.whole.projector
    squares, floor = residual_squares(gram, projector), 0.0
    if projector.unmixing.sign > 0 and (total := squares.sum() / projector.dof) > 0:
        view = u_centre(gram / total, projector)
        floor = np.vdot(view, view) / projector.u_dof if projector.u_dof else _MOST_FLOOR
    return projector.own_levels(squares, min(floor, _MOST_FLOOR))


def explained(question: Question, gram: Floats) -> float:
    """Estimate the term's sum of squares without the noise that it would explain by chance."""
    basis = question.basis
    by_chance = np.vecdot(basis, basis) @ noise_levels(question, gram)
    return float(np.vdot(gram @ basis, basis) - by_chance)


def inflations(question: Question, gram: Floats, batches: Iterable[Floats]) -> Floats:
    """Return, for each permuted basis, how far unequally noisy samples can swell a feature's F.

    The term's sum of squares has the noise of the samples that weigh most in it, as those of a
    small group do, and the denominator has that of the residuals.
    """
    levels = np.maximum(noise_levels(question, gram), 0)
    total, ratios = levels @ question.rest.projector.shares, []
    for bases in batches:
        own = np.linalg.eigvalsh(bases * levels @ bases.mT)
        left = (total - own.sum(axis=1)) / question.whole.dof
        # Where the noise lies in few samples, neither side may have any.
        floor = 1e-3 * total / question.whole.dof or 1.0
        ratios.append(np.maximum(own[:, -1], floor) / np.maximum(left, floor))
    return np.concatenate(ratios)


def unit_residuals(question: Question, values: Floats) -> tuple[Floats, Floats]:
    """Return R x over its length for each column x, and the lengths. Rounding error becomes 0."""
    basis = question.rest.projector.basis
    residuals = values - basis @ (basis.T @ values)
    lengths = np.linalg.norm(residuals, axis=0)
    lengths[lengths <= 1e-12 * np.linalg.norm(values, axis=0)] = 0
    return residuals / np.where(lengths > 0, lengths, np.inf), lengths


def largest_shares(bases: Floats, units: Floats) -> Floats:
    """Return the largest share of a column of `units` that each basis explains. It rises with F."""
    count, q, n = bases.shape
    along = bases.reshape(-1, n) @ units
    if q == 1:
        return np.asarray(np.maximum(along.max(axis=1), -along.min(axis=1)) ** 2)
    along = along.reshape(count, q, -1)
    return np.asarray(np.einsum("bqf,bqf->bf", along, along).max(axis=1))
