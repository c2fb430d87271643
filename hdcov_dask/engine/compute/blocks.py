"""One unknown variance for each block of features.

The term is the sum of U_s of equation (14) over the blocks, and of its square over those of one
feature. A block is open until all its features are seen. Until then the state holds them as "rows",
each tagged (block, size, kept). N rows of a block are traded for its Gram matrix, which is no
larger, and its counts (seen, kept, size). So a small block never has one.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError
from hdcov_dask.core.types import Array, Floats, Ints
from hdcov_dask.engine.compute.pair_kernels import block_pair_means
from hdcov_dask.engine.compute.panels import Panel
from hdcov_dask.engine.compute.reductions import Reduction, State
from hdcov_dask.engine.compute.structures import Structure, term_of_sums
from hdcov_dask.maths.ecdm import pair_means
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.boxes import Box
from hdcov_dask.matrix.features import align, clip


class Blocks(Structure):
    """The features are uncorrelated, and those of a block have one unknown variance.

    Parameters
    ----------
    labels
        Each feature's block: a vector of length p, a DataArray over some of the feature
        dimensions, or the name of a feature coordinate. The features of a block need not be
        neighbours, but the pass needs less memory if they are.
    """

    hypothesis = "blocks"
    _arguments = "labels"

    def __init__(self, labels: Any) -> None:
        if isinstance(labels, list | tuple):  # or NumPy would spell a NaN among text as "nan"
            labels = np.array(labels, dtype=object)
        self._labels, self._given = labels, [labels]

    def _contents(self) -> list[Any]:
        labels = self._labels
        return [labels] if isinstance(labels, str) else _numbered([np.asarray(labels)])

    def _reduction(self, matrix: Matrix, design: Design) -> Reduction:
        if not isinstance(self._labels, str | xr.DataArray) and np.size(self._labels) == 1:
            raise InputError(
                f"Blocks needs a label for each of the {matrix.n_features:,} features."
            )
        ids = _numbered([np.asarray(a) for a in align(self._labels, matrix, what="block labels")])
        n_blocks = max(own.max() for own in ids) + 1
        sizes = sum(
            np.bincount(own.ravel(), minlength=n_blocks) * (field.size // own.size)
            for own, field in zip(ids, matrix.fields, strict=True)
        )
        per_feature = ids, [np.take(sizes, own) for own in ids]
        return Reduction(
            {"sums": (2,)},
            partial(_add, design),
            partial(term_of_sums, design, False),
            per_feature,
            working_bytes=12 * 8 * design.n_samples**2,
            merge_rest=partial(_merge_open_blocks, design),
            held_bytes=partial(_held_bytes, *per_feature, design.n_samples),
        )


def _numbered(labels: Sequence[Array]) -> list[Ints]:
    """Replace labels with numbers, by first appearance."""
    ids, _ = pd.factorize(np.concatenate([own.ravel() for own in labels]))
    if (ids < 0).any():
        raise InputError(f"Block label number {ids.argmin()} is missing: label every feature.")
    pieces = np.split(ids, np.cumsum([own.size for own in labels])[:-1])
    return [piece.reshape(own.shape) for piece, own in zip(pieces, labels, strict=True)]


def _held_bytes(
    ids: list[Ints],
    sizes: list[Ints],
    n_samples: int,
    reads: Iterable[tuple[int, Box]],
    n_states: int,
) -> int:
    """Bound the open blocks: those met before, or in, some read and not finished before it."""
    n_blocks = max(own.max() for own in ids) + 1
    first, last, size = np.full((3, n_blocks), -1)
    for at, (field, box) in enumerate(reads):
        under = clip(box, ids[field].shape)
        met = ids[field][under]
        first[met], last[met] = np.where(first[met] < 0, at, first[met]), at
        size[met] = sizes[field][under]
    rows = np.minimum(size, 2 * n_samples)
    open_rows = np.cumsum(np.bincount(first, rows, at + 2) - np.bincount(last + 1, rows, at + 2))
    # A state is open at both of its ends, and merging makes two copies.
    held = min(2 * n_states * open_rows.max(), size.sum())
    return int(3 * held * 8 * (n_samples + 3))


def _add(design: Design, state: State, panel: Panel, ids: Ints, sizes: Ints) -> None:
    rows, tags = panel.values.T, np.column_stack([ids, sizes, panel.kept])
    state["rows"] = np.concatenate([state.get("rows", rows[:0]), rows])
    state["tags"] = np.concatenate([state.get("tags", tags[:0]), tags])
    _settle(design, state)


def _merge_open_blocks(design: Design, total: State, states: Sequence[State]) -> None:
    for name in ("rows", "tags"):
        total[name] = np.concatenate([state[name] for state in states])
    for state in states:
        for block in _with_gram(state):
            _add_gram(total, block, state[f"gram {block}"], state[f"counts {block}"])
    _settle(design, total)


def _settle(design: Design, state: State) -> None:
    """Close the blocks that are complete, and keep the others in their smaller form."""
    order = np.argsort(state["tags"][:, 0], kind="stable")
    rows, tags = state.pop("rows"), state["tags"][order]
    blocks, starts, seen = np.unique(tags[:, 0], return_index=True, return_counts=True)
    sizes, kept = tags[starts, 1], np.add.reduceat(tags[:, 2], starts)
    earlier = {block: state[f"counts {block}"][0] for block in _with_gram(state)}
    before = np.zeros_like(seen)
    for at in np.flatnonzero(np.isin(blocks, [*earlier])):
        before[at] = earlier[blocks[at]]
    complete = seen + before == sizes

    as_gram = (seen >= design.n_samples) | (complete & (before > 0))
    for at in np.flatnonzero(as_gram):
        own = rows[order[starts[at] : starts[at] + seen[at]]]
        _add_gram(state, blocks[at], own.T @ own, np.array([seen[at], kept[at], sizes[at]]))
    for block in _with_gram(state):
        n_seen, rank, size = state[f"counts {block}"]
        if n_seen == size:
            del state[f"counts {block}"]
            mean = pair_means(state.pop(f"gram {block}"), design).norm_product
            _close(state, np.atleast_1d(mean), np.atleast_1d(rank))

    small = complete & ~as_gram
    bounds = np.concatenate([[0], np.cumsum(seen[small])])
    features = rows[order[np.repeat(small, seen)]]
    _close(state, block_pair_means(features, bounds, design.order, design.bounds), kept[small])
    left = np.repeat(~complete & ~as_gram, seen)
    state["rows"], state["tags"] = rows[order[left]], tags[left]


def _with_gram(state: State) -> list[int]:
    return sorted(int(name.removeprefix("gram ")) for name in state if name.startswith("gram "))


def _add_gram(state: State, block: int, gram: Floats, counts: Ints) -> None:
    """Add without changing either array, which may belong to another state."""
    if f"gram {block}" in state:
        gram, counts = gram + state[f"gram {block}"], counts + state[f"counts {block}"] * [1, 1, 0]
    state[f"gram {block}"], state[f"counts {block}"] = gram, counts


def _close(state: State, means: Floats, ranks: Ints) -> None:
    scales = means / np.maximum(ranks, 1)  # a block whose features were all dropped adds zero
    state["sums"] += scales.sum(), np.square(scales[ranks == 1]).sum()
