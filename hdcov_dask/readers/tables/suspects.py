"""Numbers in a table that are neither a sample nor a feature: annotations, tallies and totals.

There are two witnesses, the title and the values. Where both speak against a row or column it
becomes a label, and where one does it draws a warning or a refusal. Only some features are read.
"""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from glob import escape
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.labels import chosen_samples, name_key
from hdcov_dask.core.options import ReadOptions, Selection, texts_in
from hdcov_dask.core.samples import label_text, labelled_samples, numbered_samples
from hdcov_dask.core.types import Array, Floats, Mask
from hdcov_dask.matrix.orientation import MAX_SAMPLES
from hdcov_dask.readers.tables import likeness, names
from hdcov_dask.readers.tables.grid import EDGE, Grid, edge_positions
from hdcov_dask.readers.tables.names import excluding, keyword

_MOST_SPELLED = 40
"""An option in a message spells out at most so many names."""


def screen(grid: Grid, axis: int, options: ReadOptions, listed: Collection[str]) -> None:
    """Set aside what is surely no data, and question the rest. `listed` are known samples."""
    if grid.values.shape[axis] > MAX_SAMPLES:  # the table is the wrong way round, and is refused
        return
    values = grid.glimpse(axis)
    samples = _Samples(grid, axis, options, listed, values)
    if samples.is_annotation.any():
        grid.set_aside(axis, np.flatnonzero(samples.is_annotation))
    suspects = samples.refused() + _screen_features(grid, 1 - axis, values, samples.is_annotation)
    if suspects:
        raise InputError(
            f"By their names, the numbers under {listing(suspects)} are totals or annotations. "
            f"Leave them out with {excluding(suspects, options.table)}, or rename what is data."
        )
    rows = grid.rows.names
    if rows is not None and str(rows[-1]) == "" and (rows == "").sum() == 1:
        raise InputError(
            "The last row alone has no name, as a row of totals often has not: remove it, or name "
            "it if it is data."
        )
    for doubt in samples.doubts():
        warn(doubt)


def _screen_features(grid: Grid, axis: int, values: Floats, is_gone: Mask) -> list[str]:
    """Set aside the tallies of read counters, and return the names of likely totals."""
    if (titles := grid.sides[axis].names) is None:
        return []
    found = {int(at): str(titles[at]) for at in names.possible_tallies(titles)}
    tallies = [at for at, name in found.items() if names.is_tally(name)]
    if tallies:  # a counter marks all its tallies alike, but for HTSeq's first versions
        tallies = [at for at, name in found.items() if at in tallies or names.is_kin_tally(name)]
    totals = {at for at in edge_positions(len(titles)) if names.is_total(titles[at])}
    # Elsewhere "total" may be a word that was counted, so its size must speak too.
    if len(others := [at for at in found if at not in {*tallies, *totals}]) <= _MOST_SPELLED:
        ceiling = pd.DataFrame(values[~is_gone]).quantile(0.9, axis=1).to_numpy()
        totals |= {at for at in others if (grid.line(axis, at) > 10 * np.abs(ceiling)).mean() > 0.7}
    suspects = [str(titles[at]) for at in sorted(totals - {*tallies})]
    if tallies:
        grid.set_aside(axis, np.array(tallies))
    return suspects


