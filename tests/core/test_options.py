"""The reading options are declared once, and keep their secrets."""

import inspect
import json
from dataclasses import fields

import numpy as np
import pytest

import hdcov_dask as hd


def test_summarize_takes_every_option_with_its_default():
    parameters = inspect.signature(hd.summarize).parameters
    for field in fields(hd.ReadOptions):
        assert field.name.startswith("_") or parameters[field.name].default == field.default
    others = parameters.keys() - {field.name for field in fields(hd.ReadOptions)}
    assert others == {"data", "structures", "checkpoint", "progress"}


def test_options_are_spelled_as_plain_values_without_secrets():
    options = hd.ReadOptions(
        sample_dim=("member", np.int64(1)),
        groups="https://user:hidden@host/labels.csv",
        weights=np.ones((3, 4)),
        missing_value=np.float32(-9),
        storage_options={"token": "hidden"},
    )
    assert json.loads(json.dumps(options.to_dict())) == {
        "sample_dim": ["member", 1],
        "groups": "https://host/labels.csv",
        "weights": "an array of shape (3, 4)",
        "missing_value": -9,
        "storage_options": ["token"],
    }
    assert "hidden" not in repr(options)
    assert options.stored().keys() == {"sample_dim", "standardize", "nan_policy", "missing_value"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nan_policy": "drop"}, "Unknown nan_policy"),
        ({"storage_options": "token"}, "must be a mapping"),
        ({"table_options": {"comma": True}}, "table_options takes"),
    ],
)
def test_options_are_checked_before_the_data_is_opened(options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.summarize("nothing.zarr", **options)
