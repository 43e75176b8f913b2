"""Draw the leprosy card's figure and print its tables: `python -m models.leprosy.run [coverage]`."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import jaxepi as je
from models.trachoma.outbreaks import PROCESSES, YEAR, coverage, draw_runs, draw_surface, outbreaks, surface_of

TRUTH, WEEKS, ESTIMATE = je.zoo.Leprosy(), 8 * YEAR, ["beta", "detected"]
TIMES = np.arange(WEEKS + 1)


def estimation(path, problems):
    """The paper's figure 3."""
    figure, axes = plt.subplots(3, 2, figsize=(10, 9), layout="constrained")
    smooth = je.simulate(TRUTH, je.ODE(), TIMES).isel(replicate=0, drop=True).to_dataframe()
    for ax, table, title in zip(axes[0], (smooth, path), ("(a) ODE", "(b) One outbreak"), strict=True):
        ax.plot(TIMES / YEAR, table[list("SEIDR")], label=list("SEIDR"))
        ax.set(xlabel="year", ylabel="people", title=title)
    axes[0, 0].legend(frameon=False, ncols=2)
    inset = axes[0, 1].inset_axes([0.66, 0.42, 0.32, 0.22], title="D")
    inset.plot(TIMES / YEAR, path["D"], color="C3", lw=0.8)

    for (name, problem), column, letters in zip(problems.items(), axes[1:].T, ("ce", "df"), strict=True):
        surface = surface_of(problem)
        draw_surface(surface, TRUTH, column[0], f"({letters[0]}) From {name}")
        if name == "events":
            curves = surface.simulate(sets=60, times=TIMES).curves["I"]
        else:  # I was not observed, so it is no stream of this problem
            points = surface.support[ESTIMATE].sample(60, random_state=0).to_dict("records")
            curves = xr.concat(
                [je.simulate(TRUTH.replace(**each), je.ODE(), TIMES)["I"] for each in points], "replicate"
            )
        draw_runs(curves, path["I"], column[1], f"({letters[1]}) {type(PROCESSES[name]).__name__}, from {name}")
        print(f"mean RMSE of I: {np.sqrt(np.mean((curves.to_numpy() - path['I'].to_numpy()) ** 2, 1)).mean():.1f}")
    return figure


if __name__ == "__main__" and "coverage" in sys.argv:
    print(coverage(TRUTH, WEEKS, "D", ESTIMATE).round(3))
elif __name__ == "__main__":
    ((path, problems),) = outbreaks(TRUTH, WEEKS, "D", ESTIMATE)
    print(problems["events"].data["flow"].value_counts(), f"\nD peaks at {path['D'].max():g}")
    estimation(path, problems).savefig(Path(__file__).with_name("estimation.png"), dpi=72)
