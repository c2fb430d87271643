"""Which terms of a linear model change the mean, by how much, and in which features."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.analyses import export, plotting
from hdcov_dask.analyses.collect import open_study, summary_of
from hdcov_dask.analyses.means import effects
from hdcov_dask.analyses.means.results import TermResult
from hdcov_dask.analyses.means.terms import (
    PosedTerm,
    find_term,
    permutation_fields,
    permute_term,
    pose,
)
from hdcov_dask.analyses.resampling import Seed, seed_of
from hdcov_dask.analyses.results import Result, Table, format_pvalue
from hdcov_dask.core.errors import InputError, check_count
from hdcov_dask.core.options import Data, Groups, SampleDim, Sheet
from hdcov_dask.core.storage import StrPath, check_target
from hdcov_dask.core.types import Floats
from hdcov_dask.engine.second_pass import reopen
from hdcov_dask.readers.formulas import terms_of
from hdcov_dask.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def anova(
    data: Data,
    formula: str,
    *,
    design: Sheet = None,
    strata: Groups = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    sample_dim: SampleDim = None,
) -> AnovaResult:
    """Test whether each term of a formula changes the mean, given the other terms.

    Parameters
    ----------
    data
        The data, or its `Summary`.
    formula
        The right side of a formula over the sample coordinates, such as
        ``"condition * sex + C(batch) + age"``. Text is a factor, a number has a slope, and a date
        is a trend in years. ``time.month`` and ``harmonics(time, 2)`` are seasonal cycles. The
        formula is evaluated as Python, so never take it from someone you do not trust.
    design
        A sample sheet, as in `summarize`.
    strata
        The pairs or blocks: one label a sample, or the name of a sample coordinate. Each has a
        mean of its own, and samples are permuted only within them.
    n_resamples
        The number of permutations. If no more than this differ, each is used once.
    rng
        A seed or a `numpy.random.Generator`.
    sample_dim
        The dimension of the samples, as in `summarize`.

    Returns
    -------
    AnovaResult
        Its ``table`` has each term's p-value and share of the variance, and ``effects(term)``
        tells which features differ.

    Notes
    -----
    The tests are of type II: a term is given all others but the interactions that contain it. As in
    `mean_test`, each looks both with and without the strong spikes, and allows for samples that
    differ in spread.

    References
    ----------
    Chen and Qin (2010), "A two-sample test for high-dimensional data with applications to gene-set
    testing".

    Westfall and Young (1993), "Resampling-Based Multiple Testing".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> sheet = {"diet": ["lean", "rich"] * 12, "batch": np.repeat(list("abc"), 8)}
    >>> x = rng.normal(size=(24, 2000)) + rng.normal(size=(3, 2000)).repeat(8, axis=0)
    >>> x[1::2, :20] += 3
    >>> result = hd.anova(x, "diet + batch", design=sheet, n_resamples=999, rng=0)
    >>> result["diet"].pvalue, result["batch"].df
    (0.001, 2)
    >>> result.table["share"].round(1).to_dict()
    {'diet': 0.0, 'batch': 0.4}
    >>> bool((result.top("diet", 5).index < 20).all())
    True
    """
    n_resamples, seed = check_count("n_resamples", n_resamples, 1), seed_of(rng)
    opened, blocks = open_study(data, formula, strata, design=design, sample_dim=sample_dim)
    terms = terms_of(formula, opened.samples)
    posed = [pose(term, [own for own in terms if own is not term], blocks) for term in terms]
    summary = summary_of(opened, posed[0].question.whole)
    return permute_terms(summary, formula, posed, n_resamples, seed)


def permute_terms(
    summary: Summary, formula: str, posed: Sequence[PosedTerm], n_resamples: int, seed: int
) -> AnovaResult:
    """Test terms that have been set against each other."""
    blocks = posed[0].question.strata
    tests = {}
    for term in posed:
        found, estimates, least = permute_term(summary, term, None, n_resamples, seed)
        tests[term.name] = TermResult(
            term=term.name,
            df=term.question.df,
            n_samples=summary.n_samples,
            n_features=summary.n_features,
            _floor=least,
            **permutation_fields(found, estimates),
        )
    return AnovaResult(
        formula=formula,
        tests=tests,
        n_strata=None if blocks is None else blocks.n_groups,
        n_resamples=n_resamples,
        seed=seed,
        _summary=summary,
        _posed={term.name: term for term in posed},
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AnovaResult(Result):
    """The tests of a formula's terms. ``result["condition"]`` is that of one.

    Attributes
    ----------
    formula, n_strata
        The formula, and the number of strata or None.
    tests
        Each term's `TestResult`, by its name.
    n_resamples, seed
        The permutations that were asked for, and the `rng` that reproduces them.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(20, 500))
    >>> x[1::2, 7] += 5
    >>> sheet = {"diet": ["lean", "rich"] * 10}
    >>> result = hd.anova(x, "diet", design=sheet, n_resamples=99, rng=0)
    >>> list(result), result["diet"].df
    (['diet'], 1)
    """

    formula: str
    tests: Mapping[str, TermResult]
    n_strata: int | None
    n_resamples: int
    seed: int
    _summary: Summary
    _posed: Mapping[str, PosedTerm]
    _maxima: dict[tuple[str, int], Floats] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each term: ``df``, ``statistic``, ``pvalue`` and ``share``.

        The share is of the total variance, without what the term would explain by chance, and so
        can be negative. Variance that two terms could both explain is in the share of neither.
        """
        rows = [(t.df, t.statistic, t.pvalue, t.estimates["share"]) for t in self.tests.values()]
        index = pd.Index([*self.tests], name="term")
        return pd.DataFrame(rows, index, ["df", "statistic", "pvalue", "share"])

    def __getitem__(self, term: str) -> TermResult:
        return self.tests[find_term(term, self.tests)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tests)

    def effects(self, term: str, data: Data = None, **options: Any) -> xr.Dataset:
        """Return each feature's ``estimate``, ``statistic`` and ``pvalue``, on the data's grid.

        The first call for a term reads the data, to find how large a statistic any feature reaches
        by chance. The maps are lazy, and computing them reads it once more.

        Parameters
        ----------
        term
            A row of `table`.
        data
            For a loaded or added summary, the data that it was made of.
        **options
            ``n_resamples``, by default that of `anova`; ``progress``; and with `data`, the options
            of `summarize` that a saved summary does not keep, such as `weights`.

        Returns
        -------
        xarray.Dataset
            The estimate is the least-squares coefficient, in the units that were analysed: after
            any weights and standardizing. The statistic is t. A term with several coefficients has
            them along the dimension ``"coefficient"``, and F. The p-value is family-wise: the
            chance that any feature with no effect has a statistic as large.

        References
        ----------
        Westfall and Young (1993), "Resampling-Based Multiple Testing".

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[1::2, 7] += 5
        >>> sheet = {"diet": ["lean", "rich"] * 10}
        >>> result = hd.anova(x, "diet", design=sheet, n_resamples=99, rng=0)
        >>> np.flatnonzero(result.effects("diet")["pvalue"] < 0.05)
        array([7])
        """
        posed, maps, maxima = self._maps(term, data, **options)
        return effects.as_dataset(maps, posed, maxima)

    def top(self, term: str, n: int = 10, data: Data = None, **options: Any) -> pd.DataFrame:
        """Return the `effects` of the `n` features with the largest statistics, by their labels.

        Parameters
        ----------
        term
            A row of `table`.
        n
            The number of features.
        data, **options
            As in `effects`.

        Returns
        -------
        pandas.DataFrame
            A row for each, largest first: ``estimate``, ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[1::2, 7] += 5
        >>> sheet = {"diet": ["lean", "rich"] * 10}
        >>> result = hd.anova(x, "diet", design=sheet, n_resamples=99, rng=0)
        >>> result.top("diet", 1)["pvalue"].to_dict()
        {7: 0.01}
        """
        n = check_count("n", n, 1)
        posed, maps, _ = self._maps(term, data, **options)
        return effects.top_features(maps, posed, n)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each term's share of the variance, with its p-value.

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
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[1::2, 7] += 5
        >>> sheet = {"diet": ["lean", "rich"] * 10}
        >>> result = hd.anova(x, "diet", design=sheet, n_resamples=99, rng=0)
        >>> result.plot(ax=Figure().add_subplot()).get_xlabel()
        'Share of the variance (%)'
        """
        ax, tests = plotting.axes_or_new(ax), self.tests.values()
        bars = ax.barh(range(len(tests)), 100 * self.table["share"], color=plotting.BLUE)
        ax.bar_label(bars, [f" p = {format_pvalue(test.log10_pvalue)} " for test in tests])
        ax.set_yticks(range(len(tests)), [*map(plotting.shorten, self)], **plotting.LITERAL)
        ax.set_xlabel("Share of the variance (%)")
        ax.use_sticky_edges = bool((self.table["share"] >= 0).all())
        ax.margins(x=0.5)
        ax.invert_yaxis()
        return ax

    def plot_effects(
        self,
        term: str,
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        data: Data = None,
        **options: Any,
    ) -> Axes:
        """Draw the statistic of `effects` over the features, and mark where p is at most 0.05.

        A volume is seen along its last dimensions.

        Parameters
        ----------
        term
            A row of `table`.
        ax
            Where to draw. By default in a new figure.
        variable
            Which of a Dataset's variables to draw.
        data, **options
            As in `effects`.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes that were drawn in.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[1::2, 7] += 5
        >>> sheet = {"diet": ["lean", "rich"] * 10}
        >>> result = hd.anova(x, "diet", design=sheet, n_resamples=99, rng=0)
        >>> result.plot_effects("diet", ax=Figure().add_subplot()).get_ylabel()
        't'
        """
        posed, maps, maxima = self._maps(term, data, **options)
        statistic = plotting.one_field(maps.isel(coefficient=-2), variable, keep_peaks=True)
        return plotting.draw_field(
            plotting.axes_or_new(ax),
            statistic,
            f"Effect of {plotting.shorten(posed.name, 40)}",
            label="t" if posed.question.df == 1 else "F",
            bar=effects.critical_value(posed, maxima, 0.05),
        )

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write `table`.

        Parameters
        ----------
        path
            A ``.csv`` file or a ``.zarr`` store.
        overwrite
            Whether to replace what is there.

        Examples
        --------
        >>> import pandas as pd
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[1::2, 7] += 5
        >>> sheet = {"diet": ["lean", "rich"] * 10}
        >>> result = hd.anova(x, "diet", design=sheet, n_resamples=99, rng=0)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/terms.csv"
        ...     result.save(path)
        ...     list(pd.read_csv(path))
        ['term', 'df', 'statistic', 'pvalue', 'share']
        """
        export.write(path, self.table.to_xarray(), overwrite=overwrite)

    def save_effects(
        self,
        path: StrPath,
        term: str,
        data: Data = None,
        *,
        overwrite: bool = False,
        **options: Any,
    ) -> None:
        """Compute `effects`, and write them.

        Parameters
        ----------
        path
            A ``.zarr`` store, which is written in flat memory; a ``.csv`` file with a row for each
            feature, largest first; or for NIfTI data a ``.nii`` or ``.nii.gz`` image.
        term
            A row of `table`.
        overwrite
            Whether to replace what is there.
        data, **options
            As in `effects`.

        Examples
        --------
        >>> import pandas as pd
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[1::2, 7] += 5
        >>> sheet = {"diet": ["lean", "rich"] * 10}
        >>> result = hd.anova(x, "diet", design=sheet, n_resamples=99, rng=0)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/effects.csv"
        ...     result.save_effects(path, "diet")
        ...     pd.read_csv(path).shape
        (500, 4)
        """
        if not re.search(r"\.(zarr|csv|nii|nii\.gz)$", Path(path).name, re.IGNORECASE):
            raise InputError(
                f"{path} must end in .zarr, .csv or .nii(.gz), which chooses the format."
            )
        check_target(path, overwrite=overwrite)
        posed, maps, maxima = self._maps(term, data, **options)
        if Path(path).suffix.lower() != ".csv":
            export.write_maps(path, effects.as_dataset(maps, posed, maxima), overwrite=overwrite)
            return
        table = effects.top_features(maps, posed, self._summary.n_features)
        export.write_csv(path, table.reset_index(allow_duplicates=True), overwrite=overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values that JSON can hold.

        Returns
        -------
        dict
            ``"formula"``, ``"n_strata"``, ``"seed"``, and each term's test under ``"tests"``.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> import numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 500))
        >>> x[1::2, 7] += 5
        >>> sheet = {"diet": ["lean", "rich"] * 10}
        >>> result = hd.anova(x, "diet", design=sheet, n_resamples=99, rng=0)
        >>> result.to_dict()["tests"][0]["term"]
        'diet'
        """
        tests = [test.to_dict() for test in self.tests.values()]
        return {
            "formula": self.formula,
            "n_strata": self.n_strata,
            "seed": self.seed,
            "tests": tests,
        }

    def __repr__(self) -> str:
        rows = [
            [name, str(t.df), f"{t.statistic:.4g}", format_pvalue(t.log10_pvalue), _percent(t)]
            for name, t in self.tests.items()
        ]
        note = (
            "Each term is tested given the others, by permutation. Its share of the variance is "
            "unbiased, and so can be negative."
        )
        header = ["term", "df", "statistic", "p-value", "share"]
        return str(Table(self._card()[0], header, rows, 1, note))

    def _card(self) -> tuple[str, dict[str, str]]:
        summary, within = self._summary, f", in {self.n_strata} strata" * bool(self.n_strata)
        size = f"{summary.n_samples:,} samples x {summary.n_features:,} features{within}"
        return f"Analysis of variance of {size}", {
            name: f"p = {format_pvalue(test.log10_pvalue)}, {_percent(test)} of the variance"
            for name, test in self.tests.items()
        }

    def _maps(
        self,
        term: str,
        data: Data,
        *,
        n_resamples: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> tuple[PosedTerm, xr.DataArray | xr.Dataset, Floats]:
        posed, asked = self._posed[find_term(term, self.tests)], n_resamples
        key = (
            posed.name,
            self.n_resamples if asked is None else check_count("n_resamples", asked, 1),
        )
        own = reopen(self._summary, data, options)
        if key not in self._maxima:
            self._maxima[key] = effects.null_maxima(own, posed, key[1], self.seed, progress)
        elif not own.is_certain:
            own.run(progress=progress)
        return posed, effects.effect_maps(own, posed, self._maxima[key]), self._maxima[key]


def _percent(test: TermResult) -> str:
    return f"{np.round(100 * test.estimates['share'], 2) + 0:.3g}%"
