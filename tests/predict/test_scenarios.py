import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests.predict.arrivals import Arrivals, arrivals, assert_follows, gamma_poisson

ILL = je.Prevalence("I")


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
    result = je.scenarios(arrivals(), plans, horizon=4, draws=2, parameter_uncertainty=False)
    outcomes = result.outcomes.isel(draw=0)
    np.testing.assert_allclose(outcomes["cases"][0], 50)
    np.testing.assert_allclose(outcomes["cases_averted"], [0, 20, 8 * 11 / 7, 50, 0], atol=1e-6)
    np.testing.assert_allclose(result.paths["infected"][0, :, -1], [100, 80, 100 - 8 * 11 / 7, 50, 46], rtol=1e-5)
    assert result.summary().loc[("baseline", "peak_time"), "median"] == pd.Timestamp("2025-01-04")
    assert len(result.plot().axes) == 2


@pytest.mark.validation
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


def sir_problem(process):
    data = pd.DataFrame({"cases": [np.nan, 9]}, [1, 2])
    return je.Problem(
        je.zoo.SIR(0.6, 0.2, 2000, 10), process, data, 0, {"cases": je.Poisson(je.Incidence("infection"))}
    )


def test_peaks_are_found_between_the_rows_and_at_a_change():
    plans = {
        "stop": je.Scenario(values={"beta": 0}, start=7.3),
        "cure": je.Scenario(pulses={"cure": je.Pulse([9.1], "I", "R", 1.0)}),
        "never": je.Scenario(scale={"beta": 0}, start=60),
    }
    result = je.scenarios(sir_problem(je.ODE()), plans, times=[30, 60], draws=2)
    outcomes = result.outcomes.isel(draw=0)
    path = je.simulate(sir_problem(je.ODE()).model, je.ODE(), [0, 7.3, 9.1])["I"][0]
    threshold = 2000 / 3
    highest = 2000 - threshold - threshold * np.log(1990 / threshold)
    np.testing.assert_allclose(outcomes["peak_size"], [highest, *path[1:], highest], rtol=1e-6)
    np.testing.assert_allclose(outcomes["peak_time"][1:3], [7.3, 9.1])
    assert "under 'never'" in result.checks["plans_act"].detail


@pytest.mark.parametrize("process", [je.ChainBinomial(0.5), pytest.param(je.Gillespie(), marks=pytest.mark.validation)])
def test_a_stochastic_peak_is_found_between_the_rows(process):
    result = je.scenarios(sir_problem(process), {"same": je.Scenario()}, times=[30, 60], draws=50)
    outcomes = result.outcomes.sel(scenario="baseline")
    assert (outcomes["peak_size"] > 2 * result.paths["infected"].max("time")).all()
    assert 550 < outcomes["peak_size"].median() < 700  # the ODE's is 604
    assert (outcomes["peak_time"] < 30).all()


@pytest.mark.validation
def test_a_change_to_the_initial_state_may_start_at_t0():
    plans = {"immune": je.Scenario(values={"initial_immune": 0.4}, start=0)}
    cases = je.scenarios(sir_problem(je.ODE()), plans, 9, draws=2).outcomes["cases"][0, 1]
    immune = sir_problem(je.ODE()).model.replace(initial_immune=0.4)
    assert cases.item() == pytest.approx(je.simulate(immune, je.ODE(), [0, 11])["infection"].sum().item(), rel=1e-6)


def test_a_later_change_to_the_initial_state_is_refused():
    with pytest.raises(je.InputError, match=r"`initial_immune`, which no flow or pulse reads.*`t0` as its `start`"):
        je.scenarios(sir_problem(je.ODE()), {"immune": {"values": {"initial_immune": 0.4}}}, 9)


