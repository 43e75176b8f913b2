"""Running a kernel over many draws, and accounting for those that fail."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxepi.aliases import PyTree
from jaxepi.engine.draws import for_each_draw
from jaxepi.errors import ComputationError
from jaxepi.model.fields import with_fields
from jaxepi.model.structure import Structure
from jaxepi.problem.problem import Problem
from jaxepi.problem.state_space import StateSpace
from jaxepi.process.base import Process
from jaxepi.process.fault import Fault
from jaxepi.process.gillespie import Gillespie
from jaxepi.process.ode import ODE
from jaxepi.results.checks import Check

_MOST_FAILED = 0.0025  # a tenth of the draws beyond one end of a 95% interval
_MORE_STEPS = 20
_TIGHTER = 100


def in_batches(kernel: Callable[..., PyTree], count: int, *columns: PyTree) -> PyTree:
    """`kernel(numbers, *columns)` over `count` draws, which lie on the first axis of every array."""
    return _for_numbers(kernel, np.arange(count), columns)


def _for_numbers(kernel: Callable[..., PyTree], numbers: np.ndarray, columns: PyTree) -> PyTree:
    as_chain = jax.tree.map(lambda column: np.asarray(column)[None], (numbers, *columns))
    return jax.tree.map(lambda column: column[0], for_each_draw(lambda _, *batch: kernel(*batch), *as_chain))


def with_retries(
    kernel_of: Callable[[StateSpace], Callable[..., tuple[Fault, PyTree]]],
    space: StateSpace,
    count: int,
    *columns: PyTree,
) -> tuple[Fault, PyTree]:
    """`in_batches`, where the draws that run out of steps go again with the same seeds and a more patient process."""
    fault, _ = found = in_batches(kernel_of(space), count, *columns)
    again = np.flatnonzero((fault.happened & (fault.cause < 0)).reshape(count, -1).any(1))
    if not again.size or (process := _more_patient(space.process)) is None:
        return found
    kernel = kernel_of(dataclasses.replace(space, process=process))
    retried = _for_numbers(kernel, again, jax.tree.map(lambda column: np.asarray(column)[again], columns))
    for column, new in zip(jax.tree.leaves(found), jax.tree.leaves(retried), strict=True):
        column[again] = new
    return found


def _more_patient(process: Process) -> Process | None:
    if isinstance(process, Gillespie):
        return with_fields(process, {"max_events": _MORE_STEPS * process.max_events})
    if isinstance(process, ODE):
        return with_fields(process, {"max_steps": _MORE_STEPS * process.max_steps, "rtol": process.rtol / _TIGHTER})
    return None


def without_faults(
    problem: Problem, structure: Structure, fault: Fault, runs: PyTree, refuse_above: float = _MOST_FAILED
) -> tuple[PyTree, Check]:
    """The runs that met no fault, and the check that counts the others. Past a share of those, raise the first."""
    failed = fault.happened.reshape(len(fault.time), -1).any(1)
    detail = f"{failed.sum()} of {failed.size} draws failed, and are left out."
    if failed.any():
        error = fault.first().error(structure, problem.space.process.step_limit_advice, problem.clock.phrase)
        if failed.mean() > refuse_above:
            raise ComputationError(
                f"{error}\nThat stopped {failed.sum()} of {failed.size} draws, and the others alone would be biased."
            )
        detail += f" The first: {error}"
    check = Check("valid_draws", failed.mean() <= _MOST_FAILED, detail, "Leaving them out biases the result.")
    return jax.tree.map(lambda column: column[~failed], runs), check
