"""States that stay on the device between calls, and bringing arrays back from it."""

import functools
from typing import TypeVar

import jax
import numpy as np

from jaxepi.aliases import PyTree

Tree = TypeVar("Tree")


class Stack:
    """One array of many tasks' states, with the tasks on its first axis."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    @functools.cached_property
    def fetched(self) -> np.ndarray:
        """A copy on the host, made once for all the tasks."""
        return _fetched(self.array)


class Resident:
    """One task's part of a Stack. It is for handing to the next kernel, or to `on_host`."""

    def __init__(self, stack: Stack, place: int) -> None:
        self.stack = stack
        self.place = place
        self.shape = stack.array.shape[1:]
        self.dtype = stack.array.dtype


def on_host(tree: Tree) -> Tree:
    """A pytree with NumPy's arrays in place of those on a device. A JAX key stays as it is."""
    return jax.tree.map(_fetched, tree)


def _fetched(leaf: PyTree) -> PyTree:
    if isinstance(leaf, Resident):
        return leaf.stack.fetched[leaf.place, ...]
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_key(leaf) else leaf


def is_key(leaf: object) -> bool:
    """Whether this is a typed JAX key, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
