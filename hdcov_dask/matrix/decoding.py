"""From stored values to numbers, with NaN for what is missing.

A step is a name and a plain value, so that it travels to workers and has a digest.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.types import Array, Mask

Decoding: TypeAlias = tuple[tuple[str, Any], ...]
"""Steps of `_STEPS`, each with its argument."""

MISSING_ALLELE, PADDING = -1, -2
"""The codes of VCF-Zarr: github.com/sgkit-dev/vcf-zarr-spec."""

_MOST_CODES = 16
_CF_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
# What NetCDF leaves where nothing was written. Its guide says to assume none for bytes.
_UNWRITTEN = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": 2 - 2**63,
    "u8": 2**64 - 2, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip


def decode(values: Array, decoding: Decoding) -> Array:
    """Apply the steps to samples x features, with any further axes that a step consumes."""
    for name, argument in decoding:
        values = _STEPS[name](values, argument)
    return values


def is_light(decoding: Decoding) -> bool:
    """Tell the steps of `cf_masks` alone, which are applied a panel at a time in no extra memory.

    Memory that is planned for decoding decides the slabs, and with them what a checkpoint fits.
    """
    return all(name in ("invalid code", "valid range") for name, _ in decoding)


def cf_unpacking(attrs: Mapping[Any, Any]) -> Decoding:
    """Return the step that undoes CF packing and masks as xarray does. NaN needs no mask."""
    packing = {key: value for key, value in _packing(attrs).items() if not np.all(value != value)}
    return (("unpack", packing),) if packing else ()


def cf_masks(attrs: Mapping[Any, Any], stored: np.dtype[Any], *, is_netcdf: bool) -> Decoding:
    """Return the steps for what the conventions call missing and xarray lets through.

    They apply to unpacked values, so each code and bound is unpacked as the data was.
    """
    packing = _packing(attrs)
    scaling = {k: v for k, v in packing.items() if k in ("scale_factor", "add_offset", "_Unsigned")}
    as_data = scaling | {k: v for k, v in packing.items() if stored.kind != "f"}

    def unpacked(value: Any, attrs: Mapping[str, Any] = as_data) -> float:
        with np.errstate(over="ignore"):
            one = np.array([[value]]).astype(stored)
            return float((_unpack(one, attrs) if scaling else one)[0, 0])

    codes = []
    if stored.kind == "f":  # in a wider type than the data's, a code equals none of its values
        declared = (
            c for key in ("_FillValue", "missing_value") for c in np.ravel(packing.get(key, ()))
        )
        with np.errstate(over="ignore"):
            codes += [c for c in declared if c == c and float(stored.type(c)) != float(c)]
    if is_netcdf and "_FillValue" not in packing:
        codes += filter(None, [_UNWRITTEN.get(stored.str[1:])])
    steps: list[tuple[str, Any]] = [("invalid code", unpacked(code)) for code in codes]

    bounds = _valid_range(attrs)
    if any(bound is not None for bound in bounds):
        # Against the conventions, some files give the range of packed integers as unpacked floats.
        is_packed = stored.kind == "f" or all(np.asarray(b).dtype.kind != "f" for b in bounds)
        ends = [-np.inf, np.inf]
        is_turned = is_packed and np.all(scaling.get("scale_factor", 1) < 0)
        for at, bound in enumerate(bounds):
            if bound is not None:
                fits = is_packed and _fits(bound, stored, is_unsigned="_Unsigned" in scaling)
                if fits or not is_packed:
                    ends[at ^ bool(is_turned)] = unpacked(bound, scaling) if fits else float(bound)
        steps.append(("valid range", tuple(ends)))
    return tuple(steps)


def has_stale_range(stored: Array, decoding: Decoding) -> bool:
    """Tell whether many different values lie outside the valid range, as no codes or faults do.

    xarray keeps the range of a temperature for its anomalies, and writes it to their file.
    """
    at = [name for name, _ in decoding].index("valid range")
    values = decode(stored.reshape(1, -1), decoding[:at])
    values = values[np.isfinite(values)]
    outside = values[np.isnan(_mask_outside(values, decoding[at][1]))]
    return 10 * outside.size > values.size and np.unique(outside).size > _MOST_CODES


def _fits(bound: Any, stored: np.dtype[Any], *, is_unsigned: bool) -> bool:
    """Tell whether the stored type can hold a bound. One that it cannot hold excludes nothing."""
    if stored.kind not in "iu":
        return True
    limits = np.iinfo(stored)
    return bool(
        limits.min <= int(bound) <= (limits.max - limits.min if is_unsigned else limits.max)
    )


def _valid_range(attrs: Mapping[Any, Any]) -> list[Any]:
    """Return the least and the greatest valid value, each of which may be None."""
    if attrs.get("valid_range") is None:
        return [_numeric(key, attrs.get(key)) for key in ("valid_min", "valid_max")]
    given = attrs["valid_range"]
    bounds = given.replace(",", " ").split() if isinstance(given, str) else np.ravel(given)
    if len(bounds) != 2:
        raise InputError(f"The attribute valid_range is {given!r}, not two numbers: correct it.")
    return [_numeric("valid_range", bound) for bound in bounds]


def _packing(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: _numeric(key, attrs[key]) for key in _CF_KEYS if attrs.get(key) is not None}


def _numeric(key: str, value: Any) -> Any:
    """Read a number that was written as text, which would match no value and so mask none."""
    if key == "_Unsigned" or not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        raise InputError(
            f"The attribute {key} is {value!r}, which is no number: correct or remove it."
        ) from None


def _unpack(values: Array, attrs: Mapping[str, Any]) -> Array:
    packed = xr.Dataset({"values": xr.Variable(("sample", "feature"), values, attrs)})
    return xr.decode_cf(packed, decode_times=False, decode_coords=False)["values"].to_numpy()


def _mask(values: Array, code: float) -> Array:
    # This spares a conversion. A code of 64 bits has been rounded, so its values must be too.
    if values.dtype.kind in "iu" and values.itemsize <= 4 and float(code).is_integer():
        return _without(values, values == int(code))
    with np.errstate(over="ignore"):
        missing = values == code  # a Python number takes the precision of the values
        rounded = float(np.float32(code))
    # The data may once have been float32.
    is_inexact = rounded != code and np.isfinite(rounded)
    if values.dtype.itemsize > 4 and values.dtype.kind == "f" and is_inexact:
        missing |= values == rounded
    return _without(values, missing)


def _mask_outside(values: Array, bounds: tuple[float, float]) -> Array:
    with np.errstate(over="ignore"):
        return _without(values, (values < bounds[0]) | (values > bounds[1]))


def _without(values: Array, missing: Mask) -> Array:
    if missing.any():
        values = values.astype(np.promote_types(values.dtype, np.float32))
        np.copyto(values, np.nan, where=missing)
    return values


def _dosage(calls: Array, masked: float) -> Array:
    """Count the non-reference alleles along the last axis. `masked` is the code that NaN was."""
    if calls.dtype.kind == "f":
        calls = np.nan_to_num(calls, nan=masked)
    dosage = np.zeros_like(calls[..., 0], dtype=np.min_scalar_type(calls.shape[-1]))
    missing = calls[..., 0] == PADDING  # a call with no allele at all
    for alleles in np.moveaxis(calls, -1, 0):
        own = alleles.copy(order="K")  # only what is contiguous is compared in vector registers
        dosage += own > 0
        missing |= own == MISSING_ALLELE
    return _without(dosage, missing)


def _logarithm(values: Array, arguments: tuple[Array | None, float, Array]) -> Array:
    """Return unit * ln(scale x + 1) - shift, by sample. The pass refuses the -inf of a negative."""
    scales, unit, shifts = arguments
    result = values.astype(np.float64)
    if scales is not None:
        with np.errstate(invalid="ignore", divide="ignore"):
            result *= scales[:, None]
            np.log1p(result, out=result)
        result *= unit
        result -= shifts[:, None]
    if values.dtype.kind in "if":
        result[values < 0] = -np.inf
    return result


def _rows(values: Array, rows: Iterable[int]) -> Array:
    return values.take(np.array(rows, dtype=np.intp), axis=0)


_STEPS: Mapping[str, Callable[[Array, Any], Array]] = {
    "unpack": _unpack,
    "mask": _mask,
    "invalid code": _mask,
    "valid range": _mask_outside,
    "dosage": _dosage,
    "rows": _rows,
    "logarithm": _logarithm,
}
