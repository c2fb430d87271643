"""What every result says of itself, and the result of a hypothesis test.

A report knows no analysis. It hands each one a `Study`, and lays out the findings, advice, tables,
figures and methods that the `Result` supplies. A hypothesis that is not rejected is never called
true.
"""

import html
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, MissingPackageError, WorkerError
from hdcov_dask.core.samples import label_text
from hdcov_dask.core.types import Ints
from hdcov_dask.readers.formulas import ModelTerm
from hdcov_dask.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")

_WIDTH = 80


class Table(NamedTuple):
    """Rows of text, whose first `n_labels` columns are words and the rest numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int
    note: str
    is_detail: bool = False
    """Whether it is for the specialist. A page folds it away, and a terminal leaves it out."""

    def __str__(self) -> str:
        return self.text("")

    def text(self, margin: str) -> str:
        """Align words to the left and numbers to the right."""
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "".join(
                "  " + (cell.ljust(width) if place < self.n_labels else cell.rjust(width))
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        ]
        lines = [margin + line.rstrip() for line in (printable(self.title), *lines)]
        return "\n".join([*lines, wrap(self.note, f"{margin}  ")])


class Figure(NamedTuple):
    """A figure of a report, which is drawn only if a page is written."""

    title: str
    caption: str
    draw: Callable[["Axes"], object]
    points: Sequence[tuple[float, float, str]] = ()
    """Places in the data's units, each with the name that a page shows on hover."""
    is_detail: bool = False


class Model(NamedTuple):
    """A formula's terms, and those of the covariates, for the samples that have all its values."""

    formula: str
    terms: Sequence[ModelTerm]
    rows: Ints
    covariates: Sequence[ModelTerm] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """What a report was asked, and what its analyses have found.

    Attributes
    ----------
    summary, design
        The data, and the samples' groups and covariates.
    within
        The same design, in which the strata, and groups too small for the covariance tests, are
        covariates.
    has_groups, grouped_by
        Whether groups were given, be it only one, and the coordinate that gave them, if any.
    model, strata
        The terms to test, and the pairs or blocks.
    top_features
        If the data may be read again, the terms whose features are ranked. Among them, None stands
        for the groups.
    methods, alpha, n_resamples, seed, progress
        The options of `report`.
    results
        Each analysis's result, or None, by its name in the report. Findings may refer to any.
    left_out
        Why each analysis that the data does not allow is missing.
    """

    summary: Summary
    design: Design
    within: Design
    has_groups: bool
    grouped_by: str | None
    model: Model | None
    strata: Design | None
    top_features: Sequence[str | None] | None
    progress: bool | None
    methods: Sequence[str]
    alpha: float
    n_resamples: int | None
    seed: int
    results: dict[str, Any] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def labels(self) -> list[str] | None:
        """Each sample's group as text, if there are several groups."""
        design = self.design
        return [str(design.names[code]) for code in design.codes] if design.n_groups > 1 else None

    @property
    def names(self) -> list[str]:
        """Each sample's name as text."""
        return [*map(label_text, self.summary.samples.to_numpy())]

    @property
    def n_permutations(self) -> int:
        """Those of one test. Many samples get fewer, but enough to reach the level."""
        usual = 9999 if self.summary.n_samples <= 500 else 999
        return self.n_resamples or max(usual, min(math.ceil(2 / self.alpha), 99_999))

    @property
    def within_strata(self) -> str:
        """The words that say how the samples were permuted."""
        return "" if self.strata is None else f" within {self.strata.n_groups:,} strata"

    @property
    def within_groups(self) -> str:
        """The words that say that each group or stratum has a mean of its own, if it has."""
        added_by = self.within.projector.added_by
        kinds = [
            kind
            for kind, own in {"groups": self.design, "strata": self.strata}.items()
            if own is not None and own.n_groups > 1 and not added_by(own.indicators).size
        ]
        return f" within {in_words(kinds)}" if kinds else ""

    def require_data(self) -> None:
        """Refuse a second pass from a summary that was loaded, added or made of a Gram matrix."""
        if self.summary._data is None:
            raise InputError("This summary does not hold the data: give the data itself instead.")

    def attempt(self, name: str, analysis: Callable[..., T], *args: Any, **kwargs: Any) -> T | None:
        """Run an analysis, or note why the data does not allow it."""
        try:
            return analysis(*args, **kwargs)
        except (WorkerError, MissingPackageError):
            raise  # no fault of the data, and the report would be short of what it could say
        except InputError as refusal:
            self.left_out[name] = str(refusal)
            return None


