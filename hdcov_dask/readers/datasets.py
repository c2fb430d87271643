"""xarray's objects: which variables are the data, and whether their values need decoding."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.options import Data, ReadOptions, SampleDim, Variables, as_tuple
from hdcov_dask.matrix.array_objects import source_of
from hdcov_dask.matrix.boxes import middle
from hdcov_dask.matrix.decoding import (
    MISSING_ALLELE,
    PADDING,
    cf_masks,
    cf_unpacking,
    has_stale_range,
)
from hdcov_dask.matrix.orientation import FILE, USUAL_NAMES, Labelled, check_dtype

_REFERRING_KEYS = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")
_SCALING = frozenset({"scale_factor", "add_offset"})

GENOTYPES = "call_genotype"
"""The variable that marks VCF-Zarr, as bio2zarr and sgkit write it."""
_PLACE = ("variant_contig", "variant_position")
_INTEGER_FIELDS = ("AD", "ADF", "ADR", "DP", "EC", "GQ", "HQ", "MQ", "PL", "PP", "PQ", "PS")
"""Those of the VCF specification, which have codes even where xarray has made floats of them."""


def recognises(thing: Data) -> bool:
    return isinstance(thing, xr.DataArray | xr.Dataset | xr.DataTree)


def open_arrays(thing: Data, options: ReadOptions) -> list[Labelled]:
    if isinstance(thing, xr.DataArray):
        values = _from_variable(thing.name, thing.variable)
        return [_in_context(values, thing.variable, thing.coords.to_dataset())]
    if isinstance(thing, xr.DataTree):
        below = {f"{node.relative_to(thing)}/": node.to_dataset for node in thing.descendants}
        return from_groups(thing.to_dataset(), below, options)
    return from_dataset(thing, options.variable, options.sample_dim)


def from_groups(
    root: xr.Dataset, below: Mapping[str, Callable[[], xr.Dataset]], options: ReadOptions
) -> list[Labelled]:
    """Choose among the variables of all groups, such as "forecast/tas", unless the root serves."""
    variable, sample_dim = options.variable, options.sample_dim
    is_in_root = {*as_tuple(variable)} <= {*root.data_vars}
    if not below or (_candidates(root, sample_dim) if variable is None else is_in_root):
        return from_dataset(root, variable, sample_dim)
    groups = {"": root} | {path: open_group() for path, open_group in below.items()}
    places = {f"{path}{name}": (own, name) for path, own in groups.items() for name in own}
    candidates = [
        f"{at}{name}" for at, own in groups.items() for name in _candidates(own, sample_dim)
    ]
    found = []
    for path in choose(candidates, variable, available=[*places]):
        dataset, name = places[str(path)]
        found += [replace(a, name=path) for a in from_dataset(dataset, str(name), sample_dim)]
    return found


def open_lazily(open_with: Callable[..., xr.Dataset]) -> xr.Dataset:
    """Open a Dataset without dask, and without the indexes, which would load their coordinates."""
    lazily = partial(open_with, chunks=None, create_default_indexes=False, decode_timedelta=False)
    try:
        return lazily()
    except ValueError:  # times in units that xarray cannot decode are labels all the same
        return lazily(decode_times=False)


def _from_variable(name: Hashable | None, variable: xr.Variable) -> Labelled:
    """Take the values as they are, unless they are still as a file holds them."""
    check_dtype(variable.dtype)
    attrs, encoding = variable.attrs, variable.encoding
    if attrs.keys() & _SCALING and not _is_packed(name, variable):
        attrs = {key: value for key, value in attrs.items() if key not in _SCALING}
    decoding = cf_unpacking(attrs)
    if "dtype" in encoding:  # which arithmetic drops, while it keeps the attributes
        is_netcdf = "source" in encoding
        decoding += cf_masks(encoding | attrs, np.dtype(encoding["dtype"]), is_netcdf=is_netcdf)
    return Labelled(source_of(variable), name, variable.dims, decoding=decoding)


def _is_packed(name: Hashable | None, variable: xr.Variable) -> bool:
    """Tell whether the attributes of packing still hold, since they outlive unpacking by hand."""
    if "dtype" in variable.encoding:
        return bool(variable.encoding["dtype"] == variable.dtype)
    is_whole: bool = variable.dtype.kind != "f"
    if is_whole:
        factors = [variable.attrs[key] for key in _SCALING if key in variable.attrs]
        is_doubtful = all(isinstance(factor, int | np.integer) for factor in factors)
    else:
        corner = variable[tuple(slice(16) for _ in variable.dims)].to_numpy()
        is_doubtful = not np.any(corner[np.isfinite(corner)] % 1)
    if is_doubtful:
        warn(
            f"{name or 'The array'} has a scale_factor or add_offset, and its values could be "
            f"packed or unpacked. They were taken as {'packed' if is_whole else 'unpacked'}. "
            "Settle it: unpack them with xr.decode_cf, or remove those attributes."
        )
    return is_whole


def without_stale_range(array: Labelled) -> Labelled:
    """Keep an array's valid range, unless a look at the values shows that it is not theirs."""
    kept = tuple(step for step in array.decoding if step[0] != "valid range")
    if len(kept) == len(array.decoding) or 0 in array.source.shape:
        return array
    if not has_stale_range(array.source.peek(middle(array.source.shape, 4096)), array.decoding):
        return array
    warn(
        f"Many values of {array.name or 'the array'} lie outside its valid range, which was "
        "therefore ignored: it seems to be that of the values from which these were computed. "
        "Remove or correct the attribute valid_range, valid_min or valid_max."
    )
    return replace(array, decoding=kept)