def test_outcomes_count_from_when_the_plans_first_differ():
    plans = {"later": je.Scenario(scale={"rate": 0.5}, start="2024-12-24")}
    for process in (je.ODE(), je.ChainBinomial(1 / 7)):
        result = je.scenarios(arrivals(process=process, estimate=[]), plans, horizon=4, draws=125)
        expected = np.array([10, 5]) * 11 / 7
        np.testing.assert_allclose(result.outcomes["cases"].mean("draw"), expected, atol=4 * (expected[0] / 125) ** 0.5)
    falling = je.Problem(Clearing(), je.ODE(), pd.DataFrame({"ill": [12, 8]}, [1, 2]), 0, {"ill": je.Poisson(ILL)})
    outcomes = je.scenarios(falling, {"late": {"scale": {"gamma": 2}, "start": 4}}, horizon=4, draws=2).outcomes
    np.testing.assert_allclose(outcomes["peak_size"], 20 * np.exp(-2), rtol=1e-6)


def test_a_plan_may_ramp_a_value_or_a_factor():
    ramp = {"times": [7, 9, 10], "interpolation": "linear"}
    plans = {
        "value": je.Scenario(values={"rate": je.Covariate(values=[10, 2, 2], **ramp)}, start="2024-12-14"),
        "factor": je.Scenario(scale={"rate": je.Covariate(values=[1, 3, 3], **ramp)}, start="2024-12-14"),
    }
    cases = je.scenarios(arrivals(estimate=[]), plans, horizon=4, draws=2).outcomes["cases"][0]
    np.testing.assert_allclose(cases, [30, 12 + 2, 40 + 30], rtol=1e-6)


def test_a_triggered_plan_fires_its_pulses_only_while_it_is_on():
    pulses = {"cure": je.Pulse(["2024-12-14", "2024-12-28"], "I", None, 0.5)}
    plans = {"reactive": je.Scenario(pulses=pulses, trigger=je.Trigger("I", on_at=80))}
    infected = je.scenarios(arrivals(estimate=[]), plans, horizon=4, draws=2).paths["infected"][0, :, -1]
    np.testing.assert_allclose(infected, [100, 90 / 2 + 10], rtol=1e-5)


@pytest.mark.parametrize("process", [je.ODE(), pytest.param(je.ChainBinomial(1), marks=pytest.mark.validation)])
def test_a_problem_draws_its_scenarios_from_its_priors(process):
    cases = je.scenarios(arrivals(process=process), {"same": {}}, horizon=4, draws=250).outcomes["cases"][:, 0]
    assert_follows(cases, stats.gamma(2, scale=20) if isinstance(process, je.ODE) else gamma_poisson(2, 0.05))


class Festival(je.Forcing):
    def __call__(self, t):
        return jnp.where((t >= 7.2) & (t < 7.3), 101.0, 1.0)


@pytest.mark.parametrize("process", [je.ODE(), pytest.param(je.ChainBinomial(1), marks=pytest.mark.validation)])
def test_a_plans_brief_event_is_not_stepped_over(process):
    plans = {"crowd": je.Scenario(scale={"rate": Festival()})}
    result = je.scenarios(arrivals(process=process, estimate=[]), plans, horizon=4, draws=125)
    np.testing.assert_allclose(result.outcomes["cases"].mean("draw"), [40, 140], atol=4 * (140 / 125) ** 0.5)


def test_the_horizon_is_kept_whatever_the_rows_and_a_forcing_can_be_changed():
    problem = arrivals(model=Arrivals(je.ChangePoints([7], [10.0, 20.0])), estimate=[])
    plans = {"halve": je.Scenario(scale={"rate": 0.5}), "set": je.Scenario(values={"rate": 4})}
    np.testing.assert_allclose(je.scenarios(problem, plans, 1.5, draws=2).outcomes["cases"][0], [20, 10, 6], rtol=1e-6)
    np.testing.assert_allclose(je.scenarios(problem, plans, 0.5, draws=2).outcomes["cases"][0], [5, 2.5, 2], rtol=1e-6)
