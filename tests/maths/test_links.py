import itertools

import numpy as np
import pytest
from scipy import stats

from hdcov_dask.core.design import Design
from hdcov_dask.maths.links import Variable, find_links


def variable(columns, rows, rest=None):
    projector = (rest or Design.one_group(len(rows))).projector
    return Variable(rows, projector, projector.added_by(columns))


def test_pvalues_are_those_of_the_smallest_f_test_over_all_orders():
    rng, n = np.random.default_rng(0), 6
    scores, age, labels = rng.normal(size=(2, n)), rng.normal(size=n - 1), np.array([*"aabbcc"])
    scores[0, 1:] += 2 * age

    def plain(scores):
        scores = stats.rankdata(scores, axis=1)
        by_age = [stats.pearsonr(age, own[1:]).pvalue for own in scores]
        return [by_age, stats.f_oneway(*(scores[:, labels == x] for x in "abc"), axis=1).pvalue]

    least = np.array([np.min(plain(scores[:, own])) for own in itertools.permutations(range(n))])
    expected = np.mean(least <= np.array(plain(scores))[..., None] * (1 + 1e-9), axis=-1)
    variables = [
        variable(age[:, None], np.arange(1, n)),
        variable(Design.of(labels).indicators, np.arange(n)),
    ]
    assert find_links(scores, variables, None, 999, rng)[1] == pytest.approx(expected)


@pytest.mark.parametrize("has_covariate", [False, True])
def test_a_search_of_skewed_scores_and_ragged_variables_holds_its_level(has_covariate):
    rng, n, alarms = np.random.default_rng(0), 24, []
    for _ in range(400):
        z = rng.normal(size=(n, 1))
        rest = Design.one_group(n).adjusted(z if has_covariate else None)
        scores = rest.projector.residuals(rng.lognormal(size=(4, n)))
        columns = [z + rng.lognormal(size=(n, 1)), Design.of(rng.geometric(0.4, n)).indicators]
        variables = [variable(own, np.arange(n), rest) for own in columns]
        rows = np.arange(8, n)
        variables.append(variable(rng.normal(size=(len(rows), 1)), rows, rest.select(rows)))
        alarms.append(find_links(scores, variables, None, 39, rng)[1].min() <= 0.05)
    assert stats.binomtest(int(sum(alarms)), len(alarms), 0.05).pvalue > 0.01


def test_an_outlier_and_rare_labels_hide_no_link():
    rng, n = np.random.default_rng(0), 20
    scores, side = rng.normal(size=(2, n)), np.arange(n) % 2.0
    scores[0, 5] += 50
    scores[1] += 3 * side
    rare = Design.of(np.minimum(np.arange(n), 4)).indicators
    variables = [variable(own, np.arange(n)) for own in (side[:, None], rare)]
    _, pvalues = find_links(scores, variables, None, 999, rng)
    assert (pvalues <= 0.05).tolist() == [[False, True], [False, False]]
