"""The asymptotic power, against the papers' formulas and against simulation."""

import json
import math
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import hdcov_dask as hd
from hdcov_dask.analyses.covariance.methods import METHODS
from hdcov_dask.core.design import Design
from hdcov_dask.maths.nulls import draw_grams
from hdcov_dask.maths.power import covariances
from hdcov_dask.maths.scatter import Scatter

WITH_POWER = [(h, name) for h in METHODS for name in METHODS[h] if name != "srivastava_lrt"]


def test_covariances_are_those_of_fishers_theorem_2():
    a, c = np.array([np.mean(np.linspace(0.3, 2, 7) ** k) for k in range(9)]), 1.7
    printed = {
        (1, 1): 2 * a[2],
        (1, 4): 8 * a[5],
        (2, 2): 8 * a[4] + 4 * c * a[2] ** 2,
        (2, 4): 16 * a[6] + 16 * c * a[4] * a[2] + 8 * c * a[3] ** 2,
        (3, 3): 18 * a[6] + 18 * c * (a[4] * a[2] + a[3] ** 2) + 6 * c**2 * a[2] ** 3,
        (3, 4): 24 * (a[7] + c * (a[5] * a[2] + 2 * a[4] * a[3]) + c**2 * a[3] * a[2] ** 2),
        (4, 4): 32 * a[8]
        + c * (48 * a[4] ** 2 + 32 * a[6] * a[2] + 64 * a[5] * a[3])
        + c**2 * (32 * a[4] * a[2] ** 2 + 64 * a[3] ** 2 * a[2] + 8 * c * a[2] ** 4),
    }
    ours = np.polynomial.polynomial.polyval(c, covariances(a))
    assert {(i, j): ours[i - 1, j - 1] for i, j in printed} == pytest.approx(printed)


@pytest.mark.parametrize(("hypothesis", "method"), WITH_POWER)
@pytest.mark.parametrize("p", [30, 10**9])
def test_under_the_null_the_power_is_the_level(hypothesis, method, p):
    options = {"eigenvalues": [1], "n_features": p, "n_samples": 40, "alpha": 0.01}
    for calibration in ("chi_square", "asymptotic"):
        power = hd.power(hypothesis, method=method, calibration=calibration, **options)
        assert power == pytest.approx(0.01)


def test_ecdm_power_tends_to_equation_12_of_ishii_et_al():
    p, spikes = 10**9, np.full(1000, 250.0)
    square, delta = p - 1000 + spikes @ spikes, ((spikes - 1) ** 2).sum()
    printed = stats.norm.cdf((60 * delta / 2 - stats.norm.isf(0.05) * p) / square)
    ours = hd.power(
        "identity", eigenvalues=spikes, n_features=p, n_samples=60, calibration="asymptotic"
    )
    assert ours == pytest.approx(printed, abs=1e-3)


@pytest.mark.parametrize(
    ("hypothesis", "methods", "n_samples", "value", "count", "p"),
    [
        ("identity", ["ecdm", "chen", "srivastava", "ledoit_wolf"], 40, 1.45, 60, 120),
        ("identity", ["ecdm", "srivastava", "fisher_t1", "qian"], 40, 1000, 100, 10**9),
        ("sphericity", ["ecdm", "chen", "srivastava"], 40, 2, 60, 120),
        # High powers are skewed, and need more samples to come near their normal limit.
        ("identity", ["fisher_t1", "fisher_t2", "qian"], 130, 1.25, 65, 130),
    ],
)
def test_asymptotic_power_against_simulation(hypothesis, methods, n_samples, value, count, p):
    """The bound is 0.035 for three Monte Carlo errors, and as much again for a finite N."""
    rng, names = np.random.default_rng(0), METHODS[hypothesis]
    simulated = np.zeros(len(methods))
    for _ in range(20):
        spiked, rest = (draw_grams(rng, 100, n_samples, size) for size in (count, p - count))
        scatter = Scatter(value * spiked + rest, Design.one_group(n_samples), p)
        simulated += [np.mean(names[m].statistic(scatter).value > 1.6449) / 20 for m in methods]
    options = {"eigenvalues": [value] * count, "n_features": p, "n_samples": n_samples}
    options["calibration"] = "asymptotic"
    powers = [float(hd.power(hypothesis, method=method, **options)) for method in methods]
    assert powers == pytest.approx(simulated, abs=0.07)


