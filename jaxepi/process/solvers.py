"""Running a Diffrax solver over the unit interval, in whichever loop suits it and the model."""

import dataclasses
import operator
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.aliases import PyTree
from jaxepi.errors import InputError
from jaxepi.process import runge_kutta, switching
from jaxepi.process.runge_kutta import SMALLEST_STEP, Field, Progress, Tolerance


@dataclasses.dataclass(frozen=True)
class Solve:
    """How to solve one piece of a run.

    Attributes:
        solver: A Diffrax solver.
        tolerance: The error allowed.
        fixed_step: The step as a share of the piece, or None to adapt it.
        max_steps: The most steps.
    """

    solver: diffrax.AbstractSolver
    tolerance: Tolerance
    fixed_step: Array | None
    max_steps: int

    def smooth(self, field: Field, state: Array, first_step: Array, reverse: bool) -> Progress:
        """Solve a field that has no switches. A `first_step` of 0 skips the work."""
        rtol, atol, relative, _ = self.tolerance
        if runge_kutta.is_explicit(self.solver) and self.fixed_step is None and not reverse:
            return runge_kutta.integrate(self.solver, field, state, first_step, rtol, atol, self.max_steps, relative)
        controller: diffrax.AbstractStepSizeController = diffrax.ConstantStepSize()
        if self.fixed_step is None:
            controller = _Controller(rtol, atol, dtmin=SMALLEST_STEP, force_dtmin=False)
        solution = diffrax.diffeqsolve(
            _term(field),
            self._ready_solver(),
            t0=0.0,
            t1=jnp.where(first_step > 0, 1.0, 0.0),
            dt0=jnp.maximum(first_step, SMALLEST_STEP) if self.fixed_step is None else self.fixed_step,
            y0=state,
            args=jnp.asarray(relative),
            stepsize_controller=controller,
            adjoint=diffrax.RecursiveCheckpointAdjoint() if reverse else diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )
        finite = jnp.isfinite(solution.ys[0]).all()
        return Progress(
            jnp.where(finite, solution.ys[0], state),
            jnp.where(finite, lax.stop_gradient(solution.ts[0]), 0.0),
            1 / jnp.maximum(solution.stats["num_accepted_steps"], 1),
        )

    def switched(self, system: switching.SwitchedODE, state: Array, first_step: Array) -> Progress:
        """Solve a system that has switches, in forward mode only."""
        solver = self._ready_solver()
        if isinstance(solver, diffrax.AbstractRungeKutta):  # whose own loop over stages is for reverse mode
            solver = eqx.tree_at(lambda each: each.scan_kind, solver, "lax", is_leaf=lambda node: node is None)

        def step(field: Field, time: Array, state: Array, size: Array) -> tuple[Array, Array]:
            if runge_kutta.is_explicit(solver):
                change, mistake = runge_kutta.step_of(solver)(field, time, state, size)
            else:
                arguments = (_term(field), time, time + size, state, None)
                after, mistake, _, _, result = solver.step(*arguments, solver.init(*arguments), False)
                change = jnp.where(result == diffrax.RESULTS.successful, after - state, jnp.nan)
            return change, 0 * change + (mistake if self.fixed_step is None else 0)

        if self.fixed_step is None:
            order = solver.error_order(_term(lambda _, state: state))
        else:
            order = None
            first_step = jnp.where(first_step > 0, self.fixed_step, 0.0)
        return switching.integrate(system, step, order, state, first_step, self.tolerance, self.max_steps)

    def _ready_solver(self) -> Any:
        """An implicit solver takes its root finder's tolerances from an adaptive controller, which may be absent."""

        def ready(solver: PyTree) -> PyTree:
            if not isinstance(solver, diffrax.AbstractImplicitSolver):
                return solver
            settings = {"rtol": self.tolerance.rtol, "atol": self.tolerance.atol, "norm": _NORM}
            for name, value in settings.items():
                if getattr(solver.root_finder, name) is getattr(_UNSET, name):
                    solver = eqx.tree_at(operator.attrgetter(f"root_finder.{name}"), solver, value)
            return solver

        return jax.tree.map(ready, self.solver, is_leaf=lambda node: isinstance(node, diffrax.AbstractImplicitSolver))


_UNSET = diffrax.ImplicitEuler().root_finder
_NORM = diffrax.PIDController(1.0, 1.0).norm


class _Controller(diffrax.PIDController):
    """Diffrax's controller with a Tolerance's relative numbers, which it is handed as `args`."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, *rest: Any) -> Any:
        next_time, state = super().init(terms, t0, t1, y0, dt0, args, *rest)
        return next_time, (state, jnp.broadcast_to(args, y0.shape), jnp.zeros((), int))

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any) -> Any:
        tolerance = Tolerance(self.rtol, self.atol, *state[1:])
        scale = lax.stop_gradient(Tolerance(self.rtol, self.atol).allowed(y0, y1) / tolerance.allowed(y0, y1))
        error = error * jnp.nan_to_num(scale, nan=1.0)
        accepted, *times, own, result = super().adapt_step_size(t0, t1, y0, y1, args, error, order, state[0])
        tolerance = tolerance.after(jnp.asarray(accepted), t1 - t0, y1)
        return accepted, *times, (own, tolerance.relative, tolerance.rejections), result


def _term(field: Field) -> diffrax.ODETerm:
    return diffrax.ODETerm(lambda share, state, _: field(jnp.asarray(share), state))


def check_solver(solver: object, is_fixed: bool) -> None:
    """Refuse a solver that cannot run an ODE that is given as one term, found by tracing a small solve."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"`solver` must be a Diffrax solver such as diffrax.Tsit5(), not {solver!r}.")
    name = type(solver).__name__
    if runge_kutta.is_explicit(solver):
        return

    def trial(one: Array) -> Progress:
        return Solve(solver, Tolerance(1e-7, 1e-12), one, 2).smooth(lambda _, state: -state, jnp.ones(2), one, False)

    try:
        jax.eval_shape(trial, jnp.ones(()))
    except (ValueError, TypeError, RuntimeError, AssertionError, AttributeError) as error:
        raise InputError(
            f"{name} cannot solve a model's ODE, which is one term with no noise. "
            "Use diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff model."
        ) from error
    if not is_fixed and (isinstance(solver, diffrax.Euler) or not isinstance(solver, diffrax.AbstractAdaptiveSolver)):
        raise InputError(f"{name} cannot choose its own steps. Give `dt` as well.")
