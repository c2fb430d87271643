"""A permutation test that groups have equal, or proportional, covariance matrices.

It rests on the estimate A_1 + A_2 - 2 C of |Sigma_1 - Sigma_2|^2 by Li and Chen (2012), "Two
sample tests for high-dimensional covariance matrices". Their normal limit fails under strong
spikes, and plain permutation fails when the means differ.
"""

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.maths.gram import residual_squares, u_centre, u_centre_square
from hdcov_dask.maths.nulls import draws_to_multiply
from hdcov_dask.maths.permutation import best_view
from hdcov_dask.maths.shuffles import shuffles
from hdcov_dask.maths.spikes import Spikes


def covariance_pvalue(
    spikes: Spikes,
    design: Design,
    strata: Design | None,
    n_resamples: int,
    rng: np.random.Generator,
    *,
    equal: bool,
) -> float:
    """Return the p-value. The `spikes` are fitted without the groups.

    One view compares the products between samples. For equality a second compares the samples'
    own spreads, in which a difference of scale shows far sooner.
    """
    spreads = own_spreads(spikes.scaled(), design)
    products = _without_shift(spikes.filled(), design)
    squares, rows = products**2, []
    least, each = draws_to_multiply(design.n_samples, design.n_groups), 8 * design.indicators.size
    for orders in shuffles(
        design.codes, n_resamples, rng, strata=strata, values_each=each, least=least
    ):
        labels = _indicators(design.codes[orders], design.n_groups)
        scales = np.maximum(labels @ spreads / design.sizes, 1e-12 * spreads.mean())
        traces = cross_traces(products, squares, labels, design.sizes)
        if equal:
            logs = np.log(scales)
            logs -= np.average(logs, axis=1, weights=design.sizes, keepdims=True)
            rows.append(np.column_stack([li_chen(traces, design.sizes)[1], logs**2 @ design.sizes]))
        else:
            relative = traces / (scales[:, :, None] * scales[:, None])
            rows.append(li_chen(relative, design.sizes)[1][:, None])
    null = np.concatenate(rows)
    deviations = null.std(axis=0)  # ties of rank go to the larger value, so these need one scale
    null = (null - null.mean(axis=0)) / np.where(deviations > 1e-9, deviations, np.inf)
    return best_view(null).pvalue


def own_spreads(gram: Floats, design: Design) -> Floats:
    """Estimate each sample's squared distance from its true mean."""
    return design.projector.own_levels(residual_squares(gram, design.projector))


def group_variances(gram: Floats, design: Design) -> Floats:
    """Estimate each group's total variance."""
    return design.indicators.T @ own_spreads(gram, design) / design.sizes


def observed_traces(gram: Floats, design: Design) -> Floats:
    """Return `cross_traces` of the groups as they are. Covariates leave them a little low."""
    hollow = u_centre(gram, design.projector)
    traces: Floats = cross_traces(hollow, hollow**2, design.indicators.T[None], design.sizes)[0]
    return traces


def cross_traces(hollow: Floats, squares: Floats, labels: Floats, sizes: Ints) -> Floats:
    """Estimate each tr(Sigma_a Sigma_b) without bias, for a batch of g x N indicators.

    Within a group that is A, the squared norm of the U-centred block, and across two it is C, that
    of the centred one. Both follow from a block's sums, row sums and sums of squares.
    """
    flat = labels.reshape(-1, labels.shape[-1])
    with_group = (flat @ hollow).reshape(labels.shape)
    totals, rows = with_group @ labels.mT, with_group**2 @ labels.mT / sizes[:, None]
    sums = (flat @ squares).reshape(labels.shape) @ labels.mT
    traces = (sums - rows - rows.mT + totals**2 / np.outer(sizes, sizes)) / np.outer(
        sizes - 1, sizes - 1
    )
    own, n = (..., range(len(sizes)), range(len(sizes))), sizes
    within = sums[own] - 2 * rows[own] * n / (n - 2) + totals[own] ** 2 / ((n - 1) * (n - 2))
    traces[own] = within / (n * (n - 3))
    return np.asarray(traces)


def li_chen(traces: Floats, sizes: Ints) -> tuple[Floats, Floats]:
    """Add up over the pairs of groups the estimate, and the same over its null standard error."""
    a, b = np.triu_indices(len(sizes), 1)
    one, two = traces[..., a, a], traces[..., b, b]
    estimates, errors = one + two - 2 * traces[..., a, b], 2 * (one / sizes[a] + two / sizes[b])
    statistics = estimates / np.where(errors > 0, errors, np.inf)
    return estimates.sum(axis=-1), statistics.sum(axis=-1) / np.sqrt(len(a))


def tells_spreads_apart(design: Design) -> bool:
    """Tell whether the residuals show whose noise they hold. The two of a pair have the same."""
    projector, members = design.projector, design.indicators.T
    found = projector.own_levels(members @ projector.matrix() ** 2) @ members.T / design.sizes
    return bool(np.abs(found - np.eye(design.n_groups)).max() < 0.4)


def _without_shift(filled: Floats, design: Design) -> Floats:
    """Shrink the differences of the groups' means until their unbiased squared lengths are zero.

    To remove them wholly would take along their noise, which each permuted labelling keeps.
    """
    others = design.without_groups().projector
    basis = others.added_by(design.indicators)
    for direction in (basis @ np.linalg.eigh(basis.T @ filled @ basis)[1]).T[::-1]:
        along = filled @ direction
        length = along @ direction
        aside = along - length * direction
        # With a share s of the shift kept, the unbiased length is a s^2 + b s + c.
        weights = u_centre_square(direction[:, None], others)
        weighted, whole = weights @ direction, np.vdot(weights, filled)
        a, b = length * weighted @ direction, 2 * weighted @ aside
        if a > 0 and whole > 0:
            root = np.sqrt(max(b * b - 4 * a * (whole - a - b), 0))
            kept = np.clip((root - b) / (2 * a), 0, 1)
            lost = (1 - kept) * aside + (1 - kept**2) * length / 2 * direction
            filled = filled - np.column_stack([lost, direction]) @ np.array([direction, lost])
    return u_centre(filled, others)


def _indicators(codes: Ints, n_groups: int) -> Floats:
    labels: Floats = (codes[:, None] == np.arange(n_groups)[:, None]).astype(np.float64)
    return labels
