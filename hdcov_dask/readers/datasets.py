"""Which variables of a Dataset are the data."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from hdcov_dask.core.errors import InputError, listing
from hdcov_dask.core.options import SampleDim, Variables, as_tuple
from hdcov_dask.core.types import Array
from hdcov_dask.matrix.choose import source_of
from hdcov_dask.matrix.decoding import MaskCode, cf_decoders
from hdcov_dask.matrix.orientation import USUAL_NAMES, Labelled, check_dtype

_REFERRING_KEYS = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")


def open_lazily(open_with: Callable[..., xr.Dataset]) -> xr.Dataset:
    """Open a Dataset without dask, and without the indexes, which would load their coordinates."""
    lazily = partial(open_with, chunks=None, create_default_indexes=False, decode_timedelta=False)
    try:
        return lazily()
    except ValueError:  # times in units that xarray cannot decode are labels all the same
        return lazily(decode_times=False)


def from_variable(name: Hashable | None, variable: xr.Variable) -> Labelled:
    """Take a variable as it is. Attributes of packing are there only if it is still packed."""
    return Labelled(source_of(variable), name, variable.dims, decoders=cf_decoders(variable.attrs))


def from_data_array(array: xr.DataArray) -> Labelled:
    """Label a DataArray's values with its coordinates."""
    values = from_variable(array.name, array.variable)
    return _in_context(values, array.variable, array.coords.to_dataset())


def from_dataset(
    dataset: xr.Dataset,
    variable: Variables,
    sample_dim: SampleDim,
    opener: Callable[[Hashable, xr.Variable], Labelled] = from_variable,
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
            "No variable holds numbers over both samples and features. Check sample_dim; the "
            f"variables are: {listing(available) or 'none'}."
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
    needed = usual if sample_dim is None and len(usual) == 1 else given
    return [
        name
        for name, item in dataset.data_vars.items()
        if item.ndim >= 2
        and item.dtype.kind in "biufc"
        and needed < set(item.dims)
        and name not in auxiliary
        and not str(name).endswith(("_bnds", "_bounds"))
    ]


def _in_context(array: Labelled, variable: xr.Variable, context: xr.Dataset) -> Labelled:
    check_dtype(variable.dtype)  # as decoded: dates are stored as numbers
    array = replace(array, context=context)
    return as_calls(array, variable.encoding.get("_FillValue")) if is_call(array) else array


GENOTYPES = "call_genotype"
"""The variable that marks VCF-Zarr."""

_MISSING, _PADDING = -1, -2
_PLACE = ("variant_contig", "variant_position")


@dataclass(frozen=True)
class Dosage:
    """The number of non-reference alleles in genotype calls, whose last axis is the ploidy.

    `masked` is the code that xarray has turned into NaN, if it has.
    """

    masked: float = _MISSING

    def __call__(self, calls: Array) -> Array:
        if calls.dtype.kind == "f":
            calls = np.nan_to_num(calls, nan=self.masked)
        dosage = np.zeros_like(calls[..., 0], dtype=np.float32)
        for alleles in np.moveaxis(calls, -1, 0):
            dosage += alleles > 0
            dosage[alleles == _MISSING] = np.nan
        dosage[calls[..., 0] == _PADDING] = np.nan  # a call with no allele at all
        return dosage


def is_call(array: Labelled) -> bool:
    """Tell a variable that has a value for each variant in each sample."""
    return str(array.name).startswith("call_") and {"variants", "samples"} <= set(array.dims or ())


def as_calls(array: Labelled, masked: float | None) -> Labelled:
    """Read genotypes as dosages and the codes as missing, and name the samples and variants."""
    context, dims, decoders = array.context, array.dims or (), array.decoders
    if "sample_id" in context.variables and "samples" not in context.variables:
        context = context.assign_coords(samples=context.variables["sample_id"].compute())
    context = context.set_coords([name for name in _PLACE if name in context.variables])
    if array.name == GENOTYPES and "ploidy" in dims:
        dims = tuple(None if dim == "ploidy" else dim for dim in dims)
        decoders = (Dosage(_MISSING if masked is None else float(masked)),)
    elif array.source.dtype.kind == "i":
        decoders = (*decoders, MaskCode(_MISSING), MaskCode(_PADDING))
    return replace(array, dims=dims, context=context, decoders=decoders)
