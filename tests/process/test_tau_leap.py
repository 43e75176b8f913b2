from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import jaxepi as je
from tests.process.checks import LEVEL, Noisy, assert_mean, p_value


def leap(replicates=1024, **values):
    return je.simulate(Noisy(**values), je.TauLeap(dt=1.0), [0, 1], replicates).isel(time=-1)


@given(st.integers(0, 10**9), st.floats(0, 1e12), st.floats(0, 100), st.sampled_from([0, 0.1, 10]))
@example(50, 30.0, 20.0, 0)
def test_it_never_overdraws_and_conserves_people(people, to_b, to_c, noise):
    end = leap(people=people, to_b=to_b, to_c=to_c, noise_b=noise)
    assert min(end[name].min() for name in "ABC") >= 0
    assert (end["A"] + end["B"] + end["C"] == people).all()


def test_counts_are_independent_poissons_while_people_last():
    end = leap(50_000, people=1000, to_b=0.02, to_c=0.005)
    assert p_value(end["b"], stats.poisson(20)) > LEVEL
    assert p_value(end["c"], stats.poisson(5)) > LEVEL
    assert_mean((end["b"] - 20) * (end["c"] - 5), 0)


def test_an_emptied_compartment_is_shared_by_rate():
    assert p_value(leap(50_000, to_b=30.0, to_c=20.0)["b"], stats.binom(50, 0.6)) > LEVEL


def test_noise_makes_counts_negative_binomial():
    end = leap(50_000, people=1000, to_b=0.02, to_c=0.0, noise_b=0.5)
    assert p_value(end["b"], stats.nbinom(4, 4 / 24)) > LEVEL
