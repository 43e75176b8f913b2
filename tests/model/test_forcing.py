import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import jaxepi as je
from jaxepi.model.fields import with_arrays
from tests.examples import boarding_school_poisson


def values(forcing, times):
    return np.asarray(eqx.filter_jit(lambda forcing, t: forcing(t))(with_arrays(forcing), np.asarray(times, float)))


def test_a_sinusoid_peaks_when_told():
    assert values(je.Sinusoid(2, 0.25, period=52, peak=10), [10, 23, 36, 62]) == pytest.approx([2.5, 2, 1.5, 2.5])


def test_school_terms_keep_their_mean_and_list_their_jumps():
    terms = je.SchoolTerms(2, 0.3, [(1, 4), (6, 9.5)], period=10, origin=3)
    times = np.arange(-10, 20, 0.25)
    found = values(terms, times)
    assert (found.mean(), found.min()) == pytest.approx((2, 1.4))
    assert set(times[1:][np.diff(found) != 0]) == {each for each in np.ravel(terms.jumps(-10, 20)) if -10 < each < 20}


def test_a_periodic_spline_is_scipys():
    control, times = np.array([1, 3, 2, 0.5, 1.5]), np.linspace(-10, 25, 36)
    spline = BSpline(2.0 * np.arange(-3, 9), np.log(control[np.arange(-1, 7) % 5]), 3, extrapolate="periodic")
    np.testing.assert_allclose(values(je.PeriodicSpline(control, period=10), times), np.exp(spline(times)))


def test_a_random_walk_scales_its_steps_by_the_root_of_their_length():
    walk = je.RandomWalk(2, sd=0.5, times=[0, 4, 13], steps=[1, -2])
    assert np.log(values(walk, [0, 2, 4, 13]) / 2) == pytest.approx([0, 0.5, 1, -2])


def test_a_regression_on_a_dated_table():
    table = pd.DataFrame({"heat": [3, 1], "rain": [4, 0]}, pd.to_datetime(["2024-01-15", "2024-01-01"]))
    forcing = je.LogLinear(2, [0.1, -0.2], je.covariate_from_table(table, t0="2024-01-01", time_unit="week"))
    assert values(forcing, [0, 1]) == pytest.approx(2 * np.exp([0.1, -0.2]))


def test_the_time_of_a_change_has_the_right_gradient():
    model = je.zoo.SIR(je.ChangePoints([5.5], [1.8, 1.2]), 0.5, 763)
    problem = boarding_school_poisson(model=model, estimate=["beta.times"])
    both = jax.jit(jax.value_and_grad(problem.log_density))
    (below, _), (_, slope), (above, _) = (both(np.array([day])) for day in (5.499, 5.5, 5.501))
    assert slope[0] == pytest.approx(float(above - below) / 0.002, rel=1e-4)


class Learned(je.Forcing):
    network: eqx.nn.MLP

    def __call__(self, t):
        return jnp.exp(self.network(jnp.atleast_1d(t / 7 - 1)))


@pytest.mark.parametrize("width", [4, pytest.param(32, marks=pytest.mark.validation)], ids=["forward", "reverse"])
def test_a_neural_transmission_rate_trains_with_optax(width):
    network = eqx.nn.MLP(1, "scalar", width, 1, jnp.tanh, key=jax.random.key(0))
    problem = boarding_school_poisson(model=je.zoo.SIR(Learned(network), 0.476, 763), estimate=["beta.network"])
    optimiser = optax.adam(0.02)

    @jax.jit
    def step(position, state):
        value, gradient = jax.value_and_grad(problem.log_density)(position)
        updates, state = optimiser.update(-gradient, state)
        return position + updates, state, value

    state = (problem.unconstrain(), optimiser.init(problem.unconstrain()))
    for _ in range(600):
        *state, value = step(*state)
    assert value > boarding_school_poisson().log_likelihood({"beta": 1.69, "gamma": 0.476})  # the best constant rate


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: je.Sinusoid(1, 1.5, 52), "between 0 and 1"),
        (lambda: je.SchoolTerms(1, 0.2, [(5, 9), (8, 12)], 52), "without overlaps"),
        (lambda: je.SchoolTerms(1, 0.2, [(7, 100)], period=1), "period of 1"),
        (lambda: je.PeriodicSpline([1, 2, 3], 52), "four or more"),
        (lambda: je.ChangePoints([1, 2], [1, 2]), "one more value"),
        (lambda: je.ChangePoints([2, 1], [1, 2, 3]), "must increase"),
        (lambda: je.LogLinear(1, [1, 2], je.Covariate([0, 1], [0, 1])), "a coefficient for each covariate"),
        (lambda: je.RandomWalk(1, 0.1, [0, 7], steps=[0, 0]), "needs 1 `steps`"),
        (lambda: je.RandomWalk(1, 0.1, [0, 7]), "covers times 0 to 7, but is needed from 0 to 14"),
        (lambda: je.LogLinear(1, 1, je.Covariate([0, 9], [0, 1])), "`beta.covariates` covers times 0 to 9"),
        (
            lambda: je.covariate_from_table(pd.Series([1, None], [0, 20], name="heat")),
            "'heat' has no number at time 20",
        ),
        (lambda: je.DayOfWeek(0.5, "Mon"), "weekday such as"),
    ],
)
def test_a_bad_forcing_is_refused(build, message):
    with pytest.raises(je.InputError, match=message):
        boarding_school_poisson(model=je.zoo.SIR(build(), 0.5, 763), estimate=[])
