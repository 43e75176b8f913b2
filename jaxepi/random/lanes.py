"""The two loops behind every sampler, inversion and rejection, run over a whole batch of lanes."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxepi.aliases import PyTree
from jaxepi.random.seeds import Seed
from jaxepi.runtime import is_batched

Carry = TypeVar("Carry")

_ROUNDS_PER_LOOK = 4
_TERMS_PER_BLOCK = 8
_BEYOND_THE_TAIL = 2.0**60  # times the next, falling term: only rounding leaves so much of a uniform unspent
_GROUP = 32  # lanes that share one slot while the last rejections are retried
_FEW_LEFT = 6  # with one lane in so many left, those retries cost less than another round on all
_FEW_LANES = 256
_LEAST_CHUNK = 128  # lanes in a request, below which all requests are drawn in one pass
_CHUNK = 1280  # lanes whose arrays fit in a core's cache


def over_all_lanes(sampler: Callable[..., Array]) -> Callable[[Sequence[tuple[PyTree, ...]]], list[Array]]:
    """Lift `sampler(seeds, *parameters)` on flat arrays to a list of such requests, of any shapes.

    All requests, and every axis that `vmap` adds, reach the sampler as one flat batch. Under plain `vmap`
    it could neither skip a branch that no lane needs nor retry only the rejected lanes.
    """

    in_chunks = jax.jit(functools.partial(_in_chunks, sampler), static_argnums=(1, 2))  # traced once for each size

    @custom_vmap
    def together(requests: list[tuple[Array, ...]]) -> list[Array]:
        columns = [jnp.concatenate([each.ravel() for each in column]) for column in zip(*requests, strict=True)]
        draws = in_chunks(columns, len(requests), is_batched()) if columns[0].size else jnp.zeros(0)
        shaped = [request[0] for request in requests]
        pieces = jnp.split(draws, list(itertools.accumulate(each.size for each in shaped))[:-1])
        return [piece.reshape(each.shape) for piece, each in zip(pieces, shaped, strict=True)]

    @together.def_vmap
    def add_axis(size: int, batched: PyTree, requests: PyTree) -> tuple[list[Array], list[bool]]:
        def widen(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        return together(jax.tree.map(widen, requests, batched[0])), [True] * len(requests)

    @functools.wraps(sampler)
    def draw(requests: Sequence[tuple[PyTree, ...]]) -> list[Array]:
        prepared = [
            tuple(jnp.broadcast_arrays(seed, *(lax.stop_gradient(jnp.asarray(each, float)) for each in rest)))
            for seed, *rest in requests
        ]
        return together(prepared) if prepared else []

    return draw


def _in_chunks(sampler: Callable[..., Array], columns: list[Array], requests: int, batched: bool) -> Array:
    """On a CPU, draw a chunk at a time. One request's lanes are alike, so its chunks skip the same work."""
    size = columns[0].size
    if size < requests * _LEAST_CHUNK or batched:
        return sampler(*columns)
    chunks = requests * -(-size // (requests * _CHUNK))
    padded = [jnp.pad(each, (0, -size % chunks), mode="edge").reshape(chunks, -1) for each in columns]
    return lax.map(lambda chunk: sampler(*chunk), padded).ravel()[:size]


def if_any(lanes: Array, draw: Callable[[], Array], otherwise: Array) -> Array:
    """`where(lanes, draw(), otherwise)`. A CPU does not call `draw` when no lane needs it."""
    if is_batched():
        return jnp.where(lanes, draw(), otherwise)
    return lax.cond(lanes.any(), lambda: jnp.where(lanes, draw(), otherwise), lambda: otherwise)


def _repeat(is_needed: Callable[[Carry], Array], one_round: Callable[[Carry], Carry], start: Carry) -> Carry:
    """A `while_loop` in which further rounds do no harm.

    A GPU waits for the host at each test of a condition, but not in a loop of known length. So it tests seldom.
    """
    if not is_batched():
        return lax.while_loop(is_needed, one_round, start)

    def several_rounds(carry: Carry) -> Carry:
        return lax.fori_loop(0, _ROUNDS_PER_LOOK, lambda _, each: one_round(each), carry)

    return lax.while_loop(is_needed, several_rounds, start)


def invert(scaled: Array, ratio: Callable[[Array], Array], lanes: Array) -> Array:
    """Walk up a distribution on 0, 1, 2, ... until its sum passes a uniform draw.

    `scaled` is that draw over P(0), and `ratio(k)` is P(k + 1) / P(k). A lane holds one number, which XLA updates
    in one pass: what is left of its uniform over the next term, or once it has stopped, minus its count.
    """

    def block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, state = carry
        count = start
        left = state
        term = jnp.ones(())
        for offset in range(_TERMS_PER_BLOCK):
            left = left - term
            term = term * ratio(start + offset)
            count = jnp.where(left > 0, start + (offset + 1), count)
        going = (left > 0) & ((term > 1) | (left < term * _BEYOND_THE_TAIL))
        return start + _TERMS_PER_BLOCK, jnp.where(going, left / term, jnp.where(state > 0, -count, state))

    start = (jnp.zeros(()), jnp.where(lanes, scaled, 0.0))
    return jnp.abs(_repeat(lambda carry: (carry[1] > 0).any(), block, start)[1])


def reject(attempt: Callable[..., Array], lanes: Array, seed: Seed, *parameters: Array) -> Array:
    """Repeat `attempt(number, seed, *parameters)`, which gives NaN for a rejection, until `lanes` accept.

    Rounds run on all lanes while many are left. A CPU then retries the rest a few at a time.
    """
    size = seed.size
    few = size // _FEW_LEFT if size > _FEW_LANES and not is_batched() else 0

    def full_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, draws = carry
        return number + 1, jnp.where(jnp.isnan(draws), attempt(number, seed, *parameters), draws)

    start = (jnp.zeros((), jnp.uint64), jnp.where(lanes, jnp.nan, 0.0))
    number, draws = _repeat(lambda carry: jnp.isnan(carry[1]).sum() > few, full_round, start)
    if not few:
        return draws

    groups = -(-size // _GROUP)
    waiting = jnp.pad(jnp.isnan(draws), (0, groups * _GROUP - size)).reshape(_GROUP, groups)
    bits = np.uint32(1) << np.arange(_GROUP, dtype=np.uint32)
    queue = jnp.where(waiting, bits[:, None], np.uint32(0)).sum(0, dtype=jnp.uint32)

    def lane_at_head(queue: Array) -> Array:
        return lax.population_count((queue & -queue) - 1).astype(int) * groups + jnp.arange(groups)

    # A try is settled in the next round. Used at once, XLA would compute it again for each use.
    def short_round(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        numbers, queue, tried, draws = carry
        draws = draws.at[lane_at_head(queue)].set(tried, mode="drop", unique_indices=True)
        rejected = jnp.isnan(tried)
        numbers = jnp.where(rejected, numbers + 1, number)
        queue = jnp.where(rejected, queue, queue & (queue - 1))
        lane = lane_at_head(queue)
        return (
            numbers,
            queue,
            attempt(numbers, *(each.at[lane].get(mode="clip") for each in (seed, *parameters))),
            draws,
        )

    retries = (jnp.full(groups, number - 1), queue, jnp.full(groups, jnp.nan), draws)
    return lax.while_loop(lambda carry: carry[1].any(), short_round, retries)[3]
