"""The ODE's derivatives, where the solution alone would allow steps that are far too long for them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.model.fields import with_arrays
from jaxepi.process.grid import Grid, Interval

WANING = 1 / 365
FORWARD, REVERSE = 1, 49


class Endemic(je.Model):
    """Transmission is the mean of `beta`, whose length sets the mode of differentiation."""

    beta: je.Positive
    sigma: je.Positive
    cap: bool = False

    def initial(self):
        return {"S": 1e6, "E": 0, "I": 100, "R": 0}

    def flows(self, t, x):
        beta = self.beta.mean() * (jnp.where(x["I"] > 1e7, 0, 1) if self.cap else 1)
        return {
            "infection": je.Flow("S", "E", beta * x["I"] / 1e6),
            "onset": je.Flow("E", "I", self.sigma),
            "recovery": je.Flow("I", "R", 0.25),
            "waning": je.Flow("R", "S", WANING),
        }


def exact(beta, sigma, end):
    """I and its first two derivatives in beta, from the sensitivity equations."""

    def slopes(t, y):
        s, e, i, r = y.reshape(4, 3)
        pairs = np.array([s[0] * i[0], s[1] * i[0] + s[0] * i[1], s[2] * i[0] + 2 * s[1] * i[1] + s[0] * i[2]]) / 1e6
        new = beta * pairs + [0, pairs[0], 2 * pairs[1]]
        return np.concatenate([WANING * r - new, new - sigma * e, sigma * e - 0.25 * i, 0.25 * i - WANING * r])

    start = np.outer([1e6, 0, 100, 0], [1, 0, 0]).ravel()
    return solve_ivp(slopes, (0, end), start, "LSODA", rtol=1e-11, atol=1e-7).y[6:9, -1]


def at_end(model, end, name, ode=None):
    grid = Grid(Interval(jnp.zeros(1), jnp.full(1, end), {}), None)
    return with_arrays(ode or je.ODE()).path(model, grid, None, ()).compartments[name][0]


def long(*values):
    return pytest.param(*values, marks=pytest.mark.validation(in_ci=True))


@pytest.mark.parametrize(
    ("size", "cap", "ode"),
    [
        (FORWARD, False, None),
        long(REVERSE, False, None),
        long(FORWARD, True, None),
        long(FORWARD, False, je.ODE(diffrax.Kvaerno5())),
        pytest.param(REVERSE, False, je.ODE(diffrax.Kvaerno5()), marks=pytest.mark.validation),
        pytest.param(REVERSE, False, je.ODE(diffrax.Dopri8()), marks=pytest.mark.validation),
        long(REVERSE, False, je.ODE(dt=0.4)),
    ],
)
def test_gradients_over_rates_and_intervals(size, cap, ode):
    @jax.jit
    @jax.value_and_grad
    def ill(beta, sigma, end):
        return at_end(Endemic(beta, sigma, cap), end, "I", ode)

    for sigma in (0.2, 1.0, 5.0):
        for end in (7.0, 365.0, 7300.0):
            value, slopes = ill(np.full(size, 0.515), sigma, end)
            np.testing.assert_allclose([value, slopes.sum()], exact(0.515, sigma, end)[:2], rtol=1e-4)


@pytest.mark.parametrize("size", [FORWARD, long(REVERSE)])
def test_second_derivatives_over_rates_and_intervals(size):
    curvature = jax.jit(jax.hessian(lambda beta, sigma, end: at_end(Endemic(beta, sigma), end, "I")))
    for sigma in (0.2, 1.0, 5.0):
        for end in (365.0, 7300.0):
            found = curvature(np.full(size, 0.515), sigma, end).sum()
            assert found == pytest.approx(exact(0.515, sigma, end)[2], rel=1e-3)


class AtRest(je.Model):
    amplitude: je.Real

    def initial(self):
        return {"A": 100}

    def flows(self, t, x):
        arriving = 1 + self.amplitude.mean() * jnp.cos(t)
        return {"arrival": je.Flow(None, "A", arriving), "exit": je.Flow("A", None, 0.01)}


@pytest.mark.parametrize("size", [FORWARD, long(REVERSE)])
def test_a_solution_at_rest_has_derivatives_that_move(size):
    slopes = jax.jit(jax.grad(lambda amplitude: at_end(AtRest(amplitude), 300.0, "A")))(np.zeros(size))
    assert slopes.sum() == pytest.approx((np.sin(300) + 0.01 * (np.cos(300) - np.exp(-3))) / 1.0001, rel=1e-3)


@pytest.mark.validation(in_ci=True)
def test_the_moment_filter_has_the_slope_of_its_own_likelihood_after_a_burn_in():
    data = pd.DataFrame({"ill": [5400, 5500, 5450]}, [3650, 3657, 3664])
    observe = {"ill": je.Poisson(je.Prevalence("I"))}
    problem = je.Problem(Endemic(np.full(1, 0.515), 1.0), je.Moments(je.Gillespie()), data, 0, observe, ["beta"])
    at = problem.unconstrain()
    difference = (problem.log_density(at + 1e-5) - problem.log_density(at - 1e-5)) / 2e-5
    assert jax.grad(problem.log_density)(at)[0] == pytest.approx(float(difference), rel=1e-4)


class Groups(je.Model):
    rate: je.Positive

    def initial(self):
        return {f"A{number}": float(number == 0) for number in range(20)}

    def flows(self, t, x):
        return {f"on{number}": je.Flow(f"A{number}", f"A{number + 1}", self.rate.mean()) for number in range(19)}


@pytest.mark.parametrize("size", [long(FORWARD), long(REVERSE)])
def test_many_named_compartments(size):
    slopes = jax.jit(jax.grad(lambda rate: at_end(Groups(rate), 4.0, "A3")))(np.ones(size))
    assert slopes.sum() == pytest.approx((3 - 4) * np.exp(-4) * 4**3 / 6, rel=1e-5)


@pytest.mark.validation(in_ci=True)
def test_reverse_mode_keeps_little_more_than_a_state_for_each_row():
    places, rows = 100, 500

    class Towns(je.zoo.SIR):
        def initial(self):
            return super().initial() | {"R": np.zeros(places)}

    grid = Grid(Interval(np.arange(rows) + 0.0, np.arange(rows) + 1.0, {}), None)

    def total(beta):
        towns = Towns(beta, 0.1, np.full(places, 1e4), np.ones(places))
        return with_arrays(je.ODE()).path(towns, grid, None, ()).compartments["I"].sum()

    plan = jax.jit(jax.grad(total)).lower(np.full(places, 0.2)).compile().memory_analysis()
    assert plan.temp_size_in_bytes < 10 * rows * 3 * places * 8
