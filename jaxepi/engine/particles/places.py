"""Particle Metropolis within Gibbs for a panel, whose places are independent given what they have in common.

Each place's own parameters move by its own filter, so few particles serve however many places there are. The centres
and spreads of the pooling move with no filter at all. Only a shared parameter must face the noise of every place.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.particles.guide import Guidance, guided_by
from jaxepi.engine.particles.history import Sweep, bootstrap_sweep
from jaxepi.engine.particles.marginal import Current, MoveInfo
from jaxepi.engine.particles.posterior import draw_record
from jaxepi.engine.particles.proposal import Proposal
from jaxepi.problem.panel import Panel
from jaxepi.problem.panel_space import PanelSpace
from jaxepi.problem.parameters import Prior, Transform
from jaxepi.random.seeds import Seed, fold, split, uniform

_POOLING_MOVES = 10  # in each step, since they cost almost nothing


class Columns(NamedTuple):
    """Where in a position lie each place's own coordinates, the shared ones, and the centres and spreads."""

    own: np.ndarray
    shared: np.ndarray
    pooling: np.ndarray

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Those of a panel's `transform`, in which no coordinate depends on another."""
        columns = panel.columns()
        numbers = np.arange(panel.transform.size)
        shared = np.array([each for name in panel.shared for each in numbers[panel.transform.slices[name]]], int)
        return cls(columns[:, ~np.isin(columns[0], shared)], shared, np.setdiff1d(numbers, columns))


class Places(eqx.Module):
    """A panel's posterior, with filters of this many particles in each place."""

    space: PanelSpace
    prior: Prior
    transform: Transform
    columns: Columns
    particles: int = eqx.field(static=True)
    guidance: Guidance | None = None

    def log_prior(self, position: Array) -> Array:
        """The log prior density of a position of `transform`."""
        return log_prior(self.prior, self.transform, position)

    def sweeps(self, position: Array, seed: Seed) -> Sweep:
        """A filter in each place."""
        space = self.space.with_params(self.transform.constrain(position))
        seeds = split(seed, len(self.columns.own))
        return space.each(lambda own, seed: bootstrap_sweep(guided_by(own, self.guidance), self.particles, seed), seeds)


def log_prior(prior: Prior, transform: Transform, position: Array) -> Array:
    """The log density of a prior at a position of another transform than its own."""
    return prior.natural_log_density(transform.constrain(position)) + transform.log_jacobian(position)


class Proposals(NamedTuple):
    """A proposal for each kind of coordinate, or None where there are none.

    Attributes:
        own: For each place, stacked: that of its own coordinates less `slopes` times the shared ones.
        slopes: How each place's own coordinates follow the shared ones.
    """

    own: Proposal | None
    shared: Proposal | None
    pooling: Proposal | None
    slopes: np.ndarray

    def followed(self, shared: Array) -> Array:
        """The part of each place's own coordinates that the shared ones explain. They may be a batch."""
        return (self.slopes * shared[..., None, None, :]).sum(-1)


class PlacesState(NamedTuple):
    """A chain's state. Its sweep has the places on a first axis."""

    current: Current
    proposals: Proposals

    @classmethod
    def unfiltered(cls, places: Places, position: np.ndarray, proposals: Proposals) -> Self:
        """A start with no likelihood yet, so that the first proposal that has one is accepted."""
        shapes = eqx.filter_eval_shape(Places.sweeps, places, position, np.zeros((), np.uint64))
        sweep = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        return cls(Current(position, sweep._replace(log_likelihood=sweep.log_likelihood - np.inf)), proposals)


def places_step(
    places: Places, state: PlacesState, seed: Seed, adapting: Array
) -> tuple[PlacesState, dict[str, object]]:
    """Move the places' own coordinates, then the shared ones, then the pooling's. `moves` is by kind and place."""
    proposals = state.proposals
    kinds = [is_shared for is_shared, each in enumerate(proposals[:2]) if each is not None]

    def move(current: Current, is_shared: Array) -> tuple[Current, MoveInfo]:
        return _filtered_move(places, proposals, current, is_shared > 0, fold(seed, is_shared))

    current, moves = lax.scan(move, state.current, jnp.array(kinds))  # a loop, so that the filter is compiled once
    position, pooling = _pooling_moves(places, proposals.pooling, jnp.asarray(current.position), fold(seed, 2))
    current = current._replace(position=position)
    return state._replace(current=current), draw_record(current, moves) | {"pooling": pooling}


