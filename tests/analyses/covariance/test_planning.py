"""The two-stage sampling scheme."""

import json
import math

import numpy as np
import pytest

import hdcov_dask as hd
from hdcov_dask.analyses.covariance.methods import METHODS
from hdcov_dask.core.design import Design
from hdcov_dask.maths.nulls import draw_grams
from hdcov_dask.maths.scatter import Scatter
from tests import naive

PUBLISHED = {"calibration": "asymptotic"}
PILOT = np.random.default_rng(0).normal(size=(10, 300))


@pytest.mark.parametrize("effect", [{"spike_exponent": 0.4}, {"min_effect": 47293**0.8}])
def test_the_papers_example(effect):
    """Yata, Aoshima and Nakayama (2018), section 7, from a pilot rescaled to their W_m."""
    gram = draw_grams(np.random.default_rng(0), 1, 30, 47293)[0]
    gram *= math.sqrt(35079 / hd.trace_of_square(hd.Summary.from_gram(gram, 47293)))
    plan = hd.plan_sphericity(hd.Summary.from_gram(gram, 47293), **effect, **PUBLISHED)
    assert (plan.n_total, plan.n_more) == (38, 8)
    assert plan.trace_of_square == pytest.approx(35079)


def test_the_level_and_power_enter_as_normal_quantiles():
    plan = hd.plan_sphericity(PILOT, min_effect=20, alpha=0.01, power=0.8, **PUBLISHED)
    needed = 2 * (2.326348 + 0.841621) * naive.ecdm_trace_of_square(PILOT) / 20
    assert plan.n_total == math.ceil(needed)


def test_a_pilot_that_suffices_needs_no_more():
    plan = hd.plan_sphericity(PILOT, min_effect=1e6)
    assert (plan.n_total, plan.n_more) == (10, 0)


@pytest.mark.parametrize(
    ("spikes", "published"), [([2, 1], 0.056), ([1000**0.375, 1000**0.25], 0.914)]
)
def test_two_stages_give_the_published_size_and_power(spikes, published):
    """Tables 3 and 4 of the paper at p = 1,000, each from 1,000 trials."""
    rng, scales = np.random.default_rng(0), np.sqrt(1 + np.pad(spikes, (0, 998)))
    rejected = []
    for _ in range(300):
        pilot = rng.normal(size=(25 if published > 0.5 else 20, 1000)) * scales
        summary = hd.Summary.from_gram(pilot @ pilot.T, 1000)
        plan = hd.plan_sphericity(summary, min_effect=5 / 6 * 1000**0.75, **PUBLISHED)
        x = np.concatenate([pilot, rng.normal(size=(plan.n_more, 1000)) * scales])
        result = hd.sphericity_test(hd.Summary.from_gram(x @ x.T, 1000), **PUBLISHED)
        rejected.append(result.pvalue < 0.05)
    error = math.sqrt(published * (1 - published) * (1 / 300 + 1 / 1000))
    assert np.mean(rejected) == pytest.approx(published, abs=3 * error)


@pytest.mark.parametrize(
    ("effect", "count"), [({"min_effect": 5e8}, 1000), ({"spike_exponent": 0.485}, 1)]
)
def test_the_default_plan_gives_the_default_test_its_power(effect, count):
    rng, p, ecdm = np.random.default_rng(0), 10**9, METHODS["sphericity"]["ecdm"]
    pilot = hd.Summary.from_gram(draw_grams(rng, 1, 6, p)[0], p)

    def power(plan):
        value = 1 + math.sqrt(plan.min_effect / count)
        spiked, rest = (draw_grams(rng, 3000, plan.n_total, size) for size in (count, p - count))
        scatter = Scatter(value * spiked + rest, Design.one_group(plan.n_total), p)
        return np.mean(ecdm.null(scatter, 0).above(ecdm.statistic(scatter).excess) <= 0.05)

    assert 0.88 < power(hd.plan_sphericity(pilot, **effect)) < 0.95
    assert power(hd.plan_sphericity(pilot, **effect, **PUBLISHED)) < 0.8


def test_the_default_plan_follows_the_units_and_the_pilots_unequal_noise():
    plan = hd.plan_sphericity(PILOT, min_effect=50)
    assert hd.plan_sphericity(10 * PILOT, min_effect=50e4).n_total == plan.n_total
    uneven = PILOT * np.sqrt([0.2, 1.8] * 5)[:, None]
    assert hd.plan_sphericity(uneven, min_effect=50).n_total > 1.2 * plan.n_total


def test_a_plan_prints_and_serializes():
    plan = hd.plan_sphericity(PILOT.T, sample_dim=1, min_effect=1)
    values = json.loads(json.dumps(plan.to_dict()))
    assert values["n_total"] == values["n_pilot"] + values["n_more"] > 1000
    assert f"{plan.n_total:,}" in repr(plan)
    assert f"<td>{plan.n_more:,}</td>" in plan._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"min_effect": 1, "spike_exponent": 0.3}, "exactly one"),
        ({"min_effect": 0}, "min_effect"),
        ({"min_effect": np.inf}, "min_effect"),
        ({"min_effect": 1e-320}, "No number of samples"),
        ({"spike_exponent": 0.5}, "between 0 and 0.5"),
        ({"min_effect": 1, "alpha": 5}, "alpha"),
        ({"min_effect": 1, "power": 1}, "power"),
        ({"min_effect": 1, "power": 0.2}, "between 0.5 and 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.plan_sphericity(PILOT, **options)
