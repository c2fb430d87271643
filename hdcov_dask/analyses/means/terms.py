"""The test of one term given the rest of a model, which `anova` and `mean_test` share."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdcov_dask.analyses.components.spikes import spikes_of
from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import names_in
from hdcov_dask.core.types import Floats
from hdcov_dask.maths import linear
from hdcov_dask.maths.linear import Question
from hdcov_dask.maths.permutation import Permutations, best_view
from hdcov_dask.maths.spikes import most_spikes
from hdcov_dask.readers.formulas import ModelTerm, require_residuals
from hdcov_dask.summary import Summary

_LITTLE_LEFT = 0.1
"""A term that keeps less of its variation is nearly confounded: its variance inflation is 10."""
_APART = "A test without the others shows what they do together, but not which of them does it."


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
    base = _design_of(given, strata, len(term.columns))
    kept: list[int] = []  # the columns that add something to those before them
    for at in range(term.columns.shape[1]):
        if base.projector.added_by(term.columns[:, [*kept, at]]).shape[1] > len(kept):
            kept.append(at)
    if not kept:
        raise InputError(_why_untestable(term, given, strata))
    columns = term.columns[:, kept]
    basis = base.projector.added_by(columns)
    higher = [other.columns for other in others if term.factors < other.factors]
    beyond = base.adjusted(basis).projector.added_by(np.hstack(higher)) if higher else None
    question = Question(base.adjusted(beyond), basis, strata)

    subject = f"The terms {listing(own.name for own in (term, *others))}"
    if not question.whole.dof:
        require_residuals(question.whole, subject)
    require_residuals(question.rest, f"The terms beside {term.name!r}")
    if doubt := _doubt_of_power(term, given, question):
        warn(doubt)
    names = tuple(term.column_names[at] for at in kept)
    estimator = np.asarray(np.linalg.solve(basis.T @ columns, basis.T), float)
    return PosedTerm(term.name, question, names, estimator)


def find_term(term: str, names: Collection[str]) -> str:
    """Find a term, whatever the order of its factors, and with or without C() around them."""

    def factors(name: str) -> set[str]:
        parts = re.sub(r"[\s`]", "", name).replace('"', "'").split(":")
        return {part[2:-1].split(",")[0] if part[:2] in ("C(", "I(") else part for part in parts}

    found = [name for name in names if factors(name) == factors(str(term))]
    if term not in names and len(found) != 1:
        raise InputError(f"There is no term {term!r}: choose {listing(names, 20)}.")
    return term if term in names else found[0]


def _design_of(terms: Sequence[ModelTerm], strata: Design | None, n_samples: int) -> Design:
    design = Design.one_group(n_samples).adjusted(None if strata is None else strata.indicators)
    return design.adjusted(np.hstack([term.columns for term in terms])) if terms else design


def _why_untestable(term: ModelTerm, others: Sequence[ModelTerm], strata: Design | None) -> str:
    def explain(terms: Sequence[ModelTerm], strata: Design | None) -> bool:
        design = _design_of(terms, strata, len(term.columns))
        return not design.projector.added_by(term.columns).size

    if explain((), None):
        return f"The term {term.name!r} is the same for all samples: leave it out."
    if explain((), strata):
        return (
            f"The term {term.name!r} is constant within every stratum, so no permutation within "
            "the strata can test it. They allow for it already: leave it out. To test it, make one "
            "sample of each stratum with summary.average, and leave out strata."
        )
    needed = _fewest(others, lambda fewer: explain(fewer, strata))
    with_strata = "" if explain(needed, None) else " and the strata"
    return (
        f"The term {term.name!r} is wholly explained by {listing(own.name for own in needed)}"
        f"{with_strata}, so these samples cannot tell their effects apart: leave one of them out. "
        "If it is a property of subjects that were measured repeatedly, make one sample of each "
        "with summary.average."
    )


def _doubt_of_power(term: ModelTerm, given: Sequence[ModelTerm], question: Question) -> str | None:
    """Say so if the design leaves the test of a term little to go by, or nothing."""
    # A square or an interaction always resembles its own variables, which is no fault of the study.
    variables = {name for factor in term.factors for name in names_in(factor)}
    kin = [t for t in given if any(variables.intersection(names_in(f)) for f in t.factors)]
    others, n = [t for t in given if all(t is not own for own in kin)], len(term.columns)
    alone = _design_of(kin, question.strata, n).projector.added_by(term.columns)

    def share_left(terms: Sequence[ModelTerm]) -> float:
        residuals = _design_of([*kin, *terms], question.strata, n).projector.residuals(alone.T)
        return float(np.square(residuals).sum() / question.df)

    left = share_left(others)
    if not (question.rests_on_single_samples or left < _LITTLE_LEFT):
        return None
    most = left + 0.1 * (1 - left)  # name those that do nine tenths of the harm
    names = listing(own.name for own in _fewest(others, lambda fewer: share_left(fewer) <= most))
    if question.rests_on_single_samples:
        is_confounded = left < 0.5
        return (
            f"The term {term.name!r}{f', given {names},' * is_confounded} rests on single samples, "
            "whose effect cannot be told from their own noise: its p-value is 1 whatever the data. "
            + (_APART if is_confounded else "hd.outliers tests one sample.")
        )
    return (
        f"The term {term.name!r} is nearly confounded with {names}: only {100 * left:.2g}% of its "
        f"variation is left to test it by, so even a large effect may be missed. {_APART}"
    )


def _fewest(
    terms: Sequence[ModelTerm], suffice: Callable[[Sequence[ModelTerm]], bool]
) -> Sequence[ModelTerm]:
    """Leave out each term without which the rest still suffice."""
    for term in terms:
        if suffice(fewer := [own for own in terms if own is not term]):
            terms = fewer
    return terms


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
