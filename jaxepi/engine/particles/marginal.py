"""The particle marginal Metropolis-Hastings move (Andrieu, Doucet & Holenstein 2010)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from optax.tree_utils import tree_where

from jaxepi.aliases import AnyArray
from jaxepi.engine.particles.guide import Guidance, guided_by
from jaxepi.engine.particles.history import Sweep, bootstrap_sweep
from jaxepi.engine.particles.proposal import Proposal
from jaxepi.problem.parameters import Prior
from jaxepi.problem.state_space import StateSpace
from jaxepi.random.seeds import Seed, fold, uniform


class Target(eqx.Module):
    """A posterior whose likelihood is estimated by a filter with this many particles."""

    space: StateSpace
    prior: Prior
    particles: int = eqx.field(static=True)
    guidance: Guidance | None = None

    def at(self, position: AnyArray) -> StateSpace:
        """The state space with the parameters of a position."""
        return self.space.with_params(self.prior.transform.constrain(jnp.asarray(position)))

    def to_filter(self, position: AnyArray) -> StateSpace:
        """The same with its guide, if any. That depends on the position alone, which keeps every move exact."""
        return guided_by(self.at(position), self.guidance)

    def log_posterior(self, current: "Current") -> Array:
        """The log posterior density of a position, by the likelihood of its filter."""
        return current.sweep.log_likelihood + self.prior.log_density(jnp.asarray(current.position))


class Current(NamedTuple):
    """A position, and the filter run that goes with it."""

    position: AnyArray
    sweep: Sweep

    @classmethod
    def unfiltered(cls, target: Target, position: np.ndarray) -> "Current":
        """A start with no likelihood yet, so that the first proposal that has one is accepted."""
        shapes = eqx.filter_eval_shape(bootstrap_sweep, target.space, target.particles, np.zeros((), np.uint64))
        sweep = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        return cls(position, sweep._replace(log_likelihood=np.float64(-np.inf)))


class MoveInfo(NamedTuple):
    """Whether a proposal was a fresh draw, was accepted, and met a fault."""

    fresh: Array
    accepted: Array
    faulted: Array


def marginal_move(
    target: Target, current: Current, proposal: Proposal, seed: Seed, power: ArrayLike = 1.0
) -> tuple[Current, MoveInfo]:
    """Propose parameters, filter afresh, and accept both or neither. The noise in the likelihood leaves no bias."""
    position, log_proposal_ratio, fresh = proposal.propose(current.position, fold(seed, 0))
    proposed = Current(position, bootstrap_sweep(target.to_filter(position), target.particles, fold(seed, 1), power))

    log_ratio = target.log_posterior(proposed) - target.log_posterior(current) + log_proposal_ratio
    accepted = jnp.log(uniform(seed, 2)) < log_ratio
    return tree_where(accepted, proposed, current), MoveInfo(fresh, accepted, proposed.sweep.faulted)
