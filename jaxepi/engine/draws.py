"""From chains to a Posterior, for every sampler."""

import math
import threading
from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np
import xarray as xr
from jax import Array

from jaxepi.aliases import Facts, PyTree
from jaxepi.engine.chains import path_stride
from jaxepi.engine.objective import constrain
from jaxepi.problem.panel import Panel
from jaxepi.problem.parameters import Params, Prior
from jaxepi.problem.problem import Problem
from jaxepi.random.keys import key_from
from jaxepi.random.seeds import Seed, split
from jaxepi.results import layout
from jaxepi.results.checks import Check
from jaxepi.results.fits.troughs import trough_checks
from jaxepi.results.posteriors.posterior import Posterior, convergence_checks
from jaxepi.runtime import compiled, in_parallel

_BATCH = 125


@compiled
def prior_positions(prior: Prior, count: int, seed: Seed) -> Array:
    """Positions drawn from the prior."""
    return jax.vmap(lambda each: prior.transform.unconstrain(prior.sample(key_from(each))))(split(seed, count))


def for_each_draw(kernel: Callable[..., PyTree], *columns: PyTree, strides: PyTree = 1) -> PyTree:
    """Apply a batched kernel to pytrees of (chain, draw) arrays, a fixed number of draws to a call.

    `strides` thins the draws of each part of the output as they come, so that no more is held than is kept.
    """
    chains, draws = jax.tree.leaves(columns)[0].shape[:2]
    flat = jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:]), columns)
    total = chains * draws
    whole: list[PyTree] = []
    lock = threading.Lock()

    def empty(stride: int, part: np.ndarray) -> np.ndarray:
        return np.empty((chains, math.ceil(draws / stride), *part.shape[1:]), part.dtype)

    def run(first: int) -> None:
        numbers = np.arange(first, first + _BATCH)
        found = kernel(numbers, *jax.tree.map(lambda column: column[np.minimum(numbers, total - 1)], flat))
        chain, draw = np.divmod(numbers[numbers < total], draws)
        each_stride = jax.tree.broadcast(strides, found)

        def keep(stride: int, part: np.ndarray, into: np.ndarray) -> None:
            kept = np.flatnonzero(draw % stride == 0)
            into[chain[kept], draw[kept] // stride] = np.asarray(part)[kept]

        with lock:
            whole[:] = whole or [jax.tree.map(empty, each_stride, found)]
        jax.tree.map(keep, each_stride, found, whole[0])

    in_parallel(run, range(0, total, _BATCH))
    return whole[0]


def posterior_of(
    problem: Problem | Panel,
    positions: np.ndarray,
    statistics: Mapping[str, np.ndarray],
    by_stream: Mapping[str, Mapping[str, np.ndarray]],
    paths: Mapping[str, np.ndarray],
    facts: Facts,
    checks: Iterable[Check],
    **groups: xr.Dataset,
) -> Posterior:
    """Label the draws and check them. Arrays lead with chain and draw; `paths` is thinned by `path_stride`."""
    coords = {"chain": np.arange(positions.shape[0]), "draw": np.arange(positions.shape[1])}
    params: Params = constrain(problem.prior.transform, positions)
    draws = layout.by_parameter({name: params[name] for name in problem.transform.names}, coords, problem.transform)
    thinned = coords | {"draw": coords["draw"][:: path_stride(positions.shape[1])]}
    groups = {
        "posterior": draws,
        "sample_stats": layout.by_parameter(statistics, coords),
        **{name: layout.by_stream(problem, arrays, coords) for name, arrays in by_stream.items()},
        "observed_data": layout.observed_data(problem),
        "paths": layout.by_time(problem, {name: np.ascontiguousarray(each) for name, each in paths.items()}, thinned),
        **groups,
    }
    facts = {**facts, "compartments": list(problem.structure.compartments)}
    if problem.structure.latent:
        facts["latent"] = list(problem.structure.latent)
    checks = [*convergence_checks(draws), *checks, *trough_checks(problem, groups["paths"])]
    return Posterior(groups, facts, checks, problem)  # type: ignore[arg-type]
