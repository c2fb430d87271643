"""The summary: all that the analyses need to know of the data, in O(N^2) numbers."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any, TypeGuard, TypeVar, cast

import numpy as np
import xarray as xr

from hdcov_dask.core.design import MIN_SAMPLES, Design
from hdcov_dask.core.errors import InputError, check_count, warn
from hdcov_dask.core.options import Groups
from hdcov_dask.core.samples import join_samples, numbered_samples, positions_of, take_samples
from hdcov_dask.core.storage import StrPath
from hdcov_dask.core.types import Floats, Ints
from hdcov_dask.maths.gram import centre, is_positive_semidefinite
from hdcov_dask.maths.independence import look_alike
from hdcov_dask.summary import stored
from hdcov_dask.summary.audit import Audit, join_audits, judge_samples
from hdcov_dask.summary.averaging import Averaging, averaged_design, blocks_of
from hdcov_dask.summary.terms import MOMENTS, U_SCALES, Fingerprint, Grid, Origin, Term, key_for

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What one pass leaves of the data. Make one with `summarize` or `Summary.from_gram`.

    Summaries of the same samples over different features add with ``+``. The same features are
    refused a second time.

    Attributes
    ----------
    gram
        The N x N inner products of the samples, each less the mean of all. Read-only.
    n_features
        The number of features, without those that were dropped.
    samples
        The samples' names, with their coordinates.
    audit
        How the data was read, and what was doubtful in it.
    """

    gram: Floats
    n_features: int
    samples: xr.DataArray
    audit: Audit
    _origin: Origin | None = None
    _terms: Mapping[str, Term] = field(default_factory=dict)
    _lost: Mapping[str, str] = field(default_factory=dict)  # term -> the operation that lost it
    _options: Mapping[str, Any] = field(default_factory=dict)  # those that shaped the features
    _design: Design | None = None  # that of the pass, whose residuals the audit judges
    _averaging: Averaging | None = None  # if the samples are means of those of the data
    _fingerprints: tuple[Fingerprint, ...] = ()  # of each part of the features, where known
    _grid: Grid | None = None  # that of the features, which the keys of the terms refer to
    _data: Any = None  # the engine's handle on the data, for a second pass; never stored
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if not np.isfinite(self.gram.trace()):
            raise InputError("The data's squares overflow float64: divide it by a constant.")
        if not self.gram.trace() > 0:
            raise InputError(
                "The data has no variance: all samples are identical. Check that it is the "
                "right variable, and that the store was written in full."
            )
        self.gram.flags.writeable = False

    @property
    def n_samples(self) -> int:
        """The number of samples, N."""
        return len(self.gram)

    @classmethod
    def from_gram(cls, gram: Any, n_features: int) -> "Summary":
        """Make a summary from the N x N matrix ``X @ X.T``, whether or not X was centred.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(10, 500))
        >>> Summary.from_gram(x @ x.T, n_features=500)
        <Summary of 10 samples x 500 features>
        """
        n_features = check_count("n_features", n_features, 2)
        given = _checked_gram(gram)
        centred = centre(given)
        if not is_positive_semidefinite(centred, scale=given.trace()):
            raise InputError(
                "gram has negative eigenvalues, so it holds no inner products: pass X @ X.T "
                "in float64, not distances."
            )
        with_mean = given.mean(axis=1)
        # A matrix that came centred has forgotten where the origin was.
        has_origin = np.abs(with_mean).max() > 1e-12 * given.diagonal().mean()
        origin = Origin(with_mean - with_mean.mean(), with_mean.mean()) if has_origin else None
        samples = numbered_samples(len(given))
        return cls(
            centred, n_features, samples, Audit(orientation="given as a Gram matrix"), origin
        )

    def select(self, samples: Collection[Any]) -> "Summary":
        """Return the summary of some samples, given as a boolean mask or as positions.

        Terms summed feature by feature (the diagonal and block tests, the kurtosis) cannot be
        cut down without the data. A test that needs one says so.
        """
        positions = positions_of(samples, self.samples)
        gram = centre(self.gram[np.ix_(positions, positions)])
        if gram.trace() <= 1e-10 * self.gram.diagonal()[positions].sum():
            raise InputError(
                "The selected samples have no variance, to rounding: they are identical, or a "
                "huge value in another sample has swamped their differences. Then read the data "
                "again without it, with drop_samples or missing_value."
            )
        chosen, before = take_samples(self.samples, positions), self._averaging
        design = self._design and self._design.select(positions)
        return self._derive(
            "select",
            {key: term.select(positions) for key, term in self._terms.items()},
            gram=gram,
            samples=chosen,
            audit=judge_samples(self.audit, gram, chosen, design),
            _design=design,
            _origin=self._origin and self._origin.select(positions, self.gram),
            _averaging=before and before._replace(weights=before.weights[positions]),
        )

    def average(self, by: Groups | int) -> "Summary":
        """Return the summary with one sample for each label: the mean of those that have it.

        Technical replicates and the months of one year are no independent samples, but their means
        are. Coordinates that have one value for each label stay, and dates are averaged. Terms are
        lost as in `select`. PCA's maps and the effects of `anova` are those of the means.

        Parameters
        ----------
        by
            One label a sample; a sample coordinate, also as ``"time.year"``; a list of coordinates;
            or a number of successive samples.

        Returns
        -------
        Summary
            Its samples are named by the labels, in order of first appearance.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> x = np.random.default_rng(0).normal(size=(12, 500))
        >>> hd.summarize(x).average(list("aabbccddeeff"))
        <Summary of 6 samples x 500 features>
        """
        blocks, samples = blocks_of(by, self.samples)
        weights = (blocks.indicators / blocks.sizes).T
        gram = centre(weights @ self.gram @ weights.T)
        if gram.trace() <= 1e-10 * (weights @ self.gram.diagonal()).sum():
            raise InputError(
                "The averages have no variance, to rounding: the data was centred within these "
                "labels. Average over others, or use the data as it was before."
            )
        gram, before = (gram + gram.T) / 2, self._averaging
        design = self._design and averaged_design(self._design, blocks, weights)
        return self._derive(
            "average",
            {key: term.mixed(weights.dot) for key, term in self._terms.items()},
            gram=gram,
            samples=samples,
            audit=judge_samples(self.audit, gram, samples, design),
            _design=design,
            _origin=self._origin and self._origin.average(weights, self.gram),
            _averaging=Averaging(before.names, weights @ before.weights)
            if before
            else Averaging(self.samples.to_numpy(), weights),
        )

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        samples = join_samples(self.samples, other.samples)
        _check_belong_together(self, other)
        gram, designs = self.gram + other.gram, [*filter(None, (self._design, other._design))]
        design = reduce(Design.crossed, designs) if designs else None
        terms: dict[str, Term | None] = dict.fromkeys([*self._terms, *other._terms])
        for key in self._terms.keys() & other._terms.keys():
            terms[key] = self._terms[key].join(other._terms[key])
        audit = join_audits(self.audit, other.audit)

        def differ_in_a_part(these: Ints, those: Ints) -> bool:
            return not all(look_alike(part.gram, these, those).all() for part in (self, other))

        return self._derive(
            "+",
            terms,
            gram=gram,
            n_features=self.n_features + other.n_features,
            samples=samples,
            audit=judge_samples(audit, gram, samples, design, differ_in_a_part),
            _origin=self._origin and other._origin and self._origin.join(other._origin),
            _options={k: v for k, v in self._options.items() if other._options.get(k) == v},
            _design=design,
            _fingerprints=self._fingerprints + other._fingerprints,
            _data=None,
        )

    def __radd__(self, other: int) -> "Summary":
        """Let the built-in `sum` start from zero."""
        return self if other == 0 else NotImplemented

    def distances(self) -> Floats:
        """Return the N x N Euclidean distances between the samples.

        scikit-learn takes them with ``metric="precomputed"``, and SciPy after
        `scipy.spatial.distance.squareform`.
        """
        norms = self.gram.diagonal()
        distances: Floats = np.sqrt(np.maximum(norms[:, None] + norms - 2 * self.gram, 0))
        return distances

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the summary as a zarr group that `load_summary` and xarray open.

        The group appears whole or not at all. An earlier summary at `path` is replaced;
        any other file or store only with `overwrite`.
        """
        stored.write(self, path, overwrite=overwrite or is_saved_summary(path))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_data": None, "_memo": {}}  # a pickle holds no data

    def __repr__(self) -> str:
        kinds = sorted({key.partition(":")[0] for key in self._terms} - {MOMENTS, U_SCALES})
        extras = f", with terms for {', '.join(kinds)}" if kinds else ""
        return f"<Summary of {self.n_samples:,} samples x {self.n_features:,} features{extras}>"

    def _derive(self, how: str, terms: Mapping[str, Term | None], **changes: Any) -> "Summary":
        kept = {key: term for key, term in terms.items() if term is not None}
        lost = {**self._lost, **dict.fromkeys(terms.keys() - kept.keys(), how)}
        return replace(self, _terms=kept, _lost=lost, **changes)


def load_summary(path: StrPath) -> Summary:
    """Open a summary that `Summary.save` wrote, with this or any earlier version.

    Parameters
    ----------
    path
        The local folder.

    Returns
    -------
    Summary
        It serves every analysis. What has a value for each feature needs the data too.

    Examples
    --------
    >>> import tempfile
    >>> import hdcov_dask as hd
    >>> import numpy as np
    >>> summary = hd.summarize(np.random.default_rng(0).normal(size=(10, 500)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     summary.save(f"{folder}/summary.zarr")
    ...     hd.load_summary(f"{folder}/summary.zarr")
    <Summary of 10 samples x 500 features>
    """
    return Summary(**stored.read(path))


def is_saved_summary(data: object) -> TypeGuard[StrPath]:
    """Tell whether `data` is the path of a saved summary."""
    return isinstance(data, str | Path) and stored.is_summary(data)


def find_term(summary: Summary, key: str, design: Design) -> Term | None:
    """Return a term of the pass, if the summary holds it for this design."""
    term = summary._terms.get(key_for(key, design))
    return term if term is not None and term.serves(design) else None


def require_term(
    summary: Summary, key: str, design: Design, *, need: str, spelled: str = ""
) -> Term:
    """Return a term of the pass, or show the call that collects it.

    `need` says who asks, and `spelled` is the structure as one writes it in that call.
    """
    if (term := find_term(summary, key, design)) is not None:
        return term
    if (key := key_for(key, design)) in summary._terms:
        cause = "holds for other groups" if design.n_groups > 1 else "holds only split by groups"
        cause = "holds for other covariates or groups" if design.has_covariates else cause
    elif key in summary._lost:
        cause = f"lost in `{summary._lost[key]}`, which cannot carry it"
    else:
        cause = "does not hold"
    options = [
        f", structures=[{spelled}]" if spelled else "",
        ", groups=groups" * (design.n_groups > 1),
        f", covariates={design.formula!r}" * design.has_covariates,
    ]
    data = "averaged_data" if summary._averaging else "data"
    raise InputError(
        f"{need} needs a term that this summary {cause}. "
        f"Read the data with hd.summarize({data}{''.join(options)})."
    )


def judged_by(summary: Summary, design: Design) -> Summary:
    """Return the summary with an audit of the residuals of this design."""
    if summary._design == design:
        return summary
    judge = partial(judge_samples, summary.audit, summary.gram, summary.samples, design)
    return relabelled(summary, audit=memo(summary, ("audit", design), judge), _design=design)


def relabelled(summary: Summary, **changes: Any) -> Summary:
    """Change what the Gram matrix does not depend on, and keep what was computed of that."""
    changed = replace(summary, **changes)
    object.__setattr__(changed, "_memo", summary._memo)
    return changed


def uncentred_gram(summary: Summary) -> Floats:
    """Return the inner products of the samples about the data's own origin."""
    if summary._origin is None:
        raise InputError(
            "This summary came from a centred Gram matrix and does not know the origin: "
            "give Summary.from_gram the uncentred X @ X.T, or use hd.summarize(data)."
        )
    return summary._origin.restore(summary.gram)


def memo(summary: Summary, key: Hashable, compute: Callable[[], T]) -> T:
    """Compute something of a summary once, such as the eigenvalues that many tests share."""
    if key not in summary._memo:
        summary._memo[key] = compute()
    return cast("T", summary._memo[key])


def _check_belong_together(left: Summary, right: Summary) -> None:
    """Refuse features that would count twice, and warn of those that were scaled differently."""
    ours, theirs = (
        {*own, tuple(map(sum, zip(*own, strict=True)))} - {(), (0, 0, 0)}
        for own in (left._fingerprints, right._fingerprints)
    )
    difference = np.abs(left.gram - right.gram).max()
    if ours & theirs or difference <= 1e-10 * left.gram.diagonal().mean():
        raise InputError(
            "Both summaries hold the same features, which would count twice and make every "
            "p-value wrong: add each part of the data once."
        )
    for how in ("standardized", "weighted", "normalized"):
        if getattr(left.audit, how) != getattr(right.audit, how):
            warn(
                f"One summary is of {how} features and the other is not, so their scales may "
                "differ and one may decide every result. Unless that is meant, read both alike."
            )


def _checked_gram(gram: Any) -> Floats:
    given = np.asarray(gram)
    if given.dtype.kind not in "iuf" or given.ndim != 2 or len(given) != given.shape[1]:
        raise InputError(
            f"gram must be a square matrix of real numbers, got shape {given.shape} and dtype "
            f"{given.dtype}. For a data matrix use hd.summarize."
        )
    if len(given) < MIN_SAMPLES:
        raise InputError(f"At least {MIN_SAMPLES} samples are needed, but gram has {len(given)}.")
    given = given.astype(np.float64)
    if not np.isfinite(given).all():
        raise InputError("gram holds NaN or infinity: remove the missing values from the data.")
    if np.abs(given - given.T).max() > 1e-8 * np.abs(given).max():
        raise InputError("gram is not symmetric: pass X @ X.T, with the samples as rows of X.")
    symmetric: Floats = (given + given.T) / 2
    return symmetric
