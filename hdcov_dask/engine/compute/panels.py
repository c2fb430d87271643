"""From decoded values to a panel: converted, cleaned, centred and scaled, within the cache."""

import math
from dataclasses import dataclass, field

import numpy as np

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.samples import as_option, label_text
from hdcov_dask.core.types import Array, Floats, Ints, Mask
from hdcov_dask.engine.compute.kernels import centre_into, fingerprint
from hdcov_dask.matrix import Matrix

PANELS_A_STRIP = 8
"""Values are decoded this many panels at a time, since each call of xarray costs a millisecond."""
NARROW_PANEL = 7 * 64
"""With fewer features than this, products lose speed."""


def panel_width(n_samples: int) -> int:
    """Return the most features a panel: enough to outweigh Python, few enough to stay cached."""
    return max(NARROW_PANEL, 64 * (1100 // n_samples))


def even_width(n_samples: int, n_features: int) -> int:
    """Share features out among panels, since a narrow last one would be slow.

    The kernels take 32 features at a time, and an odd number of those keeps the rows from evicting
    each other from the cache.
    """
    share = math.ceil(n_features / math.ceil(n_features / panel_width(n_samples)))
    return min(n_features, 32 * (math.ceil(share / 32) | 1))


@dataclass(eq=False)
class Panel:
    """A few hundred features, ready to be added up. Dropped ones stay in place as zeros.

    Attributes
    ----------
    values
        Samples x features, centred and scaled.
    means
        What centring took from each feature, on the same scale.
    counts
        The audit's counts, by name.
    gaps
        How many values each sample lacked in features that others have. None if none did.
    new_values
        Further samples, centred and scaled as `values` are.
    fingerprint, source_field
        The sums of `kernels.fingerprint`, and the field of the matrix that they count for.
    """

    values: Floats
    means: Floats
    kept: Mask
    _stored: Array | None = None  # the values before centring, if nothing else was done to them
    counts: dict[str, int] = field(default_factory=dict)
    gaps: Ints | None = None
    new_values: Floats | None = None
    fingerprint: Floats | None = None
    source_field: int = 0

    def values_as(self, dtype: type[np.generic], *, centred: bool = True) -> Array:
        """Return the values for a kernel that wants another type, or their own origin.

        Uncentred values that were neither scaled nor filled in are exactly those of the data.
        """
        if centred:
            return self.values.astype(dtype, copy=False)
        uncentred = self.values + self.means if self._stored is None else self._stored
        return np.ascontiguousarray(uncentred, dtype)


@dataclass(frozen=True)
class Preparation:
    """How features are prepared, by what the first `n_samples` samples show of them."""

    n_samples: int
    nan_policy: str
    standardize: bool

    def panel(self, given: Array, weights: Array | None, buffer: Floats) -> Panel:
        """Prepare samples x features in `buffer`, which the next panel will overwrite."""
        own, width = given[: self.n_samples], given.shape[1]
        values = buffer[: own.size].reshape(own.shape)
        means, pattern, squares, is_finite, is_plain = centre_into(values, own)
        panel, is_whole = Panel(values, means, is_finite), is_plain or is_finite.all()
        if not is_plain:
            if not is_whole:
                self._repair(panel, own, pattern, squares)
            panel.counts["n_constant"] = width - int(np.count_nonzero(squares))

        scale = self._scale(panel, squares, weights)
        factors = np.ones(width) if scale is None else scale
        panel.fingerprint = fingerprint(means, pattern, squares, factors)
        if scale is None and is_whole:
            panel._stored = own
        if len(given) > self.n_samples:
            panel.new_values = self._centre_new(panel, given[self.n_samples :], scale)
        if scale is not None:
            values *= scale
            means *= 0 if self.standardize else scale
        return panel

    def _repair(self, panel: Panel, given: Array, pattern: Floats, squares: Floats) -> None:
        """Look again at the features whose sums are not finite, and drop or fill them."""
        columns = np.flatnonzero(~panel.kept)
        doubtful = given[:, columns]
        _refuse("infinite", np.isinf(doubtful), columns)
        missing = np.isnan(doubtful)
        masked = missing.all(axis=0)
        _refuse("overflow", np.atleast_2d(~missing.any(axis=0)), columns)
        panel.values[:, columns], panel.means[columns] = 0, 0
        panel.counts["n_masked"] = int(masked.sum())
        if masked.all():
            return

        columns, missing = columns[~masked], missing[:, ~masked]
        panel.gaps = missing.sum(axis=1)
        if self.nan_policy == "raise":
            lacks_all = (panel.gaps == len(squares) - masked.sum()) & (panel.gaps > 1)
            _refuse("missing sample", missing & lacks_all[:, None], columns)
            _refuse("missing", missing, columns)
        if self.nan_policy == "omit":
            panel.counts["n_omitted"] = len(columns)
            return
        partial = doubtful[:, ~masked].astype(np.float64)
        lowest = np.nanmin(partial, axis=0)
        shift = np.nanmean(partial - lowest, axis=0)
        centred = np.where(missing, 0, partial - lowest - shift)
        panel.values[:, columns], panel.means[columns] = centred, lowest + shift
        squares[columns], panel.kept[columns] = np.einsum("if,if->f", centred, centred), True
        pattern[columns] = np.cumsum(centred.T * np.sqrt(np.arange(len(given)) + 2), axis=1)[:, -1]
        panel.counts["n_imputed"] = int(panel.gaps.sum())

    def _scale(self, panel: Panel, squares: Floats, weights: Array | None) -> Floats | None:
        """Return each feature's factor. Standardizing comes first, or it would undo the weights."""
        scale = None
        if self.standardize:
            panel.kept &= squares > 0
            scale = np.sqrt((self.n_samples - 1) / np.where(panel.kept, squares, np.inf))
        if weights is not None:
            scale = non_negative("weight", weights, panel.kept) * (1 if scale is None else scale)
        return scale

    def _centre_new(self, panel: Panel, given: Array, scale: Floats | None) -> Floats:
        values = np.where(panel.kept, given - panel.means, 0)
        columns, first = np.arange(given.shape[1]), self.n_samples
        _refuse("infinite", np.isinf(values), columns, first)
        if self.nan_policy != "mean":
            _refuse("missing new", np.isnan(values), columns, first)
        centred: Floats = np.nan_to_num(values)
        return centred if scale is None else centred * scale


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
