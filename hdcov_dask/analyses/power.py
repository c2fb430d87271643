"""The power of the identity and sphericity tests against a hypothesised spectrum."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hdcov_dask.analyses.methods import METHODS
from hdcov_dask.analyses.results import html_card, text_card
from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, check_between, check_choice, check_count
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.power import Alternative

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class _Curve:
    """One test's power against one alternative, as a function of the number of samples."""

    hypothesis: str
    method: str
    alpha: float
    alternative: Alternative

    @property
    def fewest_samples(self) -> int:
        return max(MIN_SAMPLES, self.alternative.contrast.order + 1)

    def __call__(self, n_samples: int) -> float:
        # The papers state the tests that assume normality in degrees of freedom, the others in N.
        lost = METHODS[self.hypothesis][self.method].assumes_normality
        return self.alternative.power(n_samples - lost, self.alpha)


class PowerResult(float):
    """A test's probability of rejection: a float that also knows what it is the power of.

    Attributes
    ----------
    power
        The same number, as a plain float.
    hypothesis, method, alpha
        The test and its level.
    n_samples, n_features
        The size of the hypothesised data.
    """

    power: float
    hypothesis: str
    method: str
    alpha: float
    n_samples: int
    n_features: int
    _curve: _Curve

    def __new__(cls, curve: _Curve, n_samples: int) -> Self:
        self = super().__new__(cls, curve(n_samples))
        vars(self).update(
            power=float(self),
            hypothesis=curve.hypothesis,
            method=curve.method,
            alpha=curve.alpha,
            n_samples=n_samples,
            n_features=curve.alternative.n_features,
            _curve=curve,
        )
        return self

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A PowerResult is frozen: cannot set {name!r}.")

    def __reduce__(self) -> tuple[type[Self], tuple[_Curve, int]]:
        return type(self), (self._curve, self.n_samples)

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold."""
        return {name: value for name, value in vars(self).items() if name != "_curve"}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the power against the number of samples, mark this one, and return the axes."""
        from hdcov_dask.analyses.plots.power import draw_power
        from hdcov_dask.analyses.plots.style import axes_or_new

        sizes = np.linspace(self._curve.fewest_samples, 3 * self.n_samples, 200).astype(int)
        curve = {size: self._curve(size) for size in sorted({*sizes.tolist(), self.n_samples})}
        return draw_power(axes_or_new(ax), curve, self.n_samples, self.alpha, self._title())

    def _title(self) -> str:
        return f"Power of the test of {self.hypothesis} ({self.method})"

    def _rows(self) -> dict[str, str]:
        return {
            "power": f"{self:.3g}",
            "level": f"{self.alpha:g}",
            "samples x features": f"{self.n_samples:,} x {self.n_features:,}",
        }

    def __str__(self) -> str:
        return str(self.power)

    def __repr__(self) -> str:
        return text_card(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._rows())


def power(
    hypothesis: str,
    *,
    method: str = "ecdm",
    eigenvalues: ArrayLike,
    n_samples: int,
    n_features: int | None = None,
    alpha: float = 0.05,
) -> PowerResult:
    """Return a test's asymptotic power on Gaussian data whose covariance has these eigenvalues.

    The statistic is taken to be normal, which is close for the tests built on tr(Sigma^2).
    Fisher's and Qian's statistics are skewed at small N, most of all against one or two large
    eigenvalues, and for them the result is a rough guide.

    Parameters
    ----------
    hypothesis
        ``"identity"`` or ``"sphericity"``.
    method
        Any method of that test but ``"srivastava_lrt"``.
    eigenvalues
        The eigenvalues of Sigma, or with `n_features` only those that are not 1.
    n_samples
        The number of samples. With groups, subtract one for each group after the first.
    n_features
        The number of features, if more than the eigenvalues listed.
    alpha
        The test's level.

    Returns
    -------
    PowerResult
        A float, which can also `plot` itself against the number of samples.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> spikes = [2000.0] * 20
    >>> power = hd.power("sphericity", eigenvalues=spikes, n_samples=60, n_features=10**9)
    >>> f"{power:.2f}"
    '0.75'
    """
    check_choice("hypothesis", hypothesis, METHODS)
    normal_methods = [name for name in METHODS[hypothesis] if name != "srivastava_lrt"]
    check_choice("method", method, normal_methods)
    alpha = check_between("alpha", alpha, 0, 1)
    values, n_features = _checked_spectrum(eigenvalues, n_features)
    contrast = METHODS[hypothesis][method].contrast
    with np.errstate(over="ignore", invalid="ignore"):
        scale_free = hypothesis == "sphericity"
        alternative = Alternative.of(values, n_features, contrast, scale_free=scale_free)
    if not 0 < alternative.variance[-1] <= alternative.variance.max() < 1e200:
        raise InputError("The eigenvalues' powers are beyond the range of float64: rescale them.")
    curve = _Curve(hypothesis, method, alpha, alternative)
    return PowerResult(curve, check_count("n_samples", n_samples, curve.fewest_samples))


def _checked_spectrum(eigenvalues: ArrayLike, n_features: int | None) -> tuple[Floats, int]:
    try:
        values = np.atleast_1d(eigenvalues)
    except ValueError as error:
        raise InputError("eigenvalues must be a flat list of real numbers.") from error
    if values.dtype.kind not in "iuf" or values.ndim != 1:
        raise InputError(
            f"eigenvalues must be a list of real numbers, got shape {values.shape} and dtype "
            f"{values.dtype}. For a covariance matrix pass numpy.linalg.eigvalsh of it."
        )
    if n_features is None and len(values) < 2:
        raise InputError("List at least 2 eigenvalues, or give n_features to pad them with ones.")
    given = len(values) if n_features is None else n_features
    n_features = check_count("n_features", given, max(2, len(values)))
    rounding = 1e-12 * values.max(initial=0)  # an eigensolver's zeros may be slightly negative
    if not np.isfinite(values).all() or (values < -rounding).any():
        raise InputError("eigenvalues must be finite and not negative: they are variances.")
    if n_features == len(values) and not values.any():
        raise InputError("eigenvalues are all zero: a covariance needs some variance.")
    return values.astype(np.float64), n_features
