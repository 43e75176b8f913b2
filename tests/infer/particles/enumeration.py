"""A six-person, four-step SIR whose every path is listed and scored by SciPy alone."""

import functools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import jaxepi as je

PEOPLE, INFECTIOUS, STEPS = 6, 2, 4
BETA, GAMMA, REPORTING = 1.2, 0.4, 0.6
# Prevalence is missing once, and incidence spans two steps, so a splice must carry its tally.
ILL = pd.Series([4.0, 1.0, np.nan, 2.0], index=[1, 2, 3, 4])
NEW = pd.Series([1.0, 1.0], index=[2, 4])


def problem(**changes):
    arguments = {
        "model": je.zoo.SIR(beta=BETA, gamma=GAMMA, population=PEOPLE, initial_infectious=INFECTIOUS),
        "process": je.ChainBinomial(dt=1),
        "data": {"ill": ILL, "new": NEW},
        "t0": 0,
        "observe": {
            "ill": je.Poisson(je.Prevalence("I")),
            "new": je.Binomial(je.Incidence("infection"), reporting=REPORTING),
        },
        "estimate": {"beta": dist.LogNormal(0, 0.7)},
    }
    return je.Problem(**arguments | changes)


@functools.cache
def paths(infectious=INFECTIOUS):
    """Infections and recoveries, as an array over (path, step, flow)."""

    def extend(susceptible, ill, left):
        if not left:
            yield []
            return
        for infected in range(susceptible + 1 if ill else 1):
            for recovered in range(ill + 1):
                for rest in extend(susceptible - infected, ill + infected - recovered, left - 1):
                    yield [(infected, recovered), *rest]

    return np.array(list(extend(PEOPLE - infectious, infectious, STEPS)))


def states(infectious=INFECTIOUS):
    """S and I after each step, as arrays over (path, step)."""
    infected, recovered = paths(infectious).cumsum(1).transpose(2, 0, 1)
    return PEOPLE - infectious - infected, infectious + infected - recovered


def joint(beta=BETA, gamma=GAMMA, reporting=REPORTING, infectious=INFECTIOUS):
    """P(path, data) for each path."""
    (infected, recovered), (susceptible, ill) = paths(infectious).transpose(2, 0, 1), states(infectious)
    was_susceptible, was_ill = susceptible + infected, ill - infected + recovered
    moves = stats.binom.pmf(infected, was_susceptible, -np.expm1(-beta * was_ill / PEOPLE))
    moves *= stats.binom.pmf(recovered, was_ill, -np.expm1(-gamma))
    seen = ILL.notna().to_numpy()
    data = stats.poisson.pmf(ILL.to_numpy()[seen], ill[:, seen]).prod(1)
    data *= stats.binom.pmf(NEW.to_numpy(), infected.reshape(-1, 2, 2).sum(2), reporting).prod(1)
    return moves.prod(1) * data


@functools.cache
def posterior():
    """A grid of log beta, and the posterior probability of each (beta, path)."""
    log_betas = np.linspace(-3.5, 3.5, 281)
    table = np.array([joint(beta=np.exp(each)) * stats.norm.pdf(each, 0, 0.7) for each in log_betas])
    return log_betas, table / table.sum()


def index_of(counts):
    """Which listed path each of some drawn paths is."""
    digits = (PEOPLE + 1) ** np.arange(2 * STEPS)
    drawn = np.stack([counts["infection"], counts["recovery"]], -1).astype(int).reshape(-1, 2 * STEPS) @ digits
    codes = paths().reshape(-1, 2 * STEPS) @ digits
    order = np.argsort(codes)
    found = order[np.searchsorted(codes[order], drawn).clip(max=len(codes) - 1)]
    assert (codes[found] == drawn).all(), "a drawn path is impossible"
    return found


def chi_square_p(drawn, probabilities):
    """The p-value of draws against exact probabilities, with rare cells pooled."""
    observed = np.bincount(drawn, minlength=len(probabilities))
    expected = probabilities / probabilities.sum() * len(drawn)
    assert not observed[expected == 0].any(), "a drawn path has no probability"
    rare = expected < 10
    return stats.chisquare([*observed[~rare], observed[rare].sum()], [*expected[~rare], expected[rare].sum()]).pvalue
