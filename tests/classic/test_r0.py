import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxepi as je
from jaxepi import classic
from tests.data.published import dataset


def assert_covers(estimates, truth):
    """Coverage is within four standard errors of 95%."""
    covered = [low <= truth <= high for low, high in (each.interval for each in estimates)]
    assert abs(np.mean(covered) - 0.95) < 4 * np.sqrt(0.95 * 0.05 / len(covered))


def test_susceptible_fraction_inverts_the_exact_binomial_interval():
    estimate, exact = classic.r0_from_susceptible_fraction(0.07, 200), stats.binomtest(14, 200).proportion_ci()
    assert (estimate.value, *estimate.interval) == pytest.approx((1 / 0.07, 1 / exact.high, 1 / exact.low))


def test_mean_age():
    assert classic.r0_from_mean_age(5, 70, standard_error=0.2).value == pytest.approx(14)
    assert classic.r0_from_mean_age([4, 6], 70, age_structure="exponential").value == pytest.approx(15)
    assert_covers(
        [classic.r0_from_mean_age(each, 70) for each in np.random.default_rng(0).exponential(5, (400, 60))], 14
    )


@given(st.floats(1.05, 15))
def test_final_size_inverts_the_final_size_relation(r0):
    attacked = optimize.brentq(lambda z: z - 1 + np.exp(-r0 * z), 1e-3, 1, xtol=1e-15)
    assert classic.r0_from_final_size(attacked, 1000).value == pytest.approx(r0, rel=1e-7)


@pytest.mark.parametrize(("cv", "tested"), [(1, 2000), (0, 2000), (1, 200)])
def test_final_size_interval_covers_outbreaks_from_sellkes_construction(cv, tested):
    rng, size, r0 = np.random.default_rng(0), 2000, 1.8
    periods = rng.exponential(size=(600, size)) if cv else np.ones((600, size))
    escapes = np.sort(rng.exponential(size=(600, size)), axis=1) > r0 * (5 + periods.cumsum(axis=1)) / size
    infected = [each for each in escapes.argmax(axis=1) if each > size / 5]
    seen = rng.hypergeometric(infected, size - np.array(infected), tested) / tested
    assert_covers([classic.r0_from_final_size(each, size, tested=tested, infectious_period_cv=cv) for each in seen], r0)


@pytest.mark.parametrize(
    ("name", "ages", "expected"),
    [
        ("new_haven_measles_serology", (1, 39), (0.165333, 0.135652, 0.201254, -16.22085)),
        ("uk_rubella_serology_1986", (0, 99), (0.104378, 0.099982, 0.108937, -132.56382)),
        ("uk_mumps_serology_1986", (0, 99), (0.171909, 0.166247, 0.177753, -243.67033)),
    ],
)
def test_serosurveys_match_the_references(name, ages, expected):
    data = dataset(name)
    data = data[data["age_mid"].between(*ages)]
    fit = classic.serosurvey(data["age_mid"], data["positive"], data["tested"])
    force = fit.force_of_infection
    assert (force.value, *force.interval, fit.loglik) == pytest.approx(expected, rel=1e-5)
    assert fit.r0(70).interval == pytest.approx((70 * expected[1], 70 * expected[2]), rel=1e-5)


def test_pooled_prevalence_matches_the_tutorial():
    fit = classic.pooled_prevalence([4, 217, 1118], [13, 484, 3200])
    assert fit.loglik_at(0.2) == pytest.approx(-278.6789, abs=1e-4)
    assert fit.prevalence.interval == pytest.approx(tuple(stats.binomtest(1339, 3697).proportion_ci()))
    assert not fit.checks.passed
    assert classic.pooled_prevalence([10, 21], [100, 200]).checks.passed


def test_growth_on_logarithms_equals_scipy():
    cases = pd.Series([3, 8, 26, 76, 225, 298, 258, 100], pd.date_range("2020-01-06", periods=8, freq="7D"))
    fit = classic.early_growth(cases, window=["2020-01-06", "2020-02-03"], family="lognormal")
    line = stats.linregress(7 * np.arange(5), np.log(cases[:5]))
    assert fit.rate.interval == pytest.approx(stats.t.interval(0.95, 3, line.slope, line.stderr))
    assert classic.early_growth(cases).window == (cases.index[0], cases.index[3])
    assert not classic.early_growth(cases, window=cases.index[[0, -1]]).checks["before the peak"].passed


def test_growth_interval_covers():
    counts = np.random.default_rng(0).poisson(10 * np.exp(0.15 * np.arange(30)), (150, 30))
    assert_covers([classic.early_growth(each).rate for each in counts], 0.15)


def test_r0_from_growth_for_each_generation_time():
    fit, rate = classic.early_growth(100 * np.exp(0.2 * np.arange(8))), 0.2
    assert fit.doubling_time.value == pytest.approx(np.log(2) / rate)
    assert fit.r0(5).value == pytest.approx(2)
    assert fit.r0(5, sd=0).value == fit.r0({5: 3}).value == pytest.approx(np.e)
    transform = stats.gamma(6.25, scale=0.8).expect(lambda delay: np.exp(-rate * delay))
    assert fit.r0(5, sd=2).value == pytest.approx(1 / transform)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: classic.r0_from_final_size(0, 100), "no outbreak"),
        (lambda: classic.r0_from_final_size(1.0, 100), "nobody escaped"),
        (lambda: classic.r0_from_final_size(67, 100), "between 0 and 1"),
        (lambda: classic.r0_from_susceptible_fraction(0, 100), "between 0 and 1"),
        (lambda: classic.r0_from_mean_age(5, 70), "standard_error"),
        (lambda: classic.r0_from_mean_age([80, 90], 70), "same unit"),
        (lambda: classic.serosurvey([1, 2], [5, 5], [5, 5]), "positives and negatives"),
        (lambda: classic.pooled_prevalence([6], [5]), "6 positive of 5"),
        (lambda: classic.pooled_prevalence([0.5], [5]), "whole number"),
        (lambda: classic.early_growth([90, 50, 9, 1]), "before the peak"),
        (lambda: classic.early_growth(pd.Series([1, 2, 4, 8], [0, 1, 2, 9])), "evenly spaced"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(je.InputError, match=message):
        call()


def test_default_window_stops_before_susceptibles_run_short():
    def sir(_, state):
        infections = 0.4 * state[0] * state[1] / 1e6
        return [-infections, infections - 0.2 * state[1]]

    susceptible = integrate.solve_ivp(sir, (0, 150), [1e6, 10], t_eval=range(151), rtol=1e-10).y[0]
    fit = classic.early_growth(np.random.default_rng(0).poisson(-np.diff(susceptible)))
    low, high = fit.rate.interval
    assert abs(fit.rate.value - 0.2) < high - low  # four standard errors
    assert fit.checks.passed
