"""A lean loop for Diffrax's adaptive explicit solvers.

Small systems spend their time on bookkeeping, not on rates. Looping over the solver's tableau and keeping
nothing but the state makes a gradient several times faster than `diffeqsolve`, and quicker to compile.
It supports forward-mode derivatives only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALLEST_STEP = 1e-13
"""As a share of the interval. A solver that needs less is stuck."""
# Writing out the stages pays only for a few states. Older compilers fuse them, and so repeat each many times.
_WRITTEN_OUT_UP_TO = 8 if jax.__version_info__ >= (0, 12) else 0

Field = Callable[[Array, Array], Array]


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
    field: Field,
    state: Array,
    step_size: Array,
    rtol: Any,
    atol: Any,
    max_steps: int,
) -> Progress:
    """Solve d state / ds = field(s, state) from s = 0 to 1, rejecting inexact and non-finite steps."""
    tableau, order = solver.tableau, solver.order(None)
    step = _written_out_step if state.size <= _WRITTEN_OUT_UP_TO else _looped_step

    def attempt(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (state, reached, wanted), attempts = carry
        is_last = wanted * 1.01 >= 1 - reached
        size = jnp.where(is_last, 1 - reached, wanted)
        change, mistake = step(tableau, field, reached, state, size)
        after = state + change
        errors = jnp.abs(mistake) / (atol + rtol * jnp.maximum(jnp.abs(state), jnp.abs(after)))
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


def _looped_step(tableau: Any, field: Field, start: Array, state: Array, size: Array) -> tuple[Array, Array]:
    """The change in the state over one step, and the estimate of its error."""
    nodes = np.append(0.0, tableau.c)
    weights = np.array([np.pad(row, (0, nodes.size - len(row))) for row in [np.empty(0), *tableau.a_lower]])

    def combine(weights: Any, slopes: Array) -> Array:
        return size * (weights[:, None] * slopes).sum(0)

    def stage(slopes: Array, each: Any) -> tuple[Array, None]:
        index, node, row = each
        slope = field(start + node * size, state + combine(row, slopes))
        return lax.dynamic_update_index_in_dim(slopes, slope, index, 0, allow_negative_indices=False), None

    slopes, _ = lax.scan(stage, jnp.zeros((nodes.size, state.size)), (np.arange(nodes.size), nodes, weights))
    return combine(tableau.b_sol, slopes), combine(tableau.b_error, slopes)


def _written_out_step(tableau: Any, field: Field, start: Array, state: Array, size: Array) -> tuple[Array, Array]:
    """The same step as straight code. The barrier keeps a slope from being computed again wherever it is used."""
    traced_once = jax.jit(field)
    slopes = [lax.optimization_barrier(traced_once(start, state))]

    def combine(weights: Any) -> Array:  # zero weights too, so that a NaN in any stage rejects the step
        return size * sum(weight * slope for weight, slope in zip(weights, slopes, strict=True))

    for node, row in zip(tableau.c, tableau.a_lower, strict=True):
        slopes.append(lax.optimization_barrier(traced_once(start + node * size, state + combine(row))))
    return combine(tableau.b_sol), combine(tableau.b_error)
