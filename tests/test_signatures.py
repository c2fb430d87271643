"""The public functions read well in `help()` and in an editor."""

import inspect
import re

import pytest

import hdcov_dask as hd


def public_callables():
    for name in hd.__all__:
        item = getattr(hd, name)
        if inspect.isfunction(item):
            yield pytest.param(item, id=name)
            continue
        for member, method in inspect.getmembers(item, inspect.isroutine):
            is_own = (getattr(method, "__module__", None) or "").startswith("hdcov_dask")
            if is_own and callable(method) and (member == "__init__" or not member.startswith("_")):
                yield pytest.param(method, id=f"{name}.{member}")


@pytest.mark.parametrize("function", list(public_callables()))
def test_each_type_is_short_and_not_private_to_numpy(function):
    signature = inspect.signature(function)
    types = [parameter.annotation for parameter in signature.parameters.values()]
    for text in map(inspect.formatannotation, [*types, signature.return_annotation]):
        assert not re.search(r"numpy[\w.]*\._|ArrayLike", text)
        assert len(text) <= 120
