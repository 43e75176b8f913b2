import numpy as np
import pytest
from scipy.optimize import brentq

import jaxepi as je


@pytest.mark.parametrize(
    "model",
    [
        je.zoo.SIR(beta=2.0, gamma=0.5, population=1000, initial_infectious=5, initial_immune=0.2),
        je.zoo.SEIR(2.0, 0.3, 0.5, 1000, initial_infectious=2, initial_exposed=3, initial_immune=0.2),
    ],
)
def test_final_size(model):
    left = brentq(lambda s: s - 795 * np.exp(-4 * (800 - s) / 1000), 0, 795)
    end = je.simulate(model, je.ODE(), [0, 400]).isel(replicate=0, time=-1)
    assert [end["S"], end["R"], end["infection"]] == pytest.approx([left, 1000 - left, 795 - left], rel=1e-6)


def test_sis_is_logistic():
    t = np.arange(15)
    run = je.simulate(je.zoo.SIS(beta=2.0, gamma=0.5, population=1000), je.ODE(), t)
    np.testing.assert_allclose(run["I"][0], 750 / (1 + 749 * np.exp(-1.5 * t)), rtol=1e-6)