class _Samples:
    """What the table offers as samples, and what speaks against each."""

    def __init__(
        self, grid: Grid, axis: int, options: ReadOptions, listed: Collection[str], values: Floats
    ) -> None:
        side, n = grid.sides[axis], len(values)
        self._axis, self._options, self._values = axis, options, values
        self._is_named = side.names is not None
        samples = numbered_samples(n)
        if side.names is not None:
            own = xr.Variable("sample", side.names.astype(object))
            samples = labelled_samples("sample", n, {"sample": own})
        self._names = np.array([*map(label_text, samples.to_numpy())], dtype=object)
        self._are_groups = isinstance(options.groups, str) and options.groups == side.title

        vouched = {*listed, *map(name_key, texts_in(options.samples))}
        self._is_vouched = np.array([name_key(name) in vouched for name in self._names])
        self._is_titled = np.array([*map(names.is_annotation, self._names)]) & ~self._is_vouched
        self._is_dropped, self._is_chosen = np.zeros(n, dtype=bool), np.ones(n, dtype=bool)
        self._choose(samples, np.ones(n, dtype=bool))
        # New samples are read with the old ones' options, whose choice then names few or none.
        is_usual = ~self._is_titled & (self._is_kept | (self._is_kept.sum() < MIN_SAMPLES))
        self._likeness = found = likeness.compare(values, is_usual)
        is_odd = found.foreign | found.astray | found.shifted | np.isnan(values).all(axis=1)
        # What the user drops must stay until then, or its name would match nothing.
        self.is_annotation: Mask = self._is_titled & is_odd & ~self._is_dropped
        if any(_is_mask(given, n) for given in (options.samples, options.drop_samples)):
            self.is_annotation[:] = False
        elif self.is_annotation.any():
            self._choose(samples, ~self.is_annotation)

    def _choose(self, samples: xr.DataArray, among: Mask) -> None:
        """Foresee the user's choice. What is wrong with it is reported when it is applied."""
        if self._options.samples is not None:
            self._is_chosen[among] = _matching(self._options.samples, samples[among], "samples")
        if self._options.drop_samples is not None:
            given = self._options.drop_samples
            self._is_dropped[among] = _matching(given, samples[among], "drop_samples")

    @property
    def _is_kept(self) -> Mask:
        return self._is_chosen & ~self._is_dropped

    def refused(self) -> list[str]:
        """Return the names that are those of totals or loci beyond doubt."""
        is_left = self._is_kept & ~self.is_annotation & ~self._is_vouched
        edges = [self._names[at] for at in edge_positions(len(is_left)) if is_left[at]]
        return [n for n in edges if names.is_total(n) or (self._axis and names.is_locus(n))]

    def doubts(self) -> Iterator[str]:
        """Word each doubt. None speaks of what an earlier one has."""
        is_left = self._is_kept & ~self.is_annotation
        is_open = is_left & ~self._is_vouched
        if measures := _measures(self._names[is_open], self._values[is_open]):
            yield (
                f"The names {listing(measures)} seem to be different measures of the same samples, "
                "and each was read as a sample of its own. Choose one measure, as in "
                f"{keyword('samples', measures[-1])}. If all are samples, list them in a sample "
                "sheet (--design)."
            )
            return  # since that choice drops all else
        if (is_odd := self._unlike() & is_open).any():
            odd, usual = [*dict.fromkeys(self._names[is_odd])], self._names[is_left & ~is_odd][:2]
            yield (
                f"{listing(odd)} may be no sample{'s' * (len(odd) > 1)}: the title or the numbers "
                f"are unlike those of the others{f' ({listing(usual)}, ...)' * bool(len(usual))}, "
                "as with lengths, peptide counts, p-values or totals. Leave out what is no sample "
                f"with {self._dropping(odd)}. What is one can be listed in a sample sheet "
                "(--design)."
            )
        rest = pd.Index(self._names[is_left & ~is_odd])
        if rest.has_duplicates and not self._are_groups:
            twice = [*rest[rest.duplicated()].unique()]
            yield (
                f"Several samples have the name {listing(twice)}. If they are samples, give each a "
                f"name of its own. If not, leave them out with {self._dropping(twice)}."
            )

    def _unlike(self) -> Mask:
        found, is_left = self._likeness, self._is_kept & ~self.is_annotation
        has_others = (is_left & ~self._is_titled).sum() > 2
        is_unlike: Mask = found.foreign | found.derived | (self._is_titled & has_others)
        astray = np.flatnonzero(found.astray & ~is_unlike & is_left)
        peers = np.flatnonzero(is_left & ~is_unlike & ~found.follows)
        # Among a mere handful, some stand apart, and dropping one would leave too few.
        for at in astray if len(astray) <= EDGE and is_left.sum() > MIN_SAMPLES else ():
            # With a namesake or two others like it, it is of a group with a mean of its own.
            kin = self._names[peers[likeness.resemble(self._values[peers], self._values[at])]]
            is_unlike[at] = len(kin) < 3 and len({*map(names.stem, kin)}) == len(kin)
        return is_unlike

    def _dropping(self, odd: list[str]) -> str:
        """Spell `drop_samples` with what it holds already, and a pattern for many names."""
        if len(odd) > 3:
            start = os.path.commonprefix(odd)  # noqa: RUF071
            end = os.path.commonprefix([name[len(start) :][::-1] for name in odd])[::-1]  # noqa: RUF071
            pattern = f"{escape(start)}*{escape(end)}"
            if {name for name in self._names if fnmatchcase(name, pattern)} == {*odd}:
                odd = [pattern]
        given = texts_in(self._options.drop_samples) or [*self._names[self._is_dropped]]
        if len(dropped := [*dict.fromkeys([*given, *odd])]) > _MOST_SPELLED:
            return "drop_samples (--drop-samples)"
        return keyword("drop_samples", dropped if self._is_named else [*map(int, dropped)])


