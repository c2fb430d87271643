"""The terms, the groups' means and their top features in a report."""

import math
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.analyses import plotting
from hdcov_dask.analyses.collect import check_noise_is_left
from hdcov_dask.analyses.coordinates import is_dated
from hdcov_dask.analyses.means import Comparison, effects, permute_pairs, pose_groups
from hdcov_dask.analyses.means.anova import AnovaResult, permute_terms
from hdcov_dask.analyses.means.confounding import design_of
from hdcov_dask.analyses.means.results import PairwiseTests
from hdcov_dask.analyses.means.terms import PosedTerm, pose
from hdcov_dask.analyses.results import (
    Figure,
    Result,
    Study,
    Table,
    format_pvalue,
    in_words,
    p_equals,
    percent,
)
from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.labels import coordinate
from hdcov_dask.core.options import names_in
from hdcov_dask.core.samples import label_text
from hdcov_dask.core.types import Ints
from hdcov_dask.engine.second_pass import reopen
from hdcov_dask.maths import linear
from hdcov_dask.readers.formulas import ModelTerm
from hdcov_dask.summary import Summary, memo

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 20
_MOST_COUNTED = 10_000
_MOST_HELD = 1_000_000
"""The maps of this many features are kept in memory, which saves a read."""
_N_TOP = 10
_MOST_LABELS = 3


def _of_rows(summary: Summary, rows: Ints) -> Summary:
    if len(rows) == summary.n_samples:
        return summary
    return memo(summary, ("rows", rows.tobytes()), partial(summary.select, rows))


@dataclass(frozen=True, repr=False)
class TermTests(Result):
    """The tests of those terms of a report's formula that can be tested."""

    anova: AnovaResult | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"tests": self.anova.to_dict()["tests"] if self.anova else []}

    def _findings(self, study: Study) -> Iterator[str]:
        if self.anova is None:
            return
        tests = sorted(self.anova.tests.values(), key=lambda test: -test.estimates["share"])
        clear: list[str] = []
        others, floored = [], []
        for test in tests:
            share, evidence = test.estimates["share"], p_equals(test.log10_pvalue)
            if test._floor > study.alpha:
                floored.append(
                    f"{test.term!r} explains an estimated {percent(share)} of the variance "
                    f"({evidence}). So few samples, or permutations, cannot show any effect to be "
                    "significant."
                )
            elif test.pvalue > study.alpha:
                others.append(f"{test.term!r} ({evidence})")
            else:
                size = percent(share) if share >= 0.001 else "under 0.1%"
                size = size if clear else f"explains {size} of the variance"
                clear.append(f"{test.term!r} {size} ({evidence})")
        if clear:
            yield f"{in_words(clear)}."
        yield from floored
        if others:
            yield f"No effect was found of {in_words(others)}. A small one may have gone unseen."

    def _advice(self, study: Study) -> Iterator[str]:
        if study.model is None and (links := study.results["component_links"]) and links.known:
            example = " + ".join(links.as_terms(study)[:2])
            yield (
                "For each variable's own share of the variance and its p-value, name them in "
                "formula= (--formula)" + f", as in {example!r}" * bool(example) + "."
            )

    def _tables(self, study: Study) -> Iterator[Table]:
        if self.anova is not None:
            rows = [
                [t.term, percent(t.estimates["share"]), format_pvalue(t.log10_pvalue), str(t.df)]
                for t in self.anova.tests.values()
            ]
            note = (
                "Each term is tested given the others. Its share leaves out what chance or another "
                "term would explain as well, and so can be below zero."
            )
            yield Table("Terms of the formula", ["term", "share", "p-value", "df"], rows, 1, note)

    def _figures(self, study: Study) -> Iterator[Figure]:
        if self.anova is not None and len(self.anova.tests) > 1:
            caption = "What each term explains that the others do not."
            yield Figure("Shares of the variance", caption, self.anova.plot)

    def _methods(self, study: Study) -> Iterator[str]:
        if (anova := self.anova) is not None:
            yield (
                f"A linear model, {anova.formula!r}, was fitted to {anova._summary.n_samples:,} "
                f"samples. The effect of {in_words([*map(repr, anova)])} was tested given the rest "
                f"(type II), by up to {anova.n_resamples:,} permutations{study.within_strata} of a "
                "studentized sum of squares, with and without the strong spikes."
            )


