import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxepi.random import densities, special


def choose(n, k):
    return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)


def log_beta(a, b):
    return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def rounded_normal(k, mean, variance):
    upper, lower = (mp.ncdf(k + half, mean, mp.sqrt(variance)) for half in (0.5, -0.5))
    return mp.log(upper - (lower if k > 0 else 0))


EXACT = {
    "log_poisson": lambda k, m: k * mp.log(m) - m - mp.loggamma(k + 1),
    "log_binomial": lambda k, n, p: choose(n, k) + k * mp.log(p) + (n - k) * mp.log(1 - p),
    "log_negative_binomial": lambda k, m, d: choose(k + d - 1, k) + k * mp.log(m / (m + d)) + d * mp.log(d / (m + d)),
    "log_beta_binomial": lambda k, n, p, c: (
        choose(n, k) + log_beta(k + c * p, n - k + c * (1 - p)) - log_beta(c * p, c * (1 - p))
    ),
    "log_discretized_normal": rounded_normal,
    "log_gamma_of_log": lambda x, a: a * mp.log(a) - mp.loggamma(a) + a * (x - mp.exp(x)),
}
COMPILED = {
    name: jax.jit(jax.value_and_grad(lambda first, rest, name=name: getattr(densities, name)(first, *rest), 1))
    for name in EXACT
}


def scored(name, first, *rest):
    return COMPILED[name](float(first), tuple(map(float, rest)))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *[("log_poisson", each) for each in [(0, 2), (3, 1e-12), (1e8, 1e8 + 1e4), (5, 1e8), (3, 1e-200)]],
        *[("log_binomial", each) for each in [(3, 10, 0.2), (1, 1e9, 1e-12), (1e8, 1e9, 0.10001)]],
        *[("log_binomial", each) for each in [(7, 7, 0.9), (0, 7, 0.9), (2, 4.5, 0.3)]],
        *[("log_negative_binomial", each) for each in [(12, 10, 1e9), (1e8, 1.1e8, 5), (0, 50, 1e-3)]],
        *[("log_negative_binomial", each) for each in [(1e8, 1e8 + 1e4, 1e9), (40, 1e-9, 2), (3, 1e-200, 2)]],
        *[("log_negative_binomial", each) for each in [(12, 10, 1e14), (250, 300, 1e70), (0, 1e9, 1e-9)]],
        *[("log_beta_binomial", each) for each in [(3, 10, 0.2, 4), (3, 10, 0.2, 1e9), (1e8, 1e9, 0.1, 50)]],
        *[("log_beta_binomial", each) for each in [(0, 10, 0.2, 0.01), (10, 10, 0.2, 3)]],
        *[("log_discretized_normal", (k, 400, 100)) for k in (0, 100, 320, 400, 480, 700)],
        ("log_discretized_normal", (1e8, 1.1e8, 1e14)),
        *[("log_gamma_of_log", each) for each in [(-900, 0.01), (0.3, 2), (1e-5, 1e9)]],
    ],
)
def test_values_and_gradients_keep_their_digits(name, arguments):
    value, gradient = scored(name, *arguments)
    with mp.workdps(260):
        exact = [mp.mpf(each) for each in arguments]
        assert value == pytest.approx(float(EXACT[name](*exact)), rel=1e-9, abs=1e-11)
        for index, slope in enumerate(gradient, 1):
            if "binomial" in name and "negative" not in name and index == 1 and exact[0] == exact[1]:
                continue  # fewer trials are impossible, so there is no slope in them
            step = exact[index] * mp.mpf(10) ** -20
            moved = [each + step * (place == index) for place, each in enumerate(exact)]
            expected = float((EXACT[name](*moved) - EXACT[name](*exact)) / step)
            # On the log scale, which is where methods use them.
            assert slope * arguments[index] == pytest.approx(expected * arguments[index], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "certain", "impossible", "rest"),
    [
        ("log_poisson", 0, 1, (0,)),
        ("log_negative_binomial", 0, 1, (0, 3)),
        ("log_binomial", 0, 1, (0, 0.3)),
        ("log_binomial", 0, 1, (5, 0)),
        ("log_binomial", 5, 4, (5, 1)),
        ("log_beta_binomial", 0, 1, (0, 0.3, 2)),
        ("log_beta_binomial", 5, 6, (5, 1, 2)),
        ("log_discretized_normal", 0, 1, (0, 0)),
    ],
)
def test_edges_have_finite_gradients(name, certain, impossible, rest):
    value, gradient = scored(name, certain, *rest)
    assert value == pytest.approx(0, abs=1e-13)
    assert np.isfinite(gradient).all()
    assert scored(name, impossible, *rest)[0] == -np.inf


@given(
    st.integers(0, 12),
    st.floats(0, 1, allow_subnormal=False).map(lambda p: round(p, 12)),
    st.floats(0.01, 1e6),
)
def test_chances_sum_to_one(n, p, concentration):
    for name, rest in [("log_binomial", (n, p)), ("log_beta_binomial", (n, p, concentration))]:
        assert sum(np.exp(scored(name, k, *rest)[0]) for k in range(14)) == pytest.approx(1, rel=1e-10)


def test_vectorised_logarithms():
    x = np.exp(np.linspace(-700, 700, 10_001))
    np.testing.assert_allclose(jax.jit(special.log_ratio)(x), np.log(x), rtol=1e-15)
    x = np.concatenate([x, -x[x < 1]])
    np.testing.assert_allclose(jax.jit(special.log1p)(x), np.log1p(x), rtol=1e-15)


def test_the_log_of_a_ratio_keeps_its_digits_near_one():
    random = np.random.default_rng(0)
    y = np.floor(np.exp(random.uniform(0, 30, 10_000)))
    x = y + np.floor(y * np.exp(random.uniform(-30, 3, y.size)))
    for sign, pair in ((1, (x, y)), (-1, (y, x))):
        np.testing.assert_allclose(jax.jit(special.log_ratio)(*pair), sign * np.log1p((x - y) / y), rtol=1e-15)
