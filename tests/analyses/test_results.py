"""How a test's result prints and serializes."""

import dataclasses
import json

import numpy as np
import pytest

import hdcov_dask as hd

X = np.random.default_rng(0).normal(size=(12, 2000))


@pytest.fixture
def result():
    return hd.sphericity_test(hd.Summary.from_gram(X @ X.T, 2000))


def test_to_dict_holds_every_attribute_as_json(result):
    assert json.loads(json.dumps(result.to_dict())) == dataclasses.asdict(result)


def test_both_cards_show_the_figures(result):
    for card in (repr(result), result._repr_html_()):
        for text in ("sphericity (ecdm)", f"{result.pvalue:.3g} (chi_square)", "12 x 2,000"):
            assert text in card


def test_a_pvalue_that_underflows_is_not_shown_as_zero(result):
    assert "< 1e-300" in repr(dataclasses.replace(result, pvalue=0.0, log10_pvalue=-5000.0))


def test_text_stays_text(result):
    result = dataclasses.replace(result, hypothesis="<b>\x1b[2J")
    assert r"<b>\x1b[2J" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()


def test_a_result_is_frozen_and_never_nan(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 1
    with pytest.raises(hd.InputError, match="no finite value"):
        dataclasses.replace(result, statistic=np.nan)
