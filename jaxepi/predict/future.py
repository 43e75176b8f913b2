"""A problem continued past its data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.data.clock import Clock
from jaxepi.errors import InputError, require_between
from jaxepi.observe.events import Events
from jaxepi.observe.families import Binomial
from jaxepi.observe.projections import Incidence
from jaxepi.problem.problem import Problem
from jaxepi.process.grid import rounding_slack

MOST_NUMBERS = 2**28
"""The most numbers that the draws of one forecast may hold: 2 GiB."""
_EVENT_ROWS = 20


@dataclasses.dataclass(frozen=True)
class Future:
    """A problem with missing rows added, and the period to predict.

    Attributes:
        problem: The continued problem.
        origin: The time of the last datum.
        times: The times to predict, for each stream.
    """

    problem: Problem
    origin: float
    times: dict[str, np.ndarray]

    @classmethod
    def of(cls, problem: Problem, horizon: Any, times: Any, draws: int) -> "Future":
        """Continue each stream at its own spacing for `horizon`, or at `times`."""
        if (horizon is None) == (times is None):
            raise InputError("Give either `horizon`, a length of model time, or `times`, a list of times or dates.")
        clock, origin = problem.clock, origin_of(problem)
        slack = rounding_slack(problem.space.grid.t0, origin)
        wanted = None if times is None else np.unique(clock.to_model_time(np.atleast_1d(times), "`times`"))
        if wanted is not None and not (wanted.size and wanted[0] > origin + slack):
            raise InputError(f"`times` must all come after the last datum, {clock.phrase(origin)}.")
        end = wanted[-1] if wanted is not None else origin + require_between("horizon", horizon, 0, np.inf)
        shapes = problem.structure.compartments | problem.structure.counted
        most_rows = MOST_NUMBERS // (draws * sum(int(np.prod(shape)) for shape in shapes.values()))

        def continued(table: Any) -> Any:
            own = clock.to_model_time(table.index)
            table = table.set_axis(own)[own <= (end if wanted is None else origin) + slack].sort_index()
            later = _later(table.index.to_numpy(), end, problem, most_rows) if wanted is None else wanted
            _require_room(len(table) + later.size, most_rows)
            table = table.reindex(np.append(table.index, later))
            return table.set_axis(pd.Index(clock.to_labels(table.index), name=_index_name(problem)))

        if isinstance(problem.observe, Events):
            rows = np.append(origin, np.linspace(origin, end, _EVENT_ROWS + 1)[1:] if wanted is None else wanted)
            observe = {name: Binomial(Incidence(name)) for name in problem.structure.counted}
            data = pd.DataFrame(np.nan, pd.Index(clock.to_labels(rows), name="time"), list(observe))
            longer = problem.replace(data=data, observe=observe)
        elif isinstance(problem.data, Mapping):
            longer = problem.replace(data={name: continued(each) for name, each in problem.data.items()})
        else:
            longer = problem.replace(data=continued(problem.data))
        ahead = {name: each.times[each.times > origin + slack] for name, each in longer.schedules.items()}
        if not any(each.size for each in ahead.values()):
            raise InputError(
                f"No row of the data would fall within a `horizon` of {horizon:g}. It is a length of model time, "
                "not a number of rows."
            )
        return cls(longer, origin, {name: each for name, each in ahead.items() if each.size})

    @property
    def origin_row(self) -> int:
        """The row of the grid that ends at the origin."""
        return int(self.problem.space.grid.rows_of(np.array([self.origin]))[0])

    @property
    def all_times(self) -> np.ndarray:
        """The end of each row of the grid after the origin."""
        return self.problem.space.grid.times[self.origin_row + 1 :]


def origin_of(problem: Problem) -> float:
    """The time of the last datum. Missing rows after it belong to the future."""
    present = [
        each.times[~np.isnan(each.values).reshape(len(each.times), -1).all(1)] for each in problem.schedules.values()
    ]
    if not (times := np.concatenate(present)).size:
        raise InputError("Every row of the data is missing, so there is nothing to forecast from. Use `simulate`.")
    return float(times.max())


def _index_name(problem: Problem) -> Any:
    table = next(iter(problem.data.values())) if isinstance(problem.data, Mapping) else problem.data
    return table.index.name or "time"


def _later(times: np.ndarray, end: float, problem: Problem, most_rows: int) -> np.ndarray:
    """More rows up to `end`, at the usual spacing of the last few."""
    gaps = np.diff(np.append(problem.space.grid.t0, times))[-5:]
    if not (gaps > 0).any():
        raise InputError("One row at `t0` gives no spacing to continue. Give `times`.")
    step = np.sort(gaps[gaps > 0])[((gaps > 0).sum() - 1) // 2]
    _require_room(count := int((end - times[-1]) / step + 0.01), most_rows)
    later = _calendar_months(times[-5:], count + 1, problem.clock)
    return times[-1] + step * np.arange(1, count + 1) if later is None else later[later <= end + 0.1 * step]


def _calendar_months(times: np.ndarray, count: int, clock: Clock) -> np.ndarray | None:
    """Months, quarters and years differ in length, so they are continued on the calendar."""
    if clock.origin is None or times.size < 3:
        return None
    dates = pd.DatetimeIndex(clock.to_labels(times))
    (months, *others) = np.unique(np.diff(12 * dates.year + dates.month))
    if others or not months or not (dates.is_month_end.all() or dates.day.nunique() == 1):
        return None
    offset = pd.offsets.MonthEnd if dates.is_month_end.all() else lambda n: pd.DateOffset(months=n)
    return clock.to_model_time([dates[-1] + offset(int(months) * each) for each in range(1, count + 1)])


def _require_room(rows: int, most_rows: int) -> None:
    if rows > most_rows:
        raise InputError(
            f"These draws of {rows:,} rows would need more than {MOST_NUMBERS // 2**27} GiB. "
            f"Use fewer `draws`, or at most {most_rows:,} rows."
        )
