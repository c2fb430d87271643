"""The two-stage sampling scheme of Yata, Aoshima and Nakayama (2018), sections 4 and 5."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from scipy import special

from hdcov_dask.analyses.collect import collect
from hdcov_dask.analyses.marginals import refuse_standardized
from hdcov_dask.analyses.results import html_card, text_card
from hdcov_dask.analyses.traces import trace_of_square
from hdcov_dask.core.errors import InputError, check_between
from hdcov_dask.core.options import Data, SampleDim

_TITLE = "Sampling plan for the ECDM test of sphericity"


@dataclass(frozen=True, kw_only=True, repr=False)
class SamplingPlan:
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
    """

    n_total: int
    n_pilot: int
    n_features: int
    min_effect: float
    alpha: float
    power: float
    trace_of_square: float

    @property
    def n_more(self) -> int:
        """The samples still to collect."""
        return self.n_total - self.n_pilot

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold."""
        return {"n_more": self.n_more, **asdict(self)}

    def _rows(self) -> dict[str, str]:
        return {
            "samples in all": f"{self.n_total:,}",
            "still to collect": f"{self.n_more:,}",
            "pilot samples x features": f"{self.n_pilot:,} x {self.n_features:,}",
            "pilot's tr(Sigma^2)": f"{self.trace_of_square:.6g}",
            "smallest effect": f"{self.min_effect:.6g}",
            "level": f"{self.alpha:g}",
            "power": f"{self.power:g}",
        }

    def __repr__(self) -> str:
        return text_card(_TITLE, self._rows())

    def _repr_html_(self) -> str:
        return html_card(_TITLE, self._rows())


def plan_sphericity(
    pilot: Data,
    *,
    min_effect: float | None = None,
    spike_exponent: float | None = None,
    alpha: float = 0.05,
    power: float = 0.9,
    sample_dim: SampleDim = None,
) -> SamplingPlan:
    """Find, from a pilot, the number of samples that gives `sphericity_test` a level and power.

    Give one of `min_effect` and `spike_exponent`. Both are in the data's own units.

    The scheme takes the statistic to vary as little with the departure as without. If one
    eigenvalue is the whole departure, it varies more and the power falls short: check the plan
    against that spectrum with `power`.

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
    if (min_effect is None) == (spike_exponent is None):
        raise InputError("Give exactly one of min_effect and spike_exponent.")
    if spike_exponent is None:
        factor, exponent = check_between("min_effect", min_effect, 0, math.inf), 0.0
    else:
        factor, exponent = 1.0, 2 * check_between("spike_exponent", spike_exponent, 0, 0.5)

    summary, design = collect(pilot, sample_dim=sample_dim)
    refuse_standardized(summary, design, need="The sphericity test")
    effect, square = factor * summary.n_features**exponent, trace_of_square(summary)
    needed = required_samples(square, effect, alpha=alpha, power=power)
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
    )


def required_samples(square: float, effect: float, *, alpha: float, power: float) -> float:
    """Return C of equation (4.1), given tr(Sigma^2) and Delta_L."""
    return 2 * float(special.ndtri(power) - special.ndtri(alpha)) * square / effect
