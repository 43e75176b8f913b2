import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi import classic
from tests.data.published import dataset

SMALL = np.array([2, 5, 9, 12, 6, 2, 0])


def test_niamey_matches_the_reference():
    weekly = dataset("niamey_measles_weekly").set_index("week")["cases_district_1"]
    with pytest.warns(je.JaxepiWarning, match="from 31 on"):
        fit = classic.chain_binomial(weekly, serial_interval=2, reporting_noise=False)
    assert (fit.s0.value, fit.s0.interval) == (7815, (7578, 8088))
    assert (fit.beta.value, *fit.beta.interval) == pytest.approx((1.892903, 1.820941, 1.966082), abs=2e-6)
    assert fit.loglik == pytest.approx(-420.91548, abs=1e-5)
    assert not fit.checks["ensemble"].passed


@pytest.mark.parametrize("population", [None, 60])
def test_equals_a_search_of_the_whole_grid(population):
    fit = classic.chain_binomial(SMALL, population=population)
    beta, s0 = np.arange(0.5, 8, 0.005), np.arange(36, (population or 120) + 1)
    chance = 1 - np.exp(-beta[:, None, None] * SMALL[:-1] / (population or s0[:, None]))
    loglik = stats.binom.logpmf(SMALL[1:], s0[:, None] - SMALL.cumsum()[:-1], chance).sum(axis=-1)
    accepted = loglik > loglik.max() - stats.chi2.ppf(0.95, 1) / 2
    assert fit.loglik == pytest.approx(loglik.max(), abs=1e-3)
    assert fit.beta.interval == pytest.approx(beta[accepted.any(axis=1)][[0, -1]], abs=0.005)
    assert fit.s0.interval == tuple(s0[accepted.any(axis=0)][[0, -1]])


def test_simulations_have_the_binomial_mean_and_never_exceed_the_pool():
    fit = classic.chain_binomial(SMALL)
    cases, pool = fit.simulate(replicates=20_000, seed=1)["cases"], fit.s0.value
    second = stats.binom(pool - 2, 1 - np.exp(-2 * fit.beta.value / pool))
    assert abs(cases[:, 1].mean() - second.mean()) < 4 * second.std() / np.sqrt(20_000)
    assert cases.sum("time").max() <= pool
    assert cases.equals(fit.simulate(replicates=20_000, seed=1)["cases"])


@pytest.mark.parametrize("outbreaks", [12, pytest.param(200, marks=pytest.mark.validation)])
def test_the_intervals_cover_when_the_reports_are_noisy(outbreaks):
    rng, hits = np.random.default_rng(0), []
    for _ in range(outbreaks):
        cases = [20]
        for _ in range(13):
            cases.append(rng.binomial(8000 - sum(cases), 1 - np.exp(-1.9 * cases[-1] / 8000)))
        table = classic.chain_binomial(np.ceil(cases * rng.gamma(25, 1 / 25, 14))).summary()
        hits.append((table["low"] <= [1.9, 8000]) & (table["high"] >= [1.9, 8000]))
    assert (np.sum(hits, 0) >= stats.binom.ppf(0.001, outbreaks, 0.95)).all()


def test_pure_growth_leaves_the_pool_open():
    fit = classic.chain_binomial([5, 10, 20, 40, 80])
    assert fit.s0.interval[1] == np.inf
    assert not fit.checks["identifiable"].passed


def test_binning_by_dates():
    daily = pd.Series(range(6), pd.date_range("2020-01-01", periods=6))
    assert classic.to_generations(daily, 3).to_dict() == {daily.index[2]: 3, daily.index[5]: 12}


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([1, 2, 0, 3], {}, "at 3 follow a generation with none"),
        ([0, 0, 0], {}, "three or more"),
        ([1, np.nan, 3], {}, "missing at position 1"),
        (SMALL, {"serial_interval": 1.5}, "whole number of the data's steps"),
        (SMALL, {"population": 10}, "at least 36"),
    ],
)
def test_bad_input(cases, options, message):
    with pytest.raises(je.InputError, match=message):
        classic.chain_binomial(cases, **options)
