"""From a formula over the sample coordinates to the columns of a linear model, by formulaic.

Only the text that the user typed is evaluated. The coordinates' names and values reach formulaic
as data, and are never written into a formula.
"""

import difflib
import re
import shlex
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.core.design import Design
from hdcov_dask.core.errors import InputError, listing, warn
from hdcov_dask.core.labels import coordinate, is_missing
from hdcov_dask.core.options import names_in
from hdcov_dask.core.samples import as_option, label_text, narrowed
from hdcov_dask.core.types import Array, Floats
from hdcov_dask.readers.tables.names import is_number_like

_MOST_CODES = 12
"""Up to this many different whole numbers may well stand for batches."""
_MOST_DROPPED = 30


class ModelTerm(NamedTuple):
    """One term of a formula, with its columns and their names."""

    name: str
    factors: frozenset[str]
    columns: Floats
    column_names: tuple[str, ...]

    @property
    def variables(self) -> set[str]:
        """The words for its coordinates, which ``age`` and ``I(age**2)`` have in common."""
        return {name for factor in self.factors for name in names_in(factor)}


def harmonics(years: Any, n: int = 2) -> dict[str, Floats]:
    """Return the sines and cosines of a seasonal cycle, for dates as formulas see them."""
    angles = 2 * np.pi * (np.asarray(years, dtype=np.float64) % 1)
    waves = {"sin": np.sin, "cos": np.cos}
    return {f"{name}{k}": f(k * angles) for k in range(1, n + 1) for name, f in waves.items()}


def years(dates: Any) -> Floats:
    """Return dates as years with their fractions. Text must be written as 2001-12-31 is."""
    dates = [day.start_time if isinstance(day, pd.Period) else day for day in np.asarray(dates)]
    return xr.DataArray(pd.to_datetime(dates, format="ISO8601")).dt.decimal_year.to_numpy()


_FUNCTIONS = {"harmonics": harmonics, "years": years}


def in_formula(name: str) -> str:
    """Write a coordinate's name as a formula takes it."""
    return name if all(map(str.isidentifier, name.split("."))) else f"`{name}`"


def terms_of(formula: str, samples: xr.DataArray) -> list[ModelTerm]:
    """Evaluate the right side of a formula. The intercept is always there, and is no term."""
    variables = _variables(formula, samples)
    matrix = _model_matrix(formula, variables)
    bare = {factor.expr for term in matrix.model_spec.terms for factor in term.factors}
    for name in filter(bare.__contains__, variables):
        _doubt_kind(name, variables[name])
    return [*_terms(matrix, samples)]


def columns_for(formula: str, samples: xr.DataArray, others: xr.DataArray) -> Floats:
    """Evaluate a formula for other samples, with the levels and scales that it has for these."""
    known, variables = _variables(formula, samples), _variables(formula, others)
    for name, old in known.items():
        if isinstance(old, pd.Categorical):
            cells = [*map(_level, np.asarray(variables[name]).tolist())]
            if unknown := sorted({*cells} - {*old.categories}):
                raise InputError(
                    f"The new samples have {name!r} of {listing(unknown)}, whose effect is not "
                    f"known: the original ones have {listing(old.categories)}. Leave these out."
                )
            variables[name] = pd.Categorical(cells, old.categories)
        elif isinstance(variables[name], pd.Categorical):
            raise InputError(f"The new samples' {name!r} must be numbers, as it was before.")
    fitted, frames = _model_matrix(formula, known), [*map(pd.DataFrame, (known, variables))]
    remedy = "It served for the original samples: leave out new ones that lie beyond their range."
    with _explained(formula, remedy):
        matrix, together = (
            fitted.model_spec.get_model_matrix(frame, context=_FUNCTIONS)
            for frame in (frames[1], pd.concat(frames, ignore_index=True))
        )
    columns = np.hstack([term.columns for term in _terms(matrix, others)])
    if not np.allclose(together, np.vstack([fitted, matrix]), rtol=1e-9, atol=1e-12):
        raise InputError(
            f"In {formula!r} a sample's value depends on the other samples, as with a mean or a "
            "median, and so would be another for the new ones. Write that number out, or use "
            "center(x) or scale(x), which remember it."
        )
    return columns


