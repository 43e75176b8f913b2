"""Filter He, Ionides & King's 20 towns as one panel, and print each log-likelihood beside the published one."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--particles", type=int, default=5000)
parser.add_argument("--replicates", type=int, default=4)
parser.add_argument("--save", type=Path, help="where to store the result")
arguments = parser.parse_args()

filtered = je.particle_filter(je.zoo.uk_measles_panel(), arguments.particles, arguments.replicates, seed=0)
if arguments.save:
    filtered.save(arguments.save)
published = je.datasets.load("uk_measles_he2010_mle").set_index("town")
table = filtered.summary().assign(loglik_published=published["loglik"], loglik_sd=published["loglik_sd"])
table["difference"] = table["loglik"] - table["loglik_published"]

print("| Town | Published (sd) | jaxepi (SE) | Difference | Fewest effective particles |\n" + "| --- " * 5 + "|")
for town, row in table.iterrows():
    print(
        f"| {town} | {row.loglik_published:.1f} ({row.loglik_sd:.2f}) | {row.loglik:.1f} ({row.loglik_se:.2f}) "
        f"| {row.difference:+.1f} | {row.fewest_particles:.1f} |".replace("-", "−")
    )
total = table["loglik_published"].sum()
sums = f"{total:.1f} | {filtered.loglik:.1f} ({filtered.loglik_se:.1f}) | {filtered.loglik - total:+.1f}"
print(f"| All | {sums} | |".replace("-", "−"))
print(filtered.checks)

figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
errors = 2 * (table["loglik_se"] ** 2 + table["loglik_sd"] ** 2) ** 0.5
ax.errorbar(table["difference"], table.index, xerr=errors, fmt="o", color="#0072B2")
ax.axvline(0, color="black", lw=0.8)
ax.set(xlabel="log-likelihood less the published one, ± 2 combined standard errors", ylim=(len(table) - 0.5, -0.5))
ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("differences.png"), dpi=100)
