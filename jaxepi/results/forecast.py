"""A forecast."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.errors import InputError
from jaxepi.problem.problem import Problem
from jaxepi.results import hub, layout, plots
from jaxepi.results.base import Result
from jaxepi.results.scores import HUB_QUANTILES, scores
from jaxepi.results.tables import by_element, time_text, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HISTORY = 6  # the data that a plot shows, in lengths of the forecast


def origin_group(labels: np.ndarray) -> xr.Dataset:
    """The group that holds the time of the last datum."""
    return xr.Dataset({"origin": ("end", labels)})


class Forecast(Result):
    """Draws of future data."""

    @property
    def origin(self) -> Any:
        """The time or date of the last datum that it knew."""
        return self._groups["origin"]["origin"].to_series().iloc[0]

    @property
    def draws(self) -> xr.Dataset:
        """Each stream's future data, by draw and time. `tree` also has their means, the paths and the parameters."""
        return self._groups["draws"].copy()

    @property
    def headline(self) -> str:
        """The forecast in one line."""
        last = max(each["time"].to_series().iloc[-1] for each in by_element(self.draws).values())
        period = f"from {time_text(self.origin)} to {time_text(last)}"
        return f"Forecast of {self._facts['model']} {period}: {self.draws.sizes['draw']} draws"

    def quantiles(self, levels: Any = HUB_QUANTILES) -> pd.DataFrame:
        """A column for each quantile, and a row for each stream and time."""
        tables = {
            name: each.quantile(np.ravel(levels), "draw").to_pandas().T for name, each in by_element(self.draws).items()
        }
        return pd.concat(tables, names=["stream"])

    def summary(self) -> pd.DataFrame:
        """The median of each future datum, with its central 50% and 95% intervals."""
        return self.quantiles(layout.QUANTILES).set_axis(["low", "25%", "median", "75%", "high"], axis=1)

    def score(self, data: Any) -> pd.DataFrame:
        """Score the forecast wherever later data have a value: CRPS, weighted interval score, PIT and coverage.

        Args:
            data: A table indexed by time with a column for each stream, a dict of Series, or a Problem.
        """
        if isinstance(data, Problem):
            data = {name: each.to_series() for name, each in by_element(layout.observed_data(data)).items()}
        data = data.to_frame() if isinstance(data, pd.Series) else data
        if not isinstance(data, pd.DataFrame | Mapping):
            raise InputError(f"`data` must be a DataFrame indexed by time, not {type(data).__name__}.")
        tables, generator, elements = {}, np.random.default_rng(0), by_element(self.draws)
        for name in [name for name in elements if name in data]:
            observed = _at_times(data[name], elements[name].indexes["time"], name)
            present = observed.notna().to_numpy()
            columns = scores(elements[name].to_numpy()[:, present], observed.to_numpy(float)[present], generator)
            tables[name] = pd.DataFrame(columns, observed.index[present])
        if not any(map(len, tables.values())):
            raise InputError(f"The data have no value for {', '.join(list(elements)[:10])} at any time forecast.")
        return pd.concat(tables, names=["stream"])

    def to_hubverse(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        location: str,
        targets: Mapping[str, str] | None = None,
        reference_date: Any = None,
    ) -> pd.DataFrame:
        """The 23 quantiles in the hubverse's model output format. It is also written as CSV, if given a `path`.

        Args:
            path: The file to write.
            location: The hub's code for the place, as text: "06".
            targets: The streams to export, each with the hub's name for it. By default all, under their own names.
            reference_date: The date from which horizons are counted, in rows. The default is the origin.
        """
        table = hub.model_output(self.quantiles(), location, targets, reference_date, self.origin)
        if path is not None:
            write_csv(table, path)
        return table

    def plot(self, ax: Any = None, data: Any = None) -> "Figure":
        """The recent data and the forecast's median, 50% and 95% intervals. Any later `data` are drawn as rings."""
        elements = dict(list(by_element(self.draws).items())[: plots.MOST_PANELS])
        observed = by_element(self._groups["observed_data"])
        figure, axes = plots.panels(len(elements), ax)
        for (name, draws), each in zip(elements.items(), axes, strict=True):
            times, past = draws.indexes["time"], observed[name].to_series()
            past = past.iloc[-max(_HISTORY * len(times), 30) :]
            plots.draw_bands(each, draws.quantile(layout.QUANTILES, "draw"), "forecast")
            if len(times) == 1:
                each.vlines(times, *draws.quantile([0.025, 0.975], "draw").to_numpy(), color=plots.COLOURS[0])
            each.plot(past, "o", color="black", ms=3.5, label="data")
            if data is not None and name in data:
                each.plot(_at_times(data[name], times, name), "o", color="black", mfc="white", ms=3.5, label="later")
            each.axvline(self.origin, color=plots.COLOURS[-1], lw=0.8, ls=":")
            plots.time_axis(each, times, self._facts["time_label"])
            each.set_ylabel(plots.literal(name))
        axes[0].legend(frameon=False, fontsize="small")
        return figure


def _at_times(series: pd.Series, times: pd.Index, name: str) -> pd.Series:
    """A series at `times`, allowing for rounding."""
    if (times.dtype.kind == "M") != (series.index.dtype.kind == "M") or not series.index.is_unique:
        kind = "dates" if times.dtype.kind == "M" else "numbers"
        raise InputError(f"The data for {name!r} must be indexed by distinct {kind}, like the forecast.")
    if times.dtype.kind == "M":
        return series.tz_localize(None).reindex(times)
    series = series.set_axis(series.index.astype(float)).sort_index()
    return series.reindex(times, method="nearest", tolerance=1e-9 * np.abs(times).max())
