"""A lean loop for Diffrax's adaptive explicit solvers.

Small systems spend their time on bookkeeping, not on rates. Looping over the solver's tableau and keeping
nothing but the state makes a gradient several times faster than `diffeqsolve`, and quicker to compile.
It supports forward-mode derivatives only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALLEST_STEP = 1e-13
"""As a share of the interval. A solver that needs less is stuck."""


class Progress(NamedTuple):
    """How far a solve over the unit interval got, and the step size to try next."""

    state: Array
    reached: Array
    step_size: Array


def is_explicit(solver: Any) -> bool:
    """Whether `solver` is an explicit Runge-Kutta method with an error estimate."""
    return isinstance(solver, diffrax.AbstractERK) and isinstance(solver.tableau, diffrax.ButcherTableau)


def integrate(
    solver: Any,
    field: Callable[[Array, Array], Array],
    state: Array,
    step_size: Array,
    rtol: Any,
    atol: Any,
    max_steps: int,
) -> Progress:
    """Solve d state / ds = field(s, state) from s = 0 to 1, rejecting inexact and non-finite steps."""
    tableau, order = solver.tableau, solver.order(None)
    nodes = np.append(0.0, tableau.c)
    weights = np.array([np.pad(row, (0, nodes.size - len(row))) for row in [np.empty(0), *tableau.a_lower]])

    def attempt(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (state, reached, wanted), attempts = carry
        is_last = wanted * 1.01 >= 1 - reached
        size = jnp.where(is_last, 1 - reached, wanted)

        def combine(weights: Any, slopes: Array) -> Array:
            return size * (weights[:, None] * slopes).sum(0)

        def stage(slopes: Array, each: Any) -> tuple[Array, None]:
            index, node, row = each
            slope = field(reached + node * size, state + combine(row, slopes))
            return jnp.where(np.arange(nodes.size)[:, None] == index, slope, slopes), None

        slopes, _ = lax.scan(stage, jnp.zeros((nodes.size, state.size)), (np.arange(nodes.size), nodes, weights))
        after = state + combine(tableau.b_sol, slopes)
        errors = jnp.abs(combine(tableau.b_error, slopes)) / (atol + rtol * jnp.maximum(jnp.abs(state), jnp.abs(after)))
        error = lax.stop_gradient(jnp.where(errors < jnp.inf, errors, jnp.inf).max())
        accepted = error <= 1
        proposed = size * jnp.clip(0.9 * jnp.exp(-jnp.log(error) / order), 0.2, 10.0)
        return Progress(
            jnp.where(accepted, after, state),
            jnp.where(accepted, jnp.where(is_last, 1.0, reached + size), reached),
            jnp.where(accepted & is_last, jnp.maximum(proposed, wanted), proposed),
        ), attempts + 1

    def unfinished(carry: tuple[Progress, Array]) -> Array:
        return (carry[0].reached < 1) & (carry[0].step_size > SMALLEST_STEP) & (carry[1] < max_steps)

    return lax.while_loop(unfinished, attempt, (Progress(state, jnp.zeros(()), step_size), jnp.zeros((), jnp.int32)))[0]
