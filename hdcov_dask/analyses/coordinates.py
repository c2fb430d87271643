"""Which sample coordinates go with the principal components, and with the splits into clusters."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.analyses import plotting
from hdcov_dask.analyses.components import leading_components
from hdcov_dask.analyses.components.spikes import MOST_IN_TABLE
from hdcov_dask.analyses.resampling import generator
from hdcov_dask.analyses.results import Figure, Result, Study, Table, first_few, in_words, percent
from hdcov_dask.core.design import MIN_SAMPLES, Design
from hdcov_dask.core.errors import listing
from hdcov_dask.core.labels import coordinate, is_missing
from hdcov_dask.core.samples import label_text, narrowed
from hdcov_dask.core.types import Array, Floats, Ints
from hdcov_dask.maths.links import Variable, find_links
from hdcov_dask.readers.formulas import in_formula, years

_LEAST_COMPONENTS = 5
_MOST_CODES = 12
"""Up to this many whole numbers are taken as labels, which also catches a slope."""
_MOST_FIGURES = 4
_MOST_NAMED = 5
_MOST_CROSSED = 12
_REPEATS = 0.7
"""A split repeats a coordinate with this share. A clean cut through a steady trend has 0.75."""
_BETWEEN_STRATA = "allowed for by the strata"


class Coordinate(NamedTuple):
    """The samples that have a value, and those values: numbers, or labels as text."""

    rows: Ints
    values: Array

    @property
    def is_factor(self) -> bool:
        return self.values.dtype == object

    @property
    def partition(self) -> tuple[bytes, Design]:
        """What two factors share if they differ only in their labels' names."""
        return self.rows.tobytes(), Design.of(self.values)

    def given(self, rest: Design) -> Variable:
        """Return what it adds to a design."""
        if self.is_factor:
            columns = Design.of(self.values).indicators
        else:
            columns = self.values[:, None] / np.abs(self.values).max()
        projector = rest.select(self.rows).projector
        return Variable(self.rows, projector, projector.added_by(columns))


class Link(NamedTuple):
    """The share of a score, counted from 1, that a coordinate explains, and its p-value."""

    score: int
    coordinate: str
    share: float
    pvalue: float


def known_coordinates(study: Study) -> tuple[dict[str, Coordinate], dict[str, str]]:
    """Return what is known of the samples, and why each other coordinate can explain nothing."""
    samples = study.summary.samples
    arrays = {str(name): own for name, own in samples.coords.items() if own.ndim}
    found = {name: _coordinate(own) for name, own in arrays.items()}
    dim = str(samples.dims[0])
    if dim in arrays and not (is_dated(arrays[dim]) or dim.lower() in ("time", "year")):
        del found[dim]  # the names, even if they are numbers
    for name, own in arrays.items():
        if is_dated(own) and not is_missing(own.to_numpy()).any():
            months = own.dt.month.to_numpy()
            if len(np.unique(months)) > 2:  # the middle of one season may straddle two
                found[f"{name}.month"] = _coordinate(xr.DataArray(months.astype(str)))
    groups = study.grouped_by or ("groups given" if "groups" in found else "groups")
    if study.labels is not None and groups not in found:
        found = {groups: _coordinate(xr.DataArray(study.labels))} | found
    known, skipped, seen = {}, {}, dict[tuple[bytes, Design], str]()
    for name, read in reversed(found.items()):  # a sheet's columns come last, and are kept
        if isinstance(read, str):
            skipped[name] = read
        elif read.is_factor and (first := seen.setdefault(read.partition, name)) != name:
            skipped[name] = f"the same as {first!r}"
        else:
            known[name] = read
    if groups not in arrays:
        skipped.pop(groups, None)
    return dict(reversed(known.items())), dict(reversed(skipped.items()))


def is_dated(array: xr.DataArray) -> bool:
    """Tell whether a coordinate holds dates, of any calendar."""
    return array.dtype.kind == "M" or hasattr(array.to_numpy()[0], "calendar")


