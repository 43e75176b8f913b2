"""The one propagate-weight-resample step (Gordon, Salmond & Smith 1993)."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.model.model import Compartments, Counts
from jaxepi.problem.parameters import Transform
from jaxepi.problem.state_space import Seen, StateSpace, Tallies
from jaxepi.process.base import StochasticProcess
from jaxepi.process.fault import Fault
from jaxepi.random.seeds import Seed, fold, split, uniform


class Cloud(NamedTuple):
    """Particles, along the first axis of every array. In IF2 each also has its own parameter `position`."""

    compartments: Compartments
    tallies: Tallies
    position: Array | None = None

    def take(self, indices: Array) -> "Cloud":
        """The particles at `indices`."""
        return take(self, indices)


class Outcome(NamedTuple):
    """What happened to each particle over a row of the grid."""

    counts: Counts
    seen: Seen
    log_weights: Array
    fault: Fault


class FilterInfo(NamedTuple):
    """One row's estimate of the conditional log-likelihood, and its effective number of particles."""

    log_likelihood: Array
    ess: Array

    @classmethod
    def from_log_weights(cls, log_weights: Array) -> Self:
        """Both figures. If no particle has any weight they are −∞ and 0."""
        top, weights = log_weights.max(), relative_weights(log_weights)
        return cls(
            top + jnp.log(weights.mean()),
            jnp.where(top > -jnp.inf, weights.sum() ** 2 / (weights**2).sum(), 0.0),
        )


def take(tree: Any, indices: Any) -> Any:
    """Index the first axis of every array in `tree`."""
    return jax.tree.map(lambda each: each.at[indices].get(mode="promise_in_bounds"), tree)


def process_of(space: StateSpace) -> StochasticProcess:
    """The process, which callers have checked to be stochastic."""
    assert isinstance(space.process, StochasticProcess)
    return space.process


def _own_space(space: StateSpace, transform: Transform | None, position: Array | None) -> StateSpace:
    return space if transform is None or position is None else space.with_params(transform.constrain(position))


def initial_cloud(
    space: StateSpace, particles: int, transform: Transform | None = None, position: Array | None = None
) -> tuple[Cloud, Fault]:
    """The particles at t0, and each one's fault if its initial state is impossible."""

    def start(position: Array | None) -> tuple[Cloud, Fault]:
        own = _own_space(space, transform, position)
        compartments, fault = process_of(own).start(own.model, own.grid.t0)
        # NaN carries the fault into the first step, where the particle loses its weight.
        compartments = jax.tree.map(lambda size: jnp.where(fault.happened, jnp.nan, size), compartments)
        return Cloud(compartments, own.empty_tallies(), position), fault

    return jax.vmap(start, axis_size=particles)(position)


def propagate(
    space: StateSpace, cloud: Cloud, row: Array, seed: Seed, transform: Transform | None = None
) -> tuple[Cloud, Outcome]:
    """Advance the particles over one row of the grid and weight them by its data. A fault weighs nothing."""

    def move(particle: Cloud, seed: Seed) -> tuple[Cloud, Outcome]:
        own = _own_space(space, transform, particle.position)
        compartments, counts, fault = process_of(own).advance(own.model, particle.compartments, own.grid[row], seed)
        seen, tallies = own.see(row, particle.tallies, compartments, counts)
        log_weight = sum(own.row_log_likelihoods(row, seen).values())
        lost = fault.happened | jnp.isnan(sum(size.sum() for size in compartments.values()))
        return Cloud(compartments, tallies, particle.position), Outcome(
            counts, seen, jnp.where(lost, -jnp.inf, log_weight), fault
        )

    return jax.vmap(move)(cloud, split(seed, len(jax.tree.leaves(cloud)[0])))


def relative_weights(log_weights: Array) -> Array:
    """Weights whose largest is 1. If none has any, all are equal, so that a doomed filter still ends."""
    top = log_weights.max()
    return jnp.where(top > -jnp.inf, jnp.exp(log_weights - top), 1.0)


def systematic(log_weights: Array, seed: Seed) -> Array:
    """Ancestors by systematic resampling (Kitagawa 1996), in linear time. Equal weights change nothing."""
    count = log_weights.size
    cumulative = jnp.cumsum(relative_weights(log_weights))
    last_child = jnp.ceil(cumulative / cumulative[-1] * count - uniform(seed)).astype(jnp.int32)
    ancestors = jnp.zeros(count, jnp.int32).at[last_child].add(1, mode="drop").cumsum()
    return jnp.minimum(ancestors, count - 1)


def filter_step(
    space: StateSpace, cloud: Cloud, row: Array, seed: Seed, transform: Transform | None = None
) -> tuple[Cloud, Outcome, Array]:
    """Propagate, weight and resample. Returns the new cloud, the outcome before resampling, and the ancestors."""
    cloud, outcome = propagate(space, cloud, row, fold(seed, 0), transform)
    ancestors = systematic(outcome.log_weights, fold(seed, 1))
    return cloud.take(ancestors), outcome, ancestors
