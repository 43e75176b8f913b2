"""A point estimate of a stochastic model, with its likelihood from fresh, clean filters."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from jaxepi.aliases import Facts
from jaxepi.engine.estimates import estimate_groups
from jaxepi.engine.objective import constrain, natural_values
from jaxepi.engine.outliers import LEVEL
from jaxepi.engine.particles.filter import filtered_at
from jaxepi.engine.particles.steering import guidance_at
from jaxepi.problem.panel import Panel
from jaxepi.problem.problem import Problem
from jaxepi.random.seeds import Seed
from jaxepi.results.checks import Check
from jaxepi.results.fits.stochastic_fit import StochasticFit

_CLOSE = 2.0  # in log-likelihood, beyond Monte Carlo error


def stochastic_fit(
    problem: Problem,
    position: np.ndarray,
    particles: int,
    replicates: int,
    seed: Seed,
    facts: Facts,
    checks: Iterable[Check],
    **groups: xr.Dataset,
) -> StochasticFit:
    """The fit at `position`. Its filters played no part in choosing it, so picking a winner cannot inflate it."""
    params = constrain(problem.transform, position)
    guidance = guidance_at(problem.space.with_params(params), particles)
    filtered = filtered_at(problem, params, particles, replicates, seed, facts, guidance, LEVEL)
    kept = {name: filtered.tree[name].to_dataset() for name in ("fitted", "states", "replicates")}
    facts = {**facts, "loglik": filtered.loglik, "loglik_se": filtered.loglik_se}
    return StochasticFit(
        estimate_groups(problem, position, None) | kept | groups, facts, [*checks, *filtered.checks], problem
    )


def trace_group(problem: Problem | Panel, positions: np.ndarray, log_likelihoods: np.ndarray) -> xr.Dataset:
    """The course of each search, from arrays over (start, iteration)."""
    variables = {
        "params": (("start", "iteration", "parameter"), natural_values(problem.transform, positions)),
        "search_loglik": (("start", "iteration"), log_likelihoods),
    }
    return xr.Dataset(variables, {"iteration": np.arange(positions.shape[1]), "parameter": problem.transform.labels})


def tolerance(*errors: float) -> float:
    """How far apart two log-likelihoods with these standard errors may lie, and still count as level."""
    return _CLOSE + 2 * min(float(np.linalg.norm(errors)), 2.0)


def agreement(logliks: np.ndarray, errors: np.ndarray, basins: np.ndarray | None = None) -> list[Check]:
    """Whether a second search reached the maximum, if there was more than one."""
    if len(logliks) == 1:
        return []
    best = logliks.argmax()
    is_level = logliks >= logliks[best] - np.array([tolerance(error, errors[best]) for error in errors])
    agreeing = int(np.sum(is_level if basins is None else is_level & (basins == 0)))
    detail = f"{agreeing} of {len(logliks)} searches reached the maximum."
    if basins is not None:
        heights = ", ".join(f"{logliks[basins == number].max():.1f}" for number in range(basins.max() + 1))
        if basins.any():
            detail += f" There are separate basins at {heights}: see `basins`."
        else:
            detail += f" All share one basin, at {heights}."
    return [Check("starts_agree", agreeing > 1, detail, "Use more `iterations`, `particles` or `starts`.")]
