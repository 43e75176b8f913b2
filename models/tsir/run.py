"""Fit TSIR to measles in 20 towns, print the card's tables and draw its figure."""

from pathlib import Path

import matplotlib.pyplot as plt

import jaxepi as je

HOLIDAYS = [(100, 115), (199, 252), (300, 308), (356, 7)]  # days of the year, from He, Ionides & King (2010)
LIKE_TSIR = {
    "linear": {"reconstruction": "linear"},
    "spline": {},
    "spline, Poisson": {"family": "poisson"},
    "linear, fixed": {"reconstruction": "linear", "alpha": 0.97, "susceptible_fraction": 0.035},
}

# Each town's last row covers only one week. It is kept for the comparison, since tsiR keeps it.
towns = je.datasets.load("uk_measles_biweekly").set_index("time")
for name, options in LIKE_TSIR.items():
    fit = je.classic.tsir(towns[towns["town"] == "London"], align="row", **options)
    print(
        f"{name}: alpha {fit.alpha.value:.5f}, rho {(1 / fit.reconstruction['reporting']).mean():.4f}, "
        f"mean susceptible {fit.mean_susceptible.value:.0f}, mean beta {fit.beta['estimate'].mean():.4g}"
    )

places = je.classic.tsir_by_place(towns[towns.index < towns.index.max()], "town")
print("| Town | α | Fraction reported | S̄ | Failed checks |\n| --- | --- | --- | --- | --- |")
for town, fit in places.fits.items():
    cells = [
        f"{each.value:{form}} ({each.interval[0]:{form}} to {each.interval[1]:{form}})"
        for each, form in [(fit.alpha, ".2f"), (fit.reporting, ".2f"), (fit.mean_susceptible, ",.0f")]
    ]
    print(f"| {town} | {' | '.join(cells)} | {', '.join(check.name for check in fit.checks.failed)} |")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
places.fits["London"].plot(left, holidays=HOLIDAYS)
places.plot(right, holidays=HOLIDAYS)
left.set_title("London, with 95% intervals")
right.set_title("20 towns, mean-centred")
figure.savefig(Path(__file__).with_name("seasons.png"), dpi=90)
