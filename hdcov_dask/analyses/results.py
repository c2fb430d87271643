"""The result of a hypothesis test."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from hdcov_dask.core.errors import InputError


@dataclass(frozen=True, kw_only=True, repr=False)
class TestResult:
    """The outcome of a hypothesis test.

    Attributes
    ----------
    hypothesis
        What was tested, such as ``"identity"`` or ``"sphericity"``.
    method
        The test that was used.
    statistic
        Its statistic. Large values speak against the hypothesis.
    pvalue, log10_pvalue
        The p-value, and its logarithm, which stays finite where the p-value underflows to zero.
    calibration
        How the p-value was found: ``"asymptotic"``, ``"monte_carlo"`` or ``"permutation"``.
    n_samples, n_features
        The size of the data.
    estimates
        Estimates behind the statistic, such as the effect size ``"delta"``.
    """

    __test__: ClassVar[bool] = False  # pytest would collect the class for its name

    hypothesis: str
    method: str
    statistic: float
    pvalue: float
    log10_pvalue: float
    calibration: str = "asymptotic"
    n_samples: int
    n_features: int
    estimates: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        numbers = (self.statistic, self.pvalue, self.log10_pvalue, *self.estimates.values())
        if not all(map(math.isfinite, numbers)):
            raise InputError(
                f"The {self.method} test of {self.hypothesis} has no finite value on this data. "
                "Rescale values of extreme size, and check that several features vary."
            )

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold."""
        return {
            "hypothesis": self.hypothesis,
            "method": self.method,
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "log10_pvalue": self.log10_pvalue,
            "calibration": self.calibration,
            "n_samples": self.n_samples,
            "n_features": self.n_features,
            "estimates": dict(self.estimates),
        }

    def _rows(self) -> dict[str, str]:
        return {
            "statistic": f"{self.statistic:.6g}",
            "p-value": f"{format_pvalue(self.log10_pvalue)} ({self.calibration})",
            "samples x features": f"{self.n_samples:,} x {self.n_features:,}",
            **{name: f"{value:.6g}" for name, value in self.estimates.items()},
        }

    def _title(self) -> str:
        return f"Test of {self.hypothesis} ({self.method})"

    def __repr__(self) -> str:
        return text_card(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._rows())


def format_pvalue(log10_pvalue: float) -> str:
    """Write a p-value from its logarithm. The digits of a far tail mean nothing, and are cut."""
    return "< 1e-300" if log10_pvalue < -300 else f"{10**log10_pvalue:.3g}"


def text_card(title: str, rows: Mapping[str, str]) -> str:
    """Lay out a result for a terminal."""
    width = max(map(len, rows))
    lines = [title, *(f"  {name:<{width}}  {value}" for name, value in rows.items())]
    return "\n".join(map(printable, lines))


def html_card(title: str, rows: Mapping[str, str]) -> str:
    """Lay out a result for a notebook."""
    body = "".join(
        f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
        for name, value in rows.items()
    )
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
