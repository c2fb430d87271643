"""The test of one term given the rest of a model, which `anova` and `mean_test` share."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdcov_dask.analyses.components.spikes import spikes_of
from hdcov_dask.analyses.means.confounding import (
    design_of,
    doubt_of_power,
    doubt_of_units,
    why_untestable,
)
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.types import Floats
from hdcov_dask.maths import linear
from hdcov_dask.maths.linear import Question
from hdcov_dask.maths.permutation import Permutations, best_view
from hdcov_dask.maths.spikes import most_spikes
from hdcov_dask.readers.formulas import ModelTerm, require_residuals
from hdcov_dask.summary import Summary


class PosedTerm(NamedTuple):
    """A term as a question, with what turns the data into its coefficients."""

    name: str
    question: Question
    coefficients: tuple[str, ...]
    estimator: Floats
    """One row of weights on the samples for each coefficient."""


def pose(term: ModelTerm, others: Sequence[ModelTerm], strata: Design | None) -> PosedTerm:
    """Set a term against the others that do not contain it (type II), or say why it cannot be.

    What the terms that contain it add is no noise either, and so joins the rest.
    """
    given = [other for other in others if not term.factors < other.factors]
    higher = [other for other in others if term.factors < other.factors]
    base = design_of(given, strata, len(term.columns))
    kept: list[int] = []  # the columns that add something to those before them
    for at in range(term.columns.shape[1]):
        if base.projector.added_by(term.columns[:, [*kept, at]]).shape[1] > len(kept):
            kept.append(at)
    if not kept:
        raise InputError(why_untestable(term, given, strata))
    columns = term.columns[:, kept]
    basis = base.projector.added_by(columns)
    beyond = _beyond(base.adjusted(basis), higher) if higher else None
    question = Question(base.adjusted(beyond), basis, strata)

    subject = f"The terms {listing(own.name for own in (term, *others))}"
    if not question.whole.dof:
        require_residuals(question.whole, subject)
    require_residuals(question.rest, f"The terms beside {term.name!r}")
    for doubt in filter(
        None, [doubt_of_power(term, given, question), doubt_of_units(term, others)]
    ):
        warn(doubt)
    estimator = np.asarray(np.linalg.solve(basis.T @ columns, basis.T), float)
    return PosedTerm(term.name, question, _contrasts(term, kept, estimator), estimator)


def _beyond(additive: Design, higher: Sequence[ModelTerm]) -> Floats:
    """Return what interactions add, but for the samples that they alone would fit exactly.

    What is special to a cell of one sample counts as that sample's noise. If it were removed, the
    sample's noise could no longer be told from the main effects.
    """
    added = additive.projector.added_by(np.hstack([term.columns for term in higher]))
    fitted = np.flatnonzero(additive.adjusted(added).projector.shares == 0)
    alone = np.equal.outer(range(additive.n_samples), fitted).astype(np.float64)
    return additive.adjusted(alone).projector.added_by(added)


def _contrasts(term: ModelTerm, kept: Sequence[int], estimator: Floats) -> tuple[str, ...]:
    """Name what each coefficient estimates, which takes in those of the columns that were lost."""
    names, sizes = [], np.linalg.norm(term.columns, axis=0)
    for at, weights in zip(kept, estimator @ term.columns, strict=True):
        name = term.column_names[at]
        for j, weight in enumerate(weights):
            if j != at and abs(weight) * sizes[at] > 1e-8 * sizes[j]:
                factor = f"{abs(weight):.3g} * ".removeprefix("1 * ")
                name += f" {'-' if weight < 0 else '+'} {factor}{term.column_names[j]}"
        names.append(name)
    return tuple(names)


def find_term(term: str, names: Collection[str]) -> str:
    """Find a term, whatever the order of its factors, and with or without C() around them."""

    def factors(name: str) -> set[str]:
        parts = re.sub(r"[\s`]", "", name).replace('"', "'").split(":")
        return {part[2:-1].split(",")[0] if part[:2] in ("C(", "I(") else part for part in parts}

    found = [name for name in names if factors(name) == factors(str(term))]
    if term not in names and len(found) != 1:
        raise InputError(f"There is no term {term!r}: choose {listing(names, 20)}.")
    return term if term in names else found[0]


def permute_term(
    summary: Summary, term: PosedTerm, n_spikes: int | None, n_resamples: int, seed: int
) -> tuple[Permutations, dict[str, float], float]:
    """Return a term's permutations, its sum of squares and share, and its least p-value."""
    question = term.question
    spikes = spikes_of(summary, question.rest)
    if n_spikes is None:
        n_spikes = spikes.count.n_spikes
    elif n_spikes > (most := max(0, most_spikes(question.rest.dof + 1))):
        raise InputError(
            f"This design allows at most {most} spikes, not {n_spikes}: lower n_spikes."
        )
    null, least = linear.null_statistics(question, spikes, n_spikes, n_resamples, seed)
    if least > 0.05 and not question.rests_on_single_samples:
        is_drawn = len(null) > n_resamples and n_resamples < 99
        remedy = "Raise n_resamples." if is_drawn else "That takes more samples: go by the share."
        warn(
            f"There are too few distinct permutations of {term.name!r} to reach 0.05: no p-value "
            f"can be below {least:.2g}, however large the effect. {remedy}"
        )
    explained = linear.explained(question, summary.gram)
    estimates = {"sum_of_squares": explained, "share": explained / summary.gram.trace()}
    return best_view(null), estimates, least


def permutation_fields(found: Permutations, estimates: dict[str, float]) -> dict[str, Any]:
    """Return the fields of a `PermutationResult`."""
    observed = found.null[0].tolist()
    views = {"statistic_with_spikes": observed[0], "statistic_without_spikes": observed[-1]}
    return {
        "method": "permutation",
        "statistic": observed[found.view],
        "pvalue": found.pvalue,
        "log10_pvalue": math.log10(found.pvalue),
        "calibration": "permutation",
        "estimates": {name: float(value) for name, value in (estimates | views).items()},
        "n_spikes": len(observed) - 1,
        "null_distribution": found.null,
        "_view": found.view,
    }
