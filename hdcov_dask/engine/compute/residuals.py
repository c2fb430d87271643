"""The sums over features that the covariance tests need of the residuals from covariates."""

from functools import partial

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.projector import Projector
from hdcov_dask.engine.compute.panels import Panel
from hdcov_dask.engine.compute.reductions import Reduction, State
from hdcov_dask.summary.terms import MOMENTS, U_SCALES, Term, key_for


def residual_sums(design: Design) -> Reduction:
    """Add up `terms.MOMENTS` and `terms.U_SCALES` for a design with covariates."""
    projector = design.projector
    return Reduction(
        {"sums": (5,)},
        partial(_add, projector),
        partial(_terms, design),
        working_bytes=4 * projector.unmixing.factor.nbytes,
    )


def _add(projector: Projector, state: State, panel: Panel) -> None:
    basis, (diagonal, factor, sign, _) = projector.basis, projector.unmixing
    squares = basis @ (basis.T @ panel.values)
    np.square(np.subtract(panel.values, squares, out=squares), out=squares)
    total, fourth, mixed = squares.sum(axis=0), np.square(squares), factor.T @ squares
    own_part = diagonal @ fourth + sign * np.einsum("kf,kf->f", mixed, mixed)
    scales, variances = (total**2 - own_part) / (2 * projector.u_dof), total / projector.dof
    state["sums"] += [
        variances @ variances,
        np.sum(variances**4),
        fourth.sum(),
        scales.sum(),
        scales @ scales,
    ]


def _terms(design: Design, state: State) -> dict[str, Term]:
    """A residual's fourth moment is 3 R_ii^2 s^4, and the fourth cumulant times its sum R_ij^4."""
    projector, (squares, fourth_powers, fourth, *scales) = design.projector, state["sums"]
    gaussian = 3 * scales[0] * (projector.shares @ projector.shares)
    cumulants = (fourth - gaussian) / np.sum(projector.matrix() ** 4)
    sums = {MOMENTS: [squares, fourth_powers, cumulants], U_SCALES: scales}
    return {
        key_for(key, design): Term(np.array(own), design=design, additive=True)
        for key, own in sums.items()
    }
