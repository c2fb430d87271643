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
from hdcov_dask.summary.terms import Origin, Term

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
        """Add states in their order, and leave them as they are."""
        total = self.start()
        for state in states:
            for name in self.shapes():
                total[name] += state[name]
        return total

    def working_bytes(self) -> int:
        """Return the memory that `add` needs beyond a few panels."""
        return 0


@dataclass(frozen=True, eq=False)
class Collector(Generic[T]):
    """A reduction with the values that it needs for each feature, one array a field."""

    key: str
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
    counts: dict[str, int]
    gaps: Floats


@dataclass(frozen=True, eq=False)
class BasicSums(Reduction[Basics]):
    """The Gram matrix, the origin, the features' moments and the audit's counts."""

    design: Design

    COUNTS = ("n_masked", "n_omitted", "n_imputed", "n_constant")

    def shapes(self) -> dict[str, tuple[int, ...]]:
        n = self.design.n_samples
        return {"gram": (n, n), "origin": (n + 1,), "moments": (3,), "counts": (4,), "gaps": (n,)}

    def add(self, state: State, panel: Panel, *per_feature: Array) -> None:
        for name, count in panel.counts.items():
            state["counts"][self.COUNTS.index(name)] += count
        if panel.gaps is not None:
            state["gaps"] += panel.gaps
        if panel.counts.get("n_masked") != len(panel.kept):
            design, sums = self.design, (state["origin"], state["moments"])
            add_marginals(panel.values, panel.means, design.order, design.bounds, *sums)
            add_products(state["gram"], panel.values)

    def finish(self, state: State) -> Basics:
        return Basics(
            mirrored(state["gram"]),
            Origin(state["origin"][:-1], float(state["origin"][-1])),
            Term(state["moments"], design=self.design, additive=True),
            dict(zip(self.COUNTS, map(int, state["counts"]), strict=True)),
            state["gaps"],
        )
