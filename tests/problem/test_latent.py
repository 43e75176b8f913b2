"""Epidemics with latent fields, in filters, in `Moments`, in scenarios and in study files."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from benchmarks.problems import drifting_sir
from jaxepi.study.stages import load_study
from tests.examples import boarding_school

DRIFTING = drifting_sir()


@pytest.mark.parametrize("guided", [False, pytest.param(True, marks=pytest.mark.validation)])
def test_the_drifting_sir_gives_the_independent_filters_likelihood(guided):
    filtered = je.particle_filter(DRIFTING, guided=guided)
    assert abs(filtered.loglik + 75.3) < 4 * filtered.loglik_se + 0.05
    assert list(filtered.states) == ["S", "I", "R", "beta"]


def test_its_moments_are_close_to_that():
    assert DRIFTING.replace(process=je.Moments(DRIFTING.process)).log_likelihood() == pytest.approx(-75.3, abs=1.5)


def test_a_scenario_scales_a_walk_that_goes_on_as_before():
    plans = {"stopped": {"scale": {"beta": 0.0}}, "steady": {"values": {"beta.sd": 0.0}}}
    projected = je.scenarios(
        je.particle_filter(DRIFTING, guided=False), plans, 10, draws=500, parameter_uncertainty=False
    )
    cases = projected.tree["paths"]["cases"].sum("time")
    assert cases.sel(scenario="stopped").max() == 0
    assert 0 < cases.sel(scenario="steady").std() < cases.sel(scenario="baseline").std()


def surveillance(process):
    """Dated reports by age with a delay and a gap, a pulse, and walks in transmission and in each age's reporting."""

    class Vaccinated(je.zoo.AgeSEIR):
        def interventions(self):
            return {"campaign": je.Pulse([10.0], "S", "R", 0.2)}

    model = Vaccinated(
        ages=("young", "old"),
        contacts=np.array([[8.0, 3.0], [3.0, 5.0]]),
        population=np.array([4e4, 6e4]),
        transmissibility=je.MeanReverting(0.05, 0.1, 10.0),
        sigma=0.5,
        gamma=0.3,
        initial_infectious=100,
    )
    reports = je.Incidence("onset", by="age", delay=[0.6, 0.4])
    family = je.NegativeBinomial(reports, 50.0, je.LatentWalk(pd.Series({"old": 0.4, "young": 0.2}), 0.05))
    table = pd.DataFrame(
        {"young": [25, 70, 130, np.nan, 260, 330], "old": [30, 95, 150, np.nan, 300, 370]},
        pd.date_range("2024-01-05", periods=6, freq="4D"),
    )
    return je.Problem(model, process, {"cases": table}, "2024-01-01", {"cases": family}, ["cases.reporting.initial"])


@pytest.mark.validation
@pytest.mark.parametrize("process", [je.ODE(), je.ChainBinomial(1)], ids=["ODE", "chain binomial"])
def test_walks_work_with_strata_dates_gaps_delays_and_pulses(process):
    problem = surveillance(process)
    assert problem.transform.labels == ["cases.reporting.initial[young]", "cases.reporting.initial[old]"]
    np.testing.assert_array_equal(problem.params["cases.reporting.initial"], [0.2, 0.4])
    plain = je.particle_filter(problem, 4000, guided=False)
    guided = je.particle_filter(problem, 2000, 16, guided=True)
    assert abs(plain.loglik - guided.loglik) < 4 * np.hypot(plain.loglik_se, guided.loglik_se)
    approximate = problem.replace(process=je.Moments(problem.process))
    assert approximate.log_likelihood() == pytest.approx(guided.loglik, abs=1)  # the limit of its own check
    # The data are surprising, so the paths of plain or small filters are too few to be a reference.
    exact, rough = (je.hidden_states(each).paths for each in (guided, approximate))
    assert exact["cases.reporting"].dims == ("draw", "time", "age")
    for name in ("Rt", "transmissibility", "cases.reporting", "onset"):
        assert (abs(exact[name].mean("draw") - rough[name].mean("draw")) < 0.5 * exact[name].std("draw")).all(), name
    assert np.isfinite(je.forecast(approximate, 8, draws=50).tree["draws"]["cases"]).all()


@pytest.mark.validation
def test_an_odes_hidden_states_are_its_solutions_at_the_drawn_parameters():
    fit = je.mle(boarding_school())
    point = je.hidden_states(fit, 2, parameter_uncertainty=False).paths.isel(draw=0)
    solved = je.simulate(fit.model, je.ODE(), range(15)).isel(replicate=0, time=slice(1, None))
    for name in ("S", "infection"):
        np.testing.assert_allclose(point[name], solved[name], rtol=1e-5)
    np.testing.assert_allclose(point["Rt"], je.r0(fit.model) * solved["S"] / 763, rtol=1e-5)
    table = je.hidden_states(fit).summary().loc["Rt"]
    assert point["Rt"].to_series().between(table["low"], table["high"], inclusive="neither").all()


def test_a_study_file_takes_a_walk_and_keeps_the_step_chosen_for_it(tmp_path):
    (tmp_path / "study.toml").write_text("""
        [model]
        name = "SIR"
        beta = "LatentWalk(1.8, sd=0.1)"
        gamma = 0.5
        population = 763
        [data]
        dataset = "boarding_school_flu_1978"
        time = "day"
        t0 = 0
        [observe.in_bed]
        family = "Poisson"
        prevalence = "I"
        [estimate]
        "beta.sd" = "HalfNormal(0.3)"
        [stages.fit]
        method = "nuts"
        process = "Moments(ODE())"
        [stages.states]
        method = "hidden_states"
        start = "fit"
        """)
    problem = load_study(tmp_path).stages["states"].problem.exact
    assert problem.is_stochastic
    assert problem.process.dt == problem.with_params({"beta.initial": 0.1}).process.dt == 0.125


@pytest.mark.validation
def test_the_drifting_sirs_posterior_is_that_of_importance_sampling():
    posterior = je.pmmh(DRIFTING.replace(estimate={"beta.sd": dist.Uniform(0.02, 0.6)}))
    grid = np.linspace(0.02, 0.6, 30)
    logliks = [je.particle_filter(DRIFTING, params={"beta.sd": each}, guided=False, seed=1).loglik for each in grid]
    weights = np.exp(np.array(logliks) + 75) * np.r_[0.5, np.ones(28), 0.5]
    found = posterior.summary().loc["beta.sd"]
    assert abs(found["mean"] - np.average(grid, weights=weights)) < 4 * found["mcse"] + 0.004
    hidden = je.hidden_states(posterior).paths
    dt = float(DRIFTING.process.dt)  # Rt is a step's infections for each case, times the steps that a case lasts
    infections = hidden["S"] * -np.expm1(-dt * hidden["beta"] * hidden["I"] / 1000)
    np.testing.assert_allclose(hidden["Rt"] * hidden["I"], infections / -np.expm1(-0.2 * dt))
    steps = np.log(je.forecast(posterior, 2).tree["paths"]["beta"]).diff("time")[:, 0]
    assert abs(np.mean(steps**2) - found["mean"] ** 2 - found["sd"] ** 2) < 4 * stats.sem(steps**2) + 0.004
