"""Hypotheses about the structure of a covariance matrix, and what each needs from the pass.

Equation numbers are those of Ishii, Yata and Aoshima, "Tests for high-dimensional covariance
structures under the non-strongly spiked eigenvalue model".
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, check_between, listing
from hdcov_dask.core.identity import digest, digest_of_numbers
from hdcov_dask.core.types import Array, Floats
from hdcov_dask.engine.compute.pair_kernels import feature_pair_means
from hdcov_dask.engine.compute.panels import Panel, non_negative
from hdcov_dask.engine.compute.products import add_products, mirrored
from hdcov_dask.engine.compute.reductions import Reduction, State
from hdcov_dask.matrix import Matrix
from hdcov_dask.matrix.features import align, as_array, in_feature_order
from hdcov_dask.matrix.grids import grid_of_values, lies_as
from hdcov_dask.matrix.sources import is_sparse
from hdcov_dask.summary import Summary
from hdcov_dask.summary.terms import Grid, Term

_LARGEST_COSINE = 1e-6


class Structure(ABC):
    """A hypothesis for `structure_test`."""

    hypothesis: ClassVar[str]
    _arguments: ClassVar[str] = ""
    _given: Sequence[Any] = ()
    """Its arrays as they came, with any labels."""

    @property
    def key(self) -> str:
        """Its name, which differs with its values, their dimensions and their labels."""
        return self._key_on(())

    def _key_on(self, grid: Grid | None) -> str:
        """Return the name of its term in a summary of features on this grid.

        Values that lie as the features do are known by themselves, whether they come with labels
        or without. Summaries of version 1 have no grid, and know all values so.
        """
        contents = self._contents()
        if not contents:
            return self.hypothesis
        if grid is None:  # and these knew a dask array by its name
            contents = [own.name if isinstance(own, da.Array) else own for own in contents]
        key = f"{self.hypothesis}:{digest_of_numbers(contents)[:16]}"
        if grid is None or all(lies_as(values, grid) for values in self._given):
            return key
        return f"{key}@{digest([*map(grid_of_values, self._given)])[:16]}"

    def _contents(self) -> list[Any]:
        """Return the texts and the arrays of numbers that define it."""
        return []

    @abstractmethod
    def _reduction(self, matrix: Matrix, design: Design) -> Reduction | None:
        """Check the structure against the data, and return what adds up its term, if any does."""

    def __repr__(self) -> str:
        return f"hd.{type(self).__name__}({self._arguments})"


def checked_structures(structures: Sequence[Structure]) -> list[Structure]:
    """Take one structure or several, and refuse anything else."""
    given: Any = structures if isinstance(structures, list | tuple) else [structures]
    if others := [item for item in given if not isinstance(item, Structure)]:
        raise InputError(
            f"A structure is hd.Diagonal(), hd.Intraclass(), hd.Blocks(labels), "
            f"hd.Subspaces(bases) or hd.Known(covariance), got {listing(others, 1)}."
        )
    return [*given]


def term_key(structure: Structure, summary: Summary) -> str:
    """Return the name under which a summary would hold a structure's term."""
    return structure._key_on(summary._grid)


class Diagonal(Structure):
    """The features are uncorrelated, whatever their variances."""

    hypothesis = "diagonal"

    def _reduction(self, matrix: Matrix, design: Design) -> Reduction:
        return Reduction(
            {"sums": (2,)}, partial(_add_scales, design), partial(term_of_sums, design, True)
        )


def _add_scales(design: Design, state: State, panel: Panel) -> None:
    """Add U_s of equation (14) and its square, with one s for each feature."""
    scales = feature_pair_means(panel.values, design.order, design.bounds)
    state["sums"] += scales.sum(), np.square(scales).sum()


def term_of_sums(design: Design, is_additive: bool, state: State) -> Term:
    """Finish a term that is nothing but sums within these groups."""
    return Term(state["sums"], design=design, additive=is_additive)


class Intraclass(Structure):
    """All features have one variance, and all pairs one correlation."""

    hypothesis = "intraclass"

    def _reduction(self, matrix: Matrix, design: Design) -> Reduction:
        return Reduction({"sums": (matrix.n_samples,), "count": (1,)}, _add_row_sums, _row_sums)