def _filtered_move(
    places: Places, proposals: Proposals, current: Current, is_shared: Array, seed: Seed
) -> tuple[Current, MoveInfo]:
    """Filter every place at a proposal. Each accepts its own part, or for a shared move all do or none."""
    own, shared, _ = places.columns
    old = jnp.asarray(current.position)
    count = len(own)
    offers = []
    if proposals.own is not None:
        followed = proposals.followed(old[shared])
        rest, ratios, fresh = jax.vmap(Proposal.propose)(
            proposals.own, old[own] - followed, split(fold(seed, 0), count)
        )
        new = old.at[own].set(followed + rest)
        priors = jax.vmap(lambda columns: places.log_prior(old.at[columns].set(new[columns])))(own)
        offers.append((new, ratios + priors - places.log_prior(old), fresh))
    if proposals.shared is not None:
        common, ratio, fresh = proposals.shared.propose(old[shared], fold(seed, 0))
        new = old.at[shared].set(common).at[own].add(proposals.followed(common - old[shared]))
        ratio += places.log_prior(new) - places.log_prior(old)
        offers.append((new, jnp.full(count, ratio), jnp.full(count, fresh)))
    new, log_ratios, fresh = jax.tree.map(lambda *each: jnp.where(is_shared, each[-1], each[0]), *offers)

    sweeps = places.sweeps(new, fold(seed, 1))
    gains = sweeps.log_likelihood - current.sweep.log_likelihood
    chances = uniform(split(fold(seed, 2), count))
    accepted = (
        jnp.log(jnp.where(is_shared, chances[0], chances)) < jnp.where(is_shared, gains.sum(), gains) + log_ratios
    )
    position = (
        jnp.where(is_shared & accepted[0], new, old).at[own].set(jnp.where(accepted[:, None], new[own], old[own]))
    )
    kept = jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, sweeps, current.sweep)
    return Current(position, kept), MoveInfo(fresh, accepted, sweeps.faulted)


def _pooling_moves(
    places: Places, proposal: Proposal | None, position: Array, seed: Seed
) -> tuple[Array, MoveInfo | None]:
    if proposal is None:
        return position, None
    columns = places.columns.pooling

    def move(old: Array, seed: Seed) -> tuple[Array, MoveInfo]:
        values, ratio, fresh = proposal.propose(old[columns], fold(seed, 0))
        new = old.at[columns].set(values)
        accepted = jnp.log(uniform(seed, 1)) < ratio + places.log_prior(new) - places.log_prior(old)
        return jnp.where(accepted, new, old), MoveInfo(fresh, accepted, jnp.array(False))

    return lax.scan(move, position, split(seed, _POOLING_MOVES))


def retuned_places(columns: Columns, states: list[PlacesState], records: list[dict]) -> list[PlacesState]:
    """The states with proposals fitted to a window of all chains."""
    positions, moves, pooling = jax.tree.map(
        lambda *each: np.concatenate(each), *((each["position"], each["moves"], each["pooling"]) for each in records)
    )
    proposals = states[0].proposals
    if proposals.own is not None:
        rests = positions[:, columns.own] - proposals.followed(positions[:, columns.shared])
        fitted = [
            Proposal(*each).refitted([rests[:, place]], moves.fresh[:, 0, place], moves.accepted[:, 0, place])
            for place, each in enumerate(zip(*proposals.own, strict=True))
        ]
        proposals = proposals._replace(own=stacked(fitted))
    if proposals.shared is not None:
        history = [positions[:, columns.shared]], moves.fresh[:, -1, 0], moves.accepted[:, -1, 0]
        proposals = proposals._replace(shared=proposals.shared.refitted(*history))
    if proposals.pooling is not None:
        history = [positions[:, columns.pooling]], pooling.fresh[:, 0], pooling.accepted[:, 0]
        proposals = proposals._replace(pooling=proposals.pooling.refitted(*history))
    return [state._replace(proposals=proposals) for state in states]


def stacked(proposals: list[Proposal]) -> Proposal:
    """Each place's proposal, as one."""
    return jax.tree.map(lambda *each: np.stack(each), *proposals)