def terms_in_report(study: Study) -> TermTests:
    """Test each term given the others, the covariates and the strata."""
    if (model := study.model) is None:
        return TermTests()
    posed = [
        study.attempt(f"test of {term.name}", _pose_term, study, term.name) for term in model.terms
    ]
    if not any(posed):
        return TermTests()
    summary, options = _of_rows(study.summary, model.rows), (study.n_permutations, study.seed)
    testable = [*filter(None, posed)]
    return TermTests(
        study.attempt("terms", permute_terms, summary, model.formula, testable, *options)
    )


def _is_same(one: ModelTerm, other: ModelTerm) -> bool:
    """Tell whether two terms are one, however they are written."""
    ours, theirs = (design_of([own], None, len(own.columns)) for own in (one, other))
    return one.variables == other.variables and ours == theirs


def _pose_term(study: Study, name: str) -> PosedTerm:
    model = study.model
    assert model is not None
    term = next(own for own in model.terms if own.name == name)
    others = [own for own in model.terms if own is not term]
    covariates = [own for own in model.covariates if not _is_same(own, term)]
    if len(covariates) == len(model.covariates):
        # The term is no covariate itself, so even an interaction that contains it is removed.
        covariates = [
            own._replace(factors=frozenset(map("({})".format, own.factors)))
            if term.factors < own.factors
            else own
            for own in covariates
        ]
    others += covariates
    posed = pose(term, others, study.strata and study.strata.select(model.rows))
    check_noise_is_left(_of_rows(study.summary, model.rows), posed.question.whole)
    return posed


def _terms_of_groups(study: Study) -> list[ModelTerm]:
    """Return the formula's terms that are constant within each group."""
    if (model := study.model) is None:
        return []
    groups = study.design.without_covariates().select(model.rows).projector
    return [term for term in model.terms if not groups.added_by(term.columns).size]


def _inseparable(study: Study) -> tuple[str, ...]:
    """Name those of them that are not the groups themselves, nor an interaction."""
    terms = [term for term in _terms_of_groups(study) if not [*term.factors][1:]]
    if study.grouped_by is None:  # labels have no name, and so any one term may be the groups
        return tuple(term.name for term in terms) if terms[1:] else ()
    return tuple(t.name for t in terms if not t.variables & {*names_in(study.grouped_by)})


def comparison_of(study: Study) -> Comparison:
    """Take the groups that are large enough, given the covariates and the formula's other terms."""
    model, design = study.model, study.design
    rows = np.arange(design.n_samples) if model is None else model.rows
    design = design.select(rows)
    own: set[str] = set()
    if model is not None:
        own = {factor for term in _terms_of_groups(study) for factor in term.factors}
        for term in (term for term in model.terms if not own & term.factors):
            if not any(_is_same(term, covariate) for covariate in model.covariates):
                names = filter(None, [design.formula, term.name])
                design = design.adjusted(term.columns, " + ".join(names))
    is_large = design.sizes >= MIN_SAMPLES
    if is_large.sum() < 2:
        remedy = "Merge groups, or name them in formula= (--formula), which takes smaller ones."
        if own:
            remedy = "The formula takes smaller ones: see their term under question 2."
        raise InputError(
            f"All samples are in one group, {listing(design.names)}: check the labels."
            if design.n_groups == 1
            else f"This takes two groups of at least {MIN_SAMPLES} samples. {remedy}"
        )
    if not is_large.all():
        small = np.array(design.names, object)[~is_large]
        study.left_out["small groups"] = (
            f"A group needs {MIN_SAMPLES} samples to be compared, and so {listing(small)} "
            f"{'were' if small[1:].size else 'was'} not."
        )
    kept = np.flatnonzero(is_large[design.codes])
    rows, strata = rows[kept], study.strata
    summary, design = _of_rows(study.summary, rows), design.select(kept)
    check_noise_is_left(summary, design)
    return Comparison(summary, design, strata and strata.select(rows))