def _add_row_sums(state: State, panel: Panel) -> None:
    """Add each sample's sum, which unlike its projection adds across summaries."""
    state["sums"] += panel.values.sum(axis=1)
    state["count"] += panel.kept.sum()


def _row_sums(state: State) -> Term:
    return Term(state["count"], projections=state["sums"][:, None], additive=True)


class Subspaces(Structure):
    """Sigma has one unknown eigenvalue on each known subspace, and one on their complement.

    Parameters
    ----------
    bases
        A list with one basis a subspace: a vector of length p, a p x k array, or a DataArray over
        the feature dimensions and at most one more. All their columns must be orthogonal to one
        another, and may have any length. Chunked arrays are read with the data.
    """

    hypothesis = "subspaces"
    _arguments = "bases"

    def __init__(self, bases: Sequence[Any]) -> None:
        given = bases if isinstance(bases, list | tuple) else [bases]
        self._given = given
        self._bases = [b if isinstance(b, xr.DataArray) else as_array(b) for b in given]
        plain = [basis for basis in self._bases if not isinstance(basis, xr.DataArray)]
        if (
            not given
            or any(basis.dtype.kind not in "biuf" or not basis.size for basis in self._bases)
            or any(basis.ndim not in (1, 2) or len(basis) != len(plain[0]) for basis in plain)
        ):
            raise InputError(
                "Subspaces takes a list of bases, each a real vector of length p or a p x k "
                f"array, got shapes {[basis.shape for basis in self._bases]}."
            )
        if plain and all(isinstance(b, np.ndarray) and len(b) >= b.size / len(b) for b in plain):
            columns = np.column_stack(plain).astype(np.float64, copy=False)
            _lengths(columns.T @ columns)

    def _contents(self) -> list[Any]:
        return [*map(as_array, self._bases)]

    def _reduction(self, matrix: Matrix, design: Design) -> Reduction:
        bases = [_columns(basis, matrix) for basis in self._given]
        columns = [
            align(column, matrix, what="basis vectors") for basis in bases for column in basis
        ]
        shapes = {"projections": (matrix.n_samples, len(columns)), "products": (len(columns),) * 2}
        return Reduction(
            shapes, _add_projections, partial(_projections, [*map(len, bases)]), columns
        )


def _add_projections(state: State, panel: Panel, *columns: Array) -> None:
    vectors = np.where(panel.kept, np.array(columns, dtype=np.float64), 0)
    state["projections"] += panel.values @ vectors.T
    state["products"] += vectors @ vectors.T


def _projections(ranks: list[int], state: State) -> Term:
    """Return the samples' coordinates along the basis vectors, with the bases' ranks as sums."""
    projections = state["projections"] / _lengths(state["products"])
    return Term(np.array(ranks, dtype=np.float64), projections=projections)


def _columns(basis: Any, matrix: Matrix) -> list[Any]:
    if isinstance(basis, xr.DataArray):
        others = [dim for dim in basis.dims if dim not in matrix.fields[0].dims]
        if len(others) == 1 < basis.ndim:
            return [*basis.transpose(others[0], ...)]
        if len(others) < basis.ndim:
            return [basis]
    if (rows := in_feature_order(basis, matrix, what="basis vectors")) is not None:
        basis = as_array(basis)[rows]
    basis = as_array(basis)
    if len(basis) != matrix.n_features:
        raise InputError(
            f"A basis has shape {basis.shape}, but there are {matrix.n_features:,} features: give "
            "it one row a feature and one column a direction."
        )
    return [*basis.reshape(len(basis), -1).T]


def _lengths(products: Floats) -> Floats:
    """Return the lengths of vectors from their inner products, if they are orthogonal."""
    lengths: Floats = np.sqrt(products.diagonal())
    if not (np.isfinite(products).all() and lengths.all()):
        raise InputError("A basis vector is zero, missing or infinite: correct it or leave it out.")
    cosines = np.abs(np.triu(products / lengths / lengths[:, None], 1))
    if cosines.max() > _LARGEST_COSINE:
        first, second = np.unravel_index(cosines.argmax(), cosines.shape)
        raise InputError(
            f"The bases are not orthogonal: columns {first} and {second}, counted across all "
            f"bases, have a cosine of {cosines.max():.2g} over the features that are kept. "
            "Orthogonalize them, for instance with numpy.linalg.qr."
        )
    return lengths


