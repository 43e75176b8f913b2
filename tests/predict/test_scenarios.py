import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests.predict.arrivals import Arrivals, arrivals, assert_follows


class Clearing(je.Model):
    """Twenty people who recover, and a trickle of cases who are not infectious."""

    gamma: je.Positive = 0.5

    def initial(self):
        return {"I": 20, "R": 0}

    def flows(self, t, x):
        return {"infection": je.Flow(None, "R", 1.0), "recovery": je.Flow("I", "R", self.gamma)}


def test_an_ode_changes_exactly_when_each_plan_says_even_in_the_past():
    plans = {
        "halve": je.Scenario(scale={"rate": 0.5}),
        "later": {"values": {"rate": 2}, "start": "2024-12-24"},
        "earlier": je.Scenario(values={"rate": 0}, start="2024-11-30"),
        "treat": je.Scenario(pulses={"cure": je.Pulse(["2024-12-07"], "I", None, 0.9)}),
    }
    result = je.scenarios(arrivals(), plans, horizon=4, draws=2)
    outcomes = result.outcomes.isel(draw=0)
    np.testing.assert_allclose(outcomes["cases"][0], 50)
    np.testing.assert_allclose(outcomes["cases_averted"], [0, 20, 8 * 11 / 7, 50, 0], atol=1e-6)
    np.testing.assert_allclose(result.paths["infected"][0, :, -1], [100, 80, 100 - 8 * 11 / 7, 50, 46], rtol=1e-5)
    assert result.summary().loc[("baseline", "peak_time"), "median"] == pd.Timestamp("2025-01-04")
    assert len(result.plot().axes) == 2


def test_elimination_follows_its_closed_form_and_the_same_plan_averts_nothing():
    data = pd.DataFrame({"ill": [12, 8]}, [1, 2])
    problem = je.Problem(Clearing(), je.ChainBinomial(1), data, 0, {"ill": je.Binomial(je.Prevalence("I"))})
    plans = {"same": je.Scenario(), "treat": je.Scenario(pulses={"cure": je.Pulse([2], "I", "R", 0.8)})}
    result = je.scenarios(problem, plans, horizon=5, draws=4000)
    assert not result.outcomes["cases_averted"].any()
    for plan, left in {"baseline": 1, "treat": 0.2}.items():
        times = result.outcomes["elimination_time"].sel(scenario=plan).to_numpy()
        exact = (1 - left * np.exp(-0.5 * np.arange(1, 6))) ** 8
        assert_follows(np.nan_to_num(times, nan=8), stats.rv_discrete(values=(range(3, 9), np.diff([0, *exact, 1]))))
        assert result.summary().loc[(plan, "elimination_chance"), "median"] == np.mean(times <= 7)


@pytest.mark.parametrize(
    ("plans", "settings", "message"),
    [
        ({"a": {"scale": {"rat": 0.5}}}, {}, "Did you mean 'rate'"),
        ({"a": {"scales": {"rate": 0.5}}}, {}, "Did you mean 'scale'"),
        ({"a": {"values": {"rate": -1}}}, {}, "not negative"),
        ({"a": {"start": "2024-11-30"}}, {"process": je.ChainBinomial(1)}, "between the last datum"),
        ({"a": {"start": "2026-01-01"}}, {}, "end of the horizon"),
        ({"a": {"pulses": {"p": {"times": ["2024-12-14"], "source": "S", "fraction": 1}}}}, {}, "compartment 'S'"),
        ({"baseline": {}}, {}, "is kept"),
    ],
)
def test_bad_plans_are_named(plans, settings, message):
    with pytest.raises(je.InputError, match=message):
        je.scenarios(arrivals(model=Arrivals(), **settings), plans, horizon=4)
