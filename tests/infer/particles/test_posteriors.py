"""PMMH and PGAS on real problems, at their default settings."""

import numpy as np
import pytest

import jaxepi as je
from benchmarks.problems import measles_town
from tests.data.published import dataset
from tests.examples import assert_mean_within_error, boarding_school

pytestmark = pytest.mark.validation

# Mean, sd and the mean's Monte Carlo error, from 50,000 steps of pomp 6.4's pmcmc.
POMP = {"beta": (1.979, 0.181, 0.003), "gamma": (0.5285, 0.0411, 0.0006), "in_bed.dispersion": (30.5, 24.5, 0.4)}


@pytest.mark.parametrize("method", [je.pmmh, je.pgas])
def test_the_boarding_school_posterior_is_pomps(method):
    posterior = method(boarding_school(process=je.ChainBinomial(0.25)))
    print(posterior)
    assert posterior.checks.passed
    for name, (mean, sd, error) in POMP.items():
        draws = posterior.idata["posterior"][name].to_numpy()
        assert_mean_within_error(draws, mean, error)
        assert_mean_within_error((draws - mean) ** 2, sd**2, 2 * sd * error)


@pytest.mark.filterwarnings("ignore:Compartment")  # the published start rounds to nobody exposed
def test_both_samplers_agree_on_a_town_with_noisy_transmission():
    dataset("uk_measles_cases")
    problem = measles_town()
    marginal, gibbs = (method(problem).summary() for method in (je.pmmh, je.pgas))
    print(marginal, gibbs, sep="\n")
    assert gibbs["r_hat"].max() <= 1.05
    assert ((marginal["mean"] - gibbs["mean"]).abs() < 4 * np.hypot(marginal["mcse"], gibbs["mcse"])).all()
