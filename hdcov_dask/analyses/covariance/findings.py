"""The tests of the covariance in a report."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hdcov_dask.analyses.covariance import (
    DIAGONAL_METHODS,
    IDENTITY_METHODS,
    SPHERICITY_METHODS,
    run_test,
)
from hdcov_dask.analyses.covariance.between import (
    check_comparable,
    compare_covariances,
    within_blocks,
)
from hdcov_dask.analyses.covariance.methods import default_method
from hdcov_dask.analyses.covariance.pooling import pooled_scatter
from hdcov_dask.analyses.means.reported import comparison_of
from hdcov_dask.analyses.resampling import generator
from hdcov_dask.analyses.results import (
    Result,
    Study,
    Table,
    TestResult,
    format_pvalue,
    in_words,
    no_proof,
    p_equals,
    percent,
)
from hdcov_dask.core.errors import check_choice
from hdcov_dask.maths.covariances import group_variances

_OFFERED = {
    "identity": IDENTITY_METHODS,
    "sphericity": SPHERICITY_METHODS,
    "diagonal": DIAGONAL_METHODS,
}
REPORT_METHODS = tuple(dict.fromkeys(name for names in _OFFERED.values() for name in names))

_CLAIMS = {
    "diagonal": ("uncorrelated", ""),
    "sphericity": ("uncorrelated and of equal variance", ", or their variances differ"),
    "identity": ("uncorrelated and of variance 1", ", or have a variance other than 1"),
}
_CITED = {
    "ecdm": "the extended cross-data-matrix method (Ishii et al.; Yata et al. 2018)",
    "chen": "the U-statistic test (Chen et al. 2010)",
    "u_statistic": "U-statistics (after Chen et al. 2010)",
    "srivastava": "Srivastava's statistic (Srivastava 2005)",
    "ledoit_wolf": "Ledoit and Wolf's statistic (Ledoit and Wolf 2002)",
    "fisher_t1": "the statistic T1 (Fisher 2012)",
    "fisher_t2": "the statistic T2 (Fisher 2012)",
    "qian": "the sixth-order statistic (Qian et al. 2020)",
    "srivastava_lrt": "Srivastava's likelihood-ratio statistic (as in Fisher 2012)",
}


def chosen_methods(methods: str | Sequence[str] | None, covariates: str | None) -> list[str]:
    """Check the methods of a report, and spell out the default and "all"."""
    asked: list[Any] = [*methods] if isinstance(methods, list | tuple) and methods else [methods]
    default = default_method(None, covariates)
    names = [default if name is None else name for name in asked]
    for name in names:
        check_choice("method", name, [*REPORT_METHODS, "all"])
    if "all" in names:
        names = [default, *(name for name in REPORT_METHODS if name != "ecdm")]
    return [*dict.fromkeys(names)]


def effect_size(test: TestResult) -> float:
    """Return Sigma's distance from the hypothesis, over the size of the matrix that this allows."""
    delta, whole = max(test.estimates["delta"], 0), test.estimates["trace_of_square"]
    if test.hypothesis == "identity":
        return math.sqrt(delta / test.n_features)
    # No covariance matrix is farther from its mean variance than one of rank 1 is.
    return math.sqrt(delta / max(whole - delta, delta / test.n_features)) if delta else 0.0