def _model_matrix(formula: str, variables: Mapping[str, Any]) -> Any:
    from formulaic import Formula, SimpleFormula  # here, since most passes have no use for it

    # Within a call, Python would take "time.month" for an attribute.
    dotted = "|".join(re.escape(name) for name in variables if "." in name) or "$^"
    text = re.sub(rf"`[^`]*`|(?<![\w.])({dotted})(?![\w.])", _quoted, formula)
    with _explained(formula):
        parsed = Formula(text)
    if not isinstance(parsed, SimpleFormula):
        raise InputError(
            f"The formula {formula!r} has several parts. Give only its right side, such as "
            '"condition + batch": the data is the left side, and pairs or blocks are strata.'
        )
    if not (terms := [term for term in parsed if term.degree]) or not variables:
        raise InputError(f"The formula {formula!r} has no term: name a sample coordinate in it.")
    if any("^" in f.expr and f.expr not in variables for term in terms for f in term.factors):
        raise InputError(f"The formula {formula!r} has ^ within a call: for a power, write **.")
    with _explained(formula):
        return Formula(["1", *terms]).get_model_matrix(
            pd.DataFrame(variables), context=_FUNCTIONS, na_action="ignore", output="numpy"
        )


def with_covariates(design: Design, covariates: str | None, samples: xr.DataArray) -> Design:
    """Add the covariates of a formula to a design."""
    if covariates is None:
        return design
    columns = np.hstack([term.columns for term in terms_of(covariates, samples)])
    design = design.adjusted(columns, covariates)
    require_residuals(design, f"The terms {covariates!r}")
    return design


def require_residuals(design: Design, subject: str) -> None:
    """Refuse a design that leaves nothing to compare two samples by."""
    if not design.projector.u_dof:
        n, dof = design.n_samples, design.dof
        left = f"only {dof}, which is too few" if dof else "no residual degrees of freedom"
        raise InputError(
            f"{subject}, with the mean and any groups or strata, take {n - dof} degrees of freedom "
            f"of the {n} samples and leave {left}. Leave out a term, or merge the levels of one "
            "that has many."
        )


def dropping_flags(names: Iterable[object]) -> str:
    """Write the flags that leave these samples out, to be pasted into a shell."""
    return " ".join(f"--drop-samples={shlex.quote(str(name))}" for name in names)


def _quoted(match: re.Match[str]) -> str:
    return f"`{match[1]}`" if match[1] else match[0]


@contextmanager
def _explained(formula: str, remedy: str | None = None) -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        # What is not finite is refused later, with its samples.
        with (
            warnings.catch_warnings(action="error", category=DataMismatchWarning),
            np.errstate(all="ignore"),
        ):
            yield
    except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        hint = "Pairs or blocks are given as strata." if "|" in formula else ""
        remedy = (
            remedy or f'Write it as in "condition * sex + C(batch) + log(`dose in mg`)". {hint}'
        )
        raise InputError(
            f"Cannot use the formula {formula!r}: {cause}. {remedy}".rstrip()
        ) from None


def _terms(matrix: Any, samples: xr.DataArray) -> Iterator[ModelTerm]:
    values, spec = np.asarray(matrix, dtype=np.float64), matrix.model_spec
    for term, at in spec.term_indices.items():
        if not term.degree:
            continue
        name = ":".join(factor.expr.replace("`", "") for factor in term.factors)
        if (bad := np.unique(np.nonzero(~np.isfinite(values[:, at]))[0])).size:
            raise InputError(
                f"The term {name!r} is not finite for sample {_named(samples, bad)}: correct the "
                "values or the formula, or leave these out with drop_samples (--drop-samples)."
            )
        columns = tuple(spec.column_names[j].replace("`", "") for j in at)
        yield ModelTerm(name, frozenset(f.expr for f in term.factors), values[:, at], columns)


def _variables(formula: str, samples: xr.DataArray) -> dict[str, Any]:
    """Return the coordinates that a formula names, each as numbers or as categories."""
    found = {}
    for name in names_in(formula):
        if (own := coordinate(name, samples)) is None:
            raise _unknown(name, formula, samples)
        found[name] = own
    gaps = {name: gap for name, own in found.items() if (gap := is_missing(own.to_numpy())).any()}
    if gaps:
        lacking = samples.to_numpy()[np.any([*gaps.values()], axis=0)]
        names, which, flags = [*map(as_option, lacking)], "...", "--drop-samples for each"
        if len(names) <= _MOST_DROPPED:
            which, flags = str(names), dropping_flags(names)
        faults = (f"{name!r} is missing for sample {_named(samples, gaps[name])}" for name in gaps)
        raise InputError(
            f"{', and '.join(faults)}: fill that in, or leave these out with "
            f"hd.summarize(data, drop_samples={which}) ({flags}) or summary.select."
        )
    return {
        name: _as_variable(own, is_category=not (name in samples.coords or name.endswith(".year")))
        for name, own in found.items()
    }


