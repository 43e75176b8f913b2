"""The deterministic limit of a model, solved by Diffrax's methods."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.errors import InputError, require_whole
from jaxepi.model.fields import Positive, require_above_zero
from jaxepi.model.model import Model, current_flows, initial_state, jump_times, transfer
from jaxepi.process import runge_kutta
from jaxepi.process.base import Move, Process, fire_pulses
from jaxepi.process.fault import STEP_LIMIT, Fault, initial_fault, rate_fault
from jaxepi.process.grid import Grid, Interval, time_nudge
from jaxepi.process.mean_field import RATE_SLACK, mean_flows, not_negative
from jaxepi.process.runge_kutta import SMALLEST_STEP, Progress
from jaxepi.random.seeds import Seed

_FORWARD_MODE_UP_TO = 48  # parameters; beyond this one reverse pass is cheaper


class ODE(Process):
    """The ordinary differential equations in which each flow runs at its mean rate.

    The solver lands on every observation, pulse and declared jump. Gradients are taken in forward mode for
    a few parameters and in reverse mode for many.

    Args:
        solver: Any Diffrax solver. The default is `Tsit5()`; use `Kvaerno5()` for stiff models.
        rtol: The relative error allowed in each step.
        atol: The absolute error allowed in each step, in people.
        dt: The longest step, to take fixed steps instead of adaptive ones.
        max_steps: The most steps between two consecutive times.
    """

    solver: Any = eqx.field(default_factory=diffrax.Tsit5)
    rtol: Positive = 1e-7
    atol: Positive = 1e-12
    dt: Positive | None = None
    max_steps: int = eqx.field(static=True, default=20_000)

    step_limit_advice: ClassVar[str] = (
        "If the model is stiff, use `ODE(solver=diffrax.Kvaerno5())`; if the interval is long, raise `max_steps`."
    )

    def __check_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise InputError(f"`solver` must be a Diffrax solver such as diffrax.Tsit5(), not {self.solver!r}.")
        require_above_zero("`atol`", self.atol)
        require_whole("max_steps", self.max_steps)
        if self.dt is not None:
            require_above_zero("`dt`", self.dt)
        elif isinstance(self.solver, diffrax.Euler) or not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise InputError(f"{type(self.solver).__name__} cannot choose its own steps. Give `dt` as well.")

    def path(self, model: Model, grid: Grid, seed: Seed | None, counted: tuple[str, ...]) -> Move:
        """The solution at each time of the grid, with the `counted` flows' counts. NaN after a fault."""
        compartments, counts, fault = _solution((self, model, grid), counted=counted)
        return Move(compartments, counts, Fault(fault[0], fault[1].astype(jnp.int32)))


@eqx.filter_custom_jvp
def _solution(inputs: tuple[ODE, Model, Grid], *, counted: tuple[str, ...]) -> Any:
    return _solve(*inputs, counted, reverse=False)


@_solution.def_jvp
def _solution_jvp(primals: Any, tangents: Any, *, counted: tuple[str, ...]) -> Any:
    """Build the whole Jacobian in forward mode when it is narrow, which also serves `grad`."""
    layout: Any
    leaves, layout = jax.tree.flatten(primals[0])
    given = layout.flatten_up_to(tangents[0])
    varied = [index for index, tangent in enumerate(given) if tangent is not None]
    position, unravel = ravel_pytree([leaves[index] for index in varied])
    direction, _ = ravel_pytree([given[index] for index in varied])

    def solve(flat: Array, reverse: bool = False) -> Any:
        changed = dict(zip(varied, unravel(flat), strict=True))
        ode, model, grid = layout.unflatten(changed.get(index, leaf) for index, leaf in enumerate(leaves))
        return _solve(ode, model, grid, counted, reverse)

    if position.size > _FORWARD_MODE_UP_TO:
        return jax.jvp(lambda flat: solve(flat, reverse=True), (position,), (direction,))
    along = jax.vmap(lambda basis: jax.jvp(solve, (position,), (basis,)), out_axes=(None, -1))
    solution, jacobian = along(np.eye(position.size))
    return solution, jax.tree.map(lambda columns: (columns * direction).sum(-1), jacobian)


