"""The moment filter: a mean and a covariance, moved by each step and updated by each datum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.problem.moments.dynamics import Dynamics, Piece, Transition, product, sandwich
from jaxepi.problem.moments.update import Belief, Verdict, observed


class FilterRecord(NamedTuple):
    """What the filter learnt in a piece.

    Attributes:
        means: The mean after each step, before the data.
        belief: The belief given the piece's data, before any tally is reset.
        verdicts: Each stream's, with its strata flattened.
    """

    means: Array
    belief: Belief
    verdicts: dict[str, Verdict]


def moment_filter(dynamics: Dynamics, pieces: Piece) -> FilterRecord:
    """The FilterRecord of every piece."""

    # Recomputing is cheaper than storing, in time as well as in memory.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(belief: Belief, when: tuple[Array, Array]) -> tuple[Belief, Array]:
        belief = _predicted(dynamics.step(*when), belief)
        return belief, belief.mean

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def close(belief: Belief, piece: Piece) -> tuple[Belief, tuple[Belief, dict[str, Verdict]]]:
        if dynamics.has_pulses:
            belief = _predicted(dynamics.pulses(piece), belief)
        verdicts = {}
        readings = jax.jacfwd(dynamics.seen, 1)(piece.row, belief.mean)
        for name in dynamics.space.streams:
            belief, verdicts[name] = observed(dynamics, name, piece, readings, belief)
        reset = jax.vmap(functools.partial(dynamics.carried, piece))
        carried = Belief(dynamics.carried(piece, belief.mean), reset(reset(belief.covariance).T), belief.fault)
        return carried, (belief, verdicts)

    def advance(belief: Belief, piece: Piece) -> tuple[Belief, FilterRecord]:
        belief, means = lax.scan(step, belief, (piece.times, piece.lengths))
        belief, learnt = close(belief, piece)
        return belief, FilterRecord(means, *learnt)

    start = Belief(dynamics.start, jnp.zeros((dynamics.start.size,) * 2), dynamics.initial_fault)
    if opening := dynamics.opening():
        start = _predicted(opening, start)
    return lax.scan(advance, start, pieces)[1]


def _predicted(transition: Transition, belief: Belief) -> Belief:
    moved, by_state, by_deviation = transition.linearised(belief.mean)
    inherited = sandwich(by_state, belief.covariance)
    fresh = product(by_deviation * moved.variances, by_deviation.T)
    return Belief(moved.state, inherited + fresh, belief.fault.then(moved.fault))
