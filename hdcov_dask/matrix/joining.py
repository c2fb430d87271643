"""Joining matrices: side by side over the same samples, or stacked over the same features."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.samples import has_names, join_samples, look_up, numbered_samples
from hdcov_dask.matrix import Field, Matrix
from hdcov_dask.matrix.features import first_difference
from hdcov_dask.matrix.orientation import check_count_of_samples

_SAME_FEATURES = "Both must have the same features in the same order: align them first."


def side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    """Take the features of all as one set. Samples that have names are matched by them."""
    matrices = [_in_order_of(matrices[0], matrix) for matrix in matrices]
    fields = tuple(field for matrix in matrices for field in matrix.fields)
    try:
        samples = reduce(join_samples, (matrix.samples for matrix in matrices))
    except InputError as error:
        raise InputError(
            f"{error} If the files split the samples, as by year, join them with xr.open_mfdataset."
        ) from None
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
    fields = tuple(map(_stacked_field, upper.fields, lower.fields))
    return replace(upper, fields=fields, samples=numbered_samples(n_samples))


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
    # Dimensions of one name belong together, and the others pair up in their order.
    spare = iter(dim for dim in lower.dims if dim not in upper.dims)
    partners = {dim: dim if dim in lower.dims else next(spare, None) for dim in upper.dims}
    if len(upper.dims) != len(lower.dims) or any(
        upper.sizes[ours] != lower.sizes[theirs] for ours, theirs in partners.items()
    ):
        raise InputError(
            f"The features do not match: {upper.sizes} against {lower.sizes}. {_SAME_FEATURES}"
        )
    _check_labels(upper, lower, partners)
    order = [lower.dims.index(dim) for dim in partners.values()]
    layouts = tuple(
        replace(layout, feature_axes=tuple(layout.feature_axes[at] for at in order))
        for layout in lower.layouts
    )
    return replace(upper, sources=upper.sources + lower.sources, layouts=upper.layouts + layouts)


def _check_labels(upper: Field, lower: Field, partners: dict[Hashable, Hashable]) -> None:
    """Compare the labels along each dimension: its own, or else those that both have."""
    left, right = upper.context.coords, lower.context.coords
    pairs: dict[Hashable, Hashable] = {}
    for ours, theirs in partners.items():
        if ours in left and theirs in right:
            pairs[ours] = theirs
        else:
            pairs |= {name: name for name in left if name in right and ours in left[name].dims}
    for one, other in pairs.items():
        first, second = left[one].variable, right[other].variable
        dims = [partners[dim] for dim in first.dims]
        if set(dims) != set(second.dims):
            raise InputError(f"{one!r} lies along other dimensions in each. {_SAME_FEATURES}")
        if difference := first_difference(first, second.transpose(*dims)):
            raise InputError(
                f"The features do not match in {one!r}: {difference}. {_SAME_FEATURES}"
            )
