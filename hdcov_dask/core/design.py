"""The design of a study: what is known of the samples, matched to them once."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from hdcov_dask.core.projector import Projector
from hdcov_dask.core.types import Floats, Ints

MIN_SAMPLES = 4
"""ECDM splits the samples into two halves and centres each, so it needs two in a half."""


@dataclass(frozen=True, eq=False)
class Design:
    """The groups of the samples, each of which has a mean of its own, and any covariates.

    Attributes
    ----------
    codes
        Each sample's group, numbered by first appearance, so that equal partitions are equal.
    names
        The label of each group.
    covariates
        N x c columns that explain the samples beside the groups. They may depend on each other.
    formula
        The text that the covariates came from, for people to read.
    """

    codes: Ints
    names: tuple[Hashable, ...]
    covariates: Floats | None = None
    formula: str | None = None

    @classmethod
    def of(cls, labels: Iterable[Hashable]) -> "Design":
        """Group the samples by one label each.

        >>> Design.of("baab").codes
        array([0, 1, 1, 0])
        """
        numbers: dict[Hashable, int] = {}
        codes = [numbers.setdefault(label, len(numbers)) for label in labels]
        return cls(np.array(codes, dtype=np.intp), tuple(numbers))

    @staticmethod
    @lru_cache(maxsize=64)
    def one_group(n_samples: int) -> "Design":
        """Take all samples as one population."""
        return Design(np.zeros(n_samples, dtype=np.intp), ("all",))

    @property
    def n_samples(self) -> int:
        return len(self.codes)

    @property
    def n_groups(self) -> int:
        return len(self.names)

    @property
    def has_covariates(self) -> bool:
        return self.covariates is not None

    @property
    def dof(self) -> int:
        """The degrees of freedom of the residuals: N less the groups and the covariates' rank."""
        return self.projector.dof

    @cached_property
    def sizes(self) -> Ints:
        """The number of samples in each group."""
        return np.bincount(self.codes)

    @cached_property
    def order(self) -> Ints:
        """The samples' positions, group by group."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def bounds(self) -> Ints:
        """Group g is the samples ``order[bounds[g]:bounds[g + 1]]``."""
        return np.cumsum([0, *self.sizes])

    @property
    def members(self) -> list[Ints]:
        """Each group's positions, in the order of the samples."""
        return np.split(self.order, self.bounds[1:-1])

    @property
    def indicators(self) -> Floats:
        """N x g: 1 where a sample is in a group."""
        return np.equal.outer(self.codes, range(self.n_groups)).astype(np.float64)

    @cached_property
    def projector(self) -> Projector:
        """What leaves the residuals."""
        means = Projector(self.indicators / np.sqrt(self.sizes))
        if self.covariates is None:
            return means
        return Projector(np.hstack([means.basis, means.added_by(self.covariates)]))

    def adjusted(self, columns: Floats | None, formula: str | None = None) -> "Design":
        """Return the design with further covariates."""
        if columns is None or not columns.size:
            return self
        both = columns if self.covariates is None else np.hstack([self.covariates, columns])
        return replace(self, covariates=both, formula=formula or self.formula)

    def without_covariates(self) -> "Design":
        """Return the groups alone."""
        return Design(self.codes, self.names) if self.has_covariates else self

    def without_groups(self) -> "Design":
        """Return the covariates alone."""
        return Design.one_group(self.n_samples).adjusted(self.covariates, self.formula)

    def select(self, positions: Ints) -> "Design":
        """Return the design of some of the samples."""
        groups = Design.of(self.names[code] for code in self.codes[positions])
        columns = None if self.covariates is None else self.covariates[positions]
        return groups.adjusted(columns, self.formula)

    def crossed(self, other: "Design") -> "Design":
        """Return the groups that both designs keep together, with the covariates of both."""
        if self == other:
            return self
        groups = Design.of(zip(self.codes.tolist(), other.codes.tolist(), strict=True))
        return groups.adjusted(self.covariates).adjusted(other.covariates)

    def __eq__(self, other: object) -> bool:
        """Compare the partitions and what the covariates span, whatever they are called."""
        if not (isinstance(other, Design) and np.array_equal(self.codes, other.codes)):
            return False
        if self.covariates is None or other.covariates is None:
            return self.covariates is other.covariates
        return self.dof == other.dof and not self.projector.added_by(other.covariates).size

    def __hash__(self) -> int:
        return hash(self.codes.tobytes())
