"""Whole people at the start, for a model that gives fractions of them."""

import jax.numpy as jnp
import numpy as np

from jaxepi.model.model import Compartments
from jaxepi.random.seeds import Seed, fold, split, uniform


def rounded_at_random(people: Compartments, seed: Seed) -> Compartments:
    """Each size rounded up with a chance equal to its fractional part, which keeps its mean.

    Compartments of one shape share a draw in each stratum, as in systematic sampling, which keeps a whole total too.
    """
    shapes = dict.fromkeys(people[name].shape for name in sorted(people))
    carried = {shape: uniform(split(fold(seed, number), shape), 0) for number, shape in enumerate(shapes)}
    rounded = {}
    for name, size in sorted(people.items()):
        whole = jnp.floor(size)
        owed = carried[size.shape] + (size - whole)
        rounded[name] = whole + (owed >= 1)
        carried[size.shape] = owed - (owed >= 1)
    return rounded


def with_fractions(people: Compartments) -> list[str]:
    """Outside compiled code, the compartments that are not whole numbers, rounding error apart."""
    return [name for name, size in people.items() if not np.allclose(size, np.round(size), rtol=1e-12, atol=1e-9)]
