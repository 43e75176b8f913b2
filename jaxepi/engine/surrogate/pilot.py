"""The pilot of a large posterior, from the corrected approximation in place of thousands of filters."""

import jax
import numpy as np

from jaxepi.engine.objective import starting_position, surface_of
from jaxepi.engine.optimise import around, information, maximise, scale_of
from jaxepi.engine.particles.pilot import Pilot, most_particles, particles_for
from jaxepi.engine.particles.proposal import Proposal
from jaxepi.engine.particles.steering import PILOT_PARTICLES, compile_filters
from jaxepi.engine.starts import best_starts, scattered
from jaxepi.engine.surrogate.place import Place
from jaxepi.engine.surrogate.surrogate import modest_root
from jaxepi.problem.moments.space import has_moments, is_small_enough, state_size
from jaxepi.problem.parameters import Prior
from jaxepi.problem.problem import Problem
from jaxepi.progress import progress
from jaxepi.random.seeds import Seed, fold
from jaxepi.results.base import Start
from jaxepi.runtime import compiling_meanwhile, in_parallel

_LARGE = 300  # data times parameters: a smaller posterior is sampled before the approximation has compiled
_MOST_STATES = 200
_STARTS = 4
_FILTERS_PER_PARAMETER = 6
_STEADIER = 1.5  # a weighted filter is worth exp(−variance), and comes with a flight's cost: that favours just under 1


def is_large(problem: Problem) -> bool:
    """Whether the approximation is worth compiling for a problem's posterior."""
    data = sum(np.isfinite(stream.values).sum() for stream in problem.space.streams.values())
    return (
        data * problem.transform.size >= _LARGE
        and state_size(problem.space) <= _MOST_STATES
        and is_small_enough(problem.space)
        and has_moments(problem.space)
    )


def surrogate_pilot(
    problem: Problem, particles: int | None, guided: bool | None, start: Start, seed: Seed, copies: int
) -> tuple[Pilot, Place] | None:
    """A normal at the corrected posterior's mode, and the filters to use. None if the approximation is no help."""
    prior = problem.prior
    place = Place(problem, prior.transform)
    log_prior = surface_of(jax.tree_util.Partial(Prior.log_density, prior))

    def surface(position: np.ndarray) -> tuple[float, np.ndarray]:
        likelihood = place.corrected(position)
        belief = log_prior(position)
        return likelihood[0] + belief[0], likelihood[1] + belief[1]

    def root_at(position: np.ndarray) -> np.ndarray:
        steps = 3e-4 * scale_of(position)
        return modest_root(information(in_parallel(surface, around(position, steps)), steps), 3 * scale_of(position))

    def mode_from(points: list[np.ndarray], basis: np.ndarray) -> np.ndarray:
        optima = in_parallel(lambda point: maximise(surface, point, basis, 200, 0.02), points)
        return max(optima, key=lambda optimum: optimum.value).position

    first = starting_position(problem, prior.transform, start)
    with progress("Finding the posterior", 3) as advance:
        with compiling_meanwhile(lambda: compile_filters(place.space_at(first), guided)):
            candidates = scattered(first, 4 * _STARTS, np.random.default_rng(int(seed)))
            if not (points := best_starts(surface, first, candidates, _STARTS)):
                return None
            mode = mode_from(points, root_at(points[0]) / 3)
        advance(1)
        place.choose_filters(mode, min(particles or PILOT_PARTICLES, PILOT_PARTICLES), guided)
        difficulty = place.variance * place.particles
        count = particles or particles_for(difficulty, most_particles(problem, copies))
        if count > 2 * place.particles:
            place.particles = count
            place.variance = difficulty / count
        advance(1)
        root = root_at(mode)
        place.learn(mode[None], root, max(_FILTERS_PER_PARAMETER * mode.size, 48), fold(seed, 0), advance)
    if place.regression is None:
        return None
    mode = mode_from([mode], root)
    # Filters are noisier across the posterior than at its mode, where the pilot ran.
    difficulty = max(difficulty, min(place.regression.noise * place.particles, 2 * difficulty))
    count = particles or particles_for(_STEADIER * difficulty, most_particles(problem, copies))
    place.variance = difficulty / count
    strength = 0.0 if place.guidance is None else float(place.guidance.strength)
    return Pilot(Proposal.of(mode, root_at(mode)), count, difficulty / count, strength), place
