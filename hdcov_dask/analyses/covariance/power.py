"""How many samples a test needs: its power against a spectrum, and a plan made from a pilot."""

from __future__ import annotations

import bisect
import math
from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import special

from hdcov_dask.analyses import plotting
from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.covariance.assumptions import refuse_standardized
from hdcov_dask.analyses.covariance.methods import CALIBRATIONS, METHODS
from hdcov_dask.analyses.covariance.pooling import pooled_scatter
from hdcov_dask.analyses.covariance.traces import trace_of_square
from hdcov_dask.analyses.results import Result
from hdcov_dask.core.design import MIN_SAMPLES
from hdcov_dask.core.errors import InputError, check_between, check_choice, check_count
from hdcov_dask.core.options import Data, SampleDim
from hdcov_dask.core.types import Floats
from hdcov_dask.maths.calibration import ecdm_law, for_size, with_features, with_noise_levels
from hdcov_dask.maths.power import Alternative
from hdcov_dask.maths.scatter import Scatter
from hdcov_dask.maths.trace_powers import SRIVASTAVA

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SAMPLES = 10**15


@dataclass(frozen=True)
class _Curve:
    """One test's power against one alternative, as a function of the number of samples."""

    hypothesis: str
    method: str
    calibration: str
    alpha: float
    alternative: Alternative

    @property
    def fewest_samples(self) -> int:
        return max(MIN_SAMPLES, self.alternative.contrast.order + 1)

    def __call__(self, n_samples: int) -> float:
        method, alternative = METHODS[self.hypothesis][self.method], self.alternative
        if self.calibration == "chi_square":
            null = with_features(for_size(method.gaussian_law, n_samples), alternative.n_features)
            return alternative.calibrated_power(n_samples, self.alpha, null)
        # The papers state the tests that assume normality in degrees of freedom, the others in N.
        return alternative.power(n_samples - method.assumes_normality, self.alpha)


