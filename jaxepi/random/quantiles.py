"""Quantiles without a loop: the normal's, and through it those of large counts."""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.random.special import log_ratio, polynomial

# fmt: off
# Wichura's (1988) ratios of polynomials, from the constant term up.
_MIDDLE = (
    (3.387132872796366608, 133.14166789178437745, 1971.5909503065514427, 13731.693765509461125,
     45921.953931549871457, 67265.770927008700853, 33430.575583588128105, 2509.0809287301226727),
    (1.0, 42.313330701600911252, 687.1870074920579083, 5394.1960214247511077,
     21213.794301586595867, 39307.89580009271061, 28729.085735721942674, 5226.495278852854561),
)
_TAIL = (
    (1.42343711074968357734, 4.6303378461565452959, 5.7694972214606914055, 3.64784832476320460504,
     1.27045825245236838258, 0.24178072517745061177, 0.0227238449892691845833, 7.7454501427834140764e-4),
    (1.0, 2.05319162663775882187, 1.6763848301838038494, 0.68976733498510000455,
     0.14810397642748007459, 0.0151986665636164571966, 5.475938084995344946e-4, 1.05075007164441684324e-9),
)
# fmt: on


def normal_quantile(share: Array) -> Array:
    """The standard normal's quantile, for a share that is at least 2⁻⁵³ from 0 and 1.

    It is faster than JAX's. Wichura's third piece is left out: it would change no chance by as much as 10⁻²⁰.
    """
    centred = share - 0.5
    is_middle = jnp.abs(centred) <= 0.425
    inward = 0.180625 - centred**2
    # The barriers cut one long chain of arithmetic into short loops, whose passes a CPU can overlap.
    outward = lax.optimization_barrier(jnp.sqrt(-log_ratio(jnp.minimum(share, 1 - share))) - 1.6)
    above, below = (
        jnp.where(is_middle, polynomial(middle, inward), polynomial(tail, outward))
        for middle, tail in zip(_MIDDLE, _TAIL, strict=True)
    )
    return lax.optimization_barrier(jnp.where(is_middle, centred, jnp.sign(centred)) * above / below)


def count_by_series(share: Array, mean: Array, p: Array | float) -> Array:
    """A binomial's quantile, or with p = 0 a Poisson's. It is NaN where the series leaves a doubt, as Giles (2016)."""
    centre, error = smooth_count(normal_quantile(share), mean, p)
    count = jnp.floor(centre - error)
    return jnp.where(count == jnp.floor(centre + error), count, jnp.nan)


def smooth_count(z: Array, mean: Array, p: Array | float) -> tuple[Array, Array]:
    """A number whose whole part is the count at the normal quantile `z`, and a bound on its error.

    This is the Cornish-Fisher series of the count plus ½, with Sheppard's corrections to the cumulants, to the third
    power of 1 / sd. The bound is several times the terms left out, and holds for p ≤ ½ and a mean of 16 or more.
    """
    sd = jnp.sqrt(mean * (1 - p))
    skew = 1 - 2 * p
    z2 = z * z
    s2 = jnp.asarray(skew * skew)
    third = [polynomial(each, s2) for each in ((4887, 6282, -433), (-324, -2124, 256), (-351, -486, 9))]
    terms = (
        0.5 + skew * (z2 - 1) * (1 / 6),
        z * ((s2 - 3) * z2 - (7 * s2 - 3)) * (1 / 144),
        skew * (9 - s2) * polynomial((-16, 7, 3), z2) * (1 / 6480),
        z * polynomial(third, z2) * (1 / 622080),
    )
    inverse = 1 / sd
    error = (2 + z2) ** 3 * inverse**4 * (1 / 400)
    return mean + (sd * z + polynomial(terms, inverse)), error + (z2 * inverse**2 > 1)  # beyond that, it diverges
