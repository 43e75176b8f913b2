"""NUTS recovers the parameters of simulated data from models of real size. Run with `-s` to see the tables."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from tests.data.published import data_folder

pytestmark = pytest.mark.validation


def assert_recovered(posterior, truth):
    """Every true value is within 4 posterior sd, and the 95% intervals miss no more than chance allows."""
    table = posterior.summary().assign(truth=np.concatenate([np.ravel(truth[name]) for name in posterior.params]))
    table["z"] = (table["mean"] - table["truth"]) / table["sd"]
    missed = ((table["truth"] < table["low"]) | (table["truth"] > table["high"])).sum()
    print(table.round(4).to_string(), posterior.checks, f"{missed} of {len(table)} intervals miss", sep="\n")
    assert posterior.checks.passed
    assert table["z"].abs().max() < 4
    assert missed <= 0.05 * len(table) + 3 * np.sqrt(0.05 * 0.95 * len(table))
    return table


def noisy(means, dispersion, generator):
    return generator.negative_binomial(dispersion, dispersion / (dispersion + np.asarray(means)))


def test_fifteen_ages_with_fifteen_streams():
    data_folder()
    generator, weeks = np.random.default_rng(0), np.arange(0, 141, 7)
    truth = {"susceptibility": np.linspace(0.7, 1.4, 15), "cases.reporting": 0.3, "cases.dispersion": 30.0}
    model = je.zoo.AgeSEIR.polymod(np.linspace(4e4, 2e4, 15), transmissibility=0.04, sigma=0.3, gamma=0.2)
    onsets = je.simulate(model.replace(susceptibility=truth["susceptibility"]), je.ODE(), weeks)["onset"][0, 1:]
    problem = je.Problem(
        model.replace(susceptibility=np.ones(15)),
        je.ODE(rtol=1e-5, atol=1e-4),
        {"cases": pd.DataFrame(noisy(0.3 * onsets, 30, generator), weeks[1:], model.ages)},
        0,
        {"cases": je.NegativeBinomial(je.Incidence("onset", by="age"), dispersion=10.0, reporting=0.5)},
        {
            "susceptibility": dist.LogNormal(0, 0.5),
            "cases.reporting": dist.Beta(1, 1),
            "cases.dispersion": dist.LogNormal(3, 1),
        },
    )
    posterior = je.nuts(problem, warmup=150, draws=500)
    table = assert_recovered(posterior, truth)
    assert table["sd"].iloc[:15].max() < 0.1  # the prior's is 0.6
    assert table.index[0] == "susceptibility[0-4]"
    r0, true_r0 = posterior.r0_summary().loc["R0"], je.r0(model.replace(susceptibility=truth["susceptibility"]))
    print(r0, true_r0)
    assert abs(r0["mean"] - true_r0) < 4 * r0["sd"]
    assert len(posterior.plot().axes) == 15


def test_twenty_places_with_pooled_transmission():
    generator, days = np.random.default_rng(0), np.arange(0, 85, 7)
    betas, people = 0.4 * np.exp(0.15 * generator.standard_normal(20)), np.geomspace(2e3, 2e5, 20)
    truth = {"beta": betas, "beta.centre": 0.4, "beta.spread": 0.15, "gamma": 0.2, "cases.dispersion": 20.0}
    truth["cases.reporting"] = generator.beta(4, 6, 20)

    def place(beta, population, reporting):
        infections = je.simulate(je.zoo.SIR(beta, 0.2, population, 10), je.ODE(), days)["infection"][0, 1:]
        priors = {"beta": dist.LogNormal(-1, 1), "gamma": dist.LogNormal(-1.5, 0.5)}
        return je.Problem(
            je.zoo.SIR(0.5, 0.25, population, 10),
            je.ODE(),
            pd.DataFrame({"cases": noisy(reporting * infections, 20, generator)}, days[1:]),
            0,
            {"cases": je.NegativeBinomial(je.Incidence("infection"), dispersion=10.0, reporting=0.5)},
            priors | {"cases.reporting": dist.Beta(4, 6), "cases.dispersion": dist.LogNormal(3, 1)},
        )

    places = dict(enumerate(map(place, betas, people, truth["cases.reporting"])))
    panel = je.Panel(places, shared=["gamma", "cases.dispersion"], pooled={"beta": dist.HalfNormal(0.5)})
    table = assert_recovered(je.nuts(panel, warmup=300, draws=750), truth)
    assert table["sd"].iloc[:20].max() < 0.03  # the places' own spread is 0.06
