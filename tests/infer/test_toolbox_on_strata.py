"""The tools and generalised profiling meet strata, stages, delays and panels."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.runtime import rehearsal
from tests.examples import boarding_school_poisson

DAYS = np.arange(31)


class Wards(je.Model):
    """People age, are moved on by a pulse, and leave after an Erlang wait."""

    leaving: je.Positive
    ageing: je.Positive = 0.05

    def axes(self):
        return {"age": ["young", "old"]}

    def dims(self):
        return {"leaving": "age"}

    def initial(self):
        return {"X": jnp.array([9000.0, 2000.0]), "Y": 0}

    def flows(self, t, x):
        return {
            "ageing": je.Flow("X", "X", self.ageing, via=je.Next("age")),
            "exit": je.Flow("X", "Y", self.leaving, stages=2),
        }

    def interventions(self):
        return {"new_year": je.Pulse([10.0], "X", "X", 0.5, via=je.Next("age"))}


TRUTH = Wards(np.array([0.05, 0.3]))


def wards(projection, family=lambda seen: je.Normal(seen, 1.0)):
    """Exact data on the exits, and a start that is wrong."""
    exits = je.simulate(TRUTH, je.ODE(), DAYS)["exit"].isel(replicate=0, time=slice(1, None))
    table = exits.sum([each for each in exits.dims if each not in ("time", "age")]).to_pandas()
    data = {"exits": table if projection.selection.by else table.sum(axis=1)}
    return je.Problem(Wards(np.array([0.08, 0.2])), je.ODE(), data, 0, {"exits": family(projection)}, ["leaving"])


@pytest.mark.validation
def test_generalised_profiling_follows_people_between_strata_and_stages():
    fit = je.generalized_profiling(wards(je.Incidence("exit")), profile=["leaving[old]"])
    np.testing.assert_allclose(fit.params["leaving"], TRUTH.leaving, rtol=0.02)
    assert list(fit.paths["Y"]["age"]) == ["young", "old"]


@pytest.mark.validation
def test_the_tools_take_a_stream_with_a_column_for_each_stratum():
    problem = wards(je.Incidence("exit", by="age"))
    squares, fit = je.least_squares(problem), je.mle(problem)
    np.testing.assert_allclose(squares.params["leaving"], TRUTH.leaving, rtol=1e-5)
    surface = je.likelihood_surface(fit, {"leaving[old]": np.linspace(0.29, 0.31, 201)})
    assert surface.best == pytest.approx({"leaving[old]": 0.3})
    runs, draws = surface.simulate(), je.bootstrap(fit, draws=100)
    assert runs.statistics["exits", "rmse"].min() < 1e-3
    np.testing.assert_allclose(draws.summary()["se"], fit.summary()["se"], rtol=4 / 200**0.5)
    assert all(each.figures() for each in (squares, surface, runs, draws))
    plt.close("all")


@pytest.mark.validation
def test_places_that_are_alike_share_a_rate():
    places = dict.fromkeys("ab", boarding_school_poisson())
    shared, separate = (je.mle(je.Panel(places, shared=names)) for names in (["gamma"], []))
    test = je.likelihood_ratio_test(shared, separate)
    assert (test.statistic, test.degrees_of_freedom) == pytest.approx((0, 1), abs=1e-4)
    assert test.checks.passed
    assert je.profile(shared, ("gamma", "beta[a]"), points=8).identifiable
    for call in (je.bootstrap, lambda fit: je.profile(fit, "R0"), lambda fit: je.likelihood_surface(fit, {})):
        with pytest.raises(je.InputError, match="panel"):
            call(shared)


def test_what_cannot_be_fitted_is_refused():
    plain = boarding_school_poisson()
    delayed = plain.replace(observe={"in_bed": je.Poisson(je.Incidence("infection", delay=[0.5, 0.5]))})
    table = pd.DataFrame({"time": [1.0, 2.0], "flow": ["infection", "recovery"]})
    events = plain.replace(process=je.Gillespie(), data=table, observe=je.Events(3))
    for method, problem, message in (
        (je.generalized_profiling, delayed, "`delay`"),
        (je.generalized_profiling, events, "single events"),
        (je.generalized_profiling, je.Panel({"a": plain}), "panel"),
        (je.least_squares, je.Panel({"a": plain}), "panel"),
    ):
        with pytest.raises(je.InputError, match=message), rehearsal():
            method(problem)
