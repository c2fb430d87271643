"""What the pass adds up. A reduction adds panels to a state, merges states, and finishes one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Array, Floats
from hdcov_dask.engine.compute.kernels import add_marginals, add_products, mirrored
from hdcov_dask.engine.compute.panels import Panel
from hdcov_dask.matrix.boxes import Box
from hdcov_dask.summary.terms import Fingerprint, Origin, Term

T = TypeVar("T", covariant=True)

State: TypeAlias = dict[str, Array]
"""Named arrays, which is all that crosses the network or goes into a checkpoint."""


class Reduction(ABC, Generic[T]):
    """One quantity of the pass. It travels with every task, so it holds nothing of size p."""

    @abstractmethod
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each sum in the state."""

    @abstractmethod
    def add(self, state: State, panel: Panel, *per_feature: Array) -> None:
        """Add a panel, given the collector's values for its features."""

    @abstractmethod
    def finish(self, state: State) -> T:
        """Turn the state of all features into the result."""

    def start(self) -> State:
        """Return the state of no features."""
        return {name: np.zeros(shape) for name, shape in self.shapes().items()}

    def merge(self, states: Sequence[State]) -> State:
        """Add states in their order, and leave them as they are.

        A sum that one of them lacks, as an older checkpoint may, is unknown and is left out.
        """
        total = self.start()
        for name in self.shapes():
            if not all(name in state for state in states):
                del total[name]
                continue
            for state in states:
                total[name] += state[name]
        return total

    def working_bytes(self) -> int:
        """Return the memory that `add` needs beyond a few panels."""
        return 0


@dataclass(frozen=True, eq=False)
class Collector(Generic[T]):
    """A reduction with the values that it needs for each feature, one array a field."""

    reduction: Reduction[T]
    per_feature: Sequence[Sequence[Any]] = ()

    def held_bytes(self, reads: Iterable[tuple[int, Box]], n_states: int) -> int:
        """Return how far so many states together can outgrow their shapes, over these reads."""
        return 0


class Basics(NamedTuple):
    """What every pass finds."""

    gram: Floats
    origin: Origin
    moments: Term
    counts: dict[str, Any]
    gaps: Floats
    fingerprints: tuple[Fingerprint, ...]
    """Each field's, or none if they are unknown."""
    typical_squares: float | None
    """About the geometric mean of the features' sums of squares, which huge values do not move."""


@dataclass(frozen=True, eq=False)
class BasicSums(Reduction[Basics]):
    """The Gram matrix, the origin, the features' moments and the audit's counts.

    With `probes`, the Gram matrix is summed only in its product with these N x k vectors. That is
    enough to tell whether two sets of data have the same one, and costs little beside the reading.
    """

    design: Design
    n_fields: int
    probes: Floats | None = None

    COUNTS = ("n_masked", "n_omitted", "n_imputed", "n_constant")

    def shapes(self) -> dict[str, tuple[int, ...]]:
        n = self.design.n_samples
        return {
            "gram": (n, n) if self.probes is None else self.probes.shape,
            "origin": (n + 1,),
            "moments": (3,),
            "counts": (4,),
            "gaps": (n,),
            "fingerprints": (self.n_fields, 5),
        }

    def add(self, state: State, panel: Panel, *per_feature: Array) -> None:
        for name, count in panel.counts.items():
            state["counts"][self.COUNTS.index(name)] += count
        if panel.gaps is not None:
            state["gaps"] += panel.gaps
        if panel.counts.get("n_masked") == len(panel.kept):
            return
        state["fingerprints"][panel.source_field] += panel.fingerprint
        design, sums = self.design, (state["origin"], state["moments"])
        add_marginals(panel.values, panel.means, design.order, design.bounds, *sums)
        if self.probes is None:
            add_products(state["gram"], panel.values)
        else:
            state["gram"] += panel.values @ (panel.values.T @ self.probes)

    def finish(self, state: State) -> Basics:
        sums = state.get("fingerprints", np.zeros((0, 5)))
        exponents, n_varying = sums[:, 3:].sum(axis=0)
        return Basics(
            mirrored(state["gram"]) if self.probes is None else state["gram"],
            Origin(state["origin"][:-1], float(state["origin"][-1])),
            Term(state["moments"], design=self.design, additive=True),
            dict(zip(self.COUNTS, map(int, state["counts"]), strict=True)),
            state["gaps"],
            tuple(tuple(map(int, own[:3])) for own in sums),
            float(2 ** min(exponents / n_varying, 1000)) if n_varying else None,
        )


def probe_vectors(n_samples: int) -> Floats:
    """Return two fixed vectors, each of sum 0, with no pattern that data could share."""
    vectors = np.random.default_rng(0).standard_normal((n_samples, 2))
    centred: Floats = vectors - vectors.mean(axis=0)
    return centred
