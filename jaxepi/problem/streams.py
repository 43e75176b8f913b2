"""Checking users' data, and laying each stream on the time grid."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpyro.distributions import constraints

from jaxepi.data.clock import Clock
from jaxepi.errors import InputError, JaxepiWarning, unknown_name
from jaxepi.model.fields import at_time, on_device, with_arrays
from jaxepi.model.model import Model
from jaxepi.model.structure import Structure, check_coverage
from jaxepi.observe.families import Observation
from jaxepi.observe.projections import Incidence
from jaxepi.observe.stream import Stream
from jaxepi.problem.arguments import check_observe
from jaxepi.problem.state_space import StateSpace
from jaxepi.process.base import Process
from jaxepi.process.grid import Grid, rounding_slack
from jaxepi.process.simulate import check_start, prepare

_SUSPICIOUS_WINDOW = 1.5  # times the longest later window
_TIME_COLUMNS = ("time", "t", "date", "day", "week", "biweek", "month", "year")


class Schedule(NamedTuple):
    """A stream's rows in model time, their values, and when its count opens, if the user said."""

    times: np.ndarray
    values: np.ndarray
    opens: np.ndarray


def stream_space(
    model: Model, process: Process, data: Any, observe: Any, clock: Clock, t0: float
) -> tuple[StateSpace, Structure, dict[str, Schedule]]:
    """Check the model and the data against each other, and put both on one grid."""
    check_observe(observe)
    schedules = {name: schedule_of(name, column(data, name), family, clock, t0) for name, family in observe.items()}
    model, process, structure = prepare(model, process, t0, max(each.times[-1] for each in schedules.values()))
    check_start(model, process, t0)
    families = with_arrays(dict(observe))
    for name, family in families.items():
        family.projection.check(structure, f"in the stream {name!r}")
        check_coverage({name: family}, schedules[name].times[0], schedules[name].times[-1])
        check_values(name, schedules[name], family, clock, t0)
    times = [each for schedule in schedules.values() for each in (schedule.times, schedule.opens)]
    grid = Grid.covering(model, structure, t0, times)
    streams = {name: lay_on_grid(schedules[name], families[name], grid) for name in schedules}
    return StateSpace(model, process, grid, streams), structure, schedules


def column(data: Any, name: str) -> pd.Series:
    """A stream's data, from a DataFrame or from a dict of Series."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame | Mapping):
        raise InputError(
            f"`data` must be a pandas DataFrame indexed by time, or a dict of Series, not {type(data).__name__}."
        )
    if name not in data:
        raise unknown_name("column", name, list(data), "in `observe`")
    series = data[name]
    if isinstance(series, pd.DataFrame):
        raise InputError(f"The data has more than one column called {name!r}.")
    if not isinstance(series, pd.Series) or isinstance(series.index, pd.MultiIndex):
        raise InputError(f"The data for {name!r} must be a pandas Series indexed by time alone.")
    if isinstance(data, pd.DataFrame) and data.index.name is None and data.index.equals(pd.RangeIndex(len(data))):
        for label in data:
            if str(label).strip().casefold() in _TIME_COLUMNS:
                raise InputError(
                    f"The data's index is just its row numbers, not the times in {label!r}. "
                    f"Use `data.set_index({label!r})`."
                )
    return series


def schedule_of(name: str, series: pd.Series, family: Observation, clock: Clock, t0: float) -> Schedule:
    """A stream's rows in order of time, after refusing any that cannot be."""
    if series.empty:
        raise InputError(f"The data for {name!r} has no rows.")
    times = clock.to_model_time(series.index, f"The index of {name!r}")
    order = np.argsort(times, kind="stable")
    times, cells = times[order], series.iloc[order]
    slack = rounding_slack(t0, max(t0, times[-1]))
    if times[0] < t0 - slack:
        raise InputError(
            f"{name!r} has a row {clock.phrase(times[0])}, before t0 ({clock.phrase(t0)[3:]}). "
            "Start earlier, or drop it."
        )
    if (repeated := times[1:][np.diff(times) <= slack]).size:
        raise InputError(f"{name!r} has more than one row {clock.phrase(repeated[0])}. Keep one, or add them up.")
    if cells.dtype.kind in "mMc":
        raise InputError(f"{name!r} must hold numbers, not {cells.dtype}.")
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    for row in np.flatnonzero(~np.isfinite(values) & cells.notna().to_numpy())[:1]:
        raise InputError(f"{name!r} is {cells.iloc[row]!r} {clock.phrase(times[row])}, which is not a finite number.")
    since = getattr(family.projection, "since", None)
    opens = np.empty(0) if since is None else clock.to_model_time([since], f"`since` of {name!r}")
    if opens.size and not t0 - slack <= opens[0] <= times[0]:
        raise InputError(
            f"`since` of {name!r} must lie between t0 and its first row, {clock.phrase(times[0])}, "
            f"not {clock.phrase(opens[0])}."
        )
    return Schedule(times, values, opens)


def check_values(name: str, schedule: Schedule, family: Observation, clock: Clock, t0: float) -> None:
    """Refuse data that the observation model can never produce, and warn of too long a first window."""
    times, values, opens = schedule
    distribution = at_time(on_device(family), t0).given(np.array(1.0))
    support, kind, present = distribution.support, type(family).__name__, ~np.isnan(values)
    if distribution.shape():
        raise InputError(
            f"{name!r} has one datum in each row, but its {kind} has shape {distribution.shape()}. "
            "Give each of its parameters as one number, or as a Covariate to vary it in time."
        )
    if support.is_discrete:
        causes = {"negative": values < 0, "not a whole number": present & (values % 1 != 0)}
    else:
        causes = {} if support is constraints.real else {"out of range": present & ~np.asarray(support(values))}
    for cause, bad in causes.items():
        for row in np.flatnonzero(bad)[:1]:
            raise InputError(
                f"{name!r} is {values[row]:.10g} {clock.phrase(times[row])}, which is {cause}, so {kind} "
                "cannot explain it. Correct it, mark it as missing, or choose another family such as Normal."
            )
    if not family.projection.counted:
        return
    first_window = times[0] - (opens[0] if opens.size else t0)
    is_incidence = isinstance(family.projection, Incidence)
    just_begun = first_window <= rounding_slack(t0, times[-1])
    if just_begun and values[0] > 0 and (is_incidence or support.is_discrete):
        raise InputError(
            f"{name!r} is {values[0]:g} {clock.phrase(times[0])}, when counting has only just begun. "
            "Set `t0` (and `since`) earlier, to when that row's count began."
        )
    is_long = times.size > 1 and first_window > _SUSPICIOUS_WINDOW * np.diff(times).max()
    if is_long and is_incidence and not opens.size and present[0]:
        warnings.warn(
            f"The first row of {name!r} is compared with everything since t0, a window "
            f"{first_window / (times[1] - times[0]):.3g} times as long as the next. "
            "Say when it opens, with `Incidence(..., since=...)`.",
            JaxepiWarning,
            stacklevel=6,
        )


def lay_on_grid(schedule: Schedule, family: Observation, grid: Grid) -> Stream:
    """The stream with a value and a reset flag for every row of the grid."""
    values, resets = np.full(len(grid), np.nan), np.zeros(len(grid), bool)
    values[grid.rows_of(schedule.times)] = schedule.values
    resets[grid.rows_of(schedule.opens)] = True
    if isinstance(family.projection, Incidence):
        resets[grid.rows_of(schedule.times)] = True
    return Stream(family, values, resets)
