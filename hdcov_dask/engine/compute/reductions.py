"""What the pass adds up. A reduction adds panels to a state, merges states, and finishes one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Array, Floats
from hdcov_dask.engine.compute.genotypes import add_genotypes, as_genotypes
from hdcov_dask.engine.compute.kernels import add_marginals
from hdcov_dask.engine.compute.panels import Panel
from hdcov_dask.engine.compute.products import add_products, add_whole_products, mirrored
from hdcov_dask.matrix.boxes import Box
from hdcov_dask.summary.terms import MOMENTS, U_SCALES, Fingerprint, Origin, Term

State: TypeAlias = dict[str, Array]
"""Named arrays, which is all that crosses the network or goes into a checkpoint."""

_COUNTS = ("n_masked", "n_omitted", "n_imputed", "n_constant")


@dataclass(frozen=True, eq=False)
class Reduction:
    """One quantity of the pass. Its functions are those of a module, which workers import.

    Attributes
    ----------
    shapes
        The shape of each sum in the state. The sums start at zero, and merge by addition.
    add
        Adds a panel to a state: ``add(state, panel, *per_feature)``, with the panel's own values.
    finish
        Turns the state of all features into the result.
    per_feature
        The values that `add` needs for each feature, each as one array a field.
    working_bytes
        The memory that `add` needs beyond a few panels.
    merge_rest, held_bytes
        For a state that holds more than sums: what merges that into the total, and how far so
        many states together can outgrow their shapes over these reads.
    short_cut
        Is first offered values that need no scaling: ``short_cut(state, values, field)``. If it
        adds them as they are, it returns True, and `add` is given no panels of them.
    """

    shapes: Mapping[str, tuple[int, ...]]
    add: Callable[..., None]
    finish: Callable[[State], Any]
    per_feature: Sequence[Sequence[Any]] = ()
    working_bytes: int = 0
    merge_rest: Callable[[State, Sequence[State]], None] | None = None
    held_bytes: Callable[[Iterable[tuple[int, Box]], int], int] | None = None
    short_cut: Callable[[State, Array, int], bool] | None = None

    def start(self) -> State:
        """Return the state of no features."""
        return {name: np.zeros(shape) for name, shape in self.shapes.items()}

    def merge(self, states: Sequence[State]) -> State:
        """Add states in their order, and leave them as they are.

        A sum that one of them lacks, as an older checkpoint may, is unknown and is left out.
        """
        total = {k: v for k, v in self.start().items() if all(k in state for state in states)}
        for state in states:
            for name, sums in total.items():
                sums += state[name]
        if self.merge_rest is not None:
            self.merge_rest(total, states)
        return total

    def __getstate__(self) -> dict[str, Any]:
        """It travels with every task, so what is of size p stays behind."""
        return self.__dict__ | {"per_feature": (), "held_bytes": None}


class Basics(NamedTuple):
    """What every pass finds."""

    gram: Floats
    origin: Origin
    terms: dict[str, Term]
    counts: dict[str, Any]
    gaps: Floats
    fingerprints: tuple[Fingerprint, ...]
    """Each field's, or none if they are unknown."""


def basic_sums(design: Design, n_fields: int, probes: Floats | None = None) -> Reduction:
    """Add up the Gram matrix, the origin, the features' moments and the audit's counts.

    With `probes`, the Gram matrix is summed only in its product with these N x k vectors. That is
    enough to tell whether two sets of data have the same one, and costs little beside the reading.
    """
    n = design.n_samples
    shapes = {
        "gram": (n, n) if probes is None else probes.shape,
        "origin": (n + 1,),
        MOMENTS: (3,),
        U_SCALES: (2,),
        "counts": (len(_COUNTS),),
        "gaps": (n,),
        "fingerprints": (n_fields, 3),
    }
    add, short_cut = partial(_add_basics, design, probes), partial(_add_genotypes, design)
    finish = partial(_basics, design)
    return Reduction(shapes, add, finish, short_cut=short_cut if probes is None else None)


def probe_vectors(n_samples: int) -> Floats:
    """Return two fixed vectors, each of sum 0, with no pattern that data could share."""
    vectors = np.random.default_rng(0).standard_normal((n_samples, 2))
    centred: Floats = vectors - vectors.mean(axis=0)
    return centred


def _add_basics(design: Design, probes: Floats | None, state: State, panel: Panel) -> None:
    for name, count in panel.counts.items():
        state["counts"][_COUNTS.index(name)] += count
    if panel.gaps is not None:
        state["gaps"] += panel.gaps
    if panel.counts.get("n_masked") == len(panel.kept):
        return
    state["fingerprints"][panel.source_field] += panel.fingerprint
    sums = state["origin"], state[MOMENTS], state[U_SCALES]
    add_marginals(panel.rounded, panel.means, design.order, design.bounds, *sums)
    if probes is not None:
        state["gram"] += panel.values @ (panel.values.T @ probes)
    elif panel.stored is None or not add_whole_products(state["gram"], panel.stored, panel.kept):
        add_products(state["gram"], panel.rounded)


def _add_genotypes(design: Design, state: State, values: Array, field: int) -> bool:
    if (calls := as_genotypes(values)) is None:
        return False
    sums = state["gram"], state["origin"], state[MOMENTS], state[U_SCALES]
    n_constant = add_genotypes(
        *calls, values.shape[1], design.order, design.bounds, *sums, state["fingerprints"][field]
    )
    state["counts"][_COUNTS.index("n_constant")] += max(0, n_constant)
    return n_constant >= 0


def _basics(design: Design, state: State) -> Basics:
    gram, keys = state["gram"], [key for key in (MOMENTS, U_SCALES) if key in state]
    return Basics(
        mirrored(gram) if gram.shape[0] == gram.shape[1] else gram,
        Origin(state["origin"][:-1], float(state["origin"][-1])),
        {key: Term(state[key], design=design, additive=True) for key in keys},
        dict(zip(_COUNTS, map(int, state["counts"]), strict=True)),
        state["gaps"],
        tuple(tuple(map(int, own)) for own in state.get("fingerprints", ())),
    )
