"""What the text of a cell says: a number, a missing value, or a name that tells its role."""

import re
from collections.abc import Collection

from hdcov_dask.core.options import TableOptions

_NUMBER_LIKE = re.compile(
    r"(?!\d\d?\.\d\d?\.\d{4}$)"  # not a date
    r"[<>~\u2264\u2265$\u20ac\u00a3(']?\s*[-+\u2212]?"
    r"([.,]?\d([\d.,']|\s\d{3})*([eE][-+]?\d+)?|(?i:inf|infinity))"
    r"\s*[%)\u20ac]?"
)
_IDENTIFIER = re.compile(
    r"(\w+ )*(id|name|symbol)s?|id ref|unnamed 0|index level \d|index|rownames"
    r"|(entrez|ncbi)? ?(entrez|sample|subject|patient|individual|gene|probe|probeset|feature)s?"
    r" ?(id|name|no|number|symbol)?"
)
_SAMPLE = re.compile(r"(sample|subject|patient|individual)s? ?(id|name|no|number)?")
_GROUPING = re.compile(r"(group|label|class|condition|batch|treatment)s?")
_TOTAL = re.compile(
    r"(grand )?totals?|sum|summe|gesamt|mean|average|median"
    r"|(n )?(no ?feature|ambiguous|unmapped|multimapping)"  # the tallies of HTSeq and STAR
    r"|too low aqual|not aligned|alignment not unique"
)
_LOCUS = re.compile(r"(gene |effective )?(chr|chrom|chromosome|start|end|pos|position|length)")

MISSING_LABELS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan"})
"""Spellings of a missing label. "None" is not among them: it is a common treatment."""

_MISSING = MISSING_LABELS | {"na", "Na", "NAN", "#NA", "#NV", "null", "NULL", "None", "."}


def missing_spellings(options: TableOptions) -> frozenset[str]:
    """Return every spelling of a missing cell."""
    return _MISSING | {text.strip() for text in options.na_values}


def is_number_like(cell: str) -> bool:
    """Tell whether a cell was meant as a number, in any locale, even if it cannot be read.

    >>> [is_number_like(cell) for cell in ("1.234,5", "<0.1", "12%", "1007_s_at", "2024-01-31")]
    [True, True, True, False, False]
    """
    return _NUMBER_LIKE.fullmatch(cell) is not None


def _words(name: object) -> str:
    return re.sub(r"[\W_]+", " ", str(name)[:100]).strip().lower()


def is_identifier(name: object) -> bool:
    """Tell whether a column so named holds names, as "Sample ID" or "Entrez_Gene_Id" does."""
    return _IDENTIFIER.fullmatch(_words(name)) is not None


def is_sample_identifier(name: object) -> bool:
    """Tell whether a column so named holds the names of samples."""
    return _SAMPLE.fullmatch(_words(name)) is not None


def is_grouping(name: object) -> bool:
    """Tell whether a column so named is likely to hold group labels."""
    return _GROUPING.fullmatch(_words(name)) is not None


def is_total(name: object) -> bool:
    """Tell whether a row or column so named sums up the others."""
    return _TOTAL.fullmatch(_words(name)) is not None


def is_locus(name: object) -> bool:
    """Tell whether a column so named gives a gene's place or length."""
    return _LOCUS.fullmatch(_words(name)) is not None


def stem(name: str) -> str:
    """Drop a name's digits, so that the members of a numbered series compare equal."""
    return re.sub(r"\d+", "0", name)


def unused_name(name: str, taken: Collection[str]) -> str:
    """Number a name, if need be, so that it is not among those taken."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(new for new in numbered if new not in taken) if name in taken else name
