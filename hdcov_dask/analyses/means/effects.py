"""Which features a term changes: each one's estimate, its t or F, and a family-wise p-value.

A first read keeps, for each permutation, only the largest statistic of any feature (Westfall and
Young). The maps then set each feature against those maxima, lazily.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from dask.delayed import delayed
from scipy import sparse

from hdcov_dask.analyses.means.terms import PosedTerm
from hdcov_dask.core.errors import warn
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.engine.compute.panels import Panel
from hdcov_dask.engine.compute.reductions import Reduction, State
from hdcov_dask.engine.second_pass import Reopened, by_feature
from hdcov_dask.maths import linear
from hdcov_dask.maths.linear import Question
from hdcov_dask.matrix.grids import OWNER, on_grids

_ROWS_AT_ONCE = 128
"""So many basis vectors times a panel stay in the cache."""
_MOST_HELD = 2**26
"""More bytes of bases than this are drawn anew for each panel, which about doubles the time."""
_DIM = "coefficient"


@dataclass(frozen=True, eq=False)
class _Permuted:
    """A term's permutations. They travel as their seed, and each worker draws the same."""

    question: Question
    n_resamples: int
    seed: int
    weights: sparse.csr_array

    @property
    def n_bytes(self) -> int:
        return self.question.basis.nbytes * (self.n_resamples + 1)

    def draw(self) -> Iterator[Floats]:
        question = self.question
        for bases in question.bases(self.n_resamples, self.seed, question.basis.size):
            step = math.ceil(_ROWS_AT_ONCE / question.df)
            yield from (bases[start : start + step] for start in range(0, len(bases), step))

    @cached_property
    def held(self) -> list[Floats] | None:
        return [*self.draw()] if self.n_bytes <= _MOST_HELD else None

    def add(self, state: State, panel: Panel) -> None:
        units, _ = linear.unit_residuals(self.question, self.weights @ panel.values)
        largest = np.concatenate(
            [linear.largest_shares(bases, units) for bases in self.held or self.draw()]
        )
        state["maxima"] = np.maximum(largest, state.get("maxima", 0))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Permuted, (self.question, self.n_resamples, self.seed, self.weights)


def _merge_maxima(total: State, states: Sequence[State]) -> None:
    total["maxima"] = np.max([state["maxima"] for state in states], axis=0)


def null_maxima(
    own: Reopened, term: PosedTerm, n_resamples: int, seed: int, progress: bool | None
) -> Floats:
    """Read the data, and return the largest F of each permutation, in ascending order.

    Each is raised as far as the observed design weighs noisier samples than it does. None is
    lowered, so the test keeps its level wherever plain permutation is exact.
    """
    question = term.question
    permuted = _Permuted(question, n_resamples, seed, own.weights)
    reduction = Reduction(
        {},
        permuted.add,
        itemgetter("maxima"),
        working_bytes=min(permuted.n_bytes, _MOST_HELD) + 4 * min(permuted.n_bytes, 2**21),
        merge_rest=_merge_maxima,
    )
    (shares,) = own.run(reduction, progress=progress)
    ratios = linear.inflations(question, own.summary.gram, permuted.draw())
    if (inflation := ratios[0]) > 1.05 and np.mean(ratios >= inflation - 1e-9) <= 0.05:
        warn(
            f"The samples that weigh most in {term.name!r} are noisier than the rest, which makes "
            f"each feature's F up to {inflation:.2f} times too large. The family-wise p-values "
            "allow for that, and the statistics do not."
        )
    return np.sort(np.maximum(1, inflation / ratios) * _f(question, shares, 1 - shares))


def _f(question: Question, explained: Floats, left: Floats) -> Floats:
    """Return F from shares of the residuals. Beyond 1e12 it is all rounding error."""
    return explained / question.df / (np.maximum(left, 1e-12) / question.whole.dof)


def _effects(term: PosedTerm, weights: sparse.csr_array, maxima: Floats, panel: Panel) -> Floats:
    question = term.question
    units, lengths = linear.unit_residuals(question, weights @ panel.values)
    estimates, shares = term.estimator @ units * lengths, np.square(question.basis.T @ units).sum(0)
    f = _f(question, shares, 1 - shares)
    # The observed maximum is among them, and may differ from its own feature's F by rounding.
    lowered = _f(question, shares - 1e-12, 1 - shares + 1e-12)
    pvalues = (len(maxima) - np.searchsorted(maxima[:-1], lowered)) / len(maxima)
    statistics = np.copysign(np.sqrt(f), estimates[0]) if question.df == 1 else f
    return np.vstack([estimates, statistics, pvalues])


