"""PMMH and PGAS on real problems."""

import time

import numpy as np
import pytest

import jaxepi as je
from benchmarks.problems import measles, measles_town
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


def measured(label, method, problem, **settings):
    """The summary, printed with the worst parameter's effective draws per second of one core."""
    began = time.process_time()
    posterior = method(problem, **settings)
    table, seconds = posterior.summary(), time.process_time() - began
    fewest, statistics = table["ess_bulk"].min(), posterior.idata["particle_stats"]
    renewal = {name: f"{statistics[name].mean('chain').min():.0%}" for name in statistics if "renewal" in name}
    print(f"\n{label}: {posterior}\n{posterior.facts['particles']} particles, least {renewal}")
    print(f"{fewest:.0f} effective draws in {seconds:.0f} s, compilation included: {fewest / seconds:.3g} a second")
    return table


@pytest.mark.filterwarnings("ignore:Compartment")  # Hastings' published start rounds to nobody exposed
@pytest.mark.parametrize("build", [lambda: measles("London", 52), measles_town], ids=["London", "town"])
def test_both_samplers_agree_on_measles_with_noisy_transmission(build):
    dataset("uk_measles_cases")
    marginal = measured("PMMH", je.pmmh, build(), warmup=300, draws=1200)
    gibbs = measured("PGAS", je.pgas, build(), warmup=100, draws=400)
    assert gibbs["r_hat"].max() <= 1.05
    assert ((marginal["mean"] - gibbs["mean"]).abs() < 4 * np.hypot(marginal["mcse"], gibbs["mcse"])).all()


def test_marginal_moves_are_what_makes_pgas_mix():
    problem = boarding_school(process=je.ChainBinomial(0.25))
    variants = {
        "plain": {"ancestor_sampling": False, "marginal_moves": 0},
        "splice": {"marginal_moves": 0},
        "marginal moves": {"ancestor_sampling": False},
        "both": {},
    }
    fewest = {
        label: measured(label, je.pgas, problem, chains=2, warmup=100, draws=500, **settings)["ess_bulk"].min()
        for label, settings in variants.items()
    }
    assert fewest["both"] > 2 * max(fewest["plain"], fewest["splice"])