def _coordinate(array: xr.DataArray) -> Coordinate | str:
    """Read a coordinate as numbers or as labels, or say why it is of no use."""
    values = array.to_numpy()
    rows = np.flatnonzero(~is_missing(values))
    if len(rows) < MIN_SAMPLES:
        return "too few values"
    values = _as_numbers(narrowed(values[rows]))
    is_number = values.dtype.kind in "iuf" and np.isfinite(values).all()
    labels = np.array([*map(label_text, values)], dtype=object)
    if (n_levels := len({*labels})) == 1:
        return "the same for all samples"
    is_category = "categories" in array.attrs or isinstance(array.dtype, pd.CategoricalDtype)
    if is_number and not is_category:
        if np.any(values % 1) or n_levels > min(_MOST_CODES, len(rows) / 2):
            return Coordinate(rows, values / np.float64(1))
        labels = np.array([f"{value:.0f}" for value in values], dtype=object)
    if 2 * n_levels > len(rows):
        return "nearly every sample has a label of its own"
    return Coordinate(rows, labels)


def _as_numbers(values: Array) -> Array:
    """Count dates in years, also those that are text and seldom repeat, and spans in days."""
    if hasattr(values[0], "calendar"):
        return xr.DataArray(values).dt.decimal_year.to_numpy()
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    texts = pd.Series(values.astype(object)).astype(str)
    is_day = 2 * texts.nunique() > len(texts) and texts.str.fullmatch(r"\d{4}-\d\d-\d\d").all()
    if values.dtype.kind == "M" or (
        is_day and pd.to_datetime(texts, errors="coerce").notna().all()
    ):
        return years(values)
    return values


def _n_resamples(study: Study) -> int:
    """One p-value serves all pairs, so it need only reach the level."""
    return study.n_resamples or min(max(999, math.ceil(20 / study.alpha)), 99_999)


def _links(
    study: Study, scores: Floats, variables: Mapping[str, Variable], strata: Design | None
) -> list[Link]:
    """Test each pair, and list each score's with the largest share first."""
    if not variables:
        return []
    shares, pvalues = find_links(
        scores, [*variables.values()], strata, _n_resamples(study), generator(study.seed)
    )
    links = (
        Link(k + 1, name, float(shares[j, k]), float(pvalues[j, k]))
        for j, name in enumerate(variables)
        for k in range(len(scores))
    )
    return sorted(links, key=lambda link: (link.score, -link.share))


def _may_be_chance(link: Link, score: str) -> str:
    """Say that a fit is close but not significant, as even a perfect one is in a tiny study."""
    return (
        f"{link.coordinate!r} explains {percent(link.share)} of {score} {link.score}, but in so "
        f"few samples that may be chance (p = {link.pvalue:.2g})."
    )


