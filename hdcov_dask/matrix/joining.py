"""Joining matrices: side by side over the same samples, or stacked over the same features."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce

import pandas as pd

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.samples import (
    differing,
    has_names,
    join_samples,
    label_text,
    look_up,
    numbered_samples,
)
from hdcov_dask.core.types import Array, Ints
from hdcov_dask.matrix import Field, Layout, Matrix
from hdcov_dask.matrix.affines import affine_of, check_affines
from hdcov_dask.matrix.features import LONGEST_LOADED, are_names, first_difference
from hdcov_dask.matrix.orientation import check_count_of_samples

COUNTED_ALLELE = "allele_1"
"""Two variants of one name are the same feature only if they agree in this coordinate too."""

_SAME_FEATURES = "Both must have the same features in the same order: align them first."


def side_by_side(matrices: Sequence[Matrix], otherwise: str) -> Matrix:
    """Take the features of all as one set. Samples that have names are matched by them.

    `otherwise` is the advice for parts whose samples differ.
    """
    for matrix in matrices[1:]:
        check_affines(matrices[0].fields[0].context, matrix.fields[0].context)
    matrices = [_in_order_of(matrices[0], matrix) for matrix in matrices]
    fields = tuple(field for matrix in matrices for field in matrix.fields)
    try:
        samples = reduce(join_samples, (matrix.samples for matrix in matrices))
    except InputError as error:
        if len({has_names(matrix.samples) for matrix in matrices}) > 1:
            otherwise = "Only some parts name their samples: name them in all, or in none."
        raise InputError(f"{error} {otherwise}") from None
    return replace(matrices[0], fields=fields, samples=samples)


def stacked(upper: Matrix, lower: Matrix) -> Matrix:
    """Let the samples of one follow those of the other. They are numbered anew."""
    if len(upper.fields) != len(lower.fields):
        raise InputError(
            f"One set of samples has {len(upper.fields)} variables or stores and the other "
            f"{len(lower.fields)}. {_SAME_FEATURES}"
        )
    n_samples = upper.n_samples + lower.n_samples
    check_count_of_samples(n_samples)
    fields = tuple(map(_stacked_field, upper.fields, _as_in(upper.fields, lower.fields)))
    return replace(upper, fields=fields, samples=numbered_samples(n_samples))


def _as_in(wanted: Sequence[Field], fields: Sequence[Field]) -> Sequence[Field]:
    """Put variables or levels in the order of the same ones. Any others go by position."""

    def scalars(field: Field) -> dict[Hashable, str]:
        coords = field.context.coords
        return {
            name: label_text(own.to_numpy()[()]) for name, own in coords.items() if not own.ndim
        }

    # What all of one set share, such as the number of an ensemble's member, tells none apart.
    levels = [
        name for name in scalars(wanted[0]) if len({scalars(f).get(name) for f in wanted}) > 1
    ]
    for by_name in (True, False):
        ours, theirs = (
            [(by_name and field.name, *map(scalars(field).get, levels)) for field in own]
            for own in (wanted, fields)
        )
        if Counter(ours) == Counter(theirs):
            left = {
                key: [f for f, k in zip(fields, theirs, strict=True) if k == key] for key in ours
            }
            return [left[key].pop(0) for key in ours]
    return fields


def _in_order_of(first: Matrix, matrix: Matrix) -> Matrix:
    """Put the samples in the order of the first matrix, if they are its samples in another."""
    if not (has_names(first.samples) and has_names(matrix.samples)):
        return matrix
    rows = look_up(first.samples.to_numpy(), matrix.samples.to_numpy())
    every = [*range(matrix.n_samples)]
    if rows is None or rows.tolist() == every or sorted(rows) != every:
        return matrix
    return matrix.take(rows)


def _stacked_field(upper: Field, lower: Field) -> Field:
    try:
        layouts = matched(upper, lower)
    except InputError as error:
        raise InputError(f"{error} {_SAME_FEATURES}") from None
    return replace(upper, sources=upper.sources + lower.sources, layouts=upper.layouts + layouts)


def matched(upper: Field, lower: Field) -> tuple[Layout, ...]:
    """Return the layouts by which one field gives the features of another, or say what differs."""
    check_affines(upper.context, lower.context)
    # Dimensions of one name belong together, and the others pair up in their order.
    spare = iter(dim for dim in lower.dims if dim not in upper.dims)
    partners = {dim: dim if dim in lower.dims else next(spare, None) for dim in upper.dims}
    if len(upper.dims) != len(lower.dims) or any(
        upper.sizes[ours] != lower.sizes[theirs] for ours, theirs in partners.items()
    ):
        raise InputError(f"The features do not match: {upper.sizes} against {lower.sizes}.")
    if affine_of(upper.context) is None or affine_of(lower.context) is None:
        _check_labels(upper, lower, partners)
    order = [lower.dims.index(dim) for dim in partners.values()]
    return tuple(
        replace(layout, feature_axes=tuple(layout.feature_axes[at] for at in order))
        for layout in lower.layouts
    )


def matched_by_label(upper: Field, lower: Field) -> tuple[Layout, Ints | None]:
    """Return the same for one array, with the place of each feature if a list has another order."""
    wanted, given = (_names(field) for field in (upper, lower))
    if wanted is None or given is None:
        return matched(upper, lower)[0], None
    order = None
    if len(wanted) != len(given) or differing(wanted, given).any():
        for ours, theirs, whose in ((wanted, given, "first"), (given, wanted, "second")):
            if len(alone := pd.Index(ours.tolist()).difference(theirs.tolist(), sort=False)):
                raise InputError(f"Only the {whose} has the features {listing(alone, 3)}.")
        if len(wanted) == len(given) and (order := look_up(wanted, given)) is not None:
            lower = replace(lower, context=lower.context.isel({lower.dims[0]: order}))
    return matched(upper, lower)[0], order


def _names(field: Field) -> Array | None:
    """Return the labels of features along one dimension, if they are few enough to load."""
    if field.dims[1:] or field.dims[0] not in field.context.coords or field.size > LONGEST_LOADED:
        return None
    return field.context.variables[field.dims[0]].to_numpy()


def _check_labels(upper: Field, lower: Field, partners: dict[Hashable, Hashable]) -> None:
    """Compare the labels along each dimension: its own, and others if those are no names."""
    left, right = upper.context.coords, lower.context.coords
    pairs: dict[Hashable, Hashable] = {}
    for ours, theirs in partners.items():
        if ours in left and theirs in right:
            pairs[ours] = theirs
        if not (are_names(left, ours) and theirs in right):
            pairs |= {name: name for name in left if name in right and ours in left[name].dims}
    if COUNTED_ALLELE in left and COUNTED_ALLELE in right:
        pairs[COUNTED_ALLELE] = COUNTED_ALLELE
    for one, other in pairs.items():
        first, second = upper.context.variables[one], lower.context.variables[other]
        dims = [partners[dim] for dim in first.dims]
        if set(dims) != set(second.dims):
            raise InputError(f"{one!r} lies along other dimensions in each.")
        if difference := first_difference(first, second.transpose(*dims)):
            raise InputError(f"The features do not match in {one!r}: {difference}.")
