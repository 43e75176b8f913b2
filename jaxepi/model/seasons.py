"""The basic reproduction number under periodic forcing (Bacaër & Guernaoui 2006).

It is the number by which transmission must be divided for infection to neither grow nor shrink over a whole cycle
(Wang & Zhao 2008).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxepi.aliases import PyTree
from jaxepi.model.replay import Operand, Tracked, applied, replay, value_of

_SLICES = 128  # of a cycle, over each of which the rates are averaged
_READINGS = 16  # in a slice
_DOUBLINGS = 16  # a slice has at most 2 to the power of this many steps
_FAR = 5040.0  # a time over which whole days, weeks and months keep pace with the clock
_MISFIT = 0.01  # the share of the longest cycle by which a whole number of each other may miss it
_SQUARINGS = 44  # the error in the logarithm of the radius is about 2 to the minus this

Matrices = Callable[[Array], tuple[Array, Array]]
"""From a time to the rates at which the infected arise, and those at which they move on and leave."""


class _Later(NamedTuple):
    """A value as it is at the later time, and the input of a `floor` that it came from."""

    value: Array
    floored: Array | None = None


def in_season(function: Callable[[Array], PyTree], t0: Array, t: Array) -> tuple[PyTree, Array]:
    """`function` with its cycles as they are at `t` and all else as at `t0`; and the turns that each cycle has made.

    A cycle is a sine, a cosine or a remainder of the time.
    """
    turns = [jnp.zeros(0)]

    def rule(equation: JaxprEqn, given: list[Operand]) -> Sequence[Operand]:
        name = equation.primitive.name
        twins = [each.twin if isinstance(each, Tracked) else _Later(each) for each in given]
        inputs = [each.value for each in twins]
        later = applied(equation, inputs)
        floored = inputs[0] if name == "floor" else next((each[1] for each in twins if each[1] is not None), None)
        if name in ("sin", "cos", "rem"):
            turns.append(jnp.ravel(inputs[0] / (inputs[1] if name == "rem" else 2 * np.pi)))
            return later
        if name == "sub" and isinstance(given[0], Tracked) and twins[0].floored is None and floored is not None:
            turns.append(jnp.ravel(floored))
            return later
        held = applied(equation, list(map(value_of, given)))
        return [Tracked(then, _Later(now, floored)) for then, now in zip(held, later, strict=True)]

    found = replay(lambda given: function(given["t"]), {"t": Tracked(t0, _Later(t))}, rule)
    return jax.tree.map(value_of, found, is_leaf=lambda node: isinstance(node, Tracked)), jnp.concatenate(turns)


def period_of(function: Callable[[Array], PyTree], t0: Array) -> Array | None:
    """The length of the cycle in a function of time: None if it has none, and NaN if its cycles have none in common."""
    turns = jax.vmap(lambda t: in_season(function, t0, t)[1])(t0 + _FAR * np.arange(3))
    if not turns.size:
        return None
    speeds, again = jnp.abs(jnp.diff(turns, axis=0)) / _FAR
    slowest = jnp.where(speeds > 0, speeds, jnp.inf).min()
    period = 1 / jnp.where(slowest < jnp.inf, slowest, 1.0)
    cycles = speeds * period
    fits = (jnp.abs(cycles - jnp.round(cycles)) <= _MISFIT * cycles) & (jnp.abs(again - speeds) <= 1e-2 * speeds)
    return jnp.where(fits.all(), period, jnp.nan)


def periodic_radius(matrices: Matrices, t0: Array, period: Array, dt: Array | None) -> Array:
    """R0 over a cycle, for a process in continuous time or in steps of `dt`."""
    most = _SLICES * 2.0**_DOUBLINGS
    steps = jnp.asarray(most) if dt is None else jnp.clip(jnp.round(period / dt), 1, most - _SLICES)
    step = period / steps if dt is None else jnp.maximum(dt, period / most)
    edges = jnp.floor(steps * np.arange(_SLICES + 1) / _SLICES)
    counts = jnp.diff(edges)

    def mean_over(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = (bounds[0] + bounds[1] * (np.arange(_READINGS) + 0.5) / _READINGS) / steps
        readings = jax.vmap(lambda t: in_season(matrices, t0, t)[0])(period * (jnp.floor(t0 / period) + shares))
        return jax.tree.map(lambda each: each.mean(0), readings)

    gains, losses = lax.map(mean_over, (edges[:-1], counts))
    identity = jnp.eye(gains.shape[-1])

    def log_growth(log_radius: Array) -> Array:
        change = step * (gains * jnp.exp(-log_radius) - losses)
        # An implicit step is never negative, however stiff the model.
        one_step = jnp.linalg.inv(identity - change) if dt is None else identity + change

        def carried(product: Array, matrix: Array) -> tuple[Array, Array]:
            product = matrix @ product
            return product / product.sum(), jnp.log(product.sum())

        cycle, logs = lax.scan(carried, identity, _powers(one_step, counts.astype(int)))
        return logs.sum() + jnp.log(spectral_radius(cycle))

    mean_gains, mean_losses = (jnp.tensordot(counts, each, 1) for each in (gains, losses))
    averaged = spectral_radius(mean_gains @ jnp.linalg.inv(mean_losses))
    is_usual = (averaged > 0) & (averaged < jnp.inf)
    first = lax.stop_gradient(jnp.log(jnp.where(is_usual, averaged, 1.0)))
    root = lax.custom_root(log_growth, first, _newton, lambda slope, value: value / slope(jnp.ones(())))
    return jnp.where(is_usual, jnp.exp(root), averaged)


def _powers(matrices: Array, exponents: Array) -> Array:
    """Each matrix to its own whole power, by repeated squaring."""

    def double(carry: tuple[Array, Array], digit: Array) -> tuple[tuple[Array, Array], None]:
        power, result = carry
        result = jnp.where(((exponents >> digit) & 1)[:, None, None] > 0, result @ power, result)
        return (jnp.where((exponents >> digit)[:, None, None] > 1, power @ power, power), result), None

    identities = jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape)
    return lax.scan(double, (matrices, identities), jnp.arange(_DOUBLINGS + 1))[0][1]


def _newton(function: Callable[[Array], Array], first: Array) -> Array:
    """The root of a function that falls and is convex, as the log of a spectral radius is (Kingman 1961); or NaN."""

    def closer(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, slope = jax.jvp(function, (carry[0],), (jnp.ones(()),))
        change = jnp.clip(value / jnp.maximum(-slope, 1e-100), -1, 1)
        return carry[0] + change, jnp.abs(change), carry[2] + 1

    start = first, jnp.ones(()), jnp.zeros((), int)
    root, change, _ = lax.while_loop(lambda carry: (carry[1] > 1e-6) & (carry[2] < 50), closer, start)
    return jnp.where(change <= 1e-6, root, jnp.nan)


def spectral_radius(matrix: Array) -> Array:
    """Of a matrix with no negative entries, or else NaN, by Gelfand's formula.

    Repeated squaring has derivatives of every order, and is not troubled by the tied eigenvalues of a vector's cycle.
    """

    def square(power: Array, weight: PyTree) -> tuple[Array, tuple[Array, Array]]:
        norm = power.sum()
        safe = jnp.where(norm == 0, 1.0, norm)
        return (power / safe) @ (power / safe), (weight * jnp.log(safe), norm == 0)

    # Each power is rescaled so as not to overflow. The k-th scale is then squared onwards, so it counts 2⁻ᵏ.
    logs, vanished = lax.scan(square, matrix, 0.5 ** np.arange(_SQUARINGS))[1]
    radius = jnp.where(vanished.any(), 0.0, jnp.exp(logs.sum()))
    return jnp.where(matrix.min() < -1e-9 * jnp.abs(matrix).max(), jnp.nan, radius)
