"""For `pytest -m card`: JAX's default device against the CPU, and each method once."""

import jax
import numpy as np
import pytest

import jaxepi as je
from tests.examples import boarding_school

pytestmark = [pytest.mark.card, pytest.mark.validation]

SHORT = {"chains": 2, "warmup": 50, "draws": 50}
ESTIMATES = {"beta": 1.9, "gamma": 0.5}


def school(process):
    return boarding_school(process=process).with_params(ESTIMATES)


def on_both(call):
    with jax.default_device(jax.devices("cpu")[0]):
        on_cpu = call()
    return call(), on_cpu


@pytest.mark.parametrize("sampler", ["binomial", "poisson", "gamma"])
def test_the_samplers_draw_what_the_cpus_do(sampler):
    means = np.geomspace(1e-3, 1e7, 100_000)
    arguments = (np.ceil(3 * means), 1 / 3) if sampler == "binomial" else (means,)
    ours, cpus = on_both(lambda: np.asarray(getattr(je.random, sampler)(0, *arguments)))
    # Devices round differently, which can tip a draw that lies on the very edge of a count.
    assert np.mean(~np.isclose(ours, cpus, rtol=1e-9, atol=0)) < 1e-4


@pytest.mark.parametrize(
    "method",
    [
        lambda: je.mle(school(je.ODE())),
        lambda: je.nuts(school(je.ODE()), **SHORT),
        lambda: je.mle(school(je.ChainBinomial(0.25)), starts=2),
        lambda: je.if2(school(je.ChainBinomial(0.25)), starts=2, particles=200, iterations=10),
        lambda: je.pmmh(school(je.ChainBinomial(0.25)), particles=64, **SHORT),
        lambda: je.pgas(school(je.ChainBinomial(0.25)), particles=64, **SHORT),
    ],
    ids=["mle", "nuts", "stochastic mle", "if2", "pmmh", "pgas"],
)
def test_each_method_finds_the_outbreak_and_forecasts_its_end(method):
    result = method()
    assert 1.6 < result.params["beta"] < 2.5  # Stan's ODE gives 1.73, and pomp's chain binomial about 2
    assert je.forecast(result, 7, draws=100, parameter_uncertainty=False).draws["in_bed"][:, -1].median() < 10
