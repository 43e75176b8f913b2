"""The highest point of a path, wherever it falls between the times that are recorded."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.model.fields import without_gradient
from jaxepi.model.model import Compartments, Model
from jaxepi.model.routes import current_flows, total_rates, transfer
from jaxepi.model.switches import switches_of
from jaxepi.process.base import Move, SteppedProcess, StochasticProcess, flow_seed
from jaxepi.process.gillespie import Gillespie, Race, Standing
from jaxepi.process.grid import Grid, Interval
from jaxepi.process.jumps import time_nudge
from jaxepi.process.ode import ODE
from jaxepi.random.seeds import Seed

_POINTS = 64  # of each look, which narrows the search to two gaps between them
_LOOKS = 3

Height = Callable[[Model, Array, Compartments], Array]
"""One number from a model, a time and the compartments then."""


class Peak(NamedTuple):
    """When a path is highest, and how high."""

    time: Array
    height: Array

    def then(self, time: Array, height: Array) -> "Peak":
        """The higher of this and a later point; of equals, the earlier."""
        is_higher = height > self.height
        return Peak(jnp.where(is_higher, time, self.time), jnp.where(is_higher, height, self.height))


class Summit(NamedTuple):
    """An ODE's peak, the two times that enclose it, and the height at the end of the run."""

    peak: Peak
    bracket: Array
    last: Array


def summit_of(ode: ODE, model: Model, grid: Grid, height: Height, start: Array | float) -> Summit:
    """The highest point from `start` on. It has no gradient: see `peak_time`.

    Both sides of every pulse and jump are looked at, since a peak is often cut off by one.
    """
    ode, model = without_gradient((ode, model))
    end = grid.times[-1]
    nudge = 8 * time_nudge(grid.t0, end)
    jumps = _jumps(model, grid)
    fixed = jnp.concatenate([jumps - nudge, jumps + nudge, grid.times - nudge if grid.intervals.pulses else jumps[:0]])

    def look(bracket: Array, _: None) -> tuple[Array, tuple[Peak, Array]]:
        extra = jnp.append(fixed, jnp.linspace(bracket[0], bracket[1], _POINTS))
        finer, _rows = grid.with_times(extra.clip(start, end))
        times = finer.times
        compartments = ode.path(model, finer, None, ()).compartments
        heights = jax.vmap(lambda *point: height(model, *point))(times, compartments)
        best = jnp.where((times >= bracket[0]) & (times <= bracket[1]), heights, -jnp.inf).argmax()
        before = jnp.where(times < times[best] - 2 * nudge, times, start).max().clip(start)
        after = jnp.where(times > times[best] + 2 * nudge, times, end).min()
        return jnp.stack([before, after]), (Peak(times[best], heights[best]), heights[-1])

    bracket, (peaks, lasts) = lax.scan(look, jnp.stack([jnp.asarray(start, float), end]), length=_LOOKS)
    return Summit(Peak(peaks.time[-1], peaks.height[-1]), bracket, lasts[-1])


def peak_time(ode: ODE, model: Model, grid: Grid, height: Height, summit: Summit) -> Array:
    """The time of a summit, precisely and with its gradient: that of a jump, a pulse, a switch or a smooth top."""
    finer, rows = grid.with_times(summit.bracket)
    path = ode.path(model, finer, None, ()).compartments
    low, high = summit.bracket

    def rates_of_change(time: Array, sizes: Compartments) -> tuple[Array, Array, Array, Array]:
        flows = current_flows(model, time, sizes)
        tangents = (jnp.ones(()), transfer(jax.tree.map(jnp.zeros_like, sizes), flows, total_rates(flows, sizes)))
        slope = jax.jvp(lambda *point: height(model, *point), (time, sizes), tangents)[1]
        switches, speeds = jax.jvp(lambda *point: switches_of(model, *point), (time, sizes), tangents)
        return slope, *switches, speeds.levels

    (rise, fall), levels, modes, speeds = jax.vmap(rates_of_change)(summit.bracket, {n: path[n][rows] for n in path})
    is_smooth = (rise >= 0) & (fall <= 0) & (rise > fall)
    time = jnp.where(is_smooth, low + (high - low) * rise / jnp.where(is_smooth, rise - fall, 1.0), summit.peak.time)

    is_switched = (modes[0] != modes[1]) & (speeds[0] != 0)
    switched = low - levels[0] / lax.stop_gradient(jnp.where(is_switched, speeds[0], 1.0))
    jumps = _jumps(model, grid)
    is_pulse = jnp.any(jnp.array([*grid.intervals.pulses.values(), np.zeros(len(grid), bool)]), 0)
    moments = jnp.concatenate([jumps, grid.times, switched, time[None]])
    is_real = jnp.concatenate([jnp.ones(jumps.size, bool), is_pulse, is_switched, jnp.ones(1, bool)])
    is_inside = (moments >= low) & (moments <= high)
    return moments[(is_real & is_inside).at[-1].set(True).argmax()]


def _jumps(model: Model, grid: Grid) -> Array:
    return jnp.zeros(0) if grid.jumps is None else grid.jumps.times(model)


def advance_with_peak(
    process: StochasticProcess,
    model: Model,
    compartments: Compartments,
    interval: Interval,
    seed: Seed,
    height: Height,
    peak: Peak,
) -> tuple[Move, Peak]:
    """The move that `process.advance` makes, and `peak` carried over each of its steps or events."""
    start = interval.start
    end = interval.end
    if isinstance(process, SteppedProcess):
        steps = process.steps(end - start)

        def step(index: Array, carry: tuple[Move, Peak]) -> tuple[Move, Peak]:
            move = process.step(model, carry[0], start, end, index, flow_seed(seed))[0]
            time = start + (end - start) * (index + 1) / steps
            return move, carry[1].then(time, height(model, time, move.compartments))

        move, peak = lax.fori_loop(0, steps, step, (process.unmoved(model, compartments, start), peak))
    elif isinstance(process, Gillespie):
        race = Race(model, compartments, interval, flow_seed(seed), process.max_events)

        def attempt(carry: tuple[Standing, Peak]) -> tuple[Standing, Peak]:
            standing = race.attempt(carry[0])
            return standing, carry[1].then(standing.time, height(model, standing.time, race.sizes(standing)))

        last, peak = lax.while_loop(lambda carry: race.is_running(carry[0]), attempt, (race.first(), peak))
        move = race.result(last)
    else:
        move = process.flow_over(model, compartments, interval, flow_seed(seed))
        peak = peak.then(end, height(model, end, move.compartments))
    move = process.pulse(model, move, interval, seed)
    return move, peak.then(end, height(model, end, move.compartments))
