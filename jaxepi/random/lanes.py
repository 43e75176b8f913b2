"""The two loops behind every sampler, inversion and rejection, run over a whole batch of lanes."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxepi.random.seeds import Seed

_TERMS_PER_BLOCK = 8
_NEGLIGIBLE_TERM = 2.0**-70  # far below the spacing of the uniforms
_GROUP = 32  # lanes that share one slot while the last rejections are retried
_FEW_LANES = 512


def over_all_lanes(sampler: Callable[..., Array]) -> Callable[[Sequence[tuple[Any, ...]]], list[Array]]:
    """Lift `sampler(seeds, *parameters)` on flat arrays to a list of such requests, of any shapes.

    All requests, and every axis that `vmap` adds, reach the sampler as one flat batch. Under plain `vmap`
    it could neither skip a branch that no lane needs nor retry only the rejected lanes.
    """

    @custom_vmap
    def together(requests: list[tuple[Array, ...]]) -> list[Array]:
        columns = [jnp.concatenate([each.ravel() for each in column]) for column in zip(*requests, strict=True)]
        draws = sampler(*columns) if columns[0].size else jnp.zeros(0)
        shaped = [request[0] for request in requests]
        pieces = jnp.split(draws, list(itertools.accumulate(each.size for each in shaped))[:-1])
        return [piece.reshape(each.shape) for piece, each in zip(pieces, shaped, strict=True)]

    @together.def_vmap
    def add_axis(size: int, batched: Any, requests: Any) -> tuple[list[Array], list[bool]]:
        def widen(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        return together(jax.tree.map(widen, requests, batched[0])), [True] * len(requests)

    @functools.wraps(sampler)
    def draw(requests: Sequence[tuple[Any, ...]]) -> list[Array]:
        prepared = [
            tuple(jnp.broadcast_arrays(seed, *(lax.stop_gradient(jnp.asarray(each, float)) for each in rest)))
            for seed, *rest in requests
        ]
        return together(prepared) if prepared else []

    return draw


def if_any(lanes: Array, draw: Callable[[], Array], otherwise: Array) -> Array:
    """`where(lanes, draw(), otherwise)`, without calling `draw` when no lane needs it."""
    return lax.cond(lanes.any(), lambda: jnp.where(lanes, draw(), otherwise), lambda: otherwise)


def invert(uniform: Array, first_term: Array, ratio: Callable[[Array], Array], lanes: Array) -> Array:
    """Walk up a distribution on 0, 1, 2, ... until its sum passes `uniform`.

    `first_term` is P(0), which must exceed 2⁻⁷⁰, and `ratio(k)` is P(k + 1) / P(k).
    """

    def going(left: Array, term: Array) -> Array:
        return (left > term) & (term > _NEGLIGIBLE_TERM)

    def block(carry: Any) -> Any:
        start, count, left, term = carry
        for offset in range(_TERMS_PER_BLOCK):
            count += going(left, term)
            left, term = left - term, term * ratio(start + offset)
        return start + _TERMS_PER_BLOCK, count, left, term

    start = (jnp.zeros(()), jnp.zeros_like(uniform), uniform, jnp.where(lanes, first_term, 1.0))
    return lax.while_loop(lambda carry: going(*carry[2:]).any(), block, start)[1]


def reject(attempt: Callable[..., Array], lanes: Array, seed: Seed, *parameters: Array) -> Array:
    """Repeat `attempt(number, seed, *parameters)`, which gives NaN for a rejection, until `lanes` accept.

    Rounds run on all lanes while many are left. The rest are then retried a few at a time.
    """
    size = seed.size
    few = size // _GROUP if size > _FEW_LANES else 0

    def full_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, draws = carry
        return number + 1, jnp.where(jnp.isnan(draws), attempt(number, seed, *parameters), draws)

    start = (jnp.zeros((), jnp.uint64), jnp.where(lanes, jnp.nan, 0.0))
    number, draws = lax.while_loop(lambda carry: jnp.isnan(carry[1]).sum() > few, full_round, start)
    if not few:
        return draws

    groups = -(-size // _GROUP)
    waiting = jnp.pad(jnp.isnan(draws), (0, groups * _GROUP - size)).reshape(_GROUP, groups)
    bits = np.uint32(1) << np.arange(_GROUP, dtype=np.uint32)
    queue = jnp.where(waiting, bits[:, None], np.uint32(0)).sum(0, dtype=jnp.uint32)

    def short_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        numbers, queue, draws = carry
        head = queue & -queue
        lane = lax.population_count(head - 1).astype(int) * groups + jnp.arange(groups)
        tried = attempt(numbers, *(each.at[lane].get(mode="clip") for each in (seed, *parameters)))
        accepted = ~jnp.isnan(tried)
        draws = draws.at[lane].set(tried, mode="drop", unique_indices=True)
        return jnp.where(accepted, number, numbers + 1), jnp.where(accepted, queue ^ head, queue), draws

    return lax.while_loop(lambda carry: carry[1].any(), short_round, (jnp.full(groups, number), queue, draws))[2]
