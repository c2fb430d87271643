"""What in a design keeps a term from being tested, or its test from meaning what it seems to."""

from collections.abc import Callable, Sequence

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import listing
from hdcov_dask.maths.linear import Question
from hdcov_dask.readers.formulas import ModelTerm

_LITTLE_LEFT = 0.1
"""A contrast that keeps less of its variation is nearly confounded: an inflation factor of 10."""
_APART = "A test without the others shows what they do together, but not which of them does it."
_MOST_SUBGROUPS = 2
"""More levels than this within each of another factor's look like subjects or plots."""


def design_of(terms: Sequence[ModelTerm], strata: Design | None, n_samples: int) -> Design:
    """Return the design that allows for these terms and strata."""
    design = Design.one_group(n_samples).adjusted(None if strata is None else strata.indicators)
    return design.adjusted(np.hstack([term.columns for term in terms])) if terms else design


def why_untestable(term: ModelTerm, others: Sequence[ModelTerm], strata: Design | None) -> str:
    """Give the cause and the remedy for a term that adds nothing to the others."""

    def explain(terms: Sequence[ModelTerm], strata: Design | None) -> bool:
        design = design_of(terms, strata, len(term.columns))
        return not design.projector.added_by(term.columns).size

    if explain(parts := [own for own in others if own.factors < term.factors], None) and parts:
        return (
            f"The interaction {term.name!r} cannot be told from {listing(p.name for p in parts)}, "
            "since some of their combinations have no sample: leave it out, as by writing + for *."
        )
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


def doubt_of_power(term: ModelTerm, given: Sequence[ModelTerm], question: Question) -> str | None:
    """Say so if the design leaves a contrast of the term little to go by, or nothing."""
    # A square or an interaction always resembles its own variables, which is no fault of the study.
    kin = [own for own in given if own.variables & term.variables]
    others, n = [own for own in given if not own.variables & term.variables], len(term.columns)
    n_contrasts = design_of(kin, None, n).projector.added_by(term.columns).shape[1]
    alone = design_of(kin, question.strata, n).projector.added_by(term.columns)

    def least_left(terms: Sequence[ModelTerm]) -> float:
        residuals = design_of([*kin, *terms], question.strata, n).projector.residuals(alone.T)
        return float(np.linalg.eigvalsh(residuals @ residuals.T)[0])

    # Without its main effects, an interaction's columns hold those too, which may well be lost.
    present = {frozenset(), *(own.factors for own in given)}
    if not all(term.factors - {factor} in present for factor in term.factors):
        n_contrasts, alone = question.df, question.basis
    left, is_partial = least_left(others), question.df < n_contrasts
    if not (question.rests_on_single_samples or is_partial or left < _LITTLE_LEFT):
        return None
    most = 1e-9 if is_partial else left + 0.1 * (1 - left)  # nine tenths of the harm
    names = listing(own.name for own in _fewest(others, lambda fewer: least_left(fewer) <= most))
    if question.rests_on_single_samples:
        is_confounded = bool(names) and left < 0.5
        return (
            f"The term {term.name!r}{f', given {names},' * is_confounded} rests on single samples, "
            "whose effect cannot be told from their own noise: its p-value is 1 whatever the data. "
            + (_APART if is_confounded else "hd.outliers tests one sample.")
        )
    if is_partial:
        causes = [names] * (question.df < alone.shape[1])
        causes += ["the strata"] * (alone.shape[1] < n_contrasts)
        return (
            f"The term {term.name!r} is partly confounded with {' and '.join(causes)}: only "
            f"{question.df} of its {n_contrasts} contrasts can be tested, and an effect in the "
            f"rest is not seen. {_APART}"
        )
    whose = "its variation" if question.df == 1 else "the variation in one of its contrasts"
    return (
        f"The term {term.name!r} is nearly confounded with {names}: only {100 * left:.2g}% of "
        f"{whose} is left to test it by, so even a large effect may be missed. {_APART}"
    )


def doubt_of_units(term: ModelTerm, others: Sequence[ModelTerm]) -> str | None:
    """Say so if labels are nested in the term, as subjects are in "diet / subject"."""
    named = {own.factors for own in others}
    for own in others:
        if term.factors < own.factors and own.factors - term.factors not in named:
            n_levels, n_cells = (
                len(term.columns) - design_of(terms, None, len(term.columns)).dof
                for terms in ([term], [term, own])
            )
            # Labels that recur in every level may as well be crossed, as the times of a trial are.
            do_recur = n_cells - n_levels == own.columns.shape[1]
            if n_cells > (_MOST_SUBGROUPS + do_recur) * n_levels:
                return (
                    f"The term {term.name!r} is tested against the variation within the levels of "
                    f"{own.name!r}. If those are subjects or plots that were measured repeatedly, "
                    "its p-value is far too small: make one sample of each with summary.average."
                )
    return None


def _fewest(
    terms: Sequence[ModelTerm], suffice: Callable[[Sequence[ModelTerm]], bool]
) -> Sequence[ModelTerm]:
    """Leave out each term without which the rest still suffice."""
    for term in terms:
        if suffice(fewer := [own for own in terms if own is not term]):
            terms = fewer
    return terms
