"""Fit Niamey's three communities, print the card's tables and draw its figure: `python -m models.niamey.run`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

MODEL, SEEN = je.zoo.SIR(beta=2.0, gamma=365 / 13 / 26, population=20_001), je.Prevalence("I")  # per biweek
BASIC = ["beta", "cases.reporting"]


def fits_of(data):
    poisson = je.Problem(MODEL, je.ODE(), data, 0, {"cases": je.Poisson(SEEN, 0.2)}, BASIC)
    noisy = poisson.replace(
        observe={"cases": je.NegativeBinomial(SEEN, 10.0, 0.2)}, estimate=[*BASIC, "cases.dispersion"]
    )
    return {
        "least squares": je.least_squares(poisson),
        "Poisson": je.mle(poisson),
        "negative binomial": je.mle(noisy),
        "the same, with I(0)": je.mle(noisy.replace(estimate=[*noisy.estimate, "initial_infectious"])),
    }


def cell(fit, quantity, form, scale=lambda value: value):
    profile = je.profile(fit, quantity)
    value, low, high = (
        f"{scale(x):{form}}" if np.isfinite(x) else "open" for x in (profile.estimate, *profile.interval)
    )
    return f"{value} ({low} to {high})"


if __name__ == "__main__":
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    for ax, (community, rows) in zip(axes, je.datasets.load("niamey_measles_2003").groupby("community"), strict=True):
        fits = fits_of(data := rows.set_index("biweek"))
        table = je.aic_table(fits)
        for name, fit in fits.items():
            cells = cell(fit, "R0", ".3f"), cell(fit, "cases.reporting", ".3f"), f"{fit.loglik:.2f}"
            failed = ", ".join(check.name for check in fit.checks.failed)
            print(f"| {community} | {name} | {' | '.join(cells)} | {table.loc[name, 'delta_aic']:.1f} | {failed} |")
            ax.plot(data.index, fit.tree["fitted"]["cases"], label=name)
        print("log beta", cell(fits["Poisson"], "beta", ".6f", lambda beta: np.log(26 * beta / 20_001)))
        print("logit p", cell(fits["Poisson"], "cases.reporting", ".6f", lambda p: np.log(p / (1 - p))))
        ax.plot(data["cases"], "o", color="black", ms=3)
        ax.set(title=f"Community {community}", xlabel="biweek", ylabel="cases")
    axes[2].legend(frameon=False, fontsize="small")
    figure.savefig(Path(__file__).with_name("fits.png"), dpi=80)

    district = je.datasets.load("niamey_measles_weekly").set_index("week")["cases_district_1"].loc[:30]
    print(je.classic.chain_binomial(district, serial_interval=2))
