"""Input that would do nothing, or fail only after the work is done."""

import random

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.random.keys import key_from
from tests.examples import boarding_school, boarding_school_poisson
from tests.process.checks import p_value
from tests.process.test_switches import Braked

GENERATOR = np.random.default_rng(0)


def chancy(start=lambda: 1, factor=lambda: 1):
    class Chancy(je.zoo.SIR):
        def initial(self):
            return {"S": 700, "I": start(), "R": 0}

        def flows(self, t, x):
            return super().flows(t, x) | {"import": je.Flow("S", "I", factor() * x["R"])}

    return Chancy(1.5, 0.5, 763)


@pytest.mark.parametrize(
    ("model", "place"),
    [
        (chancy(start=lambda: random.choice([1, 1, 1, 2])), "`initial` of Chancy"),
        (chancy(start=lambda: GENERATOR.integers(10**9)), "`initial` of Chancy"),
        (chancy(factor=GENERATOR.uniform), "`flows` of Chancy"),
        (chancy(factor=lambda: stats.gamma(2).rvs(size=1)[0]), "`flows` of Chancy"),
    ],
)
def test_random_numbers_in_a_model_are_refused(model, place):
    with pytest.raises(je.InputError, match=f"{place} draws random numbers"):
        boarding_school(model=model)


def test_a_fixed_key_in_a_model_is_refused():
    with pytest.raises(je.InputError, match="fixed JAX key"):
        boarding_school(model=chancy(factor=lambda: jax.random.uniform(jax.random.key(0))))


def test_a_random_walk_that_cannot_move_is_refused():
    model = je.zoo.SIR(je.RandomWalk(1.5, 0.2, [0, 7, 14]), 0.5, 763)
    with pytest.raises(je.InputError, match="its `sd` plays no part"):
        boarding_school(model=model, estimate=["beta.sd"])
    problem = boarding_school(model=model, estimate=["beta.steps"], process=je.ChainBinomial(1))
    with pytest.raises(je.InputError, match="its `sd` plays no part"):
        je.particle_filter(problem)
    problem.with_params({"beta.steps": [1, -1]}).replace(estimate=[])


@pytest.mark.parametrize("process", [je.ChainBinomial(1e-12), je.TauLeap(1e-9), je.ODE(dt=1e-10)])
def test_endless_steps_are_refused(process):
    with pytest.raises(je.InputError, match=r"`dt` = 1e-.* steps"):
        boarding_school(process=process)


def test_a_threshold_is_estimated_only_where_it_has_a_gradient():
    problem = boarding_school(model=Braked(0.5, 150), estimate=["threshold"])
    with pytest.raises(je.InputError, match="`threshold` is only compared"):
        je.generalized_profiling(problem)


class Survey(je.Observation):
    tested: je.Positive

    def distribution(self, mean):
        return dist.Binomial(self.tested, mean / 763)


def test_a_family_with_a_number_tested_draws_from_it():
    stream = boarding_school_poisson(observe={"in_bed": Survey(je.Prevalence("I"), 400)}).space.streams["in_bed"]
    draws = jax.jit(lambda key: stream.draw(0.0, 76.3, key, (4000,)))(jax.random.key(0))
    assert p_value(draws, stats.binom(400, 0.1)) > 1e-5


def test_a_family_of_numpyro_counts_draws_from_the_keys_that_methods_give_it():
    class Own(je.Observation):
        def distribution(self, mean):
            return dist.NegativeBinomial2(mean, 4.0)

    stream = boarding_school_poisson(observe={"in_bed": Own(je.Prevalence("I"))}).space.streams["in_bed"]
    draws = jax.jit(lambda seed: stream.draw(0.0, 12.0, key_from(seed), (4000,)))(np.uint64(0))
    assert p_value(draws, stats.nbinom(4, 0.25)) > 1e-5


def test_a_family_that_cannot_draw_is_refused_before_sampling():
    class Scored(dist.Distribution):
        support = dist.constraints.real

        def log_prob(self, value):
            return 0.0 * value

    class Own(je.Observation):
        def distribution(self, mean):
            return Scored()

    problem = boarding_school(observe={"in_bed": Own(je.Prevalence("I"))}, estimate={"beta": dist.LogNormal(0, 1)})
    for method in (je.nuts, lambda problem: je.pmmh(problem.replace(process=je.ChainBinomial(1))), je.predictive_check):
        with pytest.raises(je.InputError, match="the Own of 'in_bed' cannot be drawn from"):
            method(problem)