def _plain(links: Sequence[Link], score: str) -> list[dict[str, Any]]:
    return [dict(zip((score, *Link._fields[1:]), link, strict=True)) for link in links]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ComponentLinks(Result):
    """Each leading component set against each coordinate."""

    links: Sequence[Link]
    skipped: Mapping[str, str]
    known: Mapping[str, Coordinate]
    scores: Floats
    shares: Floats

    def to_dict(self) -> dict[str, Any]:
        return {"links": _plain(self.links, "component"), "skipped": dict(self.skipped)}

    def _clear(self, study: Study) -> list[Link]:
        return [link for link in self.links if link.pvalue <= study.alpha]

    def _by_coordinate(self, study: Study) -> dict[str, list[Link]]:
        """Order the coordinates by the variance that they account for."""
        links: dict[str, list[Link]] = {}
        for link in sorted(self._clear(study), key=lambda x: -x.share * self.shares[x.score - 1]):
            links.setdefault(link.coordinate, []).append(link)
        return links

    def as_terms(self, study: Study) -> list[str]:
        """Write the coordinates as terms of a formula, those that go with a component first."""
        samples, terms = study.summary.samples, []
        for name in dict.fromkeys([*self._by_coordinate(study), *self.known]):
            if (own := coordinate(name, samples)) is not None:
                is_code = self.known[name].is_factor and own.dtype.kind in "iuf"
                terms.append(f"C({in_formula(name)})" if is_code else in_formula(name))
        return terms

    def _findings(self, study: Study) -> Iterator[str]:
        parts: list[str] = []
        for name, links in self._by_coordinate(study).items():
            numbers = in_words([*map(str, sorted(link.score for link in links))])
            verb = "with" if parts else "goes with"
            parts.append(f"{name!r} {verb} component{'s' * (len(links) > 1)} {numbers}")
        if parts:
            yield (
                f"{first_few(parts, '; ', _MOST_NAMED)}. A component that goes with a batch or a "
                "lab may be an artefact."
            )
        elif self.links:
            where = " within the strata" * (study.strata is not None)
            text = f"No leading component was seen to go with {listing(self.known)}{where}."
            if (best := min(self.links, key=lambda link: link.pvalue)).share >= _REPEATS:
                text += f" {_may_be_chance(best, 'component')}"
            yield text
        hidden = [name for name, why in self.skipped.items() if why == _BETWEEN_STRATA]
        if hidden:
            yield (
                f"The strata hide any link of a component with {listing(hidden)}. A report without "
                "strata shows those."
            )

    def _advice(self, study: Study) -> Iterator[str]:
        if not (self.known or study.design.has_covariates):
            yield (
                "To see what lies behind the components, give what you know of the samples as a "
                "sample sheet: design= (--design)."
            )
        elif self._clear(study) and not study.design.has_covariates:
            yield "To remove a batch or a trend from every analysis: covariates= (--covariates)."

    def _tables(self, study: Study) -> Iterator[Table]:
        rows, clear = [], self._clear(study)
        for score, share in enumerate(self.shares, start=1):
            own = [
                [link.coordinate, percent(link.share), f"{link.pvalue:.3g}"]
                for link in clear
                if link.score == score
            ]
            for at, (name, *numbers) in enumerate(own or [["nothing known", "", ""]]):
                rows.append([f"{score} ({percent(share)})" * (not at), name, *numbers])
        header = ["component", "goes with", "which explains", "p-value"]
        note = (
            "A component is a pattern of features that vary together. Beside it is its share of "
            "the variance. The p-values allow for the search over all components and coordinates."
        )
        note += " All is within the strata." * (study.strata is not None)
        if self.skipped:
            alike: dict[str, list[str]] = {}
            for name, why in self.skipped.items():
                alike.setdefault(why, []).append(name)
            note += f" Not tried: {'; '.join(f'{listing(alike[why])} ({why})' for why in alike)}."
        rows, title = rows if self.known else [], "What the components go with"
        yield Table(title, header, rows, 2, note, is_detail=not clear)

    def _figures(self, study: Study) -> Iterator[Figure]:
        for name, links in [*self._by_coordinate(study).items()][:_MOST_FIGURES]:
            links.sort(key=lambda link: -link.share)
            own, best = self.known[name], links[0].score
            caption = f"{name!r} explains {percent(links[0].share)} of component {best}."
            y = self._axis(best, own.rows)
            if not own.is_factor or len(self.scores) == 1:
                x = plotting.Axis(name, own.values) if not own.is_factor else None
                labels = own.values if own.is_factor else None
                title = f"Component {best} against {name}"
                yield plotting.sample_figure(study, title, caption, x, y, labels, own.rows)
                continue
            other = links[1].score if links[1:] else 1 + (best == 1)
            is_groups = Design.of(own.values) == study.design.without_covariates()
            if not (is_groups and {best, other} == {1, 2}):  # as the components themselves show
                x, y = (self._axis(score, own.rows) for score in sorted([best, other]))
                title = f"The samples by {name}"
                yield plotting.sample_figure(study, title, caption, x, y, own.values, own.rows)

    def _axis(self, score: int, rows: Ints) -> plotting.Axis:
        return plotting.score_axis(score, self.shares[score - 1], self.scores[score - 1, rows])

    def _methods(self, study: Study) -> Iterator[str]:
        if self.links:
            yield (
                f"The ranked scores of the first {len(self.scores)} components were regressed on "
                f"each of {listing(self.known, 20)}, with the family-wise error controlled by "
                f"up to {_n_resamples(study):,} permutations{study.within_strata} of the smallest "
                "p-value (Westfall and Young 1993)."
            )