def means_in_report(study: Study) -> PairwiseTests:
    """Compare the groups of a report, if it has any."""
    found = study.attempt("mean test", _compare, study) if study.has_groups else None
    return found or PairwiseTests(())


def _compare(study: Study) -> PairwiseTests:
    """Test every pair, by default with as many permutations as Holm's correction needs."""
    compared, alpha = comparison_of(study), study.alpha
    summary, n_groups = compared.summary, compared.design.n_groups
    term = pose_groups(compared.design, compared.strata)
    if (n_resamples := study.n_resamples) is None:
        n_pairs = math.comb(n_groups, 2)
        if n_groups > _MOST_GROUPS:
            raise InputError(
                f"{n_groups} groups make {n_pairs:,} pairs, which take long to test: "
                f"set n_resamples (--n-resamples) above {n_pairs / alpha:,.0f} to test them all."
            )
        n_resamples = max(study.n_permutations, min(math.ceil(2 * n_pairs / alpha), 99_999))
    share = linear.explained(term.question, summary.gram) / summary.gram.trace()
    found = permute_pairs(replace(compared, term=term), n_resamples, study.seed)
    return replace(found, _share=float(share), _inseparable=_inseparable(study))


@dataclass(frozen=True, kw_only=True, eq=False)
class _Ranking:
    """One term's top features, how many are significant, and its statistic as it is drawn."""

    name: str
    subject: str
    contrast: str
    table: pd.DataFrame
    places: Collection[Hashable]
    """The levels of the table's index that it takes to find a feature."""
    n_significant: int
    fields: Sequence[xr.DataArray]
    bar: float

    @property
    def statistic(self) -> str:
        return "t" if "estimate" in self.table else "F"

    @property
    def labels(self) -> pd.DataFrame:
        """The index as text. A dimension that only another variable has is left empty."""
        return self.table.index.to_frame(index=False).dropna(axis=1, how="all").map(_spelled)

    def draw(self, field: xr.DataArray, ax: "Axes") -> None:
        plotting.draw_field(ax, field, "", label=self.statistic, bar=self.bar).set_title("")


def _spelled(label: object) -> str:
    if isinstance(label, float):
        return "" if math.isnan(label) else f"{label:.0f}" if label.is_integer() else f"{label:.6g}"
    return label_text(label)


@dataclass(frozen=True, repr=False)
class TopFeatures(Result):
    """The features that differ most clearly, for the groups or terms that were asked for."""

    rankings: Sequence[_Ranking]

    def to_dict(self) -> dict[str, Any]:
        return {
            "terms": [
                {
                    "term": own.name,
                    "n_significant": own.n_significant,
                    "features": [
                        {"labels": dict(zip(map(str, own.labels), labels, strict=True)), **values}
                        for labels, values in zip(
                            own.labels.to_numpy(), own.table.to_dict("records"), strict=True
                        )
                    ],
                }
                for own in self.rankings
            ]
        }

    def _findings(self, study: Study) -> Iterator[str]:
        for own in self.rankings:
            if not (count := own.n_significant):
                yield (
                    f"No single feature was seen to differ {own.subject}. Many small differences "
                    "can still add up to a clear one."
                )
                continue
            text = f"{'At least ' * (count == _MOST_COUNTED)}{count:,} of "
            text += (
                f"{study.summary.n_features:,} features differ{'s' * (count == 1)} {own.subject}"
            )
            if all(field.ndim == 1 for field in own.fields) and "variable" not in own.labels:
                names = in_words([*own.labels.iloc[: min(count, 3), 0]])
                text += f"{', led by' if count > 3 else ':'} {names}"
            yield f"{text}. That allows for the search over all features."

    def _advice(self, study: Study) -> Iterator[str]:
        if self.rankings:
            yield "To save every feature's effect, use hd.anova (hdcov anova --effects)."
        elif study.top_features is None and (study.design.n_groups > 1 or study.model is not None):
            yield (
                "The features that differ were not looked for, as that reads the data again. Ask "
                "for them with top_features=True (--top-features)."
            )

    def _tables(self, study: Study) -> Iterator[Table]:
        for own in self.rankings:
            labels = own.labels
            labels = labels[
                [x for at, x in enumerate(labels) if at < _MOST_LABELS or x in own.places]
            ]
            numbers = own.table.filter(["estimate", "statistic", "pvalue"])
            titles = {"estimate": "effect", "statistic": own.statistic, "pvalue": "p-value"}
            rows = [
                [*names, *(f"{value:.3g}" for value in values)]
                for names, values in zip(labels.to_numpy(), numbers.to_numpy(), strict=True)
            ]
            header = [*map(str, labels), *(titles[str(name)] for name in numbers)]
            note = f"The effect is {own.contrast}. " * ("estimate" in numbers)
            note += "The p-values allow for the number of features, and need no further correction."
            yield Table(f"Top features for {own.name}", header, rows, labels.shape[1], note)

    def _figures(self, study: Study) -> Iterator[Figure]:
        for own in self.rankings:
            for field in own.fields:
                title = f"Where the features differ {own.subject}"
                title += f": {field.name}" * (len(own.fields) > 1)
                caption = f"The {own.statistic} statistic of each feature. "
                caption += "It has the sign of the effect. " * (own.statistic == "t")
                caption += f"The marked ones have a corrected p-value of at most {study.alpha:g}."
                if (size := field.attrs.get("one_in", 1)) > 1:
                    caption += f" Of every {size:,} features the largest is shown."
                yield Figure(title, caption, partial(own.draw, field))

    def _methods(self, study: Study) -> Iterator[str]:
        if self.rankings:
            yield (
                f"Features were ranked for {in_words([own.name for own in self.rankings])} by "
                "their least-squares t or F statistic, with family-wise p-values from its maximum "
                f"in up to {study.n_permutations:,} permutations{study.within_strata} (Westfall "
                "and Young 1993)."
            )


