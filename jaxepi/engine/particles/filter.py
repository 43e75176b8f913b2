"""Replicated particle filters, and the result that they give."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.aliases import Facts
from jaxepi.engine.checkpoints import resumable
from jaxepi.engine.outliers import fit_checks
from jaxepi.engine.particles.calls import Rows, block_filter, first_cloud
from jaxepi.engine.particles.cloud import Cloud, FilterInfo
from jaxepi.engine.particles.guide import Guidance
from jaxepi.engine.particles.steering import steered
from jaxepi.errors import ComputationError, InputError
from jaxepi.problem.blocks import possible_blocks
from jaxepi.problem.parameters import Params
from jaxepi.problem.problem import Problem
from jaxepi.progress import progress
from jaxepi.random.seeds import Seed, fold
from jaxepi.results import layout
from jaxepi.results.checks import Check
from jaxepi.results.layout import QUANTILES
from jaxepi.results.likelihoods.filtered import PARTICLES_WANTED, Filtered
from jaxepi.runtime import in_parallel

MOST_NUMBERS = 2**30
"""The most numbers that a particle method may hold at once for one filter: 8 GiB."""


class Filters(NamedTuple):
    """How to estimate a likelihood: the particles in each filter, the number of filters, and any guidance."""

    particles: int
    replicates: int
    guidance: Guidance | None


def filtered_at(
    problem: Problem,
    params: Params,
    particles: int,
    replicates: int,
    seed: Seed,
    facts: Facts,
    guidance: Guidance | None,
    outlier_level: float | None = None,
) -> Filtered:
    """Run, label and check replicated filters at `params`. If those are estimates, give the level of `fit_checks`."""
    runs = run_filters(problem, params, particles, replicates, seed, guidance)
    logliks = runs.info.log_likelihood.sum(1)
    if guidance is not None and not np.isfinite(logliks).any():  # the plain filter can say which datum is to blame
        return filtered_at(problem, params, particles, replicates, seed, facts, None, outlier_level)
    require_explained(problem, runs, params)
    checks = filter_checks(problem, runs)
    conditional = runs.info.log_likelihood
    so_far = runs
    if guidance is not None:
        # Guided particles know the later data. What is given the data so far needs filters that do not.
        so_far = run_filters(problem, params, particles, -(-replicates // 4), fold(seed, replicates), guidance, False)
        conditional = _shared_out(logliks, so_far.info, particles)
        checks.append(_states_check(so_far.info))
    if outlier_level:
        best = [(each, at) for each in (runs, so_far) for at in np.argsort(-each.info.log_likelihood.sum(1))[:2]]
        draws = [(params, {name: own[at] for name, own in each.seen.items()}) for each, at in best]
        checks += fit_checks(problem, draws, fold(seed, replicates + 1), outlier_level)
    states, means = jax.tree.map(functools.partial(_while_alive, so_far.info), (so_far.states, so_far.means))
    observed = layout.stream_rows(problem)
    by_replicate = {"conditional_loglik": _on_rows(conditional, observed), "ess": runs.info.ess}
    groups = {
        "replicates": layout.by_time(problem, by_replicate, {"replicate": np.arange(replicates)}).isel(time=observed),
        "states": layout.by_time(problem, states, {"quantile": QUANTILES}).isel(time=observed),
        "fitted": layout.by_stream(problem, means, {"quantile": QUANTILES}, observed=False),
        "observed_data": layout.observed_data(problem),
    }
    loglik, se = log_mean_exp(logliks)
    strength = 0.0 if guidance is None else float(guidance.strength)
    return Filtered(groups, {**facts, "loglik": loglik, "loglik_se": se, "guide_strength": strength}, checks, problem)


def _while_alive(info: FilterInfo, values: np.ndarray) -> np.ndarray:
    """The mean of the filters that lasted longest, by quantile and row: NaN once they have lost every particle."""
    alive = np.isfinite(info.log_likelihood.cumsum(1))
    longest = alive.sum(1) == alive.sum(1).max()
    return np.where(alive[longest][0], values[longest].mean(0).T, np.nan).T.swapaxes(0, 1)


def _shared_out(logliks: np.ndarray, so_far: FilterInfo, particles: int) -> np.ndarray:
    """Each row's part of each total: its rough estimate, and a share of the gap in proportion to its noise."""
    lost = ~np.isfinite(so_far.log_likelihood)
    rough = np.where(lost, 0.0, so_far.log_likelihood).sum(0) / np.maximum((~lost).sum(0), 1)
    noise = np.maximum(1 / np.maximum(so_far.ess, 1e-6) - 1 / particles, 1e-12).mean(0)
    return rough + np.outer(logliks - rough.sum(), noise / noise.sum())