def _as_variable(found: xr.DataArray, *, is_category: bool) -> Any:
    """Dates count in years, and spans of time in days."""
    values, order = narrowed(found.to_numpy()), found.attrs.get("categories")
    if values.dtype.kind == "M" or isinstance(values[0], date | pd.Period):
        return years(values)
    if hasattr(values[0], "calendar"):
        return xr.DataArray(values).dt.decimal_year.to_numpy()
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if isinstance(found.dtype, pd.CategoricalDtype):
        order = found.dtype.categories
    if values.dtype.kind in "iuf" and order is None and not is_category:
        return values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    levels = [*map(_level, np.unique(values) if values.dtype.kind in "iuf" else values)]
    if values.dtype.kind not in "iuf":
        levels.sort()
    ranked = [level for level in map(_level, [] if order is None else order) if level in levels]
    return pd.Categorical([*map(_level, values)], [*dict.fromkeys([*ranked, *levels])])


def _level(value: object) -> str:
    return label_text(int(value) if isinstance(value, float) and value.is_integer() else value)


def _named(samples: xr.DataArray, chosen: Array) -> str:
    return listing(map(label_text, samples.to_numpy()[chosen]))


def _unknown(name: str, formula: str, samples: xr.DataArray) -> InputError:
    known = [*map(str, samples.coords)]
    hint = "Choose one, or give a sample sheet that has it as design (--design)."
    with suppress(IndexError):
        lowered = {title.lower(): title for title in known}
        close = lowered[difflib.get_close_matches(name.lower(), lowered, 1, 0.7)[0]]
        hint = f"Did you mean {in_formula(close)}?"
    if name in names_in(formula.rpartition("~")[0]):
        hint = "The data is the left side of the formula: give only what follows the ~."
    if bare := [t for t in known if name in t and t in formula and f"`{t}`" not in formula]:
        hint = f"Put a title with spaces or signs between backticks: `{bare[0]}`."
    return InputError(
        f"The design names {name!r}, which is no sample coordinate or column of the sheet. "
        f"Those are: {listing(known, 20) or 'none'}. {hint}"
    )


def _doubt_kind(name: str, values: Any) -> None:
    """Warn of labels that were taken as a number, and of numbers that were taken as labels."""
    written = in_formula(name)
    if isinstance(values, pd.Categorical):
        if doubt := _doubt_of_levels([*values.categories], written):
            warn(
                f"Each of the {len(values.categories)} values of {name!r} was taken as a category, "
                f"but {doubt}. If they are categories, write C({written})."
            )
        return
    levels, counts = np.unique(values, return_counts=True)
    is_code = len(levels) <= _MOST_CODES or levels[0] in (0, 1) or counts.min() == counts.max()
    if 2 < len(levels) <= len(values) / 2 and is_code and not np.any(levels % 1):
        warn(
            f"{name!r} has {len(levels)} different whole numbers, and was taken as a number, with "
            f"one slope. If they are labels, write C({written}). If it is a number, write "
            f"I({written})."
        )


def _doubt_of_levels(levels: list[str], written: str) -> str | None:
    words = [level for level in levels if not is_number_like(level)]
    if all(re.match(r"\d{4}-\d\d-\d\d", level) for level in levels):
        return f"they are dates: for a trend, write years({written})"
    if 0 < 2 * len(words) < len(levels) or any(re.fullmatch(r"-?\d+[.,]\d+", x) for x in levels):
        return f"it seems to hold numbers, with text such as {(words or levels)[0]!r}: correct that"
    spellings = pd.Index([level.strip().casefold() for level in levels])
    if alike := [*np.array(levels)[spellings.duplicated(keep=False)]]:
        return f"{listing(alike)} differ only in case or spaces: spell each category in one way"
    return None
