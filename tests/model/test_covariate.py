import numpy as np
import pytest

import jaxepi as je
from tests.process.checks import Leaving

TIMES, VALUES = [0, 1, 4], [2, 6, 0]


def test_interpolation():
    t = np.array([0, 0.5, 1, 3.9, 4])
    np.testing.assert_allclose(je.Covariate(TIMES, VALUES)(t), np.interp(t, TIMES, VALUES))
    np.testing.assert_array_equal(je.Covariate(TIMES, VALUES, "constant")(t), [2, 2, 6, 6, 0])
    np.testing.assert_allclose(je.Covariate([0, 2], [[0, 10], [2, 20]])(0.5), [0.5, 12.5])


def test_the_ode_integrates_it_exactly():
    run = je.simulate(Leaving(inflow=je.Covariate(TIMES, VALUES)), je.ODE(), [0, 4])
    assert run["D"][0, -1] == pytest.approx(4 + 9, rel=1e-10)


@pytest.mark.parametrize("times", [[0, 5], [-1, 4]])
def test_it_is_never_read_outside_its_table(times):
    with pytest.raises(je.InputError, match="`inflow` covers times 0 to 4"):
        je.simulate(Leaving(inflow=je.Covariate(TIMES, VALUES)), je.ODE(), times)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], VALUES), "must increase"),
        (([0, 1, np.inf], VALUES), "finite"),
        ((TIMES, [1, 2]), "one value for each"),
        ((TIMES, [1, np.nan, 2]), "finite"),
        ((["2020-01-01", "2020-01-02"], [1, 2]), "model time"),
        ((TIMES, VALUES, "linaer"), "Did you mean 'linear'"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.Covariate(*arguments)
