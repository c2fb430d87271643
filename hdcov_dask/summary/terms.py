"""What a summary holds beside its Gram matrix, and how each piece follows `select` and `+`."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.maths.gram import centre

MOMENTS = "moments"
"""A term of every pass. Its sums over features are of s^2, s^4 and k4, where s is the feature's
variance and k4 its fourth k-statistic, each within groups and pooled by degrees of freedom."""
U_SCALES = "u_scales"
"""Another. Its sums are of each feature's U-statistic for its squared variance, and of its square.
Files of version 1 lack it."""

Fingerprint: TypeAlias = tuple[int, ...]
"""Sums of a hash over some features. Equal features have equal ones, which add as they do."""

Grid: TypeAlias = tuple[tuple[str, int, str | None], ...]
"""The name and the length of each dimension of the features, and a digest of any labels."""

_DIMS = {
    "sums": ("{}_sum",),
    "projections": ("sample", "{}_direction"),
    "gram": ("sample", "other_sample"),
}


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the samples' mean lies, which centring took out of the Gram matrix."""

    products: Floats
    """Each centred sample's inner product with the mean."""
    squared_norm: float
    """The mean's inner product with itself."""

    def restore(self, gram: Floats) -> Floats:
        """Return the Gram matrix before centring."""
        return gram + (self.products[:, None] + self.products) + self.squared_norm

    def select(self, positions: Ints, gram: Floats) -> "Origin":
        """Move to the mean of some of the samples, given the Gram matrix of all."""
        with_shift = gram[np.ix_(positions, positions)].mean(axis=1)
        products = self.products[positions] + with_shift
        squared_norm = self.squared_norm + self.products[positions].mean() + products.mean()
        return Origin(products - products.mean(), float(squared_norm))

    def join(self, other: "Origin") -> "Origin":
        """Return the origin over both sets of features."""
        return Origin(self.products + other.products, self.squared_norm + other.squared_norm)


@dataclass(frozen=True, eq=False)
class Term:
    """Something that a test needs from the pass.

    Attributes
    ----------
    sums
        Numbers whose meaning is the term's own.
    projections
        N x K coordinates of the centred samples along K directions of feature space.
    gram
        An N x N centred Gram matrix in another metric.
    design
        The groups that `sums` were computed for. None where they do not depend on the samples.
    additive
        Whether the terms of two sets of features add up to the term of their union.
    """

    sums: Floats
    projections: Floats | None = None
    gram: Floats | None = None
    design: Design | None = None
    additive: bool = False

    def select(self, positions: Ints) -> "Term | None":
        """Return the term of some of the samples, or None if that needs the data."""
        if self.design is not None:
            return self if np.array_equal(positions, np.arange(self.design.n_samples)) else None
        term = self
        if self.projections is not None:
            chosen = self.projections[positions]
            term = replace(term, projections=chosen - chosen.mean(axis=0))
        if self.gram is not None:
            term = replace(term, gram=centre(self.gram[np.ix_(positions, positions)]))
        return term

    def join(self, other: "Term") -> "Term | None":
        """Return the term of both sets of features, or None if that needs the data."""
        if not self.additive or not other.serves(self.design):
            return None
        term = replace(self, sums=self.sums + other.sums)
        if self.projections is not None and other.projections is not None:
            term = replace(term, projections=self.projections + other.projections)
        return term

    def serves(self, design: Design | None) -> bool:
        """Tell whether the term holds for these groups."""
        return self.design is None or self.design == design

    def to_variables(self, prefix: str) -> dict[str, xr.Variable]:
        """Lay the term out as variables of a stored summary."""
        variables = {
            f"{prefix}_{name}": xr.Variable([dim.format(prefix) for dim in dims], values)
            for name, dims in _DIMS.items()
            if (values := getattr(self, name)) is not None
        }
        if self.design is not None:
            variables[f"{prefix}_codes"] = xr.Variable("sample", self.design.codes)
        return variables

    @classmethod
    def from_variables(cls, dataset: xr.Dataset, prefix: str, *, additive: bool) -> "Term":
        """Invert `to_variables`."""
        stored = [name for name in _DIMS if f"{prefix}_{name}" in dataset]
        arrays = {name: dataset[f"{prefix}_{name}"].to_numpy() for name in stored}
        codes = dataset.get(f"{prefix}_codes")
        design = None if codes is None else Design.of(codes.to_numpy().tolist())
        return cls(**arrays, design=design, additive=additive)
