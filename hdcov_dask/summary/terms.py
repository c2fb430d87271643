"""What a summary holds beside its Gram matrix, and how each piece follows what is done to it."""

from collections.abc import Callable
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


def key_for(key: str, design: Design) -> str:
    """Return a term's key. The moments of residuals from covariates stand beside the others."""
    return f"{key}:residual" if design.has_covariates and key in (MOMENTS, U_SCALES) else key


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

    def average(self, weights: Floats, gram: Floats) -> "Origin":
        """Move to the mean of some averages of the samples, each a row of weights."""
        shift = weights.mean(axis=0)
        products = self.products + gram @ shift
        squared_norm = self.squared_norm + shift @ (self.products + products)
        return Origin(weights @ products - shift @ products, float(squared_norm))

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
        The groups and covariates that `sums` are for. None where the samples play no part.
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
        return self.mixed(lambda rows: rows[positions])

    def mixed(self, mix: Callable[[Floats], Floats]) -> "Term | None":
        """Return the term of the samples that a linear function makes of the rows, if it can."""
        term = self
        if self.projections is not None:
            chosen = mix(self.projections)
            term = replace(term, projections=chosen - chosen.mean(axis=0))
        if self.gram is not None:
            term = replace(term, gram=centre(mix(mix(self.gram).T)))
        return term if self.design is None else None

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
        return variables | design_to_variables(self.design, prefix)

    @classmethod
    def from_variables(cls, dataset: xr.Dataset, prefix: str, *, additive: bool) -> "Term":
        """Invert `to_variables`."""
        stored = [name for name in _DIMS if f"{prefix}_{name}" in dataset]
        arrays = {name: dataset[f"{prefix}_{name}"].to_numpy() for name in stored}
        return cls(**arrays, design=design_from_variables(dataset, prefix), additive=additive)


def design_to_variables(design: Design | None, prefix: str) -> dict[str, xr.Variable]:
    """Lay a design out as numbers. Its formula is left out, and so never evaluated from a file."""
    variables = {}
    if design is not None:
        variables[f"{prefix}_codes"] = xr.Variable("sample", design.codes)
        if design.covariates is not None:
            dims = "sample", f"{prefix}_column"
            variables[f"{prefix}_covariates"] = xr.Variable(dims, design.covariates)
    return variables


def design_from_variables(dataset: xr.Dataset, prefix: str) -> Design | None:
    """Invert `design_to_variables`."""
    codes, columns = (dataset.data_vars.get(f"{prefix}_{name}") for name in ("codes", "covariates"))
    if codes is None:
        return None
    return Design.of(codes.values.tolist()).adjusted(None if columns is None else columns.values)
