"""Problems that both the benchmarks and the long statistical tests run."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxepi as je

LONDON_CHAINS = {"chains": 2, "warmup": 400, "draws": 4600}


def boarding_school(process):
    """Influenza in a boarding school, with negative binomial counts and wide priors."""
    return je.Problem(
        model=je.zoo.SIR(beta=1.5, gamma=0.5, population=763),
        process=process,
        data=je.datasets.load("boarding_school_flu_1978").set_index("day"),
        t0=0,
        observe={"in_bed": je.NegativeBinomial(je.Prevalence("I"), dispersion=10.0)},
        estimate={
            "beta": dist.LogNormal(0, 1),
            "gamma": dist.LogNormal(-1, 1),
            "in_bed.dispersion": dist.LogNormal(2, 1),
        },
    )


def measles(town, weeks):
    """He et al.'s model on a town's first weeks, with six parameters: of dynamics, noise, start and reporting."""
    problem = je.zoo.uk_measles(town)
    published = problem.params
    priors = {name: dist.LogNormal(np.log(published[name]), 0.5) for name in ("r0", "sigma_se", "cases.overdispersion")}
    priors |= {
        "amplitude": dist.Beta(2, 4),
        "s_init": dist.Beta(20, 20 / published["s_init"]),
        "cases.reporting": dist.Beta(8, 8),
    }
    return problem.replace(data=problem.data.iloc[:weeks], estimate=priors)


def measles_town():
    """Hastings, a town of about 65,000, over two years. One report of 24 cases, between two of 1, is left out."""
    problem = measles("Hastings", 104)
    return problem.replace(data=problem.data.mask(np.arange(104)[:, None] == 48))


def london_far_from_its_estimates():
    """London with every estimated parameter 20% too low or, in turn, too high."""
    problem = je.zoo.uk_measles("London")
    return problem.with_params(
        {name: value * (1.2 if index % 2 else 0.8) for index, (name, value) in enumerate(problem.params.items())}
    )


def fifteen_ages(process):
    """SEIR on the POLYMOD contacts, with twelve weeks of simulated reports from each of 15 ages."""
    model = je.zoo.AgeSEIR.polymod(np.full(15, 1e5), transmissibility=0.05, sigma=0.5, gamma=0.3, initial_infectious=20)
    days = np.arange(0, 85, 7)
    means = 0.1 * je.simulate(model, je.ODE(), days)["onset"][0, 1:].to_numpy()
    counts = np.random.default_rng(0).negative_binomial(20, 20 / (20 + means))
    return je.Problem(
        model=model,
        process=process,
        data={"cases": pd.DataFrame(counts, days[1:], list(model.ages))},
        t0=0,
        observe={"cases": je.NegativeBinomial(je.Incidence("onset", by="age"), dispersion=10.0, reporting=0.1)},
        estimate={
            "transmissibility": dist.LogNormal(-3, 1),
            "gamma": dist.LogNormal(-1, 1),
            "cases.dispersion": dist.LogNormal(2, 1),
        },
    )


class RandomStartSIR(je.zoo.SIR):
    """An SIR model in which each person is infectious at the start with the same small chance."""

    def initial(self, draw):
        infectious = draw.binomial(self.population, self.initial_infectious / self.population)
        return {"S": self.population - infectious, "I": infectious, "R": 0}


def drifting_sir():
    """Twenty days of simulated cases from the odin-monty book, with a drifting rate and a random start."""
    cases = [12, 23, 25, 36, 30, 57, 59, 62, 47, 52, 56, 33, 34, 19, 27, 25, 15, 20, 11, 7]
    return je.Problem(
        model=RandomStartSIR(beta=je.LatentWalk(0.4, 0.15), gamma=0.2, population=1000, initial_infectious=10),
        process=je.ChainBinomial(0.25),
        data=pd.DataFrame({"cases": cases}, pd.RangeIndex(1, 21, name="day")),
        t0=0,
        observe={"cases": je.Poisson(je.Incidence("infection"))},
        estimate={
            "beta.initial": dist.LogNormal(-1, 1),
            "beta.sd": dist.HalfNormal(0.3),
            "gamma": dist.LogNormal(-1.5, 0.5),
        },
    )


def twenty_percent_off(problem, seed):
    """A problem with each estimated parameter 20% too low or too high, at random."""
    generator = np.random.default_rng(seed)
    return problem.with_params({name: value * generator.choice([0.8, 1.2]) for name, value in problem.params.items()})


def london_with_weak_priors():
    """London's 13 parameters. On the log or logit scale each prior is a unit normal about a round guess.

    The mixing exponent's has an sd of 0.1, since it is a power.
    """
    rates = {"r0": 30, "sigma": 40, "gamma": 60, "iota": 2, "sigma_se": 0.06, "cases.overdispersion": 0.2}
    shares = {"amplitude": 0.3, "cohort": 0.5, "s_init": 0.04, "e_init": 5e-5, "i_init": 5e-5, "cases.reporting": 0.5}
    priors = {name: dist.LogNormal(np.log(centre), 1) for name, centre in rates.items()}
    priors["alpha"] = dist.LogNormal(0, 0.1)
    for name, centre in shares.items():
        normal = dist.Normal(np.log(centre / (1 - centre)), 1)
        priors[name] = dist.TransformedDistribution(normal, dist.transforms.SigmoidTransform())
    return london_far_from_its_estimates().replace(estimate=priors)


def fifteen_stochastic_ages():
    """The same SEIR as a chain binomial, with reports drawn from one run of it and a rough guess; and the truth."""
    truth = {"transmissibility": 0.05, "gamma": 0.3, "cases.reporting": 0.1, "cases.dispersion": 20.0}
    problem = fifteen_ages(je.ChainBinomial(0.5)).replace(estimate=list(truth))
    table = problem.data["cases"]
    means = 0.1 * je.simulate(problem.model, problem.process, [0, *table.index])["onset"][0, 1:].to_numpy()
    counts = np.random.default_rng(0).negative_binomial(20, 20 / (20 + means))
    problem = problem.replace(data={"cases": pd.DataFrame(counts, table.index, table.columns)})
    return twenty_percent_off(problem.with_params(truth), 0), truth
