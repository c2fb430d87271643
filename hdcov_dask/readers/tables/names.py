"""What the text of a cell says: a number, a missing value, or a name that tells its role."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from hdcov_dask.core.options import TableOptions
from hdcov_dask.core.types import Array, Ints

_NUMBER_LIKE = re.compile(
    r"(?!\d\d?\.\d\d?\.\d{4}$)"  # not a date
    r"[<>~\u2264\u2265$\u20ac\u00a3(']?\s*[-+\u2212]?"
    r"([.,]?\d([\d.,']|\s\d{3})*([eE][-+]?\d+)?|(?i:inf|infinity))"
    r"\s*[%)\u20ac]?"
)
_PLAIN_NUMBER = re.compile(r"[-+]?((0|[1-9]\d{0,14})([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_IDENTIFIER = re.compile(
    r"(\w+ )*(id|name|symbol)s?|id ref|unnamed 0|index level \d|index|rownames|iid"
    r"|(entrez|ncbi)? ?(entrez|sample|subject|patient|individual|gene|probe|probeset|feature)s?"
    r" ?(id|name|no|number|symbol)?"
)
_SAMPLE = re.compile(r"(sample|subject|patient|individual)s? ?(id|name|no|number)?")
_GROUPING = re.compile(r"(group|label|class|condition|batch|treatment)s?")
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average|median|ambiguous|unmapped")
_TALLY = re.compile(  # of STAR, HTSeq, DEXSeq and featureCounts. R puts an X before an underscore
    r"(N_|X?_+)(unmapped|multimapping|no_?feature|ambiguous\w*|empty|lowaqual|notaligned)"
    r"|(X?_+)?(no_feature|too_low_aqual|not_aligned|alignment_not_unique)|Unassigned_\w+",
    re.IGNORECASE,
)
_TALLY_LIKE = re.compile(
    r"X?_\D*|N_\D*|(un(assigned|mapped|aligned|classified)|not?[ _]|too_|total|sum\b)\D*"
    r"|grand total|ambiguous|alignment_not_unique",
    re.IGNORECASE,
)
_TALLY_STARTS = ("x_", "n_", "un", "no", "to", "su", "gr", "am", "al")
_CHROMOSOME = re.compile(r"(chr|chrom|chromosome|contig|scaffold)( name)?|seqnames?")
_QUANTITY = (
    r"chr|chrom|chromosome|start|end|stop|pos|position|strand|c m|length|len|width|gc|exons"
    r"|m z|mz|mzmed|mzmin|mzmax|rt|rtmed|rtmin|rtmax|retention|mass|mol weight|mw|charge|ccs"
    r"|sequences|peptides|psms|proteins|coverage|score|npeaks|fdr|pep|log2? ?fc|basemean"
)
_QUALIFIER = (
    r"row|n|no|num|number|of|average|calc|gene|transcript|exon|protein|sequence|effective|unique"
    r"|razor|proteotypic|precursor|time|min|kda|bp|percent|content|all"
)
# A title has no other words, since "ER pos" and "RT 4h" are samples. A p-value may name its sample.
_ANNOTATION = re.compile(
    rf"(({_QUALIFIER}) )*({_QUANTITY})( ({_QUALIFIER}|{_QUANTITY}))*"
    r"|(.* )?([pq] ?val(ue)?s?|padj)( .*)?"
)
_MEASURE = re.compile(
    r"\b(intensity|lfq|ibaq|abundances?|area|height|counts?|reads|tpm|[fr]pkm|cpm|signal|beta"
    r"|raw|norm|normali[sz]ed|scaled|log2|peptides|coverage|p ?val(ue)?|sd|stderr|stdev)\b"
)
_CONDITION = re.compile(
    r"\b(pre|post|before|after|baseline|treated|untreated|treatment|control|ctrl|case|tumou?r"
    r"|normal|left|right|wt|ko|rep|replicate|run|day|week|visit)\b"
)
_LETTERED_CHROMOSOMES = frozenset({"X", "Y", "XY", "M", "MT", "Mt", "W", "Z", "Un"})
_LIST = re.compile(r"[\d.]+(\s*[;|]\s*[\d.]+)+;?|(?!\d{1,3}(,\d{3})+$)\d+(,\d+){2,},?")

_PLAIN_DIGITS = {ord(own) + 0xFEE0: own for own in "0123456789+-.,"} | {
    0x2212: "-",
    0xA0: " ",
    0x202F: " ",
}

PEDIGREE = ("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE")
"""The columns that PLINK writes before the dosages."""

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


def is_plain_number(cell: str) -> bool:
    """Tell a number from a name, which may have a leading zero or too many digits for a float."""
    return _PLAIN_NUMBER.fullmatch(cell) is not None


def plain_digits(cell: str) -> str:
    """Respell the full-width digits of East Asian keyboards, and typographic signs and spaces."""
    return cell.translate(_PLAIN_DIGITS)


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


def is_annotation(name: object) -> bool:
    """Tell whether a title may be that of numbers which describe the features.

    >>> [is_annotation(name) for name in ("row m/z", "N.Sequences", "Detection Pval", "S1")]
    [True, True, True, False]
    """
    return _ANNOTATION.fullmatch(_words(name)) is not None


def is_chromosome(name: object) -> bool:
    """Tell whether a column so named holds chromosomes, which are labels though most are digits."""
    return _CHROMOSOME.fullmatch(_words(name)) is not None


def are_chromosomes(cells: Collection[str]) -> bool:
    """Tell whether these distinct cells are several small numbers, and X, Y or the like."""
    numbers = {cell for cell in cells if re.fullmatch(r"[1-9]\d?", cell)}
    letters = {*cells} - numbers - MISSING_LABELS
    return len(numbers) > 4 and bool(letters) and letters <= _LETTERED_CHROMOSOMES


def are_lists(cells: Sequence[str]) -> bool:
    """Tell whether a column holds lists such as 12;7;30, of which some may be one number."""
    return sum(_LIST.fullmatch(cell) is not None for cell in cells) >= max(2, len(cells) / 10)


def possible_tallies(names: Array) -> Ints:
    """Return the positions of names that may be those of tallies or totals, however many."""
    starts = [own for s in _TALLY_STARTS for own in (s, s.upper(), s.title())]
    found = []
    for left in range(0, len(names) if names.dtype.kind in "OTU" else 0, 2**16):
        own = names[left : left + 2**16].astype("U2")
        near = left + np.flatnonzero(np.isin(own, starts) | (own.astype("U1") == "_"))
        found += [at for at in near if _TALLY_LIKE.fullmatch(str(names[at]))]
    return np.array(found, dtype=np.intp)


def is_tally(name: str) -> bool:
    """Tell whether a program that counts reads gives this name to those that it could not place."""
    return _TALLY.fullmatch(name) is not None


def is_kin_tally(name: str) -> bool:
    """Tell whether a name is a tally's, given that the table has some."""
    return name.startswith(("_", "X_")) or name == "ambiguous"


