"""Warnings point at the user's line."""

import inspect
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import jaxepi as je
from jaxepi.errors import warn
from tests.conftest import ROOT


@pytest.mark.parametrize(
    "call",
    [
        lambda: je.read_data(pd.DataFrame({"day": [1, 2, 4], "n": 1})),
        lambda: je.cumulative_to_incidence(pd.Series([2, 1]), revisions="hold"),
        lambda: ThreadPoolExecutor(1).submit(warn, "From a worker.").result(),
    ],
)
def test_a_warning_names_the_line_that_made_the_call(call):
    with pytest.warns(je.JaxepiWarning) as told:
        call()
    assert {(each.filename, each.lineno) for each in told} == {(__file__, inspect.getsourcelines(call)[1])}


def test_every_warning_goes_through_one_function():
    sources = (ROOT / "jaxepi").rglob("*.py")
    assert [path.name for path in sources if "warnings.warn(" in path.read_text(encoding="utf-8")] == ["errors.py"]
