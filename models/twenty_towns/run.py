"""Set the study's fit beside the published one, or fit the towns with some parameters shared.

For the first, run `jaxepi run models/twenty_towns --out results/twenty_towns` first.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

SHARED = ["sigma", "gamma", "alpha", "cohort"]

parser = argparse.ArgumentParser(description=__doc__)
task = parser.add_mutually_exclusive_group()
task.add_argument("fit", type=Path, nargs="?", default=Path("results/twenty_towns/fit.nc"), help="the study's fit")
task.add_argument("--shared", action="store_true", help=f"from the published estimates, share {', '.join(SHARED)}")
arguments = parser.parse_args()

if arguments.shared:
    panel = je.zoo.uk_measles_panel()
    common = {name: np.median(panel.params[name]) for name in SHARED}
    panel = panel.with_params({name: np.full(len(panel.problems), value) for name, value in common.items()})
    shared = je.mle(panel.replace(shared=SHARED), starts=1, particles=128)
    print(shared.headline, shared.summary().loc[SHARED], shared.checks, sep="\n")
    raise SystemExit

fit = je.load(arguments.fit)
published = je.datasets.load("uk_measles_he2010_mle").set_index("town")
table = fit.tree["places"].to_dataset().to_dataframe()
table = table.assign(published=published["loglik"], published_sd=published["loglik_sd"], r0=fit.params["r0"])
table["difference"] = table["loglik"] - table["published"]

print("| Town | Published (sd) | jaxepi (SE) | Difference | R0: published, jaxepi |\n" + "| --- " * 5 + "|")
for town, row in table.iterrows():
    print(
        f"| {town} | {row.published:.1f} ({row.published_sd:.2f}) | {row.loglik:.1f} ({row.loglik_se:.2f}) "
        f"| {row.difference:+.1f} | {published['r0'][town]:.0f}, {row.r0:.0f} |".replace("-", "−")
    )
total = table["published"].sum()
print(f"| All | {total:.1f} | {fit.loglik:.1f} ({fit.loglik_se:.1f}) | {fit.loglik - total:+.1f} | |".replace("-", "−"))
print(fit.checks)

figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
errors = 2 * np.hypot(table["loglik_se"], table["published_sd"])
ax.errorbar(table["difference"], table.index, xerr=errors, fmt="o", color="#0072B2")
ax.axvline(0, color="black", lw=0.8)
ax.set(xlabel="log-likelihood less the published one, ± 2 combined standard errors", ylim=(len(table) - 0.5, -0.5))
ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("differences.png"), dpi=100)