@pytest.mark.parametrize("hypothesis", METHODS)
@pytest.mark.parametrize("name", ["ecdm", "u_statistic", "srivastava"])
@pytest.mark.parametrize(
    ("n_samples", "value", "count"), [(6, 3e3, 100), (6, 3e4, 1), (6, 3e5, 1), (20, 2.5e4, 1)]
)
def test_the_power_is_that_of_the_default_test(hypothesis, name, n_samples, value, count):
    """The bound is three Monte Carlo errors and 0.02. The normal limit misses by up to 0.3."""
    rng, method, p = np.random.default_rng(0), METHODS[hypothesis][name], 10**9
    spiked, rest = (draw_grams(rng, 2500, n_samples, size) for size in (count, p - count))
    scatter = Scatter(value * spiked + rest, Design.one_group(n_samples), p)
    pvalues = method.null(scatter, 0).above(method.statistic(scatter).excess)
    options = {"eigenvalues": [value] * count, "n_features": p, "n_samples": n_samples}
    power = hd.power(hypothesis, method=name, **options)
    assert power == pytest.approx(np.mean(pvalues <= 0.05), abs=0.05)
    assert power.calibration == "chi_square"


def test_for_very_many_samples_the_power_is_the_asymptotic_one():
    options = {"eigenvalues": [1.001] * 5000, "n_features": 10**7, "n_samples": 10**10}
    limit = hd.power("identity", calibration="asymptotic", **options)
    assert 0.5 < limit < 0.9
    assert hd.power("identity", **options) == pytest.approx(limit, abs=1e-3)


def test_padding_and_scale_do_not_change_the_power():
    padded = hd.power("sphericity", eigenvalues=[4, 3], n_features=100, n_samples=20)
    for scale in (1e-60, 1, 1e60):
        listed = np.array([4, 3] + [1] * 98) * scale
        assert hd.power("sphericity", eigenvalues=listed, n_samples=20) == pytest.approx(padded)


def test_a_variance_that_cancels_to_rounding_stays_a_number():
    for value in 1 + np.geomspace(1e-9, 1e-4, 20):
        power = hd.power("identity", method="fisher_t1", eigenvalues=[value, 1], n_samples=10**7)
        assert math.isfinite(power)


def test_the_result_is_a_frozen_float_that_prints_pickles_and_plots():
    power = hd.power("identity", eigenvalues=[4], n_features=200, n_samples=30)
    assert json.loads(json.dumps(power.to_dict()))["power"] == float(str(power)) == power
    assert pickle.loads(pickle.dumps(power)).to_dict() == power.to_dict()
    assert "30 x 200" in repr(power)
    assert "30 x 200" in power._repr_html_()
    with pytest.raises(AttributeError, match="frozen"):
        power.alpha = 0.01

    ax = Figure().add_subplot()
    assert power.plot(ax) is ax
    curve, mark, _ = ax.lines
    assert mark.get_xydata().tolist() == [[30, power]]
    size, last = curve.get_xydata()[-1]
    assert last == hd.power("identity", eigenvalues=[4], n_features=200, n_samples=int(size))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hypothesis": "diagonal"}, "'identity', 'sphericity'"),
        ({"method": "srivastava_lrt"}, r"'fisher_t2', 'qian'\."),
        ({"calibration": "monte_carlo"}, r"'chi_square', 'asymptotic'\."),
        ({"alpha": 1}, "alpha"),
        ({"n_samples": 3}, "at least 4"),
        ({"n_samples": 6, "method": "qian"}, "at least 7"),
        ({"n_features": 2}, "at least 3"),
        ({"eigenvalues": 2}, "at least 2 eigenvalues"),
        ({"eigenvalues": np.eye(3)}, "eigvalsh"),
        ({"eigenvalues": ["a", "b"]}, "real numbers"),
        ({"eigenvalues": [[1, 2], [3]]}, "real numbers"),
        ({"eigenvalues": [1, -1]}, "not negative"),
        ({"eigenvalues": [1, np.nan]}, "finite"),
        ({"eigenvalues": [0, 0]}, "all zero"),
        ({"eigenvalues": [1e200, 1]}, "float64"),
    ],
)
def test_bad_options(options, message):
    defaults = {"hypothesis": "identity", "eigenvalues": [3, 2, 1], "n_samples": 20}
    with pytest.raises(hd.InputError, match=message):
        hd.power(**defaults | options)
