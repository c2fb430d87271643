"""From decoded values to a panel: converted, cleaned, centred and scaled, within the cache."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.samples import as_option, label_text
from hdcov_dask.core.types import Array, Floats, Ints, Mask
from hdcov_dask.engine.compute.kernels import Rows, centre
from hdcov_dask.matrix import Matrix

PANELS_A_STRIP = 8
"""Values are decoded about this many panels at a time: a call of xarray costs a millisecond."""
NARROW_PANEL = 7 * 64
"""With fewer features than this, products lose speed."""
_SINGLE_RANGE = 1e25
"""A panel whose sums of squares are beyond this, or its inverse, stays in float64."""


def panel_width(n_samples: int, is_single: bool = False) -> int:
    """Return the most features a panel: enough to outweigh Python, few enough to stay cached.

    In single precision they must also outweigh adding their N x N products in float64.
    """
    return max(NARROW_PANEL * (3 if is_single else 1), 64 * (1100 // n_samples))


def even_width(n_samples: int, n_features: int, is_single: bool) -> int:
    """Share features out among panels, since a narrow last one would be slow.

    The kernels take 32 features at a time, and an odd number of those keeps the rows from evicting
    each other from the cache.
    """
    share = math.ceil(n_features / math.ceil(n_features / panel_width(n_samples, is_single)))
    return min(n_features, 32 * (math.ceil(share / 32) | 1))


@dataclass(eq=False)
class Panel:
    """A few hundred features, ready to be added up. Dropped ones stay in place as zeros.

    Attributes
    ----------
    rounded
        Samples x features, centred and scaled, in the precision that was asked for.
    means
        What centring took from each feature, on the same scale.
    fingerprint, source_field
        The sums of `kernels.add_hash`, and the field of the matrix that they count for.
    stored
        The values as they were read, if those that are kept were only centred.
    counts
        The audit's counts, by name.
    gaps
        How many values each sample lacked in features that others have. None if none did.
    new_values
        Further samples, centred and scaled as `values` are.
    """

    rounded: Array
    means: Floats
    kept: Mask
    fingerprint: Floats
    source_field: int = 0
    stored: Rows | None = None
    counts: dict[str, int] = field(default_factory=dict)
    gaps: Ints | None = None
    new_values: Floats | None = None

    @cached_property
    def values(self) -> Floats:
        """The same in float64, which is what most kernels take."""
        return self.rounded.astype(np.float64, copy=False)


@dataclass(frozen=True)
class Preparation:
    """How features are prepared, by what the first `n_samples` samples show of them."""

    n_samples: int
    nan_policy: str
    standardize: bool
    is_single: bool = False

    def panel(self, given: Array, weights: Array | None, buffer: Array) -> Panel:
        """Prepare samples x features in the bytes of `buffer`, which the next will overwrite."""
        own, width = given[: self.n_samples], given.shape[1]
        rows, factors = Rows.of(own), np.ones(width) if weights is None else weights.astype(float)
        for dtype in (np.float32, np.float64) if self.is_single else (np.float64,):
            values = buffer.view(dtype)[: own.size].reshape(own.shape)
            by_feature, kept, fingerprint, gaps, scaled_means, largest, is_plain = centre(
                *rows, values, factors, self.standardize, self.nan_policy == "mean"
            )
            if dtype is np.float64 or 1 / _SINGLE_RANGE < largest < _SINGLE_RANGE:
                break
        means, scales, squares, absent = by_feature
        panel = Panel(values, scaled_means, kept, fingerprint)
        if not is_plain:
            self._account(panel, own, squares, absent, gaps)
        if weights is not None:
            non_negative("weight", weights, kept)
        elif not self.standardize and "n_imputed" not in panel.counts:
            panel.stored = rows
        if len(given) > self.n_samples:
            panel.new_values = self._centre_new(given[self.n_samples :], kept, means) * scales
        return panel

    def _account(
        self, panel: Panel, given: Array, squares: Floats, absent: Floats, gaps: Ints
    ) -> None:
        """Refuse what cannot be used, and count what was dropped or filled in."""
        if (columns := np.flatnonzero(~np.isfinite(squares))).size:
            _refuse("infinite", np.isinf(given[:, columns]), columns)
            raise BadValue("overflow", int(columns[0]))
        n_masked = int(np.count_nonzero(absent == self.n_samples))
        n_partial = int(np.count_nonzero(absent)) - n_masked
        n_omitted = n_partial * (self.nan_policy == "omit")
        n_constant = len(squares) - int(np.count_nonzero(squares)) - n_masked - n_omitted
        panel.counts |= {"n_masked": n_masked, "n_omitted": n_omitted, "n_constant": n_constant}
        if not n_partial:
            return
        panel.gaps = gaps - n_masked
        if self.nan_policy == "raise":
            columns = np.flatnonzero((absent > 0) & (absent < self.n_samples))
            missing = np.isnan(given[:, columns])
            lacks_all = (gaps == len(squares)) & (panel.gaps > 1)
            _refuse("missing sample", missing & lacks_all[:, None], columns)
            _refuse("missing", missing, columns)
        if self.nan_policy == "mean":
            panel.counts["n_imputed"] = int(panel.gaps.sum())

    def _centre_new(self, given: Array, kept: Mask, means: Floats) -> Floats:
        values = np.where(kept, given - means, 0)
        columns, first = np.arange(given.shape[1]), self.n_samples
        _refuse("infinite", np.isinf(values), columns, first)
        if self.nan_policy != "mean":
            _refuse("missing new", np.isnan(values), columns, first)
        centred: Floats = np.nan_to_num(values)
        return centred


def non_negative(kind: str, values: Array, kept: Mask) -> Floats:
    """Check a factor for each feature. Those of dropped features do not matter, and become 0."""
    factors: Floats = np.where(kept, values, 0).astype(np.float64)
    _refuse(kind, ~(np.isfinite(factors) & (factors >= 0))[None], np.arange(len(kept)))
    return factors


def _refuse(kind: str, bad: Mask, columns: Ints, first_sample: int = 0) -> None:
    if bad.any():
        column, sample = np.argwhere(bad.T)[0]
        raise BadValue(kind, int(columns[column]), first_sample + int(sample))


_MESSAGES = {
    "missing": (
        "Sample {sample} is missing (NaN) at {feature}, where other samples have values. Drop "
        'such features with nan_policy="omit", or fill them with nan_policy="mean" (--nan-policy).'
    ),
    "missing sample": (
        "Sample {sample} is missing (NaN) at {feature}, and at all features around it. If it is "
        "missing throughout, leave the sample out with drop_samples={name!r} (--drop-samples). "
        'Otherwise drop such features with nan_policy="omit", or fill them with nan_policy="mean" '
        "(--nan-policy)."
    ),
    "missing new": (
        "New sample {sample} is missing (NaN) at {feature}, which the components use: fill it "
        'in, or make the summary with nan_policy="mean".'
    ),
    "infinite": (
        "Sample {sample} is infinite at {feature}, as after the logarithm of zero. Replace it "
        "with a number, or with NaN and choose a nan_policy."
    ),
    "negative": (
        "Sample {sample} is negative or infinite at {feature}, and normalize (--normalize) is for "
        "counts and intensities. If the values are logarithms already, leave it out; if this is a "
        "code for what is missing, pass it as missing_value (--missing-value)."
    ),
    "overflow": "The squares at {feature} overflow float64: divide the data by a constant.",
    "weight": (
        "The weight at {feature} is negative, missing or infinite. For latitudes, take the "
        "cosine in radians and clip it at 0 before the square root."
    ),
    "variance": "The known variance at {feature} is negative, missing or infinite: correct it.",
}


@dataclass(eq=False)
class BadValue(InputError):
    """One of `_MESSAGES`, at a column of a panel. The slab's task fills in where that lies."""

    kind: str
    column: int
    sample: int = 0
    field: int = 0
    position: tuple[int, ...] = ()

    def __reduce__(self) -> tuple[type["BadValue"], tuple[object, ...]]:
        return BadValue, (self.kind, self.column, self.sample, self.field, self.position)

    def __str__(self) -> str:
        return _MESSAGES[self.kind].format(
            sample=self.sample, name=self.sample, feature=f"feature {self.position}"
        )

    def labelled(self, matrix: Matrix) -> InputError:
        """Return the error with the names of the sample and the feature."""
        field = matrix.fields[self.field]
        feature = field.describe(self.position)
        if matrix.fields[1:]:
            places = [str(place) for place in (field.name, field.sources[0].path) if place]
            feature += f" of {' in '.join(places) or f'part {self.field}'}"
        name = matrix.samples.to_numpy()[self.sample]
        sample = repr(str(name)) if isinstance(name, str) else label_text(name)
        kind = "negative" if self.kind == "infinite" and matrix.options.normalize else self.kind
        message = _MESSAGES[kind].format(sample=sample, name=as_option(name), feature=feature)
        steps = {step for layout in field.layouts for step, _ in layout.decoding}
        if self.kind.startswith("missing") and steps & {"invalid code", "valid range"}:
            message += (
                " By NetCDF's conventions, the value for what was never written and those outside "
                "the valid range are missing too. If here they are data, pass "
                "xr.open_dataset(path).drop_encoding()."
            )
        return InputError(message)
