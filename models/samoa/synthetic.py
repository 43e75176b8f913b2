"""Generalised profiling, with default settings, on outbreaks whose truth is known. It prints the card's tables."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi.results.plots import COLOURS, panels

DAYS = np.arange(0, 101)
SIR = je.zoo.SIR(beta=0.45, gamma=0.25, population=20_000, initial_infectious=10)
SEIR = je.zoo.SEIR(beta=0.6, sigma=0.4, gamma=0.25, population=20_000, initial_infectious=10)


def outbreak(truth, seed, process=None):
    """Daily infections, by default in the ODE, and Poisson counts of them and of the people infectious."""
    path = je.simulate(truth, process or je.ODE(), DAYS, seed=seed).isel(replicate=0)
    means = pd.DataFrame({"cases": path["infection"], "ill": path["I"]}, pd.Index(DAYS, name="day")).iloc[1:]
    return means["cases"], means.clip(lower=0).apply(np.random.default_rng(seed).poisson)


def problem_for(model, data, rates, streams=("cases", "ill")):
    """The search starts with the rates 2.5 times too high and too low in turn."""
    wrong = {name: getattr(model, name) * 2.5 ** (-1) ** index for index, name in enumerate(rates)}
    observe = {"cases": je.Poisson(je.Incidence("infection")), "ill": je.Poisson(je.Prevalence("I"))}
    return je.Problem(model.replace(**wrong), je.ODE(), data, 0, {name: observe[name] for name in streams}, rates)


def recovery(replicates=10):
    """The mean and standard deviation of each estimate over its truth."""
    tables = {}
    for truth, rates in ((SIR, ["beta", "gamma"]), (SEIR, ["beta", "sigma", "gamma"])):
        fits = [
            je.generalized_profiling(problem_for(truth, outbreak(truth, seed)[1], rates)) for seed in range(replicates)
        ]
        ratios = pd.DataFrame([fit.params for fit in fits]) / [getattr(truth, name) for name in rates]
        tables[type(truth).__name__] = ratios.agg(["mean", "std"]).T.assign(
            passed=sum(fit.checks.passed for fit in fits)
        )
    return pd.concat(tables)


def coverage(replicates=40):
    """How often the 95% profile intervals hold the truth when the outbreak itself is random too."""
    rows = []
    for truth, rates in ((SIR, ["beta", "gamma"]), (SEIR, ["beta", "sigma", "gamma"])):
        for seed in range(replicates):
            problem = problem_for(truth, outbreak(truth, seed, je.Gillespie())[1], rates)
            for name, row in je.generalized_profiling(problem, profile=rates).summary().iterrows():
                value = getattr(truth, name)
                rows.append((type(truth).__name__, name, row["estimate"] / value, row["low"] < value < row["high"]))
    return pd.DataFrame(rows, columns=["model", "rate", "over truth", "covered"]).groupby(["model", "rate"]).mean()


def misspecified(replicates=5, until=40, ahead=14):
    """An SIR with constant rates, fitted to outbreaks that it cannot make: the daily error of each forecast."""
    truths = {
        "transmission falls by 30% over days 20 to 25": SIR.replace(
            beta=je.Covariate([0, 20, 25, 100], [0.45, 0.45, 0.315, 0.315])
        ),
        "there is a latent period": SEIR,
    }
    rows, future = [], np.arange(until + 1, until + ahead + 1)
    for label, truth in truths.items():
        for seed in range(replicates):
            means, data = outbreak(truth, seed)
            problem = problem_for(SIR, data.loc[:until], ["beta", "gamma"])
            exact = je.simulate(je.mle(problem).model, je.ODE(), DAYS)["infection"].isel(replicate=0).sel(time=future)
            forecasts = {"exact ODE": exact.to_numpy()}
            for strength in (1.0, "validate"):
                fit = je.generalized_profiling(problem, horizon=ahead, strength=strength)
                forecasts[f"strength {strength}"] = fit.forecast.loc["cases", "mean"].to_numpy()
            errors = {name: np.abs(each - means[future]).mean() for name, each in forecasts.items()}
            rows.append({"truth": label, "daily cases": means[future].mean()} | errors)
    return pd.DataFrame(rows).groupby("truth").mean()


def cut_offs(replicates=8, days=range(20, 66, 5)):
    """The relative error in an SEIR outbreak's size, from cases alone with the population unknown, and its peak day."""
    errors = pd.DataFrame(index=pd.Index(days, name="cut-off"), columns=range(replicates), dtype=float)
    for seed in range(replicates):
        means, data = outbreak(SEIR, seed)
        problem = problem_for(SEIR, data, ["beta", "gamma", "population"], ["cases"])
        for day in days:
            fit = je.generalized_profiling(problem, until=day, horizon=DAYS[-1] - day)
            errors.loc[day, seed] = abs(fit.paths["infection"][-1].item() / means.sum() - 1)
    return errors, means.idxmax()


if __name__ == "__main__":
    print(recovery().round(4), coverage().round(3), misspecified().round(1).to_string(), sep="\n\n")
    errors, peak = cut_offs()
    print(f"\nThe peak is on day {peak}.\n{errors.median(axis=1).round(4)}")
    figure, (ax,) = panels(1)
    ax.semilogy(100 * errors, ".", color=COLOURS[-1])
    ax.semilogy(100 * errors.median(axis=1), color=COLOURS[0], label="median")
    ax.axvline(peak, color=COLOURS[1], ls="--", label="peak of daily cases")
    ax.set(xlabel="last day of data", ylabel="error in total cases (%)")
    ax.legend(frameon=False)
    figure.savefig(Path(__file__).with_name("cut_off.png"), dpi=80)
