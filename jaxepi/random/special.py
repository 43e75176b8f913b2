"""Special functions that keep their digits where the textbook forms cancel."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
SERIES_FROM = 10
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def stirling_series(x: Array) -> Array:
    """log Γ(x) less Stirling's (x − ½) log x − x + ½ log 2π, to double precision for x ≥ 10."""
    inverse = 1 / x
    return inverse * polynomial(_SERIES, inverse * inverse)


def stirling_remainder(x: Array) -> Array:
    """The same remainder for any x > 0, differentiable. Small values are shifted up by ten."""
    small = jnp.minimum(x, SERIES_FROM + 1.0)
    shifted = small + SERIES_FROM
    rising = math.prod(small + offset for offset in range(1, SERIES_FROM))
    shift = (shifted - 0.5) * jnp.log(shifted) - (small + 0.5) * jnp.log(small) - jnp.log(rising) - SERIES_FROM
    return stirling_series(jnp.where(x < SERIES_FROM, shifted, x)) + jnp.where(x < SERIES_FROM, shift, 0.0)


def deviance(count: Array, mean: Array) -> Array:
    """count × log(count / mean) + mean − count for positive arguments, without cancellation."""
    excess = (mean - count) / count
    near = jnp.abs(excess) < 0.5
    return mean - count - count * jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), jnp.log(mean / count))


def log_ratio(x: Array, y: Array | float = 1.0) -> Array:
    """log(x / y) for positive normal floats, to a few units in the last place even when x is near y.

    Some releases of XLA call the C library once for each logarithm. This form vectorises, with one division.
    """
    exponent, scaled = _nearest_scaling(x, y)
    return exponent * math.log(2) + _twice_artanh((x - scaled) / (x + scaled))


def log1p(x: Array) -> Array:
    """log(1 + x) for x > −1, as accurate and as vectorisable as `log_ratio`."""
    exponent, scaled = _nearest_scaling(1 + x, 1.0)
    excess = x - (scaled - 1)
    return exponent * math.log(2) + _twice_artanh(excess / (excess + 2 * scaled))


def _nearest_scaling(x: Array, y: Array | float) -> tuple[Array, Array]:
    """A whole number e, and y × 2ᵉ, which is within a factor of 1.5 of x. A float's bits are nearly its logarithm."""
    bits_x, bits_y = (lax.bitcast_convert_type(jnp.asarray(each, float), jnp.int64) for each in (x, y))
    exponent = (bits_x - bits_y + 2**51) >> 52
    return exponent.astype(float), lax.bitcast_convert_type(bits_y + (exponent << 52), jnp.float64)


def _twice_artanh(s: Array) -> Array:
    """log((1 + s) / (1 − s)) for |s| ≤ 0.2, by its series."""
    return s * (2 + s * s * polynomial([2 / power for power in range(3, 23, 2)], s * s))


def polynomial(coefficients: Sequence[Array | float], x: Array) -> Array:
    """Σ cᵢ xⁱ by Estrin's scheme, whose products do not wait for one another as Horner's do."""
    if len(coefficients) == 1:
        return jnp.asarray(coefficients[0])
    pairs = [coefficients[at : at + 2] for at in range(0, len(coefficients), 2)]
    return polynomial([pair[0] + pair[1] * x if len(pair) == 2 else pair[0] for pair in pairs], x * x)
