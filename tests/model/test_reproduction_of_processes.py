"""Reproduction numbers in discrete steps, under seasons, with ageing and with reinfection."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je
from tests.model.test_reproduction import model_of, moment

SIR = je.zoo.SIR(0.45, 0.5, 2e5, 200)


def long(*values):
    return pytest.param(*values, marks=pytest.mark.validation(in_ci=True))


@pytest.mark.parametrize(
    ("process", "exact"),
    [
        (je.ChainBinomial(1), 0.45 / -np.expm1(-0.5)),
        (je.Moments(je.ChainBinomial(2)), 0.9 / -np.expm1(-1)),
        (je.TauLeap(1), 0.9),
        (je.TauLeap(4), 1.8),
        (je.Gillespie(), 0.9),
    ],
)
def test_each_process_has_its_own_r0(process, exact):
    assert je.r0(SIR, process=process) == pytest.approx(exact)


@pytest.mark.validation(in_ci=True)
def test_exits_compete_in_a_step_and_rt_is_one_at_its_equilibrium():
    model, process = je.zoo.VaccinatedSEIR(1.5, 0.3, 0.2, 1000, mu=0.02), je.ChainBinomial(1)
    alive = -np.expm1(-0.02) / 0.02  # death competes with infection too
    assert je.r0(model, process=process) == pytest.approx(alive * 1.5 * 0.3 / 0.32 / -np.expm1(-0.22))
    run = je.simulate(model, je.Moments(process), [0, 3000])
    assert je.rt(model, run, process)[0, -1] == pytest.approx(1)


@pytest.mark.validation
def test_fits_use_the_steps_that_were_taken():
    class Stated(je.zoo.SIR):
        @property
        def R0(self):
            return self.beta / self.gamma

    model, process = Stated(0.45, 0.5, 2e5, 200), je.Moments(je.ChainBinomial(2))  # in steps of 1.75
    run = je.simulate(model, process.process, range(0, 71, 7))
    data = pd.DataFrame({"cases": run["infection"][0, 1:]}, range(7, 71, 7))
    observe = {"cases": je.Poisson(je.Incidence("infection"))}
    problem = je.Problem(model, process, data, 0, observe, {"beta": dist.LogNormal(-1, 1)})
    per_beta = 1.75 / -np.expm1(-0.875)
    fit = je.mle(problem, starts=1)
    assert fit.r0() == pytest.approx(per_beta * fit.params["beta"])
    np.testing.assert_allclose(
        je.profile(fit, "R0").interval, per_beta * np.array(je.profile(fit, "beta").interval), rtol=1e-3
    )
    hidden = je.hidden_states(problem, draws=2).paths
    np.testing.assert_allclose(hidden["Rt"], 0.45 * per_beta * hidden["S"] / 2e5, rtol=0.02)


def floquet(beta, dt=None):
    """The SEIR model's periodic R0, by dividing transmission until a year's growth is 1."""

    def growth(r0):
        def change(t, onset=0.1, recovery=0.05):
            return np.array([[-onset, beta(t) / r0], [onset, -recovery]])

        if dt:
            steps = [
                np.eye(2) + dt * change(t, *-np.expm1(-dt * np.array([0.1, 0.05])) / dt) for t in range(0, 364, dt)
            ]
            year = functools.reduce(np.matmul, steps[::-1])
        else:
            path = solve_ivp(
                lambda t, y: (change(t) @ y.reshape(2, 2)).ravel(), (0, 364), np.eye(2).ravel(), rtol=1e-8, atol=1e-12
            )
            year = path.y[:, -1].reshape(2, 2)
        return np.log(np.abs(np.linalg.eigvals(year)).max())

    return brentq(growth, 1, 5, xtol=1e-9)


def wave(t):
    return 0.1 * (1 + 0.9 * np.cos(2 * np.pi * t / 364))


def terms(t):
    return 0.1 * (1.8 if t % 364 < 182 else 0.2)


class Terms(je.Forcing):
    def __call__(self, t):
        return jnp.where(t - 364 * jnp.floor(t / 364) < 182, 0.18, 0.02) * jnp.where(t < 200, 1, 0.1)


@pytest.mark.parametrize(
    ("forcing", "beta", "dt"),
    [
        (je.Sinusoid(0.1, 0.9, 364), wave, None),
        long(je.Sinusoid(je.ChangePoints([200.0], [0.1, 0.01]), 0.9, 364), wave, None),
        long(je.Sinusoid(0.1, 0.9, 364), wave, 2),
        long(je.SchoolTerms(0.1, 0.8, [(0, 182)], 364, origin=100), terms, None),
        long(Terms(), terms, None),
    ],
)
def test_the_periodic_r0(forcing, beta, dt):
    exact = floquet(beta, dt)
    for t0 in (0, 100):
        found = je.r0(je.zoo.SEIR(forcing, 0.1, 0.05, 1000), t0, dt and je.ChainBinomial(dt))
        assert found == pytest.approx(exact, rel=1e-3 if beta is terms else 1e-4)  # a jump inside a slice costs more


@pytest.mark.validation(in_ci=True)
def test_the_periodic_r0_of_the_sir_model_is_at_the_mean_rate_with_its_derivatives():
    def r0(gamma):
        return je.r0(je.zoo.SIR(je.Sinusoid(400.0, 0.3, 1.0), gamma, 1000), 1950.3)

    found = jax.jit(lambda gamma: (*jax.value_and_grad(r0)(gamma), jax.hessian(r0)(gamma)))(50.0)
    np.testing.assert_allclose(found, [8, -8 / 50, 16 / 50**2], rtol=1e-4)


@pytest.mark.validation(in_ci=True)
def test_cycles_with_no_common_period_are_refused():
    with pytest.raises(je.ComputationError, match="no period in common"):
        je.r0(je.zoo.SIR(je.Sinusoid(je.Sinusoid(1.0, 0.3, 250), 0.3, 365), 0.5, 1000))


@pytest.mark.parametrize("stated", [None, ["I"]])
def test_ageing_and_deaths(stated):
    class Ageing(je.Model):
        mu: je.Positive = 0.02

        def axes(self):
            return {"age": ["young", "old"]}

        def initial(self):
            return {"S": np.full(2, 499.0), "I": np.ones(2), "R": 0}

        def infected(self):
            return stated

        def flows(self, t, x):
            force = 2 * x["I"].sum() / sum(x.values()).sum()
            flows = {"infection": je.Flow("S", "I", force), "recovery": je.Flow("I", "R", 1.0)}
            for name in "SIR":
                flows[f"ageing_{name}"] = je.Flow(name, name, 0.02, via=je.Next("age"))
                flows[f"death_{name}"] = je.Flow(name, None, self.mu * np.array([0, 1]))
            return flows

    assert je.r0(Ageing()) == pytest.approx(2 * np.linalg.inv([[1.02, 0], [-0.02, 1.02]]).sum(0).mean())


def reinfection(x):
    flows = {"first": ("S", "I", 2e-3 * x["I"]), "rest": ("I", "L", 0.5), "again": ("L", "I", 0.01 + 1e-3 * x["I"])}
    return flows | {"birth": (None, "S", 20.0)} | {f"death_{name}": (name, None, 0.02) for name in "SIL"}


def test_reinfection_is_a_new_infection_and_rt_is_one_at_equilibrium():
    model = model_of({"S": 999, "I": 1, "L": 0}, reinfection, infected=lambda self: ["I", "L"])
    infectious = 1 / (0.52 - 0.5 * 0.01 / (0.03 + 0.1))  # the time, with relapses
    assert je.rt(model, moment({"S": 300, "I": 100, "L": 600})).item() == pytest.approx((0.6 + 0.6) * infectious)
    assert je.rt(model, je.simulate(model, je.ODE(), [0, 2000]))[0, -1] == pytest.approx(1, rel=1e-5)


def scheduled(beta, gamma=lambda t: 0.5, vaccination=lambda t: 0.0):
    class Scheduled(je.Model):
        def initial(self):
            return {"S": 999.0, "I": 1.0, "R": 0}

        def flows(self, t, x):
            return {
                "infection": je.Flow("S", "I", beta(t) * x["I"] / 1000),
                "recovery": je.Flow("I", "R", gamma(t)),
                "vaccination": je.Flow("S", "R", vaccination(t)),
            }

    return Scheduled()


def window(t):
    return jnp.where((t % 365 >= 100.2) & (t % 365 < 101.5), 1.0, 0.0)


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (scheduled(lambda t: 20 * window(t), lambda t: 0.05), 20 * 1.3 / 365 / 0.05),
        long(scheduled(lambda t: np.pi * jnp.maximum(0, jnp.sin(2 * np.pi * t / 365))), 2),
        long(scheduled(window, lambda t: 0.5 * window(t)), 2),
        long(je.zoo.SIR(je.SchoolTerms(1.0, 1.0, [(7, 100), (115, 199)], 365), 0.5, 1000), 2),
        long(scheduled(lambda t: 0.6 + 0.4 * jnp.cos(np.pi * jnp.clip((t - 30) / 10, 0, 1))), 2),
        long(scheduled(lambda t: jnp.cos(jnp.minimum(t / 10, 1)) * (1 + jnp.sin(2 * np.pi * t / 365))), 2),
        (scheduled(lambda t: 1.0, vaccination=lambda t: jnp.where((t % 30 < 3) & (t % 7 < 5), 0.01, 0)), 2),
    ],
)
def test_an_sir_models_r0_is_the_ratio_of_its_mean_rates_over_their_own_cycles(model, exact):
    assert je.r0(model) == pytest.approx(exact, rel=1e-3)


def test_rt_is_zero_only_while_transmission_is():
    model = scheduled(window)
    run = je.simulate(model, je.ODE(), [100, 101, 102])
    np.testing.assert_allclose(je.rt(model, run)[0], run["S"][0] / 500 * [0, 1, 0])


def test_dates_are_refused_where_model_time_is_wanted():
    with pytest.raises(je.InputError, match="`t0` must be in model time"):
        je.r0(SIR, t0="2024-01-01")
    with pytest.raises(je.InputError, match="ChangePoints must be in model time"):
        je.ChangePoints(["2024-01-05"], [1.5, 1])
