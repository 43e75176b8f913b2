"""Brief events in time, which no process may step over."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad

import jaxepi as je
from jaxepi.model.fields import with_arrays
from jaxepi.process.jumps import Jumps

WEEKS = np.arange(0, 71, 7)
OPENS, CLOSES = 30 + 8 / 24, 30.75


class Clinic(je.Model):
    rate: je.Positive = 0.7
    opens: je.Real = OPENS
    closes: je.Real = CLOSES
    people: je.Positive = 1e6

    def initial(self):
        return {"S": self.people, "V": 0}

    def share(self, t):
        return (t >= self.opens) & (t < self.closes)

    def flows(self, t, x):
        return {"jab": je.Flow("S", "V", self.rate * self.share(t))}


def clinic(share, **values):
    return type("Written", (Clinic,), {"share": lambda self, t: share(t)})(**values)


def long(*values):
    return pytest.param(*values, marks=pytest.mark.validation(in_ci=True))


def vaccinated(model, process, replicates=1):
    return je.simulate(model, process, WEEKS, replicates)["V"][:, -1].mean().item()


class Hours(je.Forcing):
    opens: je.Real

    def __call__(self, t):
        return jnp.where((t >= self.opens) & (t < CLOSES), 0.7, 0)


WALK = je.LatentWalk(0.7, 1e-9)
TABLE = je.ChangePoints([OPENS, CLOSES], [0, 0.7, 0])


@pytest.mark.parametrize(
    ("model", "process"),
    [
        (Clinic(), je.ODE()),
        (Clinic(), je.ChainBinomial(1)),
        long(Clinic(), je.ChainBinomial(7)),
        long(clinic(lambda t: 1, rate=TABLE), je.ChainBinomial(1)),
        long(
            clinic(lambda t: 1, rate=je.Covariate([0, 30.1, 30.2, 30.3, 70], [0, 0, 35 / 12, 0, 0])),
            je.ChainBinomial(1),
        ),
        long(Clinic(WALK), je.ODE()),
        long(clinic(lambda t: 1, rate=je.GammaNoise(TABLE, 1e-6)), je.ChainBinomial(1)),
        long(clinic(lambda t: 1, rate=je.GammaNoise(Hours(OPENS), 1e-6)), je.ChainBinomial(1)),
        long(Clinic(WALK), je.ChainBinomial(1)),
        long(Clinic(WALK), je.Moments(je.ODE())),
        long(Clinic(), je.Moments(je.ChainBinomial(1))),
        long(Clinic(), je.Moments(je.Gillespie())),
        long(Clinic(people=1e3, closes=OPENS + 0.001, rate=700 * (CLOSES - OPENS)), je.Gillespie()),
        long(Clinic(WALK, people=1e3), je.Gillespie()),
    ],
)
def test_a_clinic_of_some_hours_vaccinates_its_share(model, process):
    share = -np.expm1(-0.7 * (CLOSES - OPENS))
    error = 4 * np.sqrt(share * (1 - share) / model.people / 200)
    assert vaccinated(model, process, 200) / model.people == pytest.approx(share, abs=error)


@pytest.mark.validation(in_ci=True)
@pytest.mark.parametrize(("rate", "process"), [(6.0, je.Moments(je.Gillespie())), (je.LatentWalk(6.0, 1e-9), je.ODE())])
def test_the_default_step_suits_the_rate_in_an_intense_campaign(rate, process):
    assert vaccinated(Clinic(rate), process) == pytest.approx(-1e6 * np.expm1(-2.5), rel=1e-3)


@pytest.mark.validation(in_ci=True)
def test_a_model_that_is_defined_in_steps_is_read_at_their_starts():
    class Daily(Clinic):
        native_step = 1.0

    assert vaccinated(Daily(), je.ChainBinomial(1)) == 0
    assert vaccinated(Daily(), je.ChainBinomial(2)) > 250_000


@pytest.mark.validation(in_ci=True)
def test_a_leap_has_the_mean_hazard():
    assert vaccinated(Clinic(), je.TauLeap(1)) == pytest.approx(1e6 * 0.7 * (CLOSES - OPENS), abs=4 * 540)


@pytest.mark.parametrize(
    ("share", "times"),
    [
        (lambda t: t % 7 >= 6.9, np.add.outer([0, 7], [0, 6.9])),
        (lambda t: jnp.floor(t / 4).astype(int) == 2, [0, 4, 8, 12]),
        (lambda t: jnp.abs(t - 3) < 1e-4, [3 - 1e-4, 3, 3 + 1e-4]),
        (lambda t: (t - 3) ** 2 < 1e-6, [2.999, 3, 3.001]),
        (lambda t: jnp.array([0, 1, 0])[jnp.searchsorted(jnp.array([2, 2.01]), t)], [2, 2.01]),
        (lambda t: jnp.cos(t / 3 - 1) > np.cos(0.001), [2.997, 3, 3.003, 3 + 1.5 * np.pi, 3 + 3 * np.pi]),
    ],
)
def test_switches_are_found(share, times):
    model = with_arrays(clinic(share))
    np.testing.assert_allclose(Jumps.of(model, 0, 13.95).known(model), np.ravel(times), atol=1e-9)


def test_a_model_without_switches_has_no_jumps():
    for rate in (0.1, je.Sinusoid(0.1, 0.5, 7), je.PeriodicSpline([1.0, 2, 3, 4], 7)):
        assert Jumps.of(with_arrays(clinic(lambda t: 2 + jnp.cos(t), rate=rate)), 0, 70) is None
    assert Jumps.for_steps(with_arrays(Clinic(je.Covariate([0, 9.5, 70], [1, 2, 1]))), 0, 70, 1).with_knots is False


@pytest.mark.validation(in_ci=True)
@pytest.mark.parametrize(
    "share",
    [
        lambda t: jnp.exp(-(((t - 30.3) / 0.05) ** 2)),
        lambda t: jnp.maximum(0, 1 - 10 * jnp.abs(t - 30.3)),
        lambda t: jax.nn.sigmoid(200 * (t - 30.2)) * jax.nn.sigmoid(200 * (30.4 - t)),
    ],
)
def test_the_ode_meets_a_brief_smooth_event(share):
    hazard = 0.7 * quad(lambda t: float(share(t)), 29.8, 30.8, points=[30.2, 30.3, 30.4])[0]
    assert vaccinated(clinic(share), je.ODE()) == pytest.approx(-1e6 * np.expm1(-hazard), rel=1e-5)


@pytest.mark.validation(in_ci=True)
def test_a_threshold_on_a_forcing_is_found():
    class Heat(Clinic):
        heat: je.Positive = 0.0

        def share(self, t):
            return self.heat > 0.99

    model = Heat(heat=je.Covariate([0, 30, 31, 32, 70], [0, 0, 1, 0, 0]))
    assert vaccinated(model, je.ODE()) == pytest.approx(-1e6 * np.expm1(-0.7 * 0.02), rel=1e-6)


def survey(model, process, estimate=("opens", "closes")):
    data = pd.DataFrame({"V": [250.0]}, [70])
    return je.Problem(model, process, data, 0, {"V": je.Normal(je.Prevalence("V"), sd=30.0)}, list(estimate))


@pytest.mark.parametrize("process", [je.ODE(), long(je.Moments(je.ChainBinomial(1))), long(je.Moments(je.Gillespie()))])
def test_an_unlisted_time_moves_with_its_parameter_and_has_its_derivatives(process):
    def exact(times):
        share = -jnp.expm1(-0.7 * (times[1] - times[0]))
        variance = 900 + 1000 * share * (1 - share) * isinstance(process, je.Moments)
        return jax.scipy.stats.norm.logpdf(250, 1000 * share, jnp.sqrt(variance))

    problem = survey(Clinic(people=1000), process)
    found = jax.jit(jax.value_and_grad(problem.log_density))
    for times in np.array([[OPENS, CLOSES], [50.0, 50.5], [11.9, 12.4], [0.0, 0.3]]):
        value, slopes = found(times)
        assert value == pytest.approx(float(exact(times)), rel=0.02 if isinstance(process, je.Moments) else 1e-6)
        np.testing.assert_allclose(slopes, [(found(times + h)[0] - value) / 1e-6 for h in 1e-6 * np.eye(2)], rtol=1e-3)


@pytest.mark.validation
def test_the_curvature_in_a_time_that_is_a_root():
    class Squared(Clinic):
        def share(self, t):
            return (t > 1) & (t * t < self.closes)

    problem = survey(Squared(people=1000, closes=2.0), je.ODE(), ["closes"])
    exact = jax.hessian(lambda x: -((250 + 1000 * jnp.expm1(0.7 * (1 - jnp.sqrt(x[0])))) ** 2) / 1800)
    np.testing.assert_allclose(jax.hessian(problem.log_density)(np.array([2.0])), exact(np.array([2.0])), rtol=1e-5)


@pytest.mark.validation(in_ci=True)
@pytest.mark.parametrize("guided", [False, True])
def test_a_filter_has_the_exact_likelihood(guided):
    jabs = np.arange(1001)
    exact = np.log(stats.binom.pmf(jabs, 1000, -np.expm1(-0.7 * (CLOSES - OPENS))) @ stats.norm.pdf(250, jabs, 30))
    run = je.particle_filter(survey(Clinic(people=1000), je.ChainBinomial(1), ()), 4000, guided=guided)
    assert run.loglik == pytest.approx(exact, abs=0.01)


@pytest.mark.validation(in_ci=True)
def test_a_step_of_ones_own_lands_on_them():
    class Own(je.MarkovModel):
        pace: je.Positive

        def initial(self):
            return {"V": 0.0}

        def step(self, t, x, dt, draw):
            return {"V": x["V"] + self.pace * dt * ((t >= OPENS) & (t < CLOSES))}

    assert vaccinated(Own(je.LatentWalk(1.0, 1e-9)), je.Markov(1)) == pytest.approx(CLOSES - OPENS)


@pytest.mark.validation(in_ci=True)
def test_far_more_switches_than_were_prepared_for_are_a_fault():
    class Weekly(Clinic):
        def share(self, t):
            return t % self.opens < 0.01

    problem = survey(Weekly(opens=30.0, people=1000), je.ODE(), ["opens"])
    assert np.isfinite(problem.log_likelihood({"opens": 20.0}))
    assert problem.log_likelihood({"opens": 1.0}) == -np.inf


@pytest.mark.validation
def test_a_walk_in_the_reporting_leaves_them_in_place():
    model = Clinic(je.GammaNoise(0.7, 1e-6), people=1000)
    observe = {"V": je.Normal(je.Prevalence("V"), sd=je.LatentWalk(30.0, 1e-9))}
    walking = survey(model, je.ChainBinomial(1), ()).replace(observe=observe)
    jabs = np.arange(1001)
    exact = np.log(stats.binom.pmf(jabs, 1000, -np.expm1(-0.7 * (CLOSES - OPENS))) @ stats.norm.pdf(250, jabs, 30))
    assert je.particle_filter(walking, 4000, guided=False).loglik == pytest.approx(exact, abs=0.01)
