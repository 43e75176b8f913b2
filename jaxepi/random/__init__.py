"""Exact, fast random draws and stable log densities.

The samplers work under `jit` and `vmap`, and return float64 so that an invalid argument can give NaN.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxepi.errors import InputError, require_whole
from jaxepi.random import samplers, seeds

__all__ = ["binomial", "gamma", "log_gamma", "poisson"]

Shape = int | Sequence[int] | None


def binomial(key: seeds.SeedLike, n: ArrayLike, p: ArrayLike, shape: Shape = None) -> Array:
    """Successes in `n` trials of probability `p`, by inversion.

    `key` is a JAX key or an int. `shape` defaults to that of the arguments.
    """
    return _draw(samplers.binomials, key, shape, n, p)


def poisson(key: seeds.SeedLike, mean: ArrayLike, shape: Shape = None) -> Array:
    """Poisson counts, by inversion."""
    return _draw(samplers.poissons, key, shape, mean)


def gamma(key: seeds.SeedLike, concentration: ArrayLike, shape: Shape = None) -> Array:
    """Gamma draws of unit scale (Marsaglia & Tsang 2000). They are not differentiable."""
    return jnp.exp(log_gamma(key, concentration, shape))


def log_gamma(key: seeds.SeedLike, concentration: ArrayLike, shape: Shape = None) -> Array:
    """The logarithm of `gamma`'s draws, which stays finite where they underflow to 0."""
    return _draw(samplers.log_gammas, key, shape, concentration)


def _draw(sampler: Callable[..., list[Array]], key: seeds.SeedLike, shape: Shape, *arguments: ArrayLike) -> Array:
    key = seeds.as_key(key)
    arrays = [jnp.asarray(each, float) for each in arguments]
    shapes = [each.shape for each in arrays]
    try:
        natural = jnp.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"Arguments of shapes {shapes} do not broadcast together.") from None
    sizes = natural if shape is None else shape if isinstance(shape, Sequence) else [shape]
    wanted = tuple(require_whole("shape", size, least=0) for size in sizes)
    if len(natural) > len(wanted) or any(a not in (1, b) for a, b in zip(natural[::-1], wanted[::-1], strict=False)):
        raise InputError(f"Arguments of shape {natural} do not broadcast to `shape` {wanted}.")
    return _draw_compiled(sampler, key, wanted, arrays)


@eqx.filter_jit
def _draw_compiled(
    sampler: Callable[..., list[Array]], key: Array, shape: tuple[int, ...], arrays: list[Array]
) -> Array:
    return sampler([(seeds.split(seeds.as_seed(key), shape), *arrays)])[0]
