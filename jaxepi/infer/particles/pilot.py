"""Pilot filters that find the posterior's bulk and choose the number of particles, before any chain starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from jaxepi.errors import ComputationError
from jaxepi.infer.draws import prior_positions
from jaxepi.infer.objective import constrain, starting_position
from jaxepi.infer.optimise import scale_of
from jaxepi.infer.particles.filter import MOST_NUMBERS, require_explained, require_room, run_filters
from jaxepi.infer.particles.history import bootstrap_sweep
from jaxepi.infer.particles.marginal import Target
from jaxepi.infer.particles.proposal import Proposal
from jaxepi.problem.problem import Problem
from jaxepi.random.seeds import Seed, fold
from jaxepi.runtime import compiled, in_parallel, progress

FEWEST_PARTICLES = 64  # fewer would be no faster
MOST_PARTICLES = 20_000
_AIM, _RANGE = 1.4, (0.9, 2.2)  # for the log-likelihood's variance, inside the 1 to 3 of Doucet et al. (2015)
_ROUNDS, _ITERATIONS, _REPEATS = 5, 30, 48


class Pilot(NamedTuple):
    """A first proposal, the number of particles, and the log-likelihood's variance with them."""

    proposal: Proposal
    particles: int
    variance: float

    def starts(self, chains: int, seed: Seed) -> np.ndarray:
        """Positions spread more widely than the posterior, so that R-hat has something to detect."""
        mean, root = self.proposal.mean, self.proposal.root
        return mean + 1.5 * np.random.default_rng(int(seed)).standard_normal((chains, mean.size)) @ root.T


@compiled
def _log_posterior(target: Target, position: Any, seed: Any) -> Any:
    return bootstrap_sweep(target.at(position), target.particles, seed).log_likelihood + target.prior.log_density(
        position
    )


def run_pilot(problem: Problem, particles: int | None, start: Any, seed: Seed, copies: int) -> Pilot:
    """Fit a normal to the posterior, and choose `particles` if it is None. A filter holds `copies` clouds."""
    most = min(MOST_PARTICLES, max(MOST_NUMBERS // require_room(problem, 1) // copies, FEWEST_PARTICLES))
    count, generator = particles or FEWEST_PARTICLES, np.random.default_rng(int(seed))
    require_room(problem, count, copies)
    mean = starting_position(problem, problem.prior.transform, start)
    root = np.diag(_first_widths(problem, mean, fold(seed, 0)) * (1.0 if start is None else 0.3))

    with progress("Pilot filters", _ROUNDS * _ITERATIONS) as advance:
        for rounds_left in reversed(range(_ROUNDS)):
            kernel = _log_posterior.bind(Target(problem.space, problem.prior, count))

            def evaluate(positions: np.ndarray, kernel: Any = kernel) -> np.ndarray:
                seeds = generator.integers(2**64, size=len(positions), dtype=np.uint64)
                values = np.array(in_parallel(lambda each: kernel(*each), zip(positions, seeds, strict=True)))
                advance(1)
                return np.where(np.isnan(values), -np.inf, values)

            mean, root, variance = _settle(
                evaluate, mean, root, generator, may_grow=particles is None and count < most and rounds_left > 0
            )
            wanted = int(np.clip(32 * np.ceil(count * min(variance / _AIM, 8) / 32), FEWEST_PARTICLES, most))
            if particles or _RANGE[0] <= variance <= _RANGE[1] or wanted == count or not rounds_left:
                break
            count = wanted
    if np.isinf(variance):
        params = constrain(problem.prior.transform, mean)
        require_explained(problem, run_filters(problem, params, count, 4, fold(seed, 1)), params)
    return Pilot(Proposal.of(mean, root), count, variance)


def _first_widths(problem: Problem, position: np.ndarray, seed: Seed) -> np.ndarray:
    try:
        lower, upper = np.quantile(prior_positions(problem.prior, 32, seed), [0.16, 0.84], axis=0)
    except NotImplementedError:  # an improper prior cannot be drawn from
        return 0.5 * scale_of(position)
    return np.fmin((upper - lower) / 2, 0.5 * scale_of(position))


def _settle(
    evaluate: Callable[[np.ndarray], np.ndarray],
    mean: np.ndarray,
    root: np.ndarray,
    generator: np.random.Generator,
    may_grow: bool,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Adapt the normal until it stops climbing. Returns it, and the log-likelihood's variance at its centre."""
    batch, heights = max(48, 16 * mean.size), [-np.inf] * 3
    for _ in range(_ITERATIONS):
        draws = generator.standard_normal((batch, mean.size))
        values = evaluate(mean + draws @ root.T)
        if np.isfinite(values).sum() < 2:
            break
        shift, spread, power = _importance_step(draws, values + 0.5 * (draws**2).sum(1))
        mean, root = mean + root @ shift, root @ spread
        heights.append(np.sort(values)[-batch // 4])
        if power > 0.8 or heights[-1] < heights[-3 if may_grow else -4] + 0.5:
            break
    repeats = evaluate(np.tile(mean, (_REPEATS, 1)))
    alive = np.isfinite(repeats)
    if alive.mean() < 0.5:
        return mean, root, np.inf
    return mean, root, float(repeats[alive].var(ddof=1) + 1 / alive.mean() - 1)


def _importance_step(draws: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean and covariance root of standard normal draws under weights tempered to keep a third of them."""
    alive = np.isfinite(log_weights)
    draws, log_weights = draws[alive], log_weights[alive] - log_weights[alive].max()

    def spare_draws(power: float) -> float:
        return 1 / (softmax(power * log_weights) ** 2).sum() - max(len(draws) / 3, 1.5)

    power = 1.0 if spare_draws(1.0) >= 0 else float(np.exp(brentq(lambda log: spare_draws(np.exp(log)), -700, 0)))
    weights = softmax(power * log_weights)
    shift = weights @ draws
    # Taken about the old mean, so that the normal stretches the way it is travelling and cannot stall.
    second_moment = (draws.T * weights) @ draws - 0.5 * np.outer(shift, shift)
    return shift, np.linalg.cholesky(0.7 * second_moment + 0.3 * np.eye(draws.shape[1])), power


def require_started(log_likelihoods: np.ndarray) -> None:
    """Refuse chains that have yet to find a path that explains the data."""
    if not np.isfinite(log_likelihoods).all():
        raise ComputationError(
            "A chain found no path that explains the data during its warm-up. Use more `particles`, a longer "
            "`warmup` or a better `start`."
        )
