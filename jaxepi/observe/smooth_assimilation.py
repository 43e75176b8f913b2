"""What one datum says of some real numbers whose joint mean and covariance are known, for any observation family.

The first is what the stream sees, and the others are its family's latent fields. They are taken as normal, but for a
first that is positive, which is log-normal. Gauss-Hermite points, moved to where the datum puts the mass, then sum
the family's own density (Naylor & Smith 1982).
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SEARCH_NODES = 3
_NODES = (9, 5, 4)  # on each axis, for one, two, and more numbers
_NEWTON_STEPS = 6
_LONGEST_STEP = 4.0  # prior standard deviations
_NARROW = 0.1  # of the prior: the width at which the search from the datum starts
_UNLIKELY = -1e4  # the score of a datum that no point explains
_STEADY = 1e-10  # a relative variance, added so that a number that is known exactly still has a scale

LogDensity = Callable[[Array], Array]
"""The log density of the datum for one vector of the numbers."""


class Parabolas(NamedTuple):
    """Parabolas whose sum stands in for a datum's log density, near where the datum puts the numbers.

    Attributes:
        axes: For each, the combination of the numbers in which it is one.
        centre: That combination's value there.
        slope: The parabola's slope at its centre.
        precision: Minus its second derivative. It is never negative.
    """

    axes: Array
    centre: Array
    slope: Array
    precision: Array


class SmoothEvidence(NamedTuple):
    """A datum's verdict on some numbers, in coordinates in which they had mean 0 and the identity as covariance.

    Attributes:
        log_likelihood: The datum's log density, given the earlier data.
        whiten: From the numbers, less their earlier mean, to those coordinates.
        mean: Their mean there, given the datum too.
        covariance: Their covariance there, likewise.
        parabolas: What a smoother needs of the datum.
    """

    log_likelihood: Array
    whiten: Array
    mean: Array
    covariance: Array
    parabolas: Parabolas


def assimilate_smooth(
    log_density: LogDensity, mean: Array, covariance: Array, implied: Array, is_positive: bool
) -> SmoothEvidence:
    """Weigh some numbers against a datum, which alone would put the first near `implied`."""
    size = len(mean)
    is_first = np.arange(size) == 0
    if is_positive:
        mean = mean.at[0].set(jnp.maximum(mean[0], 0.0) + 1e-30 + 1e-6 * jnp.sqrt(jnp.abs(covariance[0, 0]) + 1e-60))
    floor = _STEADY * (mean**2 + np.where(is_first, 1e-40 if is_positive else 1e-12, 1.0))
    variances = jnp.diag(covariance)
    covariance = covariance + jnp.diag(floor + jnp.maximum(variances, 0.0) * (1 + 1e-8) - variances)
    centre = mean
    spread = covariance
    if is_positive:
        log_variance = jnp.log1p(covariance[0, 0] / mean[0] ** 2)
        scale = jnp.where(is_first, jnp.sqrt(log_variance / covariance[0, 0]), 1.0)  # correlations are kept
        centre = mean.at[0].set(jnp.log(mean[0]) - log_variance / 2)
        spread = covariance * jnp.outer(scale, scale)
        implied = jnp.log(jnp.maximum(implied, 1e-3 * mean[0]))
    root = _cholesky(spread)

    def numbers(points: Array) -> Array:
        values = centre + (points[:, None, :] * root).sum(-1)
        return values.at[:, 0].set(jnp.exp(values[:, 0])) if is_positive else values

    def scores(points: Array) -> Array:
        return jax.vmap(log_density)(numbers(points))

    at_datum = jnp.clip((implied - centre[0]) / root[0, 0], -30, 30) * is_first
    middle, shape = _summit(lambda points: lax.stop_gradient(scores(points)), lax.stop_gradient(at_datum))
    nodes, weights = _rule(size, _NODES[min(size, len(_NODES)) - 1])
    points = middle + (nodes[:, None, :] * shape).sum(-1)
    # An impossible point is scored at the summit, since a NaN there would reach the gradient.
    possible = lax.stop_gradient(scores(points)) > -jnp.inf
    log_joint = jnp.where(possible, scores(jnp.where(possible[:, None], points, middle)), _UNLIKELY)
    # The rule's weights hold a standard normal at the nodes: swap that for the prior at the moved points.
    log_joint += np.log(weights) + ((nodes**2).sum(1) - (points**2).sum(1)) / 2 + _log_volume(shape)
    log_likelihood = jax.nn.logsumexp(log_joint)
    shares = jnp.exp(log_joint - log_likelihood)

    whiten = _inverse_lower(_cholesky(covariance))
    whitened = ((numbers(points) - mean)[:, None, :] * whiten).sum(-1)
    parabolas = _parabolas(*lax.stop_gradient((points, shares, centre, root)), is_first & is_positive)
    return SmoothEvidence(log_likelihood, whiten, *_moments(whitened, shares), parabolas)


def _moments(points: Array, shares: Array) -> tuple[Array, Array]:
    mean = (shares[:, None] * points).sum(0)
    gaps = points - mean
    return mean, (shares[:, None, None] * gaps[:, None] * gaps[..., None]).sum(0)


def _parabolas(points: Array, shares: Array, centre: Array, root: Array, is_log: np.ndarray) -> Parabolas:
    """Those that turn a standard normal into these weighted points, each of which stands for centre + root · point.

    They are found where the numbers are normal. On its natural scale, a high datum widens a log-normal number, and no
    parabola does that.
    """
    mean, covariance = _moments(points, shares)
    variances, directions = _eigen(covariance)
    middle = centre + (root * mean).sum(1)
    stretch = jnp.exp(jnp.where(is_log, middle, 0.0))
    axes = _times(directions.T, _inverse_lower(root)) / stretch
    precision = jnp.maximum(1 / jnp.maximum(variances, 1e-12) - 1, 0.0)
    return Parabolas(axes, (axes * jnp.where(is_log, stretch, middle)).sum(1), (directions.T * mean).sum(1), precision)


def _summit(scores: Callable[[Array], Array], at_datum: Array) -> tuple[Array, Array]:
    """Roughly where a standard normal lies given the datum, and a root of its covariance.

    Newton's method climbs from the prediction and from the datum, with slopes and bends averaged over the present
    guess, and the end with more mass wins: heavy tails ignore an outlier.
    """
    size = len(at_datum)
    nodes, weights = _rule(size, _SEARCH_NODES)
    bends = nodes[:, None] * nodes[..., None] - np.eye(size)

    def improve(guess: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        middle, shape = guess
        values = scores(middle + (nodes[:, None, :] * shape).sum(-1))
        possible = values > -jnp.inf
        worst = jnp.where(possible.any(), jnp.where(possible, values, jnp.inf).min(), _UNLIKELY)
        values = jnp.where(possible, values, worst - 10)
        level = (weights * values).sum()
        centred = weights * (values - level)
        # By Stein's identity, E[z f] and E[(zzᵀ − I) f] are f's mean slope and bend, so a family needs no derivative.
        slope = (centred[:, None] * nodes).sum(0) - (shape.T * middle).sum(1)
        bent, axes = _eigen(-(centred[:, None, None] * bends).sum(0))
        # Where a heavy tail bends the wrong way, only the prior's precision counts, so the step still climbs.
        precision = _times(axes * jnp.maximum(bent, 0.0), axes.T) + _times(shape.T, shape)
        sharpness, axes = _eigen(precision)
        shape = _times(shape, axes) / jnp.sqrt(sharpness)
        step = (shape * ((axes.T * slope).sum(1) / jnp.sqrt(sharpness))).sum(1)
        mass = level - (middle**2).sum() / 2 + _log_volume(shape)
        return (middle + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), shape), mass

    def climb(middle: Array, width: Array) -> tuple[tuple[Array, Array], Array]:
        end, masses = lax.scan(improve, (middle, width * jnp.eye(size)), length=_NEWTON_STEPS)
        return end, jnp.nan_to_num(masses[-1], nan=-jnp.inf)

    starts = jnp.stack([jnp.zeros_like(at_datum), at_datum])
    (middles, shapes), masses = jax.vmap(climb)(starts, jnp.array([1.0, _NARROW]))
    heeds_datum = masses[1] > masses[0]
    return jnp.where(heeds_datum, middles[1], middles[0]), jnp.where(heeds_datum, shapes[1], shapes[0])


@functools.cache
def _rule(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of a product rule for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    chosen = np.array(list(itertools.product(range(count), repeat=size)))
    return nodes[chosen], (weights / weights.sum())[chosen].prod(1)


# One number is the usual case, and for it a call to LAPACK would cost more than all the rest.


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a small symmetric matrix."""
    return (matrix[0], jnp.ones((1, 1))) if len(matrix) == 1 else tuple(jnp.linalg.eigh(matrix))


def _cholesky(matrix: Array) -> Array:
    return jnp.sqrt(matrix) if len(matrix) == 1 else jnp.linalg.cholesky(matrix)


def _inverse_lower(root: Array) -> Array:
    return 1 / root if len(root) == 1 else jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)


def _log_volume(root: Array) -> Array:
    return jnp.log(jnp.abs(root[0, 0])) if len(root) == 1 else jnp.linalg.slogdet(root)[1]


def _times(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right).sum(1)
