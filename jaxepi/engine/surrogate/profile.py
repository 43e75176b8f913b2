"""Profiles of the exact likelihood, walked on the surrogate and corrected where the walk ends."""

from typing import NamedTuple

import numpy as np

from jaxepi.engine.climber import Climber, ProfilePoint
from jaxepi.engine.objective import heights
from jaxepi.engine.particles.filter import log_mean_exp
from jaxepi.engine.quantities import Quantity
from jaxepi.engine.surrogate.search import released
from jaxepi.engine.surrogate.surrogate import Surrogate
from jaxepi.progress import progress
from jaxepi.random.seeds import Seed, fold
from jaxepi.runtime import in_parallel

_MOST_ROUNDS = 4
_TOLERANCE = 0.02
_REPLICATES = 8
_SLACK = 1.0  # in log-likelihood, beyond the filters' own error
_STEADY = 0.15  # of the interval's length: ends that move less were measured near enough
_PRECISE = 0.2  # the Monte Carlo error of an end, in statistical standard errors
_NARROWING = 3.0  # of the variance of the filters' scatter, since the heights matter here more than the slopes


class CorrectedProfile(NamedTuple):
    """A profile.

    Attributes:
        top: Its maximum.
        points: All its points, in order.
        ends: The interval.
        drop: The fall in log-likelihood at the ends, widened for Monte Carlo error.
        error: The larger Monte Carlo error of an end, in statistical standard errors.
        is_steady: Whether the ends stayed near where the last filters were run.
    """

    top: ProfilePoint
    points: list[ProfilePoint]
    ends: tuple[float, float]
    drop: float
    error: float
    is_steady: bool


def corrected_profile(
    surrogate: Surrogate, position: np.ndarray, target: Quantity, drop: float, seed: Seed
) -> CorrectedProfile | None:
    """Walk out from a maximum, filter around both ends, and repeat.

    It is None if the filters lose their particles, or fresh ones contradict the result. The cut-off is widened as by
    Ionides, Bretó, Park, Smith & King (2017).
    """
    informations = [_NARROWING * each for each in surrogate.informations(position)]
    root = surrogate.root(position)
    climber = Climber(surrogate.surface, target, root, _TOLERANCE)
    centres = [position]
    walk = None
    with progress(f"Profiling {target.name}", _MOST_ROUNDS) as advance:
        for number in range(_MOST_ROUNDS):
            surrogate.learn(np.array(centres), informations, fold(seed, number), advance)
            if any(place.regression is None for place in surrogate.places):
                return None
            variances = [surrogate.variance_between(centres[0], end) for end in centres[1:]]
            error = float(np.sqrt(max(variances, default=0.0) / (2 * drop)))
            position = released(surrogate, position, 200, root)
            top = ProfilePoint(position, target.at_estimate(position), surrogate.surface(position)[0])
            widened = drop * (1 + error**2)
            sides = in_parallel(lambda sign, top=top, fall=widened: climber.walk(top, sign, fall), (-1, 1))  # type: ignore[misc]
            (below, low), (above, high) = sides
            points = sorted([*below, top, *above], key=lambda point: point.value)
            walk = CorrectedProfile(
                top, points, (low, high), widened, error, walk is not None and _is_near(walk, (low, high))
            )
            centres = [position, *(_at_end(found or [top], end) for found, end in sides)]
            if walk.is_steady and error < _PRECISE:
                break
        return walk if _is_borne_out(surrogate, centres, fold(seed, _MOST_ROUNDS)) else None


def _is_borne_out(surrogate: Surrogate, positions: list[np.ndarray], seed: Seed) -> bool:
    """Whether fresh filters fall from the first position to the others about as far as the surrogate does."""
    logliks = np.array(
        [surrogate.exact(each, _REPLICATES, fold(seed, number)) for number, each in enumerate(positions)]
    )
    exact, errors = np.moveaxis(np.apply_along_axis(log_mean_exp, -1, logliks), -1, 0)
    gaps = exact.sum(1) - heights(surrogate.surface, positions)
    variances = (errors**2).sum(1)
    return bool(
        np.isfinite(gaps).all() and (abs(gaps - gaps[0]) <= _SLACK + 4 * np.sqrt(variances + variances[0])).all()
    )


def _at_end(points: list[ProfilePoint], end: float) -> np.ndarray:
    """The position of a side's point nearest its end, or of its last if it is open."""
    return (points[-1] if np.isinf(end) else min(points, key=lambda point: abs(point.value - end))).position


def _is_near(walk: CorrectedProfile, ends: tuple[float, float]) -> bool:
    halves = [abs(end - walk.top.value) for end in walk.ends if np.isfinite(end)]
    return all(
        old == new or abs(old - new) < 2 * _STEADY * np.mean(halves or [0])
        for old, new in zip(walk.ends, ends, strict=True)
    )