def _is_mask(selection: Selection, size: int) -> bool:
    given = np.asarray(selection)
    return given.size == size and given.dtype == bool


def _matching(selection: Selection, samples: xr.DataArray, option: str) -> Mask:
    """Mark what a selection names here. Some of its names may be those of other files."""
    with suppress(InputError):
        return chosen_samples(selection, samples, option)
    is_found = np.zeros(samples.size, dtype=bool)
    for text in texts_in(selection):
        with suppress(InputError):
            is_found |= chosen_samples(text, samples, option)
    return is_found if texts_in(selection) else np.full(samples.size, option == "samples")


def _measures(titles: Array, values: Floats) -> list[str]:
    """Return a pattern for each measure, if the same samples seem to be measured several times."""
    for families in _families(titles):
        if len(families) > EDGE:
            continue
        affixes = [" ".join(affix) for affix in families]
        sets = [values[at] for at in families.values()]
        if len({*map(names.stem, affixes)}) == 1:
            continue
        pairs = [*combinations(sets[:6], 2)]
        if (
            names.are_measures(affixes)
            or any(likeness.differ_in_kind(*pair) for pair in pairs)
            or (
                not names.are_conditions(affixes)
                and values.shape[1] >= 3 * likeness.LEAST_VALUES
                and any(likeness.are_paired(*pair) for pair in pairs)
            )
        ):
            return [_pattern(affix, titles[at], titles) for affix, at in families.items()]
    return []


def _families(titles: Array) -> list[dict[tuple[str, str], list[int]]]:
    """Find sets of titles that differ only by a prefix or a suffix, such as "LFQ S1" and "iBAQ S1".

    Each result maps affixes to the positions of the same samples. Those of most samples are first.
    """
    members: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for at, title in enumerate(titles):
        for mark in [*re.finditer(r"[\W_]+|(?<=[a-z])(?=[A-Z])", title)][:12]:
            members[title[: mark.end()], ""][title[mark.end() :]] = at
            members["", title[mark.start() :]][title[: mark.start()]] = at
    by_keys: dict[tuple[str, ...], dict[tuple[str, str], list[int]]] = defaultdict(dict)
    for affix, own in members.items():
        if len(keys := tuple(sorted(own))) > 2:
            by_keys[keys][affix] = [own[key] for key in keys]
    bare = {title: at for at, title in enumerate(titles)}
    for keys, families in by_keys.items():
        if bare.keys() >= {*keys}:
            families["", ""] = [bare[key] for key in keys]
    ranked = sorted(by_keys.items(), key=lambda item: (-len(item[0]), len(item[0][0])))
    return [families for _, families in ranked if len(families) > 1][:4]


def _pattern(affix: tuple[str, str], own: Array, titles: Array) -> str:
    """Spell a pattern that matches one family's titles, and if it can be done no others."""
    start, end = map(escape, affix)
    tails = "".join(sorted({title[-1] for title in own if title[-1].isalnum()}))
    heads = "".join(sorted({title[len(affix[0]) :][:1] for title in own}))
    lengths = "?" * len(own[0])
    patterns = [f"{start}*{end}", f"{start}[{heads}]*{end}", f"{start}*[{tails}]", lengths]
    exact = (p for p in patterns if {t for t in titles if fnmatchcase(t, p)} == {*own})
    return next(exact, patterns[0])