def _solve(ode: ODE, model: Model, grid: Grid, counted: tuple[str, ...], reverse: bool) -> Any:
    compartments = initial_state(model, grid.t0)
    flows = current_flows(model, grid.t0, compartments)
    nobody = {name: jnp.zeros_like(flows[name].rate) for name in counted if name in flows}
    state, unravel = ravel_pytree((compartments, nobody))
    nudge = time_nudge(grid.t0, grid.times[-1])

    def slope(t: Array, state: Array) -> Array:
        sizes = unravel(state)[0]
        totals, usable = mean_flows((model, t, sizes))
        change = transfer(jax.tree.map(jnp.zeros_like, sizes), flows, totals)
        # NaN makes the solver reject the step, so it closes in on the moment a rate turns bad.
        return ravel_pytree((change, {name: totals[name] for name in nobody}))[0] * usable

    def solve_piece(carry: tuple[Array, Array, Fault, Array], piece: tuple[Interval, Array]) -> tuple[Any, Any]:
        (state, pace, fault, stuck_at), (interval, is_row) = carry, piece
        length = interval.end - interval.start

        def field(share: Array, state: Array) -> Array:  # rates are read from inside the piece, not at a jump
            t = jnp.minimum(jnp.maximum(interval.start + share * length, interval.start + nudge), interval.end - nudge)
            return length * slope(t, state)

        scale = lax.stop_gradient(length)
        first_step = jnp.where(fault.happened, 0.0, jnp.where(scale > pace, pace / scale, 1.0).clip(1e-6))
        solved = _integrate(ode, field, state, first_step, scale, reverse)
        stopped = Fault.when(solved.reached < 1, interval.start + solved.reached * length, STEP_LIMIT)
        sizes, moved = unravel(solved.state)
        move = fire_pulses(
            model,
            Move(sizes, moved, stopped),
            interval,
            lambda _, people, fraction: people * fraction,
        )
        kept = {name: jnp.where(is_row, 0.0, move.counts[name]) for name in nobody}
        pace = jnp.where(solved.step_size >= 1, jnp.maximum(pace, solved.step_size * scale), solved.step_size * scale)
        stuck_at = jnp.where(fault.happened, stuck_at, lax.stop_gradient(solved.state))
        fault = fault.then(move.fault)
        row = jax.tree.map(
            lambda value: jnp.where(fault.happened, jnp.nan, jnp.where(value < 0, 0.0, value)),
            (move.compartments, {name: move.counts[name] for name in counted}),
        )
        return (ravel_pytree((move.compartments, kept))[0], pace, fault, stuck_at), row

    pieces, is_row, rows = _cut_at_jumps(model, grid)
    start = (state, (grid.times[-1] - grid.t0) / 100, initial_fault(compartments, grid.t0), state)
    (_, _, fault, stuck_at), solution = lax.scan(solve_piece, start, (pieces, is_row))
    fault = _blame_a_rate(fault, model, slope, stuck_at, unravel, grid)
    return *jax.tree.map(lambda column: column[rows], solution), (fault.time, fault.cause.astype(float))


def _blame_a_rate(
    fault: Fault, model: Model, slope: Callable[..., Array], state: Array, unravel: Any, grid: Grid
) -> Fault:
    """If the solver stalled where a rate turns bad, name that flow."""
    ahead = 1e-7 * (grid.times[-1] - grid.t0)
    time = jnp.where(fault.happened, fault.time, grid.t0)
    sizes = not_negative(unravel(state + ahead * jnp.nan_to_num(slope(time, state)))[0])
    bad_rate = rate_fault(current_flows(model, time + ahead, sizes), sizes, time, RATE_SLACK)
    return Fault(fault.time, jnp.where((fault.cause == STEP_LIMIT) & bad_rate.happened, bad_rate.cause, fault.cause))


def _cut_at_jumps(model: Model, grid: Grid) -> tuple[Interval, Array, Any]:
    """The grid's intervals cut at the model's jumps, which pieces end a row, and each row's piece."""
    if grid.jump_span is None:
        return grid.intervals, jnp.ones(len(grid), bool), slice(None)
    jumps = jump_times(model, *grid.jump_span)
    # Not `clip`, which would halve the gradient for a jump exactly at t0.
    ends = jnp.append(grid.times, jnp.where(jumps < grid.t0, grid.t0, jnp.minimum(jumps, grid.times[-1])))
    order = jnp.argsort(ends, stable=True)
    ends = ends[order]
    pulses = {name: jnp.pad(fires, (0, jumps.size))[order] for name, fires in grid.intervals.pulses.items()}
    return (
        Interval(jnp.append(grid.t0, ends[:-1]), ends, pulses),
        order < len(grid),
        jnp.argsort(order)[: len(grid)],
    )


def _integrate(
    ode: ODE,
    field: Callable[[Any, Array], Array],
    state: Array,
    first_step: Array,
    length: Array,
    reverse: bool,
) -> Progress:
    """Solve over the unit interval. A `first_step` of 0 skips the work."""
    if runge_kutta.is_explicit(ode.solver) and ode.dt is None and not reverse:
        return runge_kutta.integrate(ode.solver, field, state, first_step, ode.rtol, ode.atol, ode.max_steps)
    if ode.dt is None:
        controller: Any = diffrax.PIDController(ode.rtol, ode.atol, dtmin=SMALLEST_STEP, force_dtmin=False)
    else:
        controller = diffrax.ConstantStepSize()
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda share, state, _: field(share, state)),
        ode.solver,
        t0=0.0,
        t1=jnp.where(first_step > 0, 1.0, 0.0),
        dt0=jnp.maximum(first_step, SMALLEST_STEP)
        if ode.dt is None
        else 1 / jnp.maximum(jnp.ceil(length / ode.dt - 1e-6), 1),
        y0=state,
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint() if reverse else diffrax.ForwardMode(),
        max_steps=ode.max_steps,
        throw=False,
    )
    finite = jnp.isfinite(solution.ys[0]).all()
    reached = jnp.where(finite, lax.stop_gradient(solution.ts[0]), 0.0)
    return Progress(
        jnp.where(finite, solution.ys[0], state),
        reached,
        1 / jnp.maximum(solution.stats["num_accepted_steps"], 1),
    )
