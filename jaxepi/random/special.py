"""Special functions that keep their digits where the textbook forms cancel."""

import math

import jax.numpy as jnp
from jax import Array, lax

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
SERIES_FROM = 10
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def stirling_series(x: Array) -> Array:
    """log Γ(x) less Stirling's (x − ½) log x − x + ½ log 2π, to double precision for x ≥ 10."""
    inverse = 1 / x
    total = jnp.full_like(inverse, _SERIES[-1])
    for coefficient in _SERIES[-2::-1]:
        total = coefficient + total * (inverse * inverse)
    return total * inverse


def stirling_remainder(x: Array) -> Array:
    """The same remainder for any x > 0, differentiable. Small values are shifted up by ten."""
    small = jnp.minimum(x, SERIES_FROM + 1.0)
    shifted = small + SERIES_FROM
    rising = math.prod(small + offset for offset in range(1, SERIES_FROM))
    shift = (shifted - 0.5) * jnp.log(shifted) - (small + 0.5) * jnp.log(small) - jnp.log(rising) - SERIES_FROM
    return stirling_series(jnp.where(x < SERIES_FROM, shifted, x)) + jnp.where(x < SERIES_FROM, shift, 0.0)


def stirling_remainder_whole(x: Array) -> Array:
    """The same remainder for any whole x ≥ 1. Small values come from a table, which vectorises."""
    remainder = stirling_series(x)
    for whole in range(1, SERIES_FROM):
        exact = math.lgamma(whole) - (whole - 0.5) * math.log(whole) + whole - HALF_LOG_TWO_PI
        remainder = jnp.where(x == whole, exact, remainder)
    return remainder


def deviance(count: Array, mean: Array) -> Array:
    """count × log(count / mean) + mean − count for positive arguments, without cancellation."""
    excess = (mean - count) / count
    near = jnp.abs(excess) < 0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), jnp.log(mean / count))
    return mean - count - count * log_ratio


def log(x: Array) -> Array:
    """The logarithm of a positive normal float, within two units in the last place.

    Some releases of XLA call the C library once for each element. This form vectorises in all of them.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)  # between √½ and √2
    return exponent.astype(float) * math.log(2) + _twice_artanh((mantissa - 1) / (mantissa + 1))


def log1p(x: Array) -> Array:
    """log(1 + x) for x > −1, as accurate and as vectorisable as `log`."""
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    excess = jnp.where(exponent == 0, x, lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1)
    return exponent.astype(float) * math.log(2) + _twice_artanh(excess / (excess + 2))


def _twice_artanh(s: Array) -> Array:
    """log((1 + s) / (1 − s)) for |s| < 0.172, by its series."""
    total = jnp.full_like(s, 2 / 19)
    for power in range(17, 0, -2):
        total = 2 / power + total * (s * s)
    return total * s
