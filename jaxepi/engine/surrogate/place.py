"""One problem's two likelihoods: the moment filter's, which has a slope, and the particles', which is exact."""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxepi.engine.checkpoints import each_remembered
from jaxepi.engine.objective import constrain
from jaxepi.engine.optimise import around, information, scale_of
from jaxepi.engine.particles.calls import filter_info
from jaxepi.engine.particles.filter import MOST_NUMBERS, require_room
from jaxepi.engine.particles.guide import Guidance
from jaxepi.engine.particles.steering import PILOT_PARTICLES, choose_steering, steered
from jaxepi.engine.surrogate.discrepancy import Design, Discrepancy, Regression
from jaxepi.problem.moments.space import MomentSpace, total_steps
from jaxepi.problem.parameters import Transform
from jaxepi.problem.problem import Problem
from jaxepi.problem.state_space import StateSpace
from jaxepi.random.seeds import Seed, fold
from jaxepi.runtime import compiled, in_parallel

_VARIANCE_WANTED = 3.0  # of one filter's log-likelihood
_FREE_WORK = 2**17  # steps of single particles, which cost little beside the calls around them
_MOST_WORK = 3 * 2**20  # likewise, in one filter, unless the user asks for more
_MOST_PARTICLES = 4096
_FAR_BELOW = 3.0  # in log-likelihood, for each parameter
_DIFFERENCE = 3e-4
MOST_POINTS = 600


class Terms(eqx.Module):
    """The terms of the approximate log-likelihood, as a function of the position."""

    space: MomentSpace
    transform: Transform

    def __call__(self, position: Array) -> Array:
        """The terms at a position."""
        return self.space.with_params(self.transform.constrain(position)).terms()


@compiled
def _weighted(terms_at: Terms, weights: Array, position: Array) -> tuple[Array, Array]:
    """The terms, and the gradient of their weighted sum."""
    terms, pull_back = jax.vjp(terms_at, position)
    return terms, pull_back(weights)[0]


