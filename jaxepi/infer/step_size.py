"""Whether a discrete process's step is small enough."""

import numpy as np
import xarray as xr

from jaxepi.engine.particles.filter import log_mean_exp, require_explained, require_room, run_filters
from jaxepi.engine.particles.guide import Guidance
from jaxepi.engine.particles.steering import guidance_for
from jaxepi.errors import InputError, require_whole
from jaxepi.problem.problem import Problem
from jaxepi.problem.steps import longest_step_taken
from jaxepi.process.base import SteppedProcess
from jaxepi.random.seeds import SeedLike, as_seed, fold
from jaxepi.results.checks import Check
from jaxepi.results.fits.fit import Fit
from jaxepi.results.likelihoods.step_sizes import StepSizes
from jaxepi.results.posteriors.posterior import Posterior
from jaxepi.results.records.provenance import provenance


def check_step_size(
    fit: Fit | Posterior | Problem, *, particles: int = 2000, replicates: int = 10, seed: SeedLike = 0
) -> StepSizes:
    """Filter at dt, dt/2 and dt/4, and fail if the log-likelihood drifts by more than three standard errors.

    Args:
        fit: A stochastic fit or posterior, taken at its `params`; or a problem, at its own values.
        particles: Particles in each filter.
        replicates: Filters at each step size.
        seed: An int or a JAX key.
    """
    if not isinstance(fit, Problem) and not hasattr(fit, "params"):
        raise InputError(f"`check_step_size` takes a fit, a posterior or a problem, not a {type(fit).__name__}.")
    problem = fit if isinstance(fit, Problem) else fit.problem.with_params(fit.params)
    if not isinstance(problem.space.process, SteppedProcess):
        raise InputError(f"{type(problem.process).__name__} has no step to check. ChainBinomial and TauLeap do.")
    particles = require_whole("particles", particles)
    replicates = require_whole("replicates", replicates, 3)
    sizes = longest_step_taken(problem) / np.array([1, 2, 4])
    require_room(problem, particles, 8)
    chosen = guidance_for(problem, particles, None)

    def estimate(index: int) -> tuple[float, float]:
        finer = problem.replace(process=problem.process.replace(dt=sizes[index]))
        guidance = None if chosen is None else Guidance.of(finer.space, float(chosen.strength))
        runs = run_filters(finer, {}, particles, replicates, fold(as_seed(seed), index), guidance)
        if index == 0:
            require_explained(finer, runs, {})
        return log_mean_exp(runs.info.log_likelihood.sum(1))

    logliks, errors = np.array([estimate(index) for index in range(3)]).T
    drift = logliks[2] - logliks[0]
    noise = np.hypot(errors[0], errors[2])
    pairs = [(0, 1), (0, 2), (1, 2)]
    steady = np.isfinite(errors).all() and all(
        abs(logliks[a] - logliks[b]) <= 3 * np.hypot(errors[a], errors[b]) for a, b in pairs
    )
    check = Check(
        "step_size",
        steady,
        f"From dt = {sizes[0]:.4g} to {sizes[2]:.4g} the log-likelihood moves by {drift:.2f} (SE {noise:.2f}).",
        "Fit again with a smaller `dt`, or treat the step as part of the model and report it with the estimates.",
    )
    group = xr.Dataset({"loglik": ("dt", logliks), "se": ("dt", errors)}, {"dt": sizes})
    facts = provenance(problem, "check_step_size", seed, particles=particles, replicates=replicates)
    return StepSizes({"step_sizes": group}, facts, [check], problem)
