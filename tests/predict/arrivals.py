"""Poisson arrivals: a model whose forecasts are known in closed form, as an ODE and as a stochastic process."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import jaxepi as je


class Arrivals(je.Model):
    rate: je.Positive = 10.0

    def initial(self):
        return {"I": 0}

    def flows(self, t, x):
        return {"infection": je.Flow(None, "I", self.rate)}


COUNTS = np.array([4, 7, 3, 5, 9, 4])
SATURDAYS = pd.date_range("2024-11-02", periods=COUNTS.size, freq="7D", name="date")


def arrivals(**changes):
    """Weekly counts of half the arrivals."""
    arguments = {
        "model": Arrivals(),
        "process": je.ODE(),
        "data": pd.DataFrame({"seen": COUNTS}, SATURDAYS),
        "t0": "2024-10-26",
        "time_unit": "week",
        "observe": {"seen": je.Poisson(je.Incidence("infection"), 0.5)},
        "estimate": {"rate": dist.Gamma(2, 0.2)},
    }
    return je.Problem(**arguments | changes)


def assert_follows(draws, distribution, effective=None):
    """The empirical distribution is within Dvoretzky, Kiefer and Wolfowitz's bound, at a level of 1 in 1,000."""
    draws = np.asarray(draws)
    values = np.unique(draws)
    gap = np.abs((draws[:, None] <= values).mean(0) - distribution.cdf(values)).max()
    assert gap < np.sqrt(np.log(2000) / 2 / (effective or draws.size))


def gamma_poisson(shape, rate):
    return stats.nbinom(shape, rate / (rate + 1))
