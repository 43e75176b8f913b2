"""The one time grid: every time at which something is observed, opened or done."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.errors import InputError
from jaxepi.model.dependence import depends_on
from jaxepi.model.fields import at_time, on_device
from jaxepi.model.markov import MarkovModel, markov_step
from jaxepi.model.model import Model
from jaxepi.model.start import initial_state
from jaxepi.model.structure import Structure
from jaxepi.process.jumps import Jumps
from jaxepi.random.draw import Draw


class Interval(NamedTuple):
    """One row of the grid: the time from `start` to `end`, and which pulses fire at its end."""

    start: Any
    end: Any
    pulses: dict[str, Any]
    jumps: Jumps | None = None


class Grid(eqx.Module):
    """Consecutive intervals from t0. The first has no length if something happens at t0 itself.

    Attributes:
        intervals: An Interval of arrays, with an element for each row.
        jumps: The model's jumps in the period, or None if it has none.
    """

    intervals: Interval
    jumps: Jumps | None = eqx.field(static=True)

    @classmethod
    def covering(cls, model: Model, structure: Structure, t0: float, times: Iterable[np.ndarray]) -> Self:
        """The grid from `t0` through `times` and the model's pulses. Times equal but for rounding merge."""
        wanted = np.concatenate(list(times))
        last = float(wanted.max())
        slack = rounding_slack(t0, last)
        pulses = {
            name: _pulse_times(name, pulse.times, t0 - slack, last + slack, slack)
            for name, pulse in at_time(on_device(model), t0).interventions().items()
        }
        landings = _landings(model, t0, last) if structure.has_jumps else np.empty(0)
        ends = np.sort(np.clip(np.concatenate([wanted, landings[landings > t0 + slack], *pulses.values()]), t0, last))
        ends = ends[np.concatenate([[True], np.diff(ends) > slack])]
        starts = np.concatenate([[t0], ends[:-1]])
        fires = {name: np.isin(np.arange(ends.size), _rows(ends, each, slack)) for name, each in pulses.items()}
        return cls(Interval(starts, ends, fires), Jumps.of(model, t0, last) if structure.has_jumps else None)

    def __len__(self) -> int:
        return self.intervals.end.shape[0]

    def __getitem__(self, row: ArrayLike) -> Interval:
        interval = jax.tree.map(lambda column: jnp.asarray(column)[row], self.intervals)
        return interval._replace(jumps=self.jumps)

    @property
    def t0(self) -> Any:
        """When the initial state holds."""
        return self.intervals.start[0]

    @property
    def times(self) -> Any:
        """The end of each interval."""
        return self.intervals.end

    def with_times(self, extra: Array, own: bool = False) -> tuple["Grid", Array]:
        """In compiled code, the grid with more rows, and the row of each `extra` time, or of each of its `own`."""
        ends = jnp.append(self.times, extra)
        order = jnp.argsort(ends, stable=True)
        pulses = {name: jnp.pad(fires, (0, extra.size))[order] for name, fires in self.intervals.pulses.items()}
        intervals = Interval(jnp.append(self.t0, ends[order][:-1]), ends[order], pulses)
        rows = jnp.argsort(order)
        return Grid(intervals, self.jumps), rows[: len(self)] if own else rows[len(self) :]

    def rows_of(self, times: np.ndarray) -> np.ndarray:
        """The row that ends at each of `times`."""
        return _rows(self.times, times, rounding_slack(self.t0, self.times[-1]))


def rounding_slack(start: float, end: float) -> float:
    """How far apart two times of this period may be and still be the same moment."""
    return 1e-11 * (end - start) + 1e-13 * max(abs(start), abs(end))


def _landings(model: Model, t0: float, last: float) -> np.ndarray:
    """A MarkovModel has no rates to average over a step, so its jumps end rows, unless its time is discrete."""
    if not isinstance(model, MarkovModel) or not reads_its_step(model, t0):
        return np.empty(0)
    jumps = Jumps.for_steps(model, t0, last, 0.0)
    return np.empty(0) if jumps is None else jumps.known(model)


def reads_its_step(model: Model, t0: ArrayLike) -> bool:
    """Whether a MarkovModel's `step` reads `dt`."""
    model, t0 = on_device(model), jnp.asarray(t0, float)
    return depends_on(lambda dt: markov_step(model, t0, initial_state(model, t0), dt, Draw()), t0)


def _rows(ends: np.ndarray, times: np.ndarray, slack: float) -> np.ndarray:
    return np.searchsorted(ends, times + slack / 2, side="right").clip(1) - 1


def _pulse_times(name: str, given: Any, first: float, last: float, slack: float) -> np.ndarray:
    times = np.sort(np.ravel(given))
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise InputError(f"The times of the pulse {name!r} must be finite numbers in model time, not {given!r}.")
    if (repeated := times[1:][np.diff(times) <= slack]).size:
        raise InputError(f"The pulse {name!r} lists the time {repeated[0]:g} twice.")
    return times[(times >= first) & (times <= last)].astype(float)
