"""Exact binomial, Poisson and gamma draws. An invalid argument gives NaN in its own lane only."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.random.lanes import if_any, invert, over_all_lanes, reject
from jaxepi.random.quantiles import count_by_series
from jaxepi.random.seeds import Seed, normal, spent, uniform
from jaxepi.random.special import HALF_LOG_TWO_PI, deviance, log1p, log_ratio, stirling_series

LARGEST_COUNT = 2.0**53

_LARGE_MEAN = 16.0  # below this, adding up the terms is quicker than the series
_FAR_MEAN = 400.0  # below this, the chance of none does not underflow
_LOWEST = 9.0  # standard deviations below the mean, beyond which lies less chance than the least uniform


@over_all_lanes
def binomials(seed: Seed, n: Array, p: Array) -> Array:
    """One binomial array for each `(seed, n, p)`."""
    valid = (n >= 0) & (n <= LARGEST_COUNT) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)
    draws = jnp.minimum(binomial_quantile(spent(seed), n, jnp.minimum(p, 1 - p), valid), n)
    return jnp.where(p > 0.5, n - draws, draws)


def binomial_quantile(share: Array, n: Array, p: Array, lanes: Array) -> Array:
    """The least count whose cumulative chance reaches `share`, for p ≤ ½. It is NaN outside `lanes`."""

    def log_chance(count: Array) -> Array:
        return _log_poisson(count, n * p) + _log_poisson(n - count, n - n * p) - _log_poisson(n, n)

    def ratio(count: Array) -> Array:
        return (n - count) * (p / (1 - p)) * (1 / (count + 1))

    return _quantile(share, n * p, p, lanes, lambda: lax.optimization_barrier(n * log1p(-p)), log_chance, ratio)


@over_all_lanes
def poissons(seed: Seed, mean: Array) -> Array:
    """One Poisson array for each `(seed, mean)`."""
    return poisson_quantile(spent(seed), mean, (mean >= 0) & (mean <= LARGEST_COUNT))


def poisson_quantile(share: Array, mean: Array, lanes: Array) -> Array:
    """The least count whose cumulative chance reaches `share`. It is NaN outside `lanes`."""

    def ratio(count: Array) -> Array:
        return mean * (1 / (count + 1))

    return _quantile(share, mean, 0.0, lanes, lambda: -mean, lambda count: _log_poisson(count, mean), ratio)


def _quantile(
    share: Array,
    mean: Array,
    p: Array | float,
    lanes: Array,
    log_chance_of_none: Callable[[], Array],
    log_chance: Callable[[Array], Array],
    ratio: Callable[[Array], Array],
) -> Array:
    """A series settles nearly all counts of large mean. The rest are found by adding up terms, from 0 if that is near.

    `ratio(k)` is P(k + 1) / P(k), and `log_chance(k)` need hold only for large counts.
    """
    counts = if_any(
        lanes & (mean >= _LARGE_MEAN), lambda: count_by_series(share, mean, p), jnp.full_like(mean, jnp.nan)
    )
    left = lanes & jnp.isnan(counts)
    is_far = left & (mean >= _FAR_MEAN)
    is_near = left & ~is_far

    def from_afar() -> Array:
        first = jnp.floor(mean - _LOWEST * jnp.sqrt(mean * (1 - p)))
        return first + invert(share * jnp.exp(-log_chance(first)), lambda step: ratio(first + step), is_far)

    counts = if_any(is_near, lambda: invert(share * jnp.exp(-log_chance_of_none()), ratio, is_near), counts)
    return if_any(is_far, from_afar, counts)


def _log_poisson(count: Array, mean: Array) -> Array:
    """A Poisson log density for large counts, which compiles sooner than the general one."""
    return -deviance(count, mean) - stirling_series(count) - 0.5 * jnp.log(count) - HALF_LOG_TWO_PI


@over_all_lanes
def log_gammas(seed: Seed, concentration: Array) -> Array:
    """The logarithm of one unit-scale gamma array for each `(seed, concentration)`.

    The draw itself underflows for small concentrations: at 0.001, half of all draws are below 1e-300.
    """
    valid = (concentration > 0) & jnp.isfinite(concentration)
    boosted = concentration < 1
    draws = reject(_gamma_attempt, valid, seed, jnp.where(boosted, concentration + 1, concentration))
    log_draws = log_ratio(draws) + jnp.where(boosted, log_ratio(spent(seed)) / concentration, 0.0)
    return jnp.where(valid, log_draws, jnp.nan)


def _gamma_attempt(number: Array, seed: Seed, concentration: Array) -> Array:
    """The method of Marsaglia & Tsang (2000), in its notation, for a concentration of 1 or more."""
    x = normal(seed, 2 * number + 1)
    u = uniform(seed, 2 * number + 2)
    d = concentration - 1 / 3
    step = x / jnp.sqrt(9 * d)
    excess = step * (3 + step * (3 + step))  # v − 1, for v = (1 + step)³
    accepted = (step > -1) & (log_ratio(u) < 0.5 * x * x + d * (3 * log1p(step) - excess))
    return jnp.where(accepted, d * (1 + step) ** 3, jnp.nan)
