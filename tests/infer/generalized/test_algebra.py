"""The splines, the normal equations and their solution, against dense algebra and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear

from jaxepi.infer.generalized.banded import Quadratic
from jaxepi.infer.generalized.splines import Splines


@given(st.integers(5, 30), st.integers(2, 7))
def test_splines_and_slopes_are_scipys(size, density):
    splines = Splines(np.array([-2.0, 9.0]), size, size * density)
    reference = BSpline(splines.knots, np.eye(size), 3)
    np.testing.assert_allclose(splines.values.toarray(), reference(splines.grid), atol=1e-12)
    np.testing.assert_allclose(splines.slopes.toarray(), reference(splines.grid, 1), atol=1e-10)
    np.testing.assert_allclose(splines.unresolved(splines.grid[:, None] ** 2), 0, atol=1e-8)


@given(st.integers(0, 10_000), st.integers(0, 2))
def test_the_bounded_step_is_bounded_least_squares(seed, dense_rows):
    generator, size, width, tail = np.random.default_rng(seed), 12, 3, 2
    jacobian = generator.normal(size=(5 * size, size + tail))
    offsets = np.arange(size) - np.arange(5 * size)[:, None] // 5
    jacobian[:, :size] *= (offsets >= 0) & (offsets < width)
    dense = generator.normal(size=(dense_rows, size + tail))
    whole, square = np.vstack([jacobian, dense]), jacobian.T @ jacobian
    residuals = generator.normal(size=len(whole))
    band = np.array([np.pad(square[:size, :size].diagonal(-k), (0, k)) for k in range(width)])
    normal = Quadratic(band, square[:size, size:], square[size:, size:], whole.T @ residuals, dense.T)
    low, high = -0.2 * generator.integers(0, 3, size + tail), np.full(size + tail, 0.3)

    # Far from the minimum, the step need only keep its bounds and its promise.
    step, promised = normal.step(low, high, 0.0)
    assert ((low <= step) & (step <= high)).all()
    assert promised == pytest.approx(residuals @ residuals - np.sum((residuals + whole @ step) ** 2))

    # The same problem a hundred times smaller is near its minimum, where the step is exact.
    step, promised = normal._replace(gradient=normal.gradient / 100).step(low / 100, high / 100, 0.0)
    expected = lsq_linear(whole, -residuals, (low, high), method="bvls", tol=1e-14)
    np.testing.assert_allclose(100 * step, expected.x, atol=1e-8)
    assert 1e4 * promised == pytest.approx(residuals @ residuals - 2 * expected.cost)
