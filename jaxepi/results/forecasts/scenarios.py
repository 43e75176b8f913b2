"""Futures under several plans."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.results import plots
from jaxepi.results.base import Result
from jaxepi.results.tables import time_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxepi.results.plots import Panels

BASELINE = "baseline"


class Scenarios(Result):
    """The cases and the people infected under each plan, draw by draw."""

    @property
    def paths(self) -> xr.Dataset:
        """`cases` since the previous time and people `infected`, by draw, scenario and time.

        If a plan has a trigger, `triggered` says whether it is on. So does `<field>.is_on` for each of the model's.
        """
        return self._groups["paths"].copy()

    @property
    def outcomes(self) -> xr.Dataset:
        """Each draw's outcomes under each plan. Cases and peaks count from when the plans first differ.

        Elimination is fewer than one person infected from then to the end.
        """
        cases = self._groups.get("totals", self.paths.sum("time"))["cases"].copy()  # older files lack the totals
        infected = self.paths["infected"]
        averted = cases.sel(scenario=BASELINE, drop=True) - cases
        gone = infected.copy(data=np.logical_and.accumulate(infected.to_numpy()[..., ::-1] < 1, axis=-1)[..., ::-1])
        at_rows = {"peak_size": infected.max("time"), "peak_time": infected.idxmax("time")}  # all that older files have
        peaks = self._groups.get("peaks", at_rows)
        return xr.Dataset(
            {
                "cases": cases,
                "cases_averted": averted,
                "peak_size": peaks["peak_size"].copy(),
                "peak_time": peaks["peak_time"].copy(),
                "eliminated": gone.any("time"),
                "elimination_time": gone.idxmax("time").where(gone.any("time")),
            }
        )

    @property
    def headline(self) -> str:
        """The comparison in one line."""
        sizes = self.paths.sizes
        last = time_text(self.paths.indexes["time"][-1])
        return f"{sizes['scenario']} scenarios of {self._facts['model']} up to {last}: {sizes['draw']} draws of each"

    def summary(self) -> pd.DataFrame:
        """The median and central 95% interval of each outcome.

        `elimination_chance` is a share of the draws, with its Monte Carlo interval. The time of elimination is that
        among the draws in which it happens.
        """
        from scipy.stats import binomtest

        rows = {}
        outcomes = self.outcomes
        for plan in outcomes["scenario"].to_numpy().tolist():
            for name, values in outcomes.sel(scenario=plan).data_vars.items():
                draws = values.to_series().dropna()
                if name == "eliminated":
                    rows[plan, "elimination_chance"] = [
                        draws.mean(),
                        *binomtest(draws.sum(), draws.size).proportion_ci(),
                    ]
                else:
                    method = "nearest" if str(name).endswith("time") else "linear"
                    rows[plan, str(name)] = draws.quantile([0.5, 0.025, 0.975], method).tolist()
        index = pd.MultiIndex.from_tuples(list(rows), names=["scenario", "outcome"])
        return pd.DataFrame(list(rows.values()), index, ["median", "low", "high"])

    def plot(self, ax: "Panels" = None) -> "Figure":
        """The median and central 95% interval of the people infected, and of the cases so far."""
        curves = {"people infected": self.paths["infected"], "cumulative cases": self.paths["cases"].cumsum("time")}
        figure, axes = plots.panels(2, ax)
        for (label, draws), each in zip(curves.items(), axes, strict=True):
            times = draws["time"].to_numpy()
            bands = draws.quantile([0.025, 0.5, 0.975], "draw")
            for index, plan in enumerate(draws["scenario"].to_numpy()):
                low, median, high = bands.sel(scenario=plan).to_numpy()
                colour = plots.COLOURS[index % len(plots.COLOURS)]
                each.fill_between(times, low, high, color=colour, alpha=0.15, lw=0)
                each.plot(times, median, color=colour, label=plots.literal(plan))
            plots.time_axis(each, times, self._facts["time_label"])
            each.set_ylabel(label)
        axes[0].legend(frameon=False, fontsize="small")
        return figure
