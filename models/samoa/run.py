"""Run the Samoa study, print the card's table and draw its figures: `python -m models.samoa.run`."""

from pathlib import Path

import pandas as pd

import jaxepi as je
from jaxepi.results.plots import COLOURS, panels, time_axis
from jaxepi.study.stages import load_study

FOLDER = Path(__file__).parent
OBSERVED = pd.Series({"total_cases": 5707, "total_deaths": 83})


def by_cut_off(stage):
    """The forecast totals from the data up to each date, all to the same last day."""
    rows, end = {}, pd.Timestamp("2020-02-17")
    for until in pd.date_range("2019-11-23", "2019-12-17", freq="2D"):
        changes = {"until": until, "horizon": (end - until).days, "profile": [], "bootstrap": 0}
        fit = je.generalized_profiling(stage.problem, **stage.arguments | changes)
        rows[until] = fit.summary()["estimate"][OBSERVED.index].to_dict() | {"passed": fit.checks.passed}
    return pd.DataFrame.from_dict(rows, "index")


if __name__ == "__main__":
    stage = load_study(FOLDER).stages["forecast"]
    fit = stage.run({})
    print(fit)
    for name, figure in zip(("forecast", "breaks", "profiles"), fit.figures().values(), strict=True):
        figure.savefig(FOLDER / f"{name}.png", dpi=85)

    print(totals := by_cut_off(stage))
    cases = stage.problem.data["cumulative_cases"].dropna()
    peak = (cases.diff() / cases.index.diff().days).idxmax()
    figure, axes = panels(2)
    for (name, observed), ax in zip(OBSERVED.items(), axes, strict=True):
        ax.semilogy(totals[name], "o-", color=COLOURS[0], label="forecast")
        ax.axhline(observed, color="black", lw=1, label="observed")
        ax.axvline(peak, color=COLOURS[1], ls="--", label="peak of daily cases")
        time_axis(ax, totals.index, "last day of data")
        ax.set_ylabel(name)
    axes[0].legend(frameon=False)
    figure.savefig(FOLDER / "cut_off_samoa.png", dpi=85)
