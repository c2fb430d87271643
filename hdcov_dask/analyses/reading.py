"""What was read, so that the reader can tell whether it is what they meant."""

from collections.abc import Iterator
from typing import Any

from hdcov_dask.analyses.results import Result, Study, first_few, in_words
from hdcov_dask.core.errors import listing

_NORMALIZED = {
    "log": "log2(x + 1)",
    "log_cpm": "log2(counts per million + 1)",
    "clr": "the centred log-ratio",
}


class Reading(Result):
    """The audit and the design, in words."""

    def __init__(self, study: Study) -> None:
        self._audit = study.summary.audit

    def to_dict(self) -> dict[str, Any]:
        return self._audit.to_dict()

    def _findings(self, study: Study) -> Iterator[str]:
        summary, design = study.summary, study.design
        samples = summary.samples
        text = f"{_size(study, 'x')}: {self._audit.orientation}."
        if samples.dims[0] in samples.coords:
            text += f" The samples are {listing(study.names, 3)}."
        if known := [name for name in samples.coords if name != samples.dims[0]]:
            text += f" Known about them: {listing(known, 12)}."
        yield text
        if design.n_groups > 1:
            sizes = zip(design.names, design.sizes, strict=True)
            groups = first_few([f"{name} ({size:,})" for name, size in sizes], ", ", 12)
            yield f"{design.n_groups} groups: {groups}."
        if (strata := study.strata) is not None:
            text = f"{strata.n_groups:,} strata. Terms and groups are compared within them."
            if design.without_groups().projector.added_by(strata.indicators).size:
                text += " The components and clusters still show how the strata differ."
            yield text
        if design.has_covariates:
            yield (
                f"Every analysis is of the residuals from {design.formula}. They have "
                f"{design.dof:,} degrees of freedom."
            )
        if steps := [*self._steps()]:
            yield f"In reading, {in_words(steps)}."

    def _steps(self) -> Iterator[str]:
        audit = self._audit
        if audit.n_masked:
            yield f"{audit.n_masked:,} features were dropped as masked or missing in every sample"
        if audit.n_omitted:
            yield f"{audit.n_omitted:,} features were dropped as missing in some samples"
        if audit.normalized:
            yield f"the values were normalized to {_NORMALIZED[audit.normalized]}"
        if audit.n_imputed:
            yield f"{audit.n_imputed:,} missing values were replaced with their feature's mean"
        if audit.standardized:
            yield "each feature was divided by its standard deviation"
        if audit.weighted:
            yield "the features were multiplied by weights"

    def _methods(self, study: Study) -> Iterator[str]:
        yield f"The data had {_size(study, 'and')}."
        if steps := [*self._steps()]:
            yield f"Before the analyses, {in_words(steps)}."
        if self._audit.precision == "single":
            yield "The samples' products were computed in single precision."
        if study.design.has_covariates:
            yield f"All analyses allowed for {study.design.formula!r} by linear regression."


def _size(study: Study, word: str) -> str:
    return f"{study.summary.n_samples:,} samples {word} {study.summary.n_features:,} features"