@dataclass(frozen=True, repr=False)
class CovarianceTests(Result):
    """Each hypothesis by each method. The findings rest on a hypothesis's first method."""

    tests: tuple[TestResult, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"tests": [t.to_dict() | {"effect_size": effect_size(t)} for t in self.tests]}

    def verdicts(self, alpha: float) -> dict[str, bool]:
        """Tell, for each hypothesis that was tested, whether its first method rejects it."""
        return {test.hypothesis: test.pvalue <= alpha for test in self.tests[::-1]}

    def _findings(self, study: Study) -> Iterator[str]:
        verdicts = self.verdicts(study.alpha)
        for hypothesis in filter(verdicts.__contains__, _CLAIMS):
            first, *others = (test for test in self.tests if test.hypothesis == hypothesis)
            evidence = f"({hypothesis} test, {p_equals(first.log10_pvalue)})"
            claim, departure = _CLAIMS[hypothesis]
            if rejected := verdicts[hypothesis]:
                size = _how_far(first, study)
                text = f"Some features are correlated{departure}. {size} {evidence}."
            else:
                text = f"The features may be {claim} {evidence}. {no_proof(first)}"
            if opposite := [t.method for t in others if (t.pvalue <= study.alpha) != rejected]:
                text += (
                    f" That is by {first.method}; the verdict is the opposite by "
                    f"{', '.join(opposite)}. The methods see different departures, and picking the "
                    "smallest p-value overstates the evidence."
                )
            yield text

    def _advice(self, study: Study) -> Iterator[str]:
        rejected = self.verdicts(study.alpha)
        if rejected.get("diagonal") and not study.results["spikes"].n_spikes:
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
                f"{effect_size(test):.3g}",
                f"{test.statistic:.6g}",
                format_pvalue(test.log10_pvalue),
            ]
            for test in self.tests
        ]
        header = ["hypothesis", "method", "effect size", "statistic", "p-value"]
        note = (
            "Nearly all real data fails these tests, so go by the effect size. It is 0 if the "
            "hypothesis fits, and 1 if what it leaves out of the covariance is as large as what it "
            "allows."
        )
        yield Table("Tests of the covariance", header, rows, 2, note)

    def _methods(self, study: Study) -> Iterator[str]:
        within = study.within_groups
        for method in dict.fromkeys(test.method for test in self.tests):
            own = [test for test in self.tests if test.method == method]
            names = [test.hypothesis.replace("diagonal", "diagonality") for test in own]
            law = (
                "a finite-sample chi-square" if own[0].calibration == "chi_square" else "its limit"
            )
            yield (
                f"The covariance matrix{within} was tested for {in_words(names)} by "
                f"{_CITED[method]}, referred to {law} law."
            )


def _how_far(test: TestResult, study: Study) -> str:
    """Put the size of a departure in the terms that a user knows."""
    scatter, delta = pooled_scatter(study.summary, study.within), max(test.estimates["delta"], 0)
    whole, p = test.estimates["trace_of_square"], test.n_features
    if test.hypothesis == "identity":
        return f"The mean variance is {scatter.trace / p:.3g}"
    if test.hypothesis == "sphericity":
        share = percent(1 - 1 / (1 + effect_size(test) ** 2))
        return f"That accounts for {share} of the covariance matrix's sum of squares"
    pairs = float(scatter.squared_trace) - (whole - delta)  # the sum of var_i var_j over i != j
    typical = math.sqrt(delta / max(pairs, delta)) if delta else 0
    return f"The correlation of two features is typically {typical:.2g}, of either sign"


def covariance_in_report(study: Study) -> CovarianceTests:
    """Test each hypothesis by those of the report's methods that can."""
    summary, design = study.summary, study.within
    tests = [
        study.attempt(f"{hypothesis} test ({name})", run_test, summary, design, hypothesis, name)
        for hypothesis, offered in _OFFERED.items()
        for name in study.methods
        if name in offered
    ]
    return CovarianceTests(tuple(filter(None, tests)))


@dataclass(frozen=True, repr=False)
class CovarianceComparison(Result):
    """The test that the groups have one covariance matrix, and the most and least variable."""

    test: TestResult | None = None
    extremes: tuple[str, str] = ("", "")

    def to_dict(self) -> dict[str, Any]:
        return {"tests": [self.test.to_dict()] if self.test else []}

    def _findings(self, study: Study) -> Iterator[str]:
        if (test := self.test) is None:
            return
        evidence, ratio = p_equals(test.log10_pvalue), test.estimates["variance_ratio"]
        sizes = "The total variance of {!r} is {:.2f} times that of {!r}."
        sizes = sizes.format(self.extremes[0], ratio, self.extremes[1])
        if test.pvalue <= study.alpha:
            yield (
                f"The groups differ in covariance ({evidence}). That is, in how much their "
                f"features vary, or in which vary together. {sizes}"
            )
        else:
            yield f"No difference of covariance was found ({evidence}). {sizes}"

    def _methods(self, study: Study) -> Iterator[str]:
        if self.test is not None:
            yield (
                f"The groups' covariance matrices were compared by up to {study.n_permutations:,} "
                f"permutations{study.within_strata} of a Frobenius distance (Li and Chen 2012) and "
                "of their total variances."
            )


def comparison_in_report(study: Study) -> CovarianceComparison:
    """Compare the covariances of a report's groups, if it has any."""
    found = study.attempt("covariance comparison", _compare, study) if study.has_groups else None
    return found or CovarianceComparison()


def _compare(study: Study) -> CovarianceComparison:
    compared = comparison_of(study)
    summary, design, strata = compared.summary, compared.design, compared.strata
    check_comparable(design, strata)
    options = "equal", study.n_permutations, generator(study.seed)
    test = compare_covariances(summary, design, strata, *options)
    variances = group_variances(summary.gram, within_blocks(design, strata))
    least, *_, most = (str(design.names[at]) for at in variances.argsort())
    return CovarianceComparison(test, (most, least))
