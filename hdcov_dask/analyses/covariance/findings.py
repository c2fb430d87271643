"""The tests of the covariance in a report."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hdcov_dask.analyses.covariance import (
    DIAGONAL_METHODS,
    IDENTITY_METHODS,
    SPHERICITY_METHODS,
    run_test,
)
from hdcov_dask.analyses.results import Result, Study, Table, TestResult, format_pvalue, verdict

_OFFERED = {
    "identity": IDENTITY_METHODS,
    "sphericity": SPHERICITY_METHODS,
    "diagonal": DIAGONAL_METHODS,
}
REPORT_METHODS = tuple(dict.fromkeys(name for names in _OFFERED.values() for name in names))

_CLAIMS = {
    "identity": (
        "Uncorrelated features of variance 1",
        "Some features are correlated, or have a variance other than 1.",
    ),
    "sphericity": (
        "Uncorrelated features of equal variance",
        "Some features are correlated, or their variances differ.",
    ),
    "diagonal": ("Uncorrelated features", "Some features are correlated."),
}


@dataclass(frozen=True, repr=False)
class CovarianceTests(Result):
    """Each hypothesis by each method. The findings rest on a hypothesis's first method."""

    tests: tuple[TestResult, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"tests": [test.to_dict() for test in self.tests]}

    def verdicts(self, alpha: float) -> dict[str, bool]:
        """Tell, for each hypothesis that was tested, whether its first method rejects it."""
        return {test.hypothesis: test.pvalue <= alpha for test in self.tests[::-1]}

    def _findings(self, study: Study) -> Iterator[str]:
        for hypothesis, rejected in reversed(self.verdicts(study.alpha).items()):
            claim, departure = _CLAIMS[hypothesis]
            first, *others = (test for test in self.tests if test.hypothesis == hypothesis)
            text = verdict(f"{claim} ({hypothesis})", first, rejected=rejected, meaning=departure)
            if opposite := [t.method for t in others if (t.pvalue <= study.alpha) != rejected]:
                text += (
                    f" That is by {first.method}; the verdict is the opposite by "
                    f"{', '.join(opposite)}. The methods see different departures, and picking the "
                    "smallest p-value overstates the evidence."
                )
            yield text

    def _advice(self, study: Study) -> Iterator[str]:
        rejected = self.verdicts(study.alpha)
        if study.results["spikes"].n_spikes and rejected.get("sphericity", True):
            yield (
                "See where the spikes lie with hd.pca (hdcov pca), whose eigenvalues are free of "
                "the noise that inflates those of conventional PCA."
            )
        elif rejected.get("diagonal"):
            yield "Test a pattern for the correlations, such as blocks, with hd.structure_test."
        if rejected.get("sphericity") and rejected.get("diagonal") is False:
            yield (
                "Unequal variances may be the whole departure. If the features' units are "
                "arbitrary, read them with standardize=True (--standardize)."
            )
        if rejected.get("sphericity") is False:
            yield (
                "Find how many samples would detect a departure that matters to you with "
                "hd.plan_sphericity (hdcov plan)."
            )

    def _tables(self, study: Study) -> Iterator[Table]:
        rows = [
            [
                test.hypothesis,
                test.method,
                f"{test.statistic:.6g}",
                format_pvalue(test.log10_pvalue),
                f"{test.estimates['delta']:.3g}",
            ]
            for test in self.tests
        ]
        header = ["hypothesis", "method", "statistic", "p-value", "effect"]
        note = "The effect estimates Sigma's squared Frobenius distance from the hypothesis."
        yield Table("Tests of the covariance", header, rows, 2, note)


def covariance_in_report(study: Study) -> CovarianceTests:
    """Test each hypothesis by those of the report's methods that can."""
    summary, design = study.summary, study.design
    tests = [
        study.attempt(f"{hypothesis} test ({name})", run_test, summary, design, hypothesis, name)
        for hypothesis, offered in _OFFERED.items()
        for name in study.methods
        if name in offered
    ]
    return CovarianceTests(tuple(filter(None, tests)))
