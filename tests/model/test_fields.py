from __future__ import annotations

import pickle

import numpy as np
import pytest

import jaxepi as je
from jaxepi import Probability as Chance
from jaxepi.model.fields import POSITIVE, PROBABILITY, REAL, at_time, supports
from tests.process.checks import Leaving, Switch, Wave


class Postponed(Leaving):
    shift: je.Real = -1.0
    share: Chance = 0.5
    optional: je.Positive | None = None
    label: str = "text"


def test_postponed_annotations_keep_their_supports():
    found = supports(Postponed)
    assert [found.get(name) for name in ("people", "shift", "share", "optional", "label")] == [
        *(POSITIVE, REAL, PROBABILITY, POSITIVE, None)
    ]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"share": 1.5}, "`share` must be between 0 and 1, not 1.5"),
        ({"people": [1, -2]}, "not negative, not -2"),
        ({"shift": np.nan}, "finite"),
        ({"people": "many"}, "must be a number"),
        ({"people": None}, "must be a number"),
        ({"poeple": 3}, "Did you mean 'people'"),
    ],
)
def test_bad_values(values, message):
    for build in (Postponed, Postponed().replace):
        with pytest.raises(je.InputError, match=message):
            build(**values)


def test_a_missing_parameter_is_named():
    with pytest.raises(je.InputError, match="`gamma`"):
        je.zoo.SIR(beta=1, population=10)


def test_a_model_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(Leaving(people=3.0))).people == 3


def test_forcing_can_be_nested():
    model = Leaving(to_b=Wave(mean=Switch(1.0, 2.0, day=1.0), amplitude=0.5))
    assert [at_time(model, t).to_b for t in (0.25, 1.25)] == pytest.approx([1.5, 3.0])