def component_links_in_report(study: Study) -> ComponentLinks | None:
    """Set the leading components against the coordinates, given any covariates and strata."""
    if study.results["pca"] is None:
        return None
    rest, n_spikes = study.design.without_groups(), study.results["spikes"].n_spikes
    found = leading_components(
        study.summary, rest, min(max(_LEAST_COMPONENTS, n_spikes), MOST_IN_TABLE)
    )
    covariates, rest = (
        rest,
        rest.adjusted(None if study.strata is None else study.strata.indicators),
    )
    known, skipped = known_coordinates(study)
    variables = {name: own.given(rest) for name, own in known.items()}
    for name, own in [*variables.items()]:
        if not 0 < own.df < own.rest.dof:
            why = _BETWEEN_STRATA if known[name].given(covariates).df else "already allowed for"
            skipped[name] = "too few samples" if own.df else why
            del known[name], variables[name]
    scores = found.scores.to_numpy().T
    left = rest.projector.residuals(scores / np.abs(scores).max())
    return ComponentLinks(
        links=_links(study, left, variables, study.strata),
        skipped=skipped,
        known=known,
        scores=scores,
        shares=found.explained_variance_ratio.to_numpy(),
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ClusterLinks(Result):
    """For each split, the coordinate that tells its sides apart best, if one does beyond chance."""

    links: Sequence[Link]
    doubtful: Sequence[Link]
    """The best of a split without a link, if it fits closely."""
    known: Mapping[str, Coordinate]

    def to_dict(self) -> dict[str, Any]:
        return {"links": _plain(self.links, "split")}

    def _findings(self, study: Study) -> Iterator[str]:
        if not self.known:
            return
        n_splits = len(study.results["clusters"].splits)
        repeats = [link for link in self.links if link.share >= _REPEATS]
        names = " and ".join(dict.fromkeys(repr(link.coordinate) for link in repeats))
        if len(repeats) == n_splits:
            text = f"The clusters just repeat {names}."
        elif repeats:
            text = f"The clusters partly repeat {names}: in {len(repeats)} of {n_splits} splits."
        elif self.doubtful:
            likely = dict.fromkeys(repr(link.coordinate) for link in self.doubtful)
            text = f"The clusters may repeat {' and '.join(likely)}."
        else:
            text = f"The clusters repeat none of {listing(self.known)}."
        for link in self.links[:_MOST_NAMED]:
            text += f" {link.coordinate!r} explains {percent(link.share)} of split {link.score}."
        for link in self.doubtful[:_MOST_NAMED]:
            text += f" {_may_be_chance(link, 'split')}"
        if len(repeats) + len(self.doubtful) < n_splits:
            text += " The rest may be new, or a batch that was not recorded."
        yield text

    def _advice(self, study: Study) -> Iterator[str]:
        if not self.known:
            yield (
                "To see whether the clusters repeat a known label, give the labels as a sample "
                "sheet: design= (--design)."
            )

    def _tables(self, study: Study) -> Iterator[Table]:
        clusters = study.results["clusters"]
        labels, n = clusters.labels.to_numpy(), clusters.n_clusters
        for name in [*dict.fromkeys(link.coordinate for link in self.links)][:_MOST_FIGURES]:
            if (own := self.known[name]).is_factor:
                levels = Design.of(own.values)
                rows = [
                    [str(level), *map(str, np.bincount(labels[own.rows[members]], minlength=n))]
                    for level, members in zip(levels.names, levels.members, strict=True)
                ]
                note = "The samples with each label in each cluster. No label helped to find them."
                header, is_large = [name, *map(str, range(n))], max(len(rows), n) > _MOST_CROSSED
                yield Table(f"Clusters by {name}", header, rows, 1, note, is_detail=is_large)

    def _methods(self, study: Study) -> Iterator[str]:
        if self.known:
            yield (
                "The two sides of each split were regressed on each known variable, with the "
                "family-wise error of a split controlled by permutation (Westfall and Young 1993)."
            )


def cluster_links_in_report(study: Study) -> ClusterLinks | None:
    """Set the sides of each split against the coordinates of its samples."""
    if (clusters := study.results["clusters"]) is None or not clusters.splits:
        return None
    labels, (known, _) = clusters.labels.to_numpy(), known_coordinates(study)
    links, doubtful = [], []
    for number, split in enumerate(clusters.splits, start=1):
        inside = np.flatnonzero(np.isin(labels, sum(split.clusters, ())))
        rest, variables = Design.one_group(len(inside)), {}
        for name, own in known.items():
            if (kept := np.isin(own.rows, inside)).sum() >= max(MIN_SAMPLES, len(inside) / 2):
                part = Coordinate(np.searchsorted(inside, own.rows[kept]), own.values[kept])
                if 0 < (variable := part.given(rest)).df < variable.rest.dof:
                    variables[name] = variable
        sides = np.isin(labels[inside], split.clusters[0]).astype(np.float64)
        found = [x._replace(score=number) for x in _links(study, sides[None], variables, None)]
        # Of two that fit alike, the one with fewer gaps, or else with fewer levels, says more.
        ranks = {name: (-len(own.rows), own.df) for name, own in variables.items()}
        found.sort(key=lambda x: (-round(x.share, 2), ranks[x.coordinate]))
        if clear := [link for link in found if link.pvalue <= study.alpha]:
            links.append(clear[0])
        else:
            doubtful += [link for link in found[:1] if link.share >= _REPEATS]
    return ClusterLinks(links=links, doubtful=doubtful, known=known)