class Known(Structure):
    """Sigma is the given matrix.

    Parameters
    ----------
    covariance
        A number, for that multiple of the identity. Or the variances of uncorrelated features, as
        a vector of length p or a DataArray over feature dimensions. Or a symmetric p x p matrix,
        dense, sparse or chunked, over the features in C order. Only a matrix costs further reads
        of the data.
    """

    hypothesis = "known"
    _arguments = "covariance"

    def __init__(self, covariance: Any) -> None:
        if is_sparse(covariance):
            values = sparse.csr_array(covariance, copy=True)
            values.sum_duplicates()
        else:
            values = as_array(covariance)
        if values.dtype.kind not in "iuf":
            raise InputError(f"Known takes real numbers, got dtype {values.dtype}.")
        self._given, self._values = [covariance], values
        self._scalar = None
        if not values.ndim:
            self._scalar = check_between("A known variance", float(values), 0, np.inf)
        if values.ndim > 1 and not isinstance(covariance, xr.DataArray):
            _check_matrix(values)

    def _contents(self) -> list[Any]:
        values = self._values
        return [values.data, values.indices, values.indptr] if is_sparse(values) else [values]

    def _full_matrix(self, matrix: Matrix) -> Any:
        """Return the p x p matrix, or None if the covariance is diagonal."""
        values, (given,), p = self._values, self._given, matrix.n_features
        if isinstance(given, xr.DataArray) and values.shape != (p, p):
            return None
        if values.shape in ((), (p,)):
            return None
        if values.shape != (p, p):
            raise InputError(
                f"The known covariance has shape {values.shape}, but there are {p:,} features: "
                f"it must be {p:,} x {p:,}, or as many variances. On a grid, give a DataArray."
            )
        rows, columns = (
            in_feature_order(side, matrix, what="rows and columns of the known covariance")
            for side in (given, getattr(given, "T", given))
        )
        values = values if rows is None else values[rows]
        return values if columns is None else values[:, columns]

    def _reduction(self, matrix: Matrix, design: Design) -> Reduction | None:
        if self._scalar is not None or self._full_matrix(matrix) is not None:
            return None
        (given,) = self._given
        given = given if isinstance(given, xr.DataArray | pd.Series) else self._values
        variances = align(given, matrix, what="known variances")
        shapes = {"gram": (matrix.n_samples,) * 2, "sums": (1,)}
        return Reduction(shapes, _add_weighted_gram, _weighted_gram, [variances])


def _add_weighted_gram(state: State, panel: Panel, given: Array) -> None:
    """Add X Sigma* X' and tr(Sigma*^2) of equation (7), for a diagonal Sigma*."""
    variances = non_negative("variance", given, panel.kept)
    add_products(state["gram"], panel.values * np.sqrt(variances))
    state["sums"] += variances @ variances


def _weighted_gram(state: State) -> Term:
    return Term(state["sums"], gram=mirrored(state["gram"]))


def _check_matrix(values: Any) -> None:
    """Check at once what is in memory. A chunked matrix is checked as it is read."""
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise InputError(
            f"A known covariance matrix must be square, got shape {values.shape}. Give variances "
            "as a vector, or on a grid as a DataArray."
        )
    if not isinstance(values, da.Array) and (values.diagonal() < 0).any():
        raise InputError(
            "The known covariance has a negative variance on its diagonal: correct it."
        )
    if is_sparse(values):
        check_symmetric(values, values)
    elif isinstance(values, np.ndarray):
        for start in range(0, len(values), 256):
            check_symmetric(values[start : start + 256], values[:, start : start + 256])


def check_symmetric(upper: Any, lower: Any, scale: float = 0) -> None:
    """Refuse two tiles that are not finite, or not each other's transpose to rounding."""
    upper, lower = upper.astype(np.float64), lower.astype(np.float64)
    largest = max(abs(upper).max(), abs(lower).max(), scale)
    if not np.isfinite(abs(upper).max() + abs(lower).max()):
        raise InputError("The known covariance holds NaN or infinity: correct it.")
    if abs(upper - lower.T).max() > 1e-6 * largest:
        raise InputError(
            "The known covariance is not symmetric: check that both of its triangles are filled."
        )
