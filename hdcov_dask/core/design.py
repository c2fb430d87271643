"""The design of a study: what is known of the samples, matched to them once."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdcov_dask.core.types import Floats, Ints

MIN_SAMPLES = 4
"""ECDM splits the samples into two halves and centres each, so it needs two in a half."""


@dataclass(frozen=True, eq=False)
class Design:
    """The groups of the samples, each of which has a mean of its own.

    Attributes
    ----------
    codes
        Each sample's group, numbered by first appearance, so that equal partitions are equal.
    names
        The label of each group.
    """

    codes: Ints
    names: tuple[Hashable, ...]

    @classmethod
    def of(cls, labels: Iterable[Hashable]) -> "Design":
        """Group the samples by one label each.

        >>> Design.of("baab").codes
        array([0, 1, 1, 0])
        """
        numbers: dict[Hashable, int] = {}
        codes = [numbers.setdefault(label, len(numbers)) for label in labels]
        return cls(np.array(codes, dtype=np.intp), tuple(numbers))

    @classmethod
    def one_group(cls, n_samples: int) -> "Design":
        """Take all samples as one population."""
        return cls(np.zeros(n_samples, dtype=np.intp), ("all",))

    @property
    def n_samples(self) -> int:
        return len(self.codes)

    @property
    def n_groups(self) -> int:
        return len(self.names)

    @property
    def dof(self) -> int:
        """The degrees of freedom of the residuals, n = N - g."""
        return self.n_samples - self.n_groups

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

    def residual_gram(self, gram: Floats) -> Floats:
        """Return R G R, where R projects out the groups' means. Leading axes are a batch."""
        averaging = (self.codes[:, None] == np.arange(self.n_groups)) / self.sizes
        with_means = gram @ averaging
        with_means -= (averaging.T @ with_means)[..., self.codes, :] / 2
        shift = with_means[..., self.codes] if self.n_groups > 1 else with_means
        residual: Floats = gram - (shift + shift.mT)
        return residual

    def select(self, positions: Ints) -> "Design":
        """Return the design of some of the samples."""
        return Design.of(self.names[code] for code in self.codes[positions])

    def crossed(self, other: "Design") -> "Design":
        """Return the groups that both designs keep together."""
        return Design.of(zip(self.codes.tolist(), other.codes.tolist(), strict=True))

    def __eq__(self, other: object) -> bool:
        """Compare the partitions, whatever the groups are called."""
        return isinstance(other, Design) and np.array_equal(self.codes, other.codes)

    def __hash__(self) -> int:
        return hash(self.codes.tobytes())
