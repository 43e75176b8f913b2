"""Climbing a surrogate: first the approximation from several starts, then its corrections in turn."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.engine.checkpoints import once
from jaxepi.engine.objective import Surface, heights
from jaxepi.engine.optimise import Optimum, maximise, scale_of
from jaxepi.engine.particles.filter import log_mean_exp
from jaxepi.engine.starts import basins_of, best_starts, scattered
from jaxepi.engine.surrogate.surrogate import Surrogate, modest_root, tethered
from jaxepi.random.seeds import Seed, fold
from jaxepi.runtime import in_parallel

MOST_ROUNDS = 12
SETTLED = 0.5  # in log-likelihood, for each place
_CANDIDATES_PER_START = 4
_FIRST_TETHER = 3.0  # in units of `scale_of`
_SECOND_TETHER = 6.0
_ROUND_TETHER = 2.0  # in units of the scatter of a round's filters
_TOLERANCE = 0.02  # of a slope, for each standard error
_ROUGH_TOLERANCE = 0.1  # for the climbs that only find the summits, of which the best is climbed again
_IDLE_GAIN = 1.0  # in log-likelihood, for each place: what noise alone may seem to add in a round
_SAME_SUMMIT = 1.0  # in log-likelihood
_RIVAL = 10.0  # a summit so near the best in approximate log-likelihood may be the best in truth
_MOST_RIVALS = 3


class Summits(NamedTuple):
    """Where each start's climb ended, its approximate log-likelihood, and its basin. The best basin is 0."""

    positions: np.ndarray
    values: np.ndarray
    basins: np.ndarray


class Course(NamedTuple):
    """The rounds of correction.

    Attributes:
        positions: The start, and the maximum after each round.
        values: The corrected log-likelihood at each.
        shortfall: How far the last is likely to lie below the exact maximum.
    """

    positions: np.ndarray
    values: np.ndarray
    shortfall: float


def summits_of(
    surrogate: Surrogate, first: np.ndarray, starts: int, iterations: int, seed: Seed, advance: Callable[[float], None]
) -> Summits | None:
    """Climb from `first` and from points scattered around it. None if the surface is finite at none of them."""
    candidates = scattered(first, _CANDIDATES_PER_START * (starts - 1), np.random.default_rng(int(seed)))
    candidates = first + (candidates - first) * min(
        1, 2 / np.sqrt(first.size)
    )  # with many coordinates, each far off is wild
    points = best_starts(surrogate.surface, first, candidates, starts)
    if not points:
        return None
    held = tethered(surrogate.surface, first, np.diag(_FIRST_TETHER * scale_of(first)))

    def climbs(points: list[np.ndarray], near: np.ndarray, rival: float) -> list[Optimum]:
        basis = surrogate.root(near)
        found = in_parallel(lambda point: _climbed(surrogate, first, held, point, basis, iterations, rival), points)
        advance(0.5)
        return found

    # The first summits show the later climbs their shape, and the height to beat.
    optima = climbs(points[:2], points[0], -np.inf)
    best = max(optima, key=lambda each: each.value)
    optima += climbs(points[2:], best.position, best.value - _RIVAL)
    ends = np.array([each.position for each in optima])
    values = heights(surrogate.surface, ends)
    return Summits(ends, values, _basins(surrogate.surface, ends, values))


def released(surrogate: Surrogate, position: np.ndarray, iterations: int, basis: np.ndarray) -> np.ndarray:
    """The summit near a position, on a tether so long that it holds back only a parameter that runs to a bound."""
    held = tethered(surrogate.surface, position, np.diag(_SECOND_TETHER * scale_of(position)))
    return _climbed(surrogate, "released", held, position, basis, iterations).position


def best_in_truth(surrogate: Surrogate, summits: Summits, seed: Seed) -> int:
    """The start whose summit is highest by particle filters, among the best few basins."""
    tops = [np.where(summits.basins == basin, summits.values, -np.inf).argmax() for basin in np.unique(summits.basins)]
    rivals = [top for top in tops if summits.values[top] > summits.values.max() - _RIVAL][:_MOST_RIVALS]
    if len(rivals) == 1:
        return int(rivals[0])
    exact = in_parallel(
        lambda each: exact_height(surrogate, summits.positions[each], fold(seed, each)), rivals, threads=False
    )
    return int(rivals[np.argmax(exact)])


def exact_height(surrogate: Surrogate, position: np.ndarray, seed: Seed) -> float:
    """The exact log-likelihood by a few filters."""
    return sum(log_mean_exp(each)[0] for each in surrogate.exact(position, 6, seed))


def correct(
    surrogate: Surrogate, position: np.ndarray, iterations: int, seed: Seed, advance: Callable[[float], None]
) -> Course:
    """Learn the discrepancy around the maximum and move to the corrected one, until that has settled."""
    positions = [position]
    shortfall = np.inf
    for number in range(MOST_ROUNDS):
        informations = surrogate.informations(position)
        surrogate.learn(position[None], informations, fold(seed, number), lambda done: advance(done / MOST_ROUNDS))
        if any(place.regression is None for place in surrogate.places):
            break
        root = modest_root(surrogate.joined(informations), scale_of(position))
        held = tethered(surrogate.surface, position, _ROUND_TETHER * root)
        moved = _climbed(surrogate, root, held, position, root, iterations).position
        # A slope's error costs half its square, in standard errors; so does the pull of the tether that is left.
        pull = surrogate.surface(moved)[1] @ root
        shortfall = float(np.trace(root.T @ surrogate.slope_covariance() @ root) + pull @ pull) / 2
        # A climb that still gains is not over, whatever the surface guesses beyond where the filters ran.
        gain = surrogate.surface(moved)[0] - surrogate.surface(position)[0]
        shortfall += max(gain - (_IDLE_GAIN * len(surrogate.places) if number else surrogate.size), 0.0)
        position = moved
        positions.append(position)
        if shortfall < SETTLED * len(surrogate.places) * np.clip(number, 1, 3):  # a long climb settles for less
            advance(1 - (number + 1) / MOST_ROUNDS)
            break
    return Course(np.array(positions), heights(surrogate.surface, positions), shortfall)


def _climbed(
    surrogate: Surrogate,
    tether: object,
    held: Surface,
    start: np.ndarray,
    basis: np.ndarray,
    iterations: int,
    rival: float | None = None,
) -> Optimum:
    """A climb of the surrogate's `held` surface, which a checkpoint may hold already. With a `rival` it is rough."""
    inputs = ("climb", surrogate.inputs, tether, start, basis, iterations, rival)
    limits = (_TOLERANCE, -np.inf) if rival is None else (_ROUGH_TOLERANCE, rival)
    return once(inputs, lambda: maximise(held, start, basis, iterations, *limits))


def _basins(surface: Surface, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Number the basins, best first. Two ends share one unless the surface dips halfway between them."""

    def joined(lower: np.ndarray, top: int) -> np.ndarray:
        return heights(surface, (ends[lower] + ends[top]) / 2) > values[lower] - _SAME_SUMMIT

    return basins_of(values, joined)
