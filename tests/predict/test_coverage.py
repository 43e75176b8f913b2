"""Forecasts of outbreaks simulated by SciPy and NumPy cover what happens as often as they say."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.runtime import in_parallel
from tests.examples import IN_BED, boarding_school
from tests.infer.test_calibration import LOG_PRIORS, PEOPLE, SEEDED, ill_by_numpy, ill_by_scipy

OUTBREAKS, KNOWN, AHEAD = 200, 7, 3
SHORT = {"chains": 1, "warmup": 150, "draws": 500}


@pytest.mark.validation
@pytest.mark.parametrize(
    ("method", "process", "simulate", "settings"),
    [
        ("mle", je.ODE(), ill_by_scipy, {"starts": 2}),
        ("nuts", je.ODE(), ill_by_scipy, SHORT),
        ("pmmh", je.ChainBinomial(0.5), ill_by_numpy, SHORT | {"particles": 64}),
    ],
)
def test_coverage_is_near_nominal(method, process, simulate, settings):
    base = boarding_school(
        model=je.zoo.SIR(beta=1.6, gamma=0.5, population=PEOPLE, initial_infectious=SEEDED),
        process=process,
        estimate={name: dist.LogNormal(*each) for name, each in LOG_PRIORS.items()},
    )

    def score(number):
        generator = np.random.default_rng(number)
        beta, gamma, dispersion = np.exp([generator.normal(*each) for each in LOG_PRIORS.values()])
        ill = simulate(beta, gamma, generator)
        data = IN_BED.assign(in_bed=generator.negative_binomial(dispersion, dispersion / (dispersion + ill)))
        result = getattr(je, method)(base.replace(data=data[:KNOWN]), seed=number, **settings)
        return je.forecast(result, AHEAD, seed=number, draws=500).score(data).iloc[-1]

    table = pd.DataFrame(in_parallel(score, range(OUTBREAKS)))
    for level in (50, 90):
        covered = table[f"covered_{level}"].sum()
        print(f"{method}: {level}% intervals cover {covered / OUTBREAKS:.1%}")
        # Both ends of an interval of counts are inside it, which adds a little; the PIT is free of that.
        within = int(((table["pit"] - 0.5).abs() < level / 200).sum())
        print(f"{method}: {level}% of the PIT's range holds {within / OUTBREAKS:.1%}")
        assert stats.binomtest(within, OUTBREAKS, level / 100).pvalue > 0.01 / 6