def are_measures(affixes: Sequence[str]) -> bool:
    """Tell whether these parts of titles name different measures, as "LFQ" and "iBAQ" do."""
    found = {own: frozenset(m[0] for m in _MEASURE.finditer(own)) for own in map(_words, affixes)}
    # Beside "alpha", "beta" is no measure.
    return len({measure for own, measure in found.items() if measure or not own}) > 1


def are_conditions(affixes: Sequence[str]) -> bool:
    """Tell whether these parts of titles name the arms of a study, as "pre" and "post" do."""
    words = [{*_words(re.sub(r"\d+", " ", affix)).split()} for affix in affixes]
    own = set.union(*words) - set.intersection(*words)
    return all(len(word) == 1 for word in own) or any(map(_CONDITION.fullmatch, own))


def keyword(name: str, value: str | Sequence[object]) -> str:
    """Spell an option that takes names, for Python and for the command line.

    >>> print(keyword("drop_samples", ["m/z", "RT"]))
    drop_samples=['m/z', 'RT'] (--drop-samples 'm/z' --drop-samples 'RT')
    """
    return f"{name}={value!r} ({_flags(name, [value] if isinstance(value, str) else value)})"


def excluding(titles: Sequence[str], options: TableOptions) -> str:
    """Spell the option that excludes these too."""
    return extended("exclude", [*options.exclude, *titles])


def extended(name: str, texts: Sequence[str]) -> str:
    """Spell an option of tables that takes one text or several."""
    texts = [*dict.fromkeys(texts)]
    return f"table_options={ {name: texts if texts[1:] else texts[0]} } ({_flags(name, texts)})"


def _flags(name: str, values: Sequence[object]) -> str:
    quoted = (str(value).replace("'", "'\\''").replace("\n", "\\n") for value in values)
    return " ".join(f"--{name.replace('_', '-')} '{text}'" for text in quoted)


def stem(name: str) -> str:
    """Drop a name's digits, so that the members of a numbered series compare equal."""
    return re.sub(r"\d+", "0", name)


def untitled(position: int) -> str:
    """Return what a column is called if it has no title."""
    return f"column {position + 1}"


def unused_name(name: str, taken: Collection[str]) -> str:
    """Number a name, if need be, so that it is not among those taken."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(new for new in numbered if new not in taken) if name in taken else name