def from_dataset(
    dataset: xr.Dataset,
    variable: Variables,
    sample_dim: SampleDim,
    opener: Callable[[Hashable, xr.Variable], Labelled] = _from_variable,
) -> list[Labelled]:
    """Label the chosen variables, or the only one that could be meant."""
    names = choose(_candidates(dataset, sample_dim), variable, available=[*dataset.data_vars])
    chosen = {name: dataset.variables[name] for name in names}
    return [_in_context(opener(name, item), item, dataset) for name, item in chosen.items()]


def choose(
    candidates: Sequence[Hashable], variable: Variables, *, available: Sequence[Hashable]
) -> tuple[Hashable, ...]:
    """Check the user's choice of variables, or make it where there is one candidate."""
    if variable is None and len(candidates) == 1:
        return tuple(candidates)
    if not candidates and variable is None:
        raise InputError(
            "No variable holds numbers over both samples and features. Check sample_dim, which is "
            f"{FILE!r} if each file is one sample; the variables are: "
            f"{listing(available) or 'none'}."
        )
    if variable is None:
        raise InputError(
            f"Several variables could be the data: {listing(candidates, 20)}. Choose one, or a "
            "list of them as one set of features, with hd.summarize(data, variable=...) "
            "(--variable)."
        )
    names = as_tuple(variable)
    if not 0 < len(set(names)) == len(names) or not set(names) <= set(available):
        raise InputError(
            f"variable={variable!r} must name variables of the data, each once. The candidates "
            f"are: {listing(candidates or available, 20)}."
        )
    return names


def _candidates(dataset: xr.Dataset, sample_dim: SampleDim) -> list[Hashable]:
    if GENOTYPES in dataset.data_vars:
        return [GENOTYPES]
    auxiliary = {
        word.rstrip(":")
        for item in dataset.variables.values()
        for key in _REFERRING_KEYS
        for word in str(item.attrs.get(key, item.encoding.get(key, ""))).split()
        if key != "cell_measures" or not word.endswith(":")
    }
    usual = dataset.sizes.keys() & set(USUAL_NAMES)
    given = dataset.sizes.keys() & set(as_tuple(sample_dim))
    is_by_file = FILE in as_tuple(sample_dim) and FILE not in given
    needed = usual if sample_dim is None and len(usual) == 1 else given
    return [
        name
        for name, item in dataset.data_vars.items()
        if item.ndim >= (1 if is_by_file else 2)
        and item.dtype.kind in "biufc"
        and needed < set(item.dims)
        and name not in auxiliary
        and not str(name).endswith(("_bnds", "_bounds"))
    ]


def _in_context(array: Labelled, variable: xr.Variable, context: xr.Dataset) -> Labelled:
    check_dtype(variable.dtype)  # as decoded: dates are stored as numbers
    array = replace(array, context=context)
    is_call = str(array.name).startswith("call_") and {"variants", "samples"} <= {*variable.dims}
    return _as_calls(array, variable.encoding) if is_call else array


def _as_calls(array: Labelled, encoding: Mapping[Any, Any]) -> Labelled:
    """Read genotypes as dosages and the codes as missing, and name the samples and variants."""
    context, dims, decoding = array.context, array.dims or (), array.decoding
    if "sample_id" in context.variables and "samples" not in context.variables:
        context = context.assign_coords(samples=context.variables["sample_id"].compute())
    context = context.set_coords([name for name in _PLACE if name in context.variables])
    if array.name == GENOTYPES and "ploidy" in dims:
        dims = tuple(None if dim == "ploidy" else dim for dim in dims)
        masked = encoding.get("_FillValue")
        decoding = (("dosage", MISSING_ALLELE if masked is None else float(masked)),)
    elif (
        np.dtype(encoding.get("dtype", array.source.dtype)).kind == "i"
        or str(array.name).removeprefix("call_") in _INTEGER_FIELDS
    ):
        decoding += (("mask", MISSING_ALLELE), ("mask", PADDING))
    return replace(array, dims=dims, context=context, decoding=decoding)
