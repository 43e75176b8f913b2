import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxepi as je
from jaxepi.random import lanes, quantiles, samplers, seeds
from tests.process.checks import LEVEL, p_value

MILLION = 1_000_000
SAMPLERS = {
    "binomial": lambda key, mean: je.random.binomial(key, 200, mean / 200),
    "poisson": je.random.poisson,
    "log_gamma": je.random.log_gamma,
}


@pytest.mark.parametrize(
    ("n", "p"),
    [
        *[(1, 0.5), (7, 0.03), (31, 0.5), (32, 0.5), (33, 0.51), (1000, 0.01599), (1000, 0.016)],
        *[(1000, 0.9839), (1000, 0.9841), (763, 0.3), (1e9, 1e-12), (1e9, 1.59e-8), (1e9, 1.61e-8)],
        *[(1e9, 0.5), (1e9, 1 - 3e-9)],
    ],
)
def test_binomial_fits(n, p):
    assert p_value(je.random.binomial(0, n, p, MILLION), stats.binom(int(n), p)) > LEVEL


@pytest.mark.parametrize(("n", "p", "only"), [(0, 0.3, 0), (0, 1, 0), (1e9, 0, 0), (1e9, 1, 1e9), (5, 1, 5)])
def test_certain_binomials(n, p, only):
    assert (np.asarray(je.random.binomial(0, n, p, MILLION)) == only).all()


@pytest.mark.parametrize("mean", [1e-3, 0.7, 9.0, 15.999, 16.0, 16.5, 300.0, 1e9])
def test_poisson_fits(mean):
    assert p_value(je.random.poisson(1, mean, MILLION), stats.poisson(mean)) > LEVEL


@pytest.mark.parametrize("concentration", [1e-3, 0.01, 0.5, 0.999, 1.0, 2.5, 1e3, 1e9])
def test_gamma_fits(concentration):
    assert p_value(je.random.log_gamma(2, concentration, MILLION), stats.loggamma(concentration)) > LEVEL


def test_gamma_is_the_exponential_of_its_logarithm():
    assert p_value(je.random.gamma(3, 2.0, MILLION), stats.gamma(2.0)) > LEVEL


def test_lanes_and_steps_are_independent():
    streams = seeds.split(seeds.as_seed(0), 1000)
    table = np.asarray(seeds.uniform(seeds.fold(streams[:, None], jnp.arange(1000))))
    tenths = (table * 10).astype(int)
    for first, second in [(tenths[::2], tenths[1::2]), (tenths[:, ::2], tenths[:, 1::2])]:
        assert stats.chisquare(np.bincount((10 * first + second).ravel())).pvalue > LEVEL
    assert np.unique(table).size == table.size


@pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
class TestLanes:
    means = np.random.default_rng(0).uniform(0.01, 60, 2000)

    def test_a_draw_ignores_batch_size_and_vmap(self, sampler):
        keys = jax.random.split(jax.random.key(0), 2)
        whole = jax.vmap(sampler, (0, None))(keys, self.means)
        np.testing.assert_allclose(whole[1, :100], sampler(keys[1], self.means[:100]), rtol=1e-13)

    def test_a_bad_lane_is_nan_and_spares_its_neighbours(self, sampler):
        spoiled = np.append([np.nan, np.inf, -np.inf, -1.0], self.means[4:100])
        draws = np.asarray(sampler(0, spoiled))
        assert np.isnan(draws[:4]).all()
        np.testing.assert_array_equal(draws[4:], sampler(0, self.means[:100])[4:])


@given(st.floats(), st.floats() | st.floats(0, 1))
def test_any_binomial_is_in_range_or_nan(n, p):
    draws = np.asarray(je.random.binomial(0, n, np.full(100, p)))
    assert (np.isnan(draws) | ((draws >= 0) & (draws <= n) & (draws % 1 == 0))).all()


def test_every_style_of_seed_agrees():
    draws = [je.random.poisson(seed, np.full(100, 5.0)) for seed in (7, jax.random.key(7), jax.random.PRNGKey(7))]
    np.testing.assert_array_equal(draws[0], draws[1])
    np.testing.assert_array_equal(draws[0], draws[2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.5, 3, 0.5), "`seed`"),
        ((0, np.ones(3), 0.5, 4), "broadcast"),
        ((0, np.ones(3), np.ones(2)), "broadcast"),
        ((0, 3, 0.5, -1), "`shape`"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.random.binomial(*arguments)


@pytest.mark.parametrize(("n", "p"), [(1, 0.5), (8, 0.5), (31, 0.5), (1e6, 1.5e-5)])
def test_inversion_is_the_quantile_function_and_ends_at_the_last_uniform(n, p):
    uniforms = np.concatenate([[2.0**-53], np.random.default_rng(0).random(1000), [1 - 1e-9, 1 - 2.0**-53]])
    law = stats.binom(n, p)
    counts = lanes.invert(uniforms / law.pmf(0), lambda k: (n - k) * p / (1 - p) / (k + 1), uniforms > 0)
    np.testing.assert_array_equal(counts[:-1], law.ppf(uniforms[:-1]))
    assert counts[-2] <= counts[-1] < 100


def test_the_normal_quantile_is_scipys():
    lower = np.geomspace(2.0**-53, 0.5, 2000)
    shares = np.append(lower, 1 - lower)
    error = np.abs(quantiles.normal_quantile(shares) - special.ndtri(shares))
    assert error[np.minimum(shares, 1 - shares) > 1e-11].max() < 1e-14
    assert error.max() < 1e-11


def laws(means):
    for mean in means:
        yield stats.poisson(mean), 0, 0.0
        for p in (0.01, 0.2, 0.5):
            yield stats.binom(int(np.ceil(mean / p)), p), np.ceil(mean / p), p


def test_the_series_bounds_its_error_at_the_edge_of_every_count():
    counts = np.arange(1.0, 4000)
    smooth_count = jax.jit(quantiles.smooth_count)
    for law, _, p in laws([16, 20, 30, 50, 80, 150, 400, 3000]):
        z = np.where(counts < law.mean(), special.ndtri(law.cdf(counts - 1)), -special.ndtri(law.sf(counts - 1)))
        centre, error = map(np.asarray, smooth_count(z, law.mean(), p))
        is_used = (np.abs(z) < 8.3) & (error < 1)
        assert is_used.sum() > 15
        assert (np.abs(centre - counts) < error / 2)[is_used].all()


def test_counts_are_scipys_quantiles_even_at_their_edges():
    """Shares just beside a step of the distribution function are those that the series leaves in doubt."""
    binomial, poisson = jax.jit(samplers.binomial_quantile), jax.jit(samplers.poisson_quantile)
    anywhere = np.append(np.random.default_rng(0).random(400), np.geomspace(1e-13, 1e-3, 50))
    for law, n, p in laws([3, 16, 50, 399, 401, 3000]):
        edges = law.cdf(law.ppf(np.linspace(1e-6, 1 - 1e-6, 25)))
        shares = np.minimum(np.concatenate([anywhere, edges * (1 - 1e-11), edges * (1 + 1e-11)]), 1 - 1e-9)
        lanes, ones = shares > 0, np.ones_like(shares)
        found = binomial(shares, n * ones, p * ones, lanes) if p else poisson(shares, law.mean() * ones, lanes)
        # An older SciPy's `ppf` is itself one out so near a step.
        np.testing.assert_array_equal(found, np.searchsorted(law.cdf(np.arange(4000)), shares))