class Result(ABC):
    """The outcome of an analysis. Only `to_dict` is required of it."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return plain values that JSON can hold. A report pools those under the key "tests"."""

    def _card(self) -> tuple[str, Mapping[str, str]]:
        """Return the title and the rows with which it prints."""
        return type(self).__name__, {name: str(value) for name, value in self.to_dict().items()}

    def _findings(self, study: Study) -> Iterable[str]:
        """Say what was found, in paragraphs whose first sentence is the verdict."""
        return ()

    def _advice(self, study: Study) -> Iterable[str]:
        """Say what to use next."""
        return ()

    def _tables(self, study: Study) -> Iterable[Table]:
        return ()

    def _figures(self, study: Study) -> Iterable[Figure]:
        return ()

    def _methods(self, study: Study) -> Iterable[str]:
        """Say what was run, as a paper would, and cite `references.SOURCES` by their keys."""
        return ()

    def __repr__(self) -> str:
        title, rows = self._card()
        width = max(map(len, rows), default=0)
        lines = [title, *(f"  {name:<{width}}  {value}" for name, value in rows.items())]
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        title, rows = self._card()
        body = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
            for name, value in rows.items()
        )
        return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


@dataclass(frozen=True, kw_only=True, repr=False)
class TestResult(Result):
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
        How the p-value was found: ``"chi_square"``, ``"asymptotic"``, ``"monte_carlo"`` or
        ``"permutation"``.
    n_samples, n_features
        The size of the data.
    covariates
        The formula of those that were allowed for, or None.
    estimates
        Estimates behind the statistic, such as the effect size ``"delta"``.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(20, 500))
    >>> result = hd.identity_test(2 * x)
    >>> result.hypothesis, result.pvalue < 0.001
    ('identity', True)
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
    covariates: str | None = None
    estimates: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        numbers = (self.statistic, self.pvalue, self.log10_pvalue, *self.estimates.values())
        if not all(map(math.isfinite, numbers)):
            raise InputError(
                f"The {self.method} test of {self.hypothesis} has no finite value on this data. "
                "Rescale values of extreme size, and check that several features vary."
            )

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values that JSON can hold.

        Returns
        -------
        dict
            One entry for each attribute.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> result = hd.identity_test(2 * x)
        >>> result.to_dict()["method"]
        'ecdm'
        """
        return {
            "hypothesis": self.hypothesis,
            "method": self.method,
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "log10_pvalue": self.log10_pvalue,
            "calibration": self.calibration,
            "n_samples": self.n_samples,
            "n_features": self.n_features,
            "covariates": self.covariates,
            "estimates": dict(self.estimates),
        }

    def _card(self) -> tuple[str, dict[str, str]]:
        return f"Test of {self.hypothesis} ({self.method})", {
            "statistic": f"{self.statistic:.6g}",
            "p-value": f"{format_pvalue(self.log10_pvalue)} ({self.calibration})",
            "samples x features": f"{self.n_samples:,} x {self.n_features:,}",
            **given(self.covariates),
            **{name: f"{value:.6g}" for name, value in self.estimates.items()},
        }


def given(covariates: str | None) -> dict[str, str]:
    """Return the entry by which a result says that it is of the residuals from covariates."""
    return {} if covariates is None else {"covariates": covariates}


def format_pvalue(log10_pvalue: float) -> str:
    """Write a p-value from its logarithm. The digits of a far tail mean nothing, and are cut."""
    return "< 1e-300" if log10_pvalue < -300 else f"{10**log10_pvalue:.3g}"


def p_equals(log10_pvalue: float) -> str:
    """Write a p-value for a sentence: "p = 0.01" or "p < 1e-300"."""
    text = format_pvalue(log10_pvalue)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def no_proof(test: TestResult) -> str:
    """Say what a test that does not reject leaves open."""
    return f"That is no proof: a departure may be too small to see in {test.n_samples:,} samples."


def percent(share: float) -> str:
    """Write a share with the digits that matter."""
    return f"{round(100 * share, 1) + 0:.1f}%" if abs(share) < 0.0995 else f"{share:.0%}"


def in_words(items: Sequence[str], limit: int = 20) -> str:
    """List items as a sentence does: "a, b and c"."""
    *others, last = [*items[:limit], *[f"{len(items) - limit:,} more"] * (len(items) > limit)]
    return f"{', '.join(others)} and {last}" if others else last


def first_few(items: Sequence[str], separator: str, limit: int) -> str:
    """Join the first items, and count the rest."""
    rest = [f"and {len(items) - limit:,} more"] * (len(items) > limit)
    return separator.join([*items[:limit], *rest])


def wrap(paragraph: str, bullet: str) -> str:
    """Fit a paragraph to a terminal."""
    # `printable` leaves no NUL, so that can stand for the spaces of "p = 0.05", not to be broken.
    glued = re.sub(r"\bp ([=<]) ", "p\0\\1\0", printable(paragraph))
    return textwrap.fill(
        glued,
        _WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    ).replace("\0", " ")


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