class PowerResult(Result, float):
    """A test's probability of rejection: a float that also knows what it is the power of.

    Attributes
    ----------
    power
        The same number, as a plain float.
    hypothesis, method, calibration, alpha
        The test and its level.
    n_samples, n_features
        The size of the hypothesised data.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> result = hd.power("identity", eigenvalues=9, n_samples=40, n_features=1000)
    >>> 0.05 < result < 1, result.method
    (True, 'ecdm')
    """

    power: float
    hypothesis: str
    method: str
    calibration: str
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
            calibration=curve.calibration,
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
        """Return the attributes as plain values that JSON can hold.

        Returns
        -------
        dict
            One entry for each attribute.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> result = hd.power("identity", eigenvalues=9, n_samples=40, n_features=1000)
        >>> result.to_dict()["n_samples"]
        40
        """
        return {name: value for name, value in vars(self).items() if name != "_curve"}

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the power against the number of samples, and mark this one.

        Parameters
        ----------
        ax
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes that were drawn in.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> import hdcov_dask as hd
        >>> result = hd.power("identity", eigenvalues=9, n_samples=40, n_features=1000)
        >>> result.plot(ax=Figure().add_subplot()).get_xlabel()
        'Number of samples'
        """
        sizes = np.linspace(self._curve.fewest_samples, 3 * self.n_samples, 200).astype(int)
        curve = {size: self._curve(size) for size in sorted({*sizes.tolist(), self.n_samples})}
        ax = plotting.axes_or_new(ax)
        ax.plot(list(curve), list(curve.values()), color=plotting.BLUE, label="predicted power")
        label = f"{self.n_samples:,} samples: {self:.2f}"
        ax.plot(self.n_samples, self.power, "o", color=plotting.VERMILION, label=label)
        ax.axhline(self.alpha, color=plotting.GREY, linestyle=":", label=f"level {self.alpha:g}")
        ax.set(xlabel="Number of samples", ylabel="Power", ylim=(0, 1.03))
        ax.set_title(self._card()[0], fontsize="medium")
        ax.legend(frameon=False, fontsize="small")
        return ax

    def _card(self) -> tuple[str, dict[str, str]]:
        return f"Power of the test of {self.hypothesis} ({self.method})", {
            "power": f"{self:.3g}",
            "level": f"{self.alpha:g} ({self.calibration})",
            "samples x features": f"{self.n_samples:,} x {self.n_features:,}",
        }

    def __str__(self) -> str:
        return str(self.power)


def power(
    hypothesis: str,
    *,
    method: str = "ecdm",
    eigenvalues: Collection[float] | float,
    n_samples: int,
    n_features: int | None = None,
    alpha: float = 0.05,
    calibration: str = "chi_square",
) -> PowerResult:
    """Return a test's power on Gaussian data whose covariance has these eigenvalues.

    For the tests built on tr(Sigma^2) it is close from 6 samples. Fisher's and Qian's statistics
    are taken to be normal, but are skewed at small N, most of all against one or two large
    eigenvalues: for them the result is a rough guide.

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
    calibration
        That of the test: ``"chi_square"``, or ``"asymptotic"`` for the papers' normal limit.

    Returns
    -------
    PowerResult
        A float, which can also `plot` itself against the number of samples.

    References
    ----------
    Yata, Aoshima and Nakayama (2018), "A test of sphericity for high-dimensional data and its
    application for detection of divergently spiked noise".

    Fisher (2012), "On testing for an identity covariance matrix when the dimensionality equals or
    exceeds the sample size".

    Qian, Tao, Li and Tian (2020), "Hypothesis testing for the identity of high-dimensional
    covariance matrices".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> spikes = [2000.0] * 20
    >>> power = hd.power("sphericity", eigenvalues=spikes, n_samples=60, n_features=10**9)
    >>> f"{power:.2f}"
    '0.72'
    """
    check_choice("hypothesis", hypothesis, METHODS)
    normal_methods = [name for name in METHODS[hypothesis] if name != "srivastava_lrt"]
    check_choice("method", method, normal_methods)
    check_choice("calibration", calibration, CALIBRATIONS)
    alpha = check_between("alpha", alpha, 0, 1)
    values, n_features = _checked_spectrum(eigenvalues, n_features)
    test = METHODS[hypothesis][method]
    with np.errstate(over="ignore", invalid="ignore"):
        scale_free = hypothesis == "sphericity"
        alternative = Alternative.of(values, n_features, test.contrast, scale_free=scale_free)
    if not 0 < alternative.variance[-1] <= alternative.variance.max() < 1e200:
        raise InputError("The eigenvalues' powers are beyond the range of float64: rescale them.")
    curve = _Curve(hypothesis, method, test.calibration(calibration), alpha, alternative)
    return PowerResult(curve, check_count("n_samples", n_samples, curve.fewest_samples))


def _checked_spectrum(eigenvalues: Any, n_features: int | None) -> tuple[Floats, int]:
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


@dataclass(frozen=True, kw_only=True, repr=False)
class SamplingPlan(Result):
    """How many samples the sphericity test needs.

    Attributes
    ----------
    n_total
        The samples to test, with the pilot's among them.
    n_pilot, n_features
        The size of the pilot.
    min_effect, alpha, power
        The smallest Delta to detect, the test's level, and the power wanted at that Delta.
    trace_of_square
        The pilot's estimate of tr(Sigma^2).
    calibration
        That of the test for which the plan is.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(20, 500))
    >>> plan = hd.plan_sphericity(x, min_effect=50)
    >>> plan.n_total - plan.n_more
    20
    """

    n_total: int
    n_pilot: int
    n_features: int
    min_effect: float
    alpha: float
    power: float
    trace_of_square: float
    calibration: str = "asymptotic"

    @property
    def n_more(self) -> int:
        """The samples still to collect."""
        return self.n_total - self.n_pilot

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold.

        Returns
        -------
        dict
            One entry for each attribute, and ``"n_more"``.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> plan = hd.plan_sphericity(x, min_effect=50)
        >>> plan.to_dict()["power"]
        0.9
        """
        return {"n_more": self.n_more, **asdict(self)}

    def _card(self) -> tuple[str, dict[str, str]]:
        return "Sampling plan for the ECDM test of sphericity", {
            "samples in all": f"{self.n_total:,}",
            "still to collect": f"{self.n_more:,}",
            "pilot samples x features": f"{self.n_pilot:,} x {self.n_features:,}",
            "pilot's tr(Sigma^2)": f"{self.trace_of_square:.6g}",
            "smallest effect": f"{self.min_effect:.6g}",
            "level": f"{self.alpha:g} ({self.calibration})",
            "power": f"{self.power:g}",
        }


