"""The scatter that an observation model expects, which shapes the weights of its data."""

import jax.numpy as jnp
from jax import Array

from jaxepi.observe.families import BetaBinomial, Binomial, DiscretizedNormal, NegativeBinomial, Observation


def deviation(family: Observation, people: Array) -> Array:
    """A datum's standard deviation. A count's is taken at a mean of at least 1, so that no row is exact."""
    is_count = family.given(people).support.is_discrete
    people = jnp.maximum(people, 1 / family.reporting) if is_count else people
    try:
        variance = _variance(family, people)
    except NotImplementedError:
        variance = family.reporting * people if is_count else jnp.ones(())
    variance = jnp.maximum(variance, 1 / 12) if is_count else variance  # that of rounding
    return jnp.sqrt(jnp.where(jnp.isfinite(variance) & (variance > 0), variance, 1.0))


def _variance(family: Observation, people: Array) -> Array:
    mean = family.reporting * people
    unreported = 1 - family.reporting
    match family:
        case NegativeBinomial():
            return mean + mean**2 / family.dispersion
        case Binomial():
            return mean * unreported
        case BetaBinomial():
            return mean * unreported * (family.concentration + people) / (family.concentration + 1)
        case DiscretizedNormal():
            return family.sd**2 + mean * (unreported + family.overdispersion**2 * mean)
    return family.given(people).variance
