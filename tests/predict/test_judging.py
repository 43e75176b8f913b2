"""Backtests, predictive checks and comparisons."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.predict.backtest import naive_draws
from tests.predict.arrivals import COUNTS, SATURDAYS, Arrivals, arrivals, assert_follows, gamma_poisson


def test_a_backtest_never_sees_what_comes_after_its_origin(tmp_path):
    def run(counts):
        problem = arrivals(data=pd.DataFrame({"seen": counts}, SATURDAYS))
        return je.backtest(problem, 2, SATURDAYS[[2, 3]], settings={"starts": 2})

    plain, spiked = run(COUNTS), run(COUNTS + 500 * (SATURDAYS[3] < SATURDAYS))
    known = ["stream", "forecaster", "origin", "time", "median", "low", "high"]
    pd.testing.assert_frame_equal(plain.scores[known], spiked.scores[known])
    assert list(plain.scores.query("forecaster == 'model'")["observed"]) == list(COUNTS[[3, 4, 4, 5]])
    assert list(plain.scores.query("forecaster == 'naive'")["median"][::2]) == pytest.approx(COUNTS[[2, 3]], abs=3)
    assert plain.checks["coverage"].passed
    assert not spiked.checks["coverage"].passed
    plain.save(tmp_path / "backtest.nc")
    pd.testing.assert_frame_equal(je.load(tmp_path / "backtest.nc").summary(), plain.summary())
    assert len(plain.figures()) == 2


def test_the_naive_forecast_of_a_running_total_goes_on_at_its_last_rate():
    draws = naive_draws(
        np.array([0, 1, 3, 4.0]), np.array([0, 2, 6, 8.0]), np.array([5, 7.0]), 9, np.random.default_rng(0)
    )
    assert (draws == [10, 14]).all()


def test_the_prior_predictive_is_the_conjugate_one_and_a_wrong_prior_fails():
    check = je.predictive_check(arrivals(), 4000)
    assert_follows(check.draws["seen"].sum("time"), gamma_poisson(2, 0.4 / COUNTS.size))
    assert check.checks.passed
    assert len(check.plot().axes) == 1
    assert not je.predictive_check(arrivals(estimate={"rate": dist.Gamma(400, 4)})).checks["typical"].passed


def test_one_step_scores_are_the_likelihood_less_one_for_each_estimate():
    free = je.mle(arrivals(), starts=2)
    stochastic = {"process": je.ChainBinomial(1), "observe": {"seen": je.Binomial(je.Incidence("infection"), 0.5)}}
    fixed = je.particle_filter(arrivals(model=Arrivals(16.0), estimate=[], **stochastic))
    table = je.compare({"fixed": fixed, "free": free}).summary()
    best, other = stats.poisson.logpmf(COUNTS, [[COUNTS.mean()], [8]])
    assert list(table["score"]) == pytest.approx([best.sum() - 1, other.sum()], abs=4 * fixed.loglik_se)
    assert table.loc["fixed", "difference_se"] == pytest.approx(6**0.5 * np.std(best - other, ddof=1), rel=0.05)
    with pytest.raises(je.InputError, match="different data"):
        je.compare({"a": free, "b": je.mle(arrivals(data=arrivals().data + 1), starts=2)})


@pytest.mark.validation
def test_leave_one_out_scores_are_the_conjugate_ones():
    priors = {"wide": (2, 0.2), "high": (60, 3)}
    posteriors = {name: je.nuts(arrivals(estimate={"rate": dist.Gamma(*each)})) for name, each in priors.items()}
    table = je.compare(posteriors).summary()
    for name, (shape, rate) in priors.items():
        exact = gamma_poisson(shape + COUNTS.sum() - COUNTS, 2 * rate + COUNTS.size - 1).logpmf(COUNTS)
        assert table.loc[name, "score"] == pytest.approx(exact.sum(), abs=0.15)  # about four Monte Carlo errors
    assert je.predictive_check(posteriors["wide"]).checks.passed
