"""JAX keys backed by SplitMix64, for libraries that draw a few numbers at a time from keys.

Threefry is slow to compile and to run for single draws on a CPU, which is all that NUTS makes.
"""

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.random.seeds import Seed, fold, split


def _words(seed: Seed) -> Array:
    return jnp.stack([seed >> np.uint64(32), seed], axis=-1).astype(jnp.uint32)


def _seed(words: Array) -> Seed:
    return (words[0].astype(jnp.uint64) << np.uint64(32)) | words[1].astype(jnp.uint64)


_SPLITMIX = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=lambda number: _words(fold(number.astype(jnp.uint64), 0)),
    split=lambda words, shape: _words(split(fold(_seed(words), 0), tuple(shape))),
    fold_in=lambda words, number: _words(fold(fold(_seed(words), 1), number)),
    random_bits=lambda words, width, shape: split(fold(_seed(words), 2), tuple(shape)).astype(f"uint{width}"),
    name="splitmix64",
    tag="splitmix",
)


def key_from(seed: Seed) -> Array:
    """A JAX key that draws from `seed`."""
    return jax.random.wrap_key_data(_words(seed), impl=_SPLITMIX)
