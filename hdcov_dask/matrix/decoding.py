"""From stored values to numbers, with NaN for what is missing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.types import Array

Decoder: TypeAlias = Callable[[Array], Array]

_CF_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


@dataclass(frozen=True, eq=False)
class Unpack:
    """CF packing and masks, which xarray itself undoes."""

    attrs: Mapping[str, Any]

    def __call__(self, values: Array) -> Array:
        packed = xr.Dataset({"values": xr.Variable(("sample", "feature"), values, self.attrs)})
        return xr.decode_cf(packed, decode_times=False, decode_coords=False)["values"].to_numpy()


def cf_decoders(attrs: Mapping[Any, Any]) -> tuple[Decoder, ...]:
    """Return what undoes these attributes. A fill value of NaN needs nothing."""
    packing = {key: _numeric(key, attrs[key]) for key in _CF_KEYS if attrs.get(key) is not None}
    packing = {key: value for key, value in packing.items() if not np.all(value != value)}
    return (Unpack(packing),) if packing else ()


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


@dataclass(frozen=True)
class MaskCode:
    """A number that stands for a missing value."""

    code: float

    def __call__(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            missing = values == self.code  # a Python number takes the precision of the values
            rounded = float(np.float32(self.code))
        if values.dtype.itemsize > 4 and values.dtype.kind == "f" and rounded != self.code:
            missing |= values == rounded  # the data may once have been float32
        return np.where(missing, np.float32("nan"), values) if missing.any() else values


@dataclass(frozen=True)
class Reorder:
    """Another order of the samples."""

    rows: tuple[int, ...]

    def __call__(self, values: Array) -> Array:
        return values.take(self.rows, axis=0)
