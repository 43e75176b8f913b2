"""Log probabilities in Loader's (2000) saddle-point form, which keeps its digits for huge arguments.

Each has a finite gradient at the edges: no trials, a probability of 0 or 1, a mean of 0.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxepi.random.special import HALF_LOG_TWO_PI, deviance, stirling_remainder


def _or_one(usable: Array, value: Array) -> Array:
    """Keep an unused branch of a `where` finite, so that it cannot turn the gradient into NaN."""
    return jnp.where(usable, value, 1.0)


def _log_poisson_at_own_mean(count: Array) -> Array:
    return -stirling_remainder(count) - 0.5 * jnp.log(count) - HALF_LOG_TWO_PI


def log_poisson(count: Array, mean: Array) -> Array:
    """log P(`count`) for a Poisson variable. `count` need not be whole."""
    positive = _or_one(count > 0, count)
    inside = _log_poisson_at_own_mean(positive) - deviance(positive, _or_one(mean != 0, mean))
    return jnp.where(count == 0, -mean, jnp.where((count < 0) | (mean == 0), -jnp.inf, inside))


def log_multinomial(counts: list[Array], chances: list[Array]) -> Array:
    """log P(`counts`) when their total is dealt out by `chances`, which sum to 1."""
    total = sum(counts[1:], counts[0])
    # Independent Poisson counts, given their sum, are multinomial.
    trials = jnp.where(total > 0, total, 0.0)
    joint = sum(log_poisson(count, trials * chance) for count, chance in zip(counts, chances, strict=True))
    return joint - jnp.where(total > 0, _log_poisson_at_own_mean(_or_one(total > 0, total)), 0.0)


def log_binomial(count: Array, n: Array, p: Array) -> Array:
    """log P(`count`) successes in `n` trials, extended to fractional `n` by the gamma function."""
    return log_multinomial([count, n - count], [p, 1 - p])


def log_negative_binomial(count: Array, mean: Array, dispersion: Array) -> Array:
    """log P(`count`) with variance mean + mean² / dispersion."""
    total = count + dispersion
    scale = total / (mean + dispersion)
    # Found from `scale`, this would lose its digits for nearly Poisson data, and a fit's curvature would be noise.
    excess = (count - mean) / (mean + dispersion)
    near = jnp.abs(excess) < 0.5
    return (
        log_poisson(count, mean * scale)
        - dispersion * (excess - jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), jnp.log(scale)))
        + stirling_remainder(total)
        - stirling_remainder(dispersion)
        - 0.5 * jnp.log1p(count / dispersion)
    )


def log_beta_binomial(count: Array, n: Array, p: Array, concentration: Array) -> Array:
    """log P(`count`) in `n` trials whose probability is beta with mean `p`."""
    inside = (p > 0) & (p < 1)
    share = jnp.where(inside, p, 0.5)
    # Two negative binomials with the same odds, given their sum, are beta-binomial.
    mixed = (
        log_negative_binomial(jnp.maximum(count, 0), n * share, concentration * share)
        + log_negative_binomial(jnp.where(count > n, 0, n - count), n * (1 - share), concentration * (1 - share))
        - log_negative_binomial(n, n, concentration)
    )
    possible = (count >= 0) & (count <= n) & (inside | (count == n * p))
    return jnp.where(possible, jnp.where(inside, mixed, 0.0), -jnp.inf)


def log_discretized_normal(count: Array, mean: Array, variance: Array) -> Array:
    """log P(a normal variable rounds to `count`), with everything below ½ counted as 0."""
    sd = jnp.sqrt(_or_one(variance != 0, variance))
    # Reflect into the lower tail, where the distribution function keeps its relative accuracy.
    centre = jnp.where((count > mean) & (count > 0), mean - count, count - mean)
    upper, lower = (log_ndtr((centre + half) / sd, series_order=8) for half in (0.5, -0.5))
    spread = upper + jnp.where(count > 0, jnp.log(-jnp.expm1(jnp.minimum(lower - upper, -1e-300))), 0.0)
    return jnp.where(variance != 0, spread, jnp.where(jnp.abs(count - mean) <= 0.5, 0.0, -jnp.inf))


def log_censored_log_normal(value: Array, median: Array, sd: Array, limit: Array) -> Array:
    """A log-normal's log density at a `value` above `limit`; otherwise log P(at or below `limit`)."""
    detected = value > limit
    level = jnp.where(detected, value, limit)
    log_level = jnp.log(_or_one(level > 0, level))
    standard = (log_level - jnp.log(_or_one(median > 0, median))) / sd
    density = -0.5 * standard**2 - log_level - jnp.log(sd) - HALF_LOG_TWO_PI
    below = jnp.where(level > 0, log_ndtr(standard, series_order=8), -jnp.inf)
    return jnp.where(median > 0, jnp.where(detected, density, below), jnp.where(detected, -jnp.inf, 0.0))


def log_gamma_of_log(log_value: Array, concentration: Array) -> Array:
    """The density of log G, at `log_value`, where G is gamma with mean 1."""
    at_mode = 0.5 * jnp.log(concentration) - HALF_LOG_TWO_PI - stirling_remainder(concentration)
    return at_mode + concentration * (log_value - jnp.expm1(log_value))