def features_in_report(study: Study) -> TopFeatures:
    """Read the data again for each term that was asked for."""
    found = (
        study.attempt(f"top features for {name or 'the groups'}", _rank, study, name)
        for name in study.top_features or ()
    )
    return TopFeatures([*filter(None, found)])


def _rank(study: Study, name: str | None) -> _Ranking:
    study.require_data()
    if name is None:
        compared = comparison_of(study)
        summary, term = compared.summary, pose_groups(compared.design, compared.strata)
        first, second = compared.design.names[:2]
        contrast = f"the mean of {str(second)!r} less that of {str(first)!r}"
        if compared.design.n_groups > 2:
            contrast = f"the contrast {term.coefficients[0]}"
    else:
        assert study.model is not None
        summary, term = _of_rows(study.summary, study.model.rows), _pose_term(study, name)
        known = coordinate(name, summary.samples)
        is_trend = known is not None and is_dated(known)
        contrast = "the change in a year" if is_trend else f"the change for one unit of {name}"
        if len(next(t for t in study.model.terms if t.name == name).column_names) > 1:
            contrast = f"the contrast {term.coefficients[0]}"
        elif level := re.fullmatch(r"[^:]*\[T\.(.*)\]", term.coefficients[0]):
            contrast = f"the mean of {level[1]!r} less that of the other level"
        elif ":" in name:
            contrast = f"the coefficient {term.coefficients[0]}"
    own = reopen(summary, None, {})
    maxima = effects.null_maxima(own, term, study.n_permutations, study.seed, study.progress)
    maps = effects.effect_maps(own, term, maxima)
    maps = maps.persist() if own.matrix.n_features <= _MOST_HELD else maps
    table = effects.top_features(maps, term, _MOST_COUNTED)
    fields = []
    for statistic in plotting.first_variables(maps.isel(coefficient=-2)):
        with suppress(InputError):  # a single feature makes no figure
            field = plotting.one_field(statistic, None, keep_peaks=True)
            fields.append(plotting.thinned(field, keep_peaks=True).compute())
    return _Ranking(
        name=name or "the groups",
        subject="between the groups" if name is None else f"with {name!r}",
        contrast=contrast,
        table=table.head(_N_TOP),
        places={"variable", *maps.dims},
        n_significant=int((table["pvalue"] <= study.alpha).sum()),
        fields=fields,
        bar=effects.critical_value(term, maxima, study.alpha),
    )