def _on_rows(log_likelihoods: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Terms for every row of the grid, with those between `rows` added to the next of them."""
    gathered = np.zeros_like(log_likelihoods)
    gathered[:, rows] = np.add.reduceat(log_likelihoods, np.append(0, rows[:-1] + 1), axis=1)
    return gathered


def _states_check(so_far: FilterInfo) -> Check:
    thin = float(np.mean(so_far.ess.sum(0) < PARTICLES_WANTED))
    lost = not np.isfinite(so_far.log_likelihood.sum(1)).any()
    detail = f"At {thin:.1%} of times, under {PARTICLES_WANTED} particles stand behind the filtered states (limit 2%)."
    return Check(
        "filtered_states",
        thin <= 0.02 and not lost,
        "The filters for the states lost all their particles, so the later ones are NaN." if lost else detail,
        "Use more particles for `states` and `conditional_loglik`; `loglik` does not rest on them.",
    )


def require_room(problem: Problem, particles: int, copies: int = 1) -> int:
    """Refuse a cloud that would not fit in memory `copies` times, and return the numbers in one."""
    shapes = problem.structure.states | problem.structure.counted
    numbers = particles * sum(int(np.prod(shape)) for shape in shapes.values())
    if numbers * copies > MOST_NUMBERS:
        raise InputError(
            f"{particles:,} particles would need {numbers * copies / 2**27:,.0f} GiB for this problem, and "
            "the limit is "
            f"{MOST_NUMBERS // 2**27} GiB a filter. Use at most "
            f"{particles * MOST_NUMBERS // (numbers * copies):,} particles."
        )
    return numbers


def run_filters(
    problem: Problem,
    params: Params,
    particles: int,
    replicates: int,
    seed: Seed,
    guidance: Guidance | None = None,
    remembers: bool = True,
) -> Rows:
    """Independent filters, stacked by replicate and row. Memory does not grow with the series.

    Unless a guide `remembers`, it looks only at each row's own data.
    """
    require_room(problem, particles, 8)
    space = problem.space.with_params(params)
    length = len(space.grid)

    def start_of(replicate: int) -> Cloud:
        start, fault = first_cloud(space, particles, seed, replicate)
        if fault.happened:
            raise problem.fault_error(fault, params)
        return start

    example = start_of(0)
    space = steered(space, guidance, remembers)
    kernel, block = block_filter(space, example, seed, quantiles=True)

    def run(replicate: int, advance: Callable[[float], None]) -> Rows:
        def one_block(cloud: Cloud, first: int) -> tuple[Cloud, Rows]:
            cloud, rows = kernel(cloud, replicate, first=first)
            if (fault := rows.fault.first()).happened:
                raise problem.fault_error(fault, params)
            return cloud, rows

        _, blocks = resumable(
            ("filter", space, seed, replicate), one_block, start_of(replicate), length, advance, block
        )
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:length], *blocks)

    with progress("Filtering", replicates * length) as advance:
        runs = in_parallel(lambda replicate: run(replicate, advance), range(replicates))
    return jax.tree.map(lambda *parts: np.stack(parts), *runs)


def log_mean_exp(logliks: np.ndarray) -> tuple[float, float]:
    """The log of the mean likelihood, and its jackknife standard error."""
    count = len(logliks)
    estimate = float(np.logaddexp.reduce(logliks) - np.log(count))
    if count == 1:
        return estimate, np.nan
    left_out = np.logaddexp.reduce(np.where(np.eye(count, dtype=bool), -np.inf, logliks), axis=1)
    return estimate, float(np.sqrt(count - 1) * left_out.std()) if np.isfinite(left_out).all() else np.inf


def require_explained(problem: Problem, runs: Rows, params: Params) -> None:
    """If every filter lost all its particles, say where the one that got farthest did."""
    lost = runs.info.log_likelihood == -np.inf
    if not lost.any(1).all():
        return
    replicate = lost.argmax(1).argmax()
    row = lost[replicate].argmax()
    present = {
        name: stream.values[row]
        for name, stream in problem.space.streams.items()
        if not np.isnan(stream.values[row]).all()
    }
    data = " and ".join(
        f"{name} = {np.array2string(value, formatter={'all': '{:g}'.format})}" for name, value in present.items()
    )
    ranges = " and ".join("{:.4g} to {:.4g}".format(*runs.expected[name][replicate, row]) for name in present)
    medians = ", ".join(
        f"{name} = {each[replicate, row, len(QUANTILES) // 2].sum():g}" for name, each in runs.states.items()
    )
    raise ComputationError(
        f"No particle can explain {data} {problem.clock.phrase(problem.space.grid.times[row])} (the particles "
        f"expect {ranges}).\n"
        "Check the reporting fraction and the initial state, allow more observation noise, or use more particles."
        f"{_advice_on_blocks(problem)}\n"
        f"Median state: {medians}. {problem.describe_params(params)}"
    )


def filter_checks(problem: Problem, runs: Rows) -> list[Check]:
    """Whether the particles covered the data, and whether the replicates agree."""
    ess = runs.info.ess.mean(0)
    logliks = runs.info.log_likelihood.sum(1)
    worst = problem.clock.phrase(problem.space.grid.times[ess.argmin()])
    checks = [
        Check(
            "effective_particles",
            ess.min() >= PARTICLES_WANTED,
            f"The fewest effective particles are {ess.min():.1f}, {worst} (wanted {PARTICLES_WANTED}).",
            f"Look at that datum, then use more particles or allow more noise.{_advice_on_blocks(problem)}",
        )
    ]
    if len(logliks) > 1:
        lost = int(np.sum(logliks == -np.inf))
        spread = np.inf if lost else logliks.std(ddof=1)
        detail = (
            f"{lost} of {len(logliks)} filters lost all their particles."
            if lost
            else f"One filter's log-likelihood has sd {spread:.2g} (limit 2)."
        )
        checks.append(
            Check(
                "precision",
                spread <= 2,
                detail,
                f"Use more particles; until then the estimate is probably too low.{_advice_on_blocks(problem)}",
            )
        )
    return checks


def _advice_on_blocks(problem: Problem) -> str:
    """The particles that a joint filter needs grow exponentially with its strata."""
    axis = None if problem.blocks else possible_blocks(problem.space, problem.structure)
    return f" If the strata along {axis!r} are weakly coupled, give `blocks={axis!r}`." if axis else ""
