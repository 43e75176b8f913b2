import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxepi.infer.objective import Objective, surface_of
from jaxepi.process import fusion
from jaxepi.runtime import compiled
from tests.examples import boarding_school_poisson


@given(st.lists(st.integers(0, 4), min_size=9, max_size=9))
def test_sorting_by_counting_is_stable(values):
    assert list(fusion.argsort(np.array(values, float))) == list(np.argsort(values, kind="stable"))


def test_a_batch_too_large_to_fuse_is_compiled_plainly():
    problem = boarding_school_poisson()
    objective, positions = Objective(problem.space, problem.transform), np.log(np.linspace([1, 0.3], [2, 0.6], 5000))
    slopes = compiled(lambda objective, positions: jax.vmap(jax.grad(objective))(positions))(objective, positions)
    np.testing.assert_allclose(slopes[-1], surface_of(objective)(positions[-1])[1], 1e-6)