def plan_sphericity(
    pilot: Data,
    *,
    min_effect: float | None = None,
    spike_exponent: float | None = None,
    alpha: float = 0.05,
    power: float = 0.9,
    sample_dim: SampleDim = None,
    calibration: str = "chi_square",
) -> SamplingPlan:
    """Find, from a pilot, the number of samples that gives `sphericity_test` a level and power.

    This is the two-stage scheme of sections 4 and 5 of the paper below.
    Give one of `min_effect` and `spike_exponent`. Both are in the data's own units.

    `min_effect` plans for a departure that is spread over many directions. One eigenvalue that
    is the whole departure needs more samples, and `spike_exponent` plans for that.

    Parameters
    ----------
    pilot
        The first samples: anything that `summarize` reads, or a `Summary`. The scheme assumes
        that their number is well above the square root of the total.
    min_effect
        Delta_L, the smallest squared Frobenius norm of Sigma - sigma I that must be detected.
    spike_exponent
        Detect a largest eigenvalue of at least ``p ** spike_exponent``. Between 0 and 0.5.
    alpha
        The test's level, between 0 and 0.5.
    power
        The probability of detection, between 0.5 and 1.
    sample_dim
        The dimension of the samples, as in `summarize`.
    calibration
        That of the test. ``"asymptotic"`` gives the paper's plan, whose power falls short with few
        samples or against a single spike.

    Returns
    -------
    SamplingPlan
        Its `n_more` is the number of samples still to collect.

    References
    ----------
    Yata, Aoshima and Nakayama (2018), "A test of sphericity for high-dimensional data and its
    application for detection of divergently spiked noise".

    Examples
    --------
    >>> import numpy as np
    >>> import hdcov_dask as hd
    >>> rng = np.random.default_rng(0)
    >>> pilot = rng.normal(size=(30, 4000))
    >>> plan = hd.plan_sphericity(pilot, spike_exponent=0.375)
    >>> more = rng.normal(size=(plan.n_more, 4000))
    >>> hd.sphericity_test(np.concatenate([pilot, more])).n_samples == plan.n_total
    True
    """
    alpha = check_between("alpha", alpha, 0, 0.5)
    power = check_between("power", power, 0.5, 1)
    check_choice("calibration", calibration, CALIBRATIONS)
    if (min_effect is None) == (spike_exponent is None):
        raise InputError("Give exactly one of min_effect and spike_exponent.")
    if spike_exponent is None:
        factor, exponent = check_between("min_effect", min_effect, 0, math.inf), 0.0
    else:
        factor, exponent = 1.0, 2 * check_between("spike_exponent", spike_exponent, 0, 0.5)

    summary, design = collect(pilot, sample_dim=sample_dim)
    refuse_standardized(summary, design, need="The sphericity test")
    effect, square = factor * summary.n_features**exponent, trace_of_square(summary)
    if calibration == "asymptotic":
        needed = required_samples(square, effect, alpha=alpha, power=power)
    else:
        scatter, is_spike = pooled_scatter(summary, design), spike_exponent is not None
        needed = _fewest_samples(scatter, effect, alpha=alpha, power=power, is_spike=is_spike)
    if not math.isfinite(needed):
        raise InputError(f"No number of samples detects min_effect={effect:g}: raise it.")
    return SamplingPlan(
        n_total=max(summary.n_samples, math.ceil(needed)),
        n_pilot=summary.n_samples,
        n_features=summary.n_features,
        min_effect=effect,
        alpha=alpha,
        power=power,
        trace_of_square=square,
        calibration=calibration,
    )


def _fewest_samples(
    pilot: Scatter, effect: float, *, alpha: float, power: float, is_spike: bool
) -> float:
    """Find the size at which the chi-square test has this power, on samples like the pilot's."""
    p = pilot.n_features
    # Sphericity's own tr(Sigma^2), which unlike W does not hold the departure.
    null_square = float(pilot.squared_trace) / p
    relative = min(effect / max(null_square, 1e-12 * float(pilot.trace) ** 2 / p), 1e12)
    if is_spike:
        spike = np.array([1 + math.sqrt(relative * p)])
        alternative = Alternative.of(spike, p, SRIVASTAVA, scale_free=True)
    else:
        alternative = Alternative(SRIVASTAVA, p, relative, np.array([0, 4 * (1 + relative) ** 2]))

    def suffices(n_samples: int) -> bool:
        null = with_noise_levels(for_size(ecdm_law, n_samples), pilot, known_scale=False)
        return alternative.calibrated_power(n_samples, alpha, with_features(null, p)) >= power

    fewest = bisect.bisect(range(_MOST_SAMPLES), False, pilot.design.n_samples, key=suffices)
    return fewest if fewest < _MOST_SAMPLES else math.inf


def required_samples(square: float, effect: float, *, alpha: float, power: float) -> float:
    """Return C of equation (4.1), given tr(Sigma^2) and Delta_L."""
    return 2 * float(special.ndtri(power) - special.ndtri(alpha)) * square / effect
