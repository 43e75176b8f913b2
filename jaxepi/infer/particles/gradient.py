"""Maximum likelihood by the gradient of a particle filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxepi.errors import InputError, require_between, require_whole
from jaxepi.infer.checkpoints import resumable
from jaxepi.infer.objective import constrain, starting_position
from jaxepi.infer.optimise import scale_of
from jaxepi.infer.particles.cloud import Cloud, FilterInfo, filter_step, initial_cloud, relative_weights
from jaxepi.infer.particles.estimate import stochastic_fit, trace_group
from jaxepi.infer.particles.filter import log_mean_exp, require_explained, require_room, run_filters
from jaxepi.infer.particles.latent import recording, require_density, row_log_density
from jaxepi.infer.particles.roles import initial_state_roles
from jaxepi.problem.parameters import Transform
from jaxepi.problem.problem import Problem
from jaxepi.problem.state_space import StateSpace
from jaxepi.progress import progress
from jaxepi.random.seeds import as_seed, fold
from jaxepi.results import layout
from jaxepi.results.checks import Check
from jaxepi.results.stochastic_fit import StochasticFit
from jaxepi.runtime import compiled, in_parallel

_FILTERS_PER_STEP = 2


@compiled
def filter_score(
    space: StateSpace, transform: Transform, particles: int, discount: Any, position: Any, seed: Any
) -> tuple[Array, Array]:
    """A filter's log-likelihood, and each row's share of its gradient, in memory that does not grow with the rows.

    Counts cannot be differentiated, but their density can. Each particle carries the gradient of its own path's
    log density, and the weighted mean of those is the likelihood's (Poyiadjis, Doucet & Singh 2011). Forgetting
    by `discount` at each row trades a little bias for far less noise, as in MOP (Tan, Hooker & Ionides 2024).
    """
    here = space.with_params(transform.constrain(position))

    def step(carry: tuple[Cloud, Array], row: Array) -> tuple[Any, Any]:
        before, scores = carry
        cloud, outcome, ancestors = filter_step(here, before, row, fold(seed, row))

        def log_density(position: Array, particle: Cloud, after: Any, counts: Any) -> Array:
            own = space.with_params(transform.constrain(position))
            seen, _ = own.see(row, particle.tallies, after, counts)
            return row_log_density(own, row, particle.compartments, counts) + sum(
                own.row_log_likelihoods(row, seen).values()
            )

        gained = jax.vmap(jax.grad(log_density), (None, 0, 0, 0))(
            position, before, outcome.compartments, outcome.counts
        )
        remembered = jnp.where(space.is_observed(row), discount, 1.0) * scores
        scores = jnp.where(outcome.log_weights[:, None] > -jnp.inf, remembered + gained, 0.0)
        weights = relative_weights(outcome.log_weights)
        mean = (weights[:, None] * scores).sum(0) / weights.sum()
        return (cloud, scores[ancestors] - mean), (
            FilterInfo.from_log_weights(outcome.log_weights).log_likelihood,
            mean,
        )

    start = initial_cloud(here, particles)[0], jnp.zeros((particles, position.size))
    log_likelihoods, shares = lax.scan(step, start, jnp.arange(len(space.grid)))[1]
    return log_likelihoods.sum(), shares


def gradient_mle(
    problem: Problem,
    *,
    start: Any = None,
    particles: int = 1000,
    iterations: int = 60,
    learning_rate: float = 0.3,
    discount: float = 0.97,
    replicates: int = 8,
    seed: Any = 0,
) -> StochasticFit:
    """Polish a stochastic model's estimate by Adam on a particle filter's gradient. Priors are not used.

    It climbs only to the nearest maximum, so start it from `if2`. Parameters of the initial state stay where they
    start, since people are whole and the likelihood has no slope in them.

    Args:
        problem: A problem with a ChainBinomial process.
        start: Values to use in place of the problem's own: a dict, or an earlier result.
        particles: Particles in each filter.
        iterations: Steps of Adam. The estimate is the mean of the last third.
        learning_rate: The first step size, in rough standard errors. It then decays.
        discount: How much of its gradient a particle remembers from one observation to the next. At 1 the
            gradient is consistent; below, it is less noisy.
        replicates: Clean filters at the start and at the end.
        seed: An int or a JAX key.
    """
    require_density(problem, "gradient_mle")
    problem.require_estimates("gradient_mle")
    particles, replicates = require_whole("particles", particles, 2), require_whole("replicates", replicates, 2)
    iterations, learning_rate = (
        require_whole("iterations", iterations),
        require_between("learning_rate", learning_rate, 0, np.inf),
    )
    discount, root_seed = 1.0 if discount == 1 else require_between("discount", discount, 0, 1), as_seed(seed)
    transform, (space, _) = problem.transform, recording(problem.space)
    require_room(problem, particles, 16 * space.process.longest)  # type: ignore[attr-defined]
    fixed, _ = initial_state_roles(problem, transform)
    if fixed.all():
        raise InputError("Every estimated parameter sets the initial state, which has no gradient. Use `if2`.")
    first = starting_position(problem, transform, start)
    before = run_filters(problem, constrain(transform, first), particles, replicates, fold(root_seed, 0))
    require_explained(problem, before, constrain(transform, first))
    kernel = filter_score.bind(space, transform, particles, np.array(discount))

    def scores(position: np.ndarray, iteration: int) -> tuple[float, np.ndarray]:
        seeds = [fold(fold(fold(root_seed, 1), iteration), each) for each in range(_FILTERS_PER_STEP)]
        logliks, shares = map(np.array, zip(*in_parallel(lambda each: kernel(position, each), seeds), strict=True))
        alive = np.isfinite(logliks) & np.isfinite(shares).all((1, 2))
        return logliks.mean(), shares[alive].sum(0) / max(alive.sum(), 1)

    optimiser = optax.adam(optax.cosine_decay_schedule(learning_rate, iterations, alpha=0.1), b1=0.7, b2=0.9)

    def one_step(carry: Any, iteration: int) -> tuple[Any, Any]:
        position, widths, state = carry
        loglik, shares = scores(position, iteration)
        if iteration % 10 == 0:  # the rows' squared scores estimate the information
            widths = ~fixed / np.sqrt((shares**2).sum(0) + (0.3 * scale_of(first)) ** -2)
        update, state = optimiser.update(-shares.sum(0), state)
        position = position + widths * np.asarray(update)
        return (position, widths, state), (position, loglik)

    inputs = ("gradient", space, transform, particles, discount, learning_rate, iterations, root_seed)
    with progress("Following the gradient", iterations) as advance:
        _, steps = resumable(inputs, one_step, (first, None, optimiser.init(first)), iterations, advance)
    positions, logliks = [first, *(position for position, _ in steps)], [loglik for _, loglik in steps]

    settings = {
        "particles": particles,
        "iterations": iterations,
        "learning_rate": learning_rate,
        "discount": discount,
        "replicates": replicates,
    }
    last = np.mean(positions[-(iterations // 3 + 1) :], axis=0)
    traces = trace_group(problem, np.array([positions]), np.array([[*logliks, np.nan]]))
    facts = layout.provenance(problem, "gradient_mle", seed, **settings)
    fit = stochastic_fit(problem, last, particles, replicates, fold(root_seed, 2), facts, [], traces=traces)
    was, was_se = log_mean_exp(before.info.log_likelihood.sum(1))
    improved = Check(
        "improved",
        fit.loglik >= was - 3 * np.hypot(was_se, fit.loglik_se),
        f"The log-likelihood went from {was:.2f} (SE {was_se:.2f}) to {fit.loglik:.2f} (SE {fit.loglik_se:.2f}).",
        "Keep the starting fit, or use more `particles` or a lower `learning_rate`.",
    )
    return fit.with_checks(improved)
