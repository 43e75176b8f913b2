"""Problems that many tests use. Sharing their shapes shares their compiled code."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from arviz_stats.base import array_stats

import jaxepi as je

IN_BED = pd.DataFrame(
    {"in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]},
    index=pd.RangeIndex(1, 15, name="day"),
)


def boarding_school(**changes):
    """The SIR ODE with negative binomial counts and the priors of the Stan and pomp references."""
    arguments = {
        "model": je.zoo.SIR(beta=1.5, gamma=0.5, population=763),
        "process": je.ODE(),
        "data": IN_BED,
        "t0": 0,
        "observe": {"in_bed": je.NegativeBinomial(je.Prevalence("I"), dispersion=10.0)},
        "estimate": {
            "beta": dist.LogNormal(0, 1),
            "gamma": dist.LogNormal(-1, 1),
            "in_bed.dispersion": dist.LogNormal(2, 1),
        },
    }
    return je.Problem(**arguments | changes)


def boarding_school_poisson(**changes):
    """The same with Poisson counts and no priors."""
    poisson = {"observe": {"in_bed": je.Poisson(je.Prevalence("I"))}, "estimate": ["beta", "gamma"]}
    return boarding_school(**poisson | changes)


def assert_mean_within_error(draws, expected, reference_error=0.0):
    """The mean of (chain, draw) values is within four Monte Carlo standard errors of a reference."""
    error = np.hypot(array_stats.mcse(np.asarray(draws, float), method="mean"), reference_error)
    assert abs(np.mean(draws) - expected) < 4 * error, (float(np.mean(draws)), expected, error)