def effect_maps(own: Reopened, term: PosedTerm, maxima: Floats) -> xr.DataArray | xr.Dataset:
    """Return the estimates, the statistic and the p-value, one after the other along an axis."""
    kernel = partial(_effects, term, own.weights, maxima)
    return on_grids(own.matrix.fields, by_feature(own.matrix, kernel, term.question.df + 2), _DIM)


def critical_value(term: PosedTerm, maxima: Floats, alpha: float) -> float:
    """Return the size beyond which a statistic has a family-wise p-value of at most `alpha`."""
    if not (n_beyond := math.floor(alpha * len(maxima) + 1e-9)):
        return math.inf
    f = float(maxima[-n_beyond - 1])
    return math.sqrt(f) if term.question.df == 1 else f


def as_dataset(maps: xr.DataArray | xr.Dataset, term: PosedTerm, maxima: Floats) -> xr.Dataset:
    """Name the maps. Those of several variables have the variable's name in front."""
    df, variables = term.question.df, {}
    for name, stack in _by_variable(maps).items():
        prefix = "" if name is None else f"{name}_"
        estimate = stack[0].assign_attrs(long_name=term.coefficients[0])
        if df > 1:
            estimate = stack[:df].assign_coords({_DIM: [*term.coefficients]})
        variables[f"{prefix}estimate"] = estimate
        variables[f"{prefix}statistic"] = stack[df].assign_attrs(long_name="F" if df > 1 else "t")
        variables[f"{prefix}pvalue"] = stack[df + 1].assign_attrs(long_name="family-wise p-value")
    attrs = {"df": df, "residual_df": term.question.whole.dof, "n_resamples": len(maxima) - 1}
    return xr.Dataset(variables, attrs={"term": term.name, **attrs})


def top_features(maps: xr.DataArray | xr.Dataset, term: PosedTerm, n: int) -> pd.DataFrame:
    """Return the features with the largest statistics. Each block hands in only its own best."""
    estimates = [f"estimate {name}" for name in term.coefficients]
    titles = [*(estimates if estimates[1:] else ["estimate"]), "statistic", "pvalue"]
    tables = []
    for name, stack in _by_variable(maps).items():
        starts = itertools.product(
            *(np.cumsum([0, *sizes[:-1]]) for sizes in stack.data.chunks[1:])
        )
        blocks = zip(stack.data.to_delayed().flat, starts, strict=True)
        best = compute(*(delayed(_best)(block, start, n) for block, start in blocks))
        values, places = (np.hstack(own) for own in zip(*best, strict=True))
        order = np.argsort(-np.abs(values[-2]), kind="stable")[:n]
        at = dict(zip(stack.dims[1:], places[:, order], strict=True))
        chosen = stack.coords.to_dataset().isel(
            {dim: xr.Variable("rank", own) for dim, own in at.items()}, missing_dims="ignore"
        )
        labels: dict[Hashable, Any] = {**at}
        for key, own in chosen.coords.items():
            if own.attrs.get(OWNER) == str(name):
                labels[str(key).removeprefix(f"{name}_")] = own.to_numpy()[()]
            elif own.ndim and OWNER not in own.attrs:
                labels[key] = own.to_numpy()
        index = pd.DataFrame(labels if name is None else {"variable": name, **labels})
        if name is not None:  # or another variable's gaps would turn these into floats
            index = index.astype({key: object for key in index if index[key].dtype.kind in "iu"})
        tables.append((index, pd.DataFrame(values[:, order].T, columns=titles)))
    index, table = (pd.concat(own, ignore_index=True) for own in zip(*tables, strict=True))
    keys = index.iloc[:, 0] if index.shape[1] == 1 else pd.MultiIndex.from_frame(index)
    ranked: pd.DataFrame = table.set_axis(keys)
    return ranked.sort_values("statistic", key=np.abs, ascending=False, kind="stable").head(n)


def _best(block: Floats, start: Sequence[int], n: int) -> tuple[Floats, Ints]:
    flat = block.reshape(len(block), -1)
    kept = np.flatnonzero(~np.isnan(flat[-2]))
    if len(kept) > n:
        kept = np.sort(kept[np.argpartition(-np.abs(flat[-2, kept]), n)[:n]])
    return flat[:, kept], np.array(np.unravel_index(kept, block.shape[1:])) + np.c_[[*start]]


def _by_variable(maps: xr.DataArray | xr.Dataset) -> dict[Hashable, xr.DataArray]:
    return dict(maps.data_vars) if isinstance(maps, xr.Dataset) else {None: maps}
