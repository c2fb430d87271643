"""From the arguments of a report to its `Study`. The design is checked before the data is read."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from hdcov_dask.analyses.collect import open_study, summary_of
from hdcov_dask.analyses.covariance import structures_for
from hdcov_dask.analyses.covariance.findings import chosen_methods
from hdcov_dask.analyses.means.terms import find_term
from hdcov_dask.analyses.results import Model, Study, in_words
from hdcov_dask.core.design import MIN_SAMPLES, Design
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.labels import coordinate, is_missing
from hdcov_dask.core.options import Data, Groups, ReadOptions, names_in
from hdcov_dask.core.samples import label_text, take_samples
from hdcov_dask.readers.formulas import in_formula, terms_of, with_covariates
from hdcov_dask.readers.labels import partition
from hdcov_dask.summary import Summary, is_saved_summary


def read_study(
    data: Data,
    *,
    groups: Groups,
    formula: str | None,
    covariates: str | None,
    strata: Groups,
    methods: str | Sequence[str] | None,
    top_features: bool | str | Sequence[str],
    labelling: Mapping[str, Any],
    reading: Mapping[str, Any],
    **chosen: Any,
) -> Study:
    """Match the design to the samples, and make the pass if it is still to be made."""
    _check_reading(data, reading)
    named = [name for text in (formula, covariates) if text is not None for name in names_in(text)]
    labels = " + ".join(f"`{name}`" for name in named) or None
    opened, blocks = open_study(data, labels, strata, groups=groups, **labelling, **reading)
    samples = opened.samples
    design = Design.one_group(samples.size) if groups is None else partition(groups, samples)
    design = with_covariates(design, covariates, samples)
    model = None if formula is None else _model(formula, samples)
    if model is not None and covariates is not None:
        cut = [
            own._replace(columns=own.columns[model.rows]) for own in terms_of(covariates, samples)
        ]
        model = model._replace(covariates=cut)
    within = _within(design, _factor(groups, "group", samples))
    if blocks is not None:
        within = _within_strata(within, blocks, _factor(strata, "strata", samples))
    methods, wanted = chosen_methods(methods, within.formula), _wanted(top_features, design, model)

    summary = summary_of(
        opened,
        within,
        [] if within.has_covariates else structures_for(methods),
        audited=_everything(within, model, blocks),
        checkpoint=reading.get("checkpoint"),
        progress=reading.get("progress"),
    )
    return Study(
        summary=summary,
        design=design,
        within=within,
        has_groups=groups is not None,
        grouped_by=_name_of(groups, samples),
        model=model,
        strata=blocks,
        methods=methods,
        top_features=wanted,
        progress=reading.get("progress"),
        **chosen,
    )


def _check_reading(data: Data, reading: Mapping[str, Any]) -> None:
    known = {"checkpoint", "progress", *(own.name for own in fields(ReadOptions))}
    if unknown := reading.keys() - known:
        raise InputError(f"Unknown option {listing(unknown)}: give those of hd.summarize.")
    is_summary = isinstance(data, Summary) or is_saved_summary(data)
    if is_summary and (idle := reading.keys() - {"progress"}):
        raise InputError(
            f"This is a summary, so {listing(idle)} would have no effect: give the data itself. "
            "summary.select also leaves samples out."
        )


def _model(formula: str, samples: xr.DataArray) -> Model:
    """Evaluate a formula for the samples that have all its values, if those are the most."""
    known = (coordinate(name, samples) for name in names_in(formula))
    gaps = {own.name: is_missing(own.to_numpy()) for own in known if own is not None}
    lacking = np.any([np.zeros(samples.size, bool), *gaps.values()], axis=0)
    if not lacking.any() or (~lacking).sum() < max(MIN_SAMPLES, samples.size / 2):
        return Model(formula, terms_of(formula, samples), np.arange(samples.size))
    rows = np.flatnonzero(~lacking)
    terms = terms_of(formula, take_samples(samples, rows))
    warn(
        f"Values are missing in {in_words([repr(name) for name in gaps if gaps[name].any()])}, for "
        f"{listing(map(label_text, samples.to_numpy()[lacking]))}. The terms and the groups are "
        f"tested on the other {len(rows):,} samples: fill in the gaps to use all."
    )
    return Model(formula, terms, rows)


def _factor(given: Groups, default: str, samples: xr.DataArray) -> str:
    """Write groups or strata as a term of a formula."""
    return f"C({in_formula(_name_of(given, samples) or default)})"


def _name_of(given: Groups, samples: xr.DataArray) -> str | None:
    return given if isinstance(given, str) and coordinate(given, samples) is not None else None


def _within(design: Design, factor: str) -> Design:
    """Give each group its own mean. If one is too small to be a group, they are covariates."""
    if design.sizes.min() >= MIN_SAMPLES:
        return design
    formula = " + ".join(filter(None, [factor, design.formula]))
    within = design.without_groups().adjusted(design.indicators, formula)
    return within if within.projector.u_dof else design.without_groups()


def _within_strata(design: Design, strata: Design, factor: str) -> Design:
    """Give each stratum its own mean, or what a pair shares would pass for correlated features."""
    if not design.projector.added_by(strata.indicators).size:
        return design
    within = design.adjusted(strata.indicators, " + ".join(filter(None, [design.formula, factor])))
    if within.projector.u_dof:
        return within
    warn(
        "There are too few samples to allow for the strata in the effective dimension and the "
        "structure tests. What the samples of a stratum share counts there as correlated features."
    )
    return design


def _everything(design: Design, model: Model | None, strata: Design | None) -> Design:
    """Add the terms and the strata to a design. Samples with gaps get a mean of their own."""
    if model is not None:
        columns = np.hstack([np.ones((len(model.rows), 1)), *(t.columns for t in model.terms)])
        filled = np.zeros((design.n_samples, columns.shape[1]))
        filled[model.rows] = columns
        design = design.adjusted(filled)
    return design.adjusted(None if strata is None else strata.indicators)


def _wanted(
    top_features: bool | str | Sequence[str], design: Design, model: Model | None
) -> tuple[str | None, ...] | None:
    """Return `Study.top_features`."""
    names = [] if model is None else [term.name for term in model.terms]
    if top_features is False:
        return None
    if top_features is True:
        can_compare = (design.sizes >= MIN_SAMPLES).sum() > 1
        return (None,) if can_compare or (design.n_groups > 1 and not names) else (*names[:1],)
    asked = [top_features] if isinstance(top_features, str) else top_features
    if not (isinstance(asked, list | tuple) and names):
        raise InputError(
            f"top_features is True, or names terms of the formula (--formula), not {asked!r}."
        )
    return (*dict.fromkeys(find_term(name, names) for name in asked),)