class Place:
    """The likelihoods of a stochastic problem, and what filters have shown of their difference.

    Attributes:
        terms_at: The moment filter's terms.
        particles: The particles in each filter.
        guidance: Their guidance, if any.
        variance: The pilot's estimate of one filter's variance.
        design: The filters so far.
        regression: The fit of the difference, once there is one.
        lost: The share of the latest filters that lost all their particles.
    """

    def __init__(self, problem: Problem, transform: Transform) -> None:
        self.problem = problem
        self.transform = transform
        self.terms_at = Terms(MomentSpace.of(problem.space, transform.names), transform)
        self._weighted: Callable[..., tuple[np.ndarray, np.ndarray]] = cast(Callable, _weighted.bind(self.terms_at))
        self._none = Discrepancy.none(transform.size, self.terms_at.space.term_count)
        self.particles = PILOT_PARTICLES
        self.guidance: Guidance | None = None
        self.variance = np.nan
        self.regression: Regression | None = None
        self.lost = 0.0
        self.design = Design(np.zeros((0, transform.size)), np.zeros((0, self._none.weights.size)), np.zeros(0))

    @property
    def discrepancy(self) -> Discrepancy:
        """The best guess at the exact log-likelihood less the approximate one."""
        return self.regression.mean if self.regression else self._none

    def terms(self, position: np.ndarray) -> np.ndarray:
        """The terms of the approximate log-likelihood."""
        return self._weighted(self._none.weights, position)[0]

    def corrected(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The corrected log-likelihood and its gradient. The value is −∞ wherever either is unusable."""
        discrepancy = self.discrepancy
        terms, gradient = self._weighted(discrepancy.weights, position)
        if not (np.isfinite(terms).all() and np.isfinite(gradient).all()):
            return -np.inf, np.zeros_like(position)
        value, slope = discrepancy.beyond_terms(position)
        return value + float(terms @ discrepancy.weights), slope + gradient

    def information(self, position: np.ndarray) -> np.ndarray:
        """The negative Hessian of the corrected log-likelihood."""
        steps = _DIFFERENCE * scale_of(position)
        return information(in_parallel(self.corrected, around(position, steps)), steps)

    def space_at(self, position: np.ndarray) -> StateSpace:
        """The exact state space at a position."""
        return self.problem.space.with_params(constrain(self.transform, position))

    def choose_filters(self, position: np.ndarray, particles: int | None, guided: bool | None) -> None:
        """Choose the guidance by pilot filters at a position, and the particles too unless they are given."""
        space = self.space_at(position)
        steps = total_steps(space)
        most = min(_MOST_WORK / steps, _MOST_PARTICLES, MOST_NUMBERS / (8 * require_room(self.problem, 1)))
        fewest = _power_of_two(min(_FREE_WORK / steps, most))
        self.guidance, difficulty = choose_steering(space, particles or fewest, guided)
        self.particles = particles or max(fewest, _power_of_two(min(2 * difficulty / _VARIANCE_WANTED, most)))
        self.variance = difficulty / self.particles

    def filter_at(self, position: np.ndarray, seed: Seed) -> float:
        """One filter's estimate of the exact log-likelihood."""
        info = filter_info(steered(self.space_at(position), self.guidance), self.particles, seed)
        return float(np.nan_to_num(info.log_likelihood.sum(), nan=-np.inf, neginf=-np.inf))

    def exact(self, positions: np.ndarray, seed: Seed, advance: Callable[[float], None] = lambda _: None) -> np.ndarray:
        """One filter's estimate at each position."""

        def one_filter(number: int) -> float:
            return self.filter_at(positions[number], fold(seed, number))

        inputs = ("exact", self.problem.space, self.transform, self.particles, self.guidance, positions, seed)
        return np.array(each_remembered(inputs, one_filter, len(positions), advance))

    def learn(
        self, centres: np.ndarray, root: np.ndarray, count: int, seed: Seed, advance: Callable[[float], None]
    ) -> None:
        """Filter at about `count` points scattered around the `centres`, and fit the discrepancy again."""
        generator = np.random.default_rng(int(seed))
        pairs = [
            (centre, height, offset)
            for centre in centres
            for height in [self.terms(centre).sum()]
            for offset in _even_directions(len(root), -(-count // (2 * len(centres))), generator) @ root.T
        ]
        drawn_in = in_parallel(lambda pair: self._on_the_ridge(*pair), pairs)
        positions, terms = (np.concatenate(each) for each in zip(*drawn_in, strict=True))
        exact = self.exact(positions, seed, lambda done: advance(done / len(positions)))
        self.lost = float(np.mean(exact == -np.inf))
        earlier = self.design.exact
        if earlier.size and np.median(exact) > np.median(earlier) + _FAR_BELOW * len(root):
            # To pass through values so much lower, the fit would have to bend sharply here too.
            self.design = Design(*(column[:0] for column in self.design))
        self.take_in(Design(positions, terms, exact), root)

    def take_in(self, design: Design, root: np.ndarray) -> None:
        """Add some filters, scattered with about this covariance root, and fit the discrepancy again."""
        self.design = self.design.joined(design, MOST_POINTS)
        if self.design.exact.size and np.isfinite(self.design.exact).mean() > 0.5:
            self.regression = Regression.of(self.design, root, min(self.variance / 2, _VARIANCE_WANTED))

    def _on_the_ridge(self, centre: np.ndarray, height: float, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A pair of opposite points and their terms, drawn in until they fall as a parabola would."""
        for _ in range(8):
            pair = np.array([centre + offset, centre - offset])
            values = np.array([self.terms(each) for each in pair])
            if height - values.sum(1).mean() <= centre.size + 2:
                break
            offset = 0.6 * offset
        return pair, values


def _even_directions(size: int, count: int, generator: np.random.Generator) -> np.ndarray:
    """Points whose covariance is the identity, in orthogonal sets, so that every slope is measured equally well."""
    frames = [np.linalg.qr(generator.standard_normal((size, size)))[0] for _ in range(-(-count // size))]
    lengths = np.sqrt(size) * generator.uniform(0.6, 1.35, (count, 1))
    return lengths * np.concatenate(frames)[:count]


def _power_of_two(particles: float) -> int:
    """The power of two at or below this many particles, and at least a pilot's. Few sizes mean few compilations."""
    return int(2 ** np.floor(np.log2(max(particles, PILOT_PARTICLES))))
